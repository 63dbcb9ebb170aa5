"""Running a filter on a case: calibrating the sensors, following the record, and the result."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.figures import Table
from pipewarden_enkf_fdia.diagnosis import findings
from pipewarden_enkf_fdia.filtering import TOLERANCE, SequentialFilter

_FEWEST, _MARGIN = 30, 1.2
"""A sigma needs this many readings, and is then raised by this factor to allow for its error."""
_SECOND_DIFFERENCE = 1.65
"""The median size of the second difference of Gaussian noise, in sigmas."""
_WARM_UP = 1000
"""Rows of a baseline after which the filter has learnt all that it will."""


@attrs.frozen(eq=False)
class FilterRun:
    """A filter's estimate of every reading, the outliers, and what went wrong on the way."""

    estimate: pw.Array
    outliers: pw.Mask
    warnings: list[str]


def follow(estimator: SequentialFilter, readings: pw.Readings, case: pw.Case) -> FilterRun:
    """Run a filter through a record."""
    estimate = np.empty(readings.values.shape)
    outliers = np.empty(readings.values.shape, dtype=np.bool_)
    for row in case.track(range(len(readings)), "Following the readings"):
        estimate[row], outliers[row] = estimator.step(readings.times[row], readings.values[row])
    if not estimator.lost:
        return FilterRun(estimate, outliers, [])
    time, error = estimator.lost[0]
    if np.isnan(estimate).all():
        raise error
    warning = (
        f"The filter had to start again {len(estimator.lost)} times, first at "
        f"{readings.stamp(time)}, because {error}"
    )
    return FilterRun(estimate, outliers, [warning])


@attrs.frozen(eq=False)
class SensorCalibration:
    """The channels with the sigmas to use, and the SI offsets to take off their readings.

    No alarm may be raised before the row `armed`, as the sigmas rest on the rows up to it.
    """

    channels: tuple[pw.Channel, ...]
    offsets: pw.Array
    armed: int = 0

    def apply_to(self, readings: pw.Readings) -> pw.Readings:
        """Return the readings as a filter should see them."""
        values = readings.values - self.offsets
        return pw.Readings(readings.times, values, self.channels, readings.dated)


def calibrate(
    case: pw.Case, estimator: Callable[[tuple[pw.Channel, ...]], SequentialFilter]
) -> SensorCalibration:
    """Learn from the baseline how far healthy sensors are from the model.

    Without one, a default sigma is raised to the scatter of the first readings if that is more.
    """
    channels, sigmas = case.readings.channels, case.readings.sigmas
    offsets, armed = np.zeros(len(channels)), 0
    if case.baseline is not None:
        residuals = case.baseline.values - follow(estimator(channels), case.baseline, case).estimate
        for k, column in enumerate(residuals.T):
            if len(seen := column[np.isfinite(column)]) >= _FEWEST:
                centre, scatter = float(np.median(seen)), float(seen.std())
                offsets[k] = centre if abs(centre) > TOLERANCE * max(scatter, sigmas[k]) else 0.0
                assumed = channels[k].id in case.assumed_sigmas
                if assumed or scatter > _MARGIN * sigmas[k]:
                    sigmas[k] = _MARGIN * max(scatter, sigmas[k])
    elif case.assumed_sigmas:
        armed = _FEWEST
        for k in map(case.readings.index, case.assumed_sigmas):
            bends = np.abs(np.diff(case.readings.values[:armed, k], 2))
            if len(bends := bends[np.isfinite(bends)]):
                sigmas[k] = max(sigmas[k], _MARGIN * np.median(bends) / _SECOND_DIFFERENCE)
    scaled = (attrs.evolve(c, sigma=float(s)) for c, s in zip(channels, sigmas, strict=True))
    return SensorCalibration(tuple(scaled), offsets, armed)


def _continues(last: pw.Array, first: pw.Array, sigmas: pw.Array) -> bool:
    """Tell whether two rows differ by no more than noise, in all sensors but one."""
    jumps = np.abs(first - last) / sigmas
    jumps = np.sort(np.minimum(jumps[~np.isnan(jumps)], 1e9))[:-1]
    return bool(len(jumps) and np.mean(jumps**2) / 2 < 1 + 2 * np.sqrt(2 / len(jumps)))


def follow_case(
    case: pw.Case, calibration: SensorCalibration, estimator: SequentialFilter
) -> FilterRun:
    """Follow the readings, after the end of a baseline that leads into them.

    The filter then knows the friction and the state when the first reading is judged.
    """
    if case.baseline is not None:
        earlier = case.baseline.between(end=case.readings.times[0]).rows(slice(-_WARM_UP, None))
        if len(earlier) and _continues(
            earlier.values[-1], case.readings.values[0], estimator.sigmas
        ):
            follow(estimator, calibration.apply_to(earlier), case)
    found = follow(estimator, calibration.apply_to(case.readings), case)
    return attrs.evolve(found, estimate=found.estimate + calibration.offsets)


def judge(case: pw.Case, calibration: SensorCalibration, estimator: SequentialFilter) -> pw.Result:
    """Return the estimator's findings, with no false alarm rate promised."""
    if case.readings.repeats:
        raise pw.InputError("repeated tests cannot be followed in time. Give one record at a time.")
    found = follow_case(case, calibration, estimator)
    readings = attrs.evolve(case.readings, channels=calibration.channels)
    skipped = estimator.row + 1 - len(readings)
    episodes = [episode.later_than(skipped, calibration.armed) for episode in estimator.episodes]
    faults, covered = findings(filter(None, episodes), readings, found.estimate)
    warnings = list(found.warnings)
    blamed = {fault.location for fault in faults if fault.note in ("bias", "drift", "noise")}
    if len(blamed) > max(len(readings.ids) / 2, 2):
        warnings.append(
            "Most sensors disagree with the model, so the model or the sigmas may be wrong. "
            "Check them, give a baseline, or raise model_error."
        )
    flags = covered | found.outliers
    errors = np.ma.masked_invalid(np.where(flags, np.nan, readings.values - found.estimate))
    scatter = np.ma.filled(np.ma.sqrt((errors**2).mean(axis=0)), np.nan)
    rows = [
        (c.id, c.unit, sigma / c.scale, None if np.isnan(rms) else rms / c.scale, int(count))
        for c, sigma, rms, count in zip(
            readings.channels, readings.sigmas, scatter, flags.sum(axis=0), strict=True
        )
    ]
    table = Table(
        "Sensors against the model",
        ["Sensor", "Unit", "Sigma", "RMS error", "Flagged"],
        rows,
        "The error of the readings that were not flagged should be about sigma, or less.",
    )
    return pw.Result(faults, None, warnings, figures=[table], estimate=found.estimate, flags=flags)
