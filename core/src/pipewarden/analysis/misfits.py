"""Screening that needs the model: snapshots and gauges that fit it badly for a plain reason."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from pipewarden._kernel.arrays import Array, Mask
from pipewarden._kernel.readings import Readings
from pipewarden.analysis.episodes import runs
from pipewarden.analysis.hydraulics import CalibratedModel
from pipewarden.analysis.operating_points import HOUR, OperatingPoints
from pipewarden.analysis.screening import frozen_readings, spiked_rows
from pipewarden.analysis.snapshots import Snapshots, group_means, known_mean

_SURGE = 6.0  # times the scatter's ninth decile, which for Gaussian scatter is ten sigmas
LONGEST_SURGE = 12 * HOUR
"""Fire flows, flushing and the watering of a hot evening are over sooner; a leak is not."""
_STILL_RUNNING = 6 * HOUR  # before the last reading: it is too early to say that this has passed
_WRONG_STATE = 5.0  # in usual residuals: from here on, a tank's other state is tried
_MOST_UNSEEN = 1 / 3  # of the judged readings: more are how the network is now run


def odd_snapshots(
    anomalies: Array, noise: Array, snapshots: Snapshots, points: OperatingPoints, judged: Mask
) -> Mask:
    """Mark spikes, surges, and rare states that the baseline never showed, as an empty tank."""
    odd = spiked_rows(anomalies, noise) | _surges(anomalies, noise, snapshots, points, judged)
    states = snapshots.roles.states(snapshots.values)
    unseen = np.where(states, ~states[~judged].any(axis=0), states[~judged].all(axis=0)).any(axis=1)
    rare = snapshots.counts @ unseen <= _MOST_UNSEEN * (snapshots.counts @ judged)
    return np.asarray(odd | (unseen & rare))


def _surges(
    anomalies: Array, noise: Array, snapshots: Snapshots, points: OperatingPoints, judged: Mask
) -> Mask:
    """Mark the hours that stand far from their like on other days, and pass, as a fire flow."""
    odd = np.zeros(len(judged), dtype=np.bool_)
    for point, period in itertools.product(range(len(points)), (judged, ~judged)):
        members = np.flatnonzero((points.of_snapshot == point) & period)
        values = anomalies[members]
        if len(members):
            apart = np.abs(values - _quantile(values, 0.5))
            odd[members] = (apart > _SURGE * np.fmax(_quantile(apart, 0.9), noise)).any(axis=1)
    for first, stop in runs(odd, gap=2).tolist():
        recent = (
            judged[first] and 0 <= snapshots.times[-1] - snapshots.times[stop - 1] < _STILL_RUNNING
        )
        if recent or np.ptp(snapshots.times[first:stop]) > LONGEST_SURGE:
            odd[first:stop] = False
    return odd


def _quantile(values: Array, share: float) -> Array:
    """Return the value that this share of each column's known ones lies below."""
    ranks = (share * np.maximum(np.isfinite(values).sum(axis=0) - 1, 0)).astype(np.intp)
    return np.asarray(np.take_along_axis(np.sort(values, axis=0), ranks[None], axis=0)[0])


def settle_tanks(model: CalibratedModel, measured: Array, predicted: Array) -> None:
    """Where a tank near a limit leaves a snapshot fitting badly, try its other state, in place."""
    snapshots, roles = model.snapshots, model.snapshots.roles
    residuals = measured - predicted
    residuals[:, model.measurements.balances] = np.nan
    middle = _quantile(residuals, 0.5)
    usual = known_mean(np.abs(residuals - middle)) + 1e-12

    def misfit(snapshot: int, values: Array) -> float:
        return float(np.nansum(((measured[snapshot] - values - middle) / usual) ** 2))

    odd = np.flatnonzero((np.abs(residuals - middle) > _WRONG_STATE * usual).any(axis=1))
    for column, tank in roles.tanks.items():
        if tank.at_limit not in roles.channels:
            continue
        flag = roles.channels.index(tank.at_limit)
        for snapshot in odd[roles.near_limit(snapshots.values[odd], column).any(axis=0)].tolist():
            snapshots.values[snapshot, flag] = 1 - snapshots.values[snapshot, flag]
            (other,), failed = model.predict([snapshot])
            if not failed and misfit(snapshot, other) < misfit(snapshot, predicted[snapshot]):
                predicted[snapshot] = other
            else:
                snapshots.values[snapshot, flag] = 1 - snapshots.values[snapshot, flag]


def set_frozen_aside(
    model: CalibratedModel,
    records: Sequence[Readings],
    predicted: Array,
    measured: Array,
    frozen: Mask,
) -> None:
    """Add the gauges that stand still while the model moves to `frozen`, and blank them."""
    snapshots, roles = model.snapshots, model.snapshots.roles
    values = np.vstack([record.values[:, roles.gauges] for record in records])
    expected = snapshots.by_row(predicted[:, model.measurements.gauges])
    stuck = frozen_readings(values, roles.pick(roles.gauges), expected)
    frozen[:, roles.gauges] |= stuck
    measured[:, model.measurements.gauges][
        group_means(stuck.astype(np.float64), snapshots.of_row) > 0
    ] = np.nan
