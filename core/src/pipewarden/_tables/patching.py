"""A copy of the user's own table with some readings replaced and marked."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pipewarden._kernel.arrays import Indices, Mask
from pipewarden._kernel.readings import Readings
from pipewarden._tables.clocks import on_clock
from pipewarden._tables.header import split_unit
from pipewarden._tables.logged import COLUMNS, as_logged, is_totaliser, setting, states
from pipewarden._tables.naming import REPLACED
from pipewarden._tables.output import write_table
from pipewarden._tables.series import Sheet
from pipewarden._tables.table import InputTable


def _cell(value: float | str, table: InputTable, as_text: bool) -> object:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return None
    rounded = float(f"{value:.8g}")
    return str(rounded).replace(".", table.decimal_mark) if as_text else rounded


def _logged(repaired: Readings, column: int) -> list[float | str]:
    return as_logged(repaired.channels[column], repaired.times, repaired.values[:, column])


def _added_rows(
    sheet: Sheet, places: Indices, repaired: Readings, replaced: Mask, as_text: bool
) -> Iterator[tuple[list[object], str]]:
    """Yield a row for each filled gap that a long table has no row for, with its sensor."""
    table = sheet.table
    row_at = dict(zip(places.tolist(), range(len(table)), strict=True))
    for series in sheet.series if sheet.naming_columns else ():
        column, first = repaired.index(series.channel.id), np.arange(len(table))[series.rows][0]
        blank = [c if k in sheet.naming_columns else "" for k, c in enumerate(table.cells[first])]
        values = _logged(repaired, column)
        for place in np.setdiff1d(np.flatnonzero(replaced[:, column]), places[series.rows]):
            cells: list[object] = list(blank)
            for k in sheet.times.columns:
                cells[k] = table.cells[row_at[place], k]
            cells[series.cells.column] = _cell(values[place], table, as_text)
            yield cells, series.channel.id


def _places(sheet: Sheet, repaired: Readings) -> Indices:
    """Return the nearest of the record's times for each row."""
    middles = (repaired.times[1:] + repaired.times[:-1]) / 2
    return np.searchsorted(middles, on_clock(sheet.times, repaired.clock))


def can_patch(sheet: Sheet, repaired: Readings, replaced: Mask) -> bool:
    """Tell whether each replacement has a row to go in, and changes no other reading."""
    changed = [c for c, own in zip(repaired.channels, replaced.T, strict=True) if own.any()]
    has_row = np.isin(np.flatnonzero(replaced.any(axis=1)), _places(sheet, repaired)).all()
    shared = [
        k for series in sheet.series if not sheet.naming_columns for k in series.cells.quality
    ]
    return bool(has_row) and len(shared) == len(set(shared)) and not any(map(is_totaliser, changed))


def write_patched(
    sheet: Sheet, repaired: Readings, replaced: Mask, path: str | os.PathLike[str]
) -> None:
    """Write the sheet's cells as they were read, but for the `replaced` values of `repaired`.

    A last column names the sensors replaced in each row.
    """
    table, places = sheet.table, _places(sheet, repaired)
    rows: list[list[object]] = table.cells.tolist()
    marks: list[list[str]] = [[] for _ in rows]
    as_text = Path(path).suffix.casefold() not in (".xlsx", ".parquet")
    for series in sheet.series:
        column, cells = repaired.index(series.channel.id), series.cells
        own, values = np.arange(len(table))[series.rows], _logged(repaired, column)
        originals = table.columns[cells.column].take(own).plain_numbers(table.decimal_mark)[0]
        if not any(setting(series.channel, name) for name in COLUMNS):
            originals = np.where(series.bad, originals, series.values)
        for row, original in zip(own, originals.tolist(), strict=True):
            if replaced[places[row], column]:
                rows[row][cells.column] = _cell(values[places[row]], table, as_text)
                marks[row].append(series.channel.id)
                for quality in cells.quality:
                    rows[row][quality] = ""
            elif not (as_text or states(series.channel)):
                rows[row][cells.column] = None if math.isnan(original) else original
    for added, sensor in _added_rows(sheet, places, repaired, replaced, as_text):
        rows.append(added)
        marks.append([sensor])
    names = [
        name if unit is None or split_unit(name)[1] else f"{name} ({unit})"
        for name, unit in zip(table.names, table.units, strict=True)
    ]
    if REPLACED in names:
        column = names.index(REPLACED)
        del names[column]
        for line, mark in zip(rows, marks, strict=True):
            mark[:0] = str(line.pop(column)).split()
    marked = (
        [*cells, " ".join(dict.fromkeys(mark))] for cells, mark in zip(rows, marks, strict=True)
    )
    write_table(path, [*names, REPLACED], marked, table.delimiter or ",")
