"""The last eight weeks of every district, and what has been learnt from them."""

from __future__ import annotations

import math

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_water_balance import robust
from pipewarden_water_balance.changes import Wander, fit_wander, split_hour
from pipewarden_water_balance.pattern import (
    DAY,
    DAY_BEGINS,
    FEWEST_DAYS,
    HOUR,
    QUIET_HOURS,
    WEEK,
    Pattern,
    fit_pattern,
    hourly_means,
)

MEMORY = 8 * WEEK
_NEARLY = 3 * HOUR
_ABRUPT = 3.0  # times the usual move of a night flow
_MOST = 0.6  # of a rise
_YOUNG = 2 * WEEK  # days, up to which each new one changes the pattern enough to learn it again


@attrs.define(eq=False)
class History:
    """Hourly means (days, 24, districts) of successive weekdays, the oldest first.

    A gap of over a week in the whole record is shortened by whole weeks, so `days` holds each
    day's true number, and `starts` the time at which it began. `nights` are the night flows, and
    `leakage` the part of them that has been reported. `filled` counts the days in use, and
    `advanced` those that the last readings added.
    """

    hours: pw.Array
    days: pw.Indices
    starts: pw.Array
    nights: pw.Array
    leakage: pw.Array
    pattern: Pattern
    wander: Wander
    centre: float = 0.0
    filled: int = 0
    advanced: int = 0
    unlearnt: int = 0

    @classmethod
    def empty(cls, districts: int) -> History:
        """Return a history of no days."""

        def unknown(*shape: int) -> pw.Array:
            return np.full((*shape, districts), np.nan, dtype=robust.SINGLE)

        quietest = np.zeros((QUIET_HOURS, districts), dtype=np.intp)
        return cls(
            unknown(MEMORY, 24),
            np.zeros(MEMORY, dtype=np.intp),
            np.zeros(MEMORY),
            unknown(MEMORY),
            np.zeros((MEMORY, districts), dtype=robust.SINGLE),
            Pattern(unknown(WEEK, 24), unknown(24), unknown(24), unknown(24), quietest, unknown()),
            Wander(unknown(), unknown()),
        )

    @property
    def typical(self) -> pw.Array:
        """Each district's mean flow, or NaN while it has too few days to be judged."""
        return self.pattern.typical

    def add_day(self, day: int, times: pw.Array, wall_times: pw.Array, flows: pw.Array) -> None:
        """Take in a day's readings; a baseline may have begun that day already."""
        same = self.filled and day == self.days[-1]
        step = self.advanced = 0 if same else int(day - self.days[-1] - 1) % WEEK + 1
        if step:
            for array in (self.hours, self.days, self.starts, self.nights, self.leakage):
                array[:-step] = array[step:]
            self.hours[-step:] = self.nights[-step:] = np.nan
            self.leakage[-step:] = self.leakage[-1]
            self.days[-step:] = day - np.arange(step)[::-1]
            ahead = wall_times[0] - times[0]
            self.starts[-step:] = self.days[-step:] * DAY + DAY_BEGINS - ahead
            self.filled = min(self.filled + step, MEMORY) if self.filled else 1
            self.unlearnt += step
        means = hourly_means(wall_times, flows)
        self.hours[-1] = np.where(np.isnan(means), self.hours[-1], means)
        self.nights[-1:] = self.pattern.night_flows(self.hours[-1:], self.days[-1:])
        self.centre = float(np.mean(wall_times % HOUR))

    def learn(self) -> None:
        """Fit the pattern and the wander to the days in memory."""
        if self.filled < FEWEST_DAYS:
            return
        hours, days = self.hours[-self.filled :], self.days[-self.filled :]
        self.pattern, self.unlearnt = fit_pattern(hours, days), 0
        self.nights[-self.filled :] = self.pattern.night_flows(hours, days)
        sound = self.nights - self.leakage
        # The day on which a leak began or ended holds an unknown part of it.
        daily = np.sqrt(self.wander.white + self.wander.walk)
        near = np.abs(np.diff(self.leakage, axis=0)) > _ABRUPT * daily
        sound[1:][near] = sound[:-1][near] = np.nan
        self.wander = fit_wander(sound[-self.filled :], self.typical)

    def learn_if_due(self) -> None:
        """Learn daily at first, and then weekly."""
        if self.filled <= _YOUNG or self.unlearnt >= WEEK:
            self.learn()

    def moment_of_step(self, district: int, days: int, before: float, size: float) -> float:
        """Return the hour of the last `days` at which the flow stepped by `size` from `before`."""
        use = self.pattern.use[self.days[-days:] % WEEK, :, district]
        excess = self.hours[-days:, :, district] - use - before
        weight = self.pattern.spread[:, district] ** -2
        day, hour = divmod(split_hour(excess, weight, size), 24)
        return float(self.starts[day - days] + hour * HOUR)

    def is_sharp(self, district: int, start: float, size: float) -> bool:
        """Tell a rise that came at once from one that goes on as the days before did."""
        after = MEMORY - max(self.days_since(start), 1)
        nights = self.nights[:, district].tolist()

        def last_known(stop: int) -> float:
            return next((flow for flow in nights[stop - 1 :: -1] if not math.isnan(flow)), math.nan)

        before = last_known(max(after - 1, 1))
        jump, earlier = nights[after] - before, (before - last_known(max(after - 5, 1))) / 2
        return not (jump < _MOST * size or jump < _ABRUPT * earlier)

    def days_since(self, time: float) -> int:
        """Count the latest days that began after a time, or at most a few hours before it."""
        return MEMORY - self._first_day(time + DAY / 2 - _NEARLY)

    def add_leakage(self, district: int, start: float, size: float) -> None:
        """Note a change in the reported leakage from `start` on."""
        self.leakage[min(self._first_day(start), MEMORY - 1) :, district] += size

    def add_growth(self, district: int, days: int, size: float) -> None:
        """Note a rise between the middle of the week that began `days` ago and that of the last."""
        middles = MEMORY - np.array([days, WEEK]) + WEEK // 2
        self.leakage[:, district] += np.interp(np.arange(MEMORY), middles, [0, size])

    def forget(self, district: int, start: float, end: float) -> None:
        """Drop the hours of a burst, so that it is no part of what is normal."""
        days = slice(max(self._first_day(start) - 1, 0), None)
        begins = self.starts[days, None] + HOUR * np.arange(24)
        self.hours[days, :, district][(begins > start - HOUR) & (begins <= end)] = np.nan
        self.nights[days] = self.pattern.night_flows(self.hours[days], self.days[days])

    def _first_day(self, time: float) -> int:
        """Return the first of the latest days that lie mostly after a time."""
        earlier = np.flatnonzero((self.starts + DAY / 2 < time) | (self.starts > self.starts[-1]))
        return int(earlier[-1]) + 1 if len(earlier) else 0
