"""Times and ranges as users give them, and the baseline and test that they cut from a record."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, datetime
from numbers import Real
from typing import TypeAlias, cast

import attrs
import numpy as np

from pipewarden._kernel.clock import to_date, to_seconds
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden.units import parse_value

When: TypeAlias = str | float | date
Span: TypeAlias = str | tuple[When | None, When | None]
Baseline: TypeAlias = Readings | Span | Sequence[Readings | Span]


def as_date(when: When | None) -> datetime | None:
    """Return the date that `when` is, or `None` if it is a number or a duration."""
    if isinstance(when, str) and "-" in when[4:5]:
        try:
            return datetime.fromisoformat(when.strip())
        except ValueError as error:
            raise InputError(
                f'"{when}" is not a date such as 2024-01-31T12:00 ({error}).'
            ) from None
    if isinstance(when, date):
        return when if isinstance(when, datetime) else datetime(when.year, when.month, when.day)
    return None


def duration_of(when: When) -> float:
    """Return the seconds in a number, or in a text such as `7d` or `90 min`."""
    try:
        return parse_value(str(when), "s")
    except InputError:
        cause = f'"{when}" is neither a date (2024-01-31T12:00) nor a duration (90s, 6h, 7d).'
        raise InputError(cause) from None


def seconds_of(when: When, dated: bool, first: float) -> float:
    """Return a time on a record's clock. In a dated record, a duration counts from `first`."""
    if day := as_date(when):
        if not dated:
            raise InputError(f'"{when}" is a date, but the record is in elapsed seconds.')
        if day.tzinfo:
            raise InputError(f'write "{when}" without a zone, as the readings\' clock shows it.')
        if not 1800 < day.year < 2300:
            raise InputError(f'"{when}" is not between the years 1800 and 2300.')
        return to_seconds(day)
    if isinstance(when, Real):
        return float(when)
    if dated and str(when).strip().isdigit() and duration_of(when):
        raise InputError(f'"{when}" needs a unit (6h, 7d), or write a date such as 2024-01-31.')
    return duration_of(when) + (first if dated else 0.0)


def moment(when: When, readings: Readings) -> float:
    """Return a time on this record's clock. A date, or a span of whole days, is local time."""
    first = float(readings.times[0])
    seconds = seconds_of(when, readings.dated, first)
    if day := as_date(when):
        return readings.clock.seconds(day)
    if readings.clock.changes and isinstance(when, str) and (seconds - first) % 86_400 == 0:
        return readings.clock.seconds(to_date(seconds + float(readings.clock.ahead(first))))
    return seconds


def _cut(readings: Readings, start: When | None, end: When | None, what: str) -> Readings:
    low, high = (
        default if when in (None, "") else moment(when, readings)
        for when, default in ((start, -np.inf), (end, np.inf))
    )
    part = readings.between(low, high)
    if not all(len(test) for test in part.tests):
        raise InputError(
            f"{what} {start or ''}..{end or ''} is empty: readings run from {readings.extent()}."
        )
    return part


def split(
    network: Network,
    readings: Readings,
    baseline: Baseline | None,
    start: When | None,
    end: When | None,
) -> tuple[Readings, Readings | None]:
    """Return the readings to judge and the baseline. No reading is in both."""
    test = _cut(readings, start, end, "the range")
    parts = []
    for piece in baseline_parts(baseline):
        if isinstance(piece, Readings):
            from pipewarden._tables.clocks import on_clock_of

            parts.append(part := _aligned(on_clock_of(piece.in_si(network), readings), readings))
            if readings.clock.utc_offset is not None and part.clock.utc_offset is not None:
                readings, test = (attrs.evolve(one, clock=part.clock) for one in (readings, test))
            test = _without_copies(test, part) if test.dated else test
            continue
        bounds = piece.split("..") if isinstance(piece, str) else piece
        if len(bounds) != 2:
            raise InputError(f'the baseline "{piece}" is not a range START..END.')
        parts.append(part := _cut(readings, bounds[0], bounds[1], "the baseline"))
        first, *repeats = [
            one.rows((one.times < part.times[0]) | (one.times > part.times[-1]))
            for one in test.tests
        ]
        test = attrs.evolve(first, repeats=tuple(repeats))
    if not len(test):
        raise InputError("the baseline covers every reading, so none is left to judge.")
    return test, _joined(parts) if parts else None


def _without_copies(test: Readings, baseline: Readings) -> Readings:
    """Drop the rows that a baseline file holds too."""
    _, own, other = np.intersect1d(test.times, baseline.times, True, return_indices=True)
    same = np.isclose(test.values[own], baseline.values[other], 1e-12, 0, equal_nan=True)
    copies = own[same.sum(axis=1) == same.shape[1]]
    return test.rows(np.delete(np.arange(len(test)), copies)) if len(copies) else test


def baseline_parts(baseline: Baseline | None) -> Sequence[Readings | Span]:
    """Return a baseline as a list of records and ranges."""
    if isinstance(baseline, Readings | str):
        return [baseline]
    if isinstance(baseline, tuple) and len(baseline) == 2:
        bound = baseline[0]
        if not isinstance(bound, Readings | tuple) and ".." not in str(bound):
            return [cast("Span", baseline)]
    return cast("Sequence[Readings | Span]", baseline or ())


def _aligned(baseline: Readings, readings: Readings) -> Readings:
    """Give a baseline the columns of the readings, empty where it lacks a sensor."""
    if baseline.dated != readings.dated:
        raise InputError("the baseline and the readings must both have dates, or both seconds.")
    shared = [id_ for id_ in readings.ids if id_ in baseline.ids]
    if not shared:
        raise InputError("the baseline has none of the sensors of the readings.")
    tests = []
    for test in baseline.select(shared).tests:
        values = np.full((len(test), len(readings.channels)), np.nan)
        values[:, np.isin(readings.ids, shared)] = test.values
        tests.append(attrs.evolve(test, values=values, channels=readings.channels))
    return attrs.evolve(tests[0], repeats=tuple(tests[1:]))


def _joined(parts: Sequence[Readings]) -> Readings:
    """Join baselines in time; in elapsed seconds, those that overlap are repeated tests."""
    tests = [test for part in parts for test in part.tests]
    warnings = tuple(dict.fromkeys(warning for part in parts for warning in part.warnings))
    times, rows = np.unique(np.concatenate([test.times for test in tests]), return_index=True)
    overlap = len(times) < sum(map(len, tests))
    if len(tests) == 1 or (overlap and not tests[0].dated):
        return attrs.evolve(tests[0], repeats=tuple(tests[1:]), warnings=warnings)
    values = np.concatenate([test.values for test in tests])[rows]
    return attrs.evolve(tests[0], times=times, values=values, warnings=warnings)
