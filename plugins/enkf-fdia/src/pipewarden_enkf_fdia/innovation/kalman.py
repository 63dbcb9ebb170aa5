"""An extended Kalman filter whose state can take in a leak and the offsets of sensors.

Readings and offsets are in units of each sensor's sigma, and the leak is in SI.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import attrs
import numba
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Dynamics, LeakDynamics
from pipewarden_enkf_fdia.filtering import SAME_STEP, whitener

_STEPS_PER_LINEARISATION = 12
"""Derivatives cost as much as these many rows, and change little in them."""
_NUDGE = 1e-5
"""The finite difference, as a share of each entry's first uncertainty."""
_LEAK_NUDGE = 1e-4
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


@attrs.define
class ManoeuvreNoise:
    """After a manoeuvre more of it is likely at once, and a system that sees many is lively."""

    _burst: pw.Array
    _habit: pw.Array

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


@attrs.define
class ExtendedKalmanFilter:
    """The `size` entries of the model's state, the leak, and two for each of `offset_sensors`.

    Those two are an offset and its drift per row. `matrix` maps the whole to readings. The leak is
    spread over the model's places by `leak_shares`. A column of `leak_effects` is what a unit leak
    at a place would have done to the state in the last step, and of `leak_readings` what it adds
    to the readings; a model that cannot leak has no such columns.
    """

    size: int
    state: pw.Array
    covariance: pw.Array
    matrix: pw.Array
    transition: pw.Array
    activity: ManoeuvreNoise
    manoeuvres: pw.Array
    leak_readings: pw.Array
    leak_effects: pw.Array
    leak_shares: pw.Array
    _nudges: pw.Array
    _noise: pw.Array
    offset_sensors: list[int] = attrs.Factory(list)
    _seconds: float = 0.0
    _age: int = 0

    @classmethod
    def start(
        cls,
        model: Dynamics,
        matrix: pw.Array,
        leak_readings: pw.Array,
        guess: tuple[pw.Array, pw.Array],
    ) -> ExtendedKalmanFilter:
        """Begin at the model's first guess, with no leak and no offsets."""
        state, spread = guess
        size, places, scales = len(state), leak_readings.shape[1], np.linalg.norm(spread, axis=1)
        manoeuvres = 0 * model.disturbances(state, 1.0, 1.0).manoeuvres
        return cls(
            size,
            np.append(state, 0.0),
            np.pad(spread @ spread.T, (0, 1)),
            np.pad(matrix, ((0, 0), (0, 1))),
            np.eye(size + 1),
            ManoeuvreNoise(*np.zeros((2, manoeuvres.shape[1]))),
            manoeuvres,
            leak_readings,
            np.zeros((size, places)),
            np.zeros(places),
            _NUDGE * np.where(scales > 0, scales, np.maximum(np.abs(state), 1)),
            np.zeros((size, size)),
        )

    def note_manoeuvre(self, manoeuvre: int, size: float) -> None:
        """Expect more of a manoeuvre, and take new derivatives because the state has jumped."""
        self.activity.note(manoeuvre, size)
        self._age = _STEPS_PER_LINEARISATION

    def forecast(self, model: Dynamics, error: float, seconds: float, walks: pw.Array) -> None:
        """Move on, adding the variances `walks` to the leak and then to each offset."""
        size = self.size
        self._age += 1
        uneven = abs(seconds - self._seconds) > SAME_STEP * seconds
        if uneven or self._age >= _STEPS_PER_LINEARISATION:
            self.state[:size] = self._linearise(model, error, seconds)
        else:
            leaks = self.state[size] * self.leak_shares[:, None]
            self.state[:size] = _advance(model, self.state[:size, None], leaks, seconds)[:, 0]
        covariance = self.transition @ self.covariance @ self.transition.T
        activity = self.manoeuvres * self.activity.next_variances()
        covariance[:size, :size] += self._noise + activity @ self.manoeuvres.T
        covariance[size, size] += walks[0]
        if self.offset_sensors:
            offsets = np.arange(size + 1, len(covariance), 2)
            self.state[offsets] += self.state[offsets + 1]
            covariance[offsets, offsets] += walks[1:]
        self.covariance = covariance

    def _linearise(self, model: Dynamics, error: float, seconds: float) -> pw.Array:
        """Take the derivatives of a step, and return the model's state after it."""
        size, places = self.leak_effects.shape
        nudges = np.r_[self._nudges, np.full(places, _LEAK_NUDGE)]
        trials = np.r_[self.state[:size], self.state[size] * self.leak_shares][:, None]
        trials = np.hstack([trials, trials + np.diag(nudges)])
        later = _advance(model, trials[:size], trials[size:], seconds)
        slopes = (later[:, 1:] - later[:, :1]) / nudges
        self.transition[:size, :size], self.leak_effects = slopes[:, :size], slopes[:, size:].copy()
        self.place_leak(self.leak_shares)
        unforeseen = model.disturbances(self.state[:size], seconds, error)
        self.manoeuvres = slopes[:, :size] @ unforeseen.manoeuvres
        noise = slopes[:, :size] @ unforeseen.noise
        self._noise, self.covariance = noise @ noise.T, (self.covariance + self.covariance.T) / 2
        self._seconds, self._age = seconds, 0
        return later[:, 0]

    def place_leak(self, shares: pw.Array) -> None:
        """Spread the leak over the model's places by these shares from now on."""
        self.leak_shares = shares
        self.transition[: self.size, self.size] = self.leak_effects @ shares
        self.matrix[:, self.size] = self.leak_readings @ shares

    def set_leak(self, size: float, variance: float) -> None:
        """Replace what is known of the leak's size."""
        self.covariance[self.size] = self.covariance[:, self.size] = 0.0
        self.state[self.size], self.covariance[self.size, self.size] = size, variance

    def estimate(self) -> pw.Array:
        """Return what healthy sensors would read."""
        return self.matrix[:, : self.size + 1] @ self.state[: self.size + 1]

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
        return self.size + 1 + 2 * self.offset_sensors.index(sensor)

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


def _advance(model: Dynamics, states: pw.Array, leaks: pw.Array, seconds: float) -> pw.Array:
    if len(leaks):
        return cast("LeakDynamics", model).advance_leaking(states, leaks, seconds)
    return model.advance(states, seconds)
