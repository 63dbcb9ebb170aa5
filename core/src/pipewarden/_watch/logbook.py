"""The readings that a watch keeps, each sensor's as it logged them, and how exports join them.

They are brought to common times only afterwards, so that a status holds, and a totaliser counts
on, from one export to the next.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.clock import Clock
from pipewarden._kernel.readings import Readings
from pipewarden._tables.aligning import UNKNOWN, Log, aligned

SAME = 1e-9
"""Values that differ by less than this share are one reading, exported twice."""


@attrs.frozen(eq=False)
class Tally:
    """For each export, how many readings it `corrected`, and how many of its own went `unused`."""

    corrected: Indices
    unused: Indices


def described_by(channel: Channel) -> tuple[object, ...]:
    """Return what is known of a sensor beside its unit, which an export may leave out."""
    sigma = channel.sigma and float(f"{channel.sigma:.9g}")
    return channel.id, channel.quantity, channel.at, sigma, dict(channel.extras)


@attrs.frozen(eq=False)
class Logbook:
    """Each sensor's log, in the user's unit. `rows` are all the times written, empty ones too."""

    dated: bool
    clock: Clock
    rows: Array = attrs.Factory(lambda: np.empty(0))
    logs: Sequence[Log] = ()

    @property
    def channels(self) -> list[Channel]:
        """The sensors."""
        return [log.channel for log in self.logs]

    @property
    def last_value(self) -> float:
        """The time of the newest reading that is no gap."""
        return float(max((log.times[-1] for log in self.logs if len(log.times)), default=-math.inf))

    def with_clock_of(self, other: Readings) -> tuple[Logbook, Readings]:
        """Learn an export's changes of the wall clock, and count its times as ours are counted.

        Each file counts from the offset of its own first reading, which differs in summer.
        """
        ours, theirs = self.clock, other.clock
        if ours.utc_offset is None or theirs.utc_offset is None:
            times = other.wall_times - ours.ahead(other.wall_times)
            times, rows = np.unique(times, return_index=True)
            return self, attrs.evolve(other, times=times, values=other.values[rows], clock=ours)
        shift, first = ours.utc_offset - theirs.utc_offset, float(other.times[0])
        marks = dict(ours.changes)
        marks |= {float(time): float(ours.ahead(time)) for time in self.rows[:1]}
        for time in (first, *(time for time, _ in theirs.changes)):
            marks[time + shift] = float(theirs.ahead(time)) - shift
        changes: list[tuple[float, float]] = []
        for time, ahead in sorted(marks.items()):
            if ahead != (changes[-1][1] if changes else 0.0):
                changes.append((time, ahead))
        clock = Clock(ours.utc_offset, tuple(changes))
        moved = attrs.evolve(other, times=other.times + shift, clock=clock)
        return attrs.evolve(self, clock=clock), moved

    def with_sensors(
        self, described: Iterable[Channel], table: Sequence[Channel] | None
    ) -> Logbook:
        """Add these sensors or describe them anew. With a `table`, keep to its rows and order."""
        logs = {log.channel.id: log for log in self.logs}
        for channel in described:
            old = logs.get(channel.id) or Log(channel, np.empty(0), np.empty(0))
            channel = channel if channel.unit else attrs.evolve(channel, unit=old.channel.unit)
            logs[channel.id] = Log(channel, old.times, old.values)
        order = logs if table is None else [channel.id for channel in table]
        return attrs.evolve(self, logs=[logs[id_] for id_ in order if id_ in logs])

    def joined(
        self, exports: Sequence[Readings], too_late: float, *, keep_first: bool
    ) -> tuple[Logbook, Tally]:
        """Join exports that are on our clock, but leave the time up to `too_late` as it is.

        A gap never replaces a value. Of two values at one time the later export's is kept, unless
        `keep_first`.
        """
        pieces: dict[str, list[tuple[int, Array, Array]]] = {c.id: [] for c in self.channels}
        for source, export in enumerate(exports, start=1):
            for id_, values in zip(export.ids, export.values.T, strict=True):
                there = ~np.isnan(values)
                pieces.get(id_, []).append((source, export.times[there], values[there]))
        corrected, unused = np.zeros((2, len(exports) + 1), dtype=np.intp)
        logs = []
        for log in self.logs:
            own = [(0, log.times, log.values), *pieces[log.channel.id]]
            sources = np.concatenate([np.full(len(times), source) for source, times, _ in own])
            times, values = (np.concatenate([piece[k] for piece in own]) for k in (1, 2))
            news = (sources > 0) & ~_among(log, times, values)
            late = news & (times <= too_late)
            unused += np.bincount(sources[late], minlength=len(unused))
            rows = np.flatnonzero((sources == 0) | (times > too_late))
            rank = -sources[rows] if keep_first else sources[rows]
            rows = rows[np.lexsort((rank, values[rows] != UNKNOWN, times[rows]))]
            wins = np.diff(times[rows], append=math.inf) != 0
            winners, losers = rows[1:][wins[1:] & ~wins[:-1]], rows[:-1][wins[1:] & ~wins[:-1]]
            differ = (values[losers] != UNKNOWN) & ~np.isclose(
                values[winners], values[losers], SAME, 0
            )
            corrected += np.bincount(sources[winners[differ]], minlength=len(corrected))
            logs.append(Log(log.channel, times[rows[wins]], values[rows[wins]]))
        written = [self.rows, *(export.times[export.times > too_late] for export in exports)]
        logbook = attrs.evolve(self, rows=np.unique(np.concatenate(written)), logs=logs)
        return logbook, Tally(corrected[1:], unused[1:])

    def trimmed(self, spans: Sequence[tuple[float, float]]) -> Logbook:
        """Keep these spans of time, and each sensor's reading before and after each of them."""

        def inside(times: Array, margin: int) -> Mask:
            keep = np.zeros(len(times), dtype=np.bool_)
            for start, end in spans:
                first, last = np.searchsorted(times, start), np.searchsorted(times, end, "right")
                keep[max(first - margin, 0) : last + margin] = True
            return keep

        kept = [inside(log.times, 1) for log in self.logs]
        logs = [
            Log(g.channel, g.times[k], g.values[k]) for g, k in zip(self.logs, kept, strict=True)
        ]
        rows = np.concatenate([self.rows[inside(self.rows, 0)], *(log.times for log in logs)])
        return attrs.evolve(self, rows=np.unique(rows), logs=logs)

    def on_common_times(self, step: float | None, beat: float = 0.0) -> Readings:
        """Return the record. If sensors must be moved to common times, `beat` is to be one."""
        logs = [Log(log.channel, log.times - beat, log.values) for log in self.logs]
        times, values, warnings = aligned(logs, self.rows - beat, step)
        times = np.round(times + beat, 6)
        return Readings(
            times, values, self.channels, self.dated, (), tuple(warnings), clock=self.clock
        )


def _among(log: Log, times: Array, values: Array) -> Mask:
    """Tell which of these readings the log holds already."""
    if not len(log.times):
        return np.zeros(len(times), dtype=np.bool_)
    rows = np.searchsorted(log.times, times).clip(max=len(log.times) - 1)
    return np.asarray((log.times[rows] == times) & np.isclose(log.values[rows], values, SAME, 0))


def first_difference(old: Readings, new: Readings, after: float) -> float:
    """Return the first time beyond `after` at which two records of the same sensors differ."""
    old, new = (
        one.rows(slice(np.searchsorted(one.times, after, "right"), None)) for one in (old, new)
    )
    count = min(len(old), len(new))
    same = np.isclose(old.values[:count], new.values[:count], SAME, 0, equal_nan=True).all(axis=1)
    same &= old.times[:count] == new.times[:count]
    row = count if same.all() else int(same.argmin())
    return float(min([*old.times[row : row + 1], *new.times[row : row + 1], math.inf]))
