"""Steady flow for given demands, and how readings respond to small changes of it.

Arrays over nodes and links follow the model's `layout`. Flows are in the model's SI unit, m³/s or
kg/s. A demand is an outflow; an `injection` reading is its negative, and at a fixed node it is
what that node supplies. The potential is what a link's loss is a difference of: the head in a
liquid, the squared pressure in a gas.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

import attrs

from pipewarden._kernel.arrays import Array, Mask
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.readings import Readings
from pipewarden.capabilities.graph import Graph


@attrs.frozen(eq=False)
class Demands:
    """Expected demands in factored form, so that years of them take little memory.

    Each group of consumers shares a pattern: `factors` is (times, groups), `bases` (groups, nodes).
    """

    factors: Array
    bases: Array

    def at(self, row: int) -> Array:
        """Return the demand of every node at one of the times."""
        demands: Array = self.factors[row] @ self.bases
        return demands


@attrs.frozen(eq=False)
class Sensitivities:
    """Derivatives of k readings at one operating point, with every boundary reading held.

    `demand` (k, nodes) is per unit of extra outflow, and 0 at fixed nodes. `resistance` (k, links)
    is per relative rise of a link's resistance. `loss` (k, links) is per unit of extra drop in
    potential from a link's start to its end, which a lossless valve has too. `boundary` (k, b) is
    per unit of each boundary reading, in the order given to `solve`, and 0 for a status.
    """

    demand: Array
    resistance: Array
    loss: Array
    boundary: Array


class Solution(Protocol):
    """One converged steady state. It stays valid after later solves."""

    @property
    def potentials(self) -> Array:
        """The potential at each node; NaN where a node is cut off from every supply."""

    @property
    def flows(self) -> Array:
        """The flow in each link."""

    @property
    def open(self) -> Mask:
        """Which links let flow through."""

    def read(self, channels: Sequence[Channel]) -> Array:
        """Return what each sensor would read, without noise; NaN for a cut-off pressure."""

    def sensitivities(self, channels: Sequence[Channel]) -> Sensitivities:
        """Return the derivatives of these readings, at one adjoint solve for each."""


@runtime_checkable
class SteadyState(Graph, Protocol):
    """A network that can be solved one snapshot at a time."""

    def model_times(self, readings: Readings) -> Array:
        """Return the times of the readings on the clock that the model's patterns run on."""

    def expected_demands(self, times: Array) -> Demands:
        """Return the demands that the model's file gives for these model times."""

    def boundary_channels(self, channels: Sequence[Channel]) -> tuple[Channel, ...]:
        """Pick the sensors that set a snapshot, not test it: levels, pump flows, statuses."""

    def solve(
        self,
        demands: Array,
        *,
        time: float = 0.0,
        boundary: Mapping[Channel, float] | None = None,
        resistances: Array | None = None,
    ) -> Solution:
        """Solve one snapshot, or raise `SolveError`, as when a consumer is cut off.

        `boundary` holds readings of any of the `boundary_channels`; the model's own value at `time`
        stands in for one that is absent or NaN. `resistances` multiplies each link's resistance.
        A link without a reading does what its controls order at these readings and this time; see
        also `ControlHistory` and `Tank.at_limit` in `operations`.
        """
