"""Estimates that use the readings after a gap as well as those before it."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence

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
    ManoeuvreNoise,
)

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

    It trusts every reading, and is told each manoeuvre's row, index and size beforehand. Add
    `corrections` to the estimates of its `rows` steps once they are done.
    """

    def __init__(
        self,
        model: Dynamics,
        channels: Sequence[pw.Channel],
        model_error: float,
        manoeuvres: Iterable[tuple[int, int, float]],
        rows: int,
    ) -> None:
        super().__init__(model, channels, model_error)
        self._manoeuvres: dict[int, list[tuple[int, float]]] = defaultdict(list)
        for row, index, size in manoeuvres:
            self._manoeuvres[row].append((index, size))
        self._corrections = np.zeros((rows, len(channels)))
        self._steps: deque[_ForwardStep] = deque(maxlen=2 * _LAG)

    def corrections(self) -> pw.Array:
        """Return what later readings add to the estimate of each missing one, in SI."""
        self._look_back()
        return self._corrections * self.sigmas

    def _begin(self, guess: tuple[pw.Array, pw.Array]) -> None:
        self._look_back()
        self._steps.clear()
        self._filter = ExtendedKalmanFilter(self.model, self.matrix, guess, self.model_error)
        self._activity = ManoeuvreNoise(self._filter.manoeuvres.shape[1])

    def _forecast(self, seconds: float) -> None:
        for index, size in self._manoeuvres.get(self.progress.row, ()):
            self._activity.note(index, size)
            self._filter.relinearise()
        self._filter.forecast(seconds, self._activity.next_variances(), np.empty(0))

    def _update(self, readings: pw.Array, seconds: float) -> tuple[pw.Array, pw.Mask]:
        estimator, missing = self._filter, np.isnan(readings)
        update = estimator.update(readings, self.variances(estimator.state))
        shared = self.matrix[missing] @ estimator.covariance
        transition = estimator.transition.copy()
        self._steps.append(_ForwardStep(self.progress.row, transition, update, missing, shared))
        if self.progress.row % _LAG == 0:
            self._look_back()
        return self.matrix @ estimator.state, np.zeros_like(missing)

    def _look_back(self) -> None:
        pull = np.zeros(self.matrix.shape[1])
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
    manoeuvres: list[tuple[int, int, float]] = []
    channels = run.channels(case)
    scout = InnovationFilter(model, channels, model_error, case.pfa, manoeuvres=manoeuvres)
    run.warm_up(scout, case)
    flags = run.judge(scout, case).flags
    assert flags is not None
    smoother = FixedLagSmoother(model, channels, model_error, manoeuvres, scout.progress.row + 1)
    run = FilterRun(run.sigmas, run.offsets, None)
    run.warm_up(smoother, case)
    trusted = attrs.evolve(readings, values=np.where(flags, np.nan, readings.values))
    return run.follow(smoother, trusted, case)[0] + smoother.corrections()[-len(readings) :]
