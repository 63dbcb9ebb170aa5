"""The model as the readings show it: drawing the measured consumption, and calibrated."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices
from pipewarden._kernel.errors import SolveError
from pipewarden.analysis.measurements import Measurements
from pipewarden.analysis.operating_points import OperatingPoints
from pipewarden.analysis.snapshots import Snapshots, mean_sensitivities
from pipewarden.capabilities.steady_state import Solution

_RESTING_SHARE = 0.01  # of its mean demand, below which a district's pattern gives it no shape


@attrs.frozen(eq=False)
class Jacobian:
    """Derivatives of the k measurements at each of some operating points.

    `demand` (points, k, nodes) is per unit of outflow, `resistance` (points, k, links) per relative
    rise, `sensor` (points, k, channels) per unit of a sensor's error, and `consumption` (points, k,
    districts) per unit that a district's consumers draw more. `demands` (points, nodes) is what
    the consumers without a meter draw there. All is 0 at a point that cannot be solved.
    """

    demand: Array
    resistance: Array
    sensor: Array
    consumption: Array
    demands: Array


@attrs.frozen(eq=False, slots=False)
class CalibratedModel:
    """A model, the snapshots to solve it for, and what has been learnt about it.

    `drawn` (snapshots, districts) is what each district's consumers without a meter draw together.
    They share it as the model's file says, times their `shares`, and times the row of `patterns`
    (points, nodes) for the snapshot's operating point. `resistances` multiplies each link's own.
    """

    snapshots: Snapshots
    measurements: Measurements
    drawn: Array
    shares: Array
    resistances: Array | None = None
    patterns: Array | None = None
    points: OperatingPoints | None = None

    @classmethod
    def as_in_file(cls, snapshots: Snapshots, measurements: Measurements) -> CalibratedModel:
        """Start from the demands and resistances of the model's file."""
        start = cls(
            snapshots, measurements, np.empty(0), np.ones(len(snapshots.model.layout.nodes))
        )
        bases = snapshots.expected.bases * start.consumers
        totals = np.array([start.by_district(base) for base in bases]).reshape(len(bases), -1)
        return attrs.evolve(start, drawn=snapshots.expected.factors @ totals)

    @cached_property
    def district_of(self) -> Indices:
        """The district of each node. A source that is in none counts to the first."""
        labels = np.zeros(len(self.shares), dtype=np.intp)
        for label, district in enumerate(self.measurements.districts):
            labels[district.nodes] = label
        return labels

    @cached_property
    def consumers(self) -> Array:
        """1 at the nodes that draw an unmetered demand, and 0 at all others."""
        expected = self.snapshots.expected
        drawing = (expected.factors.mean(axis=0) @ expected.bases > 0) * 1.0
        drawing[self.snapshots.roles.meter_nodes] = 0.0
        return np.asarray(drawing * ~self.snapshots.model.layout.fixed)

    @cached_property
    def _mean_demands(self) -> Array:
        expected = self.snapshots.expected
        return np.asarray(expected.factors.mean(axis=0) @ expected.bases * self.consumers)

    def by_district(self, outflows: Array) -> Array:
        """Add up the nodes' outflows in each district."""
        count = len(self.measurements.districts)
        return np.asarray(np.bincount(self.district_of, outflows, count), dtype=np.float64)

    def _shape(self, snapshot: int, expected: Array) -> Array:
        """Return each consumer's share of what its district draws."""
        weights = np.maximum(expected, 0.0) * self.consumers * self.shares
        if self.patterns is not None and self.points is not None:
            weights *= self.patterns[self.points.of_snapshot[snapshot]]
        totals = self.by_district(weights)
        if (resting := totals < self._least_totals).any():
            weights = np.where(resting[self.district_of], self._mean_demands, weights)
            totals = self.by_district(weights)
        return np.asarray(weights / np.where(totals, totals, 1.0)[self.district_of])

    @cached_property
    def _least_totals(self) -> Array:
        return _RESTING_SHARE * self.by_district(self._mean_demands)

    def demands(self, snapshot: int, leaks: Array | None = None) -> Array:
        """Return every node's outflow. The `leaks` are a part of what their districts draw."""
        expected, drawn = self.snapshots.demands(snapshot), self.drawn[snapshot]
        if leaks is not None:
            drawn = drawn - self.by_district(leaks)
        demands: Array = self._shape(snapshot, expected) * drawn[self.district_of]
        demands += expected * (1 - self.consumers)
        return demands if leaks is None else demands + leaks

    def solve(self, snapshot: int, leaks: Array | None = None) -> Solution:
        """Solve one snapshot, or raise `SolveError`."""
        return self.snapshots.solve(snapshot, self.demands(snapshot, leaks), self.resistances)

    def predict(
        self, snapshots: Iterable[int], leaks: Array | None = None
    ) -> tuple[Array, list[str]]:
        """Return the measurements in these snapshots, NaN where one fails, and why each failed."""
        outputs, combination = self.measurements.outputs, self.measurements.combination
        values, failures = [], []
        for snapshot in snapshots:
            try:
                values.append(self.solve(snapshot, leaks).read(outputs))
            except SolveError as error:
                values.append(np.full(len(outputs), np.nan))
                failures.append(str(error))
        table = np.array(values).reshape(-1, len(outputs))
        unknown = np.isnan(table) @ (combination.T != 0)
        return np.where(unknown, np.nan, np.nan_to_num(table) @ combination.T), failures

    def linearise(self, samples: Sequence[Indices], leaks: Array | None = None) -> Jacobian:
        """Return the derivatives at some operating points, each averaged over a few snapshots.

        `leaks` holds an outflow for each node, or a row of them for each point.
        """
        layout, roles = self.snapshots.model.layout, self.snapshots.roles
        measurements, combination = self.measurements, self.measurements.combination
        widths = (layout.nodes, layout.links, roles.channels, measurements.districts)
        demand, resistance, sensor, consumption = (
            np.zeros((len(samples), len(measurements), len(width))) for width in widths
        )
        demands = np.zeros((len(samples), len(layout.nodes)))
        for point, sample in enumerate(samples):
            there = None if leaks is None else np.broadcast_to(leaks, demands.shape)[point]
            solved = dict(self._solved(sample, there))
            if not solved:
                continue
            slopes = mean_sensitivities(list(solved.values()), measurements.outputs)
            demand[point], resistance[point] = (
                combination @ slopes.demand,
                combination @ slopes.resistance,
            )
            running = self.snapshots.running[list(solved)].mean(axis=0)
            sensor[point] = measurements.by_sensor
            sensor[point][:, roles.boundary] -= combination @ slopes.boundary * running
            sensor[point][:, roles.meters] -= (
                demand[point][:, roles.meter_nodes] * roles.meter_signs
            )
            shape = np.mean([self._shape(s, self.snapshots.demands(s)) for s in solved], axis=0)
            consumption[point] = [self.by_district(row * shape) for row in demand[point]]
            demands[point] = shape * self.drawn[list(solved)].mean(axis=0)[self.district_of]
        return Jacobian(demand, resistance, sensor, consumption, demands)

    def _solved(self, snapshots: Indices, leaks: Array | None) -> Iterable[tuple[int, Solution]]:
        for snapshot in snapshots.tolist():
            try:
                yield snapshot, self.solve(snapshot, leaks)
            except SolveError:
                continue

    def relocation(self, jacobian: Jacobian) -> Array:
        """Return the effect of outflow that moves to each node from its district's consumers."""
        return np.asarray(jacobian.demand - jacobian.consumption[:, :, self.district_of])
