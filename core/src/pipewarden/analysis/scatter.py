"""Learning how residuals scatter, from snapshot to snapshot and from day to day.

Demands scatter in a few patterns over the town, such as a quarter that waters its gardens. These
are learnt as the covariance of latent factors, whose effect at each operating point the hydraulics
give. So what the busy hours show of a pattern also holds for the night.
"""

from __future__ import annotations

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices
from pipewarden.analysis.operating_points import OperatingPoints
from pipewarden.analysis.priors import gram

_MOST_FACTORS = 60
_ITERATIONS = 8
_PRIOR_DAYS = 3.0  # what the assumed scale of an operating point counts for, against those seen
_PRIOR_MEANS = 10.0  # the same for the assumed patterns
_UNSEEN_PATTERNS = 0.2  # of the variance, kept for patterns that the baseline happened not to show
_OUTLIER = 4.0  # times the median squared distance: a day further out is pulled in to there


def _outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


def _transposed(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)


def row_noise(residuals: Array, points: OperatingPoints, floor: Array) -> Array:
    """Learn one row's noise (points, k, k) from the steps between snapshots, above a `floor`."""
    order = np.lexsort((np.arange(len(residuals)), points.days, points.of_snapshot))
    point, rows = points.of_snapshot[order], points.counts[order]
    together = (np.diff(point) == 0) & (np.diff(points.days[order]) == 0)
    steps = np.diff(residuals[order], axis=0) / np.sqrt(1 / rows[1:] + 1 / rows[:-1])[:, None]
    by_point = [steps[together & (point[1:] == p)] for p in range(len(points))]
    sums = np.array([np.nan_to_num(own).T @ np.nan_to_num(own) for own in by_point])
    counts = np.array([np.isfinite(own).sum(axis=0) for own in by_point])
    pooled = sums.sum(axis=0) / _outer(np.sqrt(np.maximum(counts.sum(axis=0), 1)))
    learnt = (sums + len(pooled) * pooled) / _outer(np.sqrt(counts + len(pooled)))
    scale = _outer(np.sqrt(np.einsum("pkk->pk", floor + learnt)))
    values, vectors = np.linalg.eigh((learnt - floor) / scale)
    excess = vectors * np.maximum(values, 0.0)[:, None, :] @ _transposed(vectors)
    return np.asarray(floor + excess * scale)


@attrs.frozen(eq=False)
class DailyScatter:
    """The covariance of a day's mean residuals, beyond their noise.

    Demands move them by `factors` (points, k, f) times a vector of covariance `patterns` (f, f),
    scaled by each point's `variances`. `response` (points, k, districts) is the model's error in
    answering a change of consumption, and `misfit` (k) the variance of all else.
    """

    factors: Array
    patterns: Array
    variances: Array
    response: Array
    misfit: Array

    @classmethod
    def assumed(
        cls, demands: Array, variances: Array, response: Array, misfit: Array
    ) -> DailyScatter:
        """Take as factors the principal components of a stacked covariance of `demands`."""
        unit = np.tile(np.sqrt(misfit), len(variances))
        values, vectors = np.linalg.eigh(demands / _outer(unit))
        factors = (unit[:, None] * vectors * np.sqrt(np.maximum(values, 0.0)))[:, -_MOST_FACTORS:]
        factors = factors.reshape(len(variances), len(misfit), -1)
        return cls(factors, np.eye(factors.shape[2]), variances, response, misfit)

    @property
    def covariance(self) -> Array:
        """The stacked covariance, were a day's errors the same at all operating points."""
        demands = self.factors @ np.linalg.cholesky(self.patterns)
        stacked = gram(demands * np.sqrt(self.variances)[:, None, None]) + gram(self.response)
        return stacked + np.kron(np.ones((len(demands),) * 2), np.diag(self.misfit))

    def learnt(self, means: Array, point: Indices, noise: Array) -> DailyScatter:
        """Fit it to centred daily `means` (n, k), each at a `point` and with its `noise`."""
        scatter = self
        for _ in range(_ITERATIONS if len(means) else 0):
            scatter = scatter._improved(means, point, noise, self.variances)
        return scatter

    def _improved(self, means: Array, point: Indices, noise: Array, assumed: Array) -> DailyScatter:
        """Take one step: of EM for the patterns, and of MacKay's (1992) update for variances."""
        count, k, size = self.factors.shape
        effects = self.factors * np.sqrt(self.variances)[:, None, None]
        response = self.response @ _transposed(self.response)
        shared = effects @ self.patterns @ _transposed(effects) + response + np.diag(self.misfit)
        known = np.isfinite(means)
        padded = (noise + shared[point]) * _outer(known) + np.eye(k) * ~known[:, None]
        precision = np.linalg.inv(padded) * _outer(known)
        pull = np.einsum("nij,nj->ni", precision, np.nan_to_num(means))
        distances = np.nansum(pull * means, axis=1) + 1e-12
        pull *= np.sqrt(np.minimum(_OUTLIER * np.median(distances) / distances, 1.0))[:, None]
        summed = np.array([precision[point == p].sum(axis=0) for p in range(count)])

        scores = np.einsum("nkf,nk->nf", effects[point], pull)
        information = _transposed(effects) @ summed @ effects
        surplus = (scores.T @ scores - information.sum(axis=0)) / len(means)
        shrinkage = _UNSEEN_PATTERNS + _PRIOR_MEANS / (_PRIOR_MEANS + len(means))
        moment = self.patterns + self.patterns @ surplus @ self.patterns

        seen = np.bincount(point, np.sum(scores @ self.patterns * scores, axis=1), count)
        expected = np.einsum("pfg,fg->p", information, self.patterns)
        logs = np.log(self.variances / assumed * (seen + 1) / (expected + 1))
        pooled = expected @ logs / (expected.sum() + _PRIOR_DAYS)
        logs = (expected * logs + _PRIOR_DAYS * pooled) / (expected + _PRIOR_DAYS)

        seen = np.bincount(point, np.einsum("ni,nij,nj->n", pull, response[point], pull), count)
        growth = (seen + 1) / (np.einsum("pij,pij->p", summed, response) + 1)
        seen, expected = np.sum(pull**2, axis=0), np.einsum("pkk->k", summed)
        return DailyScatter(
            self.factors,
            (moment + shrinkage * np.eye(size)) / (1 + shrinkage),
            assumed * np.exp(logs),
            self.response * np.sqrt(growth)[:, None, None],
            self.misfit * (seen * self.misfit + 1) / (expected * self.misfit + 1),
        )
