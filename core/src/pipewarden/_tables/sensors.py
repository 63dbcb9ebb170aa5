"""The sensors table, in and out."""

from __future__ import annotations

import math
import re

from pipewarden._kernel.channel import Channel
from pipewarden._tables.dialect import Dialect
from pipewarden._tables.grid import Grid, Source, read_grid
from pipewarden._tables.header import folded
from pipewarden._tables.numbers import is_number

FORMAT = 1
"""What an optional `format` column must say; a table without one is of format 1."""

_COLUMNS = {
    "id": ("id", "sensor", "sensor id", "name", "tag"),
    "quantity": ("quantity", "type", "kind"),
    "at": ("at", "location", "place", "position"),
    "unit": ("unit", "units"),
    "sigma": ("sigma", "noise", "sd", "std"),
}


def read_sensors(source: Source, dialect: Dialect) -> tuple[Channel, ...]:
    """Read a table of `id, quantity, at, unit, sigma`; further columns become `extras`."""
    grid = read_grid(source, dialect, [name for names in _COLUMNS.values() for name in names])
    columns = {key: grid.require(*_COLUMNS[key]) for key in ("id", "quantity", "at")}
    unit, sigma = grid.find(*_COLUMNS["unit"]), grid.find(*_COLUMNS["sigma"])
    ids, quantities, places = (grid.texts(column) for column in columns.values())
    units = [""] * len(grid) if unit is None else grid.texts(unit)
    sigmas = [math.nan] * len(grid) if sigma is None else grid.numbers(sigma).tolist()
    _refuse_grouped_places(grid, places)
    extras = _extras(grid, {*columns.values(), unit, sigma})
    channels: dict[str, Channel] = {}
    for row, id_ in enumerate(ids):
        for key, text in zip(columns, (id_, quantities[row], places[row]), strict=True):
            if not text:
                raise grid.error(f'"{key}" is empty.', row)
        if sigmas[row] <= 0:
            raise grid.error(f"sigma must be above 0, or empty, not {sigmas[row]:g}.", row)
        own = {name: texts[row] for name, texts in extras.items() if texts[row]}
        if own.pop("format", str(FORMAT)) != str(FORMAT):
            raise grid.error(f"this pipewarden reads sensor tables of format {FORMAT} only.", row)
        channel = Channel(
            id=id_,
            quantity=quantities[row].casefold(),
            at=places[row],
            unit=units[row] or None,
            sigma=None if math.isnan(sigmas[row]) else sigmas[row],
            extras=own,
            origin=(grid.file, int(grid.lines[row])),
        )
        if (first := channels.setdefault(id_, channel)) != channel:
            raise grid.error(f'sensor "{id_}" is already listed on line {first.origin[1]}.', row)
    return tuple(channels.values())


def _refuse_grouped_places(grid: Grid, places: list[str]) -> None:
    """Refuse 37.500 beside decimal commas: `at` is a name here, and would become 37.5 m."""
    if grid.decimal_mark == "," and all(map(is_number, places)):
        for row, place in enumerate(places):
            if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", place):
                remedy = "Leave it out of a distance; for an id, add --decimal point."
                raise grid.error(f'the point in "{place}" may mark thousands. {remedy}', row)


def _extras(grid: Grid, used: set[int | None]) -> dict[str, list[str]]:
    return {
        folded(name).replace(" ", "_"): grid.texts(column)
        for column, name in enumerate(grid.names)
        if column not in used and name
    }
