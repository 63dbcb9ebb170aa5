"""Turning results into values that JSON can hold."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import attrs
import numpy as np


def plain(value: object) -> Any:
    """Return `value` as lists, dicts, strings and finite numbers; unknown becomes `None`."""
    match value:
        case np.ndarray() | np.generic():
            return plain(value.tolist())
        case None | str() | int():
            return value
        case float():
            return value if math.isfinite(value) else None
        case datetime():
            return value.isoformat()
        case os.PathLike():
            return os.fspath(value)
        case Mapping():
            return {str(plain(key)): plain(item) for key, item in value.items()}
        case set() | frozenset():
            return sorted(map(plain, value), key=str)
        case list() | tuple():
            return [plain(item) for item in value]
    kind = type(value)
    if attrs.has(kind):
        return {field.name: plain(getattr(value, field.name)) for field in attrs.fields(kind)}
    return str(value)
