"""Our TOML files: versioned, with units, and with errors that name the line."""

from __future__ import annotations

import math
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import attrs

from pipewarden._files.reading import read_text
from pipewarden._kernel.errors import InputError, did_you_mean
from pipewarden.units import parse_value


@attrs.frozen
class TomlTable:
    """One table of a TOML file. A getter without a `default` requires its key."""

    entries: Mapping[str, Any]
    path: Path
    _source: str = attrs.field(default="", repr=False)
    _trail: tuple[str | int, ...] = ()

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def error(self, cause: str, key: str | None = None) -> InputError:
        """Return an error that points at this table, or at one of its keys."""
        trails = [(*self._trail, key), (key,)] if key is not None and key in self else []
        trails += [self._trail[:length] for length in range(len(self._trail), 0, -1)]
        lines = (_line_of(self._source, trail) for trail in trails)
        return InputError(cause, self.path, next(filter(None, lines), None))

    def allow(self, keys: Collection[str]) -> None:
        """Refuse any other key, which is usually a misspelling."""
        for key in self.entries:
            if key not in keys and (self._trail or key not in ("format", "kind")):
                hint = did_you_mean(key, keys) or f" Known here: {', '.join(keys)}."
                raise self.error(f'unknown key "{key}".{hint}', key)

    def _get(self, key: str, default: object = None) -> Any:
        if key not in self and default is None:
            raise self.error(f'"{key}" is missing.')
        return self.entries.get(key, default)

    def number(
        self,
        key: str,
        unit: str = "1",
        default: float | None = None,
        *,
        minimum: float = -math.inf,
        above: float = -math.inf,
        maximum: float = math.inf,
        density: float | None = None,
    ) -> float:
        """Return a finite number in the SI `unit`; a string may carry another unit."""
        written = self._get(key, default)
        try:
            value = parse_value(str(written), unit, density)
        except InputError as error:
            raise self.error(f"{key}: {error.cause}", key) from None
        for broken, rule in (
            (value < minimum, f"at least {minimum:g}"),
            (value <= above, f"above {above:g}"),
            (value > maximum, f"at most {maximum:g}"),
        ):
            if broken:
                suffix = "" if unit == "1" else f" {unit}"
                raise self.error(f"{key} must be {rule}{suffix}, not {written}.", key)
        return value

    def text(self, key: str, default: str | None = None, choices: Collection[str] = ()) -> str:
        """Return a string, one of `choices` if any. A whole number counts as its digits."""
        value = self._get(key, default)
        if isinstance(value, bool) or not isinstance(value, str | int):
            raise self.error(f"{key} must be text in quotes, not {value!r}.", key)
        if choices and value not in choices:
            raise self.error(f'{key} must be one of {", ".join(choices)}, not "{value}".', key)
        return str(value)

    def table(self, key: str) -> TomlTable:
        """Return a nested table, empty if there is none."""
        value = self._get(key, {})
        if not isinstance(value, dict):
            raise self.error(f"{key} must be a table, as in [{key}].", key)
        return TomlTable(value, self.path, self._source, (*self._trail, key))

    def tables(self, key: str) -> list[TomlTable]:
        """Return a list of tables, empty if there is none."""
        values = self._get(key, [])
        if not isinstance(values, list) or not all(isinstance(value, dict) for value in values):
            raise self.error(f"{key} must be a list of tables, as in [[{key}]].", key)
        return [
            TomlTable(value, self.path, self._source, (*self._trail, key, index))
            for index, value in enumerate(values)
        ]


def _line_of(source: str, trail: tuple[str | int, ...]) -> int | None:
    """Find the line of a key by following the text, since tomllib keeps no positions."""
    source = re.sub(r'(?m)^([^"\'#\n]*)#.*$', r"\1", source)
    position, name = 0, ""
    for step in trail:
        if isinstance(step, str):
            name = re.escape(step)
            pattern, skip = rf"(?<![\w-]){name}[\"']?[ \t]*[=\].]", 0
        elif re.match(rf"{name}[ \t]*\]\]", source[position : position + 200]):
            pattern, skip = rf"(?<=[\[. ]){name}[ \t]*\]\]", step
        else:
            pattern, skip = r"\{", step
        starts = [match.start() for match in re.compile(pattern).finditer(source, position)]
        if skip >= len(starts):
            return None
        position = starts[skip]
    return source.count("\n", 0, position) + 1


def read_toml(path: str | os.PathLike[str], newest_format: int | None = 1) -> TomlTable:
    """Read a TOML file that declares a `format` from 1 up to `newest_format`, if that is given."""
    source = read_text(path)
    try:
        table = TomlTable(tomllib.loads(source), Path(path), source)
    except (ValueError, RecursionError) as error:
        line = re.search(r" \(at line (\d+), column \d+\)", str(error))
        cause = str(error).replace(line[0], "") if line else str(error)
        raise InputError(
            f"not valid TOML: {cause}.", path, int(line[1]) if line else None
        ) from None
    if newest_format is None:
        return table
    version = table.entries.get("format")
    if version is None:
        raise table.error(f"the file must say its version: add `format = {newest_format}` on top.")
    if type(version) is not int:
        raise table.error(
            f"the format must be a bare number: `format = {newest_format}`.", "format"
        )
    if not 1 <= version <= newest_format:
        raise table.error(
            f"format {version!r} is unknown: this pipewarden reads up to format {newest_format}. "
            "A newer one may read it.",
            "format",
        )
    return table
