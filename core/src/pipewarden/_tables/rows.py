"""Rows of text from any kind of table file, each with its line number."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from itertools import islice
from typing import TYPE_CHECKING, TypeAlias

import attrs

from pipewarden import limits
from pipewarden._files.reading import decode, read_bytes
from pipewarden._kernel.errors import InputError, did_you_mean
from pipewarden._tables.dialect import Dialect

if TYPE_CHECKING:
    import pandas as pd

Row: TypeAlias = tuple[int, list[str]]
Rating: TypeAlias = Callable[[Sequence[Row]], int]

SAMPLE = 60
"""A header must be among this many non-empty rows."""
_DELIMITERS = "\t;|, "


@attrs.frozen
class Rows:
    """At most `count` non-empty rows. `delimiter` is `None` where cells had types of their own."""

    rows: Iterator[Row]
    count: int
    delimiter: str | None = None
    unread_sheets: Sequence[str] = ()


def file_rows(file: str, dialect: Dialect, rating: Rating) -> Rows:
    """Read a file by its content. Of several delimiters or sheets, the best `rating` wins."""
    content = read_bytes(file, limits.TABLE_BYTES)
    if content.startswith(b"PAR1"):
        return frame_rows(_parquet(content, file))
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook_rows(content, file, next(iter(dialect.sheet), None), rating)
    text = decode(content, file, dialect.encoding).rstrip("\x00\x1a")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError("holds NUL bytes, so it is damaged or not a table.", file, line)
    delimiter = _delimiter(text, file, rating)
    return Rows(_text_rows(text, delimiter, file), text.count("\n") + 1, delimiter)


def _text_rows(text: str, delimiter: str, file: str) -> Iterator[Row]:
    lines = (match[0] for match in re.finditer(r"[^\n]+\n?|\n", text))
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                raise csv.Error("a cell runs on over the next rows")
            if any(map(str.strip, cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{error}. Is a closing quote missing?", file, line) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    later = [line for cell in cells for line in cell.split("\n")[1:]]
    return len(later) > 20 or any(delimiter in line and line[0].isdigit() for line in later)


def _delimiter(text: str, file: str, rating: Rating) -> str:
    if declared := re.match(r'"?sep=([\t;|,])', text):
        return declared[1]

    def merit(delimiter: str) -> tuple[bool, int, bool]:
        try:
            sample = list(islice(_text_rows(text, delimiter, file), SAMPLE))
        except InputError:
            return False, 0, False
        late = [len(cells) > 1 for _, cells in sample[len(sample) // 2 :]]
        splits = sum(late) > len(late) / 2
        return splits and delimiter != " ", rating(sample), splits

    best = max(_DELIMITERS, key=merit)
    return best if merit(best)[2] else ","


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        return "" if value != value else str(float(value)).removesuffix(".0")
    return "" if value is None or str(value) in ("NaT", "<NA>") else str(value)


def frame_rows(frame: pd.DataFrame) -> Rows:
    """Read a data frame, with its index as a column unless that merely counts rows."""
    import pandas as pd

    frame = pd.DataFrame(frame).copy()
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        names = [name or "time" for name in frame.index.names]
        frame = frame.reset_index(allow_duplicates=True, names=names)

    def rows() -> Iterator[Row]:
        yield 1, [str(name) for name in frame.columns]
        for line, values in enumerate(frame.itertuples(index=False, name=None), start=2):
            if any(cells := [_text(value) for value in values]):
                yield line, cells

    return Rows(rows(), len(frame) + 1)


def _parquet(content: bytes, file: str) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        source = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        size = source.metadata
        limits.require_within(
            size.num_rows * size.num_columns, limits.CELLS, "cells", "Split the file.", file
        )
        unzipped = sum(size.row_group(k).total_byte_size for k in range(size.num_row_groups))
        limits.require_within(unzipped, limits.TABLE_BYTES, "unzipped bytes", "Split it.", file)
        frame: pd.DataFrame = source.read(use_threads=False).to_pandas()
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"the Parquet file is damaged ({error}).", file) from None
    return frame


def _check_archive(content: bytes, file: str) -> None:
    """Refuse a workbook that is too large before the reader allocates its whole rectangle."""
    from openpyxl.utils import column_index_from_string

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unzipped = sum(member.file_size for member in archive.infolist())
        limits.require_within(unzipped, limits.TABLE_BYTES, "unzipped bytes", "Split it.", file)
        for name in archive.namelist():
            if "worksheets/" in name and name.endswith(".xml"):
                sheet = archive.read(name)
                columns = set(re.findall(rb' r="([A-Z]{1,3})\d', sheet))
                width = max((column_index_from_string(c.decode()) for c in columns), default=0)
                height = max(map(int, re.findall(rb'row r="(\d{1,12})"', sheet)), default=0)
                limits.require_within(
                    width * height, limits.CELLS // 10, "cells", "Save it as CSV.", file
                )


def _workbook_rows(content: bytes, file: str, sheet: str | None, rating: Rating) -> Rows:
    from python_calamine import CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _check_archive(content, file)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f'no sheet "{sheet}".{did_you_mean(sheet, book.sheet_names)}', file)
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in ([sheet] if sheet else book.sheet_names)
        }
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # The reader's panics do not derive from Exception.
        raise InputError(f"the workbook is damaged or encrypted ({error}).", file) from None

    def rows(name: str) -> Iterator[Row]:
        for line, values in enumerate(sheets[name], start=1):
            if any(map(str.strip, cells := [_text(value) for value in values])):
                yield line, cells

    ratings = {name: rating(list(islice(rows(name), SAMPLE))) for name in sheets if sheets[name]}
    # A header with two known names, such as the time and a sensor, is more than a cover page.
    best = [name for name in ratings if ratings[name] >= min(max(ratings.values()), 2)]
    if len(best) > 1:
        raise InputError(
            f"has the sheets {', '.join(best)}. Name each one to read with --sheet NAME.", file
        )
    if not best:
        return Rows(iter(()), 0)
    return Rows(rows(best[0]), len(sheets[best[0]]), None, [n for n in ratings if n != best[0]])
