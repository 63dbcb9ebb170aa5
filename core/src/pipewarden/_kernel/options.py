"""Options as attrs fields: declared once, then checked, parsed from text and documented."""

from __future__ import annotations

import inspect
import math
import numbers
import os
import sys
import types
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar, Union

import attrs

from pipewarden._kernel.errors import InputError, did_you_mean
from pipewarden._kernel.units import parse_value

RESERVED = {"network", "readings", "method", "baseline", "start", "end", "pfa", "seed", "progress"}
RESERVED |= {"accommodator", "budget", "sensors", "candidates"}
"""Arguments of `detect`, `repair` and `place`, after which no option can be named."""

_T = TypeVar("_T")
_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True}
_BOOLEANS |= {"false": False, "no": False, "off": False, "0": False}


def option(
    default: _T,
    help: str,  # noqa: A002 - the word that argparse and click use
    *,
    unit: str | None = None,
    minimum: float | None = None,
    maximum: float | None = None,
    above: float | None = None,
    below: float | None = None,
) -> _T:
    """Declare an option of a method.

    The field's annotation says how a value or its text is read: `bool`, `int`, `float`, `str`,
    `Path`, a `Literal`, `tuple[X, ...]` (`1,2`), `Mapping[str, X]` (`a:1,b:2`), or a union of them
    and `None`. A number with an SI `unit` may be given in another (`"2 km"`). The bounds apply to
    every number in the value.
    """
    bounds = {"at least": minimum, "at most": maximum, "above": above, "below": below}
    rule = {words: bound for words, bound in bounds.items() if bound is not None}
    field: _T = attrs.field(
        default=default,
        converter=attrs.Converter(_convert, takes_self=True, takes_field=True),
        metadata={"help": help, "unit": unit, "bounds": rule},
    )
    return field


def _annotation(owner: type, field: attrs.Attribute[Any]) -> Any:
    if not isinstance(field.type, str):
        return field.type
    home = next(base for base in owner.__mro__ if field.name in inspect.get_annotations(base))
    holder = types.SimpleNamespace(__annotations__={field.name: field.type})
    names = {"Path": Path, "Mapping": Mapping, "Literal": Literal}
    return typing.get_type_hints(holder, names | vars(sys.modules[home.__module__]))[field.name]


def _convert(value: object, owner: object, field: attrs.Attribute[Any]) -> object:
    kind = _annotation(type(owner), field)
    try:
        return _read(value, kind, field.metadata)
    except (TypeError, ValueError, OverflowError):
        method = getattr(owner, "name", type(owner).__name__)
        raise InputError(
            f"option {field.name} of {method} must be {rule_of(type(owner), field)}, not {value!r}."
        ) from None


def _read(value: Any, kind: Any, metadata: Mapping[str, Any]) -> object:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    text = value.strip() if isinstance(value, str) else None
    if origin in (Union, types.UnionType):
        if type(None) in arguments and (value is None or text in ("", "none", "null")):
            return None
        for member in arguments:
            try:
                return _read(value, member, metadata)
            except (TypeError, ValueError):
                continue
    elif origin is Literal:
        return {str(choice).casefold(): choice for choice in arguments}.get(
            str(value).strip().casefold()
        ) or arguments[arguments.index(value)]
    elif origin is tuple:
        items = _split(text) if text is not None else value
        items = items if isinstance(items, Iterable) else [items]
        return tuple(_read(item, arguments[0], metadata) for item in items)
    elif origin in (Mapping, dict):
        pairs = value if text is None else (item.rsplit(":", 1) for item in _split(text))
        return {str(k).strip(): _read(v, arguments[1], metadata) for k, v in dict(pairs).items()}
    elif kind is bool and str(value).strip().casefold() in _BOOLEANS:
        return _BOOLEANS[str(value).strip().casefold()]
    elif kind in (int, float):
        return _number(value, kind, metadata)
    elif kind is Path and isinstance(value, str | os.PathLike):
        return Path(value)
    elif kind is Any or isinstance(value, origin or kind):
        return value
    raise ValueError(value)


def _split(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _number(value: object, kind: type, metadata: Mapping[str, Any]) -> float:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise TypeError(value)
    unit = metadata.get("unit")
    number = parse_value(value, unit) if unit and isinstance(value, str) else float(value)
    bounds = metadata.get("bounds", {})
    if not (
        math.isfinite(number)
        and (kind is float or number.is_integer())
        and bounds.get("at least", -math.inf) <= number <= bounds.get("at most", math.inf)
        and bounds.get("above", -math.inf) < number < bounds.get("below", math.inf)
    ):
        raise ValueError(value)
    return number if kind is float else int(number)


def _in_words(kind: Any, bounds: str) -> str:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (Union, types.UnionType):
        return " or ".join(_in_words(member, bounds) for member in arguments)
    if origin is Literal:
        return " or ".join(map(str, arguments))
    if origin is tuple:
        return f"a list (a,b), each {_in_words(arguments[0], bounds)}"
    if origin in (Mapping, dict):
        return f"pairs (a:x,b:y), each value {_in_words(arguments[1], bounds)}"
    words = {int: f"a whole number{bounds}", float: f"a number{bounds}", bool: "true or false"}
    words |= {str: "text", Path: "a file", type(None): "none"}
    return words.get(kind, "a Python object")


def rule_of(method: type, field: attrs.Attribute[Any]) -> str:
    """Say which values an option takes."""
    bounds = " and".join(f" {w} {b:g}" for w, b in field.metadata.get("bounds", {}).items())
    unit = f" ({field.metadata['unit']})" if field.metadata.get("unit") else ""
    return _in_words(_annotation(method, field), bounds + unit)


def configured(method: type[_T], options: Mapping[str, object]) -> _T:
    """Build `method` with these options, given as values or as text."""
    names = [field.name for field in attrs.fields(typing.cast("Any", method)) if field.init]
    given = {key.replace("-", "_"): value for key, value in options.items()}
    for key in given.keys() - names:
        listing = f" Its options are {', '.join(names)}." if names else " It has none."
        owner = getattr(method, "name", method.__name__)
        raise InputError(f'{owner} has no option "{key}".{did_you_mean(key, names) or listing}')
    return method(**given)
