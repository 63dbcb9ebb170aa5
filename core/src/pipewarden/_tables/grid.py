"""A table as named columns of text, with errors that name the line."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator
from itertools import chain, islice, zip_longest
from typing import TYPE_CHECKING, Any, TypeAlias

import attrs
import numpy as np

from pipewarden import limits
from pipewarden._kernel.arrays import Array, Indices
from pipewarden._kernel.errors import InputError, did_you_mean, listed
from pipewarden._kernel.options import configured
from pipewarden._kernel.services import service
from pipewarden._tables.dialect import Dialect
from pipewarden._tables.header import (
    data_rows,
    find_header,
    folded,
    split_header,
    split_unit,
    tidy,
    units_in,
)
from pipewarden._tables.numbers import NumberReader, Texts
from pipewarden._tables.rows import SAMPLE, Row, file_rows, frame_rows

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"


@attrs.frozen(eq=False, slots=False)
class Grid:
    """A user's table: column `names`, and text `cells` whose rows came from `lines` of `file`."""

    file: str
    names: tuple[str, ...]
    units: tuple[str | None, ...]
    cells: Texts
    lines: Indices
    delimiter: str | None = None
    dialect: Dialect = attrs.field(factory=Dialect)
    warnings: list[str] = attrs.field(factory=list)
    _numbers: NumberReader = attrs.field(init=False)

    @_numbers.default
    def _number_reader(self) -> NumberReader:
        return NumberReader(self.cells, self.delimiter, self.dialect)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def decimal_mark(self) -> str:
        """The decimal mark of the table's numbers."""
        return self._numbers.mark

    def error(self, cause: str, row: int | None = None) -> InputError:
        """Return an error that points at this table, or at one of its rows."""
        return InputError(cause, self.file, None if row is None else int(self.lines[row]))

    def find(self, *names: str) -> int | None:
        """Return the column with the first of these names that occurs, in any letter case."""
        own = [folded(split_unit(name)[0]) for name in self.names]
        return next((own.index(folded(name)) for name in names if folded(name) in own), None)

    def require(self, *names: str) -> int:
        """Return the column with one of these names, or raise `InputError`."""
        column = self.find(*names)
        if column is None:
            hint = did_you_mean(names[0], self.names) or f" It has {', '.join(self.names[:9])}."
            raise self.error(f'the header has no column "{names[0]}".{hint}')
        return column

    def texts(self, column: int) -> list[str]:
        """Return a column as names."""
        return [tidy(cell) for cell in self.cells[:, column].tolist()]

    def times(self, column: int) -> Array:
        """Return a column as seconds on the readings' clock; NaN where it is empty."""
        filled, seconds = np.flatnonzero(self.texts(column)), np.full(len(self), np.nan)
        if len(filled):
            cells, unit = self.cells[filled, column, None], self.units[column]
            own = attrs.evolve(
                self, names=("time",), units=(unit,), cells=cells, lines=self.lines[filled]
            )
            seconds[filled] = service("read_times")(own, ()).seconds
        return seconds

    def numbers(self, column: int, rows: Indices | None = None) -> Array:
        """Return a column, or some rows of it, as numbers; NaN where one is marked as missing."""
        try:
            return self._numbers.read(self.cells[slice(None) if rows is None else rows, column])
        except InputError as error:
            row = error.line if rows is None or error.line is None else int(rows[error.line])
            raise self.error(f'column "{self.names[column]}": {error.cause}', row) from None


def read_grid(
    source: Source, dialect: Dialect, expected: Collection[str], numeric: bool = False
) -> Grid:
    """Read a table whose header probably holds some of the `expected` names.

    In a `numeric` table, a row of words under the header is easier to take for its units.
    """
    expected = {folded(name) for name in expected}
    if isinstance(source, str | os.PathLike):
        file = os.fspath(source)
        found = file_rows(file, dialect, lambda sample: find_header(sample, expected)[0])
    else:
        file, found = "the data frame", frame_rows(source)
    sample = list(islice(found.rows, SAMPLE))
    if not sample:
        raise InputError("is empty.", file)
    heading, body = split_header(sample, expected, dialect, file)
    while heading and not heading[-1].strip():
        heading = heading[:-1]
    names = tuple(map(tidy, heading))
    names = (names[0].removeprefix("#").lstrip() or names[0], *names[1:])
    limits.require_within(len(names), limits.COLUMNS, "columns", "Split the file.", file)
    limits.require_within(len(names) * found.count, limits.CELLS, "cells", "Split the file.", file)
    units = [split_unit(name)[1] for name in names]
    headings = [heading]
    if body and (stated := units_in(body[0][1][: len(names)] or [""], lenient=numeric)):
        headings.append(body.pop(0)[1][: len(names)])
        units = [new or old for new, old in zip_longest(stated, units)]
    warnings = (
        [f"{file}: sheets not read: {listed(found.unread_sheets)}."] if found.unread_sheets else []
    )
    rows = data_rows(chain(body, found.rows), headings, file, warnings)
    cells, lines = _collect(rows, found.count, len(names))
    if not len(lines):
        raise InputError("has a header but no rows.", file)
    return Grid(file, names, tuple(units), cells, lines, found.delimiter, dialect, warnings)


def _collect(rows: Iterator[Row], most: int, width: int) -> tuple[Texts, Indices]:
    cells: Any = np.empty((most, width), dtype=np.dtypes.StringDType())
    lines = np.empty(most, dtype=np.intp)
    count = 0
    for line, row in rows:
        cells[count], lines[count] = row, line
        count += 1
    return cells[:count], lines[:count]


def read_table(
    path: str | os.PathLike[str], expected: Collection[str] = (), **dialect: object
) -> Grid:
    """Read any CSV, workbook or Parquet table as core reads its own.

    `expected` holds some names of its header, which helps to tell that from a title. `dialect` is
    as for `load_readings`.
    """
    return read_grid(path, configured(Dialect, dialect), expected)
