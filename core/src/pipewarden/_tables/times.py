"""The time column of a table of readings, with its convention decided from the whole column."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from datetime import datetime
from typing import Literal

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.clock import to_seconds
from pipewarden._kernel.errors import InputError
from pipewarden._tables import stamps
from pipewarden._tables.grid import Grid
from pipewarden._tables.header import folded, split_unit
from pipewarden._tables.numbers import is_number
from pipewarden.units import conversion

TIME_NAMES = (
    *("time", "timestamp", "datetime", "date time", "date", "time s", "t s", "elapsed", "seconds"),
    *("hour", "hours", "minutes", "zeit", "uhrzeit", "datum", "fecha", "hora", "heure", "t"),
)
_DAY = 86_400.0
_EXCEL_ZERO = to_seconds(datetime(1899, 12, 30))
_UNIX_ZERO = to_seconds(datetime(1970, 1, 1))


@attrs.frozen(eq=False)
class Times:
    """Each row's wall-clock seconds, their offsets from UTC if known, and the columns used."""

    seconds: Array
    dated: bool
    columns: tuple[int, ...]
    offsets: Array | None = None


def _columns(grid: Grid, test: Callable[[str], bool], sensors: Collection[str]) -> list[int]:
    """List the columns most of whose cells pass the test."""
    sample, found = grid.cells[:: max(1, len(grid) // 8)], []
    for column, name in enumerate(grid.names):
        filled = [cell for cell in sample[:, column].tolist() if cell.strip()]
        if name not in sensors and filled and sum(map(test, filled)) >= len(filled) / 2:
            found.append(column)
    return found


def _dates_column(grid: Grid, sensors: Collection[str]) -> int | None:
    """Return the first column of dates, or rather the first that has the time of day too."""
    found = _columns(grid, stamps.looks_like_date, sensors)
    # Eight digits are a date only where a heading says so.
    found = [
        c for c in found if not is_number(grid.cells[0, c]) or folded(grid.names[c]) in TIME_NAMES
    ]
    timed = [c for c in found if (stamps.split_stamp(grid.cells[-1, c]) or "")[1:] != ("",)]
    return next(iter(timed + found), None)


def read_times(grid: Grid, sensors: Collection[str]) -> Times:
    """Find and read the time, which may be spread over several columns."""
    dates = _dates_column(grid, sensors)
    clock = next(iter(_columns(grid, stamps.looks_like_clock, sensors)), None)
    parts = [grid.find(name) for name in ("year", "month", "day")]
    if dates is not None:
        times = _dated(grid, grid.texts(dates), [dates], clock)
    elif len(columns := [part for part in parts if part is not None]) == 3:
        days = ["-".join(row) for row in zip(*map(grid.texts, columns), strict=True)]
        times = _dated(grid, days, columns, clock)
    elif clock is not None and grid.find("date", "datum", "fecha") in (None, clock):
        times = Times(_clocks(grid, grid.texts(clock), np.inf)[0], False, (clock,))
    else:
        times = _numeric(grid, _numeric_column(grid, sensors), clock)
    first = times.columns[0]
    for column in range(first + 1, len(grid.names)):
        if grid.names[column] == grid.names[first] != "" and grid.texts(column) != grid.texts(
            first
        ):
            raise grid.error("has several time columns that differ. Give each its own file.")
    in_utc = any(
        re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z+-])", grid.names[c]) for c in times.columns
    )
    if times.dated and times.offsets is None and in_utc:
        return attrs.evolve(times, offsets=np.zeros(len(grid)))
    return times


def _clocks(grid: Grid, texts: list[str], latest: float = _DAY) -> tuple[Array, Array | None]:
    seconds, offsets = np.empty(len(texts)), np.empty(len(texts))
    for row, text in enumerate(texts):
        clock = stamps.clock_seconds(text)
        if clock is None or clock[0] > latest:
            raise grid.error(f'"{text}" is not a time of day.', row)
        seconds[row], offsets[row] = clock[0], np.nan if clock[1] is None else clock[1]
    unzoned = np.isnan(offsets)
    if unzoned.any() and not unzoned.all():
        raise grid.error("this time has no zone, but others have.", int(unzoned.argmax()))
    return seconds, None if unzoned.all() else offsets


def _dated(grid: Grid, texts: list[str], columns: list[int], clock: int | None) -> Times:
    days, clocks = [], []
    for row, text in enumerate(texts):
        parts = stamps.split_stamp(text)
        if parts is None:
            cause = f'"{text[:60]}" is not a date.' if text else "the time is missing."
            raise grid.error(cause, row)
        days.append(parts[0])
        clocks.append(parts[1])
    seconds, offsets = _clocks(grid, clocks)
    other = clock if clock is not None else grid.find("time", "hour", "uhrzeit", "hora", "heure")
    if other is not None and other not in columns and not seconds.any():
        columns = [*columns, other]
        seconds, offsets = _times_of_day(grid, other)
        if (minutes := grid.find("minute")) is not None:
            columns, seconds = (
                [*columns, minutes],
                seconds + 60 * np.nan_to_num(grid.numbers(minutes)),
            )
    return Times(_midnights(grid, days, seconds) + seconds, True, tuple(columns), offsets)


def _times_of_day(grid: Grid, column: int) -> tuple[Array, Array | None]:
    """Read 12:30, 1230 or 12.30; or decimal hours, or Excel's fraction of a day."""
    texts = grid.texts(column)
    if all(map(is_number, texts)) and 0 < (values := grid.numbers(column)).max() <= 24:
        if values.max() < 1 and "hour" not in folded(grid.names[column]):
            return np.round(values * _DAY), None
        steps = np.diff(np.unique(values))
        if np.any(values % 1 > 0.595) or (len(steps) > 2 and np.ptp(steps) < 1e-3):
            return np.round(values * 3600), None
    return _clocks(grid, texts)


def _midnights(grid: Grid, days: list[str], clock: Array) -> Array:
    """Read the dates in whichever order of day, month and year the whole column allows."""
    stated = grid.dialect.dates
    orders = ["day-first", "month-first"]
    if re.fullmatch(r"\d\d\D\d\d\D\d\d", days[0]):
        orders.append("year-first")
    readings = {}
    for order in [stated] if stated and stated.endswith("-first") else orders:
        known = {day: stamps.date_seconds(day, order) for day in set(days)}
        readings[order] = np.array([known[day] for day in days], dtype=np.float64)
    valid = {order: values for order, values in readings.items() if not np.isnan(values).any()}
    if not valid:
        order = min(readings, key=lambda order: int(np.isnan(readings[order]).sum()))
        row = int(np.isnan(readings[order]).argmax())
        how = "" if re.match(r"\d{4}", days[row]) else f" when read {order}, as the other rows are"
        raise grid.error(f'"{days[row]}" is not a date{how}.', row)
    return _likeliest(grid, days, clock, valid)


def _likeliest(grid: Grid, days: list[str], clock: Array, valid: dict[str, Array]) -> Array:
    # Readings that run on through midnight make sense in only one order.
    gaps = {o: np.diff(np.unique(values + clock)).max(initial=0) for o, values in valid.items()}
    unbroken = {order: valid[order] for order, gap in gaps.items() if gap < _DAY}
    by_gaps = bool(unbroken) and all(gap < _DAY or gap > 20 * _DAY for gap in gaps.values())
    left = dict(unbroken if by_gaps else valid)
    if len(left) > 1 and ("-" not in days[0] or gaps.get("year-first", 0) > 300 * _DAY):
        left.pop("year-first", None)
    (order, first), *others = left.items()
    differing = [values for _, values in others if not np.array_equal(values, first)]
    if differing and "." not in days[0]:
        row = int((first != differing[0]).argmax())
        raise grid.error(
            f'"{days[row]}" may be {" or ".join(left)}, and no other date settles it. '
            f"Add {' or '.join(f'--dates {order}' for order in left)}.",
            row,
        )
    if by_gaps and valid.keys() - left.keys() - {"year-first"}:
        grid.warnings.append(
            f"{grid.file}: dates were read {order}, which alone gives an unbroken record."
        )
    return first


def _numeric_column(grid: Grid, sensors: Collection[str]) -> int:
    names = [folded(split_unit(name)[0]) for name in grid.names]
    free = [column for column, name in enumerate(grid.names) if name not in sensors]
    for pattern in (r"date|datum", r"time|elapsed", "|".join(f"{name}$" for name in TIME_NAMES)):
        for column in free:
            if re.match(pattern, names[column]):
                return column
    if 0 in free and is_number(grid.cells[0, 0]) and np.all(np.diff(grid.numbers(0)) > 0):
        grid.warnings.append(f'{grid.file}: the first column, "{grid.names[0]}", is taken as time.')
        return 0
    raise grid.error('no column holds dates, and none is called "time".')


def _time_unit(grid: Grid, column: int) -> float | None:
    """Return the seconds in the unit that a heading such as `time_h` or `time (min)` names."""
    name = grid.names[column]
    bracketed = re.search(r"[(\[](.+)[)\]]", name)
    stated = grid.units[column] or (bracketed[1] if bracketed else None)
    unit = stated or folded(name).rpartition(" ")[2]
    try:
        return 1.0 if unit == "elapsed" else conversion(unit, "s").scale
    except InputError:
        if stated and not re.search(r"(?i)utc|gmt|local|unix|excel|yy", stated):
            raise grid.error(f'"{stated}" is not a unit of time, such as s, min or h.') from None
        return None


def _numeric(grid: Grid, column: int, clock: int | None) -> Times:
    for row, text in enumerate(grid.texts(column)):
        if not is_number(text):
            cause = f'"{text[:60]}" is neither a date nor a number of seconds.'
            raise grid.error(cause if text else "the time is missing.", row)
    values, unit = grid.numbers(column), _time_unit(grid, column)
    if not np.all(np.abs(values) < 1e15):
        raise grid.error("the time is too large.", int(np.argmin(np.abs(values) < 1e15)))
    kind = grid.dialect.dates
    if kind not in ("excel", "unix", "elapsed"):
        kind = "elapsed" if unit else _numeric_kind(grid, column, values)
    if kind == "elapsed":
        return Times(values * (unit or 1.0), False, (column,))
    if kind == "excel":
        seconds = np.round(values * _DAY, 2)
        whole = np.abs(seconds - np.round(seconds)).max() < 0.45
        seconds = _EXCEL_ZERO + (np.round(seconds) if whole else seconds)
    else:
        seconds = _UNIX_ZERO + values / (1e3 if values.min() > 1e11 else 1.0)
    if np.abs(seconds).max() > 200 * 365 * _DAY:
        raise grid.error(f"this is no {kind} date.", int(np.abs(seconds).argmax()))
    if clock is not None:
        return Times(seconds + _clocks(grid, grid.texts(clock))[0], True, (column, clock))
    return Times(seconds, True, (column,), np.zeros(len(grid)) if kind == "unix" else None)


def _numeric_kind(grid: Grid, column: int, values: Array) -> Literal["excel", "unix", "elapsed"]:
    """Tell serial dates from elapsed seconds, which start near zero."""
    low, high = values.min(), values.max()
    if low > 30_000 and high < 70_000:
        if (values % 1).any() or "dat" in folded(grid.names[column]):
            grid.warnings.append(f"{grid.file}: times were read as Excel dates (--dates).")
            return "excel"
        if np.diff(np.unique(values)).min(initial=2) == 1:
            raise grid.error(
                f"{values[0]:.0f} may be an Excel date or elapsed seconds. "
                "Add --dates excel or --dates elapsed.",
                0,
            )
    if 9e8 < low <= high < 4e9 or 9e11 < low <= high < 4e12:
        grid.warnings.append(f"{grid.file}: times were read as Unix time, in UTC (--dates).")
        return "unix"
    if low > 1e7:
        raise grid.error(
            f"{values[0]:.0f} is too large for elapsed seconds. Write dates such as "
            "2024-01-31 12:00, or add --dates elapsed.",
            0,
        )
    return "elapsed"
