"""Alarm levels from normal readings that the calibration has not seen, and checks against them."""

from __future__ import annotations

import attrs
import numpy as np
from scipy.special import stdtrit

import pipewarden as pw

MEMORY = 0.9
"""The share of its value that a running mean keeps from one reading to the next."""

_PRIOR_DEGREES = 4.0  # what the error model's own estimate of a statistic's size is worth
_PRIOR_DEGREES_OF_MEAN = 10.0
_CAP = 5.0  # usual sizes, beyond which one reading adds no more to a running mean
_TANK_ALLOWANCE = 1.5
_HEADROOM = 1.25  # over the largest normal value, which the next baseline might have exceeded
_TAIL_SHARE = 0.01  # of the values, to which the exponential tail is fitted
_FEWEST_IN_TAIL = 10
_STILL_SHOWS = 4.0  # usual sizes: a known fault needs less evidence than a new one
_LEANS = 1.5  # usual sizes by which a reading must side with its running mean to bear it out
_SHARE_OF_PEAK = 0.6  # and this share of the fault's peak, below which the fault has ended
_LOOK_BACK = 200  # rows in which an onset is sought; a running mean alarms well within them


@attrs.frozen(eq=False)
class AlarmLevels:
    """For each check: its usual size, and the alarm levels of one statistic and of its mean."""

    scale: pw.Array
    sudden: pw.Array
    lasting: pw.Array


def running_mean(mean: pw.Array, statistics: pw.Array, scale: pw.Array) -> pw.Array:
    """Return the mean after one more reading. It is capped, so that a spike does not linger."""
    return MEMORY * mean + (1 - MEMORY) * np.clip(
        np.nan_to_num(statistics), -_CAP * scale, _CAP * scale
    )


def alarm_level(series: pw.Array, least: float, chance: float, prior: float) -> tuple[float, float]:
    """Return the size of a series, no smaller than `least`, and what it exceeds with this chance.

    Student's quantile allows for a size that was estimated from few independent values, to
    which `prior` degrees of freedom are added for what the model already knows of it. An
    exponential tail through the largest values allows for one heavier
    than Gaussian. The level is the higher of the two, and clears every value seen.
    """
    series = series[~np.isnan(series)]
    power = float(series @ series)
    size = max(least, np.sqrt(power / max(len(series), 1)))
    # What stays far below `least` says nothing about the noise to come, however smooth it is.
    correlation = (
        float(series[1:] @ series[:-1]) / max(power, len(series) * least**2, least**2)
    ) ** 2
    degrees = prior + len(series) * (1 - correlation) / (1 + correlation)
    level = -size * float(stdtrit(degrees, chance / 2))
    count = max(_FEWEST_IN_TAIL, int(_TAIL_SHARE * len(series)))
    largest = np.sort(np.abs(series))[::-1]
    if len(series) >= 5 * count:
        excess = largest[:count].mean() - largest[count]
        level = max(level, largest[count] + excess * np.log(count / (len(series) * chance)))
    return size, max(level, _HEADROOM * largest.max(initial=0.0))


def alarm_levels(statistics: pw.Array, chance: float, days: float, first_tank: int) -> AlarmLevels:
    """Return what each column of `statistics` (rows, checks) passes with this chance a row.

    Demands stray for hours on end, and a few `days` show too little of how far and for how long.
    The fewer there are, the larger the statistics are taken to be, and the less to average out.
    """
    doubt = 1 / (days + 0.25)
    pairs = [alarm_level(s, np.sqrt(1 + doubt), chance, _PRIOR_DEGREES) for s in statistics.T]
    scale, sudden = np.array(pairs).T
    means, mean = np.empty_like(statistics), np.zeros(statistics.shape[1])
    for row, values in enumerate(statistics):
        means[row] = mean = running_mean(mean, values, scale)
    least = scale * np.sqrt(min((1 - MEMORY) / (1 + MEMORY) + doubt, 1.0))
    series = zip(means.T, least, strict=True)
    lasting = np.array([alarm_level(*pair, chance, _PRIOR_DEGREES_OF_MEAN)[1] for pair in series])
    # A tank's balance has no size but what the baseline shows, and two switches in one step upset
    # it far more than one, though too rarely for most baselines to show.
    sudden[first_tank:] *= _TANK_ALLOWANCE
    unknown = np.flatnonzero(np.sum(~np.isnan(statistics), axis=0) < _FEWEST_IN_TAIL)
    unknown = unknown[unknown >= first_tank]
    sudden[unknown] = lasting[unknown] = np.inf
    return AlarmLevels(scale, sudden, lasting)


@attrs.define(eq=False)
class RunningChecks:
    """Each check's running `mean`, its `peak` while in alarm, and its `past` at these `times`."""

    levels: AlarmLevels
    mean: pw.Array
    peak: pw.Array
    past: pw.Array
    times: pw.Array

    @classmethod
    def at_rest(cls, levels: AlarmLevels) -> RunningChecks:
        """Return the checks before any reading."""
        count = len(levels.scale)
        return cls(levels, np.zeros(count), np.zeros(count), np.zeros((0, count)), np.zeros(0))

    def ratios(self, statistics: pw.Array) -> pw.Array:
        """Return the first checks over their alarm levels, if these were their next statistics.

        A running mean lags behind the end of a fault, so it counts only while readings bear it out.
        """
        first = slice(len(statistics))
        levels, statistics = self.levels, np.where(np.isnan(statistics), 0.0, statistics)
        mean = running_mean(self.mean[first], statistics, levels.scale[first])
        expected = np.maximum(_LEANS * levels.scale[first], _SHARE_OF_PEAK * self.peak[first])
        lasting = (statistics * np.sign(mean) > expected) * np.abs(mean) / levels.lasting[first]
        return np.maximum(np.abs(statistics) / levels.sudden[first], lasting)

    def sudden(self, statistics: pw.Array) -> pw.Mask:
        """Return which of the first checks are over their levels in this one reading."""
        return np.abs(statistics) > self.levels.sudden[: len(statistics)]

    def showing_level(self, check: int) -> float:
        """Return the statistic at which a fault that is known already still counts as there."""
        return float(max(_STILL_SHOWS * self.levels.scale[check], self.levels.sudden[check] / 2))

    def record(self, time: float, statistics: pw.Array) -> None:
        """Take in a row's statistics."""
        self.mean = running_mean(self.mean, statistics, self.levels.scale)
        size = np.abs(self.mean)
        self.peak = np.fmax(np.maximum(self.peak, size), np.abs(statistics) / 2)
        self.peak *= size > self.levels.lasting
        self.past = np.vstack([self.past[-_LOOK_BACK:], statistics])
        self.times = np.append(self.times[-_LOOK_BACK:], time)

    def forget(self, count: int, but: int | None) -> None:
        """Clear the means of the first checks but one, whose fault was the cause of them all."""
        self.mean[:count] *= np.arange(count) == but

    def onset(self, check: int, statistic: float, now: float) -> float:
        """Return since when the check has most likely been as far out as it is `now`."""
        shift = statistic if abs(statistic) > self.levels.sudden[check] else self.mean[check]
        gains = shift * (np.nan_to_num(self.past[::-1, check]) - shift / 2)
        rows = int(np.cumsum(np.append(0.0, gains)).argmax())
        return float(self.times[-rows]) if rows else now
