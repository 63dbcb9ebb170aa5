"""A detector's state as JSON and the bytes of its arrays. Nothing in it can run code."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

import attrs
import numpy as np

from pipewarden._kernel.clock import Clock, to_seconds
from pipewarden._kernel.errors import PipewardenError
from pipewarden._kernel.results import Finding

_COLLECTIONS: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_BIT_GENERATORS: dict[str, Any] = {
    name: getattr(np.random, name) for name in ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
}
_HEAD = 8
"""The bytes that give the length of the JSON."""


def _by_name(classes: Iterable[type]) -> dict[str, Any]:
    return {kind.__qualname__: kind for kind in (Finding, *classes)}


def pack(state: object, classes: Iterable[type] = ()) -> bytes:
    """Return the bytes of a state that may hold instances of these attrs classes."""
    known, arrays = _by_name(classes), bytearray()

    def encode(value: Any, where: str) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufcSUMm":
            tag = "array" if isinstance(value, np.ndarray) else "scalar"
            entry = [tag, value.dtype.str, value.shape, len(arrays)]
            arrays.extend(value.tobytes())
            return entry
        if kind in _COLLECTIONS.values():
            return [kind.__name__, *(encode(item, f"{where}[{n}]") for n, item in enumerate(value))]
        if isinstance(value, Mapping):
            items = value.items()
            return ["dict", *([encode(k, where), encode(v, f"{where}[{k!r}]")] for k, v in items)]
        if isinstance(value, datetime):
            return ["date", value.isoformat(), getattr(value, "ahead", 0.0)]
        if isinstance(value, np.random.Generator):
            return ["generator", encode(value.bit_generator.state, where)]
        if known.get(kind.__qualname__) is kind:
            names = attrs.fields_dict(kind)
            fields = {name: encode(getattr(value, name), f"{where}.{name}") for name in names}
            return ["object", kind.__qualname__, fields]
        remedy = "List it in state_classes" if attrs.has(kind) else "Use arrays and plain values"
        raise PipewardenError(f"{where} is a {kind.__name__}, which cannot be stored. {remedy}.")

    text = json.dumps(encode(state, "state"), separators=(",", ":")).encode()
    return len(text).to_bytes(_HEAD, "little") + text + arrays


def unpack(packed: bytes, classes: Iterable[type] = ()) -> Any:
    """Return the state that `pack` was given."""
    known, end = _by_name(classes), _HEAD + int.from_bytes(packed[:_HEAD], "little")

    def decode(entry: Any) -> Any:
        if not isinstance(entry, list):
            return entry
        match entry:
            case ["array" | "scalar" as tag, dtype, shape, offset]:
                array = np.frombuffer(packed, dtype, math.prod(shape), end + offset).reshape(shape)
                return array.copy() if tag == "array" else array[()]
            case ["dict", *pairs]:
                return {decode(key): decode(value) for key, value in pairs}
            case ["date", text, ahead]:
                date = datetime.fromisoformat(text)
                return (
                    Clock(changes=((-math.inf, ahead),)).date(to_seconds(date) - ahead)
                    if ahead
                    else date
                )
            case ["generator", inner]:
                state = decode(inner)
                bits = _BIT_GENERATORS[state["bit_generator"]]()
                bits.state = state
                return np.random.Generator(bits)
            case ["object", name, fields]:
                return _rebuild(known[name], {key: decode(item) for key, item in fields.items()})
            case [tag, *items]:
                return _COLLECTIONS[tag](map(decode, items))
        raise ValueError(f"unknown entry {entry!r:.40}")

    return decode(json.loads(packed[_HEAD:end]))


def _rebuild(kind: Any, values: Mapping[str, Any]) -> Any:
    """Build an instance; a field that its class has gained since takes its default."""
    fields = [field for field in attrs.fields(kind) if field.name in values]
    instance = kind(**{field.alias: values[field.name] for field in fields if field.init})
    for field in fields:
        object.__setattr__(instance, field.name, values[field.name])
    return instance
