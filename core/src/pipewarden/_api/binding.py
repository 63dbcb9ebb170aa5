"""Sensors checked against a model."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, cast

import attrs

from pipewarden._api import siting
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.choosing import sensor_of
from pipewarden._kernel.errors import InputError, did_you_mean, listed
from pipewarden._kernel.network import Network
from pipewarden._tables import logged
from pipewarden.capabilities import Graph, SinglePipe
from pipewarden.units import parse_value


def resolve_place(network: Network, at: str, sites: Sequence[str] = ("node", "link")) -> str:
    """Return a place as the model spells it, or raise `InputError`."""
    if isinstance(network, Graph):
        layout = network.layout
        indexes = [layout.node_index if site == "node" else layout.link_index for site in sites]
        if any(at in index for index in indexes):
            return at
        ids = {id_ for index in indexes for id_ in index}
        if len(alike := [id_ for id_ in ids if id_.casefold() == at.casefold()]) == 1:
            return alike[0]
        other = "link" if at in layout.link_index else "node" if at in layout.node_index else None
        hint = f" That is a {other}." if other else did_you_mean(at, sorted(ids))
        raise InputError(f'no {" or ".join(sites)} "{at}" in {network.name}.{hint}')
    if isinstance(network, SinglePipe):
        if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", at):
            raise InputError(f'the comma in "{at}" may mark decimals or thousands. Leave it out.')
        metres = parse_value(re.sub(r"(?<=\d)\s(?=\d{3})", "", at).replace(",", "."), "m")
        if not 0 <= metres <= network.length * (1 + 1e-9):
            raise InputError(f"{metres:g} m is not on the {network.length:g} m of {network.name}.")
        return f"{min(metres, network.length):.12g}"
    return at


def bind_channels(network: Network, channels: Iterable[Channel]) -> tuple[Channel, ...]:
    """Check each sensor's quantity, place and unit; report every problem at once."""
    bound, problems = [], []
    for channel in channels:
        try:
            bound.append(channel if channel.conversion else _bind(network, channel))
        except InputError as error:
            cause = error.cause if channel.origin[0] else f"sensor {channel.id}: {error.cause}"
            problems.append(InputError(cause, *channel.origin))
    if problems:
        first, more = problems[0], [str(problem) for problem in problems[1:30]]
        more += [f"... and {len(problems) - 30} more."] * (len(problems) > 30)
        raise InputError("\n".join([first.cause, *more]), first.file, first.line)
    return tuple(bound)


def _bind(network: Network, channel: Channel) -> Channel:
    at = resolve_place(network, siting.place_of(network, channel), sensor_of(channel).sites)
    to_si = siting.conversion_of(network, attrs.evolve(channel, at=at))
    sigma = None if channel.sigma is None else channel.sigma * to_si.scale
    channel = attrs.evolve(channel, at=at, unit=to_si.unit, sigma=sigma, conversion=to_si)
    if channel.quantity not in network.units.si and sensor_of(channel).direct:
        raise InputError(
            f"{network.name} has no {channel.quantity}, only {', '.join(network.units.si)}."
        )
    if channel.quantity in network.units.si and (objection := network.objection(channel)):
        raise InputError(objection)
    return channel


def table_warnings(
    network: Network, written: Sequence[Channel], bound: Sequence[Channel]
) -> list[str]:
    """Say what was made of a sensors table, and name the columns that nothing uses."""
    unused: dict[str, None] = {}
    located, percents, heights = [], [], []
    for old, new in zip(written, bound, strict=True):
        used = {*logged.COLUMNS, "x", "y", "cost", "group"}
        used |= {*attrs.fields_dict(cast("Any", type(sensor_of(new))))}
        if (height := siting.height_of(network, new)) is not None:
            used.add("elevation")
            heights += [f"{new.id} {height:+.3g} m"] * (abs(height) > 1e-3)
        for column in (column for column in new.extras if column not in used):
            unused[f'"{column}"{" of " + new.id if column == "elevation" else ""}'] = None
        located += [f"{new.id} at {new.at}"] * bool(new.at and not old.at)
        if new.unit == "%" and (tank := siting.tank_of(network, new)) and tank.levels[0] > 0:
            percents.append(new.id)
    notes = [
        (list(unused), "Nothing uses these columns of the sensors table: {}."),
        (heights, "Corrected for their elevation, as a height above the node: {}."),
        (located, "Placed by x and y: {}."),
        (
            percents,
            "A level in % runs from the tank's floor, not its lowest level, to its highest: {}.",
        ),
    ]
    return [note.format(listed(names)) for names, note in notes if names]
