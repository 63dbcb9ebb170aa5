"""A fault along time: its size in each snapshot, and when it began and ended."""

from __future__ import annotations

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import ErrorModel, Residuals, group_means

_MOST_EDGES = 400  # to try as the start and the end; a longer record is cut more coarsely
_LEAST_KNOWN = 0.7  # of the evidence in a snapshot: with less, its size would be a guess
_ABSENT = 0.4  # of its size: what a fault may seem to have before it began or after it ended
_CLEAR = 3.5  # standard deviations, by which a start or an end must show
_PERSISTENCE = 4.0  # snapshots, for which an error of demand lasts


@attrs.frozen(eq=False)
class SizeSeries:
    """The `sizes` that each judged snapshot alone gives a fault, and their `weights`."""

    sizes: pw.Array
    weights: pw.Array

    @classmethod
    def of(cls, errors: ErrorModel, anomalies: pw.Array, signature: pw.Array) -> SizeSeries:
        """Fit a signature (points, k) to the anomalies of each snapshot."""
        residuals = errors.residuals
        at = residuals.points.of_snapshot
        pulls = np.einsum("pij,pj->pi", errors.precisions, signature)
        parts = np.abs(pulls * signature)[at]
        known = np.sum(parts * np.isfinite(anomalies), axis=1)
        usable = residuals.judged & (known > _LEAST_KNOWN * parts.sum(axis=1))
        weights = np.sum(pulls * signature, axis=1)[at] * usable
        scores = np.sum(pulls[at] * _filled(errors, anomalies), axis=1)
        return cls(
            scores / np.where(weights > 0, weights, np.nan), weights * residuals.points.counts
        )

    def mean(self, among: pw.Mask) -> float:
        """Return the size in these snapshots together."""
        weights = self.weights * among
        return float(np.nansum(weights * self.sizes) / (weights.sum() or np.nan))

    def period(self, judged: pw.Mask) -> pw.Mask:
        """Return the snapshots in which the fault ran: all, unless it clearly began or ended."""
        used = np.flatnonzero(self.weights > 0)
        edges = np.unique(np.linspace(0, len(used), _MOST_EDGES).round().astype(np.intp))
        weights, sums = (
            np.append(0.0, np.cumsum(terms[used]))[edges]
            for terms in (self.weights, self.weights * self.sizes)
        )
        if len(edges) < 3:
            return judged
        spans = weights - weights[:, None]
        gains = (sums - sums[:, None]) ** 2 / np.where(spans > 0, spans, np.inf)
        first, stop = edges[list(np.unravel_index(np.argmax(gains), gains.shape))]
        if first == stop:
            return judged
        rows = np.arange(len(judged))
        before, after = rows < used[first], rows > used[stop - 1]
        inside = ~(before | after)
        size = self.mean(inside)
        left = self.sizes - size * inside
        variance = _PERSISTENCE * np.mean(self.weights[used] * left[used] ** 2)
        period = judged.copy()
        for outside in (before, after):
            if total := self.weights @ outside:
                deviation = np.sqrt(variance * (1 / total + 1 / (self.weights @ inside)))
                gap = abs(size) - np.sign(size) * self.mean(outside)
                if gap > max((1 - _ABSENT) * abs(size), _CLEAR * deviation):
                    period &= ~outside
        return period


def seen_deviation(
    residuals: Residuals, anomalies: pw.Array, weights: pw.Array, period: pw.Mask
) -> float:
    """Return what a period's days show of the error of a score with these `weights` (points, k).

    This is the cluster-robust standard error, and asks nothing of the error model. A fault is
    steady or grows steadily, where a spell of odd consumption comes and goes.
    """
    points, used = residuals.points, period & np.isfinite(anomalies).any(axis=1)
    at, shares = points.of_snapshot, points.weights(used).sum(axis=0)
    centred = np.nan_to_num(anomalies - points.means(anomalies, used)[at])
    days = np.bincount(points.days, np.sum(centred * weights[at], axis=1) * shares)
    if (period & residuals.judged).any():
        times = residuals.model.snapshots.times
        trend = np.bincount(
            points.days, shares * np.nan_to_num(times - points.means(times, used)[at])
        )
        return float(np.linalg.norm(days - trend * (trend @ days) / (trend @ trend or 1.0)))
    return float(np.linalg.norm(days))


def _filled(errors: ErrorModel, anomalies: pw.Array) -> pw.Array:
    points, judged = errors.residuals.points, errors.residuals.judged
    means = np.nan_to_num(points.means(anomalies, judged))
    return np.where(np.isnan(anomalies), means[points.of_snapshot], anomalies)


def strongest_in_a_day(errors: ErrorModel, anomalies: pw.Array, signatures: pw.Array) -> int:
    """Return which of the signatures (points, k, suspects) stands out most on any one day."""
    points, judged = errors.residuals.points, errors.residuals.judged
    days = np.where(judged, points.days - points.days[judged].min(), -1)
    filled, count = _filled(errors, anomalies), days.max() + 1
    scores, information = np.zeros((2, count, signatures.shape[2]))
    for point, (precision, effects) in enumerate(zip(errors.precisions, signatures, strict=True)):
        means = group_means(filled, np.where(points.of_snapshot == point, days, -1), count)
        pulls = precision @ effects
        scores += np.nan_to_num(means) @ pulls
        information += np.outer(np.isfinite(means[:, 0]), np.sum(pulls * effects, axis=0))
    return int(np.argmax(np.max(scores**2 / np.maximum(information, 1e-300), axis=0)))
