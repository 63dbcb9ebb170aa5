"""From the files on a command line to a network, readings and a baseline."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pipewarden._api.loading import NoModel, load_network, load_readings, readers_for
from pipewarden._files.reading import is_range
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.network import Network
from pipewarden._kernel.options import RESERVED
from pipewarden._kernel.readings import Readings
from pipewarden._tables.dialect import TABLES


def network_and_tables(
    files: Sequence[str], options: Mapping[str, str]
) -> tuple[Network, list[str]]:
    """Load the first file as the network, unless it is itself a table of readings."""
    first = files[0]
    if first.casefold().removesuffix(".gz").endswith((*TABLES, ".zip")) and not readers_for(first):
        return NoModel(), list(files)
    return load_network(first, **options), list(files[1:])


def given(dialect: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the table flags that the user gave."""
    return {key: value for key, value in dialect.items() if value}


def load_baselines(
    baselines: Sequence[str], sensors: str | None, dialect: Mapping[str, Any]
) -> list[Readings | str]:
    """Return the ranges as they are, and the files joined into one record."""
    ranges = [text for text in baselines if is_range(text)]
    files = [text for text in baselines if text not in ranges]
    if not files:
        return list(ranges)
    return [load_readings(files, sensors, **dialect), *ranges]


def method_options(options: Mapping[str, str]) -> Mapping[str, Any]:
    """Return the `--set` options, which must not be named like an argument of the command."""
    for key in options.keys() & RESERVED:
        raise InputError(f'"{key}" is not an option of a method. See --help for its own flag.')
    return options
