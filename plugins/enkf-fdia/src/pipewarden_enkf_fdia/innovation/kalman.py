"""An extended Kalman filter whose state can take in the offsets of sensors.

Readings and offsets are in units of each sensor's sigma.
"""

from __future__ import annotations

from typing import NamedTuple

import numba
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Dynamics
from pipewarden_enkf_fdia.filtering import SAME_STEP, whitener

_STEPS_PER_LINEARISATION = 12
"""Derivatives cost as much as these many rows, and change little in them."""
_NUDGE = 1e-5
"""The finite difference, as a share of each entry's first uncertainty."""
_BURST_FADING, _HABIT_READINGS = 0.5, 300
"""A manoeuvre is over within a few rows, and how lively a line is shows over some hundreds."""


@numba.njit(cache=True, fastmath={"contract"})
def _sparse_product(sparse: pw.Array, dense: pw.Array) -> pw.Array:
    """Return `sparse @ dense`. A sensor sees few entries of the state, so this beats BLAS."""
    product = np.zeros((sparse.shape[0], dense.shape[1]))
    for i in range(sparse.shape[0]):
        for k in range(sparse.shape[1]):
            weight = sparse[i, k]
            if weight != 0:
                for j in range(dense.shape[1]):
                    product[i, j] += weight * dense[k, j]
    return product


class KalmanUpdate(NamedTuple):
    """One use of the readings, with S = L Lᵀ the covariance of the innovations.

    `whitener` is L⁻¹. It has been applied to the `innovations`, and to the observation matrix in
    `seen`. `gain` takes whitened innovations to the state.
    """

    whitener: pw.Array
    innovations: pw.Array
    seen: pw.Array
    gain: pw.Array


class ManoeuvreNoise:
    """After a manoeuvre more of it is likely at once, and a system that sees many is lively."""

    def __init__(self, manoeuvres: int) -> None:
        self._burst, self._habit = np.zeros((2, manoeuvres))

    def note(self, manoeuvre: int, size: float) -> None:
        """Count a manoeuvre of this share of the largest."""
        self._burst[manoeuvre] = max(self._burst[manoeuvre], size**2)
        self._habit[manoeuvre] += size**2 / _HABIT_READINGS

    def next_variances(self) -> pw.Array:
        """Return the variance of each manoeuvre in the coming step."""
        variances = self._burst + self._habit
        self._burst *= _BURST_FADING
        self._habit *= 1 - 1 / _HABIT_READINGS
        return variances


class ExtendedKalmanFilter:
    """The model's state followed by an offset and its drift per row for each of `offset_sensors`.

    `matrix` maps all of that to readings. `manoeuvres` holds what each of the model's manoeuvres
    would have done to the model's state over the last step.
    """

    def __init__(
        self,
        model: Dynamics,
        matrix: pw.Array,
        guess: tuple[pw.Array, pw.Array],
        model_error: float,
    ) -> None:
        self._model, self._model_error = model, model_error
        self.state, spread = guess[0].copy(), guess[1]
        self.size = len(self.state)
        self.covariance = spread @ spread.T
        self.matrix = np.ascontiguousarray(matrix)
        self.offset_sensors: list[int] = []
        scales = np.sqrt(np.diag(self.covariance))
        self._nudges = _NUDGE * np.where(scales > 0, scales, np.maximum(np.abs(self.state), 1))
        self.transition = np.eye(self.size)
        self.manoeuvres = 0 * model.disturbances(self.state, 1.0, model_error).manoeuvres
        self._seconds, self._age = 0.0, 0

    def relinearise(self) -> None:
        """Take new derivatives at the next forecast, because the state has jumped."""
        self._age = _STEPS_PER_LINEARISATION

    def forecast(self, seconds: float, activity: pw.Array, walks: pw.Array) -> None:
        """Move on, adding the variances `activity` of manoeuvres and `walks` of the offsets."""
        size = self.size
        state = self.state[:size, None]
        self._age += 1
        if (
            self._age >= _STEPS_PER_LINEARISATION
            or abs(seconds - self._seconds) > SAME_STEP * seconds
        ):
            later = self._model.advance(np.hstack([state, state + np.diag(self._nudges)]), seconds)
            jacobian = (later[:, 1:] - later[:, :1]) / self._nudges
            unforeseen = self._model.disturbances(state[:, 0], seconds, self._model_error)
            self._causes = jacobian @ np.hstack([unforeseen.manoeuvres, unforeseen.noise])
            self._variances = np.ones(self._causes.shape[1])
            self.manoeuvres = self._causes[:, : len(activity)]
            self.transition[:size, :size] = jacobian
            self.covariance = (self.covariance + self.covariance.T) / 2
            self._seconds, self._age = seconds, 0
        else:
            later = self._model.advance(state, seconds)
        self.state[:size] = later[:, 0]
        self.state[size::2] += self.state[size + 1 :: 2]
        covariance = self.transition @ self.covariance @ self.transition.T
        self._variances[: len(activity)] = activity
        covariance[:size, :size] += (self._causes * self._variances) @ self._causes.T
        if len(walks):
            offsets = np.arange(size, len(covariance), 2)
            covariance[offsets, offsets] += walks
        self.covariance = covariance

    def update(self, readings: pw.Array, variances: pw.Array) -> KalmanUpdate:
        """Take in one row of readings, NaN where there is none."""
        missing = np.isnan(readings)
        innovations = np.where(missing, 0.0, readings - self.matrix @ self.state)
        shared = _sparse_product(self.matrix, self.covariance)
        white = whitener(_sparse_product(self.matrix, shared.T.copy()), variances, missing)
        seen = _sparse_product(self.matrix.T.copy(), white.T).T
        gain, whitened = (white @ shared).T, white @ innovations
        self.state += gain @ whitened
        self.covariance -= gain @ gain.T
        return KalmanUpdate(white, whitened, seen, gain)

    def leverages(self) -> pw.Array:
        """Return for each sensor the share of its next reading that the estimate would follow."""
        spread = self.matrix @ self.covariance @ self.matrix.T
        white = whitener(spread, np.ones(len(spread)), np.zeros(len(spread), dtype=np.bool_))
        return np.asarray(1 - (white**2).sum(axis=0))

    def add_offset(self, sensor: int) -> None:
        """Give a sensor an offset and a drift, so far known to be zero."""
        self.offset_sensors.append(sensor)
        self.state = np.append(self.state, [0.0, 0.0])
        self.covariance = np.pad(self.covariance, (0, 2))
        self.transition = np.pad(self.transition, (0, 2))
        self.transition[-2:, -2:] = [[1, 1], [0, 1]]
        self.matrix = np.hstack([self.matrix, np.zeros((len(self.matrix), 2))])
        self.matrix[sensor, -2] = 1.0

    def halt_drift(self, sensor: int) -> None:
        """Doubt that a sensor drifts on as before, because its offset has jumped."""
        row = self.row_of(sensor) + 1
        self.covariance[row, row] += self.state[row] ** 2
        self.state[row] = 0.0

    def row_of(self, sensor: int) -> int:
        """Return where in the state a sensor's offset is; its drift comes next."""
        return self.size + 2 * self.offset_sensors.index(sensor)

    def offset(self, sensor: int) -> tuple[float, float]:
        """Return a sensor's offset and its standard deviation."""
        row = self.row_of(sensor)
        return float(self.state[row]), max(float(self.covariance[row, row]), 1e-12) ** 0.5

    def drop_offset(self, sensor: int) -> None:
        """Take it as known that a sensor's offset is zero."""
        row = self.row_of(sensor)
        offset, deviation = self.offset(sensor)
        along = self.covariance[row] / deviation
        keep = np.delete(np.arange(len(self.state)), [row, row + 1])
        self.state = (self.state - along * offset / deviation)[keep]
        self.covariance = (self.covariance - np.outer(along, along))[keep].take(keep, axis=1)
        self.transition = self.transition[keep].take(keep, axis=1)
        self.matrix = self.matrix.take(keep, axis=1)
        self.offset_sensors.remove(sensor)
