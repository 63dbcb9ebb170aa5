"""Where each sensor's cells are, in a table that is wide or long."""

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
from pipewarden._tables.table import InputTable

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


def has_numbers(table: InputTable, column: int) -> bool:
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


def _stated(table: InputTable, name: str | None) -> list[int]:
    return [table.require(name)] if name else []


def _tag_column(
    table: InputTable, others: Sequence[int], values: list[int], ids: Collection[str]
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
    table: InputTable, others: Sequence[int], ids: Collection[str]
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


def _rows_by_tag(table: InputTable, tag: int, unit: int | None) -> dict[tuple[str, str], Indices]:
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


def wide_form(table: InputTable, others: Sequence[int], ids: Collection[str]) -> list[Cells]:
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
