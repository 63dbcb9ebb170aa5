"""The decision rule: every reading is tested for a burst, and every whole day for a change."""

from __future__ import annotations

import copy

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import hold_gaps
from pipewarden_water_balance import robust
from pipewarden_water_balance.bursts import LONG_RUN, SHORT_RUN, Runs
from pipewarden_water_balance.changes import (
    LONGEST_STEP,
    Change,
    beyond_peers,
    growth,
    steps,
)
from pipewarden_water_balance.history import MEMORY, History
from pipewarden_water_balance.leaks import Account, DistrictLeak
from pipewarden_water_balance.pattern import DAY, HOUR, WEEK, interpolate

# Real demand has heavier tails than a Gaussian, and the more so the shorter the span. These are
# the multiples of the Gaussian score that each test asks for.
SHORT_BURST, LONG_BURST, STEP, GROWTH = 2.5, 1.2, 1.2, 1.0

_BURST_DAYS = 2  # whole days after which a burst is part of the night flow, like any other leak
_LEVEL_DAYS = 3
_SIZING_DAYS = 7  # a step's size is its mean over this many days
_GROWING = 4 * WEEK * DAY  # a gradual rise this soon after a leak last grew is more of that leak
_APART = 1.4  # times the limit, for a step to be told apart from a leak that is growing
_USUAL_DAYS = 21


@attrs.frozen
class Limits:
    """The Gaussian `score` of the wanted rate, and each district's `smallest` leak to report."""

    score: float
    smallest: pw.Array


@attrs.frozen(eq=False)
class Expectation:
    """Today's `night` flow; each reading's `flow`, `spread`, and flow on the `busiest` weekday."""

    night: pw.Array
    flow: pw.Array
    busiest: pw.Array
    spread: pw.Array


@attrs.define(eq=False)
class Monitor:
    """All that is kept of the districts from one day to the next.

    `steady` counts the days since each district's last change, and `sizing` marks those whose
    latest leak that change was. `bursting` counts the days begun since a burst that still runs.
    """

    history: History
    accounts: list[Account]
    short_runs: Runs
    long_runs: Runs
    steady: pw.Indices
    sizing: pw.Mask
    bursting: pw.Indices
    last_flows: pw.Array
    days_judged: int = 0

    @classmethod
    def start(cls, history: History) -> Monitor:
        """Begin with no leaks."""
        count = history.hours.shape[-1]
        return cls(
            history,
            [Account() for _ in range(count)],
            Runs.none(count),
            Runs.none(count),
            steady=np.full(count, MEMORY),
            sizing=np.zeros(count, dtype=np.bool_),
            bursting=np.zeros(count, dtype=np.intp),
            last_flows=np.full(count, np.nan, dtype=robust.SINGLE),
        )

    def fork(self) -> Monitor:
        """Return a copy that may test readings, though not close a day, without changing this."""
        return attrs.evolve(
            self,
            accounts=[
                Account([*a.leaks[:-1], *map(copy.copy, a.leaks[-1:])]) for a in self.accounts
            ],
            short_runs=copy.deepcopy(self.short_runs),
            long_runs=copy.deepcopy(self.long_runs),
            sizing=self.sizing.copy(),
            bursting=self.bursting.copy(),
        )

    def expect(self, wall_times: pw.Array) -> Expectation:
        """Return what today's readings at these times should be."""
        history, pattern = self.history, self.history.pattern
        recent = np.where(self._since_change(), history.nights, np.nan)[-2 * WEEK :]
        night = np.fmax(robust.latest(recent, _LEVEL_DAYS), robust.latest(recent, 1))
        if (unknown := np.isnan(night)).any():
            night[unknown] = robust.latest(history.nights[:, unknown], 1)
        for district in np.flatnonzero(self.bursting):
            night[district] = self.accounts[district].leaks[-1].before
        return Expectation(
            night,
            night + pattern.use_at(wall_times, history.centre),
            interpolate(night + pattern.busiest, wall_times, history.centre),
            interpolate(pattern.spread, wall_times, history.centre),
        )

    def test_readings(
        self, times: pw.Array, flows: pw.Array, expected: Expectation, limits: Limits
    ) -> pw.Indices:
        """Open and close the bursts in a day's readings, and count those that could be judged."""
        night, spread = expected.night, expected.spread
        typical, excess = self.history.typical, flows - expected.flow
        # Any day may be a holiday, or a working day, so a burst must exceed every weekday's flow.
        scores = (flows - expected.busiest) / spread
        suspect = np.flatnonzero((scores > LONG_BURST * limits.score).any(axis=1))
        if len(suspect):
            # Loggers need not read at the same moments.
            held, gappy = excess, np.flatnonzero(np.isnan(excess[suspect]).any(axis=0))
            if len(gappy):
                held, last = excess.copy(), np.full((2, len(gappy)), np.nan)
                held[:, gappy] = hold_gaps(times, excess[:, gappy], last, HOUR)
            shared = beyond_peers(held[suspect], spread[suspect], typical, held[suspect])
            scores[suspect] = np.minimum(scores[suspect], shared)
        scores[(excess < limits.smallest) & (scores > 0)] = 0
        # A meter that sticks while use falls would look like a burst until it is known as frozen.
        scores[flows == np.vstack([self.last_flows, flows[:-1]])] = np.nan
        self.last_flows = flows[-1].copy()

        waiting = np.zeros(len(night), dtype=np.intp)
        while (waiting < len(times)).any():
            unread = np.arange(len(times))[:, None] >= waiting
            waiting[:] = len(times)
            bursting = self.bursting > 0
            opened = self._burst_starts(times, excess, scores, unread & ~bursting, limits)
            for district, row, start, size in opened:
                sd = float(spread[row, district])
                self.accounts[district].open("burst", start, times[row], night[district], size, sd)
                self.bursting[district], self.sizing[district] = 1, False
                waiting[district] = row + 1
            for district in np.flatnonzero(bursting & unread[-1]).tolist():
                rows = np.flatnonzero(unread[:, district] & np.isfinite(excess[:, district]))
                leak = self.accounts[district].leaks[-1]
                for row in rows.tolist():
                    if leak.follow(
                        times.item(row), excess.item(row, district), spread.item(row, district)
                    ):
                        self.bursting[district], waiting[district] = 0, row + 1
                        break
        return robust.count(scores)

    def _burst_starts(
        self, times: pw.Array, excess: pw.Array, scores: pw.Array, read: pw.Mask, limits: Limits
    ) -> list[tuple[int, int, float, float]]:
        found = []
        for runs, rule, multiple in (
            (self.short_runs, SHORT_RUN, SHORT_BURST),
            (self.long_runs, LONG_RUN, LONG_BURST),
        ):
            limit = multiple * limits.score
            found += runs.extend(
                rule, times, excess, read & (scores > limit), read & (scores <= limit)
            )
        earliest = {run[0]: run for run in sorted(found, key=lambda run: -run[1])}
        self.short_runs.length[list(earliest)] = self.long_runs.length[list(earliest)] = 0
        return list(earliest.values())

    def close_day(self, now: float, limits: Limits) -> None:
        """Test the day that the history has just taken in, at the time of the next reading."""
        history = self.history
        self.days_judged += 1
        self.steady = np.minimum(self.steady + history.advanced, MEMORY)
        self._settle_bursts()
        self._size_steps()

        rises, falls = steps(
            history.nights, history.days, self.steady, history.wander, history.typical
        )
        free, limit = self.bursting == 0, STEP * limits.score
        for district in np.flatnonzero(free & (falls.score > limit)).tolist():
            self._fall(district, falls)
            free[district] = False
        lately = np.where(self.steady >= 2, history.nights[-2:].max(axis=0), np.nan)
        for district in np.flatnonzero(free & ~np.isnan(lately)).tolist():
            if leak := self.accounts[district].gone_at(lately.item(district)):
                earlier = robust.quantile(history.nights[-LONGEST_STEP:, district], 0.75)
                fall = float(np.clip(earlier - lately[district], leak.size / 4, leak.size))
                self._repair(district, [leak], LONGEST_STEP, lately[district], fall)
                free[district] = False
        rising = free & (rises.score > limit) & (rises.size > limits.smallest)
        for district in np.flatnonzero(rising & (rises.days <= self.days_judged)).tolist():
            self._rise(district, rises, limit, now)
        if history.days[-1] % WEEK == 0:
            self._test_growth(now, limits)

    def _since_change(self) -> pw.Mask:
        return np.arange(MEMORY)[::-1, None] < self.steady

    def _settle_bursts(self) -> None:
        """Hand bursts that last to the daily tests, and keep long ones out of the pattern."""
        history = self.history
        for district, days in enumerate(self.bursting.tolist()):
            if not (leaks := self.accounts[district].leaks):
                continue
            leak = leaks[-1]
            if days > _BURST_DAYS:
                self.bursting[district], self.sizing[district] = 0, True
                self.steady[district] = _BURST_DAYS
                history.add_leakage(district, leak.counted, leak.size)
            elif days:
                self.bursting[district] += 1
            elif leak.calm_readings and leak.end is not None:
                leak.calm_readings = 0
                if leak.end - leak.counted > LONG_RUN.seconds:
                    history.forget(district, leak.counted, leak.end)

    def _size_steps(self) -> None:
        history = self.history
        self.sizing &= self.steady <= _SIZING_DAYS
        for district in np.flatnonzero(self.sizing & (self.steady > 0)).tolist():
            leak, days = self.accounts[district].leaks[-1], self.steady[district]
            size = float(robust.median(history.nights[-days:, district])) - leak.before
            if size > leak.size / 2:  # or else it is being repaired
                history.add_leakage(district, leak.counted, size - leak.size)
                leak.size, leak.calm_readings = size, 0

    def _rise(self, district: int, rises: Change, limit: float, now: float) -> None:
        history, account = self.history, self.accounts[district]
        size, before = rises.size.item(district), rises.before.item(district)
        days = rises.days.item(district)
        sound = history.nights[:, district] - history.leakage[:, district]
        usual = robust.median(sound[-_USUAL_DAYS - days : -days])
        if before + size - history.leakage[-1, district] - usual < size / 2:
            return  # the return from a holiday, or from a cut in supply
        start = history.moment_of_step(district, min(days + 1, self.steady[district]), before, size)
        growing, sharp = account.growing(now - _GROWING), history.is_sharp(district, start, size)
        if growing and sharp and rises.score[district] < _APART * limit:
            return  # later days, or the weekly test of growth, will tell
        if growing and not sharp:
            account.grow(growing, size, now)
            self.sizing[district] = False
        else:
            leak = account.open("step", start, now, before, size, rises.sd[district])
            leak.gradual = not sharp or size < _APART * limit * rises.sd[district]
            leak.sound = before - history.leakage[-1, district]
            self.sizing[district] = True
        history.add_leakage(district, start, size)
        self.steady[district] = history.days_since(start)

    def _fall(self, district: int, falls: Change) -> None:
        days = int(falls.days[district])
        # The first of the days may hold the repair itself.
        fall = falls.before[district] - robust.median(self.history.nights[1 - days :, district])
        leaks = self.accounts[district].repaired_by(fall)
        self._repair(district, leaks, days + 1, falls.before[district] - fall, fall)

    def _repair(
        self, district: int, leaks: list[DistrictLeak], days: int, to: float, fall: float
    ) -> None:
        end = self.history.moment_of_step(district, days, to + fall, -fall)
        for leak in leaks:
            self.accounts[district].close(leak, end)
        if leaks:
            self.history.add_leakage(district, end, -min(fall, sum(leak.size for leak in leaks)))
        self.steady[district], self.sizing[district] = self.history.days_since(end), False

    def _test_growth(self, now: float, limits: Limits) -> None:
        history = self.history
        sound, least = history.nights - history.leakage, limits.smallest
        rises, week = growth(sound, history.wander, history.typical), robust.median(sound[-WEEK:])
        for district in np.flatnonzero((self.bursting == 0) & ~self.sizing).tolist():
            account, size = self.accounts[district], rises.size[district]
            days, before = int(rises.days[district]), float(rises.before[district])
            start = now - min(days - WEEK / 2, self.days_judged) * DAY
            if leak := account.growing(now - _GROWING):
                if not week[district] - leak.sound > max(least[district], rises.sd[district]):
                    continue
                if leak.onset == "step" and before < leak.sound:
                    leak.backdate(start, before)
                else:
                    days = 2 * WEEK
                size = week[district] - leak.sound
            elif rises.score[district] > GROWTH * limits.score and size > least[district]:
                beneath = before + history.leakage[-1, district]
                leak = account.open("growth", start, now, beneath, 0.0, rises.sd[district])
                leak.gradual, leak.sound = True, before
            else:
                continue
            account.grow(leak, size, now)
            history.add_growth(district, days, size)
