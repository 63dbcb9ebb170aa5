"""The whole check of a case: learn from half of the baseline, set alarms on the rest, and watch."""

from __future__ import annotations

import attrs
import numpy as np
from scipy.special import ndtri

import pipewarden as pw
from pipewarden.analysis import frozen_readings
from pipewarden.capabilities import Operations, SteadyState
from pipewarden.figures import Plot, Series
from pipewarden_monitor.consistency.alarms import AlarmLevels, RunningChecks, alarm_levels
from pipewarden_monitor.consistency.calibration import learn
from pipewarden_monitor.consistency.checks import arrange
from pipewarden_monitor.consistency.estimator import BaselineFit, StateEstimator
from pipewarden_monitor.consistency.faults import FaultEpisode, FaultLog, finding, flags
from pipewarden_monitor.consistency.hypotheses import FaultHypothesis
from pipewarden_monitor.consistency.isolation import FaultIsolator
from pipewarden_monitor.consistency.residuals import ErrorVariances
from pipewarden_monitor.consistency.rules import RuleBreach, RuleCheck
from pipewarden_monitor.consistency.scans import STEP_SLACK, ScanSeries, SettledScan

_DAY = 86_400.0
_FEWEST_ROWS = 12  # three in each of the four runs that the baseline is cut into
_RUN_ROWS = 1000  # a long baseline is cut into runs of about this many rows
_MOST_HELD_OUT = 5000  # rows; more would hardly lower the alarm levels, and each costs a fit


@attrs.define(eq=False)
class ConsistencyState:
    """What the baseline taught, and where the record has got to.

    `chance` is that of each test's false alarm in a row. Of the `judged` rows, the model could not
    be solved for the `unsolved`, and the `dense` came sooner than the baseline's step.
    """

    calibration: BaselineFit
    chance: float
    alarms: RunningChecks
    log: FaultLog
    last: SettledScan | None = None
    judged: int = 0
    unsolved: int = 0
    dense: int = 0


STATE_CLASSES = (
    *(ConsistencyState, BaselineFit, ErrorVariances, RunningChecks, AlarmLevels),
    *(FaultLog, FaultEpisode, FaultHypothesis, SettledScan),
)


def _normal_scans(case: pw.Case) -> ScanSeries:
    """Return the baseline without its frozen readings, which would blunt their sensor's check."""
    baseline = case.required_baseline("to learn how closely readings and model agree")
    if (rows := np.sum(~np.isnan(baseline.values).all(axis=1))) < _FEWEST_ROWS:
        raise pw.InputError(
            f"the baseline has {rows} readings of each sensor, and at least {_FEWEST_ROWS} "
            "are needed. A week or more is best."
        )
    frozen = frozen_readings(baseline.values, baseline.channels)
    baseline = attrs.evolve(baseline, values=np.where(frozen, np.nan, baseline.values))
    model = case.model(SteadyState)
    return ScanSeries(model, arrange(model, baseline, case.assumed_sigmas), baseline)


def _halves(rows: pw.Indices) -> tuple[pw.Indices, pw.Indices]:
    """Split the rows into alternate long runs, which share seasons but not passing demands."""
    runs = np.array_split(rows, max(4, 2 * (len(rows) // (2 * _RUN_ROWS))))
    longest = _MOST_HELD_OUT // (len(runs) // 2)
    return np.concatenate(runs[::2]), np.concatenate([run[:longest] for run in runs[1::2]])


def learn_baseline(case: pw.Case, model_error: float, quiet_time: float) -> ConsistencyState:
    """Calibrate the model and set the alarm levels; return the state before the first reading."""
    model, normal = case.model(SteadyState), _normal_scans(case)
    taught, held_out = _halves(normal.filled)
    estimator = learn(model, normal, taught, model_error)
    fits = normal.fits(estimator, case.track(held_out, "Checking the baseline"))
    statistics = np.array([normal.statistics(estimator, row, fit) for row, fit in fits])
    if len(statistics) < 2:
        raise pw.SolveError("the model cannot be solved for the baseline's readings.")
    rules = len(model.controls) if isinstance(model, Operations) else 0
    tests = 2 * (statistics.shape[1] + rules)
    chance = case.pfa / (tests * max(_DAY / normal.step, 1.0))
    first_tank = len(normal.checks.gauges) + len(normal.checks.actuators)
    levels = alarm_levels(statistics, chance, len(statistics) * normal.step / _DAY, first_tank)
    alarms = RunningChecks.at_rest(levels)
    return ConsistencyState(estimator.calibration, chance, alarms, FaultLog(quiet_time))


def _breaches(
    estimator: StateEstimator, normal: ScanSeries, record: ScanSeries, chance: float
) -> tuple[list[RuleBreach], list[str]]:
    if not isinstance(estimator.model, Operations):
        return [], []
    checks = estimator.checks
    noise = checks.noise.copy()
    noise[checks.gauges] = np.sqrt(estimator.calibration.variances.checks[: len(checks.gauges)])
    rules = RuleCheck(estimator.model, normal, noise, -float(ndtri(chance)))
    breaches, unruly = rules.breaches(record)
    words = "does not follow the model's controls in the baseline, and is given as much slack."
    return breaches, [f"{link} {words}" for link in unruly]


def judge_readings(case: pw.Case, state: ConsistencyState) -> pw.Result:
    """Judge the readings that are newer than the state, and bring that up to date."""
    model, normal, readings = case.model(SteadyState), _normal_scans(case), case.readings
    checks = normal.checks
    estimator = StateEstimator(model, checks, state.calibration)
    record = ScanSeries(model, checks, readings, normal.step)
    record.last = state.last
    breaches, unruly = _breaches(estimator, normal, record, state.chance)
    isolator = FaultIsolator(estimator, record, breaches, state.alarms, state.log)
    rows = np.flatnonzero(readings.times > state.log.now)
    steps = np.diff(readings.times[rows], prepend=state.log.now)
    for row in case.track(rows.tolist(), "Checking readings"):
        isolator.judge(row)
    state.last, state.judged = record.last, state.judged + len(rows)
    state.unsolved += int(np.isnan(isolator.worst[rows]).sum())
    state.dense += int(np.sum(steps < normal.step / STEP_SLACK))

    unpromised = _why_unpromised(normal, state)
    estimate = np.full(readings.values.shape, np.nan)
    estimate[:, checks.columns] = isolator.estimates[:, : len(checks.columns)]
    return pw.Result(
        [finding(estimator, episode) for episode in state.log.episodes],
        pfa=None if unpromised else case.pfa,
        warnings=[*_unchecked(readings, normal, state), *unruly, *unpromised],
        details={"checks": len(state.alarms.mean), "unsolved": state.unsolved},
        figures=[_alarm_plot(readings, isolator.worst, state.log)],
        estimate=estimate,
        flags=flags(estimator, state.log, readings),
    )


def _unchecked(readings: pw.Readings, normal: ScanSeries, state: ConsistencyState) -> list[str]:
    warnings = []
    if unused := np.delete(readings.ids, normal.checks.columns).tolist():
        warnings.append(f"Not checked, for want of a baseline or of a model: {pw.listed(unused)}.")
    if state.unsolved:
        warnings.append(
            f"The model cannot be solved for {state.unsolved} of the readings' times, which were "
            "checked against the controls only."
        )
    return warnings


def _why_unpromised(normal: ScanSeries, state: ConsistencyState) -> list[str]:
    reasons = []
    if (len(normal.filled) + 0.5) * normal.step < 2 * _DAY:
        reasons.append("The baseline is under two days long")
    if 2 * state.dense > state.judged:
        reasons.append("The readings are denser than the baseline")
    return [f"{reason}, so no false alarm rate is promised." for reason in reasons]


def _alarm_plot(readings: pw.Readings, worst: pw.Array, log: FaultLog) -> Plot:
    """Plot the worst check against its alarm level."""
    times = readings.times
    return Plot(
        "Disagreement with the hydraulics",
        [
            Series("worst check", times, np.maximum(worst, 0.01)),
            Series("alarm level", times[[0, -1]], [1.0, 1.0], "dashed"),
        ],
        x_label="" if readings.dated else "time (s)",
        y_label="times its alarm level",
        dated=readings.dated,
        log_y=True,
        spans=[(max(e.start, times[0]), e.last) for e in log.episodes if e.last >= times[0]],
        caption="Shaded: the findings. A broken control rule does not show in the curve.",
    )
