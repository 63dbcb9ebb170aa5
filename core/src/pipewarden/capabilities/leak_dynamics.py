"""Leaks along a single pipe, for a model that also has the dynamics capability."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel

__all__ = ["LeakDynamics"]


@runtime_checkable
class LeakDynamics(Protocol):
    """A model that advances a batch of states while the pipe leaks.

    The states are those of `Dynamics`. Leaks are flows in SI, one for each of the `leak_places`.
    A leak between two places is shared between them in proportion to its nearness.
    """

    def leak_places(self) -> Array:
        """Return the places in metres, rising from one end of the pipe to the other."""

    def leak_observation(self, channels: Sequence[Channel]) -> Array:
        """Return what a unit leak adds to readings beside the state, shape (sensors, places).

        A flow meter counts the whole of a leak just behind it, which a grid may not show.
        """

    def advance_leaking(self, states: Array, leaks: Array, seconds: float) -> Array:
        """Return the states that much later, with a column of `leaks` for each."""

    def line_pack(self, state: Array) -> Array:
        """Return the derivative of the pipe's content by the state's pressures; 0 elsewhere."""
