"""What every filter does around its mathematics: start, keep time, and start again when lost."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import attrs
import numpy as np
from scipy.linalg import lapack

import pipewarden as pw
from pipewarden import limits
from pipewarden.analysis import Episode
from pipewarden.capabilities import Dynamics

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


@attrs.frozen
class SensorEpisode(Episode):
    """The rows that a detector holds against the sensor `subject`.

    `rivals` are sensors that were suspected of the same thing. `unchecked` says that the fault is
    known only from the sensor's own jump, as no other sensor tells its true value.
    """

    rivals: frozenset[int] = frozenset()
    unchecked: bool = False
    silent: bool = False


@attrs.define
class FilterProgress:
    """How far a filter has come: `row` counts the rows taken, and `time` is None while it is lost.

    `episodes` holds the faults found, by sensor and row of the alarm.
    """

    row: int = -1
    time: float | None = None
    seconds: float = 0.0
    first_row: int = 0
    first_values: pw.Array = attrs.Factory(lambda: np.empty(0))
    limits: pw.Array = attrs.Factory(lambda: np.empty(0))
    failures: int = 0
    first_failure: tuple[float, str] = (0.0, "")
    episodes: dict[tuple[int, float], SensorEpisode] = attrs.Factory(dict)

    def record(self, episode: SensorEpisode) -> None:
        """Add an episode, or bring it up to date."""
        self.episodes[episode.subject, episode.detected] = episode


class SequentialFilter(ABC):
    """A filter that takes one row of readings at a time, and keeps none of them.

    Subclasses work in units of each sensor's sigma, as does `matrix`.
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
        self.progress = FilterProgress()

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
        past = self.progress
        past.row += 1
        seconds = 0.0 if past.time is None else time - past.time
        paused = seconds > max(_LONG_PAUSE, _PAUSE_STEPS * past.seconds)
        start = self._better_start(values, afresh=paused or not seconds)
        past.time, past.seconds = time, seconds or np.inf
        try:
            if start is None:
                self._forecast(seconds)
            elif not np.isnan(start).all():
                guess = self.model.first_guess(self.channels, start, self.model_error)
                past.limits = self.matrix @ guess[0] + [[-_WILDEST], [_WILDEST]]
                self._begin(guess)
            else:
                past.time = None
            if past.time is not None:
                low, high = past.limits
                readings = np.minimum(np.maximum(values / self.sigmas, low), high)
                estimate, outliers = self._update(readings, seconds)
                return estimate * self.sigmas, outliers
        except pw.SolveError as error:
            past.first_failure = past.first_failure if past.failures else (time, str(error))
            past.time, past.failures = None, past.failures + 1
            if past.failures > max(_MOST_FAILURES, _MOST_FAILING * past.row):
                raise pw.SolveError(f"the model cannot follow the readings: {error}") from None
        return np.full(len(values), np.nan), np.zeros(len(values), dtype=np.bool_)

    def _better_start(self, values: pw.Array, afresh: bool) -> pw.Array | None:
        """Return the values to start from, also when a sensor joins in the first few rows."""
        past = self.progress
        if afresh:
            past.first_row, past.first_values = past.row, values
            return values
        if past.row - past.first_row >= _OPENING_ROWS:
            return None
        joined = np.isnan(past.first_values) & ~np.isnan(values)
        past.first_values = np.where(np.isnan(values), past.first_values, values)
        return past.first_values if joined.any() else None
