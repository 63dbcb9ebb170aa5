"""Tables that stand side by side, each sensor with a time column of its own."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from pipewarden._tables.header import folded, split_unit
from pipewarden._tables.layouts import SENSOR_NAMES, VALUE_NAMES, without_suffix
from pipewarden._tables.naming import words
from pipewarden._tables.table import InputTable
from pipewarden._tables.times import TIME_NAMES, TIME_WORDS, clock_columns, date_columns


def _heading(name: str) -> str:
    """Return a heading without what pandas does to one that is empty or repeated."""
    return folded(without_suffix(split_unit(re.sub(r"\.\d+$|^Unnamed: \d+$", "", name))[0]))


def _is_named_so(names: list[str], column: int, first: int) -> bool:
    """Tell a time column that is called as the `first` is, or after a sensor beside it."""
    beside = [
        words(name) for name in names[max(column - 1, 0) : column + 2] if name != names[column]
    ]
    rest = [word for word in words(names[column]) if not re.search(TIME_WORDS, word)]
    return names[column] == names[first] or (
        rest != words(names[column]) and bool(rest) and rest in beside
    )


def _time_columns(
    table: InputTable, names: list[str], ids: Collection[str]
) -> tuple[list[int], list[int]]:
    """Return the columns that are some sensors' own time, and a column of days that all share."""
    dates = date_columns(table, ids)
    if len(dates) > 1:
        # A date that seldom changes describes the readings, as that of a calibration does.
        return [
            c
            for c in dates
            if c == dates[0]
            or _is_named_so(names, c, dates[0])
            or len(table.columns[c].distinct()[0]) > np.sum(~table.columns[c].matches("")) / 2
        ], []
    found = clock_columns(table, ids)
    if not (found or dates):
        found = [
            column
            for column, name in enumerate(names)
            if table.names[column] not in ids
            and (name in TIME_NAMES or re.search(TIME_WORDS, name) or not (name or names[0]))
            and not table.columns[column].matches("").all()
        ]
    return [column for column in found if _is_named_so(names, column, found[0])], dates


def side_by_side(table: InputTable, ids: Collection[str]) -> list[InputTable]:
    """Split a table so that each value goes with the time column on its left."""
    names, width = list(map(_heading, table.names)), len(table.names)
    times, shared = _time_columns(table, names, ids)
    starts = [c for k, c in enumerate(times) if not k or c > times[k - 1] + 1]
    stated = [folded(name or "?") for name in (table.dialect.time_column, table.dialect.tag_column)]
    is_long = set(names) & set(VALUE_NAMES) and any(names.count(n) == 1 for n in SENSOR_NAMES)
    if len(starts) < 2 or is_long or any(names.count(name) == 1 for name in stated):
        return [table]
    edges = [column for column, name in enumerate(names) if name == names[0]]
    if len(edges) != len(starts):
        if (
            times[-1] == width - 1
            and _is_named_so(names, times[-1], times[0])
            and times[0] > 0
            and not shared
        ):
            edges = [0, *(column + 1 for column in starts[:-1])]  # Each time follows its values.
        else:
            edges = [0, *(column for column in starts[1:] if column < width - 1)]
    if len(edges) < 2:
        return [table]
    if not all(_is_named_so(names, column, times[0]) for column in starts):
        table.warnings.append(
            f"{table.file}: each value goes with the time column on its left (--time-column)."
        )
    parts = []
    for start, end in zip(edges, [*edges[1:], width], strict=True):
        own = [column for column in range(start, end) if column not in shared]
        blank = np.all([table.columns[column].matches("") for column in own], axis=0)
        if not blank.all():
            parts.append(table.part([*shared, *own], np.flatnonzero(~blank)))
    return parts or [table]
