"""Fault isolation, a row at a time: a sensor is suspected, then confirmed or cleared."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from scipy.special import ndtr, ndtri

import pipewarden as pw
from pipewarden.capabilities import Dynamics
from pipewarden_enkf_fdia.detection import StallScreen
from pipewarden_enkf_fdia.filtering import TOLERANCE, FaultEpisode, SequentialFilter
from pipewarden_enkf_fdia.innovation.glr import JUMP, MANOEUVRE, AcceptedChange, GlrTest
from pipewarden_enkf_fdia.innovation.kalman import ExtendedKalmanFilter, ManoeuvreNoise

FEWEST_ROWS = 5
"""So many rows tell the step of a record, even with a gap among them."""
_DAY = 86_400.0
_SHARES = 8
"""`pfa` is shared among three tests, one of which also searches over onsets."""
_ABRUPT = 4.0
"""A jump of this many sigmas is no part of a drift."""
_SUSPECT_WALK, _FAULTY_WALK, _WIDEST_WALK, _WALK_FADING = 0.05, 0.1, 3.0, 0.98
"""Sigmas by which an offset may wander in a row: more after each jump, and then less again."""
_PATIENCE, _CONVINCING = 60, 3
"""After these rows a suspect is cleared unless its standard score keeps rising towards this."""
_NEAR_ZERO = 2.5
"""Standard deviations within which an offset may be gone."""
_UNCHECKED = 0.8
"""An offset that is uncertain by more sigmas than this is not held in place by other sensors."""
_OVER, _HOLD = 3, 15
"""Good readings after which a fault is over, and after which it cannot come back as the same."""


def alarm_rate(pfa: float, seconds: float, sensors: int) -> float:
    """Return the false alarms that one test of one sensor may raise in a row of these seconds."""
    return pfa * min(max(seconds, 1.0), _DAY) / _DAY / sensors / _SHARES


def new_screen(case: pw.Case, longest_gap: int) -> StallScreen:
    """Return the tests for freezes and dropouts, with their share of `pfa` at the first steps."""
    seconds = np.diff(case.readings.times[:FEWEST_ROWS]).min(initial=_DAY)
    return StallScreen(alarm_rate(case.pfa, float(seconds), len(case.readings.ids)), longest_gap)


@attrs.define
class SuspectSensor:
    """A sensor with an offset in the filter since the row `onset`; `episode` once it is faulty."""

    sensor: int
    onset: int
    rivals: frozenset[int]
    peak: float = 2 * TOLERANCE
    walk: float = _SUSPECT_WALK / 2
    score: float = 0.0
    episode: FaultEpisode | None = None
    _waited: int = 0
    _good: int = 0

    def note_jump(self, change: AcceptedChange) -> None:
        """Let an offset that keeps jumping move more freely: it drifts, or is noise."""
        self.walk = min(2 * self.walk, _WIDEST_WALK)
        self.peak = max(self.peak, abs(change.size_alone))
        self._waited = 0

    def is_significant(self, offset: float, deviation: float, threshold: float) -> bool:
        """Tell whether the offset has just become certain enough for an alarm."""
        return self.episode is None and abs(offset) > max(threshold * deviation, TOLERANCE)

    def review(self, row: int, offset: float, deviation: float) -> bool:
        """Take note of the offset after a reading; tell whether the sensor is healthy."""
        self.score = abs(offset) / deviation
        self.peak = max(self.peak, abs(offset) - 2 * deviation)
        self.walk = max(_WALK_FADING * self.walk, _FAULTY_WALK if self.episode else _SUSPECT_WALK)
        self._waited += 1
        small = abs(offset) < max(TOLERANCE, min(_NEAR_ZERO * deviation, self.peak / 2))
        if self.episode is None:
            return small and abs(offset) + _CONVINCING * deviation < self.peak
        self._good = self._good + 1 if small else 0
        episode = self.episode
        if not small:
            chance = max(2 * float(ndtr(-self.score)), 1e-300)
            episode = attrs.evolve(episode, last=row, p_value=min(episode.p_value or 1.0, chance))
        self.episode = attrs.evolve(
            episode, over=self._good >= _OVER, rivals=self.rivals, unchecked=deviation > _UNCHECKED
        )
        return self._good >= _HOLD

    @property
    def stale(self) -> bool:
        """Whether many readings have gone by and brought no case against the sensor."""
        patience = self._waited / _PATIENCE
        return (
            self.episode is None
            and patience > 1
            and self.score < min(1 + patience / 2, _CONVINCING)
        )


class InnovationFilter(SequentialFilter):
    """Follows sensors with an extended Kalman filter and collects the episodes of their faults.

    `pfa` is per day. Single
    readings are flagged at the `outlier_rate`, if there is one. The row, index and size of each
    manoeuvre are added to `manoeuvres`, if it is given.
    """

    def __init__(
        self,
        model: Dynamics,
        channels: Sequence[pw.Channel],
        model_error: float,
        pfa: float,
        outlier_rate: float | None = None,
        manoeuvres: list[tuple[int, int, float]] | None = None,
    ) -> None:
        super().__init__(model, channels, model_error)
        self._pfa = pfa
        self._gate = -float(ndtri(outlier_rate / 2)) if outlier_rate else None
        self._previous = np.full(len(channels), np.nan)
        self._manoeuvres = manoeuvres

    def _begin(self, guess: tuple[pw.Array, pw.Array]) -> None:
        self._suspects: dict[int, SuspectSensor] = {}
        self._filter = ExtendedKalmanFilter(self.model, self.matrix, guess, self.model_error)
        self._glr = GlrTest(self._filter)
        self._activity = ManoeuvreNoise(self._filter.manoeuvres.shape[1])

    def _forecast(self, seconds: float) -> None:
        walks = [self._suspects[sensor].walk ** 2 for sensor in self._filter.offset_sensors]
        self._filter.forecast(seconds, self._activity.next_variances(), np.array(walks))

    def _update(self, readings: pw.Array, seconds: float) -> tuple[pw.Array, pw.Mask]:
        estimator = self._filter
        rate = alarm_rate(self._pfa, seconds, len(readings))
        # A faulty sensor that repeats a reading is frozen, however short the run.
        repeats = [
            k for k, s in self._suspects.items() if s.episode and readings[k] == self._previous[k]
        ]
        np.copyto(self._previous, readings, where=~np.isnan(readings))
        readings[repeats] = np.nan
        variances = self.variances(estimator.state[: estimator.size])
        self._glr.weigh(estimator.update(readings, variances))
        for change in self._glr.accept():
            self._note(change)
        if self._suspects:
            self._review(readings, -float(ndtri(rate / 2)))
        estimate = self.matrix @ estimator.state[: estimator.size]
        return estimate, self._outliers(readings - estimate, variances)

    def _note(self, change: AcceptedChange) -> None:
        onset = self.progress.row - change.age + 1
        if change.kind == MANOEUVRE:
            self._activity.note(change.index, change.size)
            if self._manoeuvres is not None:
                self._manoeuvres.append((onset, change.index, change.size))
            self._filter.relinearise()
        else:
            suspect = SuspectSensor(change.index, onset, change.rivals)
            self._suspects.setdefault(change.index, suspect).note_jump(change)
            if change.kind == JUMP and abs(change.size) > _ABRUPT:
                self._filter.halt_drift(change.index)

    def _review(self, readings: pw.Array, threshold: float) -> None:
        """Confirm or clear the suspects; of those that stay undecided, clear the weakest."""
        row = self.progress.row
        reporting = [s for s in self._suspects.values() if not np.isnan(readings[s.sensor])]
        for suspect in reporting:
            sensor = suspect.sensor
            if suspect.is_significant(*self._filter.offset(sensor), threshold):
                for change in self._glr.accept_alternative(sensor):
                    self._note(change)
                    suspect.rivals |= {change.index}
                if suspect.is_significant(*self._filter.offset(sensor), threshold):
                    suspect.episode = FaultEpisode(sensor, suspect.onset, row, row)
            healthy = suspect.review(row, *self._filter.offset(sensor))
            if suspect.episode:
                self.progress.record(suspect.episode)
            if healthy:
                self._release(suspect)
                for other in self._suspects.values():
                    other.rivals -= {suspect.sensor}
        if stale := [suspect for suspect in self._suspects.values() if suspect.stale]:
            self._release(min(stale, key=lambda suspect: suspect.score))

    def _release(self, suspect: SuspectSensor) -> None:
        self._glr.clear(suspect.sensor)
        del self._suspects[suspect.sensor]

    def _outliers(self, residuals: pw.Array, variances: pw.Array) -> pw.Mask:
        """Test each reading against what the past and all the other readings say of it."""
        if self._gate is None:
            return np.zeros(len(residuals), dtype=np.bool_)
        estimator = self._filter
        errors = np.pad(self.matrix, ((0, 0), (0, len(estimator.state) - estimator.size)))
        offsets = estimator.matrix - errors
        # The residual's variance: a reading that the filter trusts has pulled the estimate to it.
        spread = (errors @ estimator.covariance * errors).sum(axis=1)
        pull = (errors @ estimator.covariance * estimator.matrix).sum(axis=1)
        suspected = offsets.any(axis=1)
        scatter = np.where(suspected, variances + spread - 2 * pull, variances - spread)
        return np.asarray(residuals**2 > self._gate**2 * np.maximum(scatter, 1e-6))
