"""`leak-loggers` against other placements, judged by the default detector; and its cost."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np
import pandas as pd

import pipewarden as pw
from harness import in_fresh_process, shared, show
from pipewarden.capabilities import Consumers
from pipewarden.units import GRAVITY

_SIGMA = 0.05  # m
_SHARES = (0.03, 0.06, 0.12)  # of the mean consumption, as in the towns' own records
_BASELINE, _WINDOW = 7, 5  # days
_BLIND_WALK = 0.5
_CHAMA_SITES = 300


def _logger(at: str) -> pw.Channel:
    return pw.Channel(f"P_{at}", "pressure", at, "m", _SIGMA)


def _junctions(model: Consumers) -> pw.Indices:
    return np.flatnonzero(~model.layout.fixed)


def spread(model: Consumers, count: int) -> list[str]:
    """Pick consumers one by one, each the farthest from the supplies and from those before it."""
    layout, chosen = model.layout, []
    nearest = layout.distances(np.flatnonzero(layout.fixed)).min(axis=0)
    nearest[model.mean_demands() <= 0] = -1.0
    for _ in range(count):
        chosen.append(node := int(nearest.argmax()))
        nearest = np.minimum(nearest, layout.distances(np.array([node]))[0])
    return [layout.nodes[node].id for node in chosen]


def coverage(model: Consumers, count: int) -> list[str]:
    """Let Chama cover the most leaks. A site covers a leak of 6 % that moves it by three sigmas."""
    import chama

    layout, demands, rng = model.layout, model.mean_demands(), np.random.default_rng(0)
    sites, leaks = (rng.permutation(_junctions(model))[:_CHAMA_SITES] for _ in range(2))
    loggers = [_logger(layout.nodes[site].id) for site in sites]
    slopes = model.solve(demands).sensitivities(loggers).demand[:, leaks]
    covered = np.abs(slopes) * _SHARES[1] * demands[demands > 0].sum() > 3 * _SIGMA * 1e3 * GRAVITY
    rows = [(one.at, leaks[row].tolist()) for one, row in zip(loggers, covered, strict=True)]
    table = pd.DataFrame([row for row in rows if row[1]], columns=["Sensor", "Coverage"])
    chosen = []
    if len(table):
        found = chama.optimize.CoverageFormulation().solve(
            table, sensor_budget=count, mip_solver_name="appsi_highs"
        )
        chosen = list(found["Sensors"])
    # Once all is covered, Chama leaves the rest of the budget unspent.
    return list(dict.fromkeys([*chosen, *spread(model, count)]))[:count]


def _walk(layout: pw.Layout, result: pw.Result, node: int) -> float:
    """Return the share of the pipes searched outwards from the first leak reported, as a study."""
    place = next((str(f.location) for f in result.findings if f.kind == "leak" and f.location), "")
    if place not in layout.node_index:
        return _BLIND_WALK
    metres = layout.distances(np.array([layout.node_index[place]]))[0]
    middles = metres[layout.ends].min(axis=1) + layout.lengths / 2
    return float(layout.lengths @ (middles <= metres[node]) / layout.lengths.sum())


@functools.cache
def _inflows() -> pw.Readings:
    return pw.load_readings(shared() / "data/field/bwdf_district_inflows.xlsx")


def town_walks(folder: Path, leaks: int, seed: int, rivals: bool = True) -> dict[str, list[float]]:
    """Return each placement's walk for the same leaks, on the same records."""
    network, sensors = (
        pw.load_network(folder / "model.inp"),
        pw.load_sensors(folder / "sensors.csv"),
    )
    assert isinstance(network, Consumers)
    layout, rng = network.layout, np.random.default_rng(seed)
    meters = [sensor for sensor in sensors if sensor.quantity != "pressure"]
    count, total = len(sensors) - len(meters), np.maximum(network.mean_demands(), 0).sum()
    own = network.units.conversion("pressure").scale
    plan = pw.place(
        network,
        "leak-loggers",
        budget=count,
        sensors=meters,
        sigma=_SIGMA * 1e3 * GRAVITY / own,
        window=f"{_WINDOW}d",
        baseline_length=f"{_BASELINE}d",
    )
    layouts = {
        "placed": [c.at for c in plan.sensors[len(meters) :]],
        "spread": spread(network, count),
    }
    layouts |= {"Chama": coverage(network, count)} if rivals else {}
    lengths = layout.lengths * ~layout.fixed[layout.ends].any(axis=1)
    chances = (lengths + lengths[lengths > 0].mean()) * (lengths > 0)
    walks: dict[str, list[float]] = {}
    for trial, pipe in enumerate(rng.choice(len(lengths), leaks, p=chances / chances.sum())):
        node = rng.choice(layout.ends[pipe])
        drawn = [layout.nodes[n].id for n in rng.choice(_junctions(network), count, replace=False)]
        layouts |= {"random": drawn} if rivals else {}
        places = dict.fromkeys(at for chosen in layouts.values() for at in chosen)
        leak = pw.Leak(layout.nodes[node].id, _SHARES[trial % 3] * total, start=_BASELINE * 86400.0)
        try:
            record = pw.simulate(
                network,
                [*meters, *map(_logger, places)],
                duration=f"{_BASELINE + _WINDOW}d",
                step="15min",
                leaks=[leak],
                model_error=0.3,
                inflows=_inflows(),
                regions=4,
                seed=1000 * seed + trial,
            )
        except pw.SolveError:
            continue
        for name, chosen in layouts.items():
            readings = record.select([*meters, *map(_logger, chosen)])
            try:
                walk = _walk(layout, pw.detect(network, readings, baseline=f"..{_BASELINE}d"), node)
            except pw.SolveError:
                walk = _BLIND_WALK
            walks.setdefault(name, []).append(walk)
    return walks


def towns(leaks: int = 9, seeds: tuple[int, ...] = (2, 3, 4)) -> None:
    """Compare the placements on the seven towns, with as many loggers as each town has."""
    names = ("placed", "spread", "random", "Chama")
    found: list[pw.Array] = []

    def row(folder: Path) -> list[object]:
        runs = [town_walks(folder, leaks, seed) for seed in seeds]
        found.append(np.hstack([[walks[name] for name in names] for walks in runs]))
        return [folder.name, found[-1].shape[1], *(100 * found[-1].mean(axis=1)).round(1).tolist()]

    rows = map(row, sorted((shared() / "data/towns").iterdir()))
    show("Mean walk, % of the pipe length", ("Town", "Leaks", *names), rows)
    walks = np.hstack(found)
    again = walks[
        :2, np.random.default_rng(0).integers(walks.shape[1], size=(2000, walks.shape[1]))
    ]
    low, high = np.quantile(np.divide(*again.mean(axis=2)), [0.05, 0.95])
    print(
        f"| All | {walks.shape[1]} | {' | '.join(f'{100 * w:.1f}' for w in walks.mean(axis=1))} |"
    )
    print(
        f"\nPlaced over spread: {walks[0].mean() / walks[1].mean():.2f} ({low:.2f} to {high:.2f})"
    )
    print(
        "Leaks not reported:",
        dict(zip(names, (walks == _BLIND_WALK).sum(axis=1).tolist(), strict=True)),
    )


def _bwsn2() -> pw.Network:
    return pw.load_network(shared() / "data/epanet/BWSN_Network_2.inp")


def _place() -> list[pw.Channel]:
    return list(pw.place(_bwsn2(), "leak-loggers", budget=100).sensors)


def _detect(readings: pw.Readings) -> int:
    return len(pw.detect(_bwsn2(), readings, baseline="..2d").findings)


def large() -> None:
    """Place 100 loggers on BWSN 2, and judge a short record of them."""
    seconds, megabytes, loggers = in_fresh_process(_place)
    network = _bwsn2()
    assert isinstance(network, Consumers)
    meters = [channel for channel in network.usual_channels() if channel.quantity != "pressure"]
    record = pw.simulate(network, [*meters, *loggers], duration="3d", step="1h")
    detection = in_fresh_process(functools.partial(_detect, record))
    rows = [("place", seconds, megabytes), ("detect, three days", *detection[:2])]
    show("100 loggers on BWSN 2", ("Command", "Seconds", "Peak MB"), rows)
    print(f"\nRatio: {seconds / detection[0]:.2f}")


PARTS = {"towns": towns, "large": large}
