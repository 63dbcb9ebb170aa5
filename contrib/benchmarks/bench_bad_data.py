"""Clustered bad-data analysis: leaks found, false alarms, time and memory."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pipewarden as pw
import real_consumption
from epanet_reference import simulation_seconds
from harness import in_fresh_process, shared, show, timed
from pipewarden.capabilities import Graph, Simulation, SteadyState
from pipewarden_bad_data import example as district
from replica_leaks import abrupt_leaks, judged, quiet_weeks, replica, town


def _layout(network: pw.Network) -> pw.Layout:
    assert isinstance(network, Graph)
    return network.layout


def _district() -> pw.Network:
    with tempfile.TemporaryDirectory() as folder:
        district.write_network(Path(folder) / "district.inp")
        return pw.load_network(Path(folder) / "district.inp")


def _side_by_side(network: pw.Network, results: Sequence[pw.Result]) -> tuple[object, ...]:
    places = {leak.at for leak in district.leaks()}
    alarms = [result for result in results if result.alarm]
    firsts = [result.findings[0] for result in alarms]
    zones = [
        result.details["zones"][0]["nodes"] if result.details else result.findings[0].candidates
        for result in alarms
    ]
    sizes = np.array([finding.size for finding in firsts])
    return (
        sum((finding.p_value or 0.0) < 0.01 for finding in firsts if finding.kind == "leak"),
        sum(places <= set(zone) for zone in zones),
        round(np.median([len(_layout(network).node_index.keys() & zone) for zone in zones] or 0)),
        f"{sizes.mean():.3f} ± {sizes.std():.3f}" if alarms else "",
        sum(len(result.findings) for result in results) - len(firsts),
    )


def papers_district(weeks: int = 20) -> None:
    """Compare the four tests on the paper's experiment: an exact model and no baseline."""
    network = _district()
    records = [
        pw.simulate(
            network,
            district.sensors(),
            duration="7 d",
            step="1 h",
            leaks=district.leaks(),
            demand_noise=0.3,
            seed=seed,
        )
        for seed in range(weeks)
    ]
    exact: dict[str, Any] = {"model_error": 0.0, "offset_error": 0.0}
    methods = {
        "bad-data, default options": {},
        "bad-data": exact,
        "bad-data, sizing=joint": exact | {"sizing": "joint"},
    } | {name: exact | {"method": name} for name in ("nr", "lnr", "hti")}
    for name in ("bad-data", "nr", "lnr", "hti"):
        methods[f"{name}, as published"] = {"method": name, "published": True, "demand_error": 0.3}
    rows = []
    for label, options in methods.items():
        results = [pw.detect(network, record, **options) for record in records]
        rows.append((label, *_side_by_side(network, results)))
    columns = ("Over 99 % confident", "Holds both leaks", "Nodes", "Size (L/s)", "Further findings")
    show(f"Leaks of 0.3 and 0.5 L/s in the district, {weeks} weeks", ("Method", *columns), rows)


def towns() -> None:
    """Score the seven towns with their own scorer, beside its two yardsticks."""
    sys.path.append(str(shared() / "tools"))
    scorer, rows = import_module("score_towns"), {}
    folders = sorted((shared() / "data/towns").iterdir())
    for method in ("default", "reference", "plain-balance"):
        rows[method] = scorer.summary(pd.concat(scorer.judge(method, f) for f in folders))
    table = [(method, *row.values()) for method, row in rows.items()]
    show("The seven towns", ("Method", *rows["default"]), table)


def gas_networks(trials: int = 10) -> None:
    """Put a leak into a random pipe of gas networks, with the simulator's usual sensors."""
    rows = []
    for path, share in (
        ("gaslib/GasLib-40.net", 0.02),
        ("gaslib/GasLib-582-v2.net", 0.02),
    ):
        # At its full nomination, GasLib-40 has no pressure to spare for wandering demands.
        network, rng = (
            pw.load_network(shared() / "data" / path, demand_scale=0.7),
            np.random.default_rng(3),
        )
        assert isinstance(network, SteadyState)
        layout, demands = network.layout, network.expected_demands(np.linspace(0, 82_800, 24))
        flow = share * float(np.maximum(demands.factors @ demands.bases, 0).sum(axis=1).mean())
        # A leak at an id that a node bears too would go to that node.
        pipes = [k.id for k in layout.links if k.kind == "pipe" and k.id not in layout.node_index]
        found = []
        for seed, pipe in enumerate(rng.choice(pipes, trials).tolist()):
            leak = pw.Leak(pipe, flow, start=3 * 86_400)
            record = pw.simulate(
                network,
                duration="6 d",
                step="1 h",
                leaks=[leak],
                model_error=0.1,
                demand_noise=0.1,
                seed=seed,
            )
            result = pw.detect(network, record, "bad-data", baseline="0..3d", start="3d")
            holds, _, size, nodes = judged(layout, pipe, result)
            assert result.case
            if nodes:
                found.append(
                    (
                        holds,
                        nodes / len(layout.nodes),
                        abs(size * result.case.flow.scale / flow - 1),
                    )
                )
        held, extent, error = np.array(found).reshape(-1, 3).T
        medians = (f"{np.median(column):.0%}" for column in (extent, error))
        rows.append((network.name, f"{share:.0%}", trials, len(found), int(held.sum()), *medians))
    columns = ("Leak / demand", "Leaks", "Found", "In zone", "Candidates / nodes", "Size error")
    show("Random leaks in gas networks", ("Network", *columns), rows)


def year() -> None:
    """Time a year of the replica against EPANET's own simulation of a year."""
    loading, readings = timed(lambda: replica(2019))
    analysis, _ = timed(lambda: pw.detect(town(), readings, baseline="2019-01-01..2019-01-08"))
    epanet = simulation_seconds(shared() / "data/battledim/L-TOWN.inp", 365)
    columns = ("Snapshots", "Reading (s)", "Analysis (s)", "EPANET (s)", "Both / EPANET")
    row = (len(readings), loading, analysis, epanet, (loading + analysis) / epanet)
    show("A year of L-Town", columns, [row])


def _large_week() -> tuple[int, int, float, str]:
    network = pw.load_network(shared() / "data/epanet/BWSN_Network_2.inp")
    assert isinstance(network, Graph)
    assert isinstance(network, Simulation)
    layout, rng = network.layout, np.random.default_rng(0)
    junctions = [node.id for node in layout.nodes if not node.fixed]
    sensors = [channel for channel in network.usual_channels() if channel.quantity != "pressure"]
    places = rng.choice(junctions, 100 - len(sensors), replace=False).tolist()
    sensors += [pw.Channel(f"p_{node}", "pressure", node, "m", 0.02) for node in places]
    leak = pw.Leak(places[0], 0.02, start=7 * 86_400)
    record = pw.simulate(
        network,
        sensors,
        duration="14 d",
        step="1 h",
        leaks=[leak],
        model_error=0.1,
        demand_noise=0.1,
    )
    seconds, result = timed(lambda: pw.detect(network, record, baseline="0..7d", start="7d"))
    found = "; ".join(
        f"{f.kind} {f.location}, holds it: {leak.at in f.candidates}" for f in result.findings
    )
    return len(layout.nodes), len(sensors), seconds, found


def memory() -> None:
    """Measure the peak memory of a week, after a baseline week, on BWSN 2."""
    _, megabytes, row = in_fresh_process(_large_week)
    columns = ("Nodes", "Sensors", "Analysis (s)", "Findings", "Peak memory (MB)")
    show("BWSN 2, with the simulation of its readings", columns, [(*row, round(megabytes))])


PARTS = {
    "towns": towns,
    "leaks": lambda: abrupt_leaks(_layout(town())),
    "quiet": quiet_weeks,
    "district": papers_district,
    "false-alarms": real_consumption.false_alarms,
    "rise": real_consumption.rise,
    "held-out": real_consumption.leaks,
    "gas": gas_networks,
    "year": year,
    "memory": memory,
}
