"""What each district's consumers draw: measured by its balance, and its usual course."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden._kernel.readings import Readings
from pipewarden.analysis.hydraulics import CalibratedModel
from pipewarden.analysis.measurements import Measurements
from pipewarden.analysis.operating_points import DAY, HOUR, OperatingPoints
from pipewarden.analysis.snapshots import Snapshots, group_means, known_mean

_FLAT_PATTERN = 0.01  # of the mean: a pattern that varies less from day to day tells nothing
_UNMETERED_SWING = 0.5  # of its mean: how far a district without a meter may be from its pattern
_CLEARLY_BETTER = 0.85  # of the mean misfit: more gain than the best of seven tries has by chance
_SAMPLED_SNAPSHOTS = 8


@attrs.frozen(eq=False)
class UsualConsumption:
    """What districts usually draw: `multiples` of the file's demand plus an hourly `profile`."""

    multiples: Array
    profile: Array

    @classmethod
    def fit(cls, wall_times: Array, drawn: Array, filed: Array) -> UsualConsumption:
        """Learn it from what was `drawn` and what the file expects, both (times, districts).

        A multiple is fitted to how the file varies from day to day, as by a weekly pattern, and is
        1 if it does not. So a model needs no pattern, and a wrong one does no harm.
        """
        hours = _hours(wall_times)
        multiples, profile = np.ones(drawn.shape[1]), np.zeros((24, drawn.shape[1]))
        for district in np.flatnonzero(np.isfinite(drawn).any(axis=0)).tolist():
            known = np.isfinite(drawn[:, district])
            both = np.column_stack([drawn[known, district], filed[known, district]])
            hourly = group_means(both, hours[known], 24)
            y, x = (both - hourly[hours[known]]).T
            ridge = len(x) * (_FLAT_PATTERN * np.abs(both[:, 1]).mean()) ** 2 + 1e-300
            multiples[district] = max((x @ y + ridge) / (x @ x + ridge), 0.0)
            rest = hourly @ [1.0, -multiples[district]]
            seen = np.flatnonzero(np.isfinite(rest))
            profile[:, district] = np.interp(np.arange(24), seen, rest[seen], period=24)
        return cls(multiples, profile)

    def at(self, wall_times: Array, filed: Array) -> Array:
        """Return the usual consumption at times for which the file expects `filed`."""
        return np.asarray(self.multiples * filed + self.profile[_hours(wall_times)])


def _hours(wall_times: Array) -> Indices:
    return (wall_times % DAY // HOUR).astype(np.intp)


def pattern_lag(
    snapshots: Snapshots, measurements: Measurements, measured: Array, reference: Mask
) -> float:
    """Return the whole days, in seconds, by which the file's patterns run ahead of the readings.

    A file does not say on which day a pattern of several days begins. The balances tell.
    """
    nodes = [node for district in measurements.closed for node in district.nodes]
    drawn = measured[reference, measurements.balances].sum(axis=1, keepdims=True)
    clock, misfits = snapshots.wall_times[reference], []
    for lag in DAY * np.arange(7):
        expected = snapshots.model.expected_demands(snapshots.model_times[reference] + lag)
        filed = expected.factors @ expected.bases[:, nodes].sum(axis=1, keepdims=True)
        usual = UsualConsumption.fit(clock, drawn, filed).at(clock, filed)
        misfits.append(np.nansum(np.abs(drawn - usual)))
    best = int(np.argmin(misfits))
    return DAY * best * float(misfits[best] < _CLEARLY_BETTER * misfits[0])


def with_balances(
    model: CalibratedModel, records: Sequence[Readings], measured: Array, reference: Mask
) -> CalibratedModel:
    """Let each closed district draw what its balance gives, without the noise of its tanks."""
    snapshots, measurements = model.snapshots, model.measurements
    closed = np.flatnonzero([district.closed for district in measurements.districts])
    filed, others = model.drawn[:, closed], _other_outflows(model, reference)[:, closed]
    balances, clock = measured[:, measurements.balances] - others, snapshots.wall_times
    usual = UsualConsumption.fit(clock[reference], balances[reference], filed[reference])
    totals = usual.at(clock, filed) + others

    used = np.flatnonzero(snapshots.of_row >= 0)
    starts = np.cumsum([len(record) for record in records])
    drawn = model.drawn.copy()
    for column, district in enumerate(measurements.closed):
        if model.consumers[district.nodes].any():
            by_row = np.interp(np.arange(starts[-1]), used, totals[snapshots.of_row[used], column])
            smooth = np.concatenate([*map(district.smoothed, records, np.split(by_row, starts))])
            drawn[:, closed[column]] = group_means(smooth, snapshots.of_row) - others[:, column]
    return attrs.evolve(model, drawn=np.maximum(drawn, 0.0))


def _other_outflows(model: CalibratedModel, reference: Mask) -> Array:
    """Return the part of each district's balance that customer meters, wells and emitters take."""
    snapshots, measurements = model.snapshots, model.measurements
    given = 1 - model.consumers
    given[snapshots.roles.meter_nodes] = 0.0
    bases = np.array([model.by_district(base * given) for base in snapshots.expected.bases])
    members = np.eye(len(measurements.districts))[model.district_of[snapshots.roles.meter_nodes]]
    others: Array = snapshots.expected.factors @ bases.reshape(-1, members.shape[1])
    others += snapshots.metered @ members
    closed = [district.closed for district in measurements.districts]
    sample = np.flatnonzero(reference)[:: 1 + reference.sum() // _SAMPLED_SNAPSHOTS]
    asked = (others + model.drawn)[sample][:, closed]
    emitted = model.predict(sample)[0][:, measurements.balances] - asked
    others[:, closed] += np.nan_to_num(known_mean(emitted))
    return others


def with_estimated_consumption(
    model: CalibratedModel, points: OperatingPoints, measured: Array, reference: Mask
) -> CalibratedModel:
    """Let each district that has an unmetered source draw what best fits the gauges' swings."""
    measurements, roles, mean = model.measurements, model.snapshots.roles, model.drawn.mean(axis=0)
    unmetered = np.flatnonzero([not d.closed for d in measurements.districts] & (mean > 0))
    if not len(unmetered):
        return model
    gauges, sigmas = measurements.gauges, roles.sigmas[roles.gauges]
    residuals = (measured - model.predict(range(len(measured)))[0])[:, gauges] / sigmas
    residuals -= known_mean(residuals[reference])
    by_point = model.linearise(points.samples(reference, 2)).consumption[:, gauges]
    slopes = (by_point[:, :, unmetered] / sigmas[:, None])[points.of_snapshot]
    slopes = (slopes * np.isfinite(residuals)[:, :, None]).transpose(0, 2, 1)
    swings = _UNMETERED_SWING * mean[unmetered]
    normal = slopes @ slopes.transpose(0, 2, 1) + np.diag(swings**-2)
    steps = np.linalg.solve(normal, slopes @ np.nan_to_num(residuals)[:, :, None])[:, :, 0]
    drawn = model.drawn.copy()
    drawn[:, unmetered] += steps.clip(-swings, swings)
    return attrs.evolve(model, drawn=np.maximum(drawn, 0.0))
