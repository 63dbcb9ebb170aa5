"""Pool the rows of a record into a few operating points."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from scipy.special import chdtri

import pipewarden as pw
from pipewarden.capabilities import SteadyState
from pipewarden.capabilities.steady_state import Demands

_HOUR = 3600.0
_GOLDEN = (5**0.5 - 1) / 2
_STEADY_LEVEL = 1e-4
_OUTAGE_ERROR = 0.3
_SOLVER_PRECISION = 1e-6
_FLOWS = ("flow", "demand", "injection")


@attrs.frozen(eq=False)
class PooledRows:
    """The mean of some rows, taken as one steady state.

    `values` and their standard errors `sds` run over all channels, NaN where nothing was read.
    `demands` (groups, nodes) is what the model expects. `flow_variance` is relative, among the
    rows: a mean of squared flows exceeds the squared mean by that share.
    """

    rows: pw.Indices
    time: float
    values: pw.Array
    sds: pw.Array
    demands: pw.Array
    flow_variance: float = 0.0


def pool(model: SteadyState, readings: pw.Readings, most: int) -> list[PooledRows]:
    """Return at most `most` snapshots: one if the record is steady, else one per block of time."""
    values = np.vstack([test.values for test in readings.tests])
    times = np.concatenate([model.model_times(test) for test in readings.tests])
    expected = model.expected_demands(times)
    sigmas = readings.sigmas
    rows = np.flatnonzero(np.isfinite(values).any(axis=1))
    if not len(rows):
        return []
    modes = _modes(model, readings.channels, values)
    patterned = bool(np.ptp(expected.factors, axis=0).any())
    counts, _, squares = _moments(values)
    if not patterned and _is_steady(counts, squares, sigmas):
        most = 1
    blocks = np.array_split(rows, min(most, len(rows)))
    if patterned:
        blocks = list(_single_hours(blocks, times))
    flows = np.array([channel.quantity in _FLOWS for channel in readings.channels])
    snapshots = [
        _snapshot(_usual_mode(block, modes), times, values, sigmas, expected, flows)
        for block in blocks
    ]
    if counts.min() == len(rows):
        return snapshots
    return list(_bridge_meter_gaps(snapshots, readings.channels, values))


def plain_mean(model: SteadyState, readings: pw.Readings) -> PooledRows:
    """Take all rows as noisy copies of one steady state (Wang and Blum, eqs. 13 to 15)."""
    values = np.vstack([test.values for test in readings.tests])
    counts, means, _ = _moments(values)
    times, sds = model.model_times(readings), readings.sigmas / np.sqrt(np.maximum(counts, 1))
    expected = model.expected_demands(times)
    demands = expected.factors.mean(axis=0)[:, None] * expected.bases
    sds = np.fmax(sds, np.fmax(_SOLVER_PRECISION * np.abs(means), 1e-12))
    return PooledRows(np.arange(len(values)), float(np.median(times)), means, sds, demands)


def _bridge_meter_gaps(
    snapshots: Sequence[PooledRows], channels: Sequence[pw.Channel], values: pw.Array
) -> Iterator[PooledRows]:
    """Where a meter is out for a whole snapshot, take its other readings as a loose guess."""
    meters = np.array([channel.quantity in ("demand", "injection") for channel in channels])
    counts, means, squares = _moments(values)
    ranges = 3 * np.sqrt(squares / np.maximum(counts, 1)) + _OUTAGE_ERROR * np.abs(means)
    for snapshot in snapshots:
        out = meters & np.isnan(snapshot.values) & (counts > 0)
        yield attrs.evolve(
            snapshot,
            values=np.where(out, means, snapshot.values),
            sds=np.where(out, snapshot.sds + ranges, snapshot.sds),
        )


def _moments(values: pw.Array) -> tuple[pw.Array, pw.Array, pw.Array]:
    """Return each column's count of readings, mean, and sum of squared deviations."""
    counts = np.isfinite(values).sum(axis=0).astype(float)
    means = np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)
    return counts, means, np.nansum((values - means) ** 2, axis=0)


def _is_steady(counts: pw.Array, squares: pw.Array, sigmas: pw.Array) -> bool:
    freedom = np.maximum(counts - 1, 1)
    return bool(np.all(squares <= sigmas**2 * chdtri(freedom, _STEADY_LEVEL / len(sigmas))))


def _persistence(deviations: pw.Array, counts: pw.Array, squares: pw.Array) -> pw.Array:
    """Return how many rows count as one, for sensors whose noise is clearly correlated in time.

    The noise is taken as first-order autoregressive, and its correlation as the estimate plus its
    bias and one standard error.
    """
    lagged = np.nansum(deviations[1:] * deviations[:-1], axis=0)
    found = np.divide(lagged, squares, np.zeros_like(lagged), where=squares > 0)
    correlation = found + (1 + 3 * found) / counts + np.sqrt(np.abs(1 - found**2) / counts)
    correlation = np.minimum(correlation, (counts - 1) / (counts + 1))
    return np.where(found > 3 / np.sqrt(counts), (1 + correlation) / (1 - correlation), 1.0)


def _modes(model: SteadyState, channels: Sequence[pw.Channel], values: pw.Array) -> pw.Array:
    """Say for each row which pumps run and which reported valves are open; NaN if unknown."""
    boundary = set(model.boundary_channels(channels))
    limits = {
        k: 0.5 if channel.quantity == "status" else 5 * (channel.sigma or 0.0)
        for k, channel in enumerate(channels)
        if channel in boundary and channel.quantity in ("status", "flow")
    }
    modes: pw.Array = np.sign(values[:, list(limits)] - np.array(list(limits.values())))
    return modes


def _usual_mode(rows: pw.Indices, modes: pw.Array) -> pw.Indices:
    """Keep the rows of the commonest mode, as the mean of on and off is no steady state."""
    if not modes.size:
        return rows
    seen = np.nan_to_num(modes[rows])
    kinds, counts = np.unique(seen, axis=0, return_counts=True)
    usual = kinds[np.argmax(counts * (1 + np.abs(kinds).sum(axis=1)))]
    return rows[np.flatnonzero((seen == usual).all(axis=1))]


def _single_hours(blocks: Sequence[pw.Indices], times: pw.Array) -> Iterator[pw.Indices]:
    """Keep one hour of each block, since a model with patterns may also switch by the clock.

    Golden-ratio steps keep the hours from all falling at the same time of day.
    """
    for number, rows in enumerate(blocks):
        hours = times[rows] // _HOUR
        yield rows[hours == hours[int((0.5 + number * _GOLDEN) % 1 * len(rows))]]


def _snapshot(
    rows: pw.Indices,
    times: pw.Array,
    values: pw.Array,
    sigmas: pw.Array,
    expected: Demands,
    flows: pw.Mask,
) -> PooledRows:
    counts, means, squares = _moments(values[rows])
    counts = np.maximum(counts, 1)
    swing = np.zeros(len(sigmas))
    variances = sigmas**2 / counts
    if _is_steady(counts, squares, sigmas):
        # A constant reading deviates from its mean only by rounding, which is no correlated noise.
        scatter = np.where(squares > 1e-12 * counts * sigmas**2, squares, 0.0)
        variances *= _persistence(values[rows] - means, counts, scatter)
    else:
        swing = np.maximum(squares / np.maximum(counts - 1, 1) - sigmas**2, 0)
        # A sensor with gaps has averaged other operating points than the rest.
        variances += swing * (1 / counts - 1 / len(rows))
    size = np.nansum(means[flows] ** 2) + swing[flows].sum()
    return PooledRows(
        rows=rows,
        time=float(times[rows[len(rows) // 2]]),
        values=means,
        sds=np.fmax(np.sqrt(variances), np.fmax(_SOLVER_PRECISION * np.abs(means), 1e-12)),
        demands=expected.factors[rows].mean(axis=0)[:, None] * expected.bases,
        flow_variance=float(swing[flows].sum() / size) if size else 0.0,
    )
