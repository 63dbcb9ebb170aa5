"""Generalised likelihood ratios of changes: a sensor's jump or drift, a manoeuvre, a leak.

Each possible change leaves its own trace in a filter's innovations, which is followed through the
filter from its onset (Willsky and Jones, 1976). The onset is found as in a CUSUM (Page, 1954): it
starts afresh whenever the readings since then speak for no change. A score is twice a log
likelihood ratio, and so the square of a standard score.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numba
import numpy as np
from scipy.linalg.blas import dgemm

import pipewarden as pw
from pipewarden_enkf_fdia.filtering import TOLERANCE
from pipewarden_enkf_fdia.innovation.kalman import ExtendedKalmanFilter, KalmanUpdate

MANOEUVRE, JUMP, DRIFT, LEAK, LEAK_PLACE = range(5)

_STIRRING = 2.0
"""A drift with a lower score is no more than noise, and may start afresh."""
_GLARING = 200.0
"""An error this plain is new, and would let any older onset borrow evidence from it."""
_FROM_THE_START = 12.0
"""A sensor is far likelier to be wrong from the first reading than from any other given one."""
_MANOEUVRE_AGE, _DRIFT_AGES = 20, (30, 150)
"""Rows for which a hypothesis is kept whatever its score."""
_DRIFTERS = 10
"""Only the sensors that the filter follows most closely can drift without looking like a jump."""
_FLAT_PRIOR = 1e-12


@attrs.define
class GlrSums:
    """The hypotheses, each of a `kind` of change in its `subject`, a sensor or a manoeuvre.

    With g the trace of a change of size 1 in the whitened innovations ν, `evidence` sums gᵀν, and
    `information` sums gᵀg between every two. A row of `errors` is how far that change has put the
    filter's state from the truth. `prior` is the precision of its size, and `head_start` the score
    by which a later onset must be better. One that has `expired`, which takes at least its
    `lifetime`, starts afresh. Leaks come last, and their owner restarts them.
    """

    kind: pw.Indices
    subject: pw.Indices
    lifetime: pw.Indices
    age: pw.Indices
    prior: pw.Array
    head_start: pw.Array
    evidence: pw.Array
    score: pw.Array
    expired: pw.Mask
    information: pw.Array
    errors: pw.Array

    @classmethod
    def start(cls, kalman: ExtendedKalmanFilter) -> GlrSums:
        """Begin with each manoeuvre, then a jump of each sensor, then drifts of some."""
        sensors, moves = len(kalman.matrix), kalman.manoeuvres.shape[1]
        drifters = np.argsort(-kalman.leverages(), kind="stable")[:_DRIFTERS]
        counts = [moves, sensors, *[len(drifters)] * len(_DRIFT_AGES)]
        kind = np.repeat([MANOEUVRE, JUMP, *[DRIFT] * len(_DRIFT_AGES)], counts)
        return cls(
            kind=kind,
            subject=np.r_[:moves, :sensors, np.tile(drifters, len(_DRIFT_AGES))],
            lifetime=np.repeat([_MANOEUVRE_AGE, 0, *_DRIFT_AGES], counts),
            age=np.zeros(len(kind), dtype=np.intp),
            prior=np.where(kind == MANOEUVRE, 1.0, _FLAT_PRIOR),
            head_start=_FROM_THE_START * (kind == JUMP),
            evidence=np.zeros(len(kind)),
            score=np.zeros(len(kind)),
            expired=np.zeros(len(kind), dtype=np.bool_),
            information=np.zeros((len(kind), len(kind))),
            errors=np.zeros((len(kind), len(kalman.state))),
        )

    def resize(self, kind: int, count: int) -> None:
        """Replace the hypotheses of this `kind`, which must be the last, by `count` new ones."""
        kept = int(np.sum(self.kind < kind))
        for field in attrs.fields(GlrSums):
            array = getattr(self, field.name)[:kept]
            setattr(self, field.name, np.pad(array, [(0, count), (0, 0)][: array.ndim]))
        self.information = np.pad(self.information[:, :kept], [(0, 0), (0, count)])
        self.kind[kept:], self.subject[kept:], self.prior[kept:] = kind, -1, _FLAT_PRIOR

    def restart(self, rows: slice) -> None:
        """Move the onset of these hypotheses to the next row."""
        self.information[rows] = self.information[:, rows] = self.errors[rows] = 0.0
        self.evidence[rows] = self.score[rows] = self.age[rows] = 0

    def weigh(self, kalman: ExtendedKalmanFilter, update: KalmanUpdate, leaks: pw.Array) -> None:
        """Add the evidence of the filter's last forecast and update.

        A row of `leaks` is the flow at each of the model's places under one of the last hypotheses.
        """
        seen, manoeuvres = update.seen.T, kalman.manoeuvres.T.copy()
        errors, first = self.errors @ kalman.transition.T, len(self.kind) - len(leaks)
        errors[first:, : kalman.size] += leaks @ kalman.leak_effects.T
        traces = errors @ seen
        traces[first:] += leaks @ (update.whitener @ kalman.leak_readings).T
        direct = np.concatenate([manoeuvres @ seen[: kalman.size], update.whitener.T])
        if update.innovations @ update.innovations > len(update.innovations) + _GLARING:
            self.expired[self.kind < DRIFT] = True
        _accumulate(self._arrays(), update.innovations, direct, traces, errors, manoeuvres)
        self.errors = _add_product(errors, traces, -update.gain)
        self.information = _add_product(self.information, traces, traces)
        _rescore(self._arrays())

    def combine(self, rows: slice, weights: pw.Array, sources: slice) -> None:
        """Add to the hypotheses `rows` the `sources`, weighted by a row of `weights` for each."""
        for array in (self.errors, self.evidence, self.information, self.information.T):
            array[rows] += weights @ array[sources]

    def correct(self, kalman: ExtendedKalmanFilter, rows: slice, sizes: pw.Array) -> None:
        """Take it as known that these changes have happened, and correct the filter for them."""
        kalman.state += sizes @ self.errors[rows]
        self.evidence -= sizes @ self.information[rows]
        _rescore(self._arrays())

    def fit(
        self, kalman: ExtendedKalmanFilter, rows: list[int], prior: Sequence[float]
    ) -> pw.Array:
        """Estimate these changes with the `prior` precisions, correct for them, and return them."""
        effects, shared = self.errors[rows], self.information[rows]
        covariance = np.linalg.inv(shared[:, rows] + np.diag(prior))
        sizes, explained = covariance @ self.evidence[rows], covariance @ shared
        kalman.state += sizes @ effects
        kalman.covariance += effects.T @ covariance @ effects
        self.errors -= explained.T @ effects
        self.evidence -= sizes @ shared
        self.information -= shared.T @ explained
        _rescore(self._arrays())
        self.expired[rows] = True
        return np.asarray(sizes)

    def _arrays(self) -> _Arrays:
        counts = self.kind, self.subject, self.lifetime, self.age
        sums = self.prior, self.head_start, self.evidence, self.score, self.information
        return *counts, *sums, self.expired


_Arrays = tuple[Any, ...]


def _add_product(total: pw.Array, left: pw.Array, right: pw.Array) -> pw.Array:
    """Return `total + left @ right.T`, in place: a temporary this large costs as much again."""
    return np.asarray(dgemm(1.0, right.T, left.T, 1.0, total.T, trans_a=1, overwrite_c=1)).T


@numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _accumulate(
    sums: _Arrays,
    innovations: pw.Array,
    direct: pw.Array,
    traces: pw.Array,
    errors: pw.Array,
    manoeuvres: pw.Array,
) -> None:
    """Add one row to the evidence, after choosing for each hypothesis between its onset and now.

    The rows of `direct` are the traces of each manoeuvre and then each sensor, had they changed
    just now. A row of `errors` is what a hypothesis has done to the state, and of `traces` what
    that does to the innovations; both are brought up to date.
    """
    kind, subject, _, age, prior, head_start, evidence, _, information, expired = sums
    for k in range(len(kind)):
        age[k] += 1
        if kind[k] >= LEAK:
            for i in range(len(innovations)):
                evidence[k] += traces[k, i] * innovations[i]
            continue
        source = subject[k] + (0 if kind[k] == MANOEUVRE else len(manoeuvres))
        reach = 1.0 * age[k] if kind[k] == DRIFT else 1.0 * (kind[k] == JUMP)
        aged, aged_information = evidence[k], information[k, k] + prior[k]
        fresh, fresh_information = 0.0, prior[k]
        for i in range(len(innovations)):
            trace = traces[k, i] = traces[k, i] + reach * direct[source, i]
            aged += trace * innovations[i]
            aged_information += trace * trace
            fresh += direct[source, i] * innovations[i]
            fresh_information += direct[source, i] * direct[source, i]
        evidence[k] = aged
        later = fresh**2 / fresh_information > aged**2 / aged_information + head_start[k]
        if expired[k] or (later and kind[k] != DRIFT):
            evidence[k], age[k], head_start[k] = fresh, 1, 0.0
            for i in range(len(innovations)):
                traces[k, i] = direct[source, i]
            for i in range(len(kind)):
                information[k, i] = information[i, k] = 0.0
            for i in range(errors.shape[1]):
                moved = source < len(manoeuvres) and i < manoeuvres.shape[1]
                errors[k, i] = manoeuvres[source, i] if moved else 0.0


@numba.njit(cache=True, error_model="numpy")
def _rescore(sums: _Arrays) -> None:
    """Score the hypotheses, and let those expire whose readings speak for no change."""
    kind, _, lifetime, age, prior, head_start, evidence, score, information, expired = sums
    for k in range(len(kind)):
        strength, own = np.abs(evidence[k]), max(information[k, k], 0.0)
        score[k] = 0.0 if kind[k] == LEAK_PLACE else strength**2 / (own + prior[k])
        idle = kind[k] == MANOEUVRE
        if kind[k] == JUMP:
            idle = strength + head_start[k] / 3 < TOLERANCE * own
        elif kind[k] == DRIFT:
            idle = strength * age[k] < 2 * TOLERANCE * own or score[k] < _STIRRING
        expired[k] = idle and age[k] >= lifetime[k]
