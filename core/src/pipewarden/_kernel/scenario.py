"""What happens during a simulated record. Everything is SI, and times are on the record's clock."""

from __future__ import annotations

import math
from collections.abc import Mapping

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden._kernel.clock import Time


@attrs.frozen
class Leak:
    """An extra outflow at a node, in the middle of a link, or at metres along a single pipe.

    It has either a `flow` or, where the model knows the hole's law, an effective `area`. It grows
    linearly to that size over `growth` seconds.
    """

    at: str = attrs.field(converter=str)
    flow: float | None = None
    area: float | None = None
    start: float = -math.inf
    end: float = math.inf
    growth: float = 0.0

    def share(self, times: Array) -> Array:
        """Return how much of its full size the leak has at each time, from 0 to 1."""
        grown = np.clip((times - self.start) / self.growth, 0, 1) if self.growth else 1.0
        return np.where((times >= self.start) & (times < self.end), grown, 0.0)


@attrs.frozen
class SensorFault:
    """A sensor that lies. Its `Sensor` plugin knows what each `kind` and `size` mean."""

    sensor: str
    kind: str
    size: float = 0.0
    start: float = -math.inf
    end: float = math.inf

    def active(self, times: Array) -> Mask:
        """Return at which times the fault acts."""
        return (times >= self.start) & (times < self.end)


@attrs.frozen
class DemandShift:
    """A time in which every consumer draws more, by a `share` such as 0.1, or less if negative."""

    share: float
    start: float = -math.inf
    end: float = math.inf


@attrs.frozen(eq=False)
class Consumption:
    """Measured consumption, which takes the place of a model's demand patterns.

    A node with a mean demand above 0 draws its `means` times the factor of its region: `regions`
    and `means` go by node, and `factors` is (times, regions) and linear between the `times`.
    The factors are those of the `columns` of a table of inflows, from its time `start` on.
    """

    times: Array
    factors: Array
    regions: Indices
    means: Array
    columns: tuple[str, ...] = ()
    start: Time = 0.0

    def at(self, time: float) -> Array:
        """Return each node's demand. The days of a run-up to the record repeat its first day."""
        first = self.times[0]
        time = time if time >= first else first + (time - first) % 86_400
        factors = np.array([np.interp(time, self.times, column) for column in self.factors.T])
        demands: Array = self.means * factors[self.regions]
        return demands


@attrs.frozen(eq=False)
class Scenario:
    """The times of a record, as in `Readings`, and the events in it.

    `valves` holds the links that are open (true) or closed throughout, against the model.
    `demand_noise` is the relative standard deviation with which demands wander, correlated in time
    and space. In a `quiet` record no test is run: a pipe is left at rest, for a baseline.
    `consumption` and `demand_shifts` are for models with the capability `Consumers`.
    """

    times: Array
    dated: bool = False
    leaks: tuple[Leak, ...] = ()
    valves: Mapping[str, bool] = attrs.field(factory=dict)
    faults: tuple[SensorFault, ...] = ()
    demand_noise: float = 0.0
    quiet: bool = False
    consumption: Consumption | None = None
    demand_shifts: tuple[DemandShift, ...] = ()

    def demands_at(self, time: float, own: Array) -> Array:
        """Return each node's demand before noise and leaks, where the model has its `own`."""
        demands = own
        if self.consumption is not None:
            demands = np.where(self.consumption.means > 0, self.consumption.at(time), own)
        for shift in self.demand_shifts:
            if shift.start <= time < shift.end:
                demands = np.where(demands > 0, demands * (1 + shift.share), demands)
        return demands
