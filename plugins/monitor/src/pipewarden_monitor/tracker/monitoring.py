"""The tracker on one piece of a record: start from the baseline, or go on from the saved state."""

from __future__ import annotations

import contextlib

import attrs
import numpy as np

import pipewarden as pw
from pipewarden import analysis
from pipewarden.capabilities import SteadyState
from pipewarden_monitor.tracker.events import LeakTrack, SensorTrack, SizeChange
from pipewarden_monitor.tracker.findings import collect
from pipewarden_monitor.tracker.likelihood import RatioBank
from pipewarden_monitor.tracker.modes import Modes, study_baseline
from pipewarden_monitor.tracker.periods import DAY, HOUR, NormalOperation, prepare_period
from pipewarden_monitor.tracker.places import LeakPlace, SearchArea
from pipewarden_monitor.tracker.reporting import ReportPolicy
from pipewarden_monitor.tracker.states import NoiseVariances, StateSpace, TrackerEstimate
from pipewarden_monitor.tracker.tracking import Tracker, TrackerState, filter_baseline

STATE_CLASSES = (
    *(TrackerState, NormalOperation, analysis.UsualConsumption, Modes),
    *(TrackerEstimate, NoiseVariances, RatioBank, analysis.Episode),
    *(LeakTrack, LeakPlace, SearchArea, SizeChange, SensorTrack),
)
_WARM_UP = 3  # periods that stand in for a baseline
_STUDIED_DAYS = 28  # at the end of the baseline, for the first calibration and the variances
_REHEARSED = 0.25  # of what a rehearsal learnt of the variances, that counts in the real run
_TOO_SHORT = (
    "The record is too short for leak-tracker, so nothing was judged. Give more readings, shorten "
    "the period with --set period=6h, or use a method for single snapshots."
)


def track_piece(
    case: pw.Case, state: TrackerState | None, policy: ReportPolicy, errors: tuple[float, float]
) -> tuple[pw.Result, pw.Checkpoint]:
    """Judge the whole periods that are newer than the state; `errors` are model and demand."""
    network, readings, length = case.model(SteadyState), case.readings, policy.period
    roles = analysis.SensorRoles.of(network, readings.channels)
    measurements = analysis.Measurements.of(network, roles)
    if state is None:
        first = int(readings.times[0] // length) + _WARM_UP * (case.baseline is None)
        normal = case.baseline or readings.between(end=first * length)
        if _whole_periods(readings, normal.step, length) <= first:
            result = pw.Result(pfa=case.pfa, inconclusive=_TOO_SHORT)
            return result, pw.Checkpoint(None, -np.inf)
        state = _first_state(case, measurements, normal, first, length, errors)

    space = StateSpace(network, measurements, state.normal, state.modes, *errors)
    periods = range(state.upcoming, _whole_periods(readings, state.step, length))
    new = readings.between(periods.start * length, periods.stop * length)
    _note_freezes(state, new.select(roles.pick(space.sensors)), length)
    tracker = Tracker(space, state, readings, policy, case.pfa)
    for _ in case.track(periods, "Tracking leaks"):
        tracker.judge_next()
    assumed = f"Without a baseline, the first {_WARM_UP} periods were taken to be normal."
    result = collect(case, tracker, [assumed] * (case.baseline is None))
    return result, pw.Checkpoint(state, state.first * length)


def _whole_periods(readings: pw.Readings, step: float, length: float) -> int:
    """Return the number of the first period that further readings could add to."""
    if step > length:
        raise pw.InputError(
            f"the readings are {step:g} s apart, more than a period of {length:g} s. "
            "Lengthen it with --set period=..."
        )
    return int((readings.times[-1] + step) // length)


def _note_freezes(state: TrackerState, new: pw.Readings, length: float) -> None:
    """Add the frozen sensors of some whole periods, as detected at the end of their period."""
    detector = analysis.FreezeDetector(new.channels, state=state.habits)
    for episode in detector.update(new.times, new.values)[1]:
        last = (
            np.searchsorted(new.times, (max(episode.detected, new.times[0]) // length + 1) * length)
            - 1
        )
        state.freezes.append(attrs.evolve(episode, detected=float(new.times[last])))
    state.freezes, state.habits = analysis.merge_episodes(state.freezes), detector.state


def _frozen(network: SteadyState, roles: analysis.SensorRoles, baseline: pw.Readings) -> pw.Mask:
    """Mark the baseline's frozen readings. Only the model shows a gauge that never moves."""
    expected = np.full(baseline.values.shape, np.nan)
    still = roles.gauges[
        ~(np.abs(np.diff(baseline.values[:, roles.gauges], axis=0)) > 0).any(axis=0)
    ]
    if np.isfinite(baseline.values[:, still]).any():
        snapshots = analysis.Snapshots.of(network, roles, [baseline], HOUR)
        expected[:, still] = snapshots.by_row(snapshots.predict(roles.pick(still)))
    return analysis.frozen_readings(baseline.values, baseline.channels, expected)


def _first_state(
    case: pw.Case,
    measurements: analysis.Measurements,
    baseline: pw.Readings,
    first: int,
    length: float,
    errors: tuple[float, float],
) -> TrackerState:
    """Calibrate the model and filter the baseline."""
    network, raw = case.model(SteadyState), baseline
    frozen = _frozen(network, measurements.roles, baseline)
    baseline = attrs.evolve(baseline, values=np.where(frozen, np.nan, baseline.values))
    levels = analysis.ErrorLevels(model=errors[0])
    studied = baseline.between(baseline.times[-1] - _STUDIED_DAYS * DAY)
    normal, modes = study_baseline(network, measurements.roles, studied, levels, case.rng)
    space = StateSpace(network, measurements, normal, modes, *errors)
    periods = []
    for number in np.unique(baseline.times // length):
        record = baseline.between(number * length, (number + 1) * length)
        with contextlib.suppress(pw.SolveError):
            periods.append(prepare_period(network, measurements.roles, normal, record))

    # An extended filter never forgets what it weighed or linearised wrongly. So it starts from a
    # rehearsal's calibration and variances, with all of the first doubt.
    ratios = RatioBank.empty(space.end, len(modes.coordinates) + len(space.sensors) + 1)
    mean, noise = np.zeros(space.end), space.first_variances()
    for run in (periods[-int(np.ceil(_STUDIED_DAYS * DAY / length)) :], periods):
        noise = attrs.evolve(noise, information=1 + _REHEARSED * noise.information)
        prior = TrackerEstimate(mean, np.diag(space.prior(noise)), noise, ratios)
        estimate = filter_baseline(space, prior, run, length / DAY)
        mean, noise = np.zeros(space.end), estimate.noise
        mean[: space.offset.start] = estimate.mean[: space.offset.start]

    freezes = analysis.FreezeDetector(measurements.roles.pick(space.sensors))
    freezes.update(raw.times, raw.values[:, space.sensors])
    freezes.take_as_frozen(frozen[-1, space.sensors])
    gap = max(abs(first - baseline.times[-1] // length), 1.0)
    offsets, missed = estimate.mean[space.offset], space.missed(noise)
    return TrackerState(
        normal, modes, raw.step, estimate, gap, first, first, first, freezes.state, offsets, missed
    )
