"""Where each sensor's cells are, in a table that is wide, long, or several side by side."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import attrs
import numpy as np

from pipewarden._kernel.arrays import Indices
from pipewarden._kernel.errors import InputError, listed
from pipewarden._tables.header import folded, split_unit, tidy
from pipewarden._tables.numbers import is_number
from pipewarden._tables.quality import is_quality, quality_heading
from pipewarden._tables.stamps import looks_like_date
from pipewarden._tables.table import Table
from pipewarden._tables.times import TIME_NAMES, TIME_WORDS, date_columns

SENSOR_NAMES = (
    *("sensor", "sensor id", "tag", "tagname", "tag name", "tagpath", "tag path", "fullname"),
    *("varname", "valuename", "name", "variable", "point", "point name", "item", "itemid"),
    *("nodeid", "path", "tagid", "id"),
)
VALUE_NAMES = (
    *("value", "reading", "measurement", "val", "wert", "messwert", "valeur", "valor", "valore"),
    *("varvalue", "realvalue", "valuey", "valueasreal", "floatvalue"),
    *("valueasinteger", "intvalue", "vvalue", "svalue", "stringvalue"),
)
"""Where a long table has several of these, a sensor's values are in the first that it fills."""


@attrs.frozen(eq=False)
class Cells:
    """The values under one name: a column, some rows of it or all, and their quality columns."""

    name: str
    unit: str | None
    column: int
    rows: Indices | None = None
    quality: tuple[int, ...] = ()


def has_numbers(table: Table, column: int) -> bool:
    """Tell a column of readings, however damaged, from one of text."""
    if not table.columns[column].is_text:
        return bool(np.isfinite(table.columns[column].plain_numbers(".")[0]).any()) or bool(
            table.columns[column].matches("").all()
        )
    if any(map(is_number, table.columns[column].texts([0, len(table) // 2]))):
        return True
    try:
        table.numbers(column)
    except InputError:
        return any(map(is_number, table.columns[column].distinct()[0]))
    return True


def _time_columns(table: Table, ids: Collection[str]) -> list[int]:
    """List the columns that may each be some sensors' time; a date that never changes is not."""
    if dated := date_columns(table, ids):
        return dated
    names = [folded(re.sub(r"\.\d+$", "", split_unit(name)[0])) for name in table.names]
    style = (
        r"(.* )?time(stamp)?( \w+)?"
        if names[0] != "time" and re.search(r"\btime", names[0])
        else r"(?!)"
    )
    return [
        column
        for column, name in enumerate(names)
        if table.names[column] not in ids
        and ((name == names[0] and (name in TIME_NAMES or not name)) or re.fullmatch(style, name))
        and not table.columns[column].matches("").all()
    ]


def side_by_side(table: Table, ids: Collection[str]) -> list[Table]:
    """Split a table in which each sensor has a time column of its own."""
    times, width = _time_columns(table, ids), len(table.names)
    starts = [c for k, c in enumerate(times) if not k or c > times[k - 1] + 1]
    if len(starts) < 2:
        return [table]
    names = [folded(re.sub(r"\.\d+$", "", name)) for name in table.names]
    if table.dialect.time_column and names.count(folded(table.dialect.time_column)) == 1:
        return [table]
    again = [column for column, name in enumerate(names) if name == names[0]]
    if len(again) == len(starts):
        edges = again
    elif table.dialect.tag_column or sum(name in VALUE_NAMES for name in names) == 1:
        return [table]
    elif times[0] > 0 and times[-1] == width - 1:
        edges = [0, *(column + 1 for column in starts[:-1])]
    else:
        edges = [0, *(c for c in starts[1:] if c < width - 1 and _is_a_time(table, c))]
    first = table.columns[starts[0]].cells
    if len(edges) < 2 or (
        len(set(names) - {names[0]}) == width - len(again)
        and ids
        and all(table.columns[column].cells.equals(first) for column in starts)
        and not set(names) & set(VALUE_NAMES)
    ):
        return [table]
    parts = []
    for start, end in zip(edges, [*edges[1:], width], strict=True):
        blank = np.all([column.matches("") for column in table.columns[start:end]], axis=0)
        if not blank.all():
            parts.append(table.part(range(start, end), np.flatnonzero(~blank)))
    return parts


def _is_a_time(table: Table, column: int) -> bool:
    """Tell the time of readings from a date that describes them, such as a last calibration's."""
    cells = table.columns[column]
    filled = int(np.sum(~cells.matches("")))
    same_kind = folded(table.names[column]) in TIME_NAMES or not table.names[column]
    return (
        same_kind
        or len(set(cells.distinct()[0]) - {""}) > filled / 2
        or (
            bool(re.search(TIME_WORDS, folded(table.names[column])))
            and len(cells.distinct()[0]) > 2
            and column + 1 < len(table.names)
            and bool(re.search(TIME_WORDS, folded(table.names[column + 1])))
        )
    )


def _stated(table: Table, name: str | None) -> list[int]:
    return [table.require(name)] if name else []


def _tag_column(
    table: Table, others: Sequence[int], values: list[int], ids: Collection[str]
) -> int | None:
    if table.dialect.tag_column:
        return table.require(table.dialect.tag_column)
    known = {folded(id_) for id_ in ids}
    if not values and any(folded(split_unit(table.names[c])[0]) in known for c in others):
        return None
    named = table.find(*SENSOR_NAMES)
    if known and (values or len(others) <= 6):
        counts = {
            c: len(known & {folded(tidy(text)) for text in table.columns[c].distinct()[0]})
            for c in others
            if c not in values and not quality_heading(table.names[c])
        }
        if any(counts.values()):
            return max(
                counts, key=lambda column: (column == named and counts[column] > 0, counts[column])
            )
        if named is not None and has_numbers(table, named):
            return None  # A logger's serial number, or a count of rows.
    if len(others) == 2 and named is None and not has_numbers(table, others[0]):
        names = table.columns[others[0]].distinct()[0]
        return others[0] if len(names) > 1 and not any(map(looks_like_date, names)) else None
    return named if named in others else None


def long_form(
    table: Table, others: Sequence[int], ids: Collection[str]
) -> tuple[list[Cells], tuple[int, ...]] | None:
    """Return each tag's cells and the columns that name them, if each row is one reading."""
    values = _stated(table, table.dialect.value_column) or [
        column for name in VALUE_NAMES if (column := table.find(name)) is not None
    ]
    tag, unit = (
        _tag_column(table, others, values, ids),
        table.find("unit", "units", "uom", "engunits", "unitsabbreviation", "einheit"),
    )
    if tag is None:
        return None
    quality = _stated(table, table.dialect.quality_column) or [
        c
        for c in others
        if c not in (tag, *values) and (h := quality_heading(table.names[c])) and not h["tag"]
    ]
    rest = [column for column in others if column not in (tag, unit, *values, *quality)]
    if not values:
        if len(others) == 2 and not rest:
            rest, quality = quality, []
        if len(rest) != 1:
            if table.dialect.tag_column or ids:
                raise table.error(
                    f"which of {listed([table.names[c] for c in rest])} holds the values? "
                    "Name it with --value-column."
                )
            return None
        values, rest = rest, []
    if unused := [table.names[c] for c in rest if table.names[c] not in ("", "replaced")]:
        table.warnings.append(
            f"{table.file}: columns not used: {listed(unused)} (--quality-column)."
        )
    filled = [~table.columns[c].matches("|null|\\\\n") for c in values] if values[1:] else []
    cells = []
    for (name, own_unit), rows in _rows_by_tag(table, tag, unit).items():
        column = next(
            (c for c, has in zip(values, filled, strict=False) if has[rows].any()), values[0]
        )
        cells.append(Cells(name, own_unit or table.units[column], column, rows, tuple(quality)))
    return cells, (tag,) if unit is None else (tag, unit)


def _rows_by_tag(table: Table, tag: int, unit: int | None) -> dict[tuple[str, str], Indices]:
    tags, which = table.columns[tag].distinct()
    units, which_unit = ([""], 0) if unit is None else table.columns[unit].distinct()
    pairs = which * len(units) + which_unit
    order = np.argsort(pairs, kind="stable")
    found: dict[tuple[str, str], Indices] = {}
    for rows in np.split(order, np.flatnonzero(np.diff(pairs[order])) + 1):
        first, second = divmod(int(pairs[rows[0]]), len(units))
        key = (tidy(tags[first]), tidy(units[second]))
        if not key[0]:
            raise table.error("the sensor's name is missing.", int(rows[0]))
        found[key] = np.union1d(found[key], rows) if key in found else rows
    return found


def wide_form(table: Table, others: Sequence[int], ids: Collection[str]) -> list[Cells]:
    """Return each column of values, with the quality column named after it or next to it."""
    known = {folded(id_) for id_ in ids}
    quality = _stated(table, table.dialect.quality_column)
    quality = [c for c in others if quality and table.names[c] == table.names[quality[0]]] or [
        c for c in others if folded(table.names[c]) not in known and is_quality(table, c)
    ]
    values = _stated(table, table.dialect.value_column) or [c for c in others if c not in quality]
    stems = {c: folded(without_suffix(split_unit(table.names[c])[0])) for c in values}
    own: dict[int, list[int]] = {column: [] for column in values}
    for column in quality:
        heading = quality_heading(table.names[column])
        left = [c for c in values if c < column]
        if heading and heading["tag"]:
            owners = [c for c in values if stems[c] == folded(heading["tag"])]
        else:
            alone = [table.names[c] for c in quality].count(table.names[column]) == 1
            owners = values if alone and len(left) in (0, len(values)) else left[-1:]
        for owner in owners:
            own[owner].append(column)
        if not owners:
            own[column] = []
    return [Cells(table.names[c], table.units[c], c, None, tuple(own[c])) for c in sorted(own)]


def without_suffix(name: str) -> str:
    """Return the tag in a heading such as `P1.Value`, or WinCC's `P1 ValueY`."""
    return re.sub(r"(?i)(?<=\S)[\s._:/-]+(valuey?|val|wert)$", "", name)
