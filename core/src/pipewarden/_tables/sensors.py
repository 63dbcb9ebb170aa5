"""The sensors table, in and out."""

from __future__ import annotations

import math
import re

import numpy as np

from pipewarden._kernel.channel import Channel
from pipewarden._tables.dialect import Dialect
from pipewarden._tables.header import folded, split_unit
from pipewarden._tables.numbers import is_number
from pipewarden._tables.table import InputTable, Source, read_one_table

FORMAT = 1
"""What an optional `format` column must say; a table without one is of format 1."""

_COLUMNS = {
    "id": ("id", "sensor", "sensor id", "name", "tag"),
    "quantity": ("quantity", "type", "kind"),
    "at": ("at", "location", "place", "position"),
    "unit": ("unit", "units"),
    "sigma": ("sigma", "noise", "sd", "std"),
}
_NUMBERS = ("scale", "offset", "rollover", "elevation", "x", "y")


def read_sensors(source: Source, dialect: Dialect) -> tuple[Channel, ...]:
    """Read a table of `id, quantity, at, unit, sigma`; further columns become `extras`."""
    table = read_one_table(source, dialect, [name for names in _COLUMNS.values() for name in names])
    columns = {key: table.require(*_COLUMNS[key]) for key in ("id", "quantity")}
    at = table.find(*_COLUMNS["at"])
    unit, sigma = table.find(*_COLUMNS["unit"]), table.find(*_COLUMNS["sigma"])
    ids, quantities = (table.texts(column) for column in columns.values())
    places = [""] * len(table) if at is None else table.texts(at)
    units = [""] * len(table) if unit is None else table.texts(unit)
    sigmas = [math.nan] * len(table) if sigma is None else table.numbers(sigma).tolist()
    _refuse_grouped_places(table, places)
    extras = _extras(table, {*columns.values(), at, unit, sigma})
    channels: dict[str, Channel] = {}
    for row, id_ in enumerate(ids):
        for key, text in zip(columns, (id_, quantities[row]), strict=True):
            if not text:
                raise table.error(f'"{key}" is empty.', row)
        if sigmas[row] <= 0:
            raise table.error(f"sigma must be above 0, or empty, not {sigmas[row]:g}.", row)
        own = {name: texts[row] for name, texts in extras.items() if texts[row]}
        if own.pop("format", str(FORMAT)) != str(FORMAT):
            raise table.error(f"this pipewarden reads sensor tables of format {FORMAT} only.", row)
        channel = Channel(
            id=id_,
            quantity=quantities[row].casefold(),
            at=places[row],
            unit=units[row] or None,
            sigma=None if math.isnan(sigmas[row]) else sigmas[row],
            extras=own,
            origin=(table.file, int(table.lines[row])),
        )
        if (first := channels.setdefault(id_, channel)) != channel:
            raise table.error(f'sensor "{id_}" is already listed on line {first.origin[1]}.', row)
    return tuple(channels.values())


def _refuse_grouped_places(table: InputTable, places: list[str]) -> None:
    """Refuse 37.500 beside decimal commas: `at` is a name here, and would become 37.5 m."""
    if table.decimal_mark == "," and all(map(is_number, places)):
        for row, place in enumerate(places):
            if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", place):
                remedy = "Leave it out of a distance; for an id, add --decimal point."
                raise table.error(f'the point in "{place}" may mark thousands. {remedy}', row)


def _extras(table: InputTable, used: set[int | None]) -> dict[str, list[str]]:
    extras = {}
    for column, name in enumerate(table.names):
        if column not in used and name:
            key, texts = folded(name).replace(" ", "_"), table.texts(column)
            bare, unit = split_unit(name)
            if folded(bare) in _NUMBERS:
                key, rows = folded(bare), np.flatnonzero(list(map(is_number, texts)))
                suffix = f" {unit}" if unit and key == "elevation" else ""
                for row, value in zip(rows, table.numbers(column, rows).tolist(), strict=True):
                    texts[row] = repr(value).removesuffix(".0") + suffix
            extras[key] = texts
    return extras
