"""What happens during a simulated record. Everything is SI, and times are on the record's clock."""

from __future__ import annotations

import math
from collections.abc import Mapping

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Mask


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


@attrs.frozen(eq=False)
class Scenario:
    """The times of a record, as in `Readings`, and the events in it.

    `valves` holds the links that are open (true) or closed throughout, against the model.
    `demand_noise` is the relative standard deviation with which demands wander, correlated in time
    and space. In a `quiet` record no test is run: a pipe is left at rest, for a baseline.
    """

    times: Array
    dated: bool = False
    leaks: tuple[Leak, ...] = ()
    valves: Mapping[str, bool] = attrs.field(factory=dict)
    faults: tuple[SensorFault, ...] = ()
    demand_noise: float = 0.0
    quiet: bool = False
