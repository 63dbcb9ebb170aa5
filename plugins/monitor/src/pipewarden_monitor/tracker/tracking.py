"""Run the filter along the periods, and go back over them whenever an event is entered."""

from __future__ import annotations

import contextlib

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import Episode
from pipewarden_monitor.tracker.diagnosis import Diagnosis, diagnose
from pipewarden_monitor.tracker.events import LeakTrack, SensorTrack, SizeChange
from pipewarden_monitor.tracker.kalman import FilterStep, update
from pipewarden_monitor.tracker.likelihood import IS_RAMP, STEPS
from pipewarden_monitor.tracker.modes import Modes
from pipewarden_monitor.tracker.periods import DAY, NormalOperation, Period, prepare_period
from pipewarden_monitor.tracker.places import LeakPlace, place_by_evidence, place_near
from pipewarden_monitor.tracker.reporting import OFFSET_SIGMAS, ReportPolicy
from pipewarden_monitor.tracker.residuals import by_reading
from pipewarden_monitor.tracker.states import StateSpace, TrackerEstimate, predict

REPLAY = STEPS
"""The most periods that are filtered again after an event is entered."""
_MOST_EVENTS = 3  # in one period
_MOST_TRACKS = 60  # which bounds the cost of a period
_CLEAR_ODDS = np.log(10.0)  # of one cause against the next, before it is entered
_LEAK_WAIT = 2  # periods after which a leak is entered without such a lead; a sensor waits `STEPS`
_LEFT_OVER = 0.25  # of the evidence against a gauge, that a leak on trial may leave unexplained
_TRIAL_LEAK = 0.02  # of the load, if the evidence suggests no size
_NONLINEAR_ODDS = 10.0  # a leak this plain may look like a sensor's error to the linear model
_RAMP_PERIODS = 3  # part of a period and then a whole one look like a ramp, but are mostly a step


@attrs.define(eq=False)
class TrackerState:
    """All that is kept between the pieces of a record. Period n begins at n times their length.

    The periods from `start` to before `upcoming` are judged. Those from `first` on may be filtered
    again, from the estimate `lagged`, which was `gap` periods old then. Events that are over by
    that time are kept only as `findings`. `rises` are the town's changes of demand by period.
    """

    normal: NormalOperation
    modes: Modes
    step: float
    lagged: TrackerEstimate
    gap: float
    start: int
    first: int
    upcoming: int
    habits: pw.Array
    offsets: pw.Array
    missed: pw.Mask
    leaks: list[LeakTrack] = attrs.Factory(list)
    sensors: list[SensorTrack] = attrs.Factory(list)
    freezes: list[Episode] = attrs.Factory(list)
    rises: dict[int, float] = attrs.Factory(dict)
    findings: list[pw.Finding] = attrs.Factory(list)
    entered: int = 0
    alarmed_since: int | None = None
    crowded: bool = False
    failures: int = 0
    first_failure: str = ""


class Tracker:
    """Brings a state up to date with some readings. `estimate` is the model's value of each."""

    def __init__(
        self,
        space: StateSpace,
        state: TrackerState,
        readings: pw.Readings,
        policy: ReportPolicy,
        pfa: float,
    ) -> None:
        self.space, self.state, self.policy, self.pfa = space, state, policy, pfa
        self.readings, self.estimate = readings, np.full(readings.values.shape, np.nan)
        self.now, self._days = state.first - 1, policy.period / DAY
        self._before = {state.first: state.lagged}
        self._periods: dict[int, Period] = {}
        self._failure = ""

    @property
    def latest(self) -> TrackerEstimate:
        """The estimate after the period `now`."""
        return self._before[self.now + 1]

    @property
    def live(self) -> list[LeakTrack]:
        """The leaks that are in the model now."""
        return [track for track in self.state.leaks if track.live(self.now)]

    def judge_next(self) -> None:
        """Take in the upcoming period."""
        state = self.state
        while self.now < state.upcoming:
            self._filter_next()
        if self._failure:
            began = self.readings.stamp(self.now * self.policy.period)
            state.failures += 1
            state.first_failure = state.first_failure or f"from {began}, {self._failure}"
        else:
            for _ in range(_MOST_EVENTS):
                if not self._enter_event():
                    break
            for sensor in state.sensors:
                self.policy.follow_sensor(sensor, self.space.sigmas[sensor.sensor], self.now)
            for track in self.live:
                if self.now in track.flows:
                    self.policy.follow_leak(track, self.space, self.latest, self.now)
        state.upcoming += 1
        state.offsets = self.latest.mean[self.space.offset]
        state.missed = self.space.missed(self.latest.noise)
        if state.first < self.now - REPLAY:
            del self._before[state.first]
            self._periods.pop(state.first, None)
            state.rises.pop(state.first, None)
            state.first, state.gap = state.first + 1, 1.0
            state.lagged = self._before[state.first]

    def _rows(self) -> slice:
        edges = np.array([self.now, self.now + 1]) * self.policy.period
        return slice(*np.searchsorted(self.readings.times, edges))

    def _period(self) -> Period:
        """Return the current period, without the readings known by its end to be frozen."""
        if self.now not in self._periods:
            record = self.readings.rows(self._rows())
            values, times = record.values.copy(), record.times
            for freeze in self.state.freezes:
                if freeze.detected < (self.now + 1) * self.policy.period:
                    frozen = (times > freeze.start) & (times <= freeze.last)
                    values[frozen, self.space.sensors[freeze.subject]] = np.nan
            record, space = attrs.evolve(record, values=values), self.space
            period = prepare_period(space.network, space.measurements.roles, space.normal, record)
            self._periods[self.now] = period
        return self._periods[self.now]

    def _believed(self) -> pw.Mask:
        believed = np.ones(len(self.space.sensors), dtype=np.bool_)
        believed[[track.sensor for track in self.state.sensors if track.live(self.now)]] = False
        return believed

    def _filter_next(self) -> None:
        self.now += 1
        estimate, self._failure = self._predicted(), ""
        try:
            period = self._period()
            disbelieved = ~self._believed() | period.blind[self.space.sensors]
            step = update(self.space, period, estimate, self.live, disbelieved, self.now)
        except (pw.SolveError, np.linalg.LinAlgError) as error:
            self._failure = str(error)
        else:
            estimate = step.estimate
            self._note(period, step)
        self._before[self.now + 1] = estimate

    def _predicted(self) -> TrackerEstimate:
        """Return the estimate for this period before its readings, with its events in place."""
        now, space, state, live = self.now, self.space, self.state, self.live
        shocks = {space.town: state.rises[now]} if now in state.rises else {}
        for sensor in state.sensors:
            if sensor.closed == now:
                shock = OFFSET_SIGMAS * space.sigmas[sensor.sensor]
                shocks[space.offset.start + sensor.sensor] = shock
        days = self._days * (state.gap if now == state.first else 1.0)
        estimate = predict(space, self._before[now], live, now, days, shocks)

        # An event that enters now may be older, and the tests must not find its past again.
        ratios, units = estimate.ratios.restarted(now), np.eye(estimate.ratios.score.shape[1])
        for track in live:
            if now in track.changes:
                outflows = np.add(*track.place.outflows(*estimate.place(track)))
                ratios = ratios.without(
                    space.modes.coordinates @ outflows @ units[: len(space.modes.coordinates)]
                )
        for sensor in state.sensors:
            if sensor.opened == now:
                ratios = ratios.without(units[len(space.modes.coordinates) + sensor.sensor])
        if now in state.rises:
            ratios = ratios.without(units[-1])
        return attrs.evolve(estimate, ratios=ratios)

    def _note(self, period: Period, step: FilterStep) -> None:
        """Write down what a period says of each event, and the model's value of its readings."""
        now, times, states = self.now, period.record.times, step.estimate.sizes
        modelled, excess = by_reading(self.space, period, step.seen, states)
        self.estimate[self._rows(), self.space.measurements.roles.gauges] = modelled
        end = float(times[-1])
        for track, sizes in zip(self.live, (step.estimate.mean[states] + excess).T, strict=True):
            track.chances = track.place.chances(*step.estimate.place(track))
            scale = track.scale
            size, sd = step.estimate.value(step.estimate.blocks[track.number])
            track.flows[now] = (size * scale, sd * scale, end)
            if track.jump(now):
                track.rows[now] = np.array([times, sizes * scale])
        for sensor in self.state.sensors:
            if sensor.live(now) and sensor.sensor in step.errors:
                sensor.errors[now] = (*step.errors[sensor.sensor], end)

    def _replay(self, since: int) -> None:
        until, self.now = self.now, since - 1
        while self.now < until:
            self._filter_next()

    def _diagnose(self) -> list[Diagnosis]:
        estimate, believed = self.latest, self._believed()
        return diagnose(self.space, estimate, self.live, believed, self.now, self._days, self.pfa)

    def _enter_event(self) -> bool:
        """Enter the likeliest event, if there is one and it has had a whole period to show."""
        ranked, state = self._diagnose(), self.state
        best = ranked[0]
        if best.odds < 0:
            state.alarmed_since = None
            return False
        state.alarmed_since = self.now if state.alarmed_since is None else state.alarmed_since
        waited = self.now - state.alarmed_since
        whole = waited or self.latest.ratios.onsets[best.test] < self.now
        wait = STEPS if best.cause in ("sensor", "demand") else _LEAK_WAIT
        if not whole or (best.odds - ranked[1].odds < _CLEAR_ODDS and waited < wait):
            return False
        state.alarmed_since = None
        if best.cause == "leak":
            return self._enter_leak(best)
        if best.cause == "sensor":
            self._enter_sensor(best, next(d for d in ranked if d.cause == "leak"))
            return True
        entry, change = self._change(best, best.size)
        if best.cause == "demand":
            state.rises[entry] = abs(change.size)
        else:
            track = next(track for track in self.live if track.number == best.which)
            entry = max(entry, max(track.changes) + 1)
            if entry > self.now:
                return False
            track.changes[entry] = change
        self._replay(max(entry - 1, state.first))
        return True

    def _onset(self, diagnosis: Diagnosis) -> int:
        return int(self.latest.ratios.onsets[diagnosis.test])

    def _change(self, diagnosis: Diagnosis, size: float) -> tuple[int, SizeChange]:
        """Return the period from which an event is put into the model, and its change there."""
        onset, first = self._onset(diagnosis), self.state.first
        if IS_RAMP[diagnosis.test] and self.now - onset >= _RAMP_PERIODS:
            entry = max(onset, first + (first > self.state.start))
            return entry, SizeChange(size * (entry - onset + 0.5), size, sudden=False)
        return onset, SizeChange(size * self.latest.ratios.heights(self.now)[diagnosis.test])

    def _enter_leak(self, diagnosis: Diagnosis) -> bool:
        state, space, ratios, test = self.state, self.space, self.latest.ratios, diagnosis.test
        # More outflows than this could never be told apart.
        state.crowded = len(self.live) >= min(len(space.measurements) + 3, _MOST_TRACKS)
        if not state.crowded:
            modes = slice(len(space.modes.coordinates))
            evidence = ratios.score[test, modes], ratios.information[test, modes, modes]
            largest = space.normal.load / 2 / ratios.heights(self.now)[test]
            place, size = place_by_evidence(
                space.network.layout,
                space.modes.visible,
                space.modes.coordinates,
                evidence,
                largest,
            )
            state.leaks.append(self._new_track(diagnosis, place, size))
            self._replay(state.leaks[-1].opened)
        return not state.crowded

    def _new_track(self, diagnosis: Diagnosis, place: LeakPlace, size: float) -> LeakTrack:
        entry, change = self._change(diagnosis, size)
        self.state.entered += 1
        return LeakTrack(
            self.state.entered,
            place,
            float(np.sign(size)),
            self._onset(diagnosis),
            max(entry - 1, self.state.first),
            self.now,
            float(self.readings.times[self._rows()][-1]),
            self._p_value(diagnosis),
            np.full(len(place.links), 1 / len(place.links)),
            settled=entry if size < 0 and change.sudden else None,
            changes={entry: change},
        )

    def _p_value(self, diagnosis: Diagnosis) -> float:
        return float(self.pfa * np.exp(-diagnosis.odds))

    def _enter_sensor(self, diagnosis: Diagnosis, rival: Diagnosis) -> None:
        onset, note = self._onset(diagnosis), "drifts" if IS_RAMP[diagnosis.test] else "jumped"
        if not self._leak_beside(diagnosis, rival):
            opened, p_value = max(onset - 1, self.state.first), self._p_value(diagnosis)
            track = SensorTrack(diagnosis.which, onset, opened, self.now, p_value, note)
            self.state.sensors.append(track)
            self._replay(opened)

    def _leak_beside(self, diagnosis: Diagnosis, rival: Diagnosis) -> bool:
        """Try a leak beside a gauge that reads low, and keep it if it leaves nothing to explain.

        A leak on a thin spur lowers the pressure there by far more than the slope without it says.
        If a leak has just been entered, it may be that one.
        """
        state, layout = self.state, self.space.network.layout
        channel = self.readings.channels[self.space.sensors[diagnosis.which]]
        low = channel.quantity in ("pressure", "head") and diagnosis.size < 0
        if not low or diagnosis.odds < _NONLINEAR_ODDS:
            return False
        place, before = place_near(layout, layout.node_index[channel.at]), state.leaks
        new = [t for t in self.live if t.sign > 0 and not t.report and t.opened >= state.first]
        if new:
            track = attrs.evolve(new[-1], place=place, flows={}, rows={})
        else:
            heights = self.latest.ratios.heights(self.now)
            flow = max(rival.size * heights[rival.test], _TRIAL_LEAK * self.space.normal.load)
            size = flow / heights[diagnosis.test]
            track = self._new_track(diagnosis, place, size)
        state.leaks = [*(other for other in before if other not in new[-1:]), track]
        self._replay(track.opened)
        left = max(d.odds for d in self._diagnose() if d.cause in ("leak", "sensor"))
        if (
            not self._failure
            and left < diagnosis.odds * _LEFT_OVER
            and track.flows[self.now][0] > self.policy.smallest * self.space.normal.load
        ):
            return True
        state.leaks = before
        self._replay(track.opened)
        return False


def filter_baseline(
    space: StateSpace, estimate: TrackerEstimate, periods: list[Period], days: float
) -> TrackerEstimate:
    """Filter normal periods, with no test running."""
    for period in periods:
        estimate = predict(space, estimate, [], 0, days, {})
        with contextlib.suppress(pw.SolveError, np.linalg.LinAlgError):
            estimate = update(space, period, estimate, [], period.blind[space.sensors], 0).estimate
    return estimate
