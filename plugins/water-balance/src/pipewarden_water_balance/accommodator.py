"""The accommodator `daily-pattern`."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_water_balance import robust
from pipewarden_water_balance.history import History
from pipewarden_water_balance.pattern import HOUR, WEEK, day_numbers

_FADING = 6 * HOUR  # a departure from the pattern lasts about this long
_EDGE = HOUR / 4  # readings this near to a gap are averaged, so that their noise does not tilt it


@attrs.frozen
class DailyPattern(pw.Accommodator):
    """Fills each sensor's bad readings from its own weekly pattern; needs no model."""

    name: ClassVar[str] = "daily-pattern"

    def repair(self, case: pw.Case, bad: pw.Mask) -> pw.Array:
        """Follow the pattern, joined to the sound readings on both sides."""
        readings, mended = case.readings, np.full(bad.shape, np.nan)
        columns = np.flatnonzero(bad.any(axis=0))
        patterns = _patterns(case, columns)
        for column, pattern in zip(columns.tolist(), patterns.T, strict=True):
            values, gaps = readings.values[:, column], bad[:, column]
            if readings.channels[column].quantity == "status":
                sound = np.flatnonzero(~gaps)
                if len(sound):
                    mended[:, column] = values[sound[np.maximum(np.cumsum(~gaps) - 1, 0)]]
                continue
            mended[gaps, column] = filled = _fill(readings.times, values, pattern, gaps)
            if not (values < 0).any():
                mended[gaps, column] = np.maximum(filled, 0)
        return mended


def _patterns(case: pw.Case, columns: pw.Indices) -> pw.Array:
    """Return what the days before lead one to expect of each reading, or NaN."""
    history, readings = History.empty(len(columns)), case.readings
    expected = np.full((len(readings), len(columns)), np.nan)
    early = 0
    for record in (case.baseline, readings):
        if record is None:
            continue
        wall_times = record.wall_times
        days, firsts = np.unique(day_numbers(wall_times), return_index=True)
        for day, rows in zip(
            days.tolist(), np.split(np.arange(len(record)), firsts[1:]), strict=True
        ):
            history.add_day(
                day, record.times[rows], wall_times[rows], record.values[rows][:, columns]
            )
            if record is readings:
                history.learn_if_due()
                if np.isfinite(history.typical).any():
                    # The first pattern serves the days that it was learnt from as well.
                    span, early = slice(early, rows[-1] + 1), rows[-1] + 1
                    use = history.pattern.use_at(wall_times[span], history.centre)
                    expected[span] = use + robust.latest(history.nights, WEEK)
        history.learn()
    return expected


def _fill(times: pw.Array, values: pw.Array, pattern: pw.Array, gaps: pw.Mask) -> pw.Array:
    """Add to the pattern the departures from it at each gap's ends, fading with distance."""
    sound, at = np.flatnonzero(np.isfinite(values)), times[gaps]
    if not len(sound):
        return pattern[gaps]
    plain = np.interp(at, times[sound], values[sound])
    sound = sound[np.isfinite(pattern[sound])]
    if not len(sound):
        return np.where(np.isnan(pattern[gaps]), plain, pattern[gaps])
    known, sums = times[sound], np.append(0.0, np.cumsum((values - pattern)[sound]))
    after = np.searchsorted(known, at)
    left, right = np.maximum(after - 1, 0), np.minimum(after, len(known) - 1)
    first = np.searchsorted(known, known[left] - _EDGE)
    stop = np.searchsorted(known, known[right] + _EDGE, side="right")
    departures = (
        (sums[left + 1] - sums[first]) / (left + 1 - first),
        (sums[stop] - sums[right]) / (stop - right),
    )
    # The mean of an Ornstein-Uhlenbeck process, given both ends.
    a = np.where(after > 0, np.exp(-np.abs(at - known[left]) / _FADING), 0)
    b = np.where(after < len(known), np.exp(-np.abs(known[right] - at) / _FADING), 0)
    carried = (a * (1 - b**2) * departures[0] + b * (1 - a**2) * departures[1]) / (1 - (a * b) ** 2)
    return np.where(np.isnan(pattern[gaps]), plain, pattern[gaps] + carried)
