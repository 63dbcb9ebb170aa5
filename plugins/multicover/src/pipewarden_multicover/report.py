"""What a plan shows: its metrics, the pipes on the map, and the trade-off of the design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product

import attrs
import numpy as np
from scipy.sparse import csr_array, vstack

import pipewarden as pw
from pipewarden.capabilities import Graph
from pipewarden.figures import Figure, MapLayer, Plot, Series, Table
from pipewarden_multicover.distances import CoverProblem
from pipewarden_multicover.options import SensingModel
from pipewarden_multicover.outputs import heard_from, pipes_of
from pipewarden_multicover.set_multicover import (
    Codebook,
    LayoutScores,
    LocalisationSets,
    greedy_steps,
    pairs,
)

MEANINGS = {
    "sensors": "Burst sensors in all",
    "good": "Share of pairs of pipes that are told apart whichever sensors lie",
    "bad": "Share of pairs in which lies can make the wrong pipe look likelier",
    "neutral": "Share of pairs in which lies can at worst bring a tie",
    "identification": "How near the average pair is to being good, from 0 to 1",
    "uncorrectable": "Share of outputs, lies included, that point to a wrong pipe",
    "localisation_size": "Mean number of pipes left to search, where the right one is among them",
    "localisation_size_all": "The same, counting an uncorrectable output as 0",
    "unheard": "Share of pipes that no sensor hears",
    "ambiguous": "Share of pipes that are heard, but sound like another",
    "cost": "What the new sensors cost together",
    "optimal": "Whether no layout can have more good pairs",
}
_POINTS = 30
_BITS = (1, 2, 3)
_HEADROOM = 4
"""The search for the sensors needed gives up at this many times the plan's."""


def map_layers(classes: Mapping[str, Sequence[str]]) -> list[Figure]:
    """Colour the pipes that stay in doubt."""
    layers = [
        MapLayer("Located unless sensors lie", links=classes["fragile"]),
        MapLayer(
            "Ambiguous: sounds like another pipe", links=classes["ambiguous"], style="warning"
        ),
        MapLayer("Unheard", links=classes["unheard"], style="muted"),
    ]
    return [layer for layer in layers if layer.links]


def score_curve(problem: CoverProblem, order: Sequence[int]) -> dict[str, list[float]]:
    """Score the first few, more and all of the sensors in `order`; without any, the installed."""
    rows = np.array(problem.rows(order), dtype=np.intp)
    fewest = problem.installed if order else 0
    counts = np.unique(np.linspace(fewest, len(rows), _POINTS + 1).round().astype(np.intp))
    scores = [
        pairs(Codebook(problem.outputs[some], problem.group[some], problem.errors))
        for some in (rows[:count] for count in counts)
    ]
    return {
        "sensors": counts.tolist(),
        "good": [score.good for score in scores],
        "identification": [score.identification for score in scores],
    }


def score_plot(curve: Mapping[str, Sequence[float]], final: LayoutScores) -> Plot:
    """Plot score against budget."""
    return Plot(
        "Score against budget",
        [
            Series("Good pairs", curve["sensors"], curve["good"]),
            Series("Identification", curve["sensors"], curve["identification"], "dashed"),
            Series(
                "Good pairs of this plan", [len(final.book.group)], [final.pairs.good], "points"
            ),
        ],
        x_label="Sensors",
        y_label="Share of pairs of pipes",
        caption="The curves add sensors one by one: those installed, then the greedy's choices. "
        "A pair of pipes is good if it is told apart whichever sensors lie.",
    )


def localisation_plot(sets: LocalisationSets) -> Plot:
    """Plot how many pipes a crew would have to search."""
    sizes = np.arange(1, len(sets.shares))
    return Plot(
        "Pipes left to search",
        [
            Series(
                "Bursts", sizes, np.cumsum(sets.shares[1:]), "line" if len(sizes) > 40 else "marked"
            )
        ],
        x_label="Pipes in the localisation set, at most",
        y_label="Share of bursts",
        log_x=len(sizes) > 100,
        caption=f"While sensors lie. The other {sets.uncorrectable:.1%} are uncorrectable: "
        "their outputs are nearer to those of a wrong pipe.",
    )


def comparison(start: LayoutScores, final: LayoutScores) -> Table:
    """Set the plan's metrics beside those of the greedy that it started from."""
    before = start.metrics()
    rows = [(name.replace("_", " "), before[name], now) for name, now in final.metrics().items()]
    return Table("Against the greedy", ["Metric", "Greedy", "This plan"], rows)


def tradeoff(
    survey: pw.Survey, sensing: SensingModel, problem: CoverProblem, count: int, wanted: float
) -> tuple[list[dict[str, float | None]], list[Figure]]:
    """Run the greedy for several errors and bits (figures 5, 8 and 9 of Abbas et al. 2017).

    A row has the share of good pairs with `count` new sensors, and the sensors that reach `wanted`.
    As in the paper, each bit stands for one of several equal bands of the sensor's reach.
    """
    planned, sensors = int(problem.errors[0]), problem.installed + count
    problem = attrs.evolve(problem, quota=np.array([_HEADROOM * sensors]), max_cost=np.inf)
    variants = _variants(survey.model(Graph).layout, sensing, problem)
    cases = list(product(variants, sorted({0, *range(max(planned - 2, 0), planned + 3)})))
    rows: list[dict[str, float | None]] = []
    curves: dict[int | None, list[Series]] = {bits: [] for bits in variants}
    for bits, errors in survey.track(cases, "Trade-off"):
        good = []
        for layout in greedy_steps(attrs.evolve(variants[bits], errors=np.array([errors]))):
            good.append(layout.good)
            if len(layout.chosen) >= count and layout.good >= wanted:
                break
        totals = problem.installed + np.arange(len(good))
        needed = next(
            (int(n) for n, share in zip(totals, good, strict=True) if share >= wanted), None
        )
        rows.append(
            {"bits": bits, "errors": errors, "good": good[: count + 1][-1], "sensors": needed}
        )
        curves[bits].append(Series(f"{errors} lying", totals, good))
    columns = ["Bits", "Errors", f"Good pairs with {sensors} sensors", f"Sensors for {wanted:.3f}"]
    caption = "By the greedy alone. An empty cell: out of reach of four times the plan's sensors."
    table = Table(
        "Sensors, errors and bits", columns, [list(row.values()) for row in rows], caption
    )
    plots = [
        Plot(
            f"Good pairs with {bits}-bit sensors" if bits else "Good pairs",
            series,
            "Sensors",
            "Share of pairs of pipes",
        )
        for bits, series in curves.items()
        if count
    ]
    return rows, [table, *plots]


def _variants(
    layout: pw.Layout, sensing: SensingModel, problem: CoverProblem
) -> dict[int | None, CoverProblem]:
    """Return the problem with new sensors of each number of bits, where that can be varied."""
    nodes = problem.node[problem.installed :]
    if sensing.signatures or not len(nodes):
        return {None: problem}
    variants: dict[int | None, CoverProblem] = {}
    for bits in _BITS:
        bands = SensingModel(
            thresholds=tuple(sensing.distances[-1] * np.arange(1, bits + 1) / bits)
        )
        new, _ = heard_from(layout, bands, nodes, pipes_of(layout))
        outputs = csr_array(vstack([problem.outputs[: problem.installed], new]))
        variants[bits] = attrs.evolve(problem, outputs=outputs)
    return variants
