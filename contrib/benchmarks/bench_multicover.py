"""Placement of burst sensors against Abbas et al. (2017), its speed, and decoding."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import pipewarden as pw
from harness import in_fresh_process, shared, show, timed
from pipewarden.capabilities import Graph
from pipewarden_multicover.distances import CoverProblem
from pipewarden_multicover.offers import offers
from pipewarden_multicover.outputs import pipes_of
from pipewarden_multicover.set_multicover import greedy

FILES = {
    "BWSN 1": "epanet/BWSN_Network_1.inp",
    "BWSN 2": "epanet/BWSN_Network_2.inp",
    "ky3": "epanet/ky3.inp",
    "Hanoi": "epanet/Hanoi.inp",
    "L-Town": "battledim/L-TOWN.inp",
    "GasLib-40": "gaslib/GasLib-40.net",
}
TABLE_2 = {2: (0.843, 0.8254), 3: (0.7659, 0.7320), 4: (0.6783, 0.606)}
TABLE_3 = {20: (0.19, 0.299), 30: (0.11, 0.175), 40: (0.057, 0.084)}
SEARCHES: dict[str, dict[str, Any]] = {
    "greedy": {"refine": False},
    "default": {},
    "pairs alone": {"objective": "pairs"},
}
CASES = [
    *(("BWSN 1", 30, e) for e in (2, 3, 4)),
    ("ky3", 60, 2),
    ("ky3", 60, 4),
    ("L-Town", 33, 1),
    ("BWSN 2", 200, 2),
]
SIZES = {20: 8.1, 30: 5.2, 40: 4.5}


def load(name: str) -> pw.Network:
    """Return one of the reference networks."""
    return pw.load_network(shared() / "data" / FILES[name])


def metrics(network: pw.Network, **options: Any) -> Mapping[str, Any]:
    """Return the metrics of a placement."""
    return pw.place(network, "multicover", **options).metrics


def paper() -> None:
    """Reproduce Tables 2 and 3, and improve on the first."""
    network = load("BWSN 1")
    trusting = pw.place(network, "multicover", budget=30, errors=0, refine=False).sensors
    rows = []
    for errors, (new, base) in TABLE_2.items():
        plain = metrics(network, budget=30, errors=errors, refine=False)["good"]
        scored = metrics(network, sensors=trusting, errors=errors)["good"]
        seeds = [
            metrics(network, budget=30, errors=errors, objective="pairs", seed=s)["good"]
            for s in range(10)
        ]
        rows.append((errors, new, plain, base, scored, seeds[0], min(seeds)))
    columns = ["e", "Paper", "Greedy", "Paper, placed for e = 0", "Greedy, placed for e = 0"]
    show("Good pairs, BWSN 1, 30 sensors", [*columns, "Pairs alone", "Worst of 10 seeds"], rows)
    table = []
    for budget, printed in TABLE_3.items():
        two, three = (metrics(network, budget=budget, errors=e, refine=False) for e in (2, 3))
        shares = (printed[0], two["uncorrectable"], printed[1], three["uncorrectable"])
        sizes = (SIZES[budget], two["localisation_size_all"], two["localisation_size"])
        table.append((budget, *shares, *sizes))
    columns = ["Sensors", "Uncorrectable, e = 2: paper", "Ours", "e = 3: paper", "Ours"]
    columns += ["Set size, e = 2: paper", "Ours", "Ours, correctable only"]
    show("The greedy's outputs on BWSN 1", columns, table)


def placed(name: str, options: Mapping[str, Any]) -> tuple[float, Mapping[str, Any]]:
    """Time a whole placement, after a small one has done the imports."""
    network = load(name)
    metrics(load("Hanoi"), budget=1)
    return timed(partial(metrics, network, **options))


def dense_greedy(problem: CoverProblem) -> list[int]:
    """Run the greedy on a matrix of sites by pairs, with one BLAS product for each sensor."""
    outputs = problem.outputs.toarray()
    first, second = np.triu_indices(outputs.shape[1], 1)
    covers = (outputs[:, first] != outputs[:, second]).astype(np.float32)
    times = np.zeros(len(first), dtype=np.float32)
    chosen: list[int] = []
    for _ in range(problem.quota[0]):
        gains = covers @ (times <= 2 * problem.errors[0]).astype(np.float32)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        times += covers[chosen[-1]]
    return chosen


def searches() -> None:
    """Compare the three searches on the paper's cases, a town and a city."""
    keys, rows = ["good", "unheard", "localisation_size", "uncorrectable"], []
    for (name, budget, errors), search in product(CASES, SEARCHES):
        options = {"budget": budget, "errors": errors, **SEARCHES[search]}
        _, peak, (seconds, found) = in_fresh_process(partial(placed, name, options))
        rows.append(
            (f"{name}, {budget}", errors, search, *map(found.get, keys), seconds, round(peak))
        )
    show("Whole placements", ["Network, sensors", "e", "Search", *keys, "Seconds", "Peak MB"], rows)


def towns() -> None:
    """Hold the default against the greedy on other networks, with a sensor to ten nodes."""
    keys, rows = ["good", "unheard", "localisation_size"], []
    for model in sorted(shared().glob("data/towns/*/model.inp")):
        network = pw.load_network(model)
        assert isinstance(network, Graph)
        if not model.parent.name.lower().startswith("bwsn"):
            budget = len(network.layout.nodes) // 10
            plan = pw.place(network, "multicover", budget=budget, errors=1)
            pairs = (f"{plan.details['greedy'][k]:.4g} → {plan.metrics[k]:.4g}" for k in keys)
            rows.append((model.parent.name, budget, *pairs))
    show("From the greedy to the default, e = 1", ["Network", "Sensors", *keys], rows)


def speed() -> None:
    """Race the greedy against a dense one."""
    problem = offers(pw.Survey(load("ky3"), 60), pw.method("multicover", errors=2)).problem
    ours, chosen = timed(partial(greedy, problem), repeats=5)
    dense, expected = timed(partial(dense_greedy, problem), repeats=5)
    row = (ours, dense, dense / ours, chosen == expected)
    show("The greedy on ky3", ["Seconds", "Dense numpy", "Ratio", "Same sensors"], [row])


def exact() -> None:
    """Compare the searches with the proven optimum, where that can be had."""
    rows = []
    for name, step, budget, errors, reach in (
        ("Hanoi", 1, 6, 0, "2 km"),
        ("GasLib-40", 2, 10, 1, "60 km"),
        ("Hanoi", 1, 8, 1, "2 km"),
        ("Hanoi", 1, 14, 1, "2 km"),
    ):
        network = load(name)
        assert isinstance(network, Graph)
        nodes = [node.id for node in network.layout.nodes if not node.fixed][::step]
        sites = [pw.Channel(node, "burst", node) for node in nodes]
        score = partial(
            metrics, network, candidates=sites, budget=budget, errors=errors, thresholds=reach
        )
        seconds, best = timed(partial(score, exact=True))
        found = (score(refine=False)["good"], score(objective="pairs")["good"], best["good"])
        rows.append(
            (
                f"{name}, {reach}",
                f"{budget} of {len(sites)}",
                errors,
                *found,
                best["optimal"],
                seconds,
            )
        )
    columns = [
        "Network, reach",
        "Sites",
        "e",
        "Greedy",
        "Pairs alone",
        "Exact",
        "Proven",
        "Seconds",
    ]
    show("Good pairs against the optimum", columns, rows)


def decoding() -> None:
    """Simulate a burst in every pipe of BWSN 1, while no, one or two sensors lie."""
    network, rng = load("BWSN 1"), np.random.default_rng(0)
    assert isinstance(network, Graph)
    sensors = pw.place(network, "multicover", budget=30, errors=2, thresholds="500,1000").sensors
    tallies: dict[int, Counter[str]] = {count: Counter() for count in range(3)}
    for link in pipes_of(network.layout):
        pipe = network.layout.links[link].id
        truth = pw.simulate(network, sensors, duration=1, step=1, leaks=[pipe])
        for count, tally in tallies.items():
            liars, values = rng.choice(len(sensors), count, replace=False), truth.values.copy()
            values[0, liars] = (values[0, liars] + rng.integers(1, 3, count)) % 3
            result = pw.detect(network, pw.Readings(truth.times, values, truth.channels))
            _count(tally, result, pipe, {sensors[liar].id for liar in liars})
    keys = [
        "bursts",
        "reported",
        "among candidates",
        "among nearest",
        "liars named",
        "wrongly named",
    ]
    rows = [
        (count, *(tally[key] for key in keys), tally["candidates"] / tally["reported"])
        for count, tally in tallies.items()
    ]
    show("Decoding, 30 two-bit sensors for e = 2", ["Liars", *keys, "mean candidates"], rows)


def _count(tally: Counter[str], result: pw.Result, pipe: str, liars: set[str]) -> None:
    tally["bursts"] += 1
    for finding in result.findings:
        if finding.kind == "leak":
            tally["reported"] += 1
            tally["candidates"] += len(finding.candidates)
            tally["among candidates"] += pipe in finding.candidates
            tally["among nearest"] += pipe in finding.details["nearest"]
        elif finding.details["confirmed"]:
            tally["liars named" if finding.location in liars else "wrongly named"] += 1


PARTS: dict[str, Callable[[], None]] = {
    "paper": paper,
    "searches": searches,
    "towns": towns,
    "speed": speed,
    "exact": exact,
    "decoding": decoding,
}
