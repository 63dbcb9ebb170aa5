"""Running a filter on a case: calibrating the sensors, screening, and the result."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import attrs
import numpy as np
from scipy.special import betaln

import pipewarden as pw
from pipewarden.analysis import FreezeDetector
from pipewarden.figures import Table
from pipewarden_enkf_fdia.diagnosis import BLOCK, DiagnosisWindow
from pipewarden_enkf_fdia.filtering import TOLERANCE, SensorEpisode, SequentialFilter

FEWEST_FOR_SIGMA, _MARGIN = 30, 1.2
"""A sigma needs this many readings, and is then raised by this factor to allow for its error."""
_SECOND_DIFFERENCE = 1.65
"""The median size of the second difference of Gaussian noise, in sigmas."""
_WARM_UP = 1000
"""Rows of a baseline after which the filter has learnt all that it will."""
_HABIT_MARGIN = 3
"""Gaps cluster, so a dropout is this many times as long as the longest that was normal."""


@attrs.define
class GapHabit:
    """How many readings a sensor has `missed` and `given`, and the `length` of its present gap."""

    missed: int = 0
    given: int = 0
    longest: int = 0
    length: int = 0
    start: int = 0
    dropout: SensorEpisode | None = None

    def count(self, sensor: int, row: int, missing: bool, allowed: int, rate: float) -> None:
        """Count a row. Slow sensors skip readings, so a gap's chance is by Laplace's rule."""
        if missing:
            self.start, self.length = self.start if self.length else row, self.length + 1
        elif not self.dropout:
            self.missed, self.longest = self.missed + self.length, max(self.longest, self.length)
        if self.dropout:
            last = row if missing else self.dropout.last
            self.dropout = attrs.evolve(self.dropout, last=last, over=not missing)
        elif missing and self.length > max(allowed, _HABIT_MARGIN * self.longest):
            missed, given = self.missed + 1, self.given + 1
            chance = float(np.exp(betaln(missed + self.length, given) - betaln(missed, given)))
            if chance < rate:
                self.dropout = SensorEpisode(
                    sensor, self.start, row, row, False, chance, silent=True
                )
        if not missing:
            self.given, self.length = self.given + 1, 0


@attrs.define
class StallScreen:
    """Finds freezes, and gaps over `longest_gap` rows, falsely at `rate` per sensor and row."""

    rate: float
    longest_gap: int
    habits: dict[int, GapHabit] = attrs.Factory(dict)
    freezes: pw.Array | None = None

    def screen(self, estimator: SequentialFilter, values: pw.Array) -> pw.Array:
        """Return the filter's next rows without frozen readings, and record the episodes."""
        progress = estimator.progress
        rows = progress.row + 1 + np.arange(len(values))
        detector = FreezeDetector(estimator.channels, self.rate, self.freezes)
        frozen, episodes = detector.update(rows.astype(np.float64), values)
        self.freezes = detector.state
        for e in episodes:
            progress.record(
                SensorEpisode(e.subject, e.start + 1, e.detected, e.last, e.over, e.p_value)
            )
        reporting = ~np.isnan(values).all(axis=1)
        for sensor, gaps in enumerate(np.isnan(values[reporting]).T):
            habit = self.habits.setdefault(sensor, GapHabit())
            if not (habit.length or gaps.any()):
                habit.given += len(gaps)
                continue
            for row, missing in zip(rows[reporting].tolist(), gaps.tolist(), strict=True):
                habit.count(sensor, row, missing, self.longest_gap, self.rate)
                if habit.dropout:
                    progress.record(habit.dropout)
                    habit.dropout = habit.dropout if missing else None
        return np.where(frozen, np.nan, values)


@attrs.define
class FilterRun:
    """A filter's run through a record, which may come in pieces.

    `sigmas` and `offsets` are the sensors' calibration, in SI. Without a `screen`, the filter gets
    every reading.
    """

    sigmas: pw.Array
    offsets: pw.Array
    screen: StallScreen | None
    log: DiagnosisWindow = attrs.Factory(DiagnosisWindow)

    def channels(self, case: pw.Case) -> tuple[pw.Channel, ...]:
        """Return the case's channels with the sigmas to use."""
        pairs = zip(case.readings.channels, self.sigmas.tolist(), strict=True)
        return tuple(attrs.evolve(channel, sigma=sigma) for channel, sigma in pairs)

    def warm_up(self, estimator: SequentialFilter, case: pw.Case) -> None:
        """Follow the end of a baseline that leads into the readings, to learn the friction."""
        if case.baseline is not None:
            earlier = case.baseline.between(end=case.readings.times[0]).rows(slice(-_WARM_UP, None))
            if len(earlier) and _continues(
                earlier.values[-1], case.readings.values[0], self.sigmas
            ):
                self.follow(estimator, earlier, case)
                self.log = DiagnosisWindow(estimator.progress.row + 1, estimator.progress.row + 1)

    def follow(
        self, estimator: SequentialFilter, readings: pw.Readings, case: pw.Case
    ) -> tuple[pw.Array, pw.Mask]:
        """Take in the next readings; return the estimate of each, and the outliers."""
        times, progress = readings.times, estimator.progress
        estimate = np.empty(readings.values.shape)
        outliers = np.empty(readings.values.shape, dtype=np.bool_)
        first = stop = 0
        for row in case.track(range(len(times)), "Following the readings"):
            if row == stop:
                # Blocks end at the same rows whatever the pieces, so the findings are the same.
                first, stop = row, min(row + BLOCK - (progress.row + 1) % BLOCK, len(times))
                values = readings.values[first:stop]
                values = self.screen.screen(estimator, values) if self.screen else values
                values = values - self.offsets
            estimate[row], outliers[row] = estimator.step(times[row], values[row - first])
            if row + 1 == stop:
                estimate[first:stop] += self.offsets
                self.log.extend(estimator, readings.rows(slice(first, stop)), estimate[first:stop])
        if progress.failures > progress.row - np.isnan(readings.values).all(axis=1).sum() >= 0:
            raise pw.SolveError(progress.first_failure[1])
        return estimate, outliers

    def judge(self, estimator: SequentialFilter, case: pw.Case) -> pw.Result:
        """Take in the case's readings. Return every fault so far, with no `pfa` promised."""
        if case.readings.repeats:
            raise pw.InputError("repeated tests cannot be followed in time. Give one at a time.")
        readings = attrs.evolve(case.readings, channels=estimator.channels)
        estimate, flags = self.follow(estimator, readings, case)
        faults = self.log.findings(estimator)
        if self.screen:  # As published, only the readings over the threshold are faulty.
            for fault in faults:
                flags[during(fault, readings.times), readings.index(str(fault.location))] = True
        warnings = []
        if failures := estimator.progress.failures:
            time, error = estimator.progress.first_failure
            warnings.append(
                f"The filter had to start again {failures} times, first at "
                f"{readings.stamp(time)}, because {error}"
            )
        blamed = {fault.location for fault in faults if fault.note in ("bias", "drift", "noise")}
        if len(blamed) > max(len(readings.ids) / 2, 2):
            warnings.append(
                "Most sensors disagree with the model, so the model or the sigmas may be wrong. "
                "Check them, give a baseline, or raise model_error."
            )
        table = _error_table(readings, estimate, flags)
        return pw.Result(faults, None, warnings, figures=[table], estimate=estimate, flags=flags)


def start_run(
    case: pw.Case,
    new_filter: Callable[[Sequence[pw.Channel]], SequentialFilter],
    screen: StallScreen | None,
) -> FilterRun:
    """Learn from the baseline how far healthy sensors are from the model.

    Without one, a default sigma is raised to the scatter of the first readings if that is more,
    and no alarm comes before the end of those.
    """
    channels, sigmas = case.readings.channels, case.readings.sigmas
    run = FilterRun(sigmas, np.zeros(len(sigmas)), screen)
    if case.baseline is not None:
        trial = FilterRun(sigmas, run.offsets, copy.deepcopy(screen))
        estimate, _ = trial.follow(new_filter(channels), case.baseline, case)
        for k, column in enumerate((case.baseline.values - estimate).T):
            if len(seen := column[np.isfinite(column)]) >= FEWEST_FOR_SIGMA:
                centre, scatter = float(np.median(seen)), float(seen.std())
                if abs(centre) > TOLERANCE * max(scatter, sigmas[k]):
                    run.offsets[k] = centre
                if channels[k].id in case.assumed_sigmas or scatter > _MARGIN * sigmas[k]:
                    sigmas[k] = _MARGIN * max(scatter, sigmas[k])
    elif case.assumed_sigmas:
        run.log.armed = FEWEST_FOR_SIGMA
        for k in map(case.readings.index, case.assumed_sigmas):
            bends = np.abs(np.diff(case.readings.values[:FEWEST_FOR_SIGMA, k], 2))
            if len(bends := bends[np.isfinite(bends)]):
                sigmas[k] = max(sigmas[k], _MARGIN * np.median(bends) / _SECOND_DIFFERENCE)
    return run


def during(finding: pw.Finding, times: pw.Array) -> pw.Mask:
    """Tell which times lie between the start and the end of a finding of ours."""
    start, end = np.array([finding.start, np.inf if finding.end is None else finding.end])
    return np.asarray((times >= start) & (times <= end))


def _continues(last: pw.Array, first: pw.Array, sigmas: pw.Array) -> bool:
    """Tell whether two rows differ by no more than noise, in all sensors but one."""
    jumps = np.abs(first - last) / sigmas
    jumps = np.sort(np.minimum(jumps[~np.isnan(jumps)], 1e9))[:-1]
    return bool(len(jumps) and np.mean(jumps**2) / 2 < 1 + 2 * np.sqrt(2 / len(jumps)))


def _error_table(readings: pw.Readings, estimate: pw.Array, flags: pw.Mask) -> Table:
    errors = np.ma.masked_invalid(np.where(flags, np.nan, readings.values - estimate))
    scatter = np.ma.filled(np.ma.sqrt((errors**2).mean(axis=0)), np.nan)
    rows = [
        (c.id, c.unit, sigma / c.scale, None if np.isnan(rms) else rms / c.scale, int(count))
        for c, sigma, rms, count in zip(
            readings.channels, readings.sigmas, scatter, flags.sum(axis=0), strict=True
        )
    ]
    return Table(
        "Sensors against the model",
        ["Sensor", "Unit", "Sigma", "RMS error", "Flagged"],
        rows,
        "The error of the readings that were not flagged should be about sigma, or less.",
    )
