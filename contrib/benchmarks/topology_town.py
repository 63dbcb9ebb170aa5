"""Mains left closed in L-Town, on readings from EPANET."""

from __future__ import annotations

from collections import Counter
from datetime import datetime, timedelta
from functools import partial
from typing import Any, cast

import numpy as np

import pipewarden as pw
from harness import shared, show, timed
from pipewarden_topology_glrt.sites import DesignPoint
from pipewarden_topology_glrt.valves import BELIEVED, Valves

MAINS = 12
NORMAL_DAYS = 6
LEAST_DIAMETER = 0.15


def _town() -> tuple[pw.Network, tuple[pw.Channel, ...]]:
    network = pw.load_network(shared() / "data/battledim/L-TOWN.inp")
    return network, tuple(pw.load_sensors(shared() / "data/ltown-replica/sensors.csv"))


def _mains(network: pw.Network) -> list[str]:
    """Pick wide pipes that lie in loops, evenly from the most flow to the least."""
    valves = Valves.of(cast("Any", network))
    flows, bridges = DesignPoint.typical(valves.network).solution.flows, valves.bridges(BELIEVED)
    links = [valves.layout.links[k] for k in np.argsort(-np.abs(flows)) if not bridges[k]]
    wide = [k.id for k in links if k.kind == "pipe" and (k.diameter or 0) >= LEAST_DIAMETER]
    return wide[len(wide) // MAINS :: len(wide) // MAINS][:MAINS]


def outcome(result: pw.Result, closed: str | None) -> str:
    """Class an answer, given the link that was changed, if any."""
    if not result.alarm:
        return "silent"
    if result.findings[0].kind != "topology":
        return "poor fit"
    right = len(result.findings) == 1 and closed in result.findings[0].candidates
    return "found" if right else "wrong valve"


def ltown() -> None:
    """Close one main for a day, with an exact model and with a rough one."""
    network, sensors = _town()
    rough: dict[str, Any] = {"model_error": 0.1, "demand_noise": 0.1}
    rows = []
    for label, errors, with_baseline in (
        ("exact", {}, False),
        ("10 % off", rough, False),
        ("10 % off, a day's baseline", rough, True),
    ):
        counts, sizes, times, alarms = Counter[str](), [], [], 0
        for seed, main in enumerate([*_mains(network), *[None] * NORMAL_DAYS]):
            day = {"duration": "1 d", "step": "15 min", "model_seed": seed, **errors}
            valves = {main: False} if main else {}
            readings = pw.simulate(network, sensors, valves=valves, seed=seed, **day)
            normal = (
                pw.simulate(network, sensors, seed=seed + 100, **day) if with_baseline else None
            )
            verify = partial(pw.detect, network, readings, "topology-glrt", baseline=normal)
            seconds, result = timed(verify)
            times.append(seconds)
            if main:
                counts[outcome(result, main)] += 1
                sizes += [len(f.candidates) for f in result.findings if f.kind == "topology"]
            else:
                alarms += result.alarm
        kinds = [counts[kind] for kind in ("found", "silent", "poor fit", "wrong valve")]
        rows.append([label, *kinds, np.median(sizes), alarms, round(float(np.median(times)), 1)])
    columns = ["Found", "Silent", "Poor fit", "Wrong valve", "Median candidates"]
    show(
        f"{MAINS} mains of L-Town",
        ["Model", *columns, f"Alarms in {NORMAL_DAYS} normal days", "Seconds"],
        rows,
    )


def replica() -> None:
    """Look for false valves in a year with leaks and no valve change, against the week before."""
    network, sensors = _town()
    files = [shared() / f"data/ltown-replica/{kind}_2018.csv.gz" for kind in ("scada", "meters")]
    readings, counts = pw.load_readings(files, sensors=sensors), Counter[str]()
    for month in range(1, 13):
        start = datetime(2018, month, 15)
        result = pw.detect(
            network,
            readings,
            "topology-glrt",
            baseline=f"{start - timedelta(7):%F}..{start:%F}",
            start=start,
            end=start + timedelta(2),
        )
        counts[outcome(result, None)] += 1
    kinds = ("silent", "poor fit", "wrong valve")
    show(
        "The 15th and 16th of each month of the replica's 2018", kinds, [[counts[k] for k in kinds]]
    )
