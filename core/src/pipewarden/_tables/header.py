"""Telling a table's header and its rows of data from titles, units and totals."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import TypeAlias

from pipewarden._files.writing import from_text
from pipewarden._kernel.errors import InputError
from pipewarden._tables.dialect import Dialect
from pipewarden._tables.numbers import is_missing, is_number
from pipewarden._tables.stamps import looks_like_clock, looks_like_date
from pipewarden.units import is_unit

Row: TypeAlias = tuple[int, list[str]]
"""A line's number, and its cells."""

_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^\[\]]*)[)\]]")
_TIME_HEADING = re.compile(r"(date|time|timestamp|date[ /_]?time|zeit|datum)( ?\(.*\))?", re.I)
_FOOTER = re.compile(r"(grand )?total|sum|mean|average|min(imum)?|max(imum)?|count", re.I)


def folded(name: str) -> str:
    """Return a name without its case, spacing and underscores."""
    return re.sub(r"[\s_]+", " ", name).strip().casefold()


def tidy(cell: str) -> str:
    """Return a name without stray spaces and invisible marks."""
    return from_text(cell.replace("\u200b", "").replace("\ufeff", "").strip())


def split_unit(heading: str) -> tuple[str, str | None]:
    """Split `flow (L/s)` into its name and unit."""
    match = _BRACKETED.fullmatch(heading) if len(heading) < 200 else None
    return (match[1], match[2].strip()) if match and is_unit(match[2]) else (heading, None)


def _is_data(cells: Sequence[str]) -> bool:
    filled = islice(filter(None, map(str.strip, cells)), 4)
    return is_number(cells[0].strip()) or any(
        looks_like_date(cell) or looks_like_clock(cell) for cell in filled
    )


def units_in(cells: Sequence[str], lenient: bool) -> list[str | None] | None:
    """Return each column's unit if this is a row of units. If `lenient`, some may be unknown."""
    units = [re.sub(r"^\((.*)\)$|^\[(.*)\]$", r"\1\2", cell.strip()).strip(" -–") for cell in cells]
    filled = list(filter(None, units))
    unknown = sum(not is_unit(unit) for unit in filled)
    # The first cell may be the time's format instead of a unit.
    allowed = (len(filled) + bool(units[0])) // 2 if lenient else 0
    if unknown > allowed or _is_data(cells) or any(map(is_number, filled)):
        return None
    return [unit or None for unit in units]


def _is_time_heading(cell: str) -> bool:
    return bool(_TIME_HEADING.fullmatch(cell.strip()))


def find_header(sample: Sequence[Row], expected: Collection[str]) -> tuple[int, int | None]:
    """Return how many expected names the likeliest header holds, and its place in the sample."""
    merits = [
        (
            len({folded(split_unit(tidy(cell).lstrip("# "))[0]) for cell in cells} & set(expected)),
            sum(1 for cell in cells if cell.strip()) + (not cells[0].strip()),
            -index,
        )
        for index, (_, cells) in enumerate(sample)
        if not _is_data(cells)
    ]
    return (max(merits)[0], -max(merits)[2]) if merits else (0, None)


def split_header(
    sample: list[Row], expected: Collection[str], dialect: Dialect, file: str
) -> tuple[list[str], list[Row]]:
    """Return the header, the file's own or the user's, and the rows after it."""
    _, place = find_header(sample, expected)
    data = [index for index, (_, cells) in enumerate(sample) if _is_data(cells) and cells[1:]]
    if place is not None and not any(map(_is_time_heading, sample[place][1])):
        # A title that names sensors stands above the header, which names the time.
        above_data = [
            k for k in range(place + 1, len(sample)) if k not in data and {k + 1, k + 2} & set(data)
        ]
        place = next((k for k in above_data[:4] if any(map(_is_time_heading, sample[k][1]))), place)
    if place is not None:
        heading = sample[place][1]
        width = sum(1 for cell in heading if cell.strip())
        above = [sample[index][1] for index in data if index < place]
        is_title = dialect.columns and width < len(dialect.columns) - 1
        if not (is_title or any(sum(map(is_number, row)) >= max(width - 1, 2) for row in above)):
            return heading, sample[place + 1 :]
    body = sample[data[0] if data else 0 :]
    line, first = body[0]
    if not dialect.columns:
        raise InputError("has no header. Name its columns with --columns time,NAME,...", file, line)
    if len(dialect.columns) != len(first):
        cause = f"has {len(first)} columns, but --columns names {len(dialect.columns)}."
        raise InputError(cause, file, line)
    return list(dialect.columns), body


def _is_remark(cells: list[str]) -> bool:
    """Tell a row of totals, or a lone sentence such as "2 rows selected"."""
    first, rest = cells[0].strip(), cells[1:]
    if _FOOTER.fullmatch(first.rstrip(":")):
        return all(is_number(cell) or is_missing(cell) for cell in rest)
    return not any(rest) and " " in first and not _is_data(cells)


def odd_starts(headings: list[list[str]]) -> str:
    """Return a pattern for the first cell of the rows that `data_rows` may leave out."""
    repeated = "|".join(re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", row[0]) for row in headings)
    return f"|#.*|({_FOOTER.pattern}):*|{repeated}"


def data_rows(
    rows: Iterator[Row], headings: list[list[str]], file: str, warnings: list[str]
) -> Iterator[Row]:
    """Pad rows to the header's width, and leave out comments, totals and repeated headings."""
    width, short, skipped = len(headings[0]), [], []
    for line, cells in rows:
        if not (cells[0][:1].isdigit() and cells[1:]):
            if cells[:width] in headings or (cells[0][:1] == "#" and not any(cells[2:])):
                continue
            if width > 1 and _is_remark(cells):
                skipped.append(line)
                continue
        if len(cells) > width and any(map(str.strip, cells[width:])):
            raise InputError(
                f"has {len(cells)} cells where the header has {width}. With decimal commas, "
                "the columns must be separated by semicolons.",
                file,
                line,
            )
        if len(cells) < width:
            short.append(line)
        yield line, cells if len(cells) == width else (cells + [""] * width)[:width]
    for lines, what in ((short, "ends early; the rest is empty"), (skipped, "is not data")):
        if lines:
            more = f" (and {len(lines) - 1} more)" if len(lines) > 1 else ""
            warnings.append(f"{file}, line {lines[0]}{more}: the row {what}.")
