"""Pick a few snapshots of a record, and work out how well their means are known."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from scipy.special import chdtri

import pipewarden as pw
from pipewarden.analysis import (
    SensorRoles,
    Snapshots,
    frozen_readings,
    spike_limits,
    spikes,
    steady_runs,
    with_inferred_states,
)
from pipewarden.analysis.screening import SPIKE_SIGMAS
from pipewarden.capabilities import SteadyState

_HOUR = 3600.0  # A model with patterns may also switch by the clock, so it gets single hours.
_GOLDEN = (5**0.5 - 1) / 2  # Such steps keep those hours from all falling at one time of day.
_STEADY_LEVEL = 1e-4  # The chance that noise alone is taken for a varying operating point.
_CLEARLY = (
    3  # Standard errors: for a correlation in time, and for the range of a meter that is out.
)
_OUTAGE_ERROR = 0.3  # While its meter is out, a demand may leave that range by this share.
_SOLVER_PRECISION = 1e-6
_SETTINGS = ("setting", "speed")
_FLOWS = ("flow", "demand", "injection")


@attrs.frozen(eq=False)
class PooledRows:
    """A snapshot's mean `values` and their standard errors `sds`, NaN where nothing was read.

    `demands` (groups, nodes) is what the model expects. `flow_variance` is relative, among the
    rows: a mean of squared flows exceeds the squared mean by that share.
    """

    rows: pw.Indices
    time: float
    values: pw.Array
    sds: pw.Array
    demands: pw.Array
    flow_variance: float = 0.0


def prepare(model: SteadyState, readings: pw.Readings, plain: bool = False) -> list[pw.Readings]:
    """Return each test, screened and with the states that the model's controls imply."""
    return [test if plain else _screen(model, test) for test in readings.tests]


def pool(
    model: SteadyState,
    roles: SensorRoles,
    tests: Sequence[pw.Readings],
    most: int,
    plain: bool = False,
) -> list[PooledRows]:
    """Return one snapshot of a steady test, or else one from each of up to `most` blocks of time.

    If `plain`, all rows are noisy copies of one steady state (Wang and Blum, eqs. 13 to 15).
    """
    readings = tests[0]
    values, sigmas = np.vstack([test.values for test in tests]), readings.sigmas
    counts, means, squares = _moments(values)
    factors = model.expected_demands(model.model_times(readings)).factors
    patterned = not plain and bool(np.ptp(factors, axis=0).any())
    steady = plain or (not patterned and _is_steady(counts, squares, sigmas))
    each, blocks, rows, first = 1 if steady else max(most // len(tests), 1), [], [], 0
    settings = [k for k in roles.boundary if roles.channels[k].quantity in _SETTINGS]
    for test in tests:
        read = np.flatnonzero(np.isfinite(test.values).any(axis=1))
        for block in np.array_split(read, min(each, len(read))) if len(read) else ():
            if settings and not plain:  # The mean of two settings is no steady state.
                block = block[slice(*max(steady_runs(test.values[block][:, settings]), key=np.ptp))]
            blocks.append(test.rows(block))
            rows.append(first + block)
        first += len(test)
    if not blocks:
        return []
    snapshots = Snapshots.of(model, roles, blocks, _HOUR if patterned else np.inf)
    ranges = _CLEARLY * np.sqrt(squares / np.maximum(counts, 1)) + _OUTAGE_ERROR * np.abs(means)
    flows = np.array([channel.quantity in _FLOWS for channel in readings.channels])
    pooled = []
    for k in _one_per_block(snapshots, patterned):
        own, mean = np.concatenate(rows)[snapshots.of_row == k], snapshots.values[k].copy()
        variances, flow_variance = _mean_errors(values[own], sigmas, flows, plain)
        sds = np.fmax(np.sqrt(variances), np.fmax(_SOLVER_PRECISION * np.abs(mean), 1e-12))
        out = (np.isnan(mean) & (counts > 0))[roles.meters]
        mean[roles.meters[out]] = (snapshots.metered[k] * roles.meter_signs)[out]
        sds[roles.meters[out]] += ranges[roles.meters[out]]
        demands = snapshots.expected.factors[k][:, None] * snapshots.expected.bases
        time = float(snapshots.model_times[k])
        pooled.append(PooledRows(own, time, mean, sds, demands, flow_variance))
    return pooled


def _screen(model: SteadyState, test: pw.Readings) -> pw.Readings:
    """Turn spikes and frozen readings into gaps; only sensors that could have any are searched.

    A pump that stops or starts for a reading or two looks like a spike. Bridging that gap would set
    the snapshot wrongly, so a spike in a boundary reading sets its whole row aside.
    """
    values, sigmas = test.values.copy(), test.sigmas
    repeating = np.flatnonzero((values[1:] == values[:-1]).any(axis=0))
    frozen = frozen_readings(values[:, repeating], [test.channels[k] for k in repeating])
    values[:, repeating] = np.where(frozen, np.nan, values[:, repeating])
    wide = np.fmax.reduce(values) - np.fmin.reduce(values) > SPIKE_SIGMAS * sigmas
    spiked = np.zeros(values.shape, dtype=np.bool_)
    spiked[:, wide] = spikes(values[:, wide], spike_limits(values[:, wide], sigmas[wide]))
    values[spiked] = np.nan
    screened = with_inferred_states(model, attrs.evolve(test, values=values, repeats=()))
    boundary = [test.index(channel.id) for channel in model.boundary_channels(test.channels)]
    doubtful = spiked[:, boundary].any(axis=1, keepdims=True)
    return attrs.evolve(screened, values=np.where(doubtful, np.nan, screened.values))


def _one_per_block(snapshots: Snapshots, spread_out: bool) -> Iterator[int]:
    """Yield each block's longest snapshot or, to `spread_out`, one at a moving place in it."""
    for block in np.unique(snapshots.part).tolist():
        own = np.flatnonzero(snapshots.part == block)
        counts = snapshots.counts[own]
        row = int((0.5 + block * _GOLDEN) % 1 * counts.sum())
        yield int(np.repeat(own, counts)[row] if spread_out else own[counts.argmax()])


def _moments(values: pw.Array) -> tuple[pw.Array, pw.Array, pw.Array]:
    """Return each column's count of readings, mean, and sum of squared deviations."""
    counts = np.isfinite(values).sum(axis=0).astype(float)
    means = np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)
    return counts, means, np.nansum((values - means) ** 2, axis=0)


def _is_steady(counts: pw.Array, squares: pw.Array, sigmas: pw.Array) -> bool:
    freedom = np.maximum(counts - 1, 1)
    return bool(np.all(squares <= sigmas**2 * chdtri(freedom, _STEADY_LEVEL / len(sigmas))))


def _mean_errors(
    values: pw.Array, sigmas: pw.Array, flows: pw.Mask, plain: bool
) -> tuple[pw.Array, float]:
    """Return the variance of each column's mean, and the relative variance among the `flows`."""
    counts, means, squares = _moments(values)
    counts = np.maximum(counts, 1)
    if plain:
        return sigmas**2 / counts, 0.0
    if _is_steady(counts, squares, sigmas):
        # A constant reading deviates from its mean only by rounding, which is no correlated noise.
        scatter = np.where(squares > 1e-12 * counts * sigmas**2, squares, 0.0)
        return sigmas**2 / counts * _persistence(values - means, counts, scatter), 0.0
    swing = np.maximum(squares / np.maximum(counts - 1, 1) - sigmas**2, 0)
    size = np.nansum(means[flows] ** 2) + swing[flows].sum()
    # A sensor with gaps has averaged other operating points than the rest.
    variances = sigmas**2 / counts + swing * (1 / counts - 1 / len(values))
    return variances, float(swing[flows].sum() / size) if size else 0.0


def _persistence(deviations: pw.Array, counts: pw.Array, squares: pw.Array) -> pw.Array:
    """Return how many rows count as one, for sensors whose noise is clearly correlated in time.

    The noise is taken as first-order autoregressive, and its correlation as the estimate plus its
    bias and one standard error.
    """
    lagged = np.nansum(deviations[1:] * deviations[:-1], axis=0)
    found = np.divide(lagged, squares, np.zeros_like(lagged), where=squares > 0)
    correlation = found + (1 + 3 * found) / counts + np.sqrt(np.abs(1 - found**2) / counts)
    correlation = np.minimum(correlation, (counts - 1) / (counts + 1))
    return np.where(found > _CLEARLY / np.sqrt(counts), (1 + correlation) / (1 - correlation), 1.0)
