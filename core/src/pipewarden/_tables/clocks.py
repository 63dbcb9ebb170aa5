"""Time zones and summer time: from the times as written to one clock that runs evenly."""

from __future__ import annotations

import re
import zoneinfo
from collections.abc import Iterable, Sequence
from datetime import timedelta, timezone, tzinfo

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden._kernel.clock import Clock, time_text, to_date
from pipewarden._kernel.errors import InputError, did_you_mean
from pipewarden._kernel.readings import Readings
from pipewarden._tables import stamps
from pipewarden._tables.columns import dates_of, seconds_of
from pipewarden._tables.table import InputTable
from pipewarden._tables.times import Times

_HOUR, _DAY = 3600.0, 86_400.0
_DRIFT = 300.0
"""A logger's clock may be this many seconds off."""


def _zone(name: str) -> tzinfo:
    if re.fullmatch(r"(?i)(utc|gmt)?[-+][01]?\d(:?[0-5]\d)?", name):
        return timezone(
            timedelta(seconds=stamps.stated_offset(f"utc{name.lstrip('UTCGMutcgm')}") or 0)
        )
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(name, zoneinfo.available_timezones())
        raise InputError(f'unknown time zone "{name}".{hint}') from None


def _offsets(utc: Array, zone: tzinfo) -> Array:
    return np.round(seconds_of(dates_of(utc).tz_localize("UTC").tz_convert(zone)) - utc)


def _second_pass(seconds: Array) -> Mask:
    """Mark the second of two passes through one hour, in times that stand as they were logged."""
    back = np.flatnonzero(np.diff(seconds) < -_DRIFT)
    if len(back) == 1:
        return np.arange(len(seconds)) > int(back[0])
    order, again = np.argsort(np.round(seconds / 60), kind="stable"), np.zeros(len(seconds), bool)
    again[order[1:]] = np.diff(np.round(seconds[order] / 60)) == 0
    return again


def _localised(table: InputTable, seconds: Array, name: str, series: Iterable[Indices]) -> Array:
    """Return the offset from UTC of each time that a clock in this zone showed."""
    dates, zone = dates_of(seconds), _zone(name)

    def offsets(summer: bool) -> Array:
        local = dates.tz_localize(zone, ambiguous=np.full(len(dates), summer), nonexistent="NaT")
        return np.round(seconds - seconds_of(local.tz_convert("UTC")))

    first, second = np.sort([offsets(True), offsets(False)], axis=0)[::-1]
    if (skipped := np.isnan(first)).any():
        minutes = np.round(seconds / 60)
        for row in np.flatnonzero(skipped & np.isin(minutes + 60, minutes))[:1].tolist():
            raise table.error(
                f"{time_text(to_date(seconds[row]))} never came in {name}, as clocks went forward. "
                "If the logger keeps one time all year, say which, as in --logger-zone UTC+1.",
                row,
            )
        first[skipped] = second[skipped] = _offsets(seconds[skipped] - _DAY, zone)
    twice = first != second
    # In a table that is in the order of time, the busy sensors place the readings of a quiet one.
    steps = np.diff(seconds[~twice])
    in_order = len(steps) and (np.all(steps > -_DRIFT) or np.all(steps < _DRIFT))
    again, everything = np.zeros(len(seconds), dtype=np.bool_), np.arange(len(seconds))
    for whole, rows in [*((False, own) for own in series), *[(True, everything)] * bool(in_order)]:
        rows = rows[::-1] if seconds[rows[0]] > seconds[rows[-1]] else rows
        rows = rows[twice[rows]]
        for day in np.unique(seconds[rows] // (7 * _DAY)):
            own = rows[seconds[rows] // (7 * _DAY) == day]
            if not whole or np.sum(np.diff(seconds[own]) < -_DRIFT) == 1:
                again[own] = _second_pass(seconds[own])
    return np.asarray(np.where(again, second, first))


def in_zone(table: InputTable, times: Times, series: Iterable[Indices]) -> Times:
    """Give times that have no offset from UTC that of the logger's zone, or else the local one."""
    name = table.dialect.logger_zone or table.dialect.timezone
    if not (name and times.dated and times.offsets is None):
        return times
    return attrs.evolve(times, offsets=_localised(table, times.seconds, name, series))


def _clock(utc: Array, offsets: Array, own: float) -> Clock:
    changes = np.flatnonzero(np.diff(offsets, prepend=own))
    return Clock(own, tuple((float(utc[k] + own), float(offsets[k] - own)) for k in changes))


def _zone_clock(name: str, first: float, last: float) -> Clock:
    """Return a zone's clock from a year before to a year after these times in UTC."""
    zone, days = _zone(name), np.arange(first // _DAY - 366, last // _DAY + 367) * _DAY
    eves = days[:-1][np.diff(_offsets(days, zone)) != 0]
    utc = np.append(days[0], eves[:, None] + np.arange(0, _DAY + 1, _HOUR / 4))
    return _clock(utc, _offsets(utc, zone), float(_offsets(np.array([first]), zone)[0]))


def common_clock(tables: Sequence[tuple[str, Times]], zone: str | None) -> tuple[Clock, list[str]]:
    """Return the clock in force at the first reading of these files, and warnings about it."""
    zoned = [(t.seconds - t.offsets, t.offsets) for _, t in tables if t.offsets is not None]
    if not zoned:
        return Clock(), [w for file, times in tables for w in _unzoned_changes(file, times)]
    if zone:
        return _zone_clock(zone, min(u.min() for u, _ in zoned), max(u.max() for u, _ in zoned)), []
    warnings = []
    if len(zoned) < len(tables):
        warnings.append("Only some files give their time zone. If clocks differ, add --timezone.")
    local = [pair for pair in zoned if pair[1].any()]
    if not local:
        warnings.append(
            f"{next(f for f, t in tables if t.offsets is not None)}: times are in UTC, but demand "
            "follows the local clock. Give its zone, as in --timezone Europe/Rome."
        )
    for pairs in filter(None, (zoned, local)):
        utc, offsets = np.concatenate(pairs, axis=1)
        order = np.argsort(utc, kind="stable")
        clock = _clock(utc[order], offsets[order], float(offsets[order[0]]))
        seasons = np.diff([start for start, _ in clock.changes])
        if np.ptp(offsets) <= _HOUR and np.all(seasons > 7 * _DAY):
            return clock, warnings
    hours = (clock.utc_offset or 0) / _HOUR
    warnings.append(f"The time zone changes; all times are now UTC{hours:+g}. Give --timezone.")
    return Clock(clock.utc_offset), warnings


def on_clock(times: Times, clock: Clock) -> Array:
    """Return a table's times on a record's clock."""
    if times.offsets is None or clock.utc_offset is None:
        return np.round(times.seconds - clock.ahead(times.seconds), 6)
    return np.round(times.seconds - times.offsets + clock.utc_offset, 6)


def on_clock_of(readings: Readings, other: Readings) -> Readings:
    """Return the same moments on another record's clock, with the changes that either knows of."""
    own, wanted = readings.clock, other.clock
    if own.utc_offset is None or wanted.utc_offset is None or own == wanted:
        return readings
    shift = wanted.utc_offset - own.utc_offset
    times = np.concatenate([readings.times + shift, other.times])
    ahead = np.concatenate([own.ahead(readings.times) - shift, wanted.ahead(other.times)])
    if not np.array_equal(ahead, wanted.ahead(times)):
        times, rows = np.unique(times, return_index=True)
        wanted = _clock(
            times - wanted.utc_offset, ahead[rows] + wanted.utc_offset, wanted.utc_offset
        )
    return attrs.evolve(readings, times=readings.times + shift, clock=wanted)


def clocks_change(seconds: float, forward: bool) -> bool:
    """Tell whether this is early on a Sunday on which summer time starts, or ends, somewhere."""
    time = to_date(seconds)
    weeks = {3: (8, 25), 9: (24,), 10: (1,)} if forward else {4: (1,), 10: (25,), 11: (1,)}
    in_week = any(0 <= time.day - first < 7 for first in weeks.get(time.month, ()))
    return time.weekday() == 6 and time.hour < 4 and in_week


def _unzoned_changes(file: str, times: Times) -> list[str]:
    """Point out an hour that is left out, or gone through again, as summer time does."""
    steps = np.diff(times.seconds)
    if not (times.dated and len(steps) > 2):
        return []
    usual, warnings = np.median(steps), []
    for sign, what in ((1, "is left out"), (-1, "comes twice")):
        jumps = times.seconds[1:][np.abs(steps - usual - sign * _HOUR) < min(_DRIFT, usual / 2)]
        warnings += [
            f"{file}: an hour {what} on {to_date(time).date()}, as when clocks change. Give "
            "--timezone, so that elapsed time is right."
            for time in jumps
            if clocks_change(time, forward=sign > 0)
        ]
    return warnings
