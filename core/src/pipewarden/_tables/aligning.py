"""Sensors that log on their own clocks and steps, brought to common times."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from pipewarden import limits
from pipewarden._kernel.arrays import Array, Mask
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import listed
from pipewarden._kernel.readings import Readings
from pipewarden._tables import logged

UNKNOWN = -np.inf
"""In a `Log`, a reading that is known to be bad. It ends the one before, which a gap does not."""

_TRANSIENT_STEP = 1.0
"""Readings that come faster than this are a trace of waves, whose timing is the measurement."""
_NEAR, _NEAREST_SECONDS = 0.2, 300.0
"""A reading within this share of a step of a common time, and these seconds, is taken as it is."""
_NEIGHBOURS = 1.5
"""Readings up to this many of their own steps apart have no gap between them."""
_SLOWEST = 3600.0
"""The common step is not stretched beyond this for a minority of slow sensors."""
_ROUND_STEPS = 60 * np.array(
    [1 / 60, 1 / 30, 1 / 12, 1 / 6, 1 / 4, 1 / 2, 1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120, 1440]
)


@attrs.frozen(eq=False, slots=False)
class Log:
    """What one sensor logged: rising times, and a value or `UNKNOWN` at each."""

    channel: Channel
    times: Array
    values: Array


@attrs.frozen(eq=False)
class _Habit:
    """A sensor's usual `step`, whether it keeps to it, and the `longest` span that is no gap."""

    step: float
    regular: bool
    longest: float


def _habit(log: Log) -> _Habit:
    spans = np.diff(log.times)
    if not len(spans):
        return _Habit(np.nan, False, 0.0)
    # Gaps lengthen many spans, and readings at events shorten a few.
    short = np.quantile(spans, 0.25, method="higher" if len(spans) > 3 else "lower")
    step = float(np.median(spans[np.abs(spans / short - 1) < 1.5 * _NEAR]))
    nearest = float(_ROUND_STEPS[np.abs(np.log(_ROUND_STEPS / step)).argmin()])
    step = nearest if abs(step / nearest - 1) < _NEAR / 2 else step
    beats = spans / step
    if np.mean((np.abs(beats - np.round(beats)) < _NEAR) & (beats > 0.5)) > 0.7:
        return _Habit(step, True, _NEIGHBOURS * step)
    # A historian that compresses keeps just the readings between which a straight line will do.
    return _Habit(step, False, 2 * float(np.quantile(spans, 0.95)))


def _holds(log: Log) -> bool:
    if log.channel.quantity:
        return logged.holds(log.channel)
    known = log.values[log.values != UNKNOWN]
    return bool(np.isin(known, (0, 1)).all() and 0 < known.sum() < len(known))


def _common_step(logs: Sequence[Log], habits: Sequence[_Habit]) -> float:
    """Return the step at which three in four sensors read; customer meters have no say."""
    pairs = [(log, h) for log, h in zip(logs, habits, strict=True) if np.isfinite(h.step)]
    pairs = [pair for pair in pairs if pair[0].channel.quantity != "demand"] or pairs
    steps = [habit.step for _, habit in pairs if habit.regular]
    if not steps and pairs:
        usual = np.median([habit.step for _, habit in pairs])
        steps = [
            usual
            if usual < _TRANSIENT_STEP
            else _ROUND_STEPS[np.abs(np.log(_ROUND_STEPS / usual)).argmin()]
        ]
    if not steps:
        return np.nan
    middle, slow = (
        np.quantile(steps, 0.5, method="lower"),
        np.quantile(steps, 0.75, method="higher"),
    )
    return float(max(step for step in steps if step <= min(slow, max(middle, _SLOWEST))))


def _out_of_step(logs: Sequence[Log], habits: Sequence[_Habit], times: Array, step: float) -> bool:
    """Tell whether a sensor is faster than the rest, or close rows hold different sensors."""
    if any(h.step < (1 - _NEAR) * step for h in habits) and any(
        len(g.times) < len(times) for g in logs
    ):
        return True
    close = np.diff(times) < (1 - _NEAR) * step
    if not close.any():
        return False
    changed = np.zeros(len(times) - 1, dtype=np.bool_)
    for log in logs:
        changed |= np.diff(np.isin(times, log.times))
    return bool(changed[close].mean() > 0.5)


def _off_beat(times: Array, phase: float, step: float) -> Array:
    return np.abs((times - phase + step / 2) % step - step / 2)


def _phase(logs: Sequence[Log], step: float, near: float) -> float:
    """Return where the common times lie within a step: on round times, if as many sensors do."""
    samples = [log.times[:: 1 + len(log.times) // 200] for log in logs if len(log.times)]
    phases = [0.0, *(float(np.round(times[len(times) // 2] % step)) for times in samples[:50])]
    served = [sum(np.mean(_off_beat(t, p, step) <= near) > 0.5 for t in samples) for p in phases]
    return phases[int(np.argmax(np.array(served)))]


def _beats(logs: Sequence[Log], habits: Sequence[_Habit], phase: float, step: float) -> Array:
    """Return the common times that are nearest to a reading, or between two without a gap."""
    firsts, lasts = [], []
    for log, habit in zip(logs, habits, strict=True):
        beats = np.round((log.times - phase) / step)
        gaps = np.diff(log.times) > max(habit.longest, step)
        firsts.append(beats[np.append(True, gaps)[: len(beats)]])
        lasts.append(beats[np.append(gaps, True)[: len(beats)]])
    first, last = np.sort(np.concatenate(firsts)), np.sort(np.concatenate(lasts))
    apart = first[1:] > last[:-1]
    first, last = first[np.append(True, apart)], last[np.append(apart, True)]
    _require_room(float(np.sum(last - first + 1)), len(logs))
    runs: list[Array] = [np.arange(a, b + 1) for a, b in zip(first, last, strict=True)]
    return phase + step * np.concatenate(runs)


def _require_room(rows: float, columns: int) -> None:
    remedy = "Give a longer --step, or split the record."
    limits.require_within(rows * columns, limits.CELLS, "readings", remedy)


def _distance(times: Array, others: Array) -> tuple[Array, Array]:
    """Return how far each time is from the last of `others` before it, and from the next."""
    padded, after = np.concatenate([[-np.inf], others, [np.inf]]), np.searchsorted(others, times)
    return times - padded[after], padded[after + 1] - times


def _sampled(log: Log, habit: _Habit, times: Array, near: float, step: float) -> tuple[Array, Mask]:
    """Return the values at the common times, and which of them are interpolated."""
    since, until = _distance(times, log.times)
    after = np.searchsorted(log.times, times)
    padded = np.concatenate(
        [[np.nan], np.where(log.values == UNKNOWN, np.nan, log.values), [np.nan]]
    )
    before, following, closest = padded[after], padded[after + 1], np.minimum(since, until)
    values = np.where(closest <= near, np.where(since < until, before, following), np.nan)
    between = (closest > near) & (since + until <= habit.longest)
    if habit.regular:
        # A slow sensor gets no more values than it logged, since their errors would not be its own.
        between &= closest <= step / 2
    share = since[between] / (since + until)[between]
    values[between] = before[between] + share * (following - before)[between]
    return values, between & np.isfinite(values)


def _held(log: Log, times: Array, near: float) -> Array:
    # A status that is polled with the rest belongs to the nearest time; a change has its own.
    polled = near and np.mean(np.minimum(*_distance(log.times, times)) <= near) > 0.8
    rows = np.searchsorted(log.times, times + (near if polled else 0), side="right")
    return np.append(np.nan, np.where(log.values == UNKNOWN, np.nan, log.values))[rows]


def _rests_unlogged(log: Log, habit: _Habit) -> bool:
    """Tell a flow that is logged on change: it never says twice that its pump stands."""
    zeros = np.flatnonzero(log.values[:-1] == 0) if log.channel.quantity == "flow" else ()
    if len(zeros) < 2 or np.any(log.values[np.add(zeros, 1)] == 0):
        return False
    return bool(np.mean(np.diff(log.times)[zeros] > habit.longest) > 0.5)


def _flows(channel: Channel, times: Array, counts: Array, resets: Array, longest: float) -> Array:
    """Return a totaliser's mean flow since its reading before, unless that was long ago."""
    rows, flows = np.flatnonzero(np.isfinite(counts)), np.full(len(times), np.nan)
    spans = np.diff(times[rows])
    whole = (spans <= longest) & (np.diff(np.searchsorted(resets, times[rows])) == 0)
    flows[rows[1:][whole]] = (np.diff(counts[rows]) / spans)[whole] * logged.flow_period(channel)
    return flows


def _is_plain(log: Log, rows: int) -> bool:
    """Tell a sensor that needs nothing done, as it has a reading in every row, or in nearly all."""
    if logged.is_totaliser(log.channel):
        return False
    if len(log.times) == rows:
        return True
    return (
        not _holds(log)
        and len(log.times) > (1 - _NEAR) * rows
        and not (np.any(log.values == 0) and _rests_unlogged(log, _habit(log)))
    )


def scattered(logs: Sequence[Log], rows: Array, keep_unknown: Sequence[bool]) -> Array:
    """Return each sensor's readings in the rows of their own times."""
    _require_room(len(rows), len(logs))
    values = np.full((len(logs), len(rows)), np.nan)
    for own, log, keep in zip(values, logs, keep_unknown, strict=True):
        if len(log.times) == len(rows):
            own[:] = log.values
        else:  # For rising times, interpolation finds the rows much faster than a search does.
            own[np.interp(log.times, rows, np.arange(len(rows))).astype(np.intp)] = log.values
        own[(own == UNKNOWN) & (not keep)] = np.nan
    return np.ascontiguousarray(values.T)


@attrs.frozen(eq=False)
class _Timetable:
    """The common `times`, their `step`, and whether readings must be `moved` to them."""

    times: Array
    step: float
    near: float
    moved: bool


def _timetable(
    logs: Sequence[Log], habits: Sequence[_Habit], rows: Array, asked: float | None
) -> _Timetable:
    """Choose the common times by the sensors that measure; those that hold follow them."""
    held = [_holds(log) for log in logs]
    leading = [k for k, log in enumerate(logs) if len(log.times) and not held[k]] or range(
        len(logs)
    )
    leaders, habits = [logs[k] for k in leading], [habits[k] for k in leading]
    everywhere = any(len(log.times) == len(rows) for log in leaders)
    logged_at = rows if everywhere else union([log.times for log in leaders])
    step = asked or _common_step(leaders, habits)
    if not (len(logged_at) and (asked or step >= _TRANSIENT_STEP)):
        return _Timetable(rows, step, 0.0, moved=False)
    near = min(_NEAR * step, _NEAREST_SECONDS)
    if asked or (not all(held) and _out_of_step(leaders, habits, logged_at, step)):
        return _Timetable(
            _beats(leaders, habits, _phase(leaders, step, near), step), step, near, moved=True
        )
    # The moment at which a status changed is no snapshot of its own.
    changes = union([log.times for log, holds in zip(logs, held, strict=True) if holds])
    closest = np.minimum(*_distance(rows, logged_at))
    between = np.isin(rows, changes) & (closest > 0) & (closest < (1 - _NEAR) * step)
    return _Timetable(rows[~between], step, near, moved=False)


def _column(log: Log, habit: _Habit, common: _Timetable, warnings: list[str]) -> tuple[Array, bool]:
    """Return one sensor's values at the common times, and whether any is interpolated."""
    channel, times, interpolated, resets = log.channel, common.times, False, log.times[:0]
    if logged.is_totaliser(channel):
        good = log.values != UNKNOWN
        counts, resets = logged.unwound(channel, log.times[good], log.values[good])
        log = Log(channel, log.times[good], counts)
    if len(log.times) and _holds(log):
        values = _held(log, times, common.near)
    elif common.moved:
        values, between = _sampled(log, habit, times, common.near, common.step)
        interpolated = bool(between.any())
    else:
        values = scattered([log], times, [False])[:, 0]
    if logged.is_totaliser(channel):
        longest = np.fmax(habit.longest, _NEIGHBOURS * common.step)
        values = _flows(channel, times, values, resets, longest)
    elif _rests_unlogged(log, habit):
        values[np.isnan(values) & (_held(log, times, common.near) == 0)] = 0
        warnings.append(f"{channel.id} is logged on change: a flow of 0 holds until the next.")
    if len(resets):
        warnings.append(
            f"Resets or jumps of the totaliser {channel.id} are left out: {len(resets)}."
        )
    return values, interpolated


def aligned(logs: Sequence[Log], rows: Array, step: float | None) -> tuple[Array, Array, list[str]]:
    """Return common times, the values at them, and warnings. `rows` are all the times written."""
    if not step and all(_is_plain(log, len(rows)) for log in logs):
        return rows, scattered(logs, rows, keep_unknown=[False] * len(logs)), []
    habits = [_habit(log) for log in logs]
    common = _timetable(logs, habits, rows, step)
    _require_room(len(common.times), len(logs))
    warnings: list[str] = []
    values, interpolated = np.empty((len(logs), len(common.times))), []
    for own, log, habit in zip(values, logs, habits, strict=True):
        own[:], between = _column(log, habit, common, warnings)
        interpolated += [log.channel.id] * between
    if common.moved and not step:
        how = f", by interpolation for {listed(interpolated)}" if interpolated else ""
        warnings.append(
            "Sensors log at different times. They were brought to common times "
            f"{common.step:g} s apart{how} (--step)."
        )
    return common.times, np.ascontiguousarray(values.T), warnings


def union(times: Sequence[Array]) -> Array:
    """Return the times that are in any of these rising arrays, which are often all the same."""
    distinct = [own for k, own in enumerate(times) if not (k and np.array_equal(own, times[k - 1]))]
    return (
        distinct[0] if len(distinct) == 1 else np.unique(np.concatenate([np.empty(0), *distinct]))
    )


def on_common_times(readings: Readings, step: float | None = None) -> Readings:
    """Bring readings as they were logged to common times, and totalisers to flows."""
    logs = [
        Log(channel, readings.times[~np.isnan(values)], values[~np.isnan(values)])
        for channel, values in zip(readings.channels, readings.values.T, strict=True)
    ]
    times, values, warnings = aligned(logs, readings.times, step)
    return attrs.evolve(
        readings, times=times, values=values, warnings=(*readings.warnings, *warnings)
    )
