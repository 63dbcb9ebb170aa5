"""How a network is run: what its tanks hold, what its pumps lift, and when they are switched."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Protocol, runtime_checkable

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.readings import Readings

AT_LIMIT = "at limit"
"""The quantity of `Tank.at_limit`."""

FULLY_OPEN = -1.0
"""The `setting` reading of a valve that is open and does not regulate."""


@attrs.frozen(eq=False)
class Tank:
    """Storage at a node: `volumes` (m³) at `levels` (m), from empty to full and linear between."""

    node: str
    levels: Array
    volumes: Array

    def volume(self, level: Array) -> Array:
        """Return the volume stored at these levels."""
        return np.interp(level, self.levels, self.volumes)

    @property
    def at_limit(self) -> Channel:
        """A further boundary channel, which tells `solve` how to take a level near a limit.

        With 1 the tank is full, or empty if that is nearer. With 0 it is neither, and has the very
        level that was read. Otherwise a level within its noise of a limit is taken to be at it.
        """
        return Channel(f"{self.node} {AT_LIMIT}", AT_LIMIT, self.node)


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
    It can take `delay` seconds to act, so a reading may still show the link's earlier state.
    """

    link: str
    open: bool
    conditions: tuple[Condition, ...]
    priority: float = 0.0
    delay: float = 0.0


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


@runtime_checkable
class ControlHistory(Protocol):
    """A steady network that can follow its controls along a record.

    `solve` knows one instant, so within a control's dead band it can only guess a link's state.
    """

    def link_states(self, readings: Readings) -> Readings:
        """Return further boundary readings, at the same times, for switched links without a sensor.

        `readings` are in SI, and hold every sensor and as long a past as there is. The channels
        returned, often none, are of `status`, `setting` and `speed` and have no gaps. Give their
        values to `solve` with the other boundary readings. Where the controls may or may not have
        acted between two readings, the state is the one that fits the other sensors better.
        """
