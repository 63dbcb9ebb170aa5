"""Evidence that a sensor has jumped or begun to drift, or that the system was manoeuvred.

Each possible change leaves its own trace in a filter's innovations, which is followed through the
filter from its onset (Willsky and Jones, 1976). The onset is found as in a CUSUM (Page, 1954): it
starts afresh whenever the readings since then speak for no change.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numba
import numpy as np

import pipewarden as pw
from pipewarden_enkf_fdia.filtering import TOLERANCE
from pipewarden_enkf_fdia.innovation.kalman import ExtendedKalmanFilter, KalmanUpdate

MANOEUVRE, JUMP, DRIFT = range(3)

# Scores are twice a log likelihood ratio, and so the square of a standard score.
_SUSPICIOUS, _MANOEUVRED = 16.0, 9.0
"""The scores at which a sensor's change and a manoeuvre are taken into the filter."""
_STIRRING = 2.0
"""A drift with a lower score is no more than noise, and may start afresh."""
_GLARING = 200.0
"""An error this plain is new, and would let any older onset borrow evidence from it."""
_RIVAL_MARGIN, _ALTERNATIVE_MARGIN = 16.0, 9.0
"""Hypotheses within these scores of the best stay in the running, and put off an alarm."""
_RIVAL_LIKENESS = 0.3
"""The squared correlation above which two traces compete for the same evidence."""
_FROM_THE_START = 12.0
"""A sensor is far likelier to be wrong from the first reading than from any other given one."""
_ROOM = 3.0
"""An accepted change may be this many times as large as it first seems."""
_MANOEUVRE_AGE = 20
_DRIFT_AGES, _YOUNGEST_DRIFT = (30, 150), 8
"""Rows for which a hypothesis is kept whatever its score. A younger drift is just a jump."""
_DRIFTERS = 10
"""Only the sensors that the filter follows most closely can drift without looking like a jump."""


class GlrSums(NamedTuple):
    """The hypotheses, each of a `kind` of change in its `subject`, a sensor or a manoeuvre.

    With g the trace of a change of size 1 in the whitened innovations ν, `evidence` sums gᵀν, and
    `information` sums gᵀg between every two. `prior` is the precision of a change's size, and a
    score is twice a log likelihood ratio. `head_start` is the score by which a later onset must be
    better. A hypothesis that is `expired`, which takes at least its `lifetime`, starts afresh.
    """

    kind: pw.Indices
    subject: pw.Indices
    lifetime: pw.Indices
    prior: pw.Array
    head_start: pw.Array
    age: pw.Indices
    evidence: pw.Array
    information: pw.Array
    score: pw.Array
    expired: pw.Mask


@numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def accumulate(
    sums: GlrSums,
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
    for k in range(len(sums.kind)):
        source = sums.subject[k] + (0 if sums.kind[k] == MANOEUVRE else len(manoeuvres))
        reach = sums.age[k] + 1.0 if sums.kind[k] == DRIFT else 1.0 * (sums.kind[k] == JUMP)
        aged, aged_information = sums.evidence[k], sums.information[k, k] + sums.prior[k]
        fresh, fresh_information = 0.0, sums.prior[k]
        for i in range(len(innovations)):
            trace = traces[k, i] = traces[k, i] + reach * direct[source, i]
            aged += trace * innovations[i]
            aged_information += trace * trace
            fresh += direct[source, i] * innovations[i]
            fresh_information += direct[source, i] * direct[source, i]
        sums.evidence[k] = aged
        sums.age[k] += 1
        later = fresh**2 / fresh_information > aged**2 / aged_information + sums.head_start[k]
        if sums.expired[k] or (later and sums.kind[k] != DRIFT):
            sums.evidence[k], sums.age[k], sums.head_start[k] = fresh, 1, 0.0
            for i in range(len(innovations)):
                traces[k, i] = direct[source, i]
            for i in range(len(sums.kind)):
                sums.information[k, i] = sums.information[i, k] = 0.0
            for i in range(errors.shape[1]):
                moved = source < len(manoeuvres) and i < manoeuvres.shape[1]
                errors[k, i] = manoeuvres[source, i] if moved else 0.0


@numba.njit(cache=True, error_model="numpy")
def rescore(sums: GlrSums) -> None:
    """Score the hypotheses, and mark as expired those whose readings speak for no change."""
    for k in range(len(sums.kind)):
        evidence, information = np.abs(sums.evidence[k]), sums.information[k, k]
        sums.score[k] = evidence**2 / (information + sums.prior[k])
        idle = True
        if sums.kind[k] == JUMP:
            idle = evidence + sums.head_start[k] / 3 < TOLERANCE * information
        elif sums.kind[k] == DRIFT:
            slight = evidence * sums.age[k] < 2 * TOLERANCE * information
            idle = slight or sums.score[k] < _STIRRING
        sums.expired[k] = idle and sums.age[k] >= sums.lifetime[k]


@attrs.frozen
class AcceptedChange:
    """An accepted change, `age` rows old, of the sensor or the manoeuvre with this `index`.

    `size` is in sigmas so far, or a share of the largest manoeuvre, and `size_alone` what it would
    be if no rival had a part in it. `rivals` are the other sensors whose change would explain the
    readings about as well.
    """

    kind: int
    index: int
    size: float
    size_alone: float
    age: int
    rivals: frozenset[int]


class _Pick(NamedTuple):
    """A selected hypothesis: the precision of its prior, its size, and the sensors of its group."""

    precision: float
    size: float
    sensors: frozenset[int]


class GlrTest:
    """The hypotheses: each manoeuvre, then a jump of each sensor, then drifts of some.

    A row of `_errors` is how far a change of size 1 has put the filter's state from the truth.
    """

    def __init__(self, estimator: ExtendedKalmanFilter) -> None:
        self._filter = estimator
        sensors, moves = len(estimator.matrix), estimator.manoeuvres.shape[1]
        drifters = np.argsort(-estimator.leverages(), kind="stable")[:_DRIFTERS]
        counts = [moves, sensors, *[len(drifters)] * len(_DRIFT_AGES)]
        kind = np.repeat([MANOEUVRE, JUMP, *[DRIFT] * len(_DRIFT_AGES)], counts)
        self._sums = GlrSums(
            kind=kind,
            subject=np.r_[:moves, :sensors, np.tile(drifters, len(_DRIFT_AGES))],
            lifetime=np.repeat([_MANOEUVRE_AGE, 0, *_DRIFT_AGES], counts),
            prior=np.where(kind == MANOEUVRE, 1.0, 1e-12),
            head_start=_FROM_THE_START * (kind == JUMP),
            age=np.zeros(len(kind), dtype=np.intp),
            evidence=np.zeros(len(kind)),
            information=np.zeros((len(kind), len(kind))),
            score=np.zeros(len(kind)),
            expired=np.zeros(len(kind), dtype=np.bool_),
        )
        self._thresholds = np.where(kind == MANOEUVRE, _MANOEUVRED, _SUSPICIOUS)
        self._errors = np.zeros((len(kind), len(estimator.state)))

    def weigh(self, update: KalmanUpdate) -> None:
        """Add the evidence of the filter's last forecast and update."""
        estimator, sums = self._filter, self._sums
        seen, manoeuvres = update.seen.T, estimator.manoeuvres.T.copy()
        errors = self._errors @ estimator.transition.T
        traces = errors @ seen
        direct = np.concatenate([manoeuvres @ seen[: estimator.size], update.whitener.T])
        if update.innovations @ update.innovations > len(update.innovations) + _GLARING:
            sums.expired[sums.kind != DRIFT] = True
        accumulate(sums, update.innovations, direct, traces, errors, manoeuvres)
        errors -= traces @ update.gain.T
        self._errors = errors
        np.add(sums.information, traces @ traces.T, out=sums.information)
        rescore(sums)

    def accept(self) -> list[AcceptedChange]:
        """Correct the filter for the changes that the evidence calls for, and return them."""
        if not (self._sums.score > self._thresholds).any():
            return []
        picks = self._select(self._free())
        return self._apply(picks) if picks else []

    def accept_alternative(self, sensor: int) -> list[AcceptedChange]:
        """Accept a change of another sensor that would do as well as this one's offset, if any.

        Once in the filter, an offset soaks up the evidence for every change that looks like it.
        """
        sums = self._sums
        offset, deviation = self._filter.offset(sensor)
        effects = self._errors[:, self._filter.row_of(sensor)]
        information = np.maximum(sums.information.diagonal(), 0) + sums.prior
        sizes = sums.evidence / information
        left = (offset + effects * sizes) ** 2 / (deviation**2 + effects**2 / information)
        others = self._free() & (sums.kind != MANOEUVRE) & (sums.subject != sensor)
        gains = np.where(others & (effects * sizes * offset < 0), sums.score - left, -np.inf)
        k = int(np.argmax(gains))
        if gains[k] < -_ALTERNATIVE_MARGIN:
            return []
        size = max(abs(sizes[k]), abs(offset / effects[k]))
        return self._apply({k: _Pick((_ROOM * size) ** -2, size, frozenset([sensor]))})

    def _free(self) -> pw.Mask:
        sums = self._sums
        old_enough = sums.age >= _YOUNGEST_DRIFT * (sums.kind == DRIFT)
        return np.asarray(old_enough & ~sums.expired)

    def _apply(self, picks: dict[int, _Pick]) -> list[AcceptedChange]:
        estimator, sums = self._filter, self._sums
        drifts = sums.kind == DRIFT
        chosen, reach = list(picks), np.where(drifts, sums.age, 1)
        for k in (k for k in chosen if sums.kind[k] != MANOEUVRE):
            sensor = int(sums.subject[k])
            if sensor not in estimator.offset_sensors:
                estimator.add_offset(sensor)
                self._errors = np.hstack([self._errors, np.zeros((len(drifts), 2))])
            row = estimator.row_of(sensor)
            self._errors[k, row : row + 2] += reach[k], drifts[k]
        effects, shared = self._errors[chosen], sums.information[chosen]
        precisions = np.diag([pick.precision for pick in picks.values()])
        covariance = np.linalg.inv(shared[:, chosen] + precisions)
        sizes, explained = covariance @ sums.evidence[chosen], covariance @ shared
        estimator.state += sizes @ effects
        estimator.covariance += effects.T @ covariance @ effects
        self._errors -= explained.T @ effects
        sums.evidence[:] -= sizes @ shared
        sums.information[:] -= shared.T @ explained
        rescore(sums)
        sums.expired[chosen] = True
        return [
            AcceptedChange(
                kind=int(sums.kind[k]),
                index=int(sums.subject[k]),
                size=float(size * reach[k]),
                size_alone=float(pick.size * reach[k]),
                age=int(sums.age[k]),
                rivals=pick.sensors - {int(sums.subject[k])},
            )
            for (k, pick), size in zip(picks.items(), sizes, strict=True)
        ]

    def _select(self, free: pw.Mask) -> dict[int, _Pick]:
        """Take the best hypothesis with its rivals, remove what they explain, and repeat.

        Rivals are accepted together, so that later readings can decide between them.
        """
        sums = self._sums
        evidence, information = sums.evidence.copy(), sums.information.copy()
        picks: dict[int, _Pick] = {}
        while True:
            own = np.maximum(information.diagonal(), 0) + sums.prior
            scores = free * evidence**2 / own
            best = int(np.argmax(scores * (scores > self._thresholds)))
            if scores[best] <= self._thresholds[best]:
                return picks
            alike = information[best] ** 2 > _RIVAL_LIKENESS * own[best] * own
            close = scores > max(scores[best] - _RIVAL_MARGIN, scores[best] / 2)
            group, doubt = sorted({best, *np.flatnonzero(alike & close).tolist()}), 0.0
            if scores[best] < _SUSPICIOUS:
                # So weak a manoeuvre may be noise, and is followed only part of the way.
                group, doubt = [best], own[best] * _SUSPICIOUS / scores[best]
            sensors = frozenset(int(sums.subject[k]) for k in group if sums.kind[k] != MANOEUVRE)
            for k in group:
                size = evidence[k] / own[k]
                least = max(doubt, sums.prior[k]) if sums.kind[k] == MANOEUVRE else 0.0
                picks[k] = _Pick(max((_ROOM * size) ** -2, least), size, sensors)
            for k in group:
                along = information[k] / (information[k, k] + picks[k].precision)
                evidence -= along * evidence[k]
                information -= np.outer(along, information[k])
            free[group] = False

    def clear(self, sensor: int) -> None:
        """Drop a sensor's offset from the filter, and what was held against the sensor."""
        row = self._filter.row_of(sensor)
        self._errors = np.delete(self._errors, [row, row + 1], axis=1)
        self._filter.drop_offset(sensor)
        sums = self._sums
        sums.expired[(sums.kind != MANOEUVRE) & (sums.subject == sensor)] = True
