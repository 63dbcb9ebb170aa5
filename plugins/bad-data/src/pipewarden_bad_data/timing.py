"""A fault along time: its size in each snapshot, and when it began and ended."""

from __future__ import annotations

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import ErrorModel, Residuals, group_means

_DAY = 86400.0
_MOST_EDGES = 400  # to try as the start and the end; a longer record is cut more coarsely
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
        usable = residuals.judged & np.isfinite(anomalies).any(axis=1)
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
    residuals: Residuals, anomalies: pw.Array, weights: pw.Array, during: pw.Mask
) -> float:
    """Return the standard error of a score with these `weights` (points, k), by its own days.

    This is the cluster-robust estimate, and asks nothing of the error model. A leak is steady,
    where a spell of odd consumption comes and goes.
    """
    points, variance = residuals.points, 0.0
    for period in (during, ~residuals.judged):
        used = period & np.isfinite(anomalies).any(axis=1)
        centred = np.nan_to_num(anomalies - points.means(anomalies, used)[points.of_snapshot])
        terms = np.sum(centred * weights[points.of_snapshot], axis=1) * points.weights(used).sum(
            axis=0
        )
        variance += np.sum(np.bincount(points.days, terms) ** 2)
    return float(np.sqrt(variance))


def a_day_around(residuals: Residuals, during: pw.Mask) -> pw.Mask:
    """Add the nearest judged snapshots to these, until they hold a day's readings."""
    times, counts = residuals.model.snapshots.times, residuals.points.counts
    apart = np.where(residuals.judged, np.abs(times - times[during].mean()) * ~during, np.inf)
    order = np.argsort(apart, kind="stable")
    day = np.zeros(len(times), dtype=np.bool_)
    day[order[np.cumsum(counts[order]) * residuals.records[-1].step <= _DAY]] = True
    return (day | during) & residuals.judged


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
