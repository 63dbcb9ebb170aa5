"""The tables in a file from `pandapipes.to_json`, read as plain data.

The file names Python classes to rebuild. None of them is imported or called.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

import pipewarden as pw
from pipewarden import limits
from pipewarden.files import read_text


@attrs.frozen
class JsonObject:
    """One row of a table, or the fields of one object. `label` names it in messages."""

    label: str
    fields: Mapping[str, Any]
    path: Path

    def error(self, cause: str) -> pw.InputError:
        """Return an error that names this record."""
        return pw.InputError(f"{self.label}: {cause}", self.path)

    def plain(self, value: object) -> Any:
        """Unwrap a value that is stored beside its class, perhaps as JSON within JSON."""
        if isinstance(value, dict) and "_object" in value:
            value = value["_object"]
            return _parse(value, self.path) if isinstance(value, str) else value
        return value

    def part(self, key: str) -> JsonObject:
        """Return a nested object. Its class, if it has one, becomes the field `_class`."""
        stored = self.fields.get(key)
        fields = self.plain(stored)
        if not isinstance(stored, dict) or not isinstance(fields, dict):
            raise self.error(f'"{key}" is missing or damaged.')
        return JsonObject(key, {**fields, "_class": stored.get("_class")}, self.path)

    def _finite(self, key: str, stored: object) -> float:
        value = self.plain(stored)
        if type(value) not in (int, float) or not -1e300 < value < 1e300:
            raise self.error(f"{key} must be a number, not {str(value)[:40]}.")
        return float(value)

    def number(self, key: str, default: float | None = None) -> float:
        """Return a finite number; an empty cell is the `default`, if there is one."""
        value = self.fields.get(key)
        empty = value is None or (isinstance(value, float) and math.isnan(value))
        return default if empty and default is not None else self._finite(key, value)

    def numbers(self, key: str) -> list[float]:
        """Return a list of finite numbers."""
        values = self.plain(self.fields.get(key))
        if not isinstance(values, list):
            raise self.error(f"{key} must be a list of numbers.")
        return [self._finite(key, value) for value in values]

    def flag(self, key: str) -> bool:
        """Return a yes or no, which is yes if the column is absent."""
        value = self.plain(self.fields.get(key, True))
        if value not in (True, False):
            raise self.error(f"{key} must be true or false, not {str(value)[:40]}.")
        return bool(value)

    def table(self, key: str) -> dict[int, JsonObject]:
        """Return a table's rows by their index, or none if there is no such table."""
        if key not in self.fields:
            return {}
        table = self.part(key)
        columns, index, data = (table.fields.get(part) for part in ("columns", "index", "data"))
        if not (
            isinstance(columns, list)
            and isinstance(index, list)
            and isinstance(data, list)
            and all(type(number) is int for number in index)
            and len(set(index)) == len(index) == len(data)
            and all(isinstance(row, list) and len(row) == len(columns) for row in data)
        ):
            raise table.error("the table is damaged, or its index is not distinct whole numbers.")
        limits.require_within(len(data), limits.ELEMENTS, "rows", "Model a part.", self.path)
        rows = {}
        for number, cells in zip(index, data, strict=True):
            fields = dict(zip(map(str, columns), cells, strict=True))
            name = f' ("{fields["name"]}")' if fields.get("name") else ""
            rows[number] = JsonObject(f"{key} {number}{name}", fields, self.path)
        return rows


def _parse(text: str, path: Path) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise pw.InputError(f"not valid JSON: {error.msg}.", path) from None
    except (ValueError, RecursionError):
        raise pw.InputError(
            "the JSON is nested too deeply or a number is too long.", path
        ) from None


def read_net(path: Path) -> JsonObject:
    """Return the network object of a file."""
    top = _parse(read_text(path), path)
    if not isinstance(top, dict) or top.get("_class") != "pandapipesNet":
        raise pw.InputError("not a pandapipes network. Save one with pandapipes.to_json.", path)
    return JsonObject("file", {"network": top}, path).part("network")
