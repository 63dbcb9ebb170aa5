"""Tables with a row for each reading: time, sensor and value, and perhaps unit and quality."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import attrs
import numpy as np

from pipewarden._kernel.arrays import Indices
from pipewarden._kernel.errors import InputError, listed
from pipewarden._tables.grid import Grid
from pipewarden._tables.header import folded, split_unit
from pipewarden._tables.numbers import is_missing, is_number
from pipewarden._tables.stamps import looks_like_date

SENSOR_NAMES = (
    "sensor",
    "sensor id",
    "tag",
    "tagname",
    "tag name",
    "name",
    "variable",
    "point",
    "id",
)
VALUE_NAMES = ("value", "reading", "measurement", "val")
_GOOD = re.compile(r"|good.*|ok|valid|true|192")


@attrs.frozen
class LongForm:
    """Which column holds what."""

    sensor: int
    value: int
    unit: int | None
    quality: int | None


def has_numbers(grid: Grid, column: int) -> bool:
    """Tell a column of readings, however damaged, from one of text."""
    try:
        grid.numbers(column)
    except InputError:
        return any(map(is_number, set(grid.texts(column))))
    return True


def long_form(grid: Grid, others: Sequence[int], ids: Collection[str]) -> LongForm | None:
    """Recognise the form in the columns other than time, by the sensors' `ids` if there are any."""
    known = {folded(id_) for id_ in ids}
    value = grid.find(*VALUE_NAMES)
    if value is None and any(folded(split_unit(grid.names[c])[0]) in known for c in others):
        return None
    sensor = grid.find(*SENSOR_NAMES)
    if len(others) <= 6:
        counts = {
            c: len(known & set(map(folded, set(grid.texts(c))))) for c in others if c != value
        }
        if any(counts.values()):
            sensor = max(counts, key=lambda column: counts[column])
    if len(others) == 2 and sensor is None and not has_numbers(grid, others[0]):
        names = set(grid.texts(others[0]))
        sensor = others[0] if len(names) > 1 and not any(map(looks_like_date, names)) else None
    if len(others) == 2 and sensor is not None and sensor in others:
        value = sum(others) - sensor
    if sensor is None or value is None:
        return None
    return LongForm(
        sensor, value, grid.find("unit", "units", "uom"), grid.find("quality", "status")
    )


def blank_bad_values(grid: Grid, form: LongForm) -> None:
    """Empty the values whose quality is bad; 192 and 0 are good and bad in OPC."""
    if form.quality is None:
        return
    words = [word.casefold() for word in grid.texts(form.quality)]
    doubtful = {word for word in set(words) if not _GOOD.fullmatch(word)}
    bad = {w for w in doubtful if is_missing(w) or w == "false" or (w == "0" and "192" in words)}
    grid.cells[[word in bad for word in words], form.value] = ""
    if unknown := sorted(doubtful - bad):
        grid.warnings.append(f"{grid.file}: values of quality {listed(unknown)} are taken as good.")


def rows_by_sensor(grid: Grid, form: LongForm) -> dict[tuple[str, str], Indices]:
    """Return the rows of each sensor and unit."""
    units = [""] * len(grid) if form.unit is None else grid.texts(form.unit)
    rows: dict[tuple[str, str], list[int]] = {}
    for row, key in enumerate(zip(grid.texts(form.sensor), units, strict=True)):
        if not key[0]:
            raise grid.error("the sensor's name is missing.", row)
        rows.setdefault(key, []).append(row)
    return {key: np.array(found) for key, found in rows.items()}
