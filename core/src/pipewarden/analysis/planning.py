"""The errors that `ErrorModel` assumes before any reading, for gauges that are not yet installed.

`ErrorModel` learns and decomposes its matrices, which hundreds of possible gauges would make far
too slow. Here its assumed parts are only added up.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices
from pipewarden._kernel.channel import Channel
from pipewarden.analysis.errors import (
    ASSUMED_MISFIT,
    DAILY_ERROR,
    DRIFT,
    LEAST_DRIFT,
    LEAST_LOAD,
    RESPONSE_BY_POINT,
    RESPONSE_ERROR,
    SENSOR_DRIFT,
    balance_noise,
    day_correlation,
)
from pipewarden.analysis.operating_points import DAY, HOUR
from pipewarden.analysis.priors import between_points, gram
from pipewarden.analysis.residuals import Residuals

_AT_A_TIME = 1_000_000  # derivatives at one operating point
_MOST_CAUSES = 600  # more consumers are lumped, with random signs, which keeps the mean covariance
_TYPICAL = 0.75  # the quantile, over the leaks, of the effect to which a response error is tied


@attrs.frozen(eq=False)
class PlannedErrors:
    """What a period would show: a record's measurements, and after them some further gauges.

    `signatures` (points, k, leaks) is the effect of a unit of each leak, and `covariance` that of
    the mean residuals, stacked over the points. `effects` (points, k) is how far a unit of a
    typical leak moves each gauge, beyond what a like rise of all consumption would.
    """

    signatures: Array
    covariance: Array
    effects: Array

    @classmethod
    def of(
        cls,
        residuals: Residuals,
        gauges: Sequence[Channel],
        leaks: Indices,
        days: tuple[float, float],
        rng: np.random.Generator,
        snapshots: int = 2,
    ) -> PlannedErrors:
        """Work it out for `leaks` (leaks, 2) between pairs of nodes, with so many `snapshots`.

        The `residuals` are of any normal record, which may be simulated, and give the operating
        points. `days` is the length of the judged period and that of its baseline.
        """
        model, points, levels = residuals.model, residuals.points, residuals.levels
        measurements, count = model.measurements, len(points)
        signatures, moved, by_share, by_sensor, consumption = _effects(
            residuals, gauges, leaks, rng, snapshots
        )
        k, own = signatures.shape[1], np.array([gauge.sigma or 0.0 for gauge in gauges])
        own = np.concatenate([np.zeros(len(measurements)), own**2])
        sensors = by_sensor * measurements.roles.sigmas
        repeats = 1 / days[0] + 1 / days[1]
        recorded = points.counts.sum() * residuals.records[-1].step / DAY
        shares = repeats * recorded / np.bincount(points.of_snapshot, points.counts, count)

        load = residuals.jacobian.demands.sum(axis=1)
        load = np.maximum(load / (load.mean() or 1.0), LEAST_LOAD)
        scales = DAILY_ERROR * levels.demand * load
        correlation = day_correlation(residuals)
        coupling = correlation * (repeats + DRIFT**2)
        lasting = correlation * (LEAST_DRIFT * levels.demand) ** 2
        covariance = between_points(gram(by_share), coupling * np.outer(scales, scales) + lasting)
        response = consumption * model.drawn.mean(axis=0) * scales[:, None, None]
        response[:, measurements.balances] = 0.0
        covariance += between_points(gram(ASSUMED_MISFIT * response), coupling)
        covariance += between_points(gram(sensors), np.diag(shares) + SENSOR_DRIFT**2)

        noise = np.sum(sensors**2, axis=2) + own
        storage = np.zeros(k)
        storage[measurements.tanks] = measurements.storage_noise(HOUR) ** 2 * points.counts.mean()
        storage += 1e-3 * (noise.max(axis=0) + storage) + 1e-16
        alone = np.multiply.outer(own + storage, np.diag(shares))
        alone += own[:, None, None] * SENSOR_DRIFT**2
        alone += np.multiply.outer(ASSUMED_MISFIT**2 * (noise + storage).mean(0), coupling)
        weights = points.weights(np.asarray(np.isfinite(residuals.anomalies).any(axis=1)))
        alone[: len(measurements)] += balance_noise(residuals, weights) * repeats * recorded
        covariance.reshape(count, k, count, k)[:, np.arange(k), :, np.arange(k)] += alone
        moved[:, measurements.balances] = 0.0
        return cls(signatures, covariance, moved)

    def response_errors(self, leak: float) -> Array:
        """Return each measurement's further covariance (k, points, points) during a leak."""
        effects = RESPONSE_ERROR * leak * self.effects.T
        coupling = 1 + RESPONSE_BY_POINT * np.eye(len(self.effects))
        return np.asarray(effects[:, :, None] * effects[:, None, :] * coupling)


def _effects(
    residuals: Residuals,
    gauges: Sequence[Channel],
    leaks: Indices,
    rng: np.random.Generator,
    snapshots: int,
) -> list[Array]:
    """Return the effects of the leaks, their typical size, and those of demands and sensors.

    The last is that of each district's consumption. The gauges are taken a few at a time, and
    nothing over all nodes is kept.
    """
    from scipy.sparse import csr_array

    model, measurements = residuals.model, residuals.model.measurements
    samples = residuals.points.samples(residuals.judged, snapshots)
    demands = residuals.jacobian.demands.mean(axis=0)
    drawing = np.flatnonzero(demands)
    causes = rng.permutation(len(drawing)) % _MOST_CAUSES
    signed = demands[drawing] * rng.choice([-1.0, 1.0], len(drawing))
    shape = (len(demands), max(min(len(drawing), _MOST_CAUSES), 1))
    singly = csr_array((signed, (drawing, causes)), shape=shape)
    groups = demands[:, None] * residuals.groups

    batches, step = [measurements], max(_AT_A_TIME // len(demands), 1)
    for first in range(0, len(gauges), step):
        some = tuple(gauges[first : first + step])
        unseen = np.zeros((len(some), len(measurements.roles.channels)))
        batches.append(
            attrs.evolve(
                measurements, outputs=some, combination=np.eye(len(some)), by_sensor=unseen
            )
        )
    parts = []
    for batch in batches:
        jacobian = attrs.evolve(model, measurements=batch).linearise(samples)
        signatures = jacobian.demand[:, :, leaks].mean(axis=3)
        moved = signatures - jacobian.consumption[:, :, model.district_of[leaks]].mean(axis=3)
        by_share = [np.hstack([point @ singly, point @ groups]) for point in jacobian.demand]
        typical = np.quantile(np.abs(moved), _TYPICAL, axis=2)
        parts.append((signatures, typical, by_share, jacobian.sensor, jacobian.consumption))
    return [np.concatenate(part, axis=1) for part in zip(*parts, strict=True)]
