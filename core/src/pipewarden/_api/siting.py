"""Where a sensor stands: its place on the map, its height, and the tank that it gauges."""

from __future__ import annotations

import math
from typing import cast

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.choosing import sensor_of
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.layout import Layout, Link
from pipewarden._kernel.network import Network
from pipewarden._kernel.units import Conversion, conversion, parse_value
from pipewarden._tables.logged import number, setting
from pipewarden.capabilities import Graph, Operations, SinglePipe
from pipewarden.capabilities.operations import Tank

_FARTHEST = 0.1
"""A sensor farther from the network than this share of its extent is in other coordinates."""


def _distance_to(link: Link, layout: Layout, point: Array) -> float:
    start, end = (layout.nodes[layout.node_index[id_]].xy for id_ in (link.start, link.end))
    if start is None or end is None:
        return math.inf
    path = np.array([start, *link.bends, end]) - point
    along = np.diff(path, axis=0)
    shares = -np.sum(path[:-1] * along, axis=1) / np.maximum(np.sum(along**2, axis=1), 1e-300)
    return float(np.hypot(*(path[:-1] + shares.clip(0, 1)[:, None] * along).T).min())


def place_of(network: Network, channel: Channel) -> str:
    """Return a sensor's `at`, or else the nearest fitting node or link to its `x` and `y`."""
    if channel.at or not isinstance(network, Graph | SinglePipe):
        return channel.at
    point = np.array([number(channel, "x"), number(channel, "y")])
    if np.isnan(point).any() or not isinstance(network, Graph):
        instead = ", or its x and y" * isinstance(network, Graph)
        raise InputError(f'"at" is empty. Give the sensor\'s place in {network.name}{instead}.')
    layout, sites = network.layout, sensor_of(channel).sites
    mapped = [node for node in layout.nodes if node.xy]
    if not mapped:
        raise InputError(f'{network.name} has no coordinates. Give "at" instead of x and y.')
    # Where a pump and its pipes meet in one point of the map, a status is the pump's.
    nearby = [
        (math.dist(point, node.xy or ()), node.fixed, node.id)
        for node in mapped * ("node" in sites)
        if channel.quantity != "level" or node.kind == "tank"
    ] + [
        (_distance_to(link, layout, point), link.kind == "pipe", link.id)
        for link in layout.links * ("link" in sites)
        if channel.quantity != "status" or link.kind != "pipe"
    ]
    distance, _, place = min(nearby, default=(math.inf, False, ""))
    low, high = np.quantile([node.xy or () for node in mapped], [0, 1], axis=0)
    if distance > _FARTHEST * math.dist(low, high):
        raise InputError(
            f"nothing that has a {channel.quantity} is near x={point[0]:.10g}, y={point[1]:.10g}. "
            f"Use the coordinates of {network.name}, from {low[0]:.10g}, {low[1]:.10g} to "
            f"{high[0]:.10g}, {high[1]:.10g}."
        )
    return place


def tank_of(network: Network, channel: Channel) -> Tank | None:
    """Return the tank whose level a sensor reads."""
    tanks = network.tanks if channel.quantity == "level" and isinstance(network, Operations) else ()
    return next((tank for tank in tanks if tank.node == channel.at), None)


def height_of(network: Network, channel: Channel) -> float | None:
    """Return the metres from a node up to its sensor, if given and if that changes the reading."""
    text = setting(channel, "elevation")
    liquid = isinstance(network, Graph) and "head" in network.units.si
    if not (text and liquid and channel.quantity in ("pressure", "level") and channel.unit != "%"):
        return None
    layout = cast("Graph", network).layout
    own_unit = f" {network.units.conversion('head').unit}" * text[-1].isdigit()
    return parse_value(text + own_unit, "m") - layout.nodes[layout.node_index[channel.at]].elevation


def conversion_of(network: Network, channel: Channel) -> Conversion:
    """Return the map from a sensor's readings to the SI value at its node or link."""
    if channel.unit == "%" and (tank := tank_of(network, channel)):
        return Conversion("%", float(tank.levels[-1]) / 100)
    to_si = network.units.conversion(channel.quantity, channel.unit)
    if not (above := height_of(network, channel)):
        return to_si
    metre = conversion("m", network.units.si[channel.quantity], network.units.density).scale
    return attrs.evolve(to_si, offset=to_si.offset + above * metre)
