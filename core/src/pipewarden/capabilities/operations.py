"""How a network is run: what its tanks hold, what its pumps lift, and when they are switched."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Protocol, runtime_checkable

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array


@attrs.frozen(eq=False)
class Tank:
    """Storage at a node: `volumes` (m³) at `levels` (m), from empty to full and linear between."""

    node: str
    levels: Array
    volumes: Array

    def volume(self, level: Array) -> Array:
        """Return the volume stored at these levels."""
        return np.interp(level, self.levels, self.volumes)


@attrs.frozen(eq=False)
class Pump:
    """A pump's curve: the `gains` in potential at rising `flows`, linear between the points.

    The curve is that of the pump's usual speed. A pump whose speed the model changes is `variable`.
    """

    link: str
    flows: Array
    gains: Array
    variable: bool = False

    def gain(self, flow: Array) -> Array:
        """Return the rise in potential from the link's start to its end at these flows."""
        return np.interp(flow, self.flows, self.gains)


@attrs.frozen
class Condition:
    """That a sensor of `quantity` standing `at` a place would read above or below an SI `value`.

    The quantity `clock` has no place: it is the model time modulo a day.
    """

    quantity: str
    at: str
    above: bool
    value: float


@attrs.frozen
class Control:
    """While all its `conditions` hold, `link` is to be open, or closed.

    A link stays as it is while no control applies. Of two that disagree the higher `priority` wins.
    """

    link: str
    open: bool
    conditions: tuple[Condition, ...]
    priority: float = 0.0


@runtime_checkable
class Operations(Protocol):
    """A network that knows its tanks, its pumps and the rules that it is run by."""

    @property
    def tanks(self) -> Sequence[Tank]:
        """The nodes that store what flows into them."""

    @property
    def pumps(self) -> Sequence[Pump]:
        """The links that add potential along a curve."""

    @property
    def controls(self) -> Sequence[Control]:
        """The rules that can be put in terms of readings."""

    @property
    def scheduled(self) -> Collection[str]:
        """The links that are also switched by something that `controls` cannot say, as a timer."""
