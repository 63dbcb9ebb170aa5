"""Demands that follow the measured inflows of real districts."""

from __future__ import annotations

import math

import numpy as np

from pipewarden._api.windows import When, seconds_of
from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.scenario import Consumption, Scenario
from pipewarden.capabilities import Consumers

_WEEK = 7 * 86_400.0
# A column with more of a stretch missing would be mostly our own filling, and is passed over.
_MOST_MISSING = 0.25
# A straight line misses little of the daily shape over this long; longer gaps need other weeks.
_SHORT_GAP = 3 * 3600.0


def measured_consumption(
    network: Consumers,
    clock: Scenario,
    inflows: Readings,
    earliest: When | None,
    regions: int | None,
    *,
    network_rng: np.random.Generator,
    record_rng: np.random.Generator,
) -> Consumption:
    """Give each region of the network a column, over a stretch of the table as long as the record.

    The stretch begins on the record's weekday and hour: at the first such time from `earliest` on,
    or else in a random week. The regions and their columns depend on `network_rng` alone.
    """
    means = network.mean_demands()
    consumers = np.flatnonzero(means > 0)
    if not len(consumers):
        raise InputError("the network has no demand that could follow the inflows.")
    if regions is not None and regions < 1:
        raise InputError(f"the number of regions must be at least 1, not {regions}.")
    wall, rows_kept = np.unique(inflows.wall_times, return_index=True)
    inflows = Readings(wall, inflows.values[rows_kept], inflows.channels, inflows.dated)
    times, table = _on_even_steps(inflows)
    columns = network_rng.permutation(np.flatnonzero(np.isfinite(table).any(axis=0)))
    if not len(columns):
        raise InputError("the table of inflows has no column of flows that are 0 or more.")
    count = min(regions or len(columns), len(consumers))
    columns = np.resize(columns, max(count, len(columns)))
    centres = network_rng.choice(consumers, count, replace=False)
    region_of = network.layout.distances(centres).argmin(axis=0)

    span = clock.times[-1] - clock.times[0]
    starts = _starts(inflows, _time_of_week(network, clock), span, earliest)
    stretches = [_rows(times, start, start + span) for start in starts]
    usable = np.array([_is_usable(table[rows][:, columns]) for rows in stretches])
    if not usable.any():
        raise InputError(
            f"every column of the inflows is zero or lacks over {_MOST_MISSING:.0%} of its values "
            "in the weeks that could be used. Choose another start, or a shorter record."
        )
    served = np.where(usable.any(axis=1), usable[:, :count].sum(axis=1), -1)
    week = record_rng.choice(np.flatnonzero(served == served.max()))
    spares = np.resize(np.roll(columns, -count)[np.roll(usable[week], -count)], count)
    chosen = columns[:count].copy()
    chosen[~usable[week, :count]] = spares[: count - served[week]]

    step, rows = times[1] - times[0], stretches[week]
    flows = np.column_stack([_filled(table[:, column], step) for column in chosen])
    # The mean of less than a week would erase that the record falls on a night or a Sunday.
    around = max(_WEEK - span, 0.0) / 2
    level = flows[_rows(times, starts[week] - around, starts[week] + span + around)].mean(axis=0)
    return Consumption(
        times=times[rows] - starts[week] + clock.times[0],
        factors=flows[rows] / level,
        regions=region_of,
        means=means,
        columns=tuple(inflows.ids[column] for column in chosen),
        start=inflows.stamp(starts[week]),
    )


def _time_of_week(network: Consumers, clock: Scenario) -> float:
    """Return the seconds from a Monday's midnight to the record's first reading."""
    if clock.dated:
        return float(clock.times[0])
    epoch = Readings(np.zeros(1), np.zeros((1, 0)), (), dated=True)
    return float(clock.times[0] - network.model_times(epoch)[0])


def _on_even_steps(inflows: Readings) -> tuple[Array, Array]:
    """Return times whose step divides a week, and the nearest reading of each column, or NaN."""
    if not 0 < inflows.step <= _SHORT_GAP:
        raise InputError("the inflows need a reading at least every three hours.")
    step = _WEEK / round(_WEEK / inflows.step)
    slots = np.round((inflows.times - inflows.times[0]) / step).astype(np.intp)
    table = np.full((slots[-1] + 1, len(inflows.channels)), np.nan)
    rows, columns = np.nonzero(inflows.values >= 0)
    table[slots[rows], columns] = inflows.values[rows, columns]
    return inflows.times[0] + step * np.arange(len(table), dtype=np.float64), table


def _starts(inflows: Readings, time_of_week: float, span: float, earliest: When | None) -> Array:
    """Return the times of the table at which the record could begin."""
    first = inflows.times[0]
    first = first if earliest is None else seconds_of(earliest, inflows.dated, first)
    first += (time_of_week - first) % _WEEK
    weeks = math.floor((inflows.times[-1] + inflows.step - span - first) / _WEEK) + 1
    if weeks < 1 or first < inflows.times[0]:
        raise InputError(
            f"the inflows run from {inflows.extent()}, and do not hold {span / 86_400:.3g} days "
            f"from {inflows.stamp(first)}, which has the weekday and hour of the record's start."
        )
    return first + _WEEK * np.arange(weeks if earliest is None else 1, dtype=np.float64)


def _rows(times: Array, start: float, end: float) -> slice:
    """Return the rows that enclose this time."""
    first = np.searchsorted(times, start, "right") - 1
    return slice(max(int(first), 0), int(np.searchsorted(times, end)) + 1)


def _is_usable(stretch: Array) -> Mask:
    missing = np.isnan(stretch).mean(axis=0)
    return np.asarray((missing <= _MOST_MISSING) & (np.nansum(stretch, axis=0) > 0))


def _interpolated(values: Array) -> Array:
    known: Indices = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known]) if len(known) else values


def _filled(column: Array, step: float) -> Array:
    """Bridge short gaps by a line, and long ones from the same hours of the weeks on each side."""
    missing, slots = np.isnan(column), round(_WEEK / step)
    gap_of = np.cumsum(~missing)
    long = missing & (np.bincount(gap_of, missing)[gap_of] * step > _SHORT_GAP)
    filled = column.copy()
    for slot in np.unique(np.flatnonzero(long) % slots):
        weekly = slice(slot, None, slots)
        filled[weekly] = np.where(long[weekly], _interpolated(column[weekly]), column[weekly])
    return _interpolated(filled)
