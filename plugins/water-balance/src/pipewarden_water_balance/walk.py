"""A record taken day by day through the meter checks, the balances and the decision rule."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import running
from pipewarden_water_balance import robust
from pipewarden_water_balance.districts import Balances
from pipewarden_water_balance.history import History
from pipewarden_water_balance.meters import MeterCheck
from pipewarden_water_balance.monitor import Expectation, Limits, Monitor
from pipewarden_water_balance.pattern import DAY, day_numbers

_METER_ERROR = 0.005  # of what passes through a district: a smaller imbalance is the meters' own
_FORGETTING = 0.95
_NEVER_IDLE = 2.0  # spreads above zero all week long: such a district's meter cannot read zero
_SURELY_FLOWING = 4.0  # spreads above zero, at which any meter is wrong to stay at zero
_OUT_OF_RANGE = 10.0  # mean flows: a value that repeats up there is an error code


@attrs.define(eq=False)
class BalanceState:
    """Everything up to the end of the last whole day.

    `last_row` is the time and sound values of its last row, and `last_read` that row as it came.
    `judged` counts each district's readings that could be held against a pattern: none from the
    `first` of the record to `judging_from`.
    `passing` is the flow through each district's meters on the busiest of the recent days.
    """

    monitor: Monitor
    meters: MeterCheck
    last_row: pw.Array
    last_read: pw.Array
    judged: pw.Indices
    passing: pw.Array
    first: float = np.nan
    judging_from: float = np.nan


@attrs.define(eq=False)
class DistrictSeries:
    """What one piece shows of each district, and the `flags` on its sensors' faulty readings.

    `days` holds the time and the night flows of each whole day.
    """

    flows: pw.Array
    expected: pw.Array
    spread: pw.Array
    flags: pw.Mask
    days: list[tuple[float, pw.Array]] = attrs.field(factory=list)

    @classmethod
    def blank(cls, readings: pw.Readings, districts: int) -> DistrictSeries:
        """Return the series of readings that have not been judged yet."""
        curves = np.full((3, len(readings), districts), np.nan, dtype=robust.SINGLE)
        return cls(curves[0], curves[1], curves[2], np.zeros(readings.values.shape, np.bool_))


def learn_baseline(balances: Balances, baseline: pw.Readings | None) -> BalanceState:
    """Return the state in which to begin judging."""
    count, sensors = len(balances.districts), len(balances.sensors)
    state = BalanceState(
        Monitor.start(History.empty(count)),
        MeterCheck.start(sensors),
        np.full(1 + sensors, np.nan),
        np.full(sensors, np.nan),
        np.zeros(count, dtype=np.intp),
        np.zeros(count),
    )
    if baseline is not None:
        walk = _Walk(balances, baseline, DistrictSeries.blank(baseline, count))
        walk.days(state, 0, len(baseline))
        state.monitor.history.learn()
        state.meters.end_baseline()
    return state


def judge(
    state: BalanceState, balances: Balances, readings: pw.Readings, score: float, smallest: float
) -> tuple[BalanceState, float, DistrictSeries]:
    """Advance `state` to the start of the last day, which later readings may still add to.

    Return a copy that has seen that day too, the time of its first reading, and the trace.
    """
    walk = _Walk(
        balances, readings, DistrictSeries.blank(readings, len(balances.districts)), score, smallest
    )
    if np.isnan(state.first):
        state.first = float(readings.times[0])
    days = day_numbers(readings.wall_times)
    last_day = int(np.searchsorted(days, days[-1]))
    walk.days(state, 0, last_day)
    latest = attrs.evolve(
        state, monitor=state.monitor.fork(), meters=state.meters.fork(), judged=state.judged.copy()
    )
    walk.days(latest, last_day, len(readings))
    return latest, float(readings.times[last_day]), walk.trace


@attrs.frozen(eq=False, slots=False)
class _Walk:
    """A pass over the readings of `balances.sensors`; without a `score` it only learns."""

    balances: Balances
    readings: pw.Readings
    trace: DistrictSeries
    score: float | None = None
    smallest: float = 0.0

    @cached_property
    def noise(self) -> pw.Array:
        return self.readings.sigmas

    @cached_property
    def signs(self) -> pw.Array:
        """The sign of each meter that measures a district by itself, and 0 for other sensors."""
        signs = np.zeros(len(self.balances.sensors))
        signs[self.balances.inlets] = self.balances.signs
        return signs

    def days(self, state: BalanceState, first: int, stop: int) -> None:
        if first == stop:
            return
        readings, span = self.readings, slice(first, stop)
        self.trace.flags[span] = state.meters.frozen(
            readings.times[span], readings.values[span], readings.channels
        )
        wall_times = readings.wall_times
        days = day_numbers(wall_times[span])
        edges = first + np.flatnonzero(np.diff(days, prepend=days[0] - 1, append=days[-1] + 1))
        for begin, end in pairwise(edges.tolist()):
            self._day(state, slice(begin, end), wall_times[begin:end])
        state.meters.merge()

    def _day(self, state: BalanceState, rows: slice, wall_times: pw.Array) -> None:
        monitor, trace, times = state.monitor, self.trace, self.readings.times[rows]
        closed = float(self.readings.times[rows.stop]) if rows.stop < len(self.readings) else None
        limits = None
        if self.score is None:
            closed = float(times[-1])
        else:
            least = np.fmax(self.smallest * monitor.history.typical, _METER_ERROR * state.passing)
            limits = Limits(self.score, least)

        expected = monitor.expect(wall_times)
        values = self._screen(state, rows, expected, closed)
        flows = self._consumption(state, times, values)
        if limits:
            state.judged += monitor.test_readings(times, flows, expected, limits)
            if np.isnan(state.judging_from) and state.judged.any():
                state.judging_from = float(times[0])
            trace.flows[rows], trace.expected[rows] = flows, expected.flow
            trace.spread[rows] = expected.spread
        if closed is None:
            return
        state.passing = np.fmax(_FORGETTING * state.passing, self.balances.passing(values))
        history = monitor.history
        history.add_day(int(day_numbers(wall_times[:1])[0]), times, wall_times, flows)
        if limits:
            monitor.close_day(closed, limits)
            history.learn_if_due()
            trace.days.append((float(times[-1]), history.nights[-1].copy()))

    def _screen(
        self, state: BalanceState, rows: slice, expected: Expectation, closed: float | None
    ) -> pw.Array:
        """Flag a day's faulty readings, and return the rest.

        Spikes stay in, since they are known too late, and no test heeds one or two readings.
        """
        balances, meters, flags = self.balances, state.meters, self.trace.flags
        times, values = self.readings.times[rows], self.readings.values[rows]
        for kind, faulty in self._implausible(state, times, values, expected).items():
            if faulty.any():
                meters.note(kind, times, faulty)
                flags[rows] |= faulty
        values = np.where(flags[rows], np.nan, values)
        # A pump that runs or rests for a reading or two makes no spike.
        steady = values.astype(robust.SINGLE)
        for column in balances.others.tolist():
            steady[~running(self.readings.channels[column], values[:, column]), column] = np.nan
        at, spiked = meters.spikes(times, steady, closed)
        here = at >= self.readings.times[0]
        flags[np.searchsorted(self.readings.times, at[here]), spiked[here]] = True
        return values

    def _implausible(
        self, state: BalanceState, times: pw.Array, values: pw.Array, expected: Expectation
    ) -> dict[str, pw.Mask]:
        """Mark, by kind of fault, what the only meter of a district cannot have read."""
        balances, pattern = self.balances, state.monitor.history.pattern

        def by_sensor(by_district: pw.Array) -> pw.Array:
            table = np.full((*by_district.shape[:-1], values.shape[1]), np.nan)
            table[..., balances.inlets] = by_district[..., balances.sole]
            return table

        faults = {"negative": state.meters.negative(values * self.signs < -self.noise)}
        if (zero := values == 0).any():
            lowest = (expected.night + pattern.use - _NEVER_IDLE * pattern.spread).min(axis=(0, 1))
            flowing = by_sensor(expected.flow - _SURELY_FLOWING * expected.spread) > 0
            all_day = np.logical_and.accumulate(zero) & (times - times[0] >= DAY / 2)[:, None]
            faults["zero"] = zero & ((by_sensor(lowest) > 0) | (flowing & all_day))
        if (huge := np.abs(values) > _OUT_OF_RANGE * by_sensor(pattern.typical)).any():
            faults["range"] = huge & (values == np.vstack([state.last_read, values[:-1]]))
        state.last_read = values[-1].copy()
        return faults

    def _consumption(self, state: BalanceState, times: pw.Array, values: pw.Array) -> pw.Array:
        before, state.last_row = state.last_row, np.append(times[-1], values[-1])
        if not before[0] < times[0]:
            before = np.append(times[0] - 1, np.full(values.shape[1], np.nan))
        times, values = np.append(before[0], times), np.vstack([before[1:], values])
        return self.balances.consumption(pw.Readings(times, values, self.readings.channels))
