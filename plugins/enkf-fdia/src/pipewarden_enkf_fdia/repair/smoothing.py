"""Estimates that use the readings after a gap as well as those before it."""

from __future__ import annotations

from collections import defaultdict, deque

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Dynamics
from pipewarden_enkf_fdia.detection import FilterRun, start_run
from pipewarden_enkf_fdia.filtering import SequentialFilter
from pipewarden_enkf_fdia.innovation.isolation import InnovationFilter, new_screen
from pipewarden_enkf_fdia.innovation.kalman import (
    ExtendedKalmanFilter,
    KalmanUpdate,
)
from pipewarden_enkf_fdia.innovation.leaks import DAY, LeakEpisode

_LONGEST_GAP = 10
"""As `innovation` has it by default; a dropout changes no estimate."""
_LAG = 300
"""Every estimate gains from at least this many later rows, and twice as many are held."""


@attrs.frozen
class _ForwardStep:
    """What the backward pass needs of one row; `shared` is H P for the `missing` sensors."""

    row: int
    transition: pw.Array
    update: KalmanUpdate
    missing: pw.Mask
    shared: pw.Array


class FixedLagSmoother(SequentialFilter):
    """An extended Kalman filter with the backward pass of Bryson and Frazier (Bierman, 1977).

    It trusts every reading, and is told the manoeuvres and leaks that a `scout` has found in the
    same rows. Add `corrections` to its estimates once they are all done.
    """

    def __init__(self, scout: InnovationFilter) -> None:
        super().__init__(scout.model, scout.channels, scout.model_error)
        self._scout = scout
        self._manoeuvres: dict[int, list[tuple[int, float]]] = defaultdict(list)
        for row, index, size in scout.manoeuvres:
            self._manoeuvres[row].append((index, size))
        self._corrections = np.zeros((scout.progress.row + 1, len(self.channels)))
        self._steps: deque[_ForwardStep] = deque(maxlen=2 * _LAG)

    def corrections(self) -> pw.Array:
        """Return what later readings add to the estimate of each missing one, in SI."""
        self._look_back()
        return self._corrections * self.sigmas

    def _begin(self, guess: tuple[pw.Array, pw.Array]) -> None:
        self._look_back()
        self._steps.clear()
        leak_readings = self._scout.leak_readings
        self._kalman = ExtendedKalmanFilter.start(self.model, self.matrix, leak_readings, guess)
        self._leak: LeakEpisode | None = None

    def _forecast(self, seconds: float) -> None:
        for index, size in self._manoeuvres.get(self.progress.row, ()):
            self._kalman.note_manoeuvre(index, size)
        walk = 0.0
        if search := self._scout.leaks:
            time = self.progress.time or 0.0
            running = [x for x in search.found if x.start < time <= (x.end or np.inf)]
            leak = running[0] if running else None
            if leak is not self._leak:
                self._kalman.set_leak(*(leak.size, leak.size**2) if leak else (0.0, 0.0))
                if leak:
                    self._kalman.place_leak(search.shares(leak))
            self._leak, walk = leak, leak.size**2 * seconds / DAY if leak else 0.0
        self._kalman.forecast(self.model, self.model_error, seconds, np.array([walk]))

    def _update(self, readings: pw.Array, seconds: float) -> tuple[pw.Array, pw.Mask]:
        kalman, missing = self._kalman, np.isnan(readings)
        update = kalman.update(readings, self.variances(kalman.state[: kalman.size]))
        shared = kalman.matrix[missing] @ kalman.covariance
        row = self.progress.row
        self._steps.append(_ForwardStep(row, kalman.transition.copy(), update, missing, shared))
        if row % _LAG == 0:
            self._look_back()
        return kalman.estimate(), np.zeros_like(missing)

    def _look_back(self) -> None:
        pull = np.zeros(self.matrix.shape[1] + 1)
        for step in reversed(self._steps):
            self._corrections[step.row, step.missing] = step.shared @ pull
            _, innovations, seen, gain = step.update
            pull = (pull + (innovations - pull @ gain) @ seen) @ step.transition


def reconstruct(case: pw.Case, model: Dynamics, model_error: float) -> pw.Array:
    """Return the estimate of every reading, NaN where the filter could not run.

    A first pass finds the manoeuvres, and the faults that the detector left in. The second leaves
    those out and smooths.
    """
    readings = case.readings
    screen = new_screen(case, _LONGEST_GAP)
    run = start_run(case, lambda c: InnovationFilter(model, c, model_error, case.pfa), screen)
    scout = InnovationFilter(model, run.channels(case), model_error, case.pfa, leak_tolerance=0.0)
    scout.armed = 0
    run.warm_up(scout, case)
    flags = run.judge(scout, case).flags
    assert flags is not None
    smoother = FixedLagSmoother(scout)
    run = FilterRun(run.sigmas, run.offsets, None)
    run.warm_up(smoother, case)
    trusted = attrs.evolve(readings, values=np.where(flags, np.nan, readings.values))
    return run.follow(smoother, trusted, case)[0] + smoother.corrections()[-len(readings) :]
