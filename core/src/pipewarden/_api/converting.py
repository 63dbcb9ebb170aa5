"""Readings brought to SI: what each column is, and whether a pressure is gauge or absolute."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import attrs
import numpy as np

from pipewarden._api.binding import bind_channels, table_warnings
from pipewarden._api.expectation import expected_values, typical
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import InputError, listed
from pipewarden._kernel.layout import Layout
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden.capabilities import Graph, SinglePipe, SteadyState
from pipewarden.units import ATMOSPHERE, conversion

_USED_BOTH_WAYS = ("bar", "mbar", "psi")
_PREFIXES = {"p": "pressure", "h": "head", "l": "level", "d": "demand"}
_PREFIXES |= {"f": "flow", "q": "flow", "s": "status"}


def in_si(readings: Readings, network: Network) -> Readings:
    """Return the readings in SI. Columns that no table described are matched by their names."""
    if all(channel.conversion for channel in readings.channels):
        return readings
    readings = with_datum(_identified(readings, network), network)
    channels = bind_channels(network, readings.channels)
    fresh = [
        None if old.conversion else new.conversion
        for old, new in zip(readings.channels, channels, strict=True)
    ]
    scale = np.array([to_si.scale if to_si else 1.0 for to_si in fresh])
    offset = np.array([to_si.offset if to_si else 0.0 for to_si in fresh])
    first, *repeats = [
        attrs.evolve(test, values=test.values * scale + offset, channels=channels)
        for test in readings.tests
    ]
    warnings = (*first.warnings, *table_warnings(network, readings.channels, channels))
    return attrs.evolve(first, repeats=tuple(repeats), warnings=warnings)


def _identified(readings: Readings, network: Network) -> Readings:
    if all(channel.quantity for channel in readings.channels):
        return readings
    guesses = [c if c.quantity else guess(c, network) for c in readings.channels]
    known = [channel for channel in guesses if channel]
    unknown = [c.id for c, own in zip(readings.channels, guesses, strict=True) if not own]
    if not known:
        raise InputError(
            f"no column ({listed(unknown)}) is named after just one node or link of "
            f"{network.name}. Say what each is with --sensors FILE, which `check --write-sensors` "
            "can draft."
        )
    for channel in known:
        values = readings[channel.id]
        if channel.quantity == "status" and np.any((values < 0) | (values > 1)):
            raise InputError(
                f'the status "{channel.id}" has other values than 0 and 1. Say what they mean in '
                'a column "states" of a sensors table, as in "1=off 2=on".'
            )
    taken = [f"{channel.id} as {channel.quantity}" for channel in known]
    warnings = [f"Without a sensors table, columns were taken by name: {listed(taken)}."]
    if unknown:
        warnings.append(f"Ignored, as not named after just one node or link: {listed(unknown)}.")
    return readings.select(known).relabelled(known, warnings)


def fitting(unit: str | None, quantities: Iterable[str], network: Network) -> str | None:
    """Return the first of the quantities that the model has and that `unit` can measure."""
    for quantity in quantities:
        try:
            if quantity in network.units.si and network.units.conversion(quantity, unit):
                return quantity
        except InputError:
            continue
    return None


def guess(channel: Channel, network: Network) -> Channel | None:
    """Return the sensor that a column is, if its name and unit leave no doubt."""
    if isinstance(network, SinglePipe):
        return None
    if not isinstance(network, Graph):
        quantity = fitting(channel.unit, network.units.si, network)
        return attrs.evolve(channel, quantity=quantity, at=channel.id) if quantity else None
    options = _named(channel.id, channel.unit, network.layout, network)
    prefix, _, place = re.sub(r"[ :.-]", "_", channel.id, count=1).partition("_")
    quantity = _PREFIXES.get(prefix.casefold(), prefix.casefold())
    if not options and quantity in network.units.si:
        on_link = quantity in ("flow", "status")
        places: Mapping[str, int] = (
            network.layout.link_index if on_link else network.layout.node_index
        )
        options = [(quantity, place)] if place in places else []
    if len(options) != 1:
        return None
    return attrs.evolve(channel, quantity=options[0][0], at=options[0][1])


def _named(name: str, unit: str | None, layout: Layout, network: Network) -> list[tuple[str, str]]:
    """List the quantity and place that a column of this name and unit can be."""
    options = []
    for node in layout.nodes:
        if node.id.casefold() == name.casefold():
            usual = "level" if node.kind == "tank" else "pressure"
            options.append((fitting(unit, (usual, "demand"), network), node.id))
    options += [
        (fitting(unit, ["flow"], network), link.id)
        for link in layout.links
        if link.id.casefold() == name.casefold()
    ]
    possible = [(quantity, at) for quantity, at in options if quantity]
    return [option for option in possible if option[1] == name] or possible


def with_stated_datum(channel: Channel, datum: str | None) -> Channel:
    """Mark a pressure unit that says neither as `gauge` or `absolute`."""
    if datum is None or channel.unit is None:
        return channel
    try:
        silent = all(conversion(channel.unit, si).offset == 0 for si in ("Pa(g)", "Pa(a)"))
    except InputError:
        return channel
    return attrs.evolve(channel, unit=f"{channel.unit}({datum[0]})") if silent else channel


def with_datum(readings: Readings, network: Network) -> Readings:
    """Settle the datum from the readings where the model works in absolute pressures."""
    doubtful = [
        channel
        for channel in readings.channels
        if channel.conversion is None
        and channel.quantity == "pressure"
        and (channel.unit or "").casefold() in _USED_BOTH_WAYS
    ]
    if not doubtful or conversion("Pa(g)", network.units.si.get("pressure", "Pa")).offset == 0:
        return readings
    unit = doubtful[0].unit or ""
    datum = _datum_by_model(readings, doubtful, network)
    if datum is None and network.units.own.get("pressure") != unit:
        raise InputError(
            f'"{unit}" may be gauge or absolute, and the readings do not settle it. Write {unit}g '
            f"or {unit}a, or add --pressure gauge or --pressure absolute.",
            *doubtful[0].origin,
        )
    why = "which fits the model" if datum else "as in the model's file"
    names = listed([channel.id for channel in doubtful])
    warning = f'"{unit}" is taken as {datum or "absolute"}, {why} (--pressure): {names}.'
    stated = datum if datum == "gauge" else None
    channels = [with_stated_datum(c, stated) if c in doubtful else c for c in readings.channels]
    return readings.relabelled(channels, [warning])


def _datum_by_model(readings: Readings, doubtful: list[Channel], network: Network) -> str | None:
    if not isinstance(network, SteadyState):
        return None
    channels = bind_channels(network, doubtful)
    expected = np.array([typical(c) for c in expected_values(network, readings, channels).T])
    shortfall = expected - [typical(readings[c.id]) * c.scale for c in channels]
    atmospheres = shortfall / ATMOSPHERE
    known = np.flatnonzero(np.isfinite(atmospheres))
    if not len(known):
        return None
    highest = known[expected[known].argmax()]
    if abs(atmospheres[highest]) < 0.3:
        return "absolute"
    # A leak lowers pressures too, but not at a supply, and not by one amount everywhere.
    at_supply = network.layout.fixed[network.layout.node_index[channels[highest].at]]
    witnesses = [highest] if at_supply else known if len(known) >= 3 else []
    return "gauge" if len(witnesses) and np.all(np.abs(atmospheres[witnesses] - 1) < 0.15) else None
