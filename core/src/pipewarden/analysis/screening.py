"""Readings that are mended or set aside before any test: gaps, spikes and frozen readings.

Values are (times, sensors) in SI, with NaN in a gap. Nothing here needs a model.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden._kernel.channel import Channel
from pipewarden.analysis.episodes import Episode, runs
from pipewarden.capabilities.operations import AT_LIMIT

LONGEST_GAP = 3 * 3600.0
"""Seconds. Levels and pump flows follow the daily cycle, and are about straight for this long."""
_LONGEST_GAP_STEPS = 4  # so that a sparse record may miss a few readings too
_ZERO_SIGMAS = 5.0  # noise alone does not take a meter this far from zero
_SWITCHED = ("status", "speed", "setting", AT_LIMIT)  # these hold a value until they are changed
_FLOWS = ("flow", "demand", "injection")

SPIKE_SIGMAS = 15.0
"""Far beyond noise, so that no test loses the tail that its threshold counts on."""
_USUAL_DEPARTURE = 0.8  # a quantile that spikes do not reach, as they are under `_MOST_SPIKES`
_MOST_SPIKES = 0.1  # more rows than this are how the network behaves, not glitches

FREEZE_RATE = 1e-8
"""The chance per reading of a false freeze: once in six years for 500 sensors at 15 minutes."""
_FEWEST_REPEATS = 4  # loggers that miss a poll repeat a value two or three times
_HABIT_MARGIN = 3  # repeats cluster, so a freeze is this many times the longest normal run
_COARSE_MARGIN = 10  # a coarse gauge that rests each night may also rest for a whole weekend
_COARSE_SHARE = 0.25  # of readings that repeat
_JITTER_SHARE = 0.4  # of moves that reverse the last: 2/3 for white noise, near 0 if smooth
_MODEL_RUN = 12  # equal readings, before a model's movement is held against them
_MODEL_MOVEMENT = 10.0  # sigmas or steps of resolution: more than a model errs by in a run


def running(channel: Channel, values: Array) -> Mask:
    """Tell when a pump or valve is on, by its status or flow; a level or pressure always is."""
    if channel.quantity == "status":
        return values > 0.5
    if channel.quantity == "speed":
        return values > 0
    if channel.quantity == "flow":
        return np.abs(values) > _ZERO_SIGMAS * (channel.sigma or 0.0)
    return np.ones(len(values), dtype=np.bool_)


def bridge_gaps(
    times: Array, values: Array, channels: Sequence[Channel], longest: float | None = None
) -> Array:
    """Interpolate across gaps of at most `longest` seconds, unless a pump or valve switched.

    The default is three hours or four steps. At either end the nearest reading is held.
    """
    bridged = np.array(values, dtype=np.float64)
    if longest is None:
        step = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
        longest = max(LONGEST_GAP, _LONGEST_GAP_STEPS * step)
    missing = np.isnan(bridged)
    for column in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)).tolist():
        gaps, known = np.flatnonzero(missing[:, column]), np.flatnonzero(~missing[:, column])
        position = np.searchsorted(known, gaps)
        before = known[np.maximum(position - 1, 0)]
        after = known[np.minimum(position, len(known) - 1)]
        span = times[np.maximum(after, gaps)] - times[np.minimum(before, gaps)]
        channel, state = channels[column], bridged[:, column]
        if channel.quantity not in _SWITCHED:
            state = running(channel, state).astype(np.float64)
        gaps = gaps[(span <= longest) & (state[before] == state[after])]
        bridged[gaps, column] = np.interp(times[gaps], times[known], bridged[known, column])
    return bridged


def hold_gaps(times: Array, values: Array, last: Array, longest: float = LONGEST_GAP) -> Array:
    """Fill gaps causally, with each sensor's last reading if that is at most `longest` old.

    `last` (2, sensors) is the time and value of those readings. Start it as NaN; it is updated in
    place, and is all that must be saved between the pieces of a record.
    """
    table, stamps = np.vstack([last[1], values]), np.concatenate([[np.nan], times])
    rows = np.maximum.accumulate(np.where(np.isnan(table), 0, np.arange(len(table))[:, None]))
    held, read_at = np.take_along_axis(table, rows, 0), np.where(rows, stamps[rows], last[0])
    last[:] = read_at[-1], held[-1]
    return np.where(times[:, None] - read_at[1:] <= longest, held[1:], np.nan)


def spike_limits(values: Array, sigmas: Array) -> Array:
    """Return how far each sensor must stand from its neighbours in time to be a spike."""
    usual = [
        np.sort(departures)[int(_USUAL_DEPARTURE * len(departures))] if len(departures) else 0.0
        for _, departures in map(_departures, values.T)
    ]
    limits: Array = SPIKE_SIGMAS * np.fmax(sigmas, usual)
    return limits


def spikes(values: Array, limits: Array) -> Mask:
    """Mark the readings, alone or in pairs, that are beyond `limits` from those on both sides.

    A step is no spike. With `spike_limits` from a baseline this is causal but for a delay: the
    verdict on a reading is final once two more have come, and needs only the two before it.
    """
    spiked = np.zeros(values.shape, dtype=np.bool_)
    for column, (rows, departures) in enumerate(map(_departures, values.T)):
        spiked[rows[departures > limits[column]], column] = True
    return spiked


def spiked_rows(values: Array, sigmas: Array) -> Mask:
    """Mark the rows in which some sensor has a spike, unless they are too many to be glitches."""
    spiked: Mask = np.asarray(spikes(values, spike_limits(values, sigmas)).any(axis=1))
    return spiked if spiked.sum() <= _MOST_SPIKES * len(spiked) else np.zeros_like(spiked)


def _departures(column: Array) -> tuple[Indices, Array]:
    """Return the rows with a reading, and how far each is from the median of the five around it."""
    column = np.ascontiguousarray(column)
    rows = np.flatnonzero(np.isfinite(column))
    if len(rows) * _MOST_SPIKES < 1:
        return rows[:0], column[:0]
    padded = column[np.concatenate([rows[2:0:-1], rows, rows[-2:-4:-1]])]
    a, b, middle, c, d = (padded[k : k + len(rows)] for k in range(5))
    one = np.maximum(np.minimum(a, b), np.minimum(c, d))
    other = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return rows, np.abs(middle - middle.clip(np.minimum(one, other), np.maximum(one, other)))


@attrs.define
class _Habits:
    """One sensor's past: its last `value` and the run of it, and its counts before that run."""

    value: float = np.nan
    since: float = np.nan
    last: float = np.nan
    detected: float = np.nan
    length: float = 0.0
    direction: float = 0.0
    moves: float = 0.0
    turns: float = 0.0
    repeats: float = 0.0
    longest: float = 0.0
    lowest: float = np.nan
    highest: float = np.nan


class FreezeDetector:
    """Finds frozen readings causally: runs of one value that are too long for a sensor's habits.

    The chance of a run comes from how often the sensor has repeated itself and how often it has
    turned, by Laplace's rule of succession, and must be under `rate`. Statuses, meters at zero,
    and levels or smooth signals at an end of their range may rest for ever. `state`, an array of
    (sensors, 12), is all that must be saved between the pieces of a record.
    """

    def __init__(
        self, channels: Sequence[Channel], rate: float = FREEZE_RATE, state: Array | None = None
    ) -> None:
        self.channels, self.rate = tuple(channels), rate
        fresh = np.tile(attrs.astuple(_Habits()), (len(channels), 1))
        self.state: Array = fresh if state is None else np.array(state, dtype=np.float64)

    def update(self, times: Array, values: Array) -> tuple[Mask, list[Episode]]:
        """Take the next rows. Return those known by then to be frozen, and their episodes.

        An episode starts at the last good reading, whose value is repeated. One that goes on from
        the last piece comes again with the same `start`, so `merge_episodes` joins the two.
        """
        frozen, episodes = np.zeros(values.shape, dtype=np.bool_), []
        for column, channel in enumerate(self.channels):
            readings = np.ascontiguousarray(values[:, column])
            rows = np.flatnonzero(np.isfinite(readings))
            if len(rows) and channel.quantity not in _SWITCHED:
                for episode in self._follow(column, times[rows], readings[rows]):
                    span = (times[rows] >= episode.detected) & (times[rows] <= episode.last)
                    frozen[rows[span], column] = True
                    episodes.append(episode)
        return frozen, episodes

    def take_as_frozen(self, which: Mask) -> None:
        """Count these sensors as frozen until they next move, as when a model has shown it."""
        for column in np.flatnonzero(which).tolist():
            past = _Habits(*self.state[column].tolist())
            past.moves = past.turns = 1 / self.rate
            past.repeats, past.longest, past.detected = 0.0, 0.0, past.last
            self.state[column] = attrs.astuple(past)

    def _follow(self, column: int, times: Array, values: Array) -> list[Episode]:
        """Judge one sensor's runs. Run 0 goes on from the last piece, and the final one is open."""
        channel, past = self.channels[column], _Habits(*self.state[column].tolist())
        if np.isnan(past.value):
            past = _Habits(values[0], times[0], length=-1.0)
        steps = np.diff(values, prepend=past.value)
        moved = np.flatnonzero(steps)
        firsts, stops = np.append(-1 - int(past.length), moved), np.append(moved, len(values))
        held, lengths = np.append(past.value, values[moved]), stops - firsts - 1
        directions = np.append(past.direction, np.sign(steps[moved]))
        turns = np.cumsum(np.append(past.turns, directions[1:] * directions[:-1] < 0))
        lowest = np.fmin.accumulate(np.append(past.lowest, held[:-1]))
        highest = np.fmax.accumulate(np.append(past.highest, held[:-1]))

        repeated = np.flatnonzero(lengths)
        value, moves, noise = held[repeated], past.moves + repeated, channel.sigma or 0.0
        inside = (value > lowest[repeated] + noise) & (value < highest[repeated] - noise)
        jitters = (turns[repeated] > _JITTER_SHARE * moves) & (channel.quantity != "level")
        idle = (np.abs(value) <= _ZERO_SIGMAS * noise) & (channel.quantity in _FLOWS)
        judged = repeated[(inside | jitters) & ~idle]

        episodes, detected = [], np.nan
        while len(judged):
            normal = lengths[judged]
            repeats = past.repeats + np.cumsum(normal) - normal
            longest = np.maximum.accumulate(np.append(past.longest, normal[:-1]))
            coarse = repeats > _COARSE_SHARE * (repeats + past.moves + judged)
            margin = np.where(coarse, _COARSE_MARGIN, _HABIT_MARGIN)
            fewest = np.maximum(margin * longest + 1, _FEWEST_REPEATS)
            odd = np.flatnonzero(normal >= fewest)
            odd = odd[_run_chance(normal[odd], repeats[odd], turns[judged[odd]]) < self.rate]
            if not len(odd):
                closed = normal[judged < len(moved)]
                past.repeats += closed.sum()
                past.longest = max(past.longest, closed.max(initial=0))
                break
            k, run = odd[0], judged[odd[0]]
            tried = np.arange(int(fewest[k]), normal[k] + 1)
            chances = _run_chance(tried, repeats[k], turns[run])
            alarm = int(np.argmax(chances < self.rate))
            row = firsts[run] + tried[alarm]
            episode = Episode(
                column,
                start=float(times[firsts[run]] if run else past.since),
                detected=float(times[row] if row >= 0 else past.detected),
                last=float(times[stops[run] - 1] if stops[run] else past.last),
                over=bool(run < len(moved)),
                p_value=float(chances[alarm]),
            )
            episodes.append(episode)
            detected = np.nan if episode.over else episode.detected
            # A freeze is no habit, so the later runs are judged again without it.
            past.repeats, past.longest, judged = repeats[k], longest[k], judged[k + 1 :]

        past.since = times[moved[-1]] if len(moved) else past.since
        past.value, past.last, past.detected = held[-1], times[-1], detected
        past.length, past.direction = lengths[-1], directions[-1]
        past.moves, past.turns = past.moves + len(moved), turns[-1]
        past.lowest, past.highest = lowest[-1], highest[-1]
        self.state[column] = attrs.astuple(past)
        return episodes


def _run_chance(lengths: Indices, repeats: Array, turns: Array) -> Array:
    """Return the chance of so many repeats in a row, after these counts of repeats and turns."""
    from scipy.special import betaln

    before = betaln(repeats + 1, turns + 1)
    return np.asarray(np.exp(betaln(repeats + 1 + lengths, turns + 1) - before))


def frozen_readings(
    values: Array, channels: Sequence[Channel], expected: Array | None = None
) -> Mask:
    """Mark every repeat in each freeze of a whole record. Stack the baseline on top, if any.

    A sensor that is coarse, or frozen throughout, has no habits to give it away. It is found only
    if a model's `expected` values are given, and move far while the reading stands still.
    """
    frozen = np.zeros(values.shape, dtype=np.bool_)
    rows = np.arange(len(values), dtype=np.float64)
    for forwards in (True, False):  # a freeze near the start shows only against what follows
        order = slice(None, None, 1 if forwards else -1)
        for episode in FreezeDetector(channels).update(rows, values[order])[1]:
            first, last = int(episode.start) + forwards, int(episode.last) + forwards
            frozen[order][first:last, episode.subject] = True
    if expected is not None:
        for column, channel in enumerate(channels):
            frozen[_left_behind(channel, values[:, column], expected[:, column]), column] = True
    return frozen & np.isfinite(values)


def _left_behind(channel: Channel, values: Array, expected: Array) -> Indices:
    """Return the rows of the runs of equal readings during which the expected value moved far."""
    rows = np.flatnonzero(np.isfinite(values) & np.isfinite(expected))
    steps = np.abs(np.diff(values[rows]))
    resolution = float(steps[steps > 0].min()) if steps.any() else 0.0
    movement = _MODEL_MOVEMENT * max(channel.sigma or 0.0, resolution)
    stuck = [rows[first : stop + 1] for first, stop in runs(steps == 0, shortest=_MODEL_RUN - 1)]
    # A meter that rests at zero may be behind a check valve or below its cut-off.
    stuck = [run for run in stuck if values[run[0]] or channel.quantity not in _FLOWS]
    return np.concatenate([rows[:0], *(run for run in stuck if np.ptp(expected[run]) > movement)])
