"""From a case's readings to traces that hold a transient, and stretches of noise alone."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import ndimage

import pipewarden as pw
from pipewarden.analysis import runs
from pipewarden.limits import require_within
from pipewarden_transient_leak.sampling import (
    USABLE,
    EvenRecord,
    decimate,
    even_step,
    resample,
    spikes,
    stride,
)

# Multiples of the lowest resonance: fewer cannot place a leak, and more cost time for little.
_USUAL_HARMONICS, _FEWEST_HARMONICS, _MOST_HARMONICS = 64, 4, 128
_SHORTEST, _LONGEST = 3, 64  # Travel times of a test: every echo is back; the ringing has died.
_PAUSE = 8  # Travel times without a row, two periods of the ringing, that part two tests.
_SHORT_GAP = 2  # Readings that a straight line can stand in for.
_QUIET_GAP = 8  # Readings that may be bridged in a baseline, which has no fronts to bend.
_FEWEST_READINGS = 32  # With fewer, the transform has no room for the lowest harmonics.
_SAME_RATE = 1.25  # Records whose steps differ by less can be interpolated to one.
_SURGE, _ONSET = 8, 7  # Multiples of the noise, which alone never gets that far.
_FRONT, _LOOK_BACK = 1 / 3, 4  # No drift reaches this share of the surge; travel times before it.
_AT_REST = 1 / 8  # A start this share of the surge from the usual level lies between two fronts.
_MODEL_PRECISION = 3e-6  # A floor on the noise, as a share of the surge: no model is more exact.
_MOST_SENSORS, _MOST_TESTS = 24, 50


@attrs.frozen(eq=False)
class TransientTrace:
    """One test: departures (times, sensors) from the level at `rest`, from the time `start`.

    `gap_sd` is how far off each value may be because it was not read, and 0 if it was. The first
    `waiting` rows come before the transient.
    """

    start: float
    rest: pw.Array
    values: pw.Array
    gap_sd: pw.Array
    waiting: int


@attrs.frozen(eq=False)
class Traces:
    """The tests and the `quiet` stretches, on one `step`, to be used up to `highest` Hz.

    `logged_step` is the step before thinning. `violations` lists why the false alarm rate cannot be
    promised, and `remarks` the lesser matters.
    """

    channels: tuple[pw.Channel, ...]
    step: float
    logged_step: float
    highest: float
    tests: Sequence[TransientTrace]
    quiet: Sequence[pw.Array]
    violations: Sequence[str]
    remarks: Sequence[str]


def prepare(case: pw.Case, travel: float, max_frequency: float | None) -> Traces:
    """Check and prepare a case, for a pipe that a wave crosses in `travel` seconds."""
    baseline = case.required_baseline("to learn the noise, with the pipe at rest")
    channels, remarks = _working_sensors(case, baseline)
    records = _screen_records(case.readings.select(channels), "the tests", remarks)
    tests = [one for record in records for one in _split_tests(record, travel)]
    require_within(len(channels), _MOST_SENSORS, "sensors", "List fewer in the sensors table.")
    require_within(len(tests), _MOST_TESTS, "tests", "Judge them in several groups.")
    baselines = _screen_records(baseline.select(channels), "the baseline", remarks)
    step, violations = _common_step(tests, baselines)
    highest = _highest_frequency(step, travel, max_frequency)
    factor = max(int(USABLE / (step * highest)), 1)
    quiet = [
        run for record in baselines for run in _unbroken_stretches(record, step, factor, 2 * travel)
    ]
    if not quiet:
        raise too_little_noise(4 * travel)
    level = np.concatenate(quiet).mean(axis=0)
    quiet = [run - run.mean(axis=0) for run in quiet]
    noise = np.concatenate(quiet).std(axis=0)
    traces = []
    for number, test in enumerate(tests, start=1):
        name = f"test {number}" if len(tests) > 1 else "the record"
        trace, at_rest = _cut_transient(
            decimate(resample(test, step), factor), level, noise, travel, name
        )
        traces.append(trace)
        if not at_rest:
            violations.append(
                f"The pipe is not at rest at the start of {name}, so friction is fitted less "
                "well. Start recording before the valve moves."
            )
    surge = np.max([np.abs(trace.values).max(axis=0) for trace in traces], axis=0)
    floor = _MODEL_PRECISION * surge
    for column in np.flatnonzero(noise <= floor):
        floor[column] = max(channels[column].sigma or 0.0, floor[column], 1e-12)
        violations.append(f"The baseline of {channels[column].id} has no noise; its sigma is used.")
    quiet = [run + floor * case.rng.standard_normal(run.shape) for run in quiet]
    return Traces(channels, step * factor, step, highest, traces, quiet, violations, remarks)


def too_little_noise(seconds: float) -> pw.InputError:
    """Return the refusal of a baseline from which no noise record can be cut."""
    return pw.InputError(
        f"the baseline is too short: one noise record takes {seconds:.3g} s without a gap. "
        "Record the pipe at rest for at least as long as a test, and better ten times as long."
    )


def _working_sensors(
    case: pw.Case, baseline: pw.Readings
) -> tuple[tuple[pw.Channel, ...], list[str]]:
    """Return the sensors that can be used, and a remark on each of the others."""
    counts = [np.isfinite(test.values).sum(axis=0) for test in case.readings.tests]
    if min(map(len, case.readings.tests)) < _FEWEST_READINGS:
        raise pw.InputError(
            f"a test has under {_FEWEST_READINGS} readings. Record the whole water hammer."
        )
    heard = np.isfinite(np.vstack([test.values for test in baseline.tests])).sum(axis=0)
    if heard.max() < 2:
        raise too_little_noise(np.ptp(case.readings.times))
    channels, remarks = [], []
    for column, channel in enumerate(case.readings.channels):
        if channel.quantity not in case.network.units.si:
            continue
        if min(count[column] for count in counts) < _FEWEST_READINGS or heard[column] < 2:
            remarks.append(f"{channel.id} is left out: a test or the baseline lacks its readings.")
        elif any(
            np.nanmin(test[channel.id]) == np.nanmax(test[channel.id])
            for test in case.readings.tests
        ):
            remarks.append(f"{channel.id} is left out: its reading never changes.")
        else:
            channels.append(channel)
    if not channels and remarks:
        raise pw.InputError(f"no sensor shows a transient. {' '.join(remarks)} Check the files.")
    require_two_views(channels, " ".join(remarks))
    return tuple(channels), remarks


def _screen_records(readings: pw.Readings, name: str, remarks: list[str]) -> list[pw.Readings]:
    """Return the records with gaps for spikes, and without copies, whose noise would add up."""
    records = list({record.values.tobytes(): record for record in readings.tests}.values())
    if len(records) < len(readings.tests):
        remarks.append(f"Records of {name} with the very same readings count as one.")
    found = [spikes(record.values) for record in records]
    if spiky := [readings.ids[column] for column in np.flatnonzero(np.vstack(found).any(axis=0))]:
        remarks.append(f"Isolated spikes of {pw.listed(spiky)} are left out of {name}.")
    return [
        attrs.evolve(record, values=np.where(wrong, np.nan, record.values), repeats=())
        for record, wrong in zip(records, found, strict=True)
    ]


def require_two_views(channels: Sequence[pw.Channel], remark: str = "") -> None:
    """Refuse sensors that cannot be checked against each other."""
    residuals = {(channel.quantity == "flow", float(channel.at)) for channel in channels}
    if len(residuals - {(False, 0.0)}) < 2:
        raise pw.InputError(
            "a leak test needs sensors at two places along the pipe, away from the reservoir's "
            f"fixed level, or pressure and flow at one. Add a sensor. {remark}".strip()
        )


def _common_step(
    tests: Sequence[pw.Readings], baselines: Sequence[pw.Readings]
) -> tuple[float, list[str]]:
    """Return the step of the slowest test, and a warning if any record has to be resampled."""
    records = [*tests, *(record for record in baselines if len(record) >= _FEWEST_READINGS)]
    even = [even_step(record.times) for record in records]
    steps = [own or record.step for own, record in zip(even, records, strict=True)]
    step = max(steps[: len(tests)])
    step = next((own for own in even if own and 1 / _SAME_RATE < own / step < _SAME_RATE), step)
    if max(steps) > _SAME_RATE * step:
        raise pw.InputError(
            f"the baseline has a reading every {max(steps):.3g} s and the test every {step:.3g} s. "
            "Record both at the same rate."
        )
    if all(stride(own, step) for own in even):
        return step, []
    return step, [f"The sampling is uneven, so the records were interpolated to {step:.4g} s."]


def _highest_frequency(step: float, travel: float, wanted: float | None) -> float:
    fundamental, nyquist = 1 / (4 * travel), 1 / (2 * step)
    lowest, most = _FEWEST_HARMONICS * fundamental, _MOST_HARMONICS * fundamental
    if USABLE / step < lowest:
        raise pw.InputError(
            f"a reading every {step:.3g} s is too slow for this pipe: its first resonances, up to "
            f"{lowest:.3g} Hz, lie near or above the Nyquist frequency of {nyquist:.3g} Hz. "
            f"Record every {travel / 20:.2g} s or faster."
        )
    if wanted is None:
        return min(USABLE / step, _USUAL_HARMONICS * fundamental)
    if wanted > nyquist * (1 + 1e-9):
        raise pw.InputError(
            f"max_frequency {wanted:g} Hz is above the Nyquist frequency of these readings, "
            f"{nyquist:.4g} Hz. Lower it, or record faster."
        )
    if not lowest <= wanted <= most:
        raise pw.InputError(
            f"max_frequency must be from {lowest:.4g} to {min(most, nyquist):.4g} Hz for this "
            f"pipe, which rings at {fundamental:.3g} Hz; not {wanted:g} Hz."
        )
    return wanted


def _pieces(record: pw.Readings, pause: float) -> list[pw.Readings]:
    """Cut a record wherever its rows are `pause` seconds apart, and drop the crumbs."""
    breaks = np.flatnonzero(np.diff(record.times) > pause) + 1
    return [
        record.rows(rows)
        for rows in np.split(np.arange(len(record)), breaks)
        if np.isfinite(record.values[rows]).sum(axis=0).min() >= _FEWEST_READINGS
    ]


def _split_tests(record: pw.Readings, travel: float) -> list[pw.Readings]:
    """Return the tests in a record, since files with dates arrive joined into one."""
    return [p for p in _pieces(record, _PAUSE * travel) if np.ptp(p.times) > 4 * travel] or [record]


def _unbroken_stretches(
    record: pw.Readings, step: float, factor: int, shortest: float
) -> list[pw.Array]:
    """Return the stretches of a baseline that have no long gap and last `shortest` seconds."""
    stretches = []
    for piece in _pieces(record, shortest):
        even = decimate(resample(piece, step), factor)
        read = even.gaps.max(axis=1) <= _QUIET_GAP
        stretches += [even.values[first:stop] for first, stop in runs(read)]
    return [run for run in stretches if len(run) * step * factor >= shortest]


def _cut_transient(
    record: EvenRecord, usual: pw.Array, noise: pw.Array, travel: float, name: str
) -> tuple[TransientTrace, bool]:
    """Cut out the transient, and tell whether the pipe was at rest before it."""
    crossing = round(travel / record.step)
    if len(record.values) < _SHORTEST * crossing:
        raise _too_short(name, travel)
    smooth = ndimage.median_filter(record.values, size=(3, 1), mode="mirror")
    moved = np.abs(smooth - np.median(smooth[:5], axis=0))
    surge = moved.max(axis=0)
    live = surge > _SURGE * noise
    if not live.any():
        raise pw.InputError(
            f"no transient in {name}: no sensor moves by {_SURGE} times the noise of the baseline. "
            "Move the valve briskly during a test, and record the baseline with the pipe at rest."
        )
    # The level may drift during a long wait, so the onset is sought just before the surge.
    begin = max(
        int((moved > _FRONT * surge)[:, live].any(axis=1).argmax()) - _LOOK_BACK * crossing, 0
    )
    moved = np.abs(smooth[begin:] - np.median(smooth[begin : begin + 5], axis=0))
    onset = begin + int(
        (moved > np.maximum(_ONSET * noise, surge / 100))[:, live].any(axis=1).argmax()
    )
    if len(smooth) - onset < _SHORTEST * crossing:
        raise _too_short(name, travel)
    first = max(onset - crossing, 0)
    before = slice(first, (first + 2 * onset) // 3 + 1)
    rest, read = record.values[before].mean(axis=0), record.gaps[before].min(axis=0) == 0
    at_rest = onset > 0 and bool(np.any((np.abs(rest - usual) < _AT_REST * surge)[live]))
    rest = np.where(read, rest, usual)
    rows = slice(first, first + _LONGEST * crossing)
    values, gaps = record.values[rows] - rest, record.gaps[rows]
    nearby = ndimage.maximum_filter1d(values, 7, axis=0) - ndimage.minimum_filter1d(
        values, 7, axis=0
    )
    gap_sd = np.where(
        gaps > _SHORT_GAP, surge + noise, np.maximum(nearby - 4 * noise, 0) * (gaps > 0)
    )
    return TransientTrace(
        record.start + first * record.step, rest, values, gap_sd, before.stop - first
    ), at_rest


def _too_short(name: str, travel: float) -> pw.InputError:
    return pw.InputError(
        f"{name} ends too soon: the waves must cross the pipe three times after the valve moves. "
        f"Record at least {_SHORTEST * travel:.3g} s of them, and better {20 * travel:.3g} s."
    )
