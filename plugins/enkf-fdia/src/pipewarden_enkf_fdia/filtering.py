"""What every filter does around its mathematics: start, keep time, and start again when lost."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

import pipewarden as pw
from pipewarden import limits
from pipewarden.capabilities import Dynamics
from pipewarden_enkf_fdia.episodes import FaultEpisode

TOLERANCE = 0.75
"""Offsets under this many sigmas are not pursued: the model is no better than that."""
SAME_STEP = 0.01
"""Steps that differ by less than this share use the same derivatives."""
_LARGEST_STATE = _MOST_SENSORS = 2000
"""A row costs the cube of these: a second or so at this size."""
_WILDEST = 1e7
"""Readings are clipped this many sigmas from the first guess, as loggers may write 1e38."""
_LONG_PAUSE, _PAUSE_STEPS = 6 * 3600.0, 20
"""After a pause of these seconds and usual steps, a first guess is better than a forecast."""
_MOST_FAILURES, _MOST_FAILING = 25, 0.1
"""A filter that fails this often, and in this share of the rows, has the wrong model."""
_OPENING_ROWS = 5
"""Sensors that report in turns all count for the first guess if they do so within these rows."""
_UNSEEN = 1e60
"""The noise variance of a missing reading, which keeps every array the same shape."""


def whitener(spread: pw.Array, noise: pw.Array, missing: pw.Mask) -> pw.Array:
    """Return L⁻¹, where L Lᵀ is the forecast's covariance `spread` plus the readings' `noise`."""
    covariance = spread.copy()
    covariance.ravel()[:: len(covariance) + 1] += np.where(missing, _UNSEEN, noise)
    factor, failed = lapack.dpotrf(covariance.T, lower=1, overwrite_a=1)
    if failed:
        raise pw.SolveError("the filter lost its accuracy. Are the sensors' sigmas too small?")
    return np.asarray(lapack.dtrtri(factor, lower=1, overwrite_c=1)[0])


class SequentialFilter(ABC):
    """A filter that takes one row of readings at a time, and keeps none of them.

    Subclasses work in units of each sensor's sigma, as does `matrix`. `row` counts the rows taken,
    `episodes` holds the faults found, those that go on included, and `lost` the time and cause of
    each failure after which the filter started again.
    """

    def __init__(self, model: Dynamics, channels: Sequence[pw.Channel], model_error: float) -> None:
        self.model, self.channels, self.model_error = model, channels, model_error
        limits.require_within(len(channels), _MOST_SENSORS, "sensors", "Use fewer of them.")
        self.sigmas = np.array([channel.sigma for channel in channels], dtype=np.float64)
        observation = model.observation(channels)
        self.matrix = observation.matrix / self.sigmas[:, None]
        limits.require_within(
            self.matrix.shape[1], _LARGEST_STATE, "entries of a state", "Use a coarser model."
        )
        error = observation.grid_error
        self._grid_error = 0 * self.matrix if error is None else error / self.sigmas[:, None]
        self.row = -1
        self.episodes: list[FaultEpisode] = []
        self.lost: list[tuple[float, pw.SolveError]] = []
        self._time: float | None = None
        self._seconds = 0.0
        self._first_row, self._first_values = 0, np.full(len(channels), np.nan)

    @abstractmethod
    def _begin(self, guess: tuple[pw.Array, pw.Array]) -> None:
        """Start from a state and its uncertainty."""

    @abstractmethod
    def _forecast(self, seconds: float) -> None:
        """Move on in time."""

    @abstractmethod
    def _update(self, readings: pw.Array, seconds: float) -> tuple[pw.Array, pw.Mask]:
        """Take in a row; return what it should have been, and which readings are outliers."""

    def variances(self, state: pw.Array) -> pw.Array:
        """Return the variance of healthy readings about the model in this state."""
        return 1 + (self._grid_error @ state) ** 2

    def step(self, time: float, values: pw.Array) -> tuple[pw.Array, pw.Mask]:
        """Take in the SI readings of one time; return their estimate and the outliers among them.

        The estimate is NaN while the filter cannot start.
        """
        self.row += 1
        seconds = 0.0 if self._time is None else time - self._time
        paused = seconds > max(_LONG_PAUSE, _PAUSE_STEPS * self._seconds)
        start = self._better_start(values, afresh=paused or not seconds)
        self._time, self._seconds = None, seconds or np.inf
        try:
            if start is None:
                self._forecast(seconds)
            elif np.isnan(start).all():
                return np.full(len(values), np.nan), np.zeros(len(values), dtype=np.bool_)
            else:
                guess = self.model.first_guess(self.channels, start, self.model_error)
                self._limits = self.matrix @ guess[0] + [[-_WILDEST], [_WILDEST]]
                self._begin(guess)
            readings = np.minimum(
                np.maximum(values / self.sigmas, self._limits[0]), self._limits[1]
            )
            estimate, outliers = self._update(readings, seconds)
        except pw.SolveError as error:
            self.lost.append((time, error))
            if len(self.lost) > max(_MOST_FAILURES, _MOST_FAILING * self.row):
                raise pw.SolveError(f"the model cannot follow the readings: {error}") from None
            return np.full(len(values), np.nan), np.zeros(len(values), dtype=np.bool_)
        self._time = time
        return estimate * self.sigmas, outliers

    def _better_start(self, values: pw.Array, afresh: bool) -> pw.Array | None:
        """Return the values to start from, also when a sensor joins in the first few rows."""
        if afresh:
            self._first_row, self._first_values = self.row, values
            return values
        if self.row - self._first_row >= _OPENING_ROWS:
            return None
        joined = np.isnan(self._first_values) & ~np.isnan(values)
        self._first_values = np.where(np.isnan(values), self._first_values, values)
        return self._first_values if joined.any() else None
