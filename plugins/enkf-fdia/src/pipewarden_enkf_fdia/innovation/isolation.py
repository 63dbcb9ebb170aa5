"""Fault isolation, a row at a time: a sensor is suspected, then confirmed or cleared."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import attrs
import numpy as np
from scipy.special import ndtr, ndtri

import pipewarden as pw
from pipewarden.capabilities import Dynamics, LeakDynamics
from pipewarden_enkf_fdia.detection import StallScreen
from pipewarden_enkf_fdia.diagnosis import BLOCK
from pipewarden_enkf_fdia.filtering import TOLERANCE, SensorEpisode, SequentialFilter
from pipewarden_enkf_fdia.innovation.glr import JUMP, LEAK, MANOEUVRE, GlrSums
from pipewarden_enkf_fdia.innovation.kalman import ExtendedKalmanFilter
from pipewarden_enkf_fdia.innovation.leaks import DAY, LeakSearch
from pipewarden_enkf_fdia.innovation.selection import (
    AcceptedChange,
    accept_alternative,
    accept_changes,
    acceptance_scores,
    clear_sensor,
    find_alternative,
)

FEWEST_ROWS = 5
"""So many rows tell the step of a record, even with a gap among them."""
_SHARES = 8
"""Each sensor's three tests, one of which also searches over onsets, get two thirds of `pfa`."""
_MOST_PLACES = 9
"""A leak is sought at a place for each site with sensors and two more, but at most at so many."""
_LARGEST_LEAK = 300.0
"""Sigmas of the best flow meter, which is several times the flow. More is a wild reading."""
_ABRUPT = 4.0
"""A jump of this many sigmas is no part of a drift."""
_SUSPECT_WALK, _FAULTY_WALK, _WIDEST_WALK, _WALK_FADING = 0.05, 0.1, 3.0, 0.98
"""Sigmas by which an offset may wander in a row: more after each jump, and then less again."""
_PATIENCE, _CONVINCING = 60, 3
"""After these rows a suspect is cleared unless its standard score keeps rising towards this."""
_NEAR_ZERO = 2.5
"""Standard deviations within which an offset may be gone."""
_POSTPONEMENTS = 10
"""Rows in which a sensor's fault must show that it is no leak, or give way to one."""
_UNCHECKED = 0.8
"""An offset that is uncertain by more sigmas than this is not held in place by other sensors."""
_OVER, _HOLD = 3, 15
"""Good readings after which a fault is over, and after which it cannot come back as the same."""


def alarm_rate(pfa: float, seconds: float, sensors: int) -> float:
    """Return the false alarms that one test of one sensor may raise in a row of these seconds."""
    return pfa * min(max(seconds, 1.0), DAY) / DAY / sensors / _SHARES


def new_screen(case: pw.Case, longest_gap: int) -> StallScreen:
    """Return the tests for freezes and dropouts, with their share of `pfa` at the first steps."""
    seconds = np.diff(case.readings.times[:FEWEST_ROWS]).min(initial=DAY)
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
    episode: SensorEpisode | None = None
    postponed: int = 0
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


@attrs.define
class InnovationState:
    """What `InnovationFilter` knows since its last start; `previous` holds the last readings."""

    kalman: ExtendedKalmanFilter
    sums: GlrSums
    previous: pw.Array
    suspects: dict[int, SuspectSensor] = attrs.Factory(dict)


class InnovationFilter(SequentialFilter):
    """Follows sensors with an extended Kalman filter, and collects their faults and the leaks.

    `pfa` is per day. Single readings are flagged at the `outlier_rate`, if there is one. Leaks are
    sought if the model has them and a `leak_tolerance` is given, in sigmas of the best flow meter,
    and are reported from the row `armed` on. `progress`, `state` and `leaks` are all that changes,
    apart from two logs of this run: the row, index and size of `manoeuvres`, and each row's
    `imbalance`.
    """

    def __init__(
        self,
        model: Dynamics,
        channels: Sequence[pw.Channel],
        model_error: float,
        pfa: float,
        outlier_rate: float | None = None,
        leak_tolerance: float | None = None,
    ) -> None:
        super().__init__(model, channels, model_error)
        self._pfa = pfa
        self._gate = -float(ndtri(outlier_rate / 2)) if outlier_rate else None
        self.state: InnovationState | None = None
        self.leaks: LeakSearch | None = None
        self.armed = np.inf
        self.manoeuvres: list[tuple[int, int, float]] = []
        self.imbalance: list[tuple[float, float]] | None = None
        self.leak_readings, self.signs = np.zeros((len(channels), 0)), np.zeros(len(channels))
        if leak_tolerance is not None and isinstance(model, LeakDynamics):
            self._prepare_leaks(model, leak_tolerance)

    def _prepare_leaks(self, model: LeakDynamics, tolerance: float) -> None:
        places, sites = model.leak_places(), np.array([float(c.at) for c in self.channels])
        self.leak_readings = model.leak_observation(self.channels) / self.sigmas[:, None]
        meters = np.flatnonzero([channel.quantity == "flow" for channel in self.channels])
        best = self.sigmas[meters].min(initial=np.inf)
        tried = min(len(set(sites)) + 2, _MOST_PLACES)
        smallest = tolerance * best if len(meters) else 0.0
        self.leaks = LeakSearch.along(places, sites[meters], tried, smallest, _LARGEST_LEAK * best)
        # A leak between the outermost meters raises the first one's readings against the last's.
        if len(meters) and np.ptp(sites[meters]):
            self.signs[[meters[sites[meters].argmin()], meters[sites[meters].argmax()]]] = 1, -1
        self._line_pack: pw.Array | None = None

    def _begin(self, guess: tuple[pw.Array, pw.Array]) -> None:
        kalman = ExtendedKalmanFilter.start(self.model, self.matrix, self.leak_readings, guess)
        self.state = InnovationState(
            kalman, GlrSums.start(kalman), np.full(len(self.sigmas), np.nan)
        )
        if self.leaks:
            self.leaks.begin(self.state.sums, kalman, self.progress.time or 0.0)

    def _forecast(self, seconds: float) -> None:
        assert self.state
        kalman, walk = self.state.kalman, 0.0
        if self.leaks:
            self.leaks.renew_onset(self.state.sums, self.progress.time or 0.0, seconds)
            walk = self.leaks.walk(seconds)
        walks = [self.state.suspects[sensor].walk ** 2 for sensor in kalman.offset_sensors]
        kalman.forecast(self.model, self.model_error, seconds, np.array([walk, *walks]))

    def _update(self, readings: pw.Array, seconds: float) -> tuple[pw.Array, pw.Mask]:
        assert self.state
        state, kalman, sums, leaks = self.state, self.state.kalman, self.state.sums, self.leaks
        # A faulty sensor that repeats a reading is frozen, however short the run.
        faulty = [sensor for sensor, suspect in state.suspects.items() if suspect.episode]
        repeats = [sensor for sensor in faulty if readings[sensor] == state.previous[sensor]]
        np.copyto(state.previous, readings, where=~np.isnan(readings))
        if repeats:
            readings[repeats] = np.nan
        forecast, time = kalman.state[: kalman.size].copy(), self.progress.time or 0.0
        variances = self.variances(forecast)
        flows = leaks.flows(kalman) if leaks else np.empty((0, 0))
        sums.weigh(kalman, kalman.update(readings, variances), flows)
        if leaks:
            leaks.set_rate(self._pfa, seconds)
            leaks.locate(sums, kalman)
        if (sums.score > acceptance_scores(sums)).any():
            possible = leaks.possible(sums) if leaks else False
            changes, claim = accept_changes(sums, kalman, possible, faulty, self._inlet())
            for change in changes:
                self._note(state, change)
            if leaks and claim:
                leaks.judge(claim, sums, kalman, time)
        if leaks:
            leaks.review(sums, kalman, time, seconds, self.progress.row >= self.armed)
        if state.suspects:
            rate = alarm_rate(self._pfa, seconds, len(readings))
            self._review(state, readings, -float(ndtri(rate / 2)))
        estimate = kalman.estimate()
        if self.imbalance is not None and seconds:
            self.imbalance.append((time, self._imbalance(kalman, readings - estimate, forecast)))
        return estimate, self._outliers(kalman, readings - estimate, variances)

    def _imbalance(
        self, kalman: ExtendedKalmanFilter, errors: pw.Array, forecast: pw.Array
    ) -> float:
        """Return inflow less outflow less the gain in line pack; in the model that is its leak."""
        if self._line_pack is None or self.progress.row % BLOCK == 0:
            self._line_pack = cast("LeakDynamics", self.model).line_pack(forecast)
        packing = self._line_pack @ (kalman.state[: kalman.size] - forecast) / self.progress.seconds
        metered = (self.signs * self.sigmas) @ np.where(np.isnan(errors), 0.0, errors)
        return float(kalman.state[kalman.size] + metered - packing)

    def _inlet(self) -> int:
        """Return the first flow meter, whose drift is its own unless a leak is known; or -1."""
        if self.leaks and not self.leaks.current and self.signs.any():
            return int(self.signs.argmax())
        return -1

    def _note(self, state: InnovationState, change: AcceptedChange) -> None:
        onset = self.progress.row - change.age + 1
        if change.kind == MANOEUVRE:
            state.kalman.note_manoeuvre(change.subject, change.size)
            if self.leaks:
                self.leaks.calm_rows = 0
            self.manoeuvres.append((onset, change.subject, change.size))
        else:
            suspect = SuspectSensor(change.subject, onset, change.rivals)
            state.suspects.setdefault(change.subject, suspect).note_jump(change)
            if change.kind == JUMP and abs(change.size) > _ABRUPT:
                state.kalman.halt_drift(change.subject)

    def _review(self, state: InnovationState, readings: pw.Array, threshold: float) -> None:
        """Confirm or clear the suspects; of those that stay undecided, clear the weakest."""
        row, kalman, suspects = self.progress.row, state.kalman, state.suspects
        for suspect in [s for s in suspects.values() if not np.isnan(readings[s.sensor])]:
            sensor = suspect.sensor
            if suspect.is_significant(*kalman.offset(sensor), threshold):
                # An offset that other sensors hardly check can soak up a leak unnoticed.
                leaks = state.sums.kind == LEAK
                if sensor != self._inlet() and find_alternative(state.sums, kalman, sensor, leaks):
                    suspect.postponed += 1
                    if suspect.postponed > _POSTPONEMENTS:
                        clear_sensor(state.sums, kalman, suspects.pop(sensor).sensor)
                    continue
                for change in accept_alternative(state.sums, kalman, sensor):
                    self._note(state, change)
                    suspect.rivals |= {change.subject}
                if suspect.is_significant(*kalman.offset(sensor), threshold):
                    suspect.episode = SensorEpisode(sensor, suspect.onset, row, row)
            healthy = suspect.review(row, *kalman.offset(sensor))
            if suspect.episode:
                self.progress.record(suspect.episode)
            if healthy:
                clear_sensor(state.sums, kalman, suspects.pop(sensor).sensor)
                for other in suspects.values():
                    other.rivals -= {sensor}
        if stale := [suspect for suspect in suspects.values() if suspect.stale]:
            weakest = min(stale, key=lambda suspect: suspect.score)
            clear_sensor(state.sums, kalman, suspects.pop(weakest.sensor).sensor)

    def _outliers(
        self, kalman: ExtendedKalmanFilter, residuals: pw.Array, variances: pw.Array
    ) -> pw.Mask:
        """Test each reading against what the past and all the other readings say of it."""
        if self._gate is None:
            return np.zeros(len(residuals), dtype=np.bool_)
        healthy = kalman.matrix * (np.arange(len(kalman.state)) <= kalman.size)
        # The residual's variance: a reading that the filter trusts has pulled the estimate to it.
        spread = (healthy @ kalman.covariance * healthy).sum(axis=1)
        pull = (healthy @ kalman.covariance * kalman.matrix).sum(axis=1)
        suspected = (kalman.matrix != healthy).any(axis=1)
        scatter = np.where(suspected, variances + spread - 2 * pull, variances - spread)
        return np.asarray(residuals**2 > self._gate**2 * np.maximum(scatter, 1e-6))
