"""Simulated records with random leaks, hidden model errors and sensor offsets."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from datetime import datetime
from functools import cache
from pathlib import Path

import attrs
import networkx as nx
import numpy as np
import pandas as pd

import pipewarden as pw
from harness import shared
from pipewarden.capabilities import Graph, SteadyState
from pipewarden.towns import TownKind, generated_town

DAY = 86_400.0
STEP = 1800.0
START = datetime(2018, 12, 25)
FIRST_DAY = pw.to_seconds(START)


def ltown() -> pw.Network:
    """Return the contest's model."""
    return pw.load_network(shared() / "data" / "battledim" / "L-TOWN.inp")


def sensors() -> Sequence[pw.Channel]:
    """Return the contest's sensors."""
    return pw.load_sensors(shared() / "data" / "ltown-replica" / "sensors.csv")


def schedule(seed: int, days: int, count: int, *, all_repaired: bool = False) -> list[pw.Leak]:
    """Draw leaks of 5 to 30 m³/h. Half of them grow slowly, and the large ones get repaired."""
    rng, network = np.random.default_rng(seed), ltown()
    assert isinstance(network, Graph)
    pipes = {link.id: link.start for link in network.layout.links if link.kind == "pipe"}
    graph = network.layout.to_networkx()
    graph.remove_edge("n54", "T1")
    behind_tank = nx.node_connected_component(graph, "T1")
    leaks = []
    for pipe in rng.choice(list(pipes), count, replace=False).tolist():
        # Several large leaks behind the tank would draw more than its pump delivers.
        flow = 5.0 if pipes[pipe] in behind_tank else 5 * 6 ** rng.random()
        start = rng.uniform(10, days - (140 if all_repaired else 30))
        growth = rng.uniform(15, 80) * rng.integers(2)
        end = start + growth + rng.uniform(12, 50) if flow > 15 or all_repaired else np.inf
        times = {"start": FIRST_DAY + start * DAY, "end": FIRST_DAY + end * DAY}
        leaks.append(pw.Leak(pipe, flow=flow / 3600, growth=growth * DAY, **times))
    return leaks


def flows_of(leaks: Sequence[pw.Leak], days: int) -> pd.DataFrame:
    """Return each leak's true flow in m³/h."""
    times = np.arange(0, days * DAY, STEP)
    flows = {leak.at: 3600 * (leak.flow or 0) * leak.share(FIRST_DAY + times) for leak in leaks}
    return pd.DataFrame(flows, index=START + pd.to_timedelta(times, "s"))


def record(
    seed: int, days: int, leaks: Sequence[pw.Leak], faults: Sequence[str] = ()
) -> pw.Readings:
    """Simulate a town that is up to 10 % off its model, with gauges that are some 5 cm off."""
    readings = pw.simulate(
        ltown(),
        sensors(),
        start=START,
        duration=days * DAY,
        step=STEP,
        leaks=leaks,
        faults=faults,
        model_error=0.1,
        demand_noise=0.1,
        seed=seed,
    )
    gauges = np.array([channel.quantity == "pressure" for channel in readings.channels])
    offsets = 2.5 * readings.sigmas * gauges * np.random.default_rng(seed).normal(size=len(gauges))
    return attrs.evolve(readings, values=readings.values + offsets)


@cache
def _inflows() -> pw.Readings:
    return pw.load_readings(shared() / "data/field/bwdf_district_inflows.xlsx")


def town_record(
    kind: TownKind, seed: int, days: int, share: float
) -> tuple[pw.Network, pw.Readings, str]:
    """Simulate a new town, 30 % off its model, and a leak of this share of its demand on day 15."""
    with tempfile.TemporaryDirectory() as folder:
        network = pw.load_network(generated_town(kind, seed, side=8).write(Path(folder, "t.inp")))
    assert isinstance(network, SteadyState)
    rng, demands = np.random.default_rng(seed), network.expected_demands(np.arange(0, DAY, STEP))
    pipe = str(rng.choice([link.id for link in network.layout.links if link.kind == "pipe"]))
    flow = share * float((demands.factors @ demands.bases).sum(axis=1).mean())
    readings = pw.simulate(
        network,
        start="2025-03-03",
        duration=days * DAY,
        step=STEP,
        leaks=[f"{pipe}={flow} m3/s,start={14 + rng.random() / 2}d"] if share else [],
        inflows=_inflows(),
        regions=int(rng.integers(3, 11)),
        model_error=0.3,
        seed=seed,
    )
    return network, readings, pipe


def repeated(readings: pw.Readings, copies: int) -> pw.Readings:
    """Lay copies of a record end to end."""
    times = readings.times[0] + STEP * np.arange(copies * len(readings))
    return attrs.evolve(readings, times=times, values=np.tile(readings.values, (copies, 1)))
