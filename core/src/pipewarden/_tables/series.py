"""Each sensor's readings in the tables of some files."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, cast

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import InputError, listed
from pipewarden._kernel.units import conversion, is_unit
from pipewarden._tables import layouts, logged, naming, quality
from pipewarden._tables.clocks import in_zone
from pipewarden._tables.dialect import Dialect
from pipewarden._tables.header import tidy
from pipewarden._tables.layouts import Cells
from pipewarden._tables.numbers import is_missing
from pipewarden._tables.pairing import side_by_side
from pipewarden._tables.table import InputTable, NoReadings, Source, read_tables
from pipewarden._tables.times import TIME_NAMES, Times, read_times

_SENTINELS = (-999.0, -9999.0, -99999.0, -999.9, -999.25)
_COLUMN_OPTIONS = ("time_column", "tag_column", "value_column", "quality_column")
_NOT_LOGGED = r"|[-–—.]+|nan|null|none|#?n/?a|\\n"


@attrs.frozen(eq=False)
class SensorValues:
    """One sensor's values in its unit, the `cells` they stand in, and which are known to be bad."""

    channel: Channel
    values: Array
    cells: Cells
    bad: Mask

    @property
    def rows(self) -> Indices | slice:
        """The rows of the table that hold the values."""
        return slice(None) if self.cells.rows is None else self.cells.rows


@attrs.frozen(eq=False)
class Sheet:
    """A table understood as readings. In a long one, `naming_columns` hold the tag and unit.

    A `label` tells it from other loggers' tables with the same headings.
    """

    table: InputTable
    times: Times
    series: list[SensorValues]
    naming_columns: tuple[int, ...]
    label: str


def read_sheets(
    sources: Sequence[Source],
    sensors: Sequence[Channel] | None,
    dialect: Dialect,
    warnings: list[str],
    lenient: bool = False,
) -> Iterator[Sheet]:
    """Read the listed sensors, or without a list every column of numbers, one table at a time.

    If `lenient`, a column with a cell that is no number is left out instead of refused.
    """
    ids = [channel.id for channel in sensors or ()]
    named = {key: name for key in _COLUMN_OPTIONS if (name := getattr(dialect, key))}
    unseen = set(named) if len(sources) > 1 else set()
    expected = [
        *TIME_NAMES,
        *layouts.SENSOR_NAMES,
        *layouts.VALUE_NAMES,
        *ids,
        *named.values(),
    ]
    for source in sources:
        homes: dict[str, InputTable] = {}
        unread: list[tuple[str, NoReadings]] = []
        for table in read_tables(source, dialect, expected, numeric=True):
            if len(sources) > 1:  # Of several exports, a column that is named may be in just one.
                absent = {key: None for key, name in named.items() if table.find(name) is None}
                unseen &= absent.keys()
                table = attrs.evolve(table, dialect=attrs.evolve(dialect, **cast("Any", absent)))
            parts = side_by_side(table, set(ids))
            for part in parts:
                try:
                    sheet = _sheet(part, sensors, lenient, len(parts) > 1)
                except NoReadings as error:
                    unread.append(
                        (listed(part.names) if parts[1:] else part.sheet or part.file, error)
                    )
                    continue
                _claim(sheet, homes)
                yield sheet
            warnings += table.warnings
        if unread and not homes:
            raise InputError(unread[0][1].cause, unread[0][1].file)
        if unread:
            names = listed([name for name, _ in unread])
            warnings.append(f"{unread[0][1].file}: ignored, as without a known sensor: {names}.")
    for key in sorted(unseen):
        raise InputError(f'no file has a column "{named[key]}" (--{key.replace("_", "-")}).')


def _claim(sheet: Sheet, homes: dict[str, InputTable]) -> None:
    """Refuse a sensor on two sheets, of which one may be a copy or a forecast."""
    table = sheet.table
    for series in sheet.series:
        name = series.channel.id
        # Only the names are kept, so that the cells can be freed.
        first = homes.setdefault(name, attrs.evolve(table, cells=()))
        anonymous = not series.channel.quantity and naming.is_anonymous(name)
        if (
            first.file == table.file
            and first.sheet != table.sheet
            and not (table.dialect.sheet or anonymous)
        ):
            raise table.error(
                f'has "{name}" on the sheets {first.sheet} and {table.sheet}. Name each one to '
                "read with --sheet NAME."
            )


def _sheet(
    table: InputTable, sensors: Sequence[Channel] | None, lenient: bool, beside: bool
) -> Sheet:
    ids = {channel.id for channel in sensors or ()}
    times = read_times(table, ids)
    others = [column for column in range(len(table.names)) if column not in times.columns]
    places, tags = layouts.long_form(table, others, ids) or (
        layouts.wide_form(table, others, ids),
        (),
    )
    groups = [cells.rows for cells in places if cells.rows is not None]
    times = in_zone(table, times, groups or [np.arange(len(table))])
    labels = naming.labels(table, times.columns[0])
    matches = naming.by_heading([cells.name for cells in places], sensors)
    if sensors and not (tags or any(matches)):
        places = [
            cells
            for cells in places
            if cells.name not in ("", naming.REPLACED) and layouts.has_numbers(table, cells.column)
        ] or places
        # The name of a sheet or file says nothing about one of several loggers in it.
        matches = naming.by_label(
            [labels[0], labels[1], labels[4]] if beside else labels, places, sensors
        )
        places = _labelled(table, times, places, matches)
    # In the long form every sensor has the same column, which is then tried only once.
    columns = {cells.column for cells in places} if sensors is None else set()
    textual = {column for column in columns if not layouts.has_numbers(table, column)}
    series, ignored = [], []
    flags: dict[tuple[int, ...], Mask] = {}
    for cells, channel in zip(places, matches, strict=True):
        if channel is None or cells.column in textual:
            ignored += [cells.name] if cells.name not in ("", naming.REPLACED, "RECORD") else []
            continue
        if cells.quality not in flags:
            flags[cells.quality] = _flagged(table, cells)
        with contextlib.suppress(*[InputError] * lenient):
            series.append(_series(table, cells, channel, flags[cells.quality]))
    if not series:
        wanted = f"names a sensor ({listed(sorted(ids))})" if sensors else "holds numbers"
        remedy = " Name a logger's file after its sensor, or give --tag-column and --value-column."
        what = "tags" if tags else "columns"
        raise NoReadings(
            f"none of its {what} ({listed(ignored)}) {wanted}.{remedy * bool(ids and not tags)}",
            table.file,
        )
    if ignored:
        why = "not in the sensors table" if sensors else "without numbers"
        table.warnings.append(f"{table.file}: ignored, as {why}: {listed(ignored)}.")
    marked = [s for s in series if s.cells.quality and flags[s.cells.quality][s.rows].any()]
    if marked:
        names = listed(
            [f"{flags[s.cells.quality][s.rows].sum():,} of {s.channel.id}" for s in marked]
        )
        table.warnings.append(f"{table.file}: values left out for their quality: {names}.")
    own = [*labels[0], *(labels[4] if beside else ()), *labels[2], *labels[3]]
    return Sheet(table, times, series, tags, next(filter(None, own), ""))


def _labelled(
    table: InputTable, times: Times, places: list[Cells], matches: list[Channel | None]
) -> list[Cells]:
    """Give a logger's one column the unit in its title, and refuse a second logger below it."""
    steps = np.diff(times.seconds)
    anew = (np.diff(table.lines) > 2) & (steps * np.sign(np.median([*steps, 0])) < -3600)
    if any(matches) and anew.any():
        cause = "another logger's table seems to start here. Give each its own file or sheet."
        raise table.error(cause, int(anew.argmax()) + 1)
    for cells, channel in zip(places, matches, strict=True):
        if channel and not naming.is_anonymous(cells.name):
            table.warnings.append(f'{table.file}: column "{cells.name}" is taken as {channel.id}.')
    if len(places) != 1:
        return places
    # A lone column may have its unit for a heading.
    units = (naming.stated_unit(table), places[0].name if is_unit(places[0].name) else None)
    return [attrs.evolve(places[0], unit=places[0].unit or units[0] or units[1])]


def _flagged(table: InputTable, cells: Cells) -> Mask:
    if not cells.quality:
        return np.zeros(len(table), dtype=np.bool_)
    numbers = table.columns[cells.column].plain_numbers(table.decimal_mark)[0]
    return quality.flagged(
        table, cells.quality, ~(np.abs(numbers) > 0) | np.isin(numbers, _SENTINELS)
    )


def _series(table: InputTable, cells: Cells, channel: Channel, flagged: Mask) -> SensorValues:
    channel = _with_unit(channel, cells, table)
    bad, rows = flagged if cells.rows is None else flagged[cells.rows], cells.rows
    read = _states if channel.quantity == "status" or logged.states(channel) else _numbers
    if bad.any():
        # What stands in a flagged cell need not even be a number.
        values, rows = (
            np.full(len(bad), np.nan),
            np.flatnonzero(~bad) if rows is None else rows[~bad],
        )
        values[~bad] = read(table, cells.column, rows, channel) if len(rows) else ()
    else:
        values = read(table, cells.column, rows, channel)
    if logged.holds(channel):
        column = table.columns[cells.column]
        blank = (column if cells.rows is None else column.take(cells.rows)).matches(_NOT_LOGGED)
        bad = bad | (np.isnan(values) & ~blank)
    return SensorValues(channel, values, cells, bad)


def _numbers(table: InputTable, column: int, rows: Indices | None, channel: Channel) -> Array:
    values = table.numbers(column, rows)
    if np.fmin.reduce(values) <= max(_SENTINELS) or np.fmax.reduce(values) > 1e30:
        values[np.abs(values) > 1e30] = np.nan
        marked = np.isin(values, _SENTINELS)
        # Where real readings come near it, such a number may be one of them.
        if marked.any() and not np.any(values[~marked] < values[marked].max() / 2):
            table.warnings.append(
                f'{table.file}: {values[marked][0]:g} in "{channel.id}" is taken as missing.'
            )
            values[marked] = np.nan
    return logged.scaled(channel, values)


def _states(table: InputTable, column: int, rows: Indices | None, channel: Channel) -> Array:
    """Read a status, whose codes must be 0 and 1 or be listed under `states`."""
    rows = np.arange(len(table)) if rows is None else rows
    advice = 'Say what each code means in a column "states" of the sensors table: "1=off 2=on".'
    meanings = logged.states(channel)
    texts, which = table.columns[column].take(rows).distinct()
    codes = [re.sub(r"(?<=\d)[.,]0*$|^-(?=0[.,]?0*$)", "", tidy(text).casefold()) for text in texts]
    values = np.array([meanings.get(code, np.nan) for code in codes])[which]
    other = np.array([code not in meanings and not is_missing(code) for code in codes])[which]
    if other.any():
        try:
            values[other] = _numbers(table, column, rows[other], channel)
        except InputError as error:
            raise InputError(f"{error.cause} Else: {advice}", error.file, error.line) from None
    numbered = any(re.fullmatch(r"-?\d+", code) for code in meanings)
    wrong = other & (np.isfinite(values) if numbered else (values < 0) | (values > 1))
    if wrong.any():
        raise table.error(
            f'the status "{channel.id}" is {texts[which[wrong][0]].strip()} here, which is '
            f"{'not among its states' if meanings else 'neither 0 nor 1'}. {advice}",
            int(rows[wrong][0]),
        )
    if (between := (values > 0) & (values < 1)).any():
        table.warnings.append(
            f'{table.file}: {between.sum():,} values of the status "{channel.id}" '
            "lie between 0 and 1, as averages do, and are left out."
        )
    return np.where(between, np.nan, values)


def same_unit(one: str, other: str) -> bool:
    """Tell whether two spellings mean the same."""
    try:
        between = conversion(one, other)
    except InputError:
        return one == other
    return math.isclose(between.scale, 1.0) and abs(between.offset) < 1e-9


def _with_unit(channel: Channel, cells: Cells, table: InputTable) -> Channel:
    bracketed = re.search(r"[(\[](.+)[)\]]$", cells.name) if cells.name != channel.id else None
    unit = cells.unit
    if not unit and bracketed and logged.flow_unit(channel, bracketed[1]) != bracketed[1]:
        unit = bracketed[1]
    # With a scale, the table's unit is that of the scaled values, and the heading's is not.
    if (
        unit is None
        or channel.quantity == "status"
        or (channel.unit and logged.setting(channel, "scale"))
    ):
        return channel
    if channel.unit is None:
        return logged.as_flow(attrs.evolve(channel, unit=unit, origin=(table.file, None)))
    counted = logged.flow_unit(channel, unit) or unit
    if counted != unit and logged.is_totaliser(channel):
        unit = f"{unit}/{channel.unit.partition('/')[2]}"
    if is_unit(counted) and not same_unit(unit, channel.unit):
        raise table.error(
            f'"{channel.id}" is in {unit} here, but in {channel.unit} in the sensors table. '
            "Correct one of the two."
        )
    return channel
