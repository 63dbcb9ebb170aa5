"""Rows of text from any kind of table file, each with its line number."""

from __future__ import annotations

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import chain, islice
from typing import TypeAlias

import attrs
import pandas as pd

from pipewarden import limits
from pipewarden._files.reading import decode, read_bytes
from pipewarden._kernel.errors import InputError, did_you_mean
from pipewarden._tables.columns import Column, cell_text, csv_columns
from pipewarden._tables.dialect import TABLES, Dialect
from pipewarden._tables.header import Row

Rating: TypeAlias = Callable[[Sequence[Row], str], int]
"""How much the first rows, and the name of their sheet, look like the table that is wanted."""

SAMPLE = 60
"""A header must be among this many non-empty rows."""
_ZIP = b"PK\x03\x04"
_ASIDE = re.compile(r"(?i)__MACOSX|readme|licen[cs]e")
_DELIMITERS = "\t;|, "


@attrs.frozen
class Rows:
    """At most `count` non-empty rows. `delimiter` is `None` where cells had types of their own.

    `in_bulk` takes a line and a width, and returns the columns from that line on, if it can.
    """

    file: str
    rows: Iterator[Row]
    count: int
    delimiter: str | None = None
    in_bulk: Callable[[int, int], list[Column] | None] = lambda line, width: None
    sheet: str = ""
    unread_sheets: Sequence[str] = ()


def file_rows(file: str, dialect: Dialect, rating: Rating) -> Iterator[Rows]:
    """Read each table of a file by its content. Of several delimiters, the best `rating` wins."""
    content = read_bytes(file, limits.TABLE_BYTES)
    for name, member in _unzipped(content, file) if content.startswith(_ZIP) else [(file, content)]:
        if member.startswith(b"PAR1"):
            yield frame_rows(_parquet(member, name), name)
        elif member.startswith((_ZIP, b"\xd0\xcf\x11\xe0")):
            yield from _workbook_rows(member, name, dialect.sheet, rating)
        else:
            yield _csv_rows(decode(member, name, dialect.encoding), name, rating)


def _unzipped(content: bytes, file: str) -> Iterator[tuple[str, bytes]]:
    """Yield the tables in a zip file, or the file itself if it is a workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.require_within(size, limits.TABLE_BYTES, "unzipped bytes", "Split it.", file)
            names = sorted(archive.namelist())
            if any(name.startswith(("xl/", "[Content_Types]", "mimetype")) for name in names):
                yield file, content
                return
            names = [n for n in names if n.casefold().endswith(TABLES) and not _ASIDE.search(n)]
            if not names:
                raise InputError(f"the zip file holds no table ({', '.join(TABLES)}).", file)
            for name in names:
                yield f"{file}/{name}", archive.read(name)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise InputError(f"the workbook or zip is damaged or encrypted ({error}).", file) from None


def _csv_rows(text: str, file: str, rating: Rating) -> Rows:
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError("holds NUL bytes, so it is damaged or not a table.", file, line)
    delimiter = _delimiter(text, file, rating)

    def in_bulk(line: int, width: int) -> list[Column] | None:
        # Arrow does not skip the spaces between cells, nor those before a quote.
        if delimiter == " " or ('"' in text and f'{delimiter} "' in text):
            return None
        return csv_columns(text, line, delimiter, width)

    return Rows(file, _text_rows(text, delimiter, file), text.count("\n") + 1, delimiter, in_bulk)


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

    @cache
    def merit(delimiter: str) -> tuple[bool, int, bool]:
        try:
            sample = list(islice(_text_rows(text, delimiter, file), SAMPLE))
        except InputError:
            return False, 0, False
        late = [len(cells) > 1 for _, cells in sample[len(sample) // 2 :]]
        splits = sum(late) > len(late) / 2
        return splits and delimiter != " ", rating(sample, ""), splits

    best = max(_DELIMITERS, key=merit)
    return best if merit(best)[2] else ","


def frame_rows(frame: pd.DataFrame, file: str = "the data frame") -> Rows:
    """Read a data frame, with its index as a column unless that merely counts rows."""
    frame = pd.DataFrame(frame)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        names = [name or "time" for name in frame.index.names]
        frame = frame.copy().reset_index(allow_duplicates=True, names=names)

    def rows() -> Iterator[Row]:
        yield 1, [str(name) for name in frame.columns]
        # Mostly just the sample is asked for, and converting a whole column for it is slow.
        parts = (
            part.itertuples(index=False, name=None)
            for part in (frame.iloc[:SAMPLE], frame.iloc[SAMPLE:])
        )
        for line, values in enumerate(chain.from_iterable(parts), start=2):
            if any(cells := [cell_text(value) for value in values]):
                yield line, cells

    def in_bulk(line: int, width: int) -> list[Column] | None:
        if line < 2 or width != frame.shape[1]:
            return None
        return [Column.of_series(frame.iloc[line - 2 :, k]) for k in range(width)]

    return Rows(file, rows(), len(frame) + 1, None, in_bulk)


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
        size = sum(member.file_size for member in archive.infolist())
        limits.require_within(size, limits.TABLE_BYTES, "unzipped bytes", "Split it.", file)
        for name in archive.namelist():
            if "worksheets/" in name and name.endswith(".xml"):
                sheet = archive.read(name)
                columns = set(re.findall(rb' r="([A-Z]{1,3})\d', sheet))
                width = max((column_index_from_string(c.decode()) for c in columns), default=0)
                height = max(map(int, re.findall(rb'row r="(\d{1,12})"', sheet)), default=0)
                limits.require_within(
                    width * height, limits.CELLS // 10, "cells", "Save it as CSV.", file
                )


def _workbook_rows(
    content: bytes, file: str, wanted: Sequence[str], rating: Rating
) -> Iterator[Rows]:
    from python_calamine import CalamineWorkbook

    try:
        if content.startswith(_ZIP):
            _check_archive(content, file)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for name in set(wanted) - set(book.sheet_names):
            raise InputError(f'no sheet "{name}".{did_you_mean(name, book.sheet_names)}', file)
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in wanted or book.sheet_names
        }
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # The reader's panics do not derive from Exception.
        raise InputError(f"the workbook is damaged or encrypted ({error}).", file) from None

    def rows(name: str) -> Iterator[Row]:
        for line, values in enumerate(sheets[name], start=1):
            if any(map(str.strip, cells := [cell_text(value) for value in values])):
                yield line, cells

    ratings = {n: rating(list(islice(rows(n), SAMPLE)), n) for n in sheets if sheets[n]}
    # A header with two known names, such as the time and a sensor, is more than a cover page.
    best = wanted or [name for name in ratings if ratings[name] >= min(max(ratings.values()), 2)]
    if not best:
        raise InputError("is empty.", file)
    unread = [name for name in ratings if name not in best]
    for name in best:
        yield Rows(file, rows(name), len(sheets[name]), sheet=name, unread_sheets=unread)
