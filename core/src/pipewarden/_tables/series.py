"""Each sensor's readings in one table, whether that is wide or long."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import InputError, listed
from pipewarden._tables.dialect import Dialect
from pipewarden._tables.grid import Grid, Source, read_grid
from pipewarden._tables.header import folded, split_unit
from pipewarden._tables.long_form import (
    SENSOR_NAMES,
    VALUE_NAMES,
    LongForm,
    blank_bad_values,
    has_numbers,
    long_form,
    rows_by_sensor,
)
from pipewarden._tables.times import TIME_NAMES, Times, read_times
from pipewarden._tables.zones import in_zone
from pipewarden.units import conversion, is_unit

REPLACED = "replaced"
"""The column in which `repair` marks its work."""

_SENTINELS = (-999.0, -9999.0, -99999.0, -999.9, -999.25)


@attrs.frozen(eq=False)
class Series:
    """One sensor's values, and the cells they stand in: a column, and some rows or all."""

    channel: Channel
    values: Array
    column: int
    rows: Indices | slice


@attrs.frozen(eq=False)
class Sheet:
    """A table understood as readings."""

    grid: Grid
    times: Times
    series: list[Series]
    long_form: LongForm | None


def read_sheets(
    sources: Iterable[Source],
    sensors: Sequence[Channel] | None,
    dialect: Dialect,
    lenient: bool = False,
) -> Iterator[Sheet]:
    """Read the listed sensors, or without a list every column of numbers, one table at a time.

    If `lenient`, a column with a cell that is no number is left out instead of refused.
    """
    ids = [channel.id for channel in sensors or ()]
    expected = [*TIME_NAMES, *SENSOR_NAMES, *VALUE_NAMES, *ids]
    for source in sources:
        is_workbook = str(source).casefold().endswith((".xlsx", ".xlsm", ".xls", ".ods"))
        for sheet in dialect.sheet if is_workbook and dialect.sheet else [None]:
            own = attrs.evolve(dialect, sheet=(sheet,) if sheet else ())
            yield _sheet(read_grid(source, own, expected, numeric=True), sensors, lenient)


def _sheet(grid: Grid, sensors: Sequence[Channel] | None, lenient: bool) -> Sheet:
    ids = [channel.id for channel in sensors or ()]
    times = read_times(grid, ids)
    others = [column for column in range(len(grid.names)) if column not in times.columns]
    places: list[tuple[str, str | None, int, Indices | None]]
    if form := long_form(grid, others, ids):
        blank_bad_values(grid, form)
        places = [
            (name, unit or grid.units[form.value], form.value, rows)
            for (name, unit), rows in rows_by_sensor(grid, form).items()
        ]
    else:
        places = [(grid.names[column], grid.units[column], column, None) for column in others]
    if grid.dialect.timezone and times.dated:
        groups = [rows for *_, rows in places if rows is not None] or [np.arange(len(grid))]
        times = in_zone(times, grid.dialect.timezone, groups)
    matches = _matches([name for name, *_ in places], sensors)
    # In the long form every sensor has the same column, which is then tried only once.
    columns = {column for _, _, column, _ in places} if sensors is None else set()
    textual = {column for column in columns if not has_numbers(grid, column)}
    series, ignored = [], []
    for (name, unit, column, rows), channel in zip(places, matches, strict=True):
        if channel is None or column in textual:
            ignored += [name] if name and name != REPLACED else []
            continue
        try:
            values = _without_sentinels(grid.numbers(column, rows), name, grid)
        except InputError:
            if lenient:
                continue
            raise
        channel = _with_unit(channel, unit, grid)
        series.append(Series(channel, values, column, slice(None) if rows is None else rows))
    if not series:
        wanted = f"names a sensor ({listed(ids)})" if sensors else "holds numbers"
        raise grid.error(f"none of its columns ({listed(ignored)}) {wanted}.")
    if ignored:
        why = "not in the sensors table" if sensors else "without numbers"
        grid.warnings.append(f"{grid.file}: ignored, as {why}: {listed(ignored)}.")
    return Sheet(grid, times, series, form)


def _matches(names: Sequence[str], sensors: Sequence[Channel] | None) -> list[Channel | None]:
    """Match names exactly, else without a unit, else in any case where that leaves no doubt."""
    if sensors is None:
        return [
            Channel(split_unit(name)[0], "", "")
            if name and name != REPLACED and not re.match(r"Unnamed: \d", name)
            else None
            for name in names
        ]
    exact = {channel.id: channel for channel in sensors}
    loose: dict[str, Channel | None] = {}
    for channel in sensors:
        key = folded(channel.id)
        loose[key] = None if key in loose else channel
    present = set(names)
    loose = {key: c for key, c in loose.items() if c and c.id not in present}
    bare = [split_unit(name)[0] for name in names]
    return [
        exact.get(name) or exact.get(short) or loose.get(folded(name)) or loose.get(folded(short))
        for name, short in zip(names, bare, strict=True)
    ]


def same_unit(one: str, other: str) -> bool:
    """Tell whether two spellings mean the same."""
    try:
        between = conversion(one, other)
    except InputError:
        return False
    return math.isclose(between.scale, 1.0) and abs(between.offset) < 1e-9


def _with_unit(channel: Channel, unit: str | None, grid: Grid) -> Channel:
    if unit is None:
        return channel
    if channel.unit is None:
        return attrs.evolve(channel, unit=unit, origin=(grid.file, None))
    if is_unit(unit) and not same_unit(unit, channel.unit):
        raise grid.error(
            f'"{channel.id}" is in {unit} here, but in {channel.unit} in the sensors table. '
            "Correct one of the two."
        )
    return channel


def _without_sentinels(values: Array, name: str, grid: Grid) -> Array:
    values = np.where(np.abs(values) > 1e30, np.nan, values)
    marked = np.isin(values, _SENTINELS)
    # Where real readings come near it, such a number may be one of them.
    if marked.any() and not np.any(values[~marked] < values[marked].max() / 2):
        grid.warnings.append(f'{grid.file}: {values[marked][0]:g} in "{name}" is taken as missing.')
        values[marked] = np.nan
    return values
