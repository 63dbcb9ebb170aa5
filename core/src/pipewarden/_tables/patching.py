"""A copy of the user's own table with some readings replaced and marked."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pipewarden._kernel.arrays import Indices, Mask
from pipewarden._kernel.readings import Readings
from pipewarden._tables.grid import Grid
from pipewarden._tables.header import split_unit
from pipewarden._tables.joining import first_offset, on_one_clock
from pipewarden._tables.output import write_table
from pipewarden._tables.series import REPLACED, Sheet


def _cell(value: float, grid: Grid, as_text: bool) -> object:
    if math.isnan(value):
        return None
    rounded = float(f"{value:.8g}")
    return str(rounded).replace(".", grid.decimal_mark) if as_text else rounded


def _added_rows(
    sheet: Sheet, places: Indices, repaired: Readings, replaced: Mask, as_text: bool
) -> Iterator[tuple[list[object], str]]:
    """Yield a row for each filled gap that a long table has no row for, with its sensor."""
    grid, form = sheet.grid, sheet.long_form
    if form is None:
        return
    row_at = dict(zip(places.tolist(), range(len(grid)), strict=True))
    for series in sheet.series:
        column, first = repaired.index(series.channel.id), np.arange(len(grid))[series.rows][0]
        blank = [
            c if k in (form.sensor, form.unit) else "" for k, c in enumerate(grid.cells[first])
        ]
        for place in np.setdiff1d(np.flatnonzero(replaced[:, column]), places[series.rows]):
            cells: list[object] = list(blank)
            for k in sheet.times.columns:
                cells[k] = grid.cells[row_at[place], k]
            cells[form.value] = _cell(repaired.values[place, column], grid, as_text)
            yield cells, series.channel.id


def write_patched(
    sheet: Sheet, repaired: Readings, replaced: Mask, path: str | os.PathLike[str]
) -> None:
    """Write the sheet's cells as they were read, but for the `replaced` values of `repaired`.

    A last column names the sensors replaced in each row.
    """
    grid, form = sheet.grid, sheet.long_form
    rows: list[list[object]] = grid.cells.tolist()
    marks: list[list[str]] = [[] for _ in rows]
    places = np.searchsorted(repaired.times, on_one_clock(sheet.times, first_offset(sheet.times)))
    as_text = Path(path).suffix.casefold() not in (".xlsx", ".parquet")
    for series in sheet.series:
        column = repaired.index(series.channel.id)
        own = np.arange(len(grid))[series.rows]
        for row, original in zip(own, series.values, strict=True):
            if replaced[places[row], column]:
                rows[row][series.column] = _cell(
                    repaired.values[places[row], column], grid, as_text
                )
                marks[row].append(series.channel.id)
                if form and form.quality is not None:
                    rows[row][form.quality] = ""
            elif not as_text:
                rows[row][series.column] = None if math.isnan(original) else float(original)
    for added, sensor in _added_rows(sheet, places, repaired, replaced, as_text):
        rows.append(added)
        marks.append([sensor])
    names = [
        name if unit is None or split_unit(name)[1] else f"{name} ({unit})"
        for name, unit in zip(grid.names, grid.units, strict=True)
    ]
    if REPLACED in names:
        column = names.index(REPLACED)
        del names[column]
        for cells, mark in zip(rows, marks, strict=True):
            mark[:0] = str(cells.pop(column)).split()
    table = (
        [*cells, " ".join(dict.fromkeys(mark))] for cells, mark in zip(rows, marks, strict=True)
    )
    write_table(path, [*names, REPLACED], table, grid.delimiter or ",")
