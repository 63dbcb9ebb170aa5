"""The L-Town replica week by week: its abrupt leaks, and its weeks without a new leak."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd

import pipewarden as pw
from harness import shared, show

DAY = pd.Timedelta(days=1)
WEEK = 7 * DAY


@cache
def town() -> pw.Network:
    """Return L-Town."""
    return pw.load_network(shared() / "data/battledim/L-TOWN.inp")


def replica(*years: int) -> pw.Readings:
    """Return the SCADA and meter readings of these years."""
    folder = shared() / "data/ltown-replica"
    files = [folder / f"{kind}_{year}.csv.gz" for kind in ("scada", "meters") for year in years]
    return pw.load_readings(files, sensors=folder / "sensors.csv")


def judged(layout: pw.Layout, pipe: str, result: pw.Result) -> tuple[bool, float, float, int]:
    """Return if the first finding holds both ends of the pipe, its distance, size and nodes."""
    first = result.findings[0] if result.findings else None
    if first is None or first.kind != "leak":
        return False, np.inf, 0.0, 0
    index = layout.link_index[pipe]
    link, node = layout.links[index], layout.node_index[str(first.location)]
    distance = layout.distances(np.array([node]))[0, layout.ends[index]].min() + link.length / 2
    nodes = layout.node_index.keys() & first.candidates
    return {link.start, link.end} <= nodes, float(distance), first.size or 0.0, len(nodes)


def _leak_flows() -> pd.DataFrame:
    path = shared() / "data/ltown-replica/leak_flows.csv.gz"
    return pd.read_csv(path, index_col=0, parse_dates=True)


def _detect(
    readings: pw.Readings, until: pd.Timestamp, start: pd.Timestamp, pfa: float
) -> pw.Result:
    baseline = f"{until - WEEK:%F}..{until:%F}"
    end = f"{start + WEEK:%F}"
    return pw.detect(town(), readings, baseline=baseline, start=f"{start:%F}", end=end, pfa=pfa)


def abrupt_leaks(layout: pw.Layout) -> None:
    """Take the week before each abrupt leak as baseline, and judge the week from the next day."""
    readings, flows = replica(2018, 2019), _leak_flows()
    leaks = pd.read_csv(shared() / "data/ltown-replica/leaks.csv").query("type == 'abrupt'")
    rows, scores = [], []
    for pipe, start in zip(leaks["pipe"], leaks["start"], strict=True):
        day = pd.Timestamp(start).normalize()
        result = _detect(readings, day, day + DAY, 0.001)
        flow = float(flows[pipe][day + DAY : day + DAY + WEEK].mean())
        holds, distance, size, nodes = judged(layout, pipe, result)
        others = ", ".join(f"{f.kind} {f.location}" for f in result.findings[1:])
        others += " (no promise)" * (result.pfa is None)
        rows.append((pipe, f"{flow:.1f}", f"{size:.1f}", holds, nodes, round(distance), others))
        link = layout.links[layout.link_index[pipe]]
        zoned = bool({link.start, link.end} & set(result.details["zones"][0]["nodes"]))
        scores.append((holds, distance <= 300, abs(size / flow - 1), distance, nodes, zoned))
    columns = ("Pipe", "m³/h", "Found", "Held", "Nodes", "Distance (m)", "Further findings")
    show("Abrupt leaks of the replica", columns, rows)
    totals, medians = np.sum(scores, axis=0), np.median(scores, axis=0)
    print(
        f"\nOf {len(rows)}: {totals[5]:.0f} in the first zone, {totals[0]:.0f} among the "
        f"candidates, {totals[1]:.0f} within 300 m. Medians: size error {medians[2]:.1%}, "
        f"{medians[3]:.0f} m, {medians[4]:.0f} nodes."
    )


def quiet_weeks() -> None:
    """Judge weeks whose leaks, all together, changed by under 1.5 m³/h from the week before."""
    readings, daily = replica(2018, 2019), _leak_flows().resample("1D").mean()
    alarms, first = [], 0
    while first + 14 <= len(daily):
        days = daily.to_numpy()[first : first + 14]
        change = np.abs(days[7:].mean(axis=0) - days[:7].mean(axis=0)).sum()
        if change < 1.5 and np.ptp(days, axis=0).max() < 2:
            day = daily.index[first + 7]
            alarms.append(_detect(readings, day, day, 0.1).alarm)
            first += 6
        first += 1
    columns = ("Weeks", "Alarms at pfa 0.1")
    show("Weeks of the replica without a new leak", columns, [(len(alarms), sum(alarms))])
