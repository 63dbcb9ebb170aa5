"""From files to a network, sensors and readings."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, cast

import attrs

from pipewarden import limits
from pipewarden._api.converting import with_stated_datum
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.network import Network
from pipewarden._kernel.options import configured
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.registry import registry
from pipewarden._kernel.roles import NetworkModel
from pipewarden._tables import logged
from pipewarden._tables.dialect import Dialect
from pipewarden._tables.sensors import read_sensors
from pipewarden._tables.table import Source
from pipewarden.capabilities import Graph
from pipewarden.files import read_bytes, read_toml
from pipewarden.units import Units

if TYPE_CHECKING:
    import pandas as pd

Sensors: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Iterable[Channel]"

_PLAIN_UNITS = Units(
    {"flow": "m3/s", "pressure": "Pa", "temperature": "K", "status": "1"}
    | {"head": "m", "level": "m", "demand": "m3/s", "injection": "m3/s"},
    density=1000.0,
)


@attrs.frozen
class NoModel(Network):
    """Stands in where readings are judged by themselves; it offers no capability."""

    name: str = "a record without a model"
    units: Units = _PLAIN_UNITS
    default_detector: ClassVar[str | None] = "water-balance"

    def describe(self) -> Mapping[str, str]:
        """Say that there is nothing to describe."""
        return {"Model": "none"}


def readers_for(path: str | os.PathLike[str]) -> dict[str, type[NetworkModel]]:
    """Return the installed readers that take a file of this name."""
    name = Path(path).name.casefold().removesuffix(".gz")
    readers = registry().of_role(NetworkModel)
    return {kind: reader for kind, reader in readers.items() if name.endswith(reader.suffixes)}


def load_network(path: str | os.PathLike[str], /, **options: object) -> Network:
    """Read a network file with the plugin that knows its kind; `options` go to that reader."""
    path, readers = Path(path), readers_for(path)
    if not path.is_file():
        read_bytes(path, limit=0)  # Says why, and suggests a name.
    if not readers:
        known = registry().of_role(NetworkModel).values()
        suffixes = ", ".join(sorted({suffix for reader in known for suffix in reader.suffixes}))
        raise InputError(
            f"is not a network that an installed plugin reads ({suffixes or 'there is none'})."
            f"{registry().reminder()}",
            path,
        )
    kind = next(iter(readers))
    if ".toml" in map(str.casefold, path.suffixes):
        kind = read_toml(path, newest_format=None).text("kind", choices=readers)
    network = configured(readers[kind], options).load(path)
    if isinstance(network, Graph):
        size = len(network.layout.nodes) + len(network.layout.links)
        limits.require_within(size, limits.ELEMENTS, "nodes and links", "Model a part.", path)
    return network


def is_table(source: object) -> bool:
    """Tell a file or data frame from a collection of them."""
    return isinstance(source, str | os.PathLike) or hasattr(source, "iloc")


def load_sensors(source: Sensors, /, **dialect: object) -> tuple[Channel, ...]:
    """Read a sensors table; `dialect` is as for `load_readings`."""
    options = configured(Dialect, dialect)
    if is_table(source):
        channels = read_sensors(cast("Source", source), attrs.evolve(options, columns=(), sheet=()))
    else:
        channels = tuple(cast("Iterable[Channel]", source))
    return tuple(
        channel
        if channel.conversion
        else with_stated_datum(logged.as_flow(channel), options.pressure)
        for channel in channels
    )


def load_readings(
    source: Source | Sequence[Source], /, sensors: Sensors | None = None, **dialect: Any
) -> Readings:
    """Read one or more files or data frames, joined on time, in the units they are written in.

    `dialect` settles what a file leaves open: `dates`, `timezone`, `decimal`, `pressure`,
    `columns`, `missing`, `duplicates`, `encoding`, `sheet`, `logger_zone`, `step`, `time_column`,
    `tag_column`, `value_column`, `quality_column` and `good_quality`, as on the command line.
    """
    return _load(source, sensors, dialect, as_logged=False)


def load_logged(
    source: Source | Sequence[Source], /, sensors: Sensors | None = None, **dialect: Any
) -> Readings:
    """Read as `load_readings` does, but leave `on_common_times` until more have come."""
    return _load(source, sensors, dialect, as_logged=True)


def _load(
    source: Source | Sequence[Source],
    sensors: Sensors | None,
    dialect: Mapping[str, Any],
    as_logged: bool,
) -> Readings:
    from pipewarden._tables.joining import read_readings

    options = configured(Dialect, dialect)
    sources = cast("list[Source]", [source] if is_table(source) else source)
    if not sources:
        raise InputError("no file of readings was given.")
    channels = None
    if sensors is not None:
        channels = [channel.as_written() for channel in load_sensors(sensors, **dialect)]
        if all(getattr(one, "attrs", {}).get(logged.DECODED) for one in sources):
            channels = list(map(logged.decoded, channels))
    readings = read_readings(sources, channels, options, as_logged=as_logged)
    readings = readings.relabelled(
        [with_stated_datum(c, options.pressure) for c in readings.channels]
    )
    return attrs.evolve(readings, sources=(tuple(sources), options))
