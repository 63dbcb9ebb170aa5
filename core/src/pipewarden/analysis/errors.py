"""Everything but a leak that moves the residuals of a period, as one covariance."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden.analysis.evidence import Evidence
from pipewarden.analysis.operating_points import DAY, HOUR, weighted_means
from pipewarden.analysis.priors import between_points, demand_gram, gram, resistance_gram
from pipewarden.analysis.residuals import Residuals
from pipewarden.analysis.scatter import DailyScatter, row_noise
from pipewarden.analysis.snapshots import known_mean

# These three describe the ten measured districts of Alvisi et al. (2025) in 2021.
DRIFT = 0.6  # of the scatter between like days: how far a week drifts from the weeks before
_ALL_DAY = 0.6  # the share of a day's error that all of its hours have in common
_FORGETTING = 3 * HOUR  # of the rest

_OWN_SHARE = 0.05  # of a point's error: two points at one time of day have different hours
DAILY_ERROR = 0.4  # in demand errors: the day-to-day scatter assumed before any is seen
LEAST_DRIFT = 0.05  # in demand errors, however steady the baseline
_LEAST_SHIFT = 0.3  # the same between neighbourhoods: one may be quiet for weeks, and then move
LEAST_LOAD = 0.2  # of the mean: the scatter does not fall with consumption below this
SENSOR_DRIFT = 0.1  # sigmas, between periods
ASSUMED_MISFIT = 0.1  # of the noise, and of the response to consumption, before any is seen
RESPONSE_BY_POINT = 0.25  # of a response error's variance, again, for each operating point alone
_UNSURE_OFFSETS = 2.0  # offset errors: what calibration cannot tell from an error of the model
_PATTERN_SHARE = 0.4  # without a baseline: the variance of the file's pattern, over its level's
_LEARNT_DAYS = 42  # older days are of another season
RESPONSE_ERROR = 0.12  # of a sensor's response to any change: a calibrated model is about so good


@attrs.frozen(eq=False, slots=False)
class ErrorModel:
    """The errors of some residuals, at three time scales.

    The `noise` (points, k, k) of a row averages out over the rows. The `daily` errors average out
    over the days, but what moves from day to day also drifts from week to week, and no averaging
    removes that. The `lasting` errors are those that hold through a period whatever the readings
    show, and without a baseline they include the model's own. What `calibration` leaves of those
    grows with the head losses when consumption changes. These three are stacked over the points.
    """

    residuals: Residuals
    noise: Array
    daily: Array
    lasting: Array
    calibration: Array

    @classmethod
    def learn(cls, residuals: Residuals) -> ErrorModel:
        """Learn the noise from all snapshots, and the daily errors from the reference period."""
        jacobian, points, levels = residuals.jacobian, residuals.points, residuals.levels
        measurements = residuals.model.measurements
        misfits = residuals.misfits
        misfits[:, measurements.balances][:, [bool(d.tanks) for d in measurements.closed]] = np.nan
        noise = row_noise(misfits, points, _sensor_noise(residuals))

        demands = demand_gram(jacobian.demand * jacobian.demands.mean(axis=0), residuals.groups)
        load = jacobian.demands.sum(axis=1)
        load = np.maximum(load / (load.mean() or 1.0), LEAST_LOAD)
        scales = DAILY_ERROR * levels.demand * load
        response = jacobian.consumption * residuals.model.drawn.mean(axis=0) * scales[:, None, None]
        response[:, measurements.balances] = 0.0
        misfit = ASSUMED_MISFIT**2 * np.einsum("pkk->pk", noise).mean(axis=0)
        assumed = DailyScatter.assumed(demands, scales**2, ASSUMED_MISFIT * response, misfit)
        daily = assumed.learnt(*_daily_means(residuals, noise)).covariance

        by_share = residuals.model.relocation(jacobian) * jacobian.demands[:, None, :]
        shifts = levels.demand**2 * demand_gram(by_share, residuals.groups)
        least = (LEAST_DRIFT * levels.demand) ** 2 * demands + _LEAST_SHIFT**2 * shifts
        lasting = between_points(least, day_correlation(residuals))
        if not residuals.has_baseline:
            lasting += _uncalibrated(residuals, noise)
        calibration = levels.model**2 * gram(jacobian.resistance) + shifts
        unsure = gram(jacobian.sensor * _UNSURE_OFFSETS * levels.offsets(residuals.model))
        unsure += between_points(shifts, np.eye(len(points))) + np.diag(
            np.einsum("pkk->pk", noise).ravel()
        )
        calibration -= calibration @ np.linalg.solve(calibration + unsure, calibration)
        return cls(residuals, noise, daily, lasting, (calibration + calibration.T) / 2)

    def evidence(self, during: Mask | None = None) -> Evidence:
        """Hold the judged snapshots, or those `during` some of that time, against the baseline."""
        residuals, points = self.residuals, self.residuals.points
        jacobian, measurements = residuals.jacobian, residuals.model.measurements
        usable = np.isfinite(residuals.anomalies).any(axis=1)
        judged = points.weights(usable & (residuals.judged if during is None else during))
        weights = judged - points.weights(usable & ~residuals.judged)
        count, k = len(points), len(measurements)

        noise = np.zeros((count, k, count, k))
        shares = np.sum(weights**2 / points.counts, axis=1)
        noise[np.arange(count), :, np.arange(count), :] = self.noise * shares[:, None, None]
        noise[:, np.arange(k), :, np.arange(k)] += balance_noise(residuals, weights)
        fixed = noise.reshape(count * k, -1)
        fixed += np.diag(_gap_noise(residuals, judged, weights).ravel())
        fixed += RESPONSE_ERROR**2 * _response_errors(residuals, judged)
        fixed += gram(jacobian.sensor * measurements.roles.sigmas * SENSOR_DRIFT)

        by_day = np.array([np.bincount(points.days, row) for row in weights])
        coupling = day_correlation(residuals) * (by_day @ by_day.T + DRIFT**2)
        drifting = between_points(self.daily, coupling) + self.lasting
        usual = judged @ (residuals.model.drawn - residuals.surplus)
        growth = 2 * (judged @ residuals.surplus).sum(axis=1) / np.maximum(usual.sum(axis=1), 1e-12)
        fixed += between_points(self.calibration, np.outer(*[growth.clip(-1.0, 1.0)] * 2))
        rise = np.einsum("pkd,pd->pk", jacobian.consumption, usual) * residuals.levels.demand
        return Evidence.of(weighted_means(judged, residuals.anomalies), fixed, drifting, rise)

    @cached_property
    def precisions(self) -> Array:
        """The inverse covariance (points, k, k) of one snapshot's anomalies about their mean."""
        points = self.residuals.points
        count, k = self.noise.shape[:2]
        covariance = np.einsum("pipj->pij", self.daily.reshape(count, k, count, k)).copy()
        covariance += self.noise / points.counts.mean()
        single = np.eye(1, len(points.counts), len(points.counts) // 2)
        covariance += np.diag(balance_noise(self.residuals, single)[:, 0, 0])
        return np.asarray(np.linalg.inv(covariance))


def day_correlation(residuals: Residuals) -> Array:
    """Return the correlation of one day's errors between the operating points."""
    clock = residuals.points.clock
    apart = np.abs((clock[:, None] - clock + DAY / 2) % DAY - DAY / 2)
    alike = _ALL_DAY + (1 - _ALL_DAY) * np.exp(-apart / _FORGETTING)
    return np.asarray((1 - _OWN_SHARE) * alike + _OWN_SHARE * np.eye(len(clock)))


def _sensor_noise(residuals: Residuals) -> Array:
    """Return the covariance (points, k, k) that the sensors' own noise gives one row."""
    measurements = residuals.model.measurements
    effects = residuals.jacobian.sensor * measurements.roles.sigmas
    covariance = effects @ effects.transpose(0, 2, 1)
    own = np.zeros(len(measurements))
    span = max(HOUR, residuals.records[-1].step)
    own[measurements.tanks] = measurements.storage_noise(span) ** 2 * residuals.points.counts.mean()
    # A balance can be the exact sum of other measurements, which would leave no inverse.
    own += 1e-3 * (np.einsum("pkk->pk", covariance).max(axis=0) + own) + 1e-16
    return np.asarray(covariance + np.diag(own))


def balance_noise(residuals: Residuals, weights: Array) -> Array:
    """Return the covariance (k, sums, sums) that tanks give weighted sums of each measurement."""
    snapshots, measurements = residuals.model.snapshots, residuals.model.measurements
    by_row = np.where(snapshots.of_row >= 0, (weights / snapshots.counts)[:, snapshots.of_row], 0.0)
    parts = np.split(by_row, np.cumsum([len(record) for record in residuals.records]), axis=1)
    noise = np.zeros((len(measurements), len(weights), len(weights)))
    for row, district in enumerate(measurements.closed, measurements.balances.start):
        if district.tanks:
            noise[row] = sum(map(district.noise, residuals.records, parts))
    return noise


def _daily_means(residuals: Residuals, noise: Array) -> tuple[Array, Indices, Array]:
    """Return each reference day's mean at each point about the others', its point and its noise."""
    points, anomalies = residuals.points, residuals.anomalies
    used = residuals.reference & np.isfinite(anomalies).any(axis=1)
    used &= points.days > points.days[used].max(initial=0) - _LEARNT_DAYS
    keys = points.days * len(points) + points.of_snapshot
    cells = np.unique(keys[used])
    days = np.bincount(cells % len(points))[cells % len(points)]
    cells, days = cells[days > 1], days[days > 1]
    point = cells % len(points)
    members = (keys == cells[:, None]) * (used * points.counts)
    rows = members.sum(axis=1, keepdims=True)
    means = weighted_means(members / rows, anomalies) - points.means(anomalies, used)[point]
    own, k = noise[point] / rows[:, :, None], np.arange(noise.shape[1])
    own[:, k, k] += np.einsum("kcc->ck", balance_noise(residuals, members / rows))
    return means * np.sqrt(days / (days - 1))[:, None], point, own


def _gap_noise(residuals: Residuals, judged: Array, weights: Array) -> Array:
    """Return the variance (points, k) that a mean gains by missing what the others saw.

    Half of a measurement's scatter is taken to last for a day, and half for a snapshot.
    """
    points, misfits = residuals.points, residuals.misfits
    known, variances = np.isfinite(misfits), np.zeros((len(points), misfits.shape[1]))
    columns = residuals.model.measurements.balances
    misfits[:, columns] = residuals.anomalies[:, columns]
    centred = misfits - points.means(misfits, residuals.reference)[points.of_snapshot]
    scatter = np.nan_to_num(known_mean(centred[residuals.reference] ** 2))
    for period in (judged, judged - weights):
        for column in np.flatnonzero(~known[period.any(axis=0)].all(axis=0)):
            own = period * known[:, column]
            missed = own / np.maximum(own.sum(axis=1, keepdims=True), 1e-12) - period
            by_day = np.array([np.bincount(points.days, row) for row in missed])
            shares = np.sum(missed**2, axis=1) + np.sum(by_day**2, axis=1)
            variances[:, column] += scatter[column] * shares / 2
    return variances


def _response_errors(residuals: Residuals, judged: Array) -> Array:
    """Return the covariance if the model's every response to the change seen is out by its size.

    The part that all gauges show as if more were drawn errs as one, and the rest gauge by gauge.
    """
    measurements, count = residuals.model.measurements, len(judged)
    change = np.nan_to_num(weighted_means(judged, residuals.misfits))
    change[:, measurements.balances] = 0.0
    together = np.zeros(change.shape)
    gauges, sigmas = measurements.gauges, measurements.roles.sigmas[measurements.roles.gauges]
    for point, responses in enumerate(residuals.jacobian.consumption[:, gauges]):
        main = responses @ residuals.model.drawn.mean(axis=0)
        weights = main / sigmas**2
        together[point, gauges] = main * (weights @ change[point, gauges]) / (weights @ main or 1.0)
    alone = (change - together)[:, :, None] * np.eye(len(measurements))
    coupling = 1 + RESPONSE_BY_POINT * np.eye(count)
    return between_points(gram(alone) + gram(together[:, :, None]), coupling)


def _uncalibrated(residuals: Residuals, noise: Array) -> Array:
    """Return the covariance of the errors that a baseline would have taken out."""
    jacobian, levels, count = residuals.jacobian, residuals.levels, len(residuals.points)
    demands = demand_gram(jacobian.demand * jacobian.demands[:, None, :], residuals.groups)
    covariance = levels.demand**2 * between_points(demands, 1 + _PATTERN_SHARE * np.eye(count))
    covariance += levels.model**2 * resistance_gram(jacobian)
    covariance += gram(jacobian.sensor * levels.offsets(residuals.model))
    # A tank's inflow is measured between readings, and so misses what changes within a step.
    tanks = np.zeros(noise.shape[:2])
    tanks[:, residuals.model.measurements.tanks] = 1.0
    return np.asarray(covariance + np.diag((tanks * np.einsum("pkk->pk", noise)).ravel()))
