"""Leaks on a gas pipeline: the reference case, random pipelines, and a plain line-pack balance."""

from __future__ import annotations

from functools import partial

import numpy as np

import pipewarden as pw
from harness import shared, show, timed
from pipeline_cases import SimulatedLine, paper_line, random_line
from pipewarden_gas.pipeline.model import GasPipeline

_HOUR = 3600.0
SEEDS = range(5000, 5100)
"""The detector was developed on the seeds 0 to 39."""
_SIZES, _RUNS = (0.01, 0.02, 0.05, 0.1), 20
_WINDOWS = _HOUR * np.array([1 / 12, 1 / 6, 1 / 3, 2 / 3, 4 / 3, 8 / 3, 16 / 3])
_BALANCE_THRESHOLD = 5.0
"""Standard deviations; about what the detector asks at the default `pfa`."""


def _balance(line: SimulatedLine, readings: pw.Readings) -> pw.Array:
    """Return inflow less outflow, and the gain in line pack, over each window up to each row.

    The line pack comes from the gauges' mean pressure and the model's temperature. Each end of a
    window is averaged over a third of it, against the gauges' noise.
    """
    pipe, times = line.model.pipe, readings.times
    gauges = [c for c in readings.channels if c.quantity == "pressure"]
    meters = [c.id for c in readings.channels if c.quantity == "flow"]
    places = [float(gauge.at) for gauge in gauges]
    pressure = np.asarray(np.trapezoid(readings.select(gauges).values, places)) / pipe.length
    usual = float(pressure[0])
    temperature = float(pipe.rough_profiles(*line.model.schedule[0, 1:])[2].mean())
    slope = pipe.gas.density(usual + 1, temperature) - pipe.gas.density(usual, temperature)
    metered = np.cumsum(readings[meters[0]] - readings[meters[-1]]) * readings.step
    packed = slope * pipe.area * pipe.length * (pressure - usual)
    rates = np.full((2, len(_WINDOWS), len(times)), np.nan)
    for k, rows in enumerate(np.ceil(_WINDOWS / readings.step).astype(int)):
        ends = max(rows // 3, 1)
        for rate, mass in zip(rates[:, k], (metered, packed), strict=True):
            mean = np.convolve(mass, np.ones(ends) / ends, "valid")
            if len(mean) > rows:
                rate[rows + ends - 1 :] = (mean[rows:] - mean[:-rows]) / (rows * readings.step)
    return rates


def _balance_alarms(
    line: SimulatedLine, readings: pw.Readings, normal: pw.Readings, tuned: bool = False
) -> pw.Array:
    """Return the times of a balance's alarms.

    It learns its scatter on a leak-free day and, if `tuned`, a factor on each window's line pack.
    """
    metered, packed = _balance(line, normal)
    factor = np.ones((len(_WINDOWS), 1))
    if tuned:
        factor[:, 0] = np.nansum(metered * packed, axis=1) / np.nansum(packed**2, axis=1)
    scatter = np.sqrt(np.nanmean((metered - factor * packed) ** 2, axis=1, keepdims=True))
    metered, packed = _balance(line, readings)
    over = metered - factor * packed > _BALANCE_THRESHOLD * scatter
    return np.asarray(readings.times[over.any(axis=0)])


def _delay(alarms: pw.Array, leak: pw.Leak) -> float:
    """Return the minutes from the onset to the first alarm after it."""
    return (min((t for t in alarms if t >= leak.start), default=np.inf) - leak.start) / 60


def _trial(
    line: SimulatedLine, share: float, hours: float, rng: np.random.Generator
) -> tuple[pw.Leak, pw.Result, list[float]]:
    """Open a leak anywhere, 2 to 8 hours in. Return the delays of innovation and both balances."""
    flow = share * float(line.truth["m0"].mean())
    start = line.truth.times[0] + rng.uniform(2, 8) * _HOUR
    leak = pw.Leak(str(rng.uniform(0, line.model.length)), flow=flow, start=start)
    readings = line.with_leak(leak, start + hours * _HOUR).readings(rng)
    result = pw.detect(line.model, readings)
    alarms = [f.detected for f in result.findings if f.kind == "leak"]
    normal = line.readings(rng)
    balances = (_balance_alarms(line, readings, normal, tuned) for tuned in (False, True))
    return leak, result, [_delay(times, leak) for times in (np.array(alarms), *balances)]


def reference_case() -> None:
    """Follow the leak of 6 kg/s that opens at 55 km at 10:00."""
    folder = shared() / "cases" / "gas-pipeline-leak"
    model = pw.load_network(folder / "pipeline.toml")
    readings = pw.load_readings(folder / "leaking.csv", sensors=folder / "sensors.csv")
    rows = []
    for hour in (11, 12, 16, 24):
        (leak,) = pw.detect(model, readings.rows(slice(60 * hour + 1))).findings
        low, high = np.array(leak.details["interval_m"]) / 1e3
        place = leak.details["refined_location"] / 1e3
        rows.append((hour, str(leak.start), str(leak.detected), leak.size, place, low, high))
    columns = ["Readings to, h", "Onset", "Alarm", "kg/s", "km", "From", "To"]
    show("The reference leak", columns, rows)


def random_pipelines() -> None:
    """Follow a leak of 2 % for four hours, and a leak-free day, on each pipeline."""
    trials, false = [], np.zeros(3, dtype=np.intp)
    for seed in SEEDS:
        line, rng = random_line(seed, hours=24), np.random.default_rng([seed, 17])
        leak, result, (delay, plain, _) = _trial(line, 0.02, 4, rng)
        found = [f for f in result.findings if f.kind == "leak"]
        low, high = found[0].details["interval_m"] if found else (np.nan, np.nan)
        size = (found[0].size or 0) / (leak.flow or 1) if found else np.nan
        pipe, flow = line.model.pipe, line.truth["m0"].mean()
        content = pipe.gas.density(line.truth["p0"].mean(), pipe.ground_temperature) * pipe.area
        hours = content * pipe.length / flow / _HOUR
        others = len(result.findings) - len(found[:1])
        width = (high - low) / pipe.length
        trials.append((delay, plain, low <= float(leak.at) <= high, width, size, others, hours))
        if delay > 120 or others:
            told = [(f.location, f.note) for f in result.findings]
            print(
                f"{seed}: {delay:.0f} min, step {line.truth.step:g} s, {hours:.0f} h of gas, {told}"
            )
        healthy = line.readings(rng)
        # A day with no alarm at this rate has none at the default, whose thresholds are higher.
        if pw.detect(line.model, healthy, pfa=0.1).alarm:
            false[:2] += 1, pw.detect(line.model, healthy).alarm
        false[2] += len(_balance_alarms(line, healthy, line.readings(rng))) > 0
    _show_trials(np.array(trials))
    columns = ["innovation, pfa 0.1", "innovation, pfa 0.001", "Line-pack balance"]
    show(f"Alarms in {len(SEEDS)} leak-free days", columns, [false.tolist()])


def _show_trials(trials: pw.Array) -> None:
    delay, plain, held, width, size, others, hours = trials.T
    rows = [
        (name, *(int(np.sum(minutes <= limit)) for limit in (30, 60, 120, 240)), np.median(minutes))
        for name, minutes in (("innovation", delay), ("Line-pack balance", plain))
    ]
    show("Leaks of 2 % found", ["Method", "30 min", "1 h", "2 h", "4 h", "Median, min"], rows)
    found = ~np.isnan(size)
    columns = ["Found", "Interval holds", "Median width", "Size within 15 %", "Other findings"]
    row = found.sum(), held.sum(), np.median(width[found]), np.sum(abs(size - 1) < 0.15)
    show("After four hours", columns, [(*row, np.sum(others > 0))])
    groups = (("Under 48", hours < 48), ("48 or more", hours >= 48))
    counts = [(name, lines.sum(), np.sum(delay[lines] <= 120)) for name, lines in groups]
    show("By the gas in the line", ["Hours of flow", "Lines", "Found in 2 h"], counts)


def sensitivity() -> None:
    """Time leaks of each size on the paper's line with nine sensors."""
    line, rows = paper_line(dense=False), []
    for share in _SIZES:
        rng = np.random.default_rng(round(1e4 * share))
        delays = np.array([_trial(line, share, max(0.06 / share, 3), rng)[2] for _ in range(_RUNS)])
        ranked = np.sort(delays, axis=0)[[_RUNS // 2, _RUNS - 1 - _RUNS // 10]]
        rows.append((100 * share, *(f"{median:.0f} / {late:.0f}" for median, late in ranked.T)))
    columns = ["Leak, %", "innovation", "Line-pack balance", "Tuned balance"]
    show("Minutes to the alarm: the median, and nine in ten", columns, rows)
    print(pw.detect(line.model, line.readings(np.random.default_rng(0))).note)


class _NoLeaks(GasPipeline):
    leak_places = None  # type: ignore[assignment]


def speed() -> None:
    """Time the detector with its search for leaks, and on a model that offers none."""
    rows = []
    for name, record in (("sparse", "healthy"), ("leak", "leaking"), ("dense", "faulty")):
        folder = shared() / "cases" / f"gas-pipeline-{name}"
        model = pw.load_network(folder / "pipeline.toml")
        assert isinstance(model, GasPipeline)
        readings = pw.load_readings(folder / f"{record}.csv", sensors=folder / "sensors.csv")
        models = model, _NoLeaks(model.name, model.pipe, model.schedule)
        turns = [[timed(partial(pw.detect, m, readings))[0] for m in models] for _ in range(7)]
        both, sensors = np.min(turns, axis=0)
        rows.append((name, both, sensors, both / sensors))
    show("Speed", ["Case", "Seconds", "Without leaks", "Ratio"], rows)


PARTS = {
    "case": reference_case,
    "pipelines": random_pipelines,
    "sensitivity": sensitivity,
    "speed": speed,
}
