"""Leaks, valve changes and sensor faults as users write them, checked against the model."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import attrs

from pipewarden._api.binding import resolve_place
from pipewarden._api.windows import duration_of, seconds_of
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import InputError, did_you_mean
from pipewarden._kernel.network import Network
from pipewarden._kernel.scenario import DemandShift, Leak, Scenario, SensorFault
from pipewarden.capabilities import Switchable
from pipewarden.units import parse_value

Event: TypeAlias = str | Mapping[str, Any]
"""Text such as `p523=28 m3/h,start=2d`, or its fields; only bare numbers are SI."""

_LARGEST_SHIFT = 4.0  # Anything more is a percentage without its sign.


def _fields(event: Event, head: tuple[str, str], known: Collection[str]) -> dict[str, Any]:
    """Read `FIRST[=SECOND][,key=value...]`, where `head` names the first two."""
    if isinstance(event, str):
        first, *pairs = (part.partition("=") for part in event.split(","))
        fields = {key.strip(): value.strip() for key, _, value in pairs}
        fields |= {k: v.strip() for k, v in zip(head, first[::2], strict=True) if v.strip()}
    else:
        fields = dict(event)
    for key in fields.keys() - set(known):
        hint = did_you_mean(key, known) or f" Known: {', '.join(known)}."
        raise InputError(f'unknown field "{key}" in {event!r}.{hint}')
    if head[0] not in fields:
        raise InputError(f'"{head[0]}" is missing in {event!r}.')
    return fields


def _period(fields: Mapping[str, Any], clock: Scenario) -> dict[str, float]:
    period = {
        key: seconds_of(fields[key], clock.dated, clock.times[0])
        for key in ("start", "end")
        if key in fields
    }
    start, end = period.get("start", -math.inf), period.get("end", math.inf)
    if not (start < end and start <= clock.times[-1] and end > clock.times[0]):
        raise InputError(f"this event lies outside the simulated record: {dict(fields)}.")
    return period


def _amount(value: object, scale: float, si: str, density: float | None = None) -> float:
    """Return an SI size; a text without a unit is in units of `scale`."""
    if not isinstance(value, str):
        return parse_value(str(value), si)
    if value.rstrip()[-1:].isdigit() and not value.strip(" +-.0123456789eE"):
        return parse_value(value, si) * scale
    unit = value.strip().lstrip("+-.0123456789eE ")
    return parse_value(value, si, density) - parse_value(f"0 {unit}", si, density)


def read_leak(event: Leak | Event, network: Network, clock: Scenario) -> Leak:
    """Return a leak at a place of the network."""
    if not isinstance(event, Leak):
        fields = _fields(event, ("at", "flow"), attrs.fields_dict(Leak))
        units, sizes = network.units, {}
        if "flow" in fields:
            scale, si = units.conversion("flow").scale, units.si.get("flow", "1")
            sizes["flow"] = _amount(fields["flow"], scale, si, units.density)
        if "area" in fields:
            sizes["area"] = _amount(fields["area"], 1.0, "m2")
        growth = duration_of(fields.get("growth", 0))
        period = {"start": clock.times[0]} if growth else {}
        event = Leak(fields["at"], growth=growth, **sizes, **period | _period(fields, clock))
    if min(event.flow or 0, event.area or 0, event.growth) < 0:
        raise InputError(f"the size and growth of the leak at {event.at} must not be negative.")
    return attrs.evolve(event, at=resolve_place(network, event.at))


def read_demand_shift(event: DemandShift | Event | float, clock: Scenario) -> DemandShift:
    """Return a shift of all demand, from a share such as `0.1` or `10%`."""
    if not isinstance(event, DemandShift):
        text = event if isinstance(event, str | Mapping) else str(event)
        fields = _fields(text, ("share", "value"), attrs.fields_dict(DemandShift))
        number, percent, _ = str(fields["share"]).partition("%")
        share = parse_value(number, "1") / (100 if percent else 1)
        event = DemandShift(share, **_period(fields, clock))
    if not -1 <= event.share <= _LARGEST_SHIFT:
        raise InputError(f"a demand shift is a share such as 0.1 or 10%, not {event.share:g}.")
    return event


def read_fault(
    event: SensorFault | Event, network: Network, channels: Sequence[Channel], clock: Scenario
) -> SensorFault:
    """Return a fault of one of the channels."""
    known = attrs.fields_dict(SensorFault)
    ready = isinstance(event, SensorFault)
    fields = attrs.asdict(event) if isinstance(event, SensorFault) else event
    fields = _fields(fields, ("sensor", "kind"), known)
    by_id, name = {channel.id: channel for channel in channels}, str(fields["sensor"])
    if name not in by_id:
        raise InputError(f'no sensor "{name}" to give a fault.{did_you_mean(name, by_id)}')
    if ready:
        return SensorFault(**fields)
    if "kind" not in fields:
        raise InputError(f'say how "{name}" fails, as in {name}=bias,size=0.5.')
    channel, size = by_id[name], fields.get("size", 0.0)
    if isinstance(size, str) and size.endswith("sigma"):
        if channel.sigma is None:
            raise InputError(f'"{name}" has no sigma to measure its fault in.')
        size = parse_value(size.removesuffix("sigma"), "1") * channel.sigma
    si = network.units.si.get(channel.quantity, "1")
    size = _amount(size, channel.scale, si, network.units.density)
    return SensorFault(name, str(fields["kind"]), size, **_period(fields, clock))


def read_valves(valves: Mapping[str, bool | str], network: Network) -> dict[str, bool]:
    """Return whether each named valve is open."""
    switches = network.switches if valves and isinstance(network, Switchable) else {}
    states: dict[object, bool] = {"open": True, "closed": False, True: True, False: False}
    for link, state in valves.items():
        if link not in switches:
            raise InputError(f'no valve "{link}" in {network.name}.{did_you_mean(link, switches)}')
        if not isinstance(state, str | bool) or state not in states:
            raise InputError(f'valve {link} must be open or closed, not "{state}".')
    return {link: states[state] for link, state in valves.items()}
