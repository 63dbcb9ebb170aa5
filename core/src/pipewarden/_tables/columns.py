"""One column of a table, held by Arrow: text, or the numbers or dates of a typed source."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from datetime import timedelta
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden._kernel.clock import EPOCH

_ZERO, _NULL = pa.scalar(0, pa.int32()), pa.scalar(None, pa.string())


def cell_text(value: object) -> str:
    """Return a typed cell as the text that a CSV file would hold."""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        return "" if value != value else str(float(value)).removesuffix(".0")
    return "" if value is None or str(value) in ("NaT", "<NA>") else str(value)


def seconds_of(dates: pd.DatetimeIndex) -> Array:
    """Return what the dates show, as seconds since `EPOCH`; NaN for NaT."""
    shown = dates.tz_localize(None).as_unit("us").to_numpy()
    return np.asarray((shown - np.datetime64(EPOCH)) / np.timedelta64(1, "s"))


def dates_of(seconds: Array) -> pd.DatetimeIndex:
    """Undo `seconds_of`."""
    return pd.DatetimeIndex(np.datetime64(EPOCH) + np.round(seconds * 1e6).astype("m8[us]"))


def _floats(cells: Any) -> Array:
    return np.asarray(cells.cast(pa.float64(), safe=False), dtype=np.float64).copy()


@attrs.frozen(eq=False, slots=False)
class Column:
    """The cells of a column, as an Arrow array."""

    cells: Any

    @classmethod
    def of_text(cls, texts: Sequence[str]) -> Column:
        """Return a column of these texts."""
        return cls(pa.array(texts, pa.string()))

    @classmethod
    def of_series(cls, series: pd.Series[Any]) -> Column:
        """Return a column of a data frame, whose numbers and dates stay what they are."""
        if series.dtype.kind in "fiuM":
            return cls(pa.array(series))
        codes, distinct = series.astype(object).map(cell_text).factorize()
        return cls.of_text(list(distinct)).take(codes)

    @property
    def is_text(self) -> bool:
        """Whether the cells are text."""
        return bool(pa.types.is_string(self.cells.type))

    @cached_property
    def _whole(self) -> Any:
        chunked = isinstance(self.cells, pa.ChunkedArray)
        return self.cells.combine_chunks() if chunked else self.cells

    def take(self, rows: Indices) -> Column:
        """Return some of the rows."""
        return Column(self._whole.take(rows))

    def texts(self, rows: Iterable[int] | None = None) -> list[str]:
        """Return every cell as text, or those of a few rows."""
        cells = self.cells.to_pylist() if rows is None else [self.cells[k].as_py() for k in rows]
        return cells if self.is_text else list(map(cell_text, cells))

    def distinct(self) -> tuple[list[str], Indices]:
        """Return the distinct texts as they first come, and which of them each row has."""
        coded = self._whole.dictionary_encode(null_encoding="encode")
        return Column(coded.dictionary).texts(), coded.indices.to_numpy().astype(np.intp)

    def matches(self, pattern: str) -> Mask:
        """Tell which cells are this pattern, in any letter case; of typed cells, the nulls."""
        if not self.is_text:
            return np.asarray(self.cells.is_null(nan_is_null=True))
        return np.asarray(pc.match_substring_regex(self.cells, rf"(?i)^\s*({pattern})\s*$"))

    def plain_numbers(self, mark: str) -> tuple[Array, Indices]:
        """Return the cells that are plain numbers with this decimal mark, and the other rows."""
        cells, others = self.cells, np.empty(0, dtype=np.intp)
        if pa.types.is_timestamp(cells.type):
            return np.full(len(cells), np.nan), np.arange(len(cells))
        if self.is_text and pc.any(empty := pc.equal(pc.binary_length(cells), _ZERO)).as_py():
            cells = pc.if_else(empty, _NULL, cells)
        with contextlib.suppress(pa.ArrowInvalid):
            if mark == "." or not self.is_text:
                return _floats(cells), others
            if not pc.any(pc.match_substring(cells, ".")).as_py():
                return _floats(pc.replace_substring(cells, ",", ".")), others
        plain = self.matches(rf"[-+]?\d+([{mark}]\d*)?(e[-+]?\d+)?")
        cells = pc.if_else(plain, pc.ascii_trim_whitespace(self.cells), "nan")
        return _floats(pc.replace_substring(cells, ",", ".")), np.flatnonzero(~plain)

    def halves(self, first: str) -> tuple[Column, Column] | None:
        """Split text at a space or T, if in every cell the pattern `first` stands before that."""
        if not self.is_text:
            return None
        parts = pc.extract_regex(self._whole, rf"^(?P<head>{first})[ T](?P<tail>\d.*)$")
        return None if parts.null_count else (Column(parts.field(0)), Column(parts.field(1)))

    def plain_dates(self) -> tuple[Array, Array | None] | None:
        """Return the seconds and the offsets from UTC, if every cell is typed or an ISO date."""
        if pa.types.is_timestamp(self.cells.type):
            dates = pd.DatetimeIndex(self.cells.to_pandas())
        else:
            coded = self._whole.dictionary_encode()
            iso = r"\d{4}-\d\d-\d\d([ T]\d\d:[\d:.]+)?"
            if not (self.is_text and Column(coded.dictionary).matches(iso).all()):
                return None
            parsed = pd.to_datetime(coded.dictionary.to_pandas(), format="ISO8601", errors="coerce")
            dates = pd.DatetimeIndex(parsed).take(coded.indices.to_numpy())
        if dates.hasnans or not 1800 < dates.min().year <= dates.max().year < 2300:
            return None
        seconds = seconds_of(dates)
        if dates.tz is None:
            return seconds, None
        return seconds, np.round(seconds - seconds_of(dates.tz_convert("UTC")))


def csv_columns(text: str, line: int, delimiter: str, width: int) -> list[Column] | None:
    """Split the text from this line on, if every line is a row of this width."""
    content, start = text.encode(errors="replace"), 0
    for _ in range(line - 1):
        start = content.index(b"\n", start) + 1
    end = len(content) - len(content[-1000:]) + len(content[-1000:].rstrip(b"\n"))
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(memoryview(content)[start:end]),
            pyarrow.csv.ReadOptions(use_threads=False, column_names=names, block_size=2**22),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    whole = len(table) == content.count(b"\n", start, end) + 1
    return list(map(Column, table.columns)) if whole else None


def row_columns(batches: Iterable[Sequence[Sequence[str]]], width: int) -> list[Column]:
    """Gather batches of rows into columns, so that few cells are Python objects at once."""
    parts = [[Column.of_text(cells).cells for cells in zip(*rows, strict=True)] for rows in batches]
    return [
        Column(pa.chunked_array([part[k] for part in parts], pa.string())) for k in range(width)
    ]


def release_memory() -> None:
    """Hand back what Arrow keeps of columns that are gone, which numpy could not use."""
    pa.default_memory_pool().release_unused()
