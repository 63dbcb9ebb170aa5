"""A user's table as named columns, with errors that name the line."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice, zip_longest
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import attrs
import numpy as np

from pipewarden import limits
from pipewarden._kernel.arrays import Array, Indices
from pipewarden._kernel.errors import InputError, did_you_mean, listed
from pipewarden._kernel.units import is_unit
from pipewarden._tables import header
from pipewarden._tables.dialect import Dialect
from pipewarden._tables.header import Row, folded, split_unit, tidy
from pipewarden._tables.numbers import NumberReader
from pipewarden._tables.stamps import looks_like_date

if TYPE_CHECKING:
    import pandas as pd

    from pipewarden._tables.columns import Column
    from pipewarden._tables.rows import Rows

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"
Texts: TypeAlias = np.ndarray[Any, Any]

_SAMPLED_CELLS = 2000
_BATCH = 5000


class NoReadings(InputError):
    """A table that is about something else, as a cover sheet is."""


def _columns(cells: Texts | Sequence[Column]) -> tuple[Column, ...]:
    from pipewarden._tables.columns import Column

    return tuple(map(Column.of_text, cells.T.tolist()) if isinstance(cells, np.ndarray) else cells)


@attrs.frozen(eq=False, slots=False)
class InputTable:
    """Column `names`, and cells whose rows came from `lines` of `file`.

    `titles` holds the rows above the header.
    """

    file: str
    names: tuple[str, ...]
    units: tuple[str | None, ...]
    columns: tuple[Column, ...] = attrs.field(alias="cells", converter=_columns)
    lines: Indices
    delimiter: str | None = None
    dialect: Dialect = attrs.field(factory=Dialect)
    warnings: list[str] = attrs.field(factory=list)
    titles: Sequence[Sequence[str]] = ()
    sheet: str = ""

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def cells(self) -> Texts:
        """Every cell as text, shape (rows, columns)."""
        texts = [column.texts() for column in self.columns]
        return np.array(texts, dtype=np.dtypes.StringDType()).T

    @cached_property
    def _numbers(self) -> NumberReader:
        textual = [column for column in self.columns if column.is_text]
        rows = range(0, len(self), 1 + len(self) * len(textual) // _SAMPLED_CELLS)
        sample = [text for column in textual for text in column.texts(rows)]
        return NumberReader(sample, self.delimiter, self.dialect)

    @cached_property
    def _index(self) -> dict[str, int]:
        named = list(enumerate(self.names))[::-1]
        return {folded(form): k for k, name in named for form in (name, split_unit(name)[0])}

    @property
    def decimal_mark(self) -> str:
        """The decimal mark of the table's numbers."""
        return self._numbers.mark

    def error(self, cause: str, row: int | None = None) -> InputError:
        """Return an error that points at this table, or at one of its rows."""
        return InputError(cause, self.file, None if row is None else int(self.lines[row]))

    def find(self, *names: str) -> int | None:
        """Return the column with the first of these names that occurs, in any letter case."""
        return next((self._index[folded(n)] for n in names if folded(n) in self._index), None)

    def require(self, *names: str) -> int:
        """Return the column with one of these names, or raise `InputError`."""
        column = self.find(*names)
        if column is None:
            hint = did_you_mean(names[0], self.names) or f" It has {', '.join(self.names[:9])}."
            raise self.error(f'the header has no column "{names[0]}".{hint}')
        return column

    def texts(self, column: int) -> list[str]:
        """Return a column as names."""
        return [tidy(cell) for cell in self.columns[column].texts()]

    def numbers(self, column: int, rows: Indices | None = None) -> Array:
        """Return a column, or some rows of it, as numbers; NaN where one is marked as missing."""
        cells = self.columns[column]
        try:
            return self._numbers.read(cells if rows is None else cells.take(rows))
        except InputError as error:
            row = error.line if rows is None or error.line is None else int(rows[error.line])
            raise self.error(f'column "{self.names[column]}": {error.cause}', row) from None

    def part(self, columns: Sequence[int], rows: Indices) -> Self:
        """Return some columns and rows as a table of their own."""
        return attrs.evolve(
            self,
            names=tuple(self.names[k] for k in columns),
            units=tuple(self.units[k] for k in columns),
            cells=[self.columns[k].take(rows) for k in columns],
            lines=self.lines[rows],
            titles=[[title[k] for k in columns if k < len(title)] for title in self.titles],
        )


def read_tables(
    source: Source, dialect: Dialect, expected: Collection[str], numeric: bool = False
) -> Iterator[InputTable]:
    """Read the tables of a file, whose headers probably hold some of the `expected` names.

    In a `numeric` table, a row of words under the header is easier to take for its units.
    """
    from pipewarden._tables.rows import SAMPLE, file_rows, frame_rows

    known = {folded(name) for name in expected}

    def rating(sample: Sequence[Row], sheet: str) -> int:
        names = header.find_header(sample, known)[0]
        return names + (numeric and names > 0 and folded(sheet) in known)

    if isinstance(source, str | os.PathLike):
        found = file_rows(os.fspath(source), dialect, rating)
    else:
        found = iter([frame_rows(source)])
    for rows in found:
        yield _table(rows, list(islice(rows.rows, SAMPLE)), dialect, known, numeric)


def read_one_table(source: Source, dialect: Dialect, expected: Collection[str]) -> InputTable:
    """Read a file that holds just one such table."""
    first, *others = read_tables(source, dialect, expected)
    if others:
        names = listed([table.sheet or table.file for table in (first, *others)])
        raise first.error(f"has the tables {names}. Keep one, or name it with --sheet NAME.")
    return first


def _table(
    found: Rows, sample: list[Row], dialect: Dialect, expected: Collection[str], numeric: bool
) -> InputTable:
    file = found.file
    if not sample:
        raise InputError("is empty.", file)
    heading, body = header.split_header(sample, expected, dialect, file)
    titles = [cells for _, cells in sample[: len(sample) - len(body)] if cells is not heading]
    first = body[0][1] if body else []
    while heading[1:] and not (
        heading[-1].strip() or looks_like_date("".join(first[len(heading) - 1 :][:1]))
    ):
        heading = heading[:-1]
    names = tuple(map(tidy, heading))
    names = (names[0].removeprefix("#").lstrip() or names[0], *names[1:])
    limits.require_within(len(names), limits.COLUMNS, "columns", "Split the file.", file)
    limits.require_within(len(names) * found.count, limits.CELLS, "cells", "Split the file.", file)
    units = [split_unit(name)[1] for name in names]
    headings = [heading]
    if (station := [row for row in titles if row[0].strip() == "TOA5"]) and len(body) > 1:
        # Campbell Scientific's loggers write a row of units and one of processing.
        units = [
            unit if is_unit(unit) else None
            for unit in (body[0][1] + [""] * len(names))[: len(names)]
        ]
        headings += [station[0][: len(names)], body.pop(0)[1], body.pop(0)[1]]
    elif body and (stated := header.units_in(body[0][1][: len(names)] or [""], lenient=numeric)):
        headings.append(body.pop(0)[1][: len(names)])
        units = [new or old for new, old in zip_longest(stated, units)]
    unread = found.unread_sheets
    warnings = [f"{file}: sheets not read: {listed(unread)}."] if unread else []
    cells, lines = _in_bulk(found, body, headings) or _row_by_row(
        header.data_rows(chain(body, found.rows), headings, file, warnings), len(names)
    )
    if not len(lines):
        raise InputError("has a header but no rows.", file)
    return InputTable(
        file,
        names,
        tuple(units),
        cells,
        lines,
        found.delimiter,
        dialect,
        warnings,
        titles,
        found.sheet,
    )


def _in_bulk(
    found: Rows, body: list[Row], headings: list[list[str]]
) -> tuple[list[Column], Indices] | None:
    """Return the columns and their lines, unless some row needs a closer look."""
    width = len(headings[0])
    columns = found.in_bulk(body[0][0], max(width, len(body[0][1]))) if body else None
    if not columns or columns[0].matches(header.odd_starts(headings)).any():
        return None
    if not all(column.matches("").all() for column in columns[width:]):
        return None
    if width > 1 and columns[0].is_text:
        # A lone sentence, such as "2 rows selected".
        alone = columns[0].take(np.flatnonzero(columns[1].matches("")))
        if not alone.matches(r"\S*|[-\d/.]+ [\d:.]+").all():
            return None
    return columns[:width], body[0][0] + np.arange(len(columns[0].cells))


def _row_by_row(rows: Iterator[Row], width: int) -> tuple[list[Column], Indices]:
    from pipewarden._tables.columns import row_columns

    lines: list[int] = []

    def batches() -> Iterator[list[list[str]]]:
        while batch := list(islice(rows, _BATCH)):
            lines.extend(line for line, _ in batch)
            yield [cells for _, cells in batch]

    return row_columns(batches(), width), np.array(lines, dtype=np.intp)
