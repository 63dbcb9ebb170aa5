"""One period's readings, made ready for the filter: its snapshots, and what each district drew."""

from __future__ import annotations

from datetime import datetime

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import (
    CalibratedModel,
    Measurements,
    SensorRoles,
    Snapshots,
    UsualConsumption,
    bridge_gaps,
    group_means,
    with_inferred_states,
)
from pipewarden.capabilities import SteadyState

HOUR, DAY = 3600.0, 86400.0
SLOT_HOURS = (4, 6, 8, 6)
"""The parts of a day that are averaged apart. The first is the night's minimum of demand."""
SLOTS = len(SLOT_HOURS)
_LEAST_USUAL = 0.05  # of the file's demand, so that a relative error of it still has a size
_SPAN = 2 * HOUR  # over which losses are near enough to linear that a mean is a steady state
_MOST_MISSING = 0.5  # of a boundary sensor's readings, or too few rows would be left
_WORKDAYS = 5
_MONDAY = pw.to_seconds(datetime(2024, 1, 1))


@attrs.frozen(eq=False)
class NormalOperation:
    """What the baseline says of the network before the filter starts.

    `resistances` and `shares` are factors by link and by node. `night` is the hour at which the
    first slot begins, `boundary` each boundary sensor's median, and `load` the mean demand.
    """

    resistances: pw.Array
    shares: pw.Array
    consumption: UsualConsumption
    night: int
    boundary: pw.Array
    load: float


@attrs.frozen(eq=False)
class Period:
    """A period's snapshots, with k measurements each. Nothing in it depends on a later reading.

    `measured` is (snapshots, k). `drawn` and `usual` (snapshots, districts) are what consumers and
    leaks drew, NaN where that is not measured, and what consumers draw as a rule. Each snapshot
    has its `slot` of the day. By slot, `weekend` is the share of a weekend in it, and `storage`
    (slots, k) the variance that tanks add to its means. `blind` marks the channels of levels that
    were mostly out.
    """

    record: pw.Readings
    model: CalibratedModel
    measured: pw.Array
    drawn: pw.Array
    usual: pw.Array
    slot: pw.Indices
    weekend: pw.Array
    storage: pw.Array
    blind: pw.Mask


def hours_of(snapshots: Snapshots) -> pw.Indices:
    """Return the hour of the day of each snapshot."""
    return (snapshots.wall_times % DAY // HOUR).astype(np.intp)


def prepare_period(
    network: SteadyState, roles: SensorRoles, normal: NormalOperation, record: pw.Readings
) -> Period:
    """Average a period's readings into snapshots, or raise `SolveError` if there is none."""
    if np.isnan(record.values[:, roles.gauges]).all():
        raise pw.SolveError("there is no pressure or flow reading.")
    record = with_inferred_states(network, record)
    measurements = Measurements.of(network, SensorRoles.of(network, record.channels))
    values, blind = record.values.copy(), np.zeros(len(roles.channels), dtype=np.bool_)
    for column, median in zip(roles.boundary, normal.boundary, strict=True):
        if np.isnan(values[:, column]).mean() > _MOST_MISSING:
            # A level is guessed, and not believed. A pump is left to the model's own controls.
            blind[column] = roles.channels[column].quantity in ("level", "head", "pressure")
            values[:, column] = median if blind[column] else np.nan
    given = attrs.evolve(record, values=values)
    snapshots = Snapshots.of(network, measurements.roles, [given], _SPAN)
    if not len(snapshots):
        raise pw.SolveError("no row has all levels, pump flows and statuses.")

    filed = CalibratedModel.as_in_file(snapshots, measurements)
    usual = normal.consumption.at(snapshots.wall_times, filed.drawn)
    usual = np.maximum(usual, _LEAST_USUAL * filed.drawn)
    bridged = attrs.evolve(
        record, values=bridge_gaps(record.times, record.values, record.channels, HOUR)
    )
    measured = snapshot_means(snapshots, measurements, bridged)
    slot = np.repeat(np.arange(SLOTS), SLOT_HOURS)[(hours_of(snapshots) - normal.night) % 24]
    days = (snapshots.wall_times - _MONDAY * record.dated) // DAY % 7
    return Period(
        record,
        attrs.evolve(filed, shares=normal.shares, resistances=normal.resistances),
        measured,
        _drawn(filed, bridged, measured, usual),
        usual,
        slot,
        np.nan_to_num(group_means(np.where(days >= _WORKDAYS, 1.0, 0.0), slot, SLOTS)),
        _storage_noise(measurements, record, snapshots.by_row(slot.astype(np.float64))),
        blind,
    )


def snapshot_means(
    snapshots: Snapshots, measurements: Measurements, record: pw.Readings
) -> pw.Array:
    """Return the measurements in each snapshot, but for those that may be of another state.

    That is so where a gauge missed part of a snapshot, and where a tank may or may not be full.
    """
    roles, by_row = measurements.roles, measurements.measured([record])
    unsure = group_means(1.0 * np.isnan(by_row), snapshots.of_row) > 0
    unsure[:, measurements.tanks] = False
    for column, tank in roles.tanks.items():
        if tank.at_limit in roles.channels:
            resting = snapshots.values[:, roles.channels.index(tank.at_limit)] > 0
            unsure[roles.near_limit(snapshots.values, column).any(axis=0) & ~resting] = True
    return np.where(unsure, np.nan, group_means(by_row, snapshots.of_row))


def _drawn(
    model: CalibratedModel, record: pw.Readings, measured: pw.Array, usual: pw.Array
) -> pw.Array:
    """Return each closed district's balance, less its metered customers and its tanks' noise."""
    snapshots, measurements = model.snapshots, model.measurements
    metered = [snapshots.demands(k) * (1 - model.consumers) for k in range(len(snapshots))]
    others = np.array([model.by_district(demands) for demands in metered])
    drawn = np.full(usual.shape, np.nan)
    closed = np.flatnonzero([district.closed for district in measurements.districts])
    for k, balance in zip(closed, measured[:, measurements.balances].T, strict=True):
        expected = np.interp(record.times, snapshots.times, usual[:, k] + others[:, k])
        smooth = group_means(measurements.districts[k].smoothed(record, expected), snapshots.of_row)
        drawn[:, k] = np.where(np.isnan(balance), np.nan, smooth - others[:, k])
    return drawn


def _storage_noise(measurements: Measurements, record: pw.Readings, slot: pw.Array) -> pw.Array:
    members = slot == np.arange(SLOTS)[:, None]
    rows = np.maximum(members.sum(axis=1, keepdims=True), 1)
    variances = np.zeros((SLOTS, len(measurements)))
    # A tank's inflow is the difference of two levels, and each switch in between makes two more.
    states = measurements.roles.states(record.values)
    runs = 1 + members[:, 1:] @ np.diff(states, axis=0).any(axis=1).astype(np.float64)
    by_level = measurements.storage_noise(max(record.step, 1.0)) / rows
    variances[:, measurements.tanks] = 2 * runs[:, None] * by_level**2
    for column, district in enumerate(measurements.closed, measurements.balances.start):
        variances[:, column] = np.diag(district.noise(record, members / rows))
    return variances
