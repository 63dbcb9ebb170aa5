"""Records as loggers write them, brought to even steps."""

from __future__ import annotations

import attrs
import numpy as np
from scipy import interpolate, ndimage

import pipewarden as pw
from pipewarden.limits import require_within

USABLE = 0.35  # Up to this share of the sampling rate, aliases are small.
_MOST_SAMPLES = 20_000_000
_SPIKE = 8  # No front overshoots its neighbours by this many times their whole range.
_FEW_SPIKES = 3  # Or one reading in a thousand; more are likely to be real pulses.
_MISSING = 0.75  # Steps to the nearest reading; jitter alone gives at most a half.
_TWINS = 0.2  # Readings this share of a step apart would make a spline swing beyond their noise.
_REACH = 11  # Half the decimating filter, in its output's steps: it damps aliases by 100 dB.


@attrs.frozen(eq=False)
class EvenRecord:
    """Values (times, sensors), `step` seconds apart from `start`, with the gaps bridged.

    `gaps` holds the length in steps of the gap that each value lies in, and 0 if it was read.
    """

    start: float
    step: float
    values: pw.Array
    gaps: pw.Array


def spikes(values: pw.Array) -> pw.Mask:
    """Mark the single readings (times, sensors) that lie far from those on both sides.

    Where they are many they may be real: a sensor near the reservoir sees each front as a pulse.
    """
    found = np.zeros(values.shape, dtype=np.bool_)
    around = np.arange(-4, 5) != 0
    for column, readings in enumerate(values.T):
        rows = np.flatnonzero(np.isfinite(readings))
        known = readings[rows]
        high = ndimage.maximum_filter(known, footprint=around, mode="nearest")
        low = ndimage.minimum_filter(known, footprint=around, mode="nearest")
        steps = np.abs(np.diff(known))
        # A logger of coarse resolution flickers between two levels.
        spread = np.maximum(high - low, np.median(steps[steps > 0]) if steps.any() else 0.0)
        far = rows[np.maximum(known - high, low - known) > _SPIKE * spread]
        found[far, column] = len(far) <= max(_FEW_SPIKES, len(rows) // 1000)
    return found


def even_step(times: pw.Array) -> float | None:
    """Return the step of times that are even but for missing rows and rounding, else `None`."""
    elapsed = times - times[0]
    counts = np.round(np.diff(times) / np.median(np.diff(times)))
    step = float(elapsed[-1] / counts.sum())
    error = np.abs(elapsed[1:] - step * np.cumsum(counts)).max()
    ticks = [10.0**-digits for digits in range(7) if 10.0**-digits < step / 4]
    rounded = (t for t in ticks if np.abs(elapsed - t * np.round(elapsed / t)).max() < 0.01 * t)
    return step if counts.min() > 0 and error <= max(1e-3 * step, next(rounded, 0.0)) else None


def stride(own: float | None, step: float) -> int | None:
    """Return how many of an even record's `own` steps make `step`, if a whole number does."""
    if own is None or abs(step / own - round(step / own)) > 1e-4 * step / own:
        return None
    return round(step / own)


def resample(record: pw.Readings, step: float) -> EvenRecord:
    """Put a record, in which each sensor has two readings or more, on steps of this length."""
    times, own = record.times - record.times[0], even_step(record.times)
    require_within(
        times[-1] / step * len(record.channels),
        _MOST_SAMPLES,
        "samples",
        "Cut the record down with --from and --to.",
    )
    every = stride(own, step)
    ticks = np.round(times / own) / every if own and every else times / step
    grid = np.arange(int(ticks[-1] + 1e-6) + 1)
    values, gaps = np.empty((2, len(grid), len(record.channels)))
    for column, readings in enumerate(record.values.T):
        known = np.isfinite(readings)
        at, readings = ticks[known], readings[known]
        after = np.clip(np.searchsorted(at, grid), 1, len(at) - 1)
        missing = np.minimum(np.abs(at[after] - grid), np.abs(at[after - 1] - grid)) > _MISSING
        values[:, column] = np.interp(grid, at, readings)
        apart = np.diff(at, prepend=-np.inf) > _TWINS * np.median(np.diff(at))
        inside = ~missing & (grid >= at[0]) & (grid <= at[-1])
        if every is None:
            spline = interpolate.CubicSpline(at[apart], readings[apart])
            values[inside, column] = spline(grid[inside])
        labels, _ = ndimage.label(missing)
        gaps[:, column] = np.bincount(labels)[labels] * missing
    return EvenRecord(float(record.times[0]), step, values, gaps)


def sharpness(values: pw.Array, noise: pw.Array) -> float:
    """Return about 1 if fronts fall between two readings, and near 0 if they take many.

    Sampling moves a front by up to half a step times this. `noise` has the same sensors.
    """
    # A jump leaves 70 times as much power in fifth differences as in first ones.
    first, fifth = (
        np.sum(np.diff(values, order, axis=0) ** 2, axis=0)
        - len(values) * np.mean(np.diff(noise, order, axis=0) ** 2, axis=0)
        for order in (1, 5)
    )
    clearest = np.argmax(first / noise.var(axis=0))
    return float(np.sqrt(np.clip(fifth[clearest] / (70 * first[clearest]), 0, 1)))


def decimate(record: EvenRecord, factor: int) -> EvenRecord:
    """Filter the record and keep every `factor`-th value; its two ends are lost.

    The same filter acts on every sensor, so the relations between them still hold.
    """
    if factor == 1:
        return record
    from scipy.signal import firwin, upfirdn

    taps = firwin(2 * _REACH * factor + 1, 1 / factor, window=("kaiser", 10.0))
    level, count = record.values[0], (len(record.values) - 1) // factor + 1
    values = upfirdn(taps, record.values - level, down=factor, axis=0)[2 * _REACH : count] + level
    # Bridging a gap far shorter than the new step does no harm.
    wide = np.where(record.gaps > factor / 2, record.gaps / factor, 0)
    spread = ndimage.maximum_filter1d(wide, 8 * factor + 1, axis=0)
    step = record.step * factor
    gaps = spread[_REACH * factor :: factor][: len(values)]
    return EvenRecord(record.start + _REACH * step, step, values, gaps)
