"""The EPANET model: its sensitivities against EPANET's finite differences, and its speed."""

from __future__ import annotations

import itertools
import logging
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from epanet_plus import EpanetConstants as En

import pipewarden as pw
from epanet_reference import opened, simulation_seconds
from harness import shared, show, timed
from pipewarden.capabilities import ControlHistory, Simulation, SteadyState

NETWORKS = {
    "L-Town": "battledim/L-TOWN.inp",
    "C-Town": "batadal/CTOWN.INP",
    "Balerma": "epanet/Balerma.inp",
}
_DEMAND_STEP = 1e-5
_LENGTH_STEP = 0.01


def _heads(engine: Any, nodes: Sequence[int]) -> pw.Array:
    engine.initH(En.EN_NOSAVE)
    engine.runH()
    return np.array([engine.getnodevalue(node + 1, En.EN_HEAD) for node in nodes])


def _differences(
    path: Path, layout: pw.Layout, nodes: Sequence[int], step: float
) -> tuple[float, pw.Array, pw.Array]:
    """Return the time for the heads' changes by demand, those, and their changes by length.

    Each solve starts from the flows of the last, which is the quickest that EPANET can do it.
    """
    with opened(path) as engine:
        engine.setoption(En.EN_ACCURACY, 1e-6)
        engine.addpattern("constant")
        base = _heads(engine, nodes)
        junctions = range(1, int(np.sum(~layout.fixed)) + 1)
        for node in junctions:
            engine.adddemand(node, 0.0, "constant", "")
        unit = step / engine.getoption(En.EN_DEMANDMULT)

        def by_demand(node: int, sign: int) -> pw.Array:
            extra = engine.getnumdemands(node)
            engine.setbasedemand(node, extra, sign * unit)
            heads = _heads(engine, nodes)
            engine.setbasedemand(node, extra, 0.0)
            return sign * (heads - base)

        def by_length(link: int, sign: int) -> pw.Array:
            length = engine.getlinkvalue(link, En.EN_LENGTH)
            engine.setlinkvalue(link, En.EN_LENGTH, length * (1 + sign * _LENGTH_STEP))
            heads = _heads(engine, nodes)
            engine.setlinkvalue(link, En.EN_LENGTH, length)
            return sign * (heads - base)

        seconds, first = timed(lambda: [by_demand(node, 1) for node in junctions])
        demands = np.mean([first, [by_demand(node, -1) for node in junctions]], axis=0)
        pipes = [index for index, link in enumerate(layout.links, 1) if link.kind == "pipe"]
        lengths = np.mean([[by_length(pipe, sign) for pipe in pipes] for sign in (1, -1)], axis=0)
    return seconds, demands.T, lengths.T


def _worst(adjoint: pw.Array, differences: pw.Array) -> float:
    """Return the largest error in per cent of the largest derivative of the same reading."""
    largest = np.abs(differences).max(axis=1)
    felt = largest > 1e-6 * largest.max()
    return float(100 * (np.abs(adjoint - differences).max(axis=1)[felt] / largest[felt]).max())


def _compared(name: str, path: Path) -> list[object]:
    network = pw.load_network(path)
    assert isinstance(network, SteadyState)
    assert isinstance(network, Simulation)
    layout = network.layout
    places = [channel.at for channel in network.usual_channels() if channel.quantity == "pressure"]
    gauges = [pw.Channel(place, "head", place) for place in places]
    solution = network.solve(network.expected_demands(np.zeros(1)).at(0))
    ours, slopes = timed(lambda: solution.sensitivities(gauges), repeats=20)
    step = _DEMAND_STEP / network.units.conversion("flow").scale
    nodes = [layout.node_index[place] for place in places]
    theirs, demands, lengths = _differences(path, layout, nodes, step)
    pipes = [link.kind == "pipe" for link in layout.links]
    return [
        name,
        len(gauges),
        _worst(slopes.demand[:, ~layout.fixed], demands / _DEMAND_STEP),
        _worst(slopes.resistance[:, pipes], lengths / _LENGTH_STEP),
        1000 * ours,
        theirs / ours,
    ]


def sensitivities() -> None:
    """Compare derivatives by every junction's demand and every pipe's resistance."""
    columns = ["network", "gauges", "demand, % off", "resistance, % off", "ms", "times faster"]
    rows = [_compared(name, shared() / "data" / file) for name, file in NETWORKS.items()]
    show("Adjoint sensitivities against EPANET's finite differences", columns, rows)


def snapshots() -> None:
    """Time four weeks of L-Town, solved at every 15-minute reading of the replica."""
    path, replica = shared() / "data" / NETWORKS["L-Town"], shared() / "data/ltown-replica"
    network = pw.load_network(path)
    assert isinstance(network, SteadyState)
    record = pw.load_readings(replica / "scada_2018.csv.gz", sensors=replica / "sensors.csv")
    readings = record.rows(slice(28 * 96)).in_si(network)
    given = readings.select(network.boundary_channels(readings.channels))
    times = network.model_times(readings)
    demands = network.expected_demands(times)

    def solve_all() -> None:
        for row, time in enumerate(times):
            boundary = dict(zip(given.channels, given.values[row], strict=True))
            network.solve(demands.at(row), time=time, boundary=boundary).read(readings.channels)

    ours, theirs = timed(solve_all)[0], simulation_seconds(path, 28)
    columns = ["snapshots", "ms each", "times EPANET's own simulation"]
    show("Snapshots of L-Town", columns, [[len(times), 1000 * ours / len(times), ours / theirs]])


def _wrong_statuses(name: str, unmeasured: Sequence[str]) -> list[object]:
    network = pw.load_network(shared() / "data/towns" / name / "model.inp")
    inflows = shared() / "data/field/bwdf_district_inflows.xlsx"
    truth = pw.simulate(
        network,
        start="2025-03-03",
        duration="7d",
        step="15min",
        model_error=0.1,
        inflows=inflows,
        seed=7,
    )
    assert isinstance(network, SteadyState)
    assert isinstance(network, ControlHistory)
    readings = truth.select(c for c in truth.channels if c.quantity not in unmeasured)
    seconds, states = timed(lambda: network.link_states(readings))
    real = np.column_stack([truth[f"S_{channel.at}"] for channel in states.channels])
    given, times = (
        readings.select(network.boundary_channels(readings.channels)),
        network.model_times(readings),
    )
    demands = network.expected_demands(times)
    alone = [
        network.solve(
            demands.at(row),
            time=time,
            boundary=dict(zip(given.channels, given.values[row], strict=True)),
        ).read(states.channels)
        for row, time in enumerate(times)
    ]
    wrong = [
        100 * float(np.mean(statuses != real)) for statuses in (np.array(alone), states.values)
    ]
    return [name, " and ".join(unmeasured), len(states.channels), *wrong, seconds]


def link_states() -> None:
    """Count the wrong statuses of links without a sensor, in a week of measured consumption."""
    cases = itertools.product(("Net3", "CTOWN"), (["status"], ["status", "flow"]))
    columns = ["network", "no sensor of", "links", "% wrong alone", "% wrong along the record", "s"]
    show("Links that nobody measures", columns, itertools.starmap(_wrong_statuses, cases))


def _heads_by_2_2(path: Path, nodes: Sequence[str], folder: Path) -> pw.Array:
    """Return the heads on the hour of EPANET 2.2's run of a day, in the file's unit."""
    from wntr.epanet.toolkit import ENepanet

    text = re.split(r"(?im)^\s*\[END", path.read_text("latin-1").replace("\0", ""))[0]
    closely = "[OPTIONS]\nAccuracy 1e-5\nTrials 500\nUnbalanced Continue 10"
    hourly = "[TIMES]\nDuration 24:00\nReport Start 0\nReport Timestep 1:00"
    (folder / "net.inp").write_text(f"{text}\n{closely}\n{hourly}\n", "latin-1")
    engine = ENepanet(version=2.2)
    engine.ENopen(str(folder / "net.inp"), str(folder / "net.rpt"), "")
    engine.ENopenH()
    engine.ENinitH(0)
    rows, step = [], 1
    while step:
        if engine.ENrunH() % 3600 == 0:
            rows.append([engine.ENgetnodevalue(n + 1, En.EN_HEAD) for n in range(len(nodes))])
        step = engine.ENnextH()
    engine.ENcloseH()
    engine.ENclose()
    return np.array(rows)


def _against_2_2(path: Path, folder: Path) -> list[object]:
    try:
        network = pw.load_network(path)
        assert isinstance(network, SteadyState)
        nodes = [node.id for node in network.layout.nodes]
        gauges = [pw.Channel(node, "head", node) for node in nodes]
        ours = pw.simulate(network, gauges, duration="25h", step="1h", noise=False).values
    except pw.PipewardenError as error:
        return ["", "", "", f"not run: {error}"[:60]]
    theirs = _heads_by_2_2(path, nodes, folder) * network.units.conversion("head").scale
    off = np.abs(ours - theirs)
    return [len(nodes), np.nanmax(off[0]), np.nanquantile(off, 0.99), np.nanmax(off)]


def second_opinion() -> None:
    """Compare a day's heads of every shared model with EPANET 2.2, as WNTR ships it."""
    logging.getLogger("wntr").setLevel(logging.ERROR)
    data = shared() / "data"
    files = [*sorted(data.glob("epanet/*.inp")), *(data / file for file in NETWORKS.values())]
    files += [*sorted(data.glob("towns/*/model.inp")), *sorted(data.glob("field/*/*.inp"))]
    named = {
        (file.parent.name if file.stem == "model" else file.stem): file for file in files[::-1]
    }
    with tempfile.TemporaryDirectory() as folder:
        rows = [[name, *_against_2_2(named[name], Path(folder))] for name in sorted(named)]
    columns = ["network", "nodes", "m off at the start", "99 % of a day within", "at most"]
    show("Heads against EPANET 2.2", columns, rows)


PARTS = {
    "sensitivities": sensitivities,
    "snapshots": snapshots,
    "link_states": link_states,
    "second_opinion": second_opinion,
}
