"""Simulated truth, behind `simulate`, studies and the test kit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, Self, runtime_checkable

import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.scenario import Scenario
from pipewarden.capabilities.steady_state import SteadyState


@runtime_checkable
class Simulation(Protocol):
    """A model that can play out a scenario."""

    def usual_record(self) -> tuple[float, float]:
        """Return the duration and the step, in seconds, of a record when none is asked for."""

    def usual_channels(self) -> Sequence[Channel]:
        """Return a plausible set of sensors, in the model's own units, for when none is given."""

    def perturbed(self, error: float, rng: np.random.Generator) -> Self:
        """Return the real network behind this model: uncertain parameters up to `error` off."""

    def simulate(
        self, scenario: Scenario, channels: Sequence[Channel], rng: np.random.Generator
    ) -> Array:
        """Return the noise-free SI values, shape (times, channels).

        Sensor faults are not the model's business. A leak or valve change that it cannot simulate
        raises `InputError`, and a failed step raises `SolveError`.
        """


@runtime_checkable
class Consumers(Simulation, SteadyState, Protocol):
    """A network whose simulated demands are those of `Scenario.demands_at`."""

    def mean_demands(self) -> Array:
        """Return each node's demand in the model, averaged over its patterns."""
