"""`calibrate` on a real district, and on simulated towns whose true pressures are known."""

from __future__ import annotations

import tempfile
from pathlib import Path

import attrs
import networkx as nx
import numpy as np

import pipewarden as pw
from harness import shared, show, timed
from pipewarden.analysis import ErrorLevels, Residuals
from pipewarden.capabilities import Adjustable, Consumers
from pipewarden.capabilities.adjustable import Adjustment
from pipewarden.towns import KINDS, generated_town
from pipewarden.units import GRAVITY

_METRE = 1000 * GRAVITY
_HIDDEN = 30  # nodes without a logger, at which the models are judged
_OFFSET = 0.3  # m: the most by which a logger's height is wrong


def _misfits(network: pw.Network, readings: pw.Readings, ids: list[str]) -> pw.Array:
    """Return these gauges' readings less the model, which draws the measured consumption."""
    readings = readings.in_si(network)
    readings = readings.relabelled(
        attrs.evolve(c, sigma=c.sigma or 0.05) for c in readings.channels
    )
    found = Residuals.of(pw.Case(network, readings), ErrorLevels(model=0.0))
    roles = found.model.snapshots.roles
    gauges = [channel.id for channel in roles.pick(roles.gauges)]
    return (found.measured - found.predicted)[:, [gauges.index(id_) for id_ in ids]]


def _rms(values: pw.Array) -> float:
    return float(np.sqrt(np.nanmean(values**2)))


def bristol() -> None:
    """Fit four days and test on the other four; then run the file in EPANET 2.2 alone."""
    import wntr

    folder, rows = shared() / "data/field/bristol", []
    network = pw.load_network(folder / "model.inp")
    readings = pw.load_readings(folder / "readings.csv", sensors=folder / "sensors.csv")
    loggers = [id_ for id_ in readings.ids if id_.startswith("node")]
    for name, start, end in (("first four", None, "4d"), ("last four", "4d", None)):
        seconds, found = timed(lambda: pw.calibrate(network, readings, start=start, end=end))  # noqa: B023
        tested = readings.rows(slice(96, None) if end else slice(96))
        offsets = [row["offset"] for row in found.gauges if row["id"] in loggers]
        with tempfile.TemporaryDirectory() as scratch:
            found.save(path := Path(scratch, "calibrated.inp"))
            pw.load_network(path).check()
            engine = wntr.epanet.toolkit.ENepanet(version=2.2)
            engine.ENopen(str(path), f"{scratch}/report", "")
            engine.ENsolveH()
            engine.ENclose()
            again = _rms(_misfits(pw.load_network(path), tested, loggers) + offsets)
        rows.append((name, found.misfit["before"], found.misfit["after"], again, seconds))
    columns = ("Fitted days", "As given, m", "Calibrated, m", "The written file, m", "Seconds")
    show("Bristol: rms on the other four days; the file runs in EPANET 2.2 and 2.3", columns, rows)


def _aged(network: pw.Network, rng: np.random.Generator) -> pw.Network:
    """Return a network whose thin pipes, and those to one side, have grown roughest."""
    assert isinstance(network, Adjustable)
    layout = network.layout
    bores = np.log([link.diameter or 1.0 for link in layout.links])
    far = layout.distances(rng.integers(len(layout.nodes), size=1))[0][layout.ends].mean(axis=1)
    far = np.argsort(np.argsort(far)) / len(far)
    logs = rng.uniform(0, 0.5) + 0.4 * far - 0.3 * (bores - np.median(bores))
    times = 3600.0 * np.arange(168, dtype=np.float64)
    expected = network.expected_demands(times)
    demands = expected.factors @ expected.bases
    flows = np.pi * np.exp(bores) ** 2 / 8
    return network.adjusted(Adjustment(np.exp(logs), flows, times, demands)).network


def _towns(scratch: str) -> list[tuple[str, pw.Network, list[pw.Channel]]]:
    found: list[tuple[str, pw.Network, list[pw.Channel]]] = []
    for kind in KINDS:
        network = pw.load_network(generated_town(kind, 11, 8).write(Path(scratch, f"{kind}.inp")))
        assert isinstance(network, Consumers)
        usual = network.usual_channels()
        sensors = [
            attrs.evolve(c, unit="m", sigma=0.05) if c.quantity == "pressure" else c for c in usual
        ]
        found.append((f"generated, {kind}", network, sensors))
    for town in sorted((shared() / "data/towns").iterdir()):
        network = pw.load_network(town / "model.inp")
        found.append((town.name, network, list(pw.load_sensors(town / "sensors.csv"))))
    return found


def _record(
    real: pw.Network, sensors: list[pw.Channel], seed: int, error: float, closed: str | None = None
) -> tuple[pw.Readings, list[str]]:
    """Simulate six days. The `sensors` get noise and offsets, and the hidden gauges do not."""
    assert isinstance(real, Consumers)
    rng, layout = np.random.default_rng(seed), real.layout
    free = [n.id for n, d in zip(layout.nodes, real.mean_demands(), strict=True) if d > 0]
    free = sorted(set(free) - {channel.at for channel in sensors})
    places = rng.choice(free, min(_HIDDEN, len(free)), replace=False)
    hidden = [pw.Channel(f"hidden {at}", "pressure", at, "m", 1e-6) for at in places]
    record = pw.simulate(
        real,
        [*sensors, *hidden],
        duration="6d",
        step="1h",
        model_error=error,
        demand_noise=0.05,
        valves={closed: False} if closed else None,
        seed=seed,
    )
    loggers = [
        c.quantity == "pressure" and c not in record.channels[len(sensors) :]
        for c in record.channels
    ]
    offsets = rng.uniform(-_OFFSET, _OFFSET, len(loggers)) * _METRE * loggers
    return attrs.evolve(record, values=record.values + offsets), [c.id for c in hidden]


def _hidden_misfit(network: pw.Network, record: pw.Readings, hidden: list[str]) -> float:
    """Return the rms, in metres, at the hidden gauges, which take no part in setting the model."""
    seen = record.select(id_ for id_ in record.ids if id_ not in hidden)
    model = Residuals.of(pw.Case(network, seen), ErrorLevels(model=0.0)).model
    gauges, snapshots = record.select(hidden), model.snapshots
    errors = []
    for row, snapshot in enumerate(snapshots.of_row.tolist()):
        try:
            errors.append(model.solve(snapshot).read(gauges.channels) - gauges.values[row])
        except pw.SolveError:
            continue
    return _rms(np.array(errors)) / _METRE


def towns(seed: int) -> None:
    """Hold both models against the true pressures at nodes that have no logger."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for name, network, sensors in _towns(scratch):
            row: list[object] = [name]
            for real in (_aged(network, np.random.default_rng(seed)), network):
                record, hidden = _record(real, sensors, seed, 0.3)
                found = pw.calibrate(network, record.select(sensors), end="4d")
                tested = record.rows(slice(96, None))
                before, after = (
                    _hidden_misfit(n, tested, hidden) for n in (network, found.network)
                )
                row += [before, after, before / after, len(found.valves)]
            rows.append(row)
    parts = ("as given, m", "calibrated, m", "times closer", "false valves")
    columns = [f"{truth}: {part}" for truth in ("Aged", "Random errors") for part in parts]
    show(
        "Pressures at unmeasured nodes, on two days that were not fitted", ["Town", *columns], rows
    )
    print("\nMedian times closer:", np.median([[row[3], row[7]] for row in rows], axis=0).round(2))


def valves(trials: int = 4) -> None:
    """Close a pipe of a loop, unknown to the model, and see whether it is named."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for name, network, sensors in _towns(scratch)[: len(KINDS)]:
            assert isinstance(network, Consumers)
            layout, rng = network.layout, np.random.default_rng(0)
            bridges = {frozenset(ends) for ends in nx.bridges(nx.Graph(layout.to_networkx()))}
            flows = np.abs(network.solve(network.mean_demands()).flows)
            looped = [
                k
                for k, link in enumerate(layout.links)
                if link.kind == "pipe" and frozenset((link.start, link.end)) not in bridges
            ]
            busy = sorted(looped, key=lambda k: -flows[k])[: len(looped) // 4]
            flagged = named = 0
            for seed, k in enumerate(rng.choice(busy, trials, replace=False)):
                record, _ = _record(_aged(network, rng), sensors, seed, 0.3, layout.links[k].id)
                found = pw.calibrate(network, record.select(sensors), end="4d").valves
                flagged += bool(found)
                named += any(layout.links[k].id in valve["candidates"] for valve in found)
            rows.append((name, trials, flagged, named))
    columns = ("Town", "Closed pipes", "A valve is reported", "The pipe is among its candidates")
    show("One of the busiest quarter of the looped pipes is closed", columns, rows)


PARTS = {
    "bristol": bristol,
    "towns": lambda: towns(1),
    "held-out": lambda: towns(2),
    "valves": valves,
}
