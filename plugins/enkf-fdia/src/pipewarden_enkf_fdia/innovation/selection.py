"""Choosing among the hypotheses, and taking the chosen ones into the filter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import pipewarden as pw
from pipewarden_enkf_fdia.innovation.glr import DRIFT, JUMP, LEAK, MANOEUVRE, GlrSums
from pipewarden_enkf_fdia.innovation.kalman import ExtendedKalmanFilter

_SUSPICIOUS, _MANOEUVRED = 16.0, 9.0
"""The scores at which a sensor's change and a manoeuvre are taken into the filter."""
_RIVAL_MARGIN = 16.0
"""Hypotheses within this score of the best are taken in with it."""
_DECISIVE = 9.0
"""The lead in score, a likelihood ratio of 90, that rules out another sensor or a leak."""
_GROWTH, _CATCHING_UP = 0.25, 1 / 3
"""The share of the score of a leak that grows which no sudden leak with that onset explains,
and the share that a drift loses if it is taken to begin too early or too late."""
_RIVAL_LIKENESS = 0.3
"""The squared correlation above which two traces compete for the same evidence."""
ROOM = 3.0
"""An accepted change may be this many times as large as it first seems."""
_YOUNGEST_DRIFT = 8
"""A drift of fewer rows is just a jump."""


class AcceptedChange(NamedTuple):
    """A change, `age` rows old, of the sensor or the manoeuvre `subject`.

    `size` is in sigmas so far, or a share of the largest manoeuvre, and `size_alone` what it would
    be if no rival had a part in it. `rivals` are the other sensors whose change would explain the
    readings about as well.
    """

    kind: int
    subject: int
    size: float
    size_alone: float
    age: int
    rivals: frozenset[int]


class LeakClaim(NamedTuple):
    """The best hypothesis of a leak, `contested` if a sensor's fault may yet prove better."""

    row: int
    score: float
    contested: bool


class _Pick(NamedTuple):
    """A selected hypothesis: the precision of its prior, its size, and the sensors of its group."""

    precision: float
    size: float
    sensors: frozenset[int]


def acceptance_scores(sums: GlrSums) -> pw.Array:
    """Return the score at which each hypothesis is considered."""
    return np.where(sums.kind == MANOEUVRE, _MANOEUVRED, _SUSPICIOUS)


def accept_changes(
    sums: GlrSums,
    kalman: ExtendedKalmanFilter,
    possible_leaks: pw.Mask | bool,
    faulty: list[int],
    inlet: int,
) -> tuple[list[AcceptedChange], LeakClaim | None]:
    """Take the best hypothesis with its rivals, remove what they explain, and repeat.

    Rivals are accepted together, so that later readings can decide between them. But an offset
    would hide a leak, so evidence that a leak may explain is only set aside, and claimed for it.
    That is unless a sensor already known to be `faulty` explains it too. A drift may always be a
    leak that grows. Only the meter `inlet` is cleared of that, or its drift could never be found.
    """
    free = _free(sums) | possible_leaks
    thresholds = acceptance_scores(sums)
    if not (free & (sums.score > thresholds)).any():
        return [], None
    evidence, information = sums.evidence.copy(), sums.information.copy()
    of_sensor = (sums.kind == JUMP) | (sums.kind == DRIFT)
    usual = (sums.kind == MANOEUVRE) | (of_sensor & np.isin(sums.subject, faulty))
    of_inlet = of_sensor & (sums.subject == inlet)
    growing = of_sensor & ~(of_inlet & (sums.kind == DRIFT)) & (sums.age >= _YOUNGEST_DRIFT)
    picks: dict[int, _Pick] = {}
    claim = None
    while True:
        own = np.maximum(information.diagonal(), 0) + sums.prior
        scores = free * evidence**2 / own
        best = int(np.argmax(scores * (scores > thresholds)))
        if scores[best] <= thresholds[best]:
            return _apply(sums, kalman, picks) if picks else [], claim
        # For each hypothesis, the others that compete for its evidence and are not ruled out.
        alike = information**2 > _RIVAL_LIKENESS * np.outer(own, own)
        near = alike & (
            scores > np.maximum(scores * (1 - _GROWTH * growing) - _DECISIVE, 0)[:, None]
        )
        leak_like = near[:, sums.kind == LEAK].any(axis=1) & ~usual
        # Offtakes change far more often than leaks begin, and so do faulty sensors.
        likelier = near[best] & (usual | (of_inlet & ~leak_like)) & (scores > thresholds)
        if leak_like[best] and likelier.any():
            best = int(np.argmax(scores * likelier))
        if leak_like[best]:
            lead = int(np.argmax(scores * near[best] * (sums.kind == LEAK)))
            # The onset of the inlet's drift is known so roughly that it may catch up later.
            behind = of_inlet & alike[lead] & (scores > scores[lead] * (1 - _CATCHING_UP))
            rivals = (near[lead] & of_sensor) | behind
            claim = LeakClaim(lead, float(scores[lead]), bool(rivals.any()))
            chosen = {lead: 0.0}
            free &= (sums.kind != LEAK) & ~(alike[lead] & of_sensor)
        else:
            close = scores > max(scores[best] - _RIVAL_MARGIN, scores[best] / 2)
            group, doubt = np.flatnonzero(alike[best] & close & ~leak_like).tolist(), 0.0
            if scores[best] < _SUSPICIOUS:
                # So weak a manoeuvre may be noise, and is followed only part of the way.
                group, doubt = [], own[best] * _SUSPICIOUS / scores[best]
            group = sorted({best, *group})
            sensors = frozenset(int(sums.subject[k]) for k in group if of_sensor[k])
            for k in group:
                size = evidence[k] / own[k]
                least = 0.0 if of_sensor[k] else max(doubt, sums.prior[k])
                picks[k] = _Pick(max((ROOM * size) ** -2, least), size, sensors)
            chosen = {k: picks[k].precision for k in group}
            free[group] = False
        for k, precision in chosen.items():
            along = information[k] / (information[k, k] + precision)
            evidence -= along * evidence[k]
            information -= np.outer(along, information[k])


def accept_alternative(
    sums: GlrSums, kalman: ExtendedKalmanFilter, sensor: int
) -> list[AcceptedChange]:
    """Accept a change of another sensor that would do as well as this one's offset, if any.

    Once in the filter, an offset soaks up the evidence for every change that looks like it.
    """
    others = _free(sums) & (sums.kind != MANOEUVRE) & (sums.subject != sensor)
    if not (found := find_alternative(sums, kalman, sensor, others)):
        return []
    k, size = found
    return _apply(sums, kalman, {k: _Pick((ROOM * size) ** -2, size, frozenset([sensor]))})


def find_alternative(
    sums: GlrSums, kalman: ExtendedKalmanFilter, sensor: int, among: pw.Mask
) -> tuple[int, float] | None:
    """Return the best hypothesis that would do as well as the sensor's offset, and its size."""
    offset, deviation = kalman.offset(sensor)
    effects = sums.errors[:, kalman.row_of(sensor)]
    information = np.maximum(sums.information.diagonal(), 0) + sums.prior
    sizes = sums.evidence / information
    left = (offset + effects * sizes) ** 2 / (deviation**2 + effects**2 / information)
    helps = effects * np.where(sums.kind == LEAK, 1.0, sizes) * offset < 0
    gains = np.where(among & helps, sums.score - left, -np.inf)
    k = int(np.argmax(gains))
    return (k, max(abs(sizes[k]), abs(offset / effects[k]))) if gains[k] >= -_DECISIVE else None


def clear_sensor(sums: GlrSums, kalman: ExtendedKalmanFilter, sensor: int) -> None:
    """Drop a sensor's offset from the filter, and give back the evidence that it soaked up."""
    row = kalman.row_of(sensor)
    offset, deviation = kalman.offset(sensor)
    traces = sums.errors[:, row] / deviation
    sums.evidence -= traces * offset / deviation
    sums.information += np.outer(traces, traces)
    sums.errors -= np.outer(traces, kalman.covariance[row] / deviation)
    sums.errors = np.delete(sums.errors, [row, row + 1], axis=1)
    kalman.drop_offset(sensor)
    sums.expired[(sums.kind != MANOEUVRE) & (sums.subject == sensor)] = True


def _free(sums: GlrSums) -> pw.Mask:
    old_enough = sums.age >= _YOUNGEST_DRIFT * (sums.kind == DRIFT)
    return np.asarray(old_enough & ~sums.expired & (sums.kind < LEAK))


def _apply(
    sums: GlrSums, kalman: ExtendedKalmanFilter, picks: dict[int, _Pick]
) -> list[AcceptedChange]:
    drifts = sums.kind == DRIFT
    reach = np.where(drifts, sums.age, 1)
    for k in (k for k in picks if sums.kind[k] != MANOEUVRE):
        sensor = int(sums.subject[k])
        if sensor not in kalman.offset_sensors:
            kalman.add_offset(sensor)
            sums.errors = np.pad(sums.errors, [(0, 0), (0, 2)])
        row = kalman.row_of(sensor)
        sums.errors[k, row : row + 2] += reach[k], drifts[k]
    sizes = sums.fit(kalman, list(picks), [pick.precision for pick in picks.values()])
    return [
        AcceptedChange(
            kind=int(sums.kind[k]),
            subject=int(sums.subject[k]),
            size=float(size * reach[k]),
            size_alone=float(pick.size * reach[k]),
            age=int(sums.age[k]),
            rivals=pick.sensors - {int(sums.subject[k])},
        )
        for (k, pick), size in zip(picks.items(), sizes, strict=True)
    ]
