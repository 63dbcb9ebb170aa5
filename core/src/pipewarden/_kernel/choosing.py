"""What a method says of itself, and the instrument that a channel names."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, cast

import attrs

from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.options import configured
from pipewarden._kernel.registry import registry
from pipewarden._kernel.roles import Method, Sensor


def summary(method: type[Method]) -> str:
    """Return the first line of a method's docstring."""
    return (method.__doc__ or "").strip().partition("\n")[0]


def options_of(method: Method) -> dict[str, object]:
    """Return a method's options by name."""
    return attrs.asdict(cast("Any", method), recurse=False, filter=lambda field, _: field.init)


@lru_cache(maxsize=256)
def _sensor(kind: type[Sensor], extras: tuple[tuple[str, str], ...]) -> Sensor:
    names = attrs.fields_dict(cast("Any", kind))
    return configured(kind, {key: text for key, text in extras if key in names})


def sensor_of(channel: Channel) -> Sensor:
    """Return the instrument of a channel, with the options in its row of the sensors table."""
    try:
        kind = registry().find(channel.quantity, Sensor)
        return _sensor(kind, tuple(channel.extras.items()))
    except InputError as error:
        raise InputError(error.cause, *channel.origin) from None
