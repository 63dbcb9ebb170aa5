"""What is compared with the model: each gauge, each tank's inflow and each district's balance."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.readings import Readings
from pipewarden.analysis.balance import District, at_readings, districts, storage_rate
from pipewarden.analysis.roles import SensorRoles
from pipewarden.analysis.snapshots import group_means
from pipewarden.capabilities import SteadyState

RARE_GAPS = 0.25
"""A sensor that misses more than this share of the rows is read less often than the others."""


@attrs.frozen(eq=False)
class Measurements:
    """The k measurements of a snapshot: the gauges, then the tanks, then the closed districts.

    The model's value of them is `combination @ solution.read(outputs)`. `by_sensor` (k, channels)
    is how an error of each sensor enters their measured value.
    """

    roles: SensorRoles
    districts: tuple[District, ...]
    outputs: tuple[Channel, ...]
    combination: Array
    by_sensor: Array

    @classmethod
    def of(cls, model: SteadyState, roles: SensorRoles) -> Measurements:
        """List what these sensors measure."""
        channels, found = roles.channels, districts(model, roles.channels)
        column_of = {channel.id: column for column, channel in enumerate(channels)}
        closed = [district for district in found if district.closed]
        first_balance = len(roles.gauges) + len(roles.tanks)
        by_sensor = np.zeros((first_balance + len(closed), len(channels)))
        by_sensor[np.arange(len(roles.gauges)), roles.gauges] = 1.0
        by_tank = np.eye(len(by_sensor), len(roles.tanks), -len(roles.gauges))
        for row, district in enumerate(closed, first_balance):
            by_sensor[row, [column_of[id_] for id_ in district.meters]] = [
                *district.meters.values()
            ]
            by_tank[row] = [
                -1.0 * (channels[column].id in district.tanks) for column in roles.tanks
            ]
        read = np.flatnonzero(by_sensor.any(axis=0))
        inflows = [Channel(f"inflow of {t.node}", "demand", t.node) for t in roles.tanks.values()]
        outputs = (*roles.pick(read), *inflows)
        return cls(
            roles, tuple(found), outputs, np.hstack([by_sensor[:, read], by_tank]), by_sensor
        )

    def __len__(self) -> int:
        return len(self.combination)

    @property
    def gauges(self) -> slice:
        """Where the gauges are among the measurements."""
        return slice(len(self.roles.gauges))

    @property
    def tanks(self) -> slice:
        """Where the tanks' inflows are."""
        return slice(len(self.roles.gauges), len(self.roles.gauges) + len(self.roles.tanks))

    @property
    def balances(self) -> slice:
        """Where the balances of the `closed` districts are."""
        return slice(self.tanks.stop, len(self))

    @property
    def closed(self) -> list[District]:
        """The districts whose consumption is measured."""
        return [district for district in self.districts if district.closed]

    def measured(self, records: Sequence[Readings]) -> Array:
        """Return the measurements in each row of these records, one after another."""
        return np.vstack([self._measured(record) for record in records])

    def means(self, records: Sequence[Readings], of_row: Indices) -> Array:
        """Return the measurements of each snapshot, with the gauges averaged over the same rows.

        A gauge that missed a row of a steep rise would otherwise disagree with all the others.
        """
        rows = self.measured(records)
        gaps = np.isnan(rows[:, self.gauges])
        partial = np.asarray(gaps[:, gaps.mean(axis=0) <= RARE_GAPS].any(axis=1))
        spared = group_means(partial.astype(np.float64), of_row) < 1
        rows[partial & spared[of_row], self.gauges] = np.nan
        return group_means(rows, of_row)

    def _measured(self, record: Readings) -> Array:
        roles = self.roles
        # Across a switch, a tank's mean inflow is that of neither state.
        switched = np.diff(roles.states(record.values), axis=0).any(axis=1)
        inflows = [
            at_readings(np.where(switched, np.nan, storage_rate(record, record.ids[column], tank)))
            for column, tank in roles.tanks.items()
        ]
        balances = [district.consumption(record) for district in self.closed]
        return np.column_stack([record.values[:, roles.gauges], *inflows, *balances])

    def storage_noise(self, seconds: float) -> Array:
        """Return the noise of each tank's inflow, if its level is followed for so long."""
        roles = self.roles
        areas = [np.ptp(tank.volumes) / np.ptp(tank.levels) for tank in roles.tanks.values()]
        return np.asarray(roles.sigmas[list(roles.tanks)] * areas / seconds)
