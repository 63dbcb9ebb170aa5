"""The time column of a table of readings, with its convention decided from the whole column."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from datetime import datetime
from typing import Literal

import attrs
import numpy as np
import pandas as pd

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.clock import to_seconds
from pipewarden._kernel.errors import InputError
from pipewarden._tables import stamps
from pipewarden._tables.columns import Column, seconds_of
from pipewarden._tables.header import folded, split_unit, tidy
from pipewarden._tables.numbers import is_number
from pipewarden._tables.table import InputTable, NoReadings, Texts
from pipewarden.units import conversion

TIME_NAMES = (
    *("time", "timestamp", "datetime", "date time", "date", "time s", "t s", "elapsed", "seconds"),
    *("hour", "hours", "minutes", "zeit", "uhrzeit", "datum", "fecha", "hora", "heure", "t"),
    *("t stamp", "ts", "recordtime", "timestring", "sourcetimestamp", "epoch", "unix"),
)
TIME_WORDS = r"time|date|datum|zeit|fecha|stamp"
_ORDERS = {
    "day-first": ("%d %m %Y", "%d %m %y"),
    "month-first": ("%m %d %Y", "%m %d %y"),
    "year-first": ("%y %m %d",),
}
_DAY = 86_400.0
_EARLIEST, _LATEST = to_seconds(datetime(1801, 1, 1)), to_seconds(datetime(2300, 1, 1))
_EXCEL_ZERO = to_seconds(datetime(1899, 12, 30))
_UNIX_ZERO = to_seconds(datetime(1970, 1, 1))


@attrs.frozen(eq=False)
class Times:
    """Each row's wall-clock seconds, their offsets from UTC if known, and the columns used."""

    seconds: Array
    dated: bool
    columns: tuple[int, ...]
    offsets: Array | None = None


def _columns_of(
    table: InputTable, test: Callable[[str], bool], sensors: Collection[str]
) -> list[int]:
    """List the columns most of whose cells pass the test."""
    rows, found = range(0, len(table), max(1, len(table) // 8)), []
    for column, name in enumerate(table.names):
        filled = [cell for cell in table.columns[column].texts(rows) if cell.strip()]
        if not filled:  # A logger that was installed late, or taken out early.
            there = np.flatnonzero(~table.columns[column].matches(""))[:3]
            filled = table.columns[column].texts(there.tolist())
        if name not in sensors and filled and sum(map(test, filled)) >= len(filled) / 2:
            found.append(column)
    return found


def _has_clock(table: InputTable, column: int) -> bool:
    cells = table.columns[column].texts(range(0, len(table), max(1, len(table) // 8)))
    return any((stamps.split_stamp(cell) or ("", ""))[1] for cell in cells)


def date_columns(table: InputTable, sensors: Collection[str]) -> list[int]:
    """List the columns of dates. Bare digits are a date only in front, or if a heading says so."""
    return [
        column
        for column in _columns_of(table, stamps.looks_like_date, ())
        if not is_number(first := table.columns[column].texts([0])[0])
        or (
            table.names[column] not in sensors
            and (
                re.search(TIME_WORDS, folded(table.names[column]))
                or (column == 0 and len(first) > 8)
            )
        )
    ]


def clock_columns(table: InputTable, sensors: Collection[str]) -> list[int]:
    """List the columns of times of day."""
    return _columns_of(table, stamps.looks_like_clock, sensors)


def read_times(table: InputTable, sensors: Collection[str]) -> Times:
    """Find and read the time, which may be spread over several columns."""
    found = date_columns(table, sensors)
    # The time of day counts most; then the time of measuring, before that of arriving.
    found.sort(key=lambda c: (not _has_clock(table, c), "source" not in folded(table.names[c])))
    clocks = clock_columns(table, sensors)
    parts = [table.find(name) for name in ("year", "month", "day")]
    named = table.require(table.dialect.time_column) if table.dialect.time_column else None
    if named is not None and named in clocks:
        clocks = [named]
    elif named is not None:
        texts = table.columns[named].texts([0, len(table) // 2])
        found, parts = [named] * any(map(stamps.looks_like_date, texts)), []
        clocks = clocks if found else []
    dates, clock = next(iter(found), None), next(iter(clocks), None)
    if dates is not None:
        times = _dated(table, table.columns[dates], [dates], clock)
    elif len(columns := [part for part in parts if part is not None]) == 3:
        days = ["-".join(row) for row in zip(*map(table.texts, columns), strict=True)]
        times = _dated(table, Column.of_text(days), columns, clock)
    elif clock is not None and table.find("date", "datum", "fecha") in (None, clock):
        times = Times(_clocks(table, table.columns[clock], np.inf)[0], False, (clock,))
    else:
        times = _numeric(table, _numeric_column(table, sensors) if named is None else named, clock)
    zones = [" ".join(row) for row in table.titles if re.search(r"(?i)time ?zone", " ".join(row))]
    stated = stamps.stated_offset(" ".join([*(table.names[c] for c in times.columns), *zones]))
    if (
        times.dated
        and times.offsets is None
        and stated is not None
        and not table.dialect.logger_zone
    ):
        return attrs.evolve(times, offsets=np.full(len(table), stated))
    return times


def _clocks(table: InputTable, column: Column, latest: float = _DAY) -> tuple[Array, Array | None]:
    texts, which = column.distinct()
    clocks = [stamps.clock_seconds(tidy(text)) for text in texts]
    for k, clock in enumerate(clocks):
        if clock is None or clock[0] > latest:
            raise table.error(f'"{texts[k]}" is not a time of day.', int(np.argmax(which == k)))
    seconds, offsets = np.array(clocks, dtype=np.float64)[which].T
    unzoned = np.isnan(offsets)
    if unzoned.any() and not unzoned.all():
        raise table.error("this time has no zone, but others have.", int(unzoned.argmax()))
    return seconds, None if unzoned.all() else offsets


def _split(table: InputTable, column: Column) -> tuple[Column, Column]:
    """Return the days and the times of day."""
    if halves := column.halves(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d{4}[-/.]\d\d?[-/.]\d\d?"):
        return halves
    texts, which = column.distinct()
    parts = [stamps.split_stamp(tidy(text)) for text in texts]
    if None in parts:
        text = tidy(texts[k := parts.index(None)])
        cause = f'"{text[:60]}" is not a date.' if text else "the time is missing."
        raise table.error(cause, int(np.argmax(which == k)))
    days, clocks = zip(*filter(None, parts), strict=True)
    return Column.of_text(days).take(which), Column.of_text(clocks).take(which)


def _dated(table: InputTable, column: Column, columns: list[int], clock: int | None) -> Times:
    if (plain := column.plain_dates()) and np.any(plain[0] % _DAY):
        return Times(plain[0], True, tuple(columns), plain[1])
    days, clocks = _split(table, column)
    seconds, offsets = _clocks(table, clocks)
    other = clock if clock is not None else table.find("time", "hour", "uhrzeit", "hora", "heure")
    if other is not None and other not in columns and not seconds.any():
        columns = [*columns, other]
        seconds, offsets = _times_of_day(table, other)
        if (minutes := table.find("minute")) is not None:
            columns, seconds = (
                [*columns, minutes],
                seconds + 60 * np.nan_to_num(table.numbers(minutes)),
            )
    return Times(_midnights(table, days, seconds) + seconds, True, tuple(columns), offsets)


def _times_of_day(table: InputTable, column: int) -> tuple[Array, Array | None]:
    """Read 12:30, 1230 or 12.30; or decimal hours, or Excel's fraction of a day."""
    cells = table.columns[column]
    if (
        all(map(is_number, cells.distinct()[0]))
        and 0 < (values := table.numbers(column)).max() <= 24
    ):
        if values.max() < 1 and "hour" not in folded(table.names[column]):
            return np.round(values * _DAY), None
        steps = np.diff(np.unique(values))
        if np.any(values % 1 > 0.595) or (len(steps) > 2 and np.ptp(steps) < 1e-3):
            return np.round(values * 3600), None
    return _clocks(table, cells)


def _days(fields: list[str], order: str) -> Array:
    """Return the midnights of dates in this order; NaN where there is no such day."""
    seconds = np.full(len(fields), np.nan)
    for form in ("%Y %m %d", *_ORDERS[order]):
        read = seconds_of(pd.to_datetime(pd.Index(fields), format=form, errors="coerce"))
        seconds = np.where(np.isnan(seconds) & (read > _EARLIEST) & (read < _LATEST), read, seconds)
    return seconds


def _midnights(table: InputTable, column: Column, clock: Array) -> Array:
    """Read the dates in whichever order of day, month and year the whole column allows."""
    distinct, which = column.distinct()
    days, fields = np.array(distinct)[which], list(map(stamps.date_fields, distinct))
    orders = ["day-first", "month-first"]
    if re.fullmatch(r"\d\d\D\d\d\D\d\d", days[0]):
        orders.append("year-first")
    stated = table.dialect.dates
    readings = {o: _days(fields, o)[which] for o in ([stated] if stated in _ORDERS else orders)}
    valid = {order: values for order, values in readings.items() if not np.isnan(values).any()}
    if not valid:
        order = min(readings, key=lambda order: int(np.isnan(readings[order]).sum()))
        row = int(np.isnan(readings[order]).argmax())
        how = "" if re.match(r"\d{4}", days[row]) else f" when read {order}, as the other rows are"
        raise table.error(f'"{days[row]}" is not a date{how}.', row)
    return _likeliest(table, days, clock, valid)


def _likeliest(table: InputTable, days: Texts, clock: Array, valid: dict[str, Array]) -> Array:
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
        raise table.error(
            f'"{days[row]}" may be {" or ".join(left)}, and no other date settles it. '
            f"Add {' or '.join(f'--dates {order}' for order in left)}.",
            row,
        )
    if by_gaps and valid.keys() - left.keys() - {"year-first"}:
        table.warnings.append(
            f"{table.file}: dates were read {order}, which alone gives an unbroken record."
        )
    return first


def _numeric_column(table: InputTable, sensors: Collection[str]) -> int:
    names = [folded(split_unit(name)[0]) for name in table.names]
    free = [column for column, name in enumerate(table.names) if name not in sensors]
    for pattern in (
        r"date|datum",
        r"time|elapsed",
        "|".join(f"{n}$" for n in TIME_NAMES),
        r".*\btime(stamp)?$",
    ):
        for column in free:
            if re.match(pattern, names[column]):
                return column
    if (
        0 in free
        and is_number(table.columns[0].texts([0])[0])
        and np.all(np.diff(table.numbers(0)) > 0)
    ):
        table.warnings.append(
            f'{table.file}: the first column, "{table.names[0]}", is taken as time.'
        )
        return 0
    cause = 'no column holds dates, and none is called "time". Name it with --time-column.'
    raise NoReadings(cause, table.file)


def _time_unit(table: InputTable, column: int) -> float | None:
    """Return the seconds in the unit that a heading such as `time_h` or `time (min)` names."""
    name = table.names[column]
    bracketed = re.search(r"[(\[](.+)[)\]]", name)
    stated = table.units[column] or (bracketed[1] if bracketed else None)
    unit = stated or folded(name).rpartition(" ")[2]
    try:
        return 1.0 if unit == "elapsed" else conversion(unit, "s").scale
    except InputError:
        if stated and not re.search(r"(?i)utc|gmt|local|unix|excel|yy", stated):
            raise table.error(f'"{stated}" is not a unit of time, such as s, min or h.') from None
        return None


def _numeric(table: InputTable, column: int, clock: int | None) -> Times:
    cells = table.columns[column]
    for row in np.flatnonzero(~np.isfinite(cells.plain_numbers(".")[0])).tolist():
        if not is_number(text := tidy(cells.texts([row])[0])):
            cause = f'"{text[:60]}" is neither a date nor a number of seconds.'
            raise table.error(cause if text else "the time is missing.", row)
    values, unit = table.numbers(column), _time_unit(table, column)
    # Unix time comes in seconds, milliseconds, microseconds or nanoseconds.
    if any(9e8 < values.min() / part <= values.max() / part < 4e9 for part in (1e6, 1e9)):
        values = values / (1e6 if values.min() > 1e17 else 1e3)
    if not np.all(np.abs(values) < 1e15):
        raise table.error("the time is too large.", int(np.argmin(np.abs(values) < 1e15)))
    kind = table.dialect.dates
    if kind not in ("excel", "unix", "elapsed"):
        # No test runs for thirty years, so `time_ms` of that size is Unix time.
        kind = (
            "elapsed"
            if unit and not 9e8 < values.min() * unit < 4e9
            else _numeric_kind(table, column, values)
        )
    if kind == "elapsed":
        return Times(values * (unit or 1.0), False, (column,))
    if kind == "excel":
        seconds = np.round(values * _DAY, 2)
        whole = np.abs(seconds - np.round(seconds)).max() < 0.45
        seconds = _EXCEL_ZERO + (np.round(seconds) if whole else seconds)
    else:
        seconds = _UNIX_ZERO + values / (1e3 if values.min() > 1e11 else 1.0)
    if np.abs(seconds).max() > 200 * 365 * _DAY:
        raise table.error(f"this is no {kind} date.", int(np.abs(seconds).argmax()))
    if clock is not None:
        return Times(seconds + _clocks(table, table.columns[clock])[0], True, (column, clock))
    return Times(seconds, True, (column,), np.zeros(len(table)) if kind == "unix" else None)


def _numeric_kind(
    table: InputTable, column: int, values: Array
) -> Literal["excel", "unix", "elapsed"]:
    """Tell serial dates from elapsed seconds, which start near zero."""
    low, high = values.min(), values.max()
    if low > 30_000 and high < 70_000:
        if (values % 1).any() or "dat" in folded(table.names[column]):
            table.warnings.append(f"{table.file}: times were read as Excel dates (--dates).")
            return "excel"
        if np.diff(np.unique(values)).min(initial=2) == 1:
            raise table.error(
                f"{values[0]:.0f} may be an Excel date or elapsed seconds. "
                "Add --dates excel or --dates elapsed.",
                0,
            )
    if 9e8 < low <= high < 4e9 or 9e11 < low <= high < 4e12:
        table.warnings.append(f"{table.file}: times were read as Unix time, in UTC (--dates).")
        return "unix"
    if low > 1e7:
        raise table.error(
            f"{values[0]:.0f} is too large for elapsed seconds. Write dates such as "
            "2024-01-31 12:00, or add --dates elapsed.",
            0,
        )
    return "elapsed"
