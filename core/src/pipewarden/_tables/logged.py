"""Between what an instrument logs and what it means: scales, status codes and totalisers."""

from __future__ import annotations

import contextlib
import math
import re
from typing import Any, cast

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.registry import registry
from pipewarden._kernel.roles import Sensor
from pipewarden._kernel.units import conversion, is_unit
from pipewarden._tables.numbers import STATES, is_missing

COLUMNS = ("scale", "offset", "states", "rollover", "hold")
"""The columns of a sensors table that say how to read what was logged."""
DECODED = "pipewarden.decoded"
"""Marks a frame from `to_frame`, to whose values those columns have been applied."""

_FLOWS = ("flow", "demand", "injection")
_WORD_SIZES = (2.0**15, 2.0**16, 2.0**24, 2.0**31, 2.0**32)
_SURGE = 10.0
"""A count that moves this many times faster than at its usual busiest has been set, not run."""


def _kind(channel: Channel) -> type[Sensor] | None:
    return registry().of_role(Sensor).get(channel.quantity) if channel.quantity else None


def setting(channel: Channel, column: str) -> str | None:
    """Return a cell of the sensors table, unless the instrument has an option of that name."""
    if column not in channel.extras:
        return None
    kind = _kind(channel)
    taken = kind is not None and column in attrs.fields_dict(cast("Any", kind))
    return None if taken else channel.extras[column]


def decoded(channel: Channel) -> Channel:
    """Return the sensor as if it logged plain values in its unit."""
    plain = {
        k: text for k, text in channel.extras.items() if k not in COLUMNS or not setting(channel, k)
    }
    return attrs.evolve(channel, extras=plain)


def refusal(channel: Channel, cause: str) -> InputError:
    """Return an error that points at a sensor's row."""
    return InputError(f'sensor "{channel.id}": {cause}', *channel.origin)


def number(channel: Channel, column: str, default: float = math.nan) -> float:
    """Return a number of the sensors table."""
    if (text := setting(channel, column)) is None:
        return default
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text)) and (value or column != "scale"):
            return value
    raise refusal(
        channel, f'{column} must be a number{" other than 0" * (column == "scale")}, not "{text}".'
    )


def holds(channel: Channel) -> bool:
    """Tell whether a reading stays true until the next one."""
    if (stated := setting(channel, "hold")) is not None:
        return STATES.get(stated.casefold(), stated == "1") == 1
    return channel.quantity == "status" or getattr(_kind(channel), "holds", False)


def states(channel: Channel) -> dict[str, float]:
    """Return what each logged code means, from a cell such as `1=off 2=on` or `RUN:1, STOP:0`."""
    text = setting(channel, "states") or ""
    parts = re.split(
        r"[,;|/]" if re.search(r"[,;|/]", text) else r"\s+", re.sub(r"\s*([=:])\s*", r"\1", text)
    )
    pairs = [re.split(r"[=:]", part.strip().casefold()) for part in parts if part.strip()]
    known = STATES | {"0": 0.0, "1": 1.0, "unknown": math.nan, "gap": math.nan}
    meanings: dict[str, float] = {}
    if all(len(pair) == 2 for pair in pairs):
        for way in (pairs, [pair[::-1] for pair in pairs]):
            if all(state in known or is_missing(state) for _, state in way):
                meanings = {code: known.get(state, math.nan) for code, state in way} | meanings
                if not all(code in STATES for code, _ in way):
                    break
    if pairs and not meanings:
        raise refusal(channel, f'write states as in "1=off 2=on", not "{text}".')
    return meanings


def _per_hour(unit: str | None) -> str | None:
    """Return the flow per hour of a volume or mass, and `None` for any other unit."""
    return f"{unit}/h" if unit and is_unit(f"{unit}/h") else None


def flow_unit(channel: Channel, unit: str | None) -> str | None:
    """Return the unit in which a column in `unit` is handed on."""
    return (channel.quantity in _FLOWS and _per_hour(unit)) or unit


def as_flow(channel: Channel) -> Channel:
    """Make a flow in a unit of volume a totaliser, whose readings become flows per hour."""
    if (unit := flow_unit(channel, channel.unit)) == channel.unit:
        return channel
    return attrs.evolve(channel, unit=unit, extras={"rollover": "auto", **channel.extras})


def is_totaliser(channel: Channel) -> bool:
    """Tell whether the instrument counts what has passed."""
    return setting(channel, "rollover") is not None


def flow_period(channel: Channel) -> float:
    """Return the seconds in the time of a totaliser's unit, such as 3600 for `m3/h`."""
    amount, _, period = (channel.unit or "").partition("/")
    if not (_per_hour(amount) and is_unit(period)):
        raise refusal(channel, "a totaliser needs the unit that it counts in, such as m3.")
    return conversion(period, "s").scale


def scaled(channel: Channel, values: Array) -> Array:
    """Return logged numbers in the sensor's unit."""
    scale, offset = number(channel, "scale", 1.0), number(channel, "offset", 0.0)
    return values if (scale, offset) == (1, 0) else values * scale + offset


def unwound(channel: Channel, times: Array, counts: Array) -> tuple[Array, Array]:
    """Return a totaliser's counts without rollovers, and the times at which it was reset."""
    scale = number(channel, "scale", 1.0)
    raw = (counts - number(channel, "offset", 0.0)) / scale
    rises, spans = np.diff(raw), np.diff(times)
    stated = setting(channel, "rollover") != "auto"
    if not stated and len(rises) > 20 and 0.3 < np.mean(rises < 0) < 0.7:
        raise refusal(
            channel,
            "its readings fall as often as they rise, so they are no totaliser's. For a flow, or "
            "the volume of each interval, give a unit such as m3/h and a scale; for a meter that "
            "also counts down, give its rollover.",
        )
    if not np.any(rises < 0):
        return counts, times[:0]
    rates = (rises / spans)[rises > 0]
    most = _SURGE * spans * (np.quantile(rates, 0.9, method="lower") if len(rates) else np.inf)
    if stated:
        wheels = [number(channel, "rollover")]
    else:
        decimal = 10 ** np.ceil(np.log10(max(raw.max(), 1e-9) * (1 + 1e-12)))
        wheels = [wheel for wheel in sorted([decimal, *_WORD_SIZES]) if wheel > raw.max()][:2]
    for wheel in wheels:
        # A reset from anywhere looks like a rollover that hides a surge, so allow this one less.
        over = (rises < -wheel / 2) & (
            np.abs(rises + wheel) <= most / (1 if stated else _SURGE / 2)
        )
        rises = np.where(over, rises + wheel, rises)
        rises = np.where((rises > wheel / 2) & (wheel - rises <= most), rises - wheel, rises)
    reset = (np.abs(rises) > most) | ((rises < 0) & (np.abs(raw[1:]) < -rises))
    rises[reset] = 0
    return scale * np.append(0.0, np.cumsum(rises)), (times[1:] - spans / 2)[reset]


def as_logged(channel: Channel, times: Array, values: Array) -> list[Any]:
    """Return values in the sensor's unit as the instrument would have logged them."""
    if meanings := states(channel):
        numeric = sorted(meanings, key=lambda code: not re.fullmatch(r"-?\d+", code))
        codes = {meanings[code]: code for code in reversed(numeric)}
        return [codes.get(value, math.nan) for value in values.tolist()]
    if is_totaliser(channel) and (known := np.isfinite(values)).any():
        flows = np.interp(times, times[known], values[known])
        counts = np.cumsum(flows * np.diff(times, prepend=times[0])) / flow_period(channel)
        values = np.where(known | np.append(known[1:], False), counts, np.nan)
    return list(
        ((values - number(channel, "offset", 0.0)) / number(channel, "scale", 1.0)).tolist()
    )
