"""Which sensor a column is: by its heading, or by the title, sheet or file of one logger."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import PurePath

from pipewarden._kernel.channel import Channel
from pipewarden._kernel.units import is_unit
from pipewarden._tables.header import folded, split_unit
from pipewarden._tables.layouts import VALUE_NAMES, Cells, without_suffix
from pipewarden._tables.table import InputTable

REPLACED = "replaced"
"""The column in which `repair` marks its work."""

QUANTITY_WORDS = {
    word: quantity
    for quantity, words in {
        "pressure": "pressure press pres druck pression presion pressione druk",
        "flow": "flow flowrate inflow outflow durchfluss débit debit caudal portata debiet",
        "level": "level lvl depth niveau füllstand nivel livello",
        "temperature": "temperature temp temperatur temperatura",
        "status": "status state run running",
        "demand": "demand consumption",
        "head": "head hgl",
        "battery": "battery batt battv voltage signal rssi",
    }.items()
    for word in words.split()
}
_NAMING_KEY = re.compile(
    r"(?i)#? ?(toa5|(site|station|logger|sensor|tag|point|channel|location)?"
    r"[ _]?(id|name|no\.?)?)"
)
_KINDRED = ({"pressure", "head", "level"}, {"flow", "demand", "injection"})


def words(text: str) -> list[str]:
    """Return the words of a name, without their case and what stands between them."""
    return re.findall(r"[^\W_]+", text.casefold())


def _quantity(heading: str) -> str | None:
    return next((QUANTITY_WORDS[w] for w in words(heading) if w in QUANTITY_WORDS), None)


def _bare(heading: str) -> str:
    return without_suffix(re.sub(r"(?<=\S)\s*[(\[][^\[\]]*[)\]]$", "", heading))


def is_anonymous(heading: str) -> bool:
    """Tell a heading that any logger could have, such as `Value` or `Pressure (bar)`."""
    name = folded(re.sub(r"\.\d+$", "", _bare(heading)))
    return name in (*VALUE_NAMES, *QUANTITY_WORDS, "data") or (len(name) > 1 and is_unit(name))


def by_heading(names: Sequence[str], sensors: Sequence[Channel] | None) -> list[Channel | None]:
    """Match names exactly, else without a unit, else in any case where that leaves no doubt."""
    if sensors is None:
        return [
            Channel(split_unit(name)[0], "", "")
            if name not in ("", REPLACED, "RECORD") and not re.match(r"Unnamed: \d", name)
            else None
            for name in names
        ]
    exact = {channel.id: channel for channel in sensors}
    loose: dict[str, Channel | None] = {}
    for channel in sensors:
        key = folded(channel.id)
        loose[key] = None if key in loose else channel
    present = set(names)
    loose = {key: c for key, c in loose.items() if c and c.id not in present}
    found = [
        exact.get(name) or exact.get(short) or loose.get(folded(name)) or loose.get(folded(short))
        for name in names
        for short in [split_unit(name)[0]]
    ]
    bare = [folded(_bare(name)) for name in names]
    loose = {key: c for key, c in loose.items() if c not in found and bare.count(key) == 1}
    return [channel or loose.get(name) for channel, name in zip(found, bare, strict=True)]


def labels(table: InputTable, time_column: int) -> list[list[str]]:
    """List what may name a logger's table, the surest first.

    That is its time's heading, a title such as `Site: P1`, its sheet, its file, and other titles.
    """
    heading = re.sub(
        r"(?i)date|time ?stamp|time|zeit|\(.*\)|\.\d+$|unnamed.*", " ", table.names[time_column]
    )
    rows = [
        [part.strip() for cell in row for part in re.split(r"[:=]", cell) if part.strip()]
        for row in table.titles
    ]
    keyed = [value for row in rows for key, value in pairwise(row) if _NAMING_KEY.fullmatch(key)]
    # In a title that says more, such as "Interval: 15", a number or a unit is no name.
    others = [
        part
        for row in rows
        for part in row
        if len(row) == 1 or not (part.isdigit() or is_unit(part))
    ]
    stem = PurePath(table.file.removesuffix(".gz")).stem
    return [[heading.strip(" ._-")], keyed, [table.sheet], [stem], others]


def _mentions(label: str, sensor: str) -> bool:
    """Tell whether a label is an id, or holds it as whole words; a number must stand alone."""
    whole, part = (f" {' '.join(words(text))} " for text in (label, sensor))
    return bool(part.strip()) and (part == whole or (part in whole and not part.strip().isdigit()))


def _sensors_of(
    group: list[str], heading: str, alone: bool, sensors: Sequence[Channel]
) -> list[Channel]:
    """List the sensors that a column under these labels can be."""
    own, quantity = set(words(_bare(heading))), _quantity(heading)
    both = [
        sensor
        for sensor in sensors
        if own & (wanted := set(words(sensor.id)))
        and any(
            _mentions(label, " ".join(w for w in words(sensor.id) if w not in own))
            for label in group
        )
        and wanted >= own
    ]
    named = [s for s in sensors if any(_mentions(label, s.id) for label in group)]
    named = [s for s in named if not any(o.id != s.id and _mentions(o.id, s.id) for o in named)]
    if quantity and any(sensor.quantity == quantity for sensor in named):
        return both or [sensor for sensor in named if sensor.quantity == quantity]
    if quantity:
        return both or [
            s for s in named if alone and any({quantity, s.quantity} <= kin for kin in _KINDRED)
        ]
    # A heading with a number in it is likelier the id of a sensor that is not in the table.
    numbered = re.search(r"\d", re.sub(r"(?i)ch(annel)? ?\d", "", _bare(heading)))
    return both or (named if is_anonymous(heading) or (alone and not numbered) else [])


def by_label(
    groups: list[list[str]], columns: Sequence[Cells], sensors: Sequence[Channel]
) -> list[Channel | None]:
    """Match the columns of one logger's table by the first labels that leave no doubt."""
    for group in groups:
        options = [_sensors_of(group, c.name, len(columns) == 1, sensors) for c in columns]
        found = [own[0] if len(own) == 1 else None for own in options]
        found = [channel if found.count(channel) == 1 else None for channel in found]
        if any(found):
            return found
    return [None] * len(columns)


def stated_unit(table: InputTable) -> str | None:
    """Return the unit in a title such as `Units: m`."""
    for row in table.titles:
        match = re.fullmatch(r"(?i)(?:units?|einheit|uom)[:=\s]+(.+)", " ".join(row).strip())
        if match and is_unit(match[1]):
            return match[1]
    return None
