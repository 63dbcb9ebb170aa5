"""Where in a solution each sensor finds its value."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.units import ATMOSPHERE
from pipewarden_gas.network.elements import Elements
from pipewarden_gas.network.mixture import air_pressure

_REMEMBERED = 32


@attrs.frozen(eq=False)
class Probe:
    """A list of sensors, resolved.

    Each reads `signs * values[places] + offsets`, where `values` are the pressures, flows,
    injections and statuses end to end. The rows in `direct` read a pressure or a flow, those in
    `supplies` a supply point's injection, and those in `metered` a demand itself.
    """

    places: pw.Indices
    signs: pw.Array
    offsets: pw.Array
    direct: pw.Indices
    supplies: pw.Indices
    metered: pw.Indices


class ProbeCache:
    """Resolves lists of sensors in one network, and remembers the latest."""

    def __init__(self, elements: Elements, layout: pw.Layout) -> None:
        self._elements, self._layout = elements, layout
        nodes, size = len(layout.nodes), len(layout.nodes) + len(layout.links)
        self._blocks = {
            "pressure": (0, layout.node_index),
            "flow": (nodes, layout.link_index),
            "injection": (size, layout.node_index),
            "demand": (size, layout.node_index),
            "status": (size + nodes, layout.link_index),
        }
        self._known: dict[tuple[int, ...], tuple[tuple[pw.Channel, ...], Probe]] = {}

    def __call__(self, channels: Sequence[pw.Channel]) -> Probe:
        """Resolve the sensors, or raise `InputError`."""
        # Hashing every channel would cost more than reading it; comparing identical ones is free.
        channels = tuple(channels)
        key = (len(channels), id(channels[0]), id(channels[-1])) if channels else ()
        known = self._known.get(key)
        if known is None or known[0] != channels:
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            known = self._known[key] = (channels, self._resolve(channels))
        return known[1]

    def offset(self, channel: pw.Channel) -> float:
        """Return how much higher a gauge reads for the thinner air at its height."""
        gauge = channel.quantity == "pressure" and channel.conversion and channel.conversion.offset
        if not (self._elements.local_atmosphere and gauge):
            return 0.0
        return ATMOSPHERE - air_pressure(self._layout.nodes[self.place(channel)].elevation)

    def place(self, channel: pw.Channel) -> int:
        """Return the sensor's position among a solution's values."""
        if channel.quantity not in self._blocks:
            raise pw.InputError(
                f'sensor "{channel.id}": a steady gas network gives {", ".join(self._blocks)}, '
                f"but no {channel.quantity}.",
                *channel.origin,
            )
        first, index = self._blocks[channel.quantity]
        if channel.at not in index:
            raise pw.InputError(
                f'sensor "{channel.id}": no place "{channel.at}" for a {channel.quantity} in '
                f"{self._elements.path.name}.{pw.did_you_mean(channel.at, index)}",
                *channel.origin,
            )
        return first + index[channel.at]

    def _resolve(self, channels: Sequence[pw.Channel]) -> Probe:
        places = np.array([self.place(channel) for channel in channels], dtype=np.intp)
        size, statuses = self._blocks["injection"][0], self._blocks["status"][0]
        injections = (places >= size) & (places < statuses)
        supplies = injections & self._layout.fixed[np.where(injections, places - size, 0)]
        return Probe(
            places,
            signs=np.array([-1.0 if c.quantity == "demand" else 1.0 for c in channels]),
            offsets=np.array([self.offset(channel) for channel in channels]),
            direct=np.flatnonzero(places < size),
            supplies=np.flatnonzero(supplies),
            metered=np.flatnonzero(injections & ~supplies),
        )
