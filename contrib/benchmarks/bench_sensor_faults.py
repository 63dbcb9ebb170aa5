"""Sensor faults on a gas pipeline: detection, false alarms, speed, and the field record."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import attrs
import numpy as np

import pipewarden as pw
from harness import shared, show, timed
from pipeline_cases import SimulatedLine, paper_line, pipeline, random_line
from plain_bank import filterpy_filter, plain_bank

RUNS = 30
_OUTLIER_RATE = 0.0009
"""Leaves room under 0.0015 for the healthy readings that findings cover at their edges."""
_PIPELINES, _FIVE_SIGMA_RUNS = 20, 100
_PAPER_ROWS: tuple[tuple[str, int, dict[str, object]], ...] = (
    ("mm-sfdia", 40, {"published": True}),
    ("mm-sfdia", 40, {"published": True, "mean_factor": 5, "spread_factor": 0}),
    ("mm-sfdia", 0, {}),
    ("innovation", 0, {}),
    ("innovation", 40, {}),
)
"""A method, the rows between its faults, and its options."""


def _flags(line: SimulatedLine, readings: pw.Readings, method: str, **options: object) -> pw.Mask:
    flags = pw.detect(line.model, readings, method, **options).flags  # type: ignore[arg-type]
    assert flags is not None
    return flags


def reference_cases() -> None:
    """Detect and repair the two reference cases."""
    rows = []
    for name in ("dense", "sparse"):
        folder = shared() / "cases" / f"gas-pipeline-{name}"
        network = pw.load_network(folder / "pipeline.toml")
        healthy, faulty, truth = (
            pw.load_readings(folder / f"{part}.csv", sensors=folder / "sensors.csv")
            for part in ("healthy", "faulty", "truth")
        )
        for accommodator in ("reconstruct", "interpolate"):
            repair = pw.repair(network, faulty, accommodator=accommodator)
            errors = np.where(repair.replaced, repair.readings.values - truth.values, 0)
            rms = np.sqrt((errors**2).sum(axis=0) / np.maximum(repair.replaced.sum(axis=0), 1))
            found = ", ".join(
                f"{f.location} {f.note} {(rms / truth.sigmas)[truth.index(str(f.location))]:.2f}"
                for f in repair.result.findings
            )
            rows.append((name, len(pw.detect(network, healthy).findings), accommodator, found))
    show("Reference cases", ["Case", "False findings", "Repair", "Findings, RMS error in σ"], rows)


def paper_faults() -> None:
    """Add the weak faults of Shaheen et al. (2024): 20 to 40 % of the mean, for 5 or 6 rows.

    Each run has a bias and later a drift, each in a pressure, a flow and a temperature at one
    place: at once, or one after another as in the paper's Table III.
    """
    line = paper_line()
    sizes = line.truth.values.mean(axis=0) / line.truth.sigmas
    rows: list[list[object]] = []
    for method, apart, options in _PAPER_ROWS:
        hits, totals, false = np.zeros((2, 3)), np.zeros((2, 3)), []
        for run in range(RUNS):
            rng, errors = np.random.default_rng(run), np.zeros(line.truth.values.shape)
            for kind, first in enumerate(rng.integers([30, 195], np.array([165, 345]) - 2 * apart)):
                for k in rng.integers(21) + 21 * np.arange(3):
                    start = first + apart * (k // 21)
                    rise, stay = rng.integers(5, 7, 2)
                    shape = np.minimum(np.arange(1, rise + stay + 1) / rise, 1)
                    shape = shape if kind else np.ones(rise)
                    size = rng.choice([-1, 1]) * rng.uniform(0.2, 0.4) * sizes[k]
                    errors[start : start + len(shape), k] = size * shape
            flags = _flags(line, line.readings(rng, errors), method, seed=run, **options)
            for kind, half in enumerate((slice(190), slice(190, None))):
                hits[kind] += (flags * errors != 0)[half].reshape(-1, 3, 21).sum(axis=(0, 2))
                totals[kind] += (errors != 0)[half].reshape(-1, 3, 21).sum(axis=(0, 2))
            false.append(flags[errors == 0].mean())
        shares = (" / ".join(f"{x:.2f}" for x in kind) for kind in 100 * hits / totals)
        rows.append(
            [f"{method} {options or ''}", 1 if apart else 3, *shares, 100 * float(np.mean(false))]
        )
    columns = ["Method", "At once", "Bias p / m / T, %", "Drift, %", "False flags, %"]
    show("The paper's faults", columns, rows)


def five_sigma() -> None:
    """Faults of 5 σ, alone for one reading and then for five, with friction 5 % off."""
    rows = []
    for dense, counts in ((True, (1, 3, 10)), (False, (1,))):
        line = paper_line(dense)
        length, sensors = line.truth.values.shape
        starts = np.arange(30, length - 10, 40)
        for count in counts:
            hits, totals, false = np.zeros(2), np.zeros(2), []
            for run in range(_FIVE_SIGMA_RUNS):
                rng, errors = np.random.default_rng([run, count]), np.zeros((2, length, sensors))
                for k, start in enumerate(starts + rng.integers(10, size=len(starts))):
                    chosen = rng.choice(sensors, count, replace=False)
                    signs = rng.choice([-5, 5], count)
                    errors[k % 2, start : start + (1, 5)[k % 2], chosen] = signs[:, None]
                readings = line.readings(rng, errors.sum(axis=0))
                flags = _flags(line, readings, "innovation", outlier_rate=_OUTLIER_RATE)
                hits += (flags * errors != 0).sum(axis=(1, 2))
                totals += (errors != 0).sum(axis=(1, 2))
                false.append(flags[~errors.any(axis=0)].mean())
            rows.append([sensors, count, *(100 * hits / totals), float(np.mean(false))])
    columns = ["Sensors", "At once", "One reading, %", "Five readings, %", "False flags"]
    show("Readings 5 σ off that innovation flags", columns, rows)


def _faulty(
    line: SimulatedLine, rng: np.random.Generator, fault: str
) -> tuple[pw.Readings, int, pw.Mask]:
    length, sensors = line.truth.values.shape
    sensor, start = int(rng.integers(sensors)), int(rng.integers(60, 250))
    during = np.zeros((length, sensors), dtype=np.bool_)
    during[start : start + (120 if fault == "drift" else 60), sensor] = True
    errors = np.zeros(during.shape)
    sizes: dict[str, float | pw.Array] = {"bias": 10, "drift": np.linspace(0, 12, 120)}
    errors[during] = rng.choice([-1, 1]) * sizes.get(fault, np.nan if fault == "dropout" else 0)
    readings = line.readings(rng, errors)
    if fault == "freeze":
        held = np.where(during, readings.values[start, sensor], readings.values)
        readings = attrs.evolve(readings, values=held)
    return readings, sensor, during


def other_pipelines() -> None:
    """One fault of each type on each of some random pipelines, and false findings without any."""
    faults = ("bias", "drift", "freeze", "dropout")
    found, named = dict.fromkeys(faults, 0), dict.fromkeys(faults, 0)
    leaks = dict.fromkeys(faults, 0)
    errors: dict[str, list[float]] = {fault: [] for fault in faults}
    false, days = {0.001: 0, 0.1: 0}, 0.0
    for seed in range(1000, 1000 + _PIPELINES):
        line, rng = random_line(seed), np.random.default_rng(seed)
        days += np.ptp(line.truth.times) / 86_400
        for pfa in false:
            false[pfa] += pw.detect(line.model, line.readings(rng), pfa=pfa).alarm
        for fault in faults:
            readings, sensor, during = _faulty(line, rng, fault)
            repair = pw.repair(line.model, readings)
            if [f.location for f in repair.result.findings] == [readings.ids[sensor]]:
                found[fault] += 1
                named[fault] += repair.result.findings[0].note == fault
            elif [
                f.kind for f in repair.result.findings if readings.ids[sensor] in f.candidates
            ] == ["leak"]:
                leaks[fault] += 1
                continue
            else:
                print(
                    seed,
                    fault,
                    readings.ids[sensor],
                    [(f.location, f.note) for f in repair.result.findings],
                )
            missed = ((repair.readings.values - line.truth.values) / readings.sigmas)[during]
            errors[fault].append(float(np.sqrt(np.mean(missed**2))))
    rows = [(f, found[f], named[f], leaks[f], *np.quantile(errors[f], [0.5, 0.95])) for f in faults]
    columns = [
        "Fault",
        "That sensor alone",
        "Type right",
        "A leak that names it",
        "Median RMS in σ",
        "95th percentile",
    ]
    show(f"{_PIPELINES} random pipelines", columns, rows)
    alarms = [(pfa, count, pfa * days) for pfa, count in false.items()]
    show(f"The same without faults, {days:.0f} days", ["pfa", "Alarms", "Allowed"], alarms)


def speed() -> None:
    """Time the paper's 360 steps with 63 sensors, after compiling."""
    line = paper_line()
    readings, truth = line.readings(np.random.default_rng(0)), line.truth.values
    runs: dict[str, Callable[[], object]] = {
        "the bank on plain numpy": partial(plain_bank, readings, truth),
        "filterpy, one filter of 100 members": partial(filterpy_filter, readings, truth),
        "mm-sfdia": partial(pw.detect, line.model, readings, "mm-sfdia"),
        "innovation": partial(pw.detect, line.model, readings, "innovation"),
    }
    # In turns, so that a slow spell of the machine falls on all alike; filterpy needs only one.
    seconds = dict.fromkeys(runs, np.inf)
    for turn in range(5):
        for name, run in runs.items():
            if not (turn and "filterpy" in name):
                seconds[name] = min(seconds[name], timed(run)[0])
    rows = [(name, s, seconds["the bank on plain numpy"] / s) for name, s in seconds.items()]
    show("Speed", ["Filter", "Seconds", "Times as fast as plain numpy"], rows)


def _field_findings(result: pw.Result) -> Iterator[str]:
    for f in result.findings:
        start, end = (f"{t / 3600:.1f}" if isinstance(t, float) else "" for t in (f.start, f.end))
        size = "" if f.size is None else f" {f.size:.3g}"
        yield f"{f.location} {f.note}{size}, {start}–{end} h"


def field() -> None:
    """Ten days at both ends of a real line, whose geometry and gas are guessed."""
    table = np.loadtxt(shared() / "data/field/transflow_pipeline.csv", delimiter=",")
    model = pipeline(800e3, 1.016, roughness=3e-6, ground_temperature=283, heat_transfer=10)
    channels = [
        pw.Channel(f"{letter}_{end}", quantity, str(at), sigma=sigma)
        for end, at in (("in", 0), ("out", 800_000))
        for letter, quantity, sigma in (
            ("m", "flow", 3),
            ("p", "pressure", 5e3),
            ("T", "temperature", 0.4),
        )
    ]
    during = (table[:, 0] >= 170 * 3600) & (table[:, 0] < 180 * 3600)
    rows = []
    for column, size in [(0, 0.0), *enumerate([30.0, 1e5, 4.0, -30.0, -1e5, 4.0])]:
        values = table[:, 1:] + size * np.outer(during, np.arange(6) == column)
        result = pw.detect(model, pw.Readings(table[:, 0], values, channels))
        assert result.estimate is not None
        lost = int(np.isnan(result.estimate).any(axis=1).sum())
        added = f"{channels[column].id} {size:+g}" if size else "none"
        rows.append((added, lost, "; ".join(_field_findings(result))))
    show("Field record, with a bias from 170 to 180 h", ["Added", "Rows lost", "Findings"], rows)


PARTS = {
    "cases": reference_cases,
    "paper": paper_faults,
    "five-sigma": five_sigma,
    "pipelines": other_pipelines,
    "speed": speed,
    "field": field,
}
