"""A state that moves in time, for methods that follow it with a filter.

The state is one vector holding everything that is not known exactly: the values inside the system,
those at its boundaries with their rates of change, and uncertain parameters. The model therefore
needs no inputs, and a sensor at a boundary is checked like any other.

An uncertainty is a matrix with a row for each entry of the state and a column for each independent
cause, which holds the effect of one standard deviation of that cause.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import attrs

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel

__all__ = ["Disturbances", "Dynamics", "Observation"]


@attrs.frozen(eq=False)
class Observation:
    """How sensors see the state. Both matrices have the shape (sensors, state).

    Healthy sensors read `matrix @ state`. A model on a grid gives in `abs(grid_error @ state)` how
    far off that may be where the grid is too coarse for the state.
    """

    matrix: Array
    grid_error: Array | None = None


@attrs.frozen(eq=False)
class Disturbances:
    """The uncertainty added to a state just before it is advanced.

    `noise` acts in every step. Each column of `manoeuvres` is something an operator does now and
    then, such as opening an offtake, and is as large as that plausibly gets within the step.
    """

    noise: Array
    manoeuvres: Array


@runtime_checkable
class Dynamics(Protocol):
    """A model that advances a batch of states.

    `model_error` is the relative standard deviation of the model's resistances; the model scales
    its other doubts about itself to it.
    """

    def observation(self, channels: Sequence[Channel]) -> Observation:
        """Return how these sensors see the state."""

    def first_guess(
        self, channels: Sequence[Channel], values: Array, model_error: float
    ) -> tuple[Array, Array]:
        """Return a state near one row of readings, and its uncertainty before they were seen.

        The row may have gaps and a few wrong values. Every entry of the state that matters has
        some uncertainty, which also tells a filter its scale.
        """

    def advance(self, states: Array, seconds: float) -> Array:
        """Return the states, one to a column, that much later; or raise `SolveError`."""

    def disturbances(self, state: Array, seconds: float, model_error: float) -> Disturbances:
        """Return what may happen unforeseen in a step of this length from this state."""
