"""What each sensor is to a snapshot: it sets it, meters a demand, or tests it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.network import Network
from pipewarden.analysis.screening import running
from pipewarden.capabilities import Operations, SteadyState
from pipewarden.capabilities.operations import Tank
from pipewarden.units import GRAVITY

_DRAWS = ("demand", "injection")
_GAUGES = ("pressure", "head", "flow", *_DRAWS)
LIMIT_SIGMAS = 3.0
"""Noise cannot tell a level this near to a tank's top or bottom from full or empty."""


@attrs.frozen(eq=False)
class SensorRoles:
    """The `channels` by role. `gauges`, `boundary` and `meters` are column numbers.

    Gauges are compared with the model. Boundary readings are imposed on it: levels, pump flows and
    statuses. Meters give the demand at `meter_nodes`, once multiplied by `meter_signs`. `tanks` has
    the tank of each level's column, with its levels as that sensor would read them. A channel with
    no role, such as a temperature, is in none of these.
    """

    channels: tuple[Channel, ...]
    gauges: Indices
    boundary: Indices
    meters: Indices
    meter_nodes: Indices
    meter_signs: Array
    tanks: Mapping[int, Tank]

    @classmethod
    def of(
        cls, model: SteadyState, channels: Sequence[Channel], *, needs_gauges: bool = True
    ) -> SensorRoles:
        """Give each channel its role; raise `InputError` if it `needs_gauges` and there is none."""
        layout, imposed = model.layout, set(model.boundary_channels(channels))
        gauges, boundary, meters = [], [], dict[int, int]()
        for column, channel in enumerate(channels):
            if channel in imposed:
                boundary.append(column)
            elif channel.quantity in _DRAWS and not layout.fixed[layout.node_index[channel.at]]:
                meters.setdefault(layout.node_index[channel.at], column)
            elif channel.quantity in _GAUGES:
                gauges.append(column)
        if needs_gauges and not gauges:
            raise InputError(
                "no reading can be compared with the model: customer meters, tank levels and pumps "
                "only set it. Add readings of a pressure, or of the flow in a pipe or a source."
            )
        signs = [
            1.0 if channels[column].quantity == "demand" else -1.0 for column in meters.values()
        ]
        groups = (gauges, boundary, list(meters.values()), list(meters))
        first, second, third, nodes = (np.array(group, dtype=np.intp) for group in groups)
        tanks = measured_tanks(model, channels)
        return cls(tuple(channels), first, second, third, nodes, np.array(signs), tanks)

    def pick(self, columns: Indices) -> list[Channel]:
        """Return the channels in these columns."""
        return [self.channels[column] for column in columns]

    @property
    def sigmas(self) -> Array:
        """The noise of every channel; 0 where it has none, as a status."""
        return np.array([channel.sigma or 0.0 for channel in self.channels])

    def states(self, values: Array) -> Mask:
        """Tell how the network is run in each row: which links are on, which tanks full or empty.

        Rows that agree in all of these can be averaged into one snapshot.
        """
        states = [
            running(self.channels[column], values[:, column])
            for column in self.boundary
            if self.channels[column].quantity in ("flow", "status")
        ]
        for column, tank in self.tanks.items():
            states += list(self.near_limit(values, column))
            if tank.at_limit in self.channels:
                states.append(values[:, self.channels.index(tank.at_limit)] > 0.5)
        return np.array(states, dtype=np.bool_).reshape(len(states), len(values)).T

    def near_limit(self, values: Array, column: int) -> Mask:
        """Tell in which rows the level in this column reads as empty, and as full, (2, rows)."""
        band = LIMIT_SIGMAS * (self.channels[column].sigma or 0.0)
        levels, tank = values[:, column], self.tanks[column]
        return np.array([levels <= tank.levels[0] + band, levels >= tank.levels[-1] - band])


def measured_tanks(model: object, channels: Sequence[Channel]) -> dict[int, Tank]:
    """Return the tank that each column measures, with its levels as that sensor would read them."""
    if not (isinstance(model, Operations) and isinstance(model, SteadyState)):
        return {}
    weight = (model.units.density or 0.0) * GRAVITY if isinstance(model, Network) else 0.0
    waiting = {tank.node: tank for tank in model.tanks if np.ptp(tank.volumes) > 0}
    imposed, tanks = set(model.boundary_channels(channels)), {}
    for column, channel in enumerate(channels):
        at_node = channel.quantity in ("level", "head", "pressure")
        if at_node and channel in imposed and (tank := waiting.pop(channel.at, None)):
            floor = model.layout.nodes[model.layout.node_index[tank.node]].elevation
            as_read = {"head": tank.levels + floor, "pressure": tank.levels * weight}
            tanks[column] = attrs.evolve(tank, levels=as_read.get(channel.quantity, tank.levels))
    return tanks
