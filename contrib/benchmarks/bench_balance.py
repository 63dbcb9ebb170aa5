"""`water-balance` on BattLeDIM's flows, on measured bursts and districts, and at scale."""

from __future__ import annotations

import functools
import tempfile
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pipewarden as pw
from district_leaks import DAY, first_finding, schedule, seconds, with_leaks
from harness import in_fresh_process, shared, show, timed

_METHODS: dict[str, dict[str, Any]] = {
    "water-balance": {},
    "night-flow": {"method": "night-flow"},
    "night-flow, pfa 0.03": {"method": "night-flow", "pfa": 0.03},
}
_HELD_OUT = pw.to_seconds(datetime(2022, 1, 1))


def battledim_readings() -> pw.Readings:
    """Return the contest's three flows and its tank level for both years."""
    sensors = [pw.Channel(id_, "flow", id_, "m3/h") for id_ in ("p227", "p235", "PUMP_1")]
    files = sorted((shared() / "data/battledim").glob("*_SCADA_*"))
    return pw.load_readings(files, [*sensors, pw.Channel("T1", "level", "T1", "m")])


def battledim_score(findings: list[pw.Finding]) -> list[object]:
    """Match findings to leaks: an abrupt one within four days, a growing one while it grows."""
    truth = pd.read_csv(shared() / "data/battledim/leaks.csv", parse_dates=["start", "peak", "end"])
    left, delays, missed, grown = list(findings), [], [], 0
    for leak in truth.sort_values(["type", "peak"]).to_dict("records"):
        start, abrupt = pw.to_seconds(leak["start"]), leak["type"] == "abrupt"
        last = min(pw.to_seconds(leak["peak"]) + 14 * DAY, pw.to_seconds(leak["end"]) + 2 * DAY)
        last = start + 4 * DAY if abrupt else last
        match = next((f for f in left if start <= seconds(f.detected) <= last), None)
        if match:
            left.remove(match)
            delays += [(seconds(match.detected) - start) / 3600] * abrupt
            grown += not abrupt
        elif abrupt:
            missed.append(leak["pipe"])
    return [len(delays), " ".join(missed), float(np.median(delays or [np.nan])), grown, len(left)]


def battledim() -> None:
    """Score both methods on the contest's own flows."""
    readings = battledim_readings()
    network = pw.load_network(shared() / "data/battledim/L-TOWN.inp")
    by_hand: dict[str, Any] = {
        "districts": {"A and B": "p227+p235-PUMP_1", "C": "PUMP_1+T1"},
        "tanks": {"T1": np.pi * 8**2},
    }
    runs = {
        "water-balance, districts from the network": pw.detect(network, readings, "water-balance"),
        "water-balance, districts by hand": pw.detect(None, readings, **by_hand),
        "night-flow": pw.detect(
            None, readings, "night-flow", inflows="p227,p235", outflows="PUMP_1"
        ),
    }
    show(
        "BattLeDIM 2018 and 2019",
        ["Method", "Of 15 abrupt", "Missed", "Median delay (h)", "Of 18 growing", "Other findings"],
        [[name, *battledim_score(list(result.findings))] for name, result in runs.items()],
    )


def bursts() -> None:
    """Judge the days with real bursts, and repair those with added faults."""
    folder = shared() / "data/field/bursts"

    def load(name: str) -> pw.Readings:
        return pw.load_readings(folder / f"{name}.csv", folder / "sensors.csv", duplicates="mean")

    rows, repairs = [], []
    for site in ("CS1", "CS2"):
        history = load(f"{site}_history")
        found = pw.detect(None, load(f"{site}_burst"), baseline=history).findings
        rows += [[site, f.kind, f.note, f.start, f.detected, f.end, f.size] for f in found]
        rows += [[site, "nothing", *[""] * 5]] * (not found)
        faulty = load(f"{site}_faulty")
        repair = pw.repair(None, faulty, baseline=history)
        notes = Counter(f"{f.kind}: {f.note}" for f in repair.result.findings)
        ranges = (
            f"{r.values.min():.1f} to {r.values.max():.1f}" for r in (faulty, repair.readings)
        )
        repairs.append([site, dict(notes), f"{repair.replaced.sum()} of {len(faulty)}", *ranges])
    day = pw.detect(None, load("CS1_burst"), baseline=load("CS1_history"), pfa=0.1)
    assert day.case
    assert day.estimate is not None
    during = np.abs(day.case.readings.times % DAY / 3600 - 16) < 0.75
    flows = (3600 * x[during].mean() for x in (day.case.readings.values, day.estimate))
    leaks = sum(f.kind == "leak" for f in day.findings)
    show("CS1's burst", ["Read (m3/h)", "Expected", "Leaks at pfa 0.1"], [[*flows, leaks]])
    show("Real bursts", ["Site", "Kind", "Note", "Start", "Detected", "End", "m3/h"], rows)
    show("Added faults", ["Site", "Findings", "Replaced", "Range before", "Range after"], repairs)


@functools.cache
def bwdf_readings() -> pw.Readings:
    """Return the ten measured districts."""
    return pw.load_readings(shared() / "data/field/bwdf_district_inflows.xlsx")


def _bwdf(title: str, readings: pw.Readings, first: float) -> None:
    years = np.isfinite(readings.between(first).values).sum() * readings.step / (365.25 * DAY)
    untouched = {
        method: pw.detect(None, readings, **how).findings for method, how in _METHODS.items()
    }
    rows: list[list[object]] = []
    for method, findings in untouched.items():
        late = [f for f in findings if seconds(f.detected) >= first]
        kinds = Counter(f.details.get("onset", f.kind) for f in late)
        each = ", ".join(f"{kind} {count / years:.2f}" for kind, count in sorted(kinds.items()))
        rows.append([method, years, len(late) / years, each])
    show(f"{title}, untouched", ["Method", "District-years", "Findings a year", "Of which"], rows)

    rows = []
    for ramp, share in [*((0, s) for s in (0, 0.05, 0.1, 0.2, 0.5)), (28, 0), (28, 0.2)]:
        trials = [schedule(readings, first, share, seed, ramp * DAY) for seed in range(3)]
        for method, how in _METHODS.items():
            pairs = []
            for leaks in trials:
                findings = untouched[method]
                if share:
                    findings = pw.detect(None, with_leaks(readings, leaks), **how).findings
                within = (ramp + 14 if ramp else 7) * DAY
                pairs += [(leak, first_finding(leak, findings, within)) for leak in leaks]
            found = [(leak, f) for leak, f in pairs if f]
            delays = [(seconds(f.detected) - leak.start) / 3600 for leak, f in found]
            row = [f"{share:.0%}" + f" over {ramp} days" * bool(ramp), method, len(pairs)]
            row += [f"{len(found) / len(pairs):.0%}", round(np.median(delays or [0]))]
            if share and found:
                errors = [abs((f.size or 0) / leak.size - 1) for leak, f in found]
                closed = [abs(seconds(f.end or 0) - leak.end) < 2 * DAY for leak, f in found]
                row += [f"{np.median(errors):.0%}", f"{np.mean(closed):.0%}"]
            rows.append(row + [""] * (7 - len(row)))
    columns = ["Leak", "Method", "Leaks", "Found", "Median delay (h)", "Size error", "Closed"]
    show(f"{title}, with added leaks", columns, rows)


def development() -> None:
    """Measure on 2021, on which the method was developed."""
    readings = bwdf_readings().between(end=_HELD_OUT)
    _bwdf("BWDF 2021", readings, readings.times[0] + 21 * DAY)


def held_out() -> None:
    """Measure from 2022 on."""
    _bwdf("BWDF 2022 and 2023", bwdf_readings(), _HELD_OUT)


def write_districts(path: Path, count: int = 500) -> None:
    """Write a year at 15 minutes: the districts of 2021, shifted, scaled and with noise."""
    rng, hourly = np.random.default_rng(0), bwdf_readings().values[: 365 * 24]
    columns = {}
    for k in range(count):
        flow = np.repeat(np.roll(hourly[:, k % 10], 168 * (k // 10)), 4) * rng.uniform(0.5, 2)
        columns[f"DMA {k} (L/s)"] = (flow * rng.normal(1, 0.03, len(flow))).round(2)
    times = pd.date_range("2021-01-01", periods=4 * len(hourly), freq="15min", name="time")
    pd.DataFrame(columns, times).to_csv(path)


def _read_and_detect(path: Path) -> tuple[float, int]:
    reading, readings = timed(lambda: pw.load_readings(path))
    return reading, len(pw.detect(None, readings).findings)


def speed() -> None:
    """Time a year of 500 districts against pandas reading the file."""
    with tempfile.TemporaryDirectory() as folder:
        write_districts(path := Path(folder) / "districts.csv")
        plain, _ = timed(lambda: pd.read_csv(path, index_col=0, parse_dates=True), 3)
        whole, peak, (reading, count) = in_fresh_process(functools.partial(_read_and_detect, path))
    show(
        "A year of 500 districts at 15 minutes",
        ["pandas (s)", "Reading (s)", "Reading and judging (s)", "Ratio", "Peak (MB)", "Findings"],
        [[plain, reading, whole, whole / plain, peak, count]],
    )


PARTS = {
    "battledim": battledim,
    "bursts": bursts,
    "development": development,
    "held-out": held_out,
    "speed": speed,
}
