"""A record as steady states: rows averaged into snapshots, solved, and linearised."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import SolveError
from pipewarden._kernel.readings import Readings
from pipewarden.analysis.roles import SensorRoles
from pipewarden.analysis.screening import bridge_gaps, running
from pipewarden.capabilities import SteadyState
from pipewarden.capabilities.steady_state import Demands, Sensitivities, Solution


def group_means(values: Array, groups: Indices, count: int | None = None) -> Array:
    """Average the rows of each group, skipping gaps and rows of group -1; NaN if none is left."""
    from scipy.sparse import csr_array

    rows = np.flatnonzero(groups >= 0)
    shape = (groups.max(initial=-1) + 1 if count is None else count, len(groups))
    members = csr_array((np.ones(len(rows)), (groups[rows], rows)), shape=shape)
    known = np.isfinite(values)
    counts = members @ known.astype(np.float64)
    return np.asarray(members @ np.where(known, values, 0.0) / np.where(counts, counts, np.nan))


def known_mean(values: Array) -> Array:
    """Average over the first axis, skipping gaps; NaN where all are gaps."""
    counts = np.isfinite(values).sum(axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.where(counts, counts, np.nan))


@attrs.frozen(eq=False, slots=False)
class Snapshots:
    """The rows of some records, each run of like rows averaged into one steady state.

    `of_row` is the snapshot of each row of the records, one after another, and -1 for a row whose
    boundary readings are not known. `values` (snapshots, channels) are the mean readings,
    `expected` the demands of the model's file, and `part` the record that each comes from.
    """

    model: SteadyState
    roles: SensorRoles
    of_row: Indices
    part: Indices
    times: Array
    wall_times: Array
    model_times: Array
    values: Array
    expected: Demands

    @classmethod
    def of(
        cls,
        model: SteadyState,
        roles: SensorRoles,
        records: Sequence[Readings],
        span: float = 0.0,
        lag: float = 0.0,
    ) -> Snapshots:
        """Average the rows within each `span` of seconds in which no pump, valve or tank switches.

        With a span of 0 each row is a snapshot. Short gaps in boundary readings are bridged. The
        model's own value stands in for a boundary sensor that a record has no reading of. `lag`
        is added to the model's times.
        """
        boundary, tables, usable = roles.pick(roles.boundary), [], []
        for record in records:
            table = record.values.copy()
            table[:, roles.boundary] = bridge_gaps(record.times, table[:, roles.boundary], boundary)
            gaps = np.isnan(table[:, roles.boundary])
            usable.append(~gaps[:, ~gaps.all(axis=0)].any(axis=1))
            tables.append(table)
        values, used = np.vstack(tables), np.concatenate(usable)
        part = np.repeat(np.arange(len(records)), [len(record) for record in records])
        times = np.concatenate([record.times for record in records])
        wall_times = np.concatenate([record.wall_times for record in records])
        model_times = np.concatenate([model.model_times(record) for record in records]) + lag

        period = times // span if span else np.arange(len(times))
        keys = np.column_stack([part, period, roles.states(values)])[used]
        of_row = np.full(len(times), -1, dtype=np.intp)
        of_row[used] = np.cumsum(np.diff(keys, axis=0, prepend=-np.inf).any(axis=1)) - 1
        expected = model.expected_demands(model_times)
        clocks = group_means(np.column_stack([part, times, wall_times, model_times]), of_row).T
        return cls(
            model,
            roles,
            of_row,
            np.rint(clocks[0]).astype(np.intp),
            clocks[1],
            clocks[2],
            clocks[3],
            group_means(values, of_row),
            Demands(group_means(expected.factors, of_row), expected.bases),
        )

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def counts(self) -> Indices:
        """The number of rows in each snapshot."""
        return np.bincount(self.of_row[self.of_row >= 0], minlength=len(self))

    @cached_property
    def metered(self) -> Array:
        """What each customer meter drew. In a gap: the file's demand plus its mean excess."""
        roles = self.roles
        expected = self.expected.factors @ self.expected.bases[:, roles.meter_nodes]
        excess = self.values[:, roles.meters] * roles.meter_signs - expected
        usual = np.nan_to_num(known_mean(excess))
        return expected + np.where(np.isnan(excess), usual, excess)

    @cached_property
    def running(self) -> Mask:
        """Which boundary sensors have a pump or valve that is on; a level always has."""
        columns = zip(self._boundary, self.values[:, self.roles.boundary].T, strict=True)
        states = [running(channel, values) for channel, values in columns]
        return np.array(states, dtype=np.bool_).reshape(len(states), len(self)).T

    @cached_property
    def _boundary(self) -> list[Channel]:
        return self.roles.pick(self.roles.boundary)

    def demands(self, snapshot: int) -> Array:
        """Return the demand of each node: metered where there is a meter, and else the file's."""
        demands = self.expected.at(snapshot)
        demands[self.roles.meter_nodes] = self.metered[snapshot]
        return demands

    def solve(
        self,
        snapshot: int,
        demands: Array | None = None,
        resistances: Array | None = None,
        boundary: Array | None = None,
    ) -> Solution:
        """Solve one snapshot, by default for its own `demands` and boundary readings."""
        given = self.values[snapshot, self.roles.boundary] if boundary is None else boundary
        return self.model.solve(
            self.demands(snapshot) if demands is None else demands,
            time=float(self.model_times[snapshot]),
            boundary=dict(zip(self._boundary, given.tolist(), strict=True)),
            resistances=resistances,
        )

    def predict(self, channels: Sequence[Channel]) -> Array:
        """Return what the model as it stands gives for these sensors; NaN where it fails."""
        predicted = np.full((len(self), len(channels)), np.nan)
        for snapshot in range(len(self)):
            try:
                predicted[snapshot] = self.solve(snapshot).read(channels)
            except SolveError:
                continue
        return predicted

    def by_row(self, values: Array) -> Array:
        """Repeat each snapshot's values for its rows; NaN for a row that is in no snapshot."""
        padded = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])
        return np.asarray(padded[self.of_row])


def mean_sensitivities(solutions: Sequence[Solution], channels: Sequence[Channel]) -> Sensitivities:
    """Return the derivatives of these readings, averaged over some solutions."""
    totals: list[Array] = []
    for solution in solutions:
        parts = attrs.astuple(solution.sensitivities(channels), recurse=False)
        totals = list(map(np.add, totals, parts)) if totals else list(parts)
    return Sensitivities(*(total / len(solutions) for total in totals))
