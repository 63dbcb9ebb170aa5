"""Telling whether a model or a setting is still the same, from one process to the next."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np


def fingerprint(*values: object) -> str:
    """Return a short name for the content of picklable values.

    A pickle itself will not do: its bytes depend on the order of sets and on what is cached.
    """
    digest, seen = hashlib.sha256(), dict[int, object]()
    waiting: list[Any] = [values]
    while waiting:
        value = waiting.pop()
        if value is None or isinstance(value, str | bytes | int | float | complex):
            digest.update(ascii(value).encode())
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            digest.update(value.tobytes())
        elif hasattr(value, "__qualname__"):
            digest.update(value.__qualname__.encode())
        elif isinstance(value, tuple | frozenset) or id(value) not in seen:
            seen[id(value)] = value
            parts = _parts(value)
            digest.update(b"(%d" % len(parts))
            waiting += parts
        digest.update(b",")
    return digest.hexdigest()[:32]


def _parts(value: Any) -> list[Any]:
    if attrs.has(kind := type(value)):
        return [getattr(value, field.name) for field in attrs.fields(kind) if field.init]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, list | tuple | np.ndarray | Iterator):
        return list(value)
    return list(value.__reduce_ex__(4))
