"""Faults of the meters themselves: flat lines, negative flows, false zeros and spikes."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import Episode, FreezeDetector, merge_episodes, spikes
from pipewarden_water_balance import robust
from pipewarden_water_balance.pattern import DAY, HOUR

_NEIGHBOURS = 2  # on each side, by which a reading is judged a spike
_SPIKE = 5.0  # times the spread of the moves from one reading to the next
_SLOW_SPIKE = 3.0  # times as much where readings are hourly, since an hour's draw may be real
_SLOW_STEP = HOUR / 2
_LEARNING = 0.2  # the weight of each new day in that spread
_RARE = 0.1
_FEWEST_MOVES = 5
_LEAST_MOVE = 0.02  # of the root of the mean flow, for a meter that rests most of the day

NOTES = {
    "frozen": "flat line",
    "negative": "negative flow",
    "zero": "reads zero",
    "range": "stuck out of range",
    "spike": "spikes",
}


@attrs.define(eq=False)
class MeterCheck:
    """The `faults` so far by kind, and what is kept of each meter's past to find more.

    `tail` holds the times and values of its last readings, and `moves` the spread of its moves.
    `counts` are those of its rows and of its negative readings.
    """

    habits: pw.Array | None
    tail: pw.Array
    moves: pw.Array
    counts: pw.Indices
    faults: dict[str, list[Episode]] = attrs.field(factory=lambda: {kind: [] for kind in NOTES})

    @classmethod
    def start(cls, meters: int) -> MeterCheck:
        """Begin with no past."""
        tail = np.full((2, 2 * _NEIGHBOURS, meters), np.nan)
        return cls(
            None, tail, np.full(meters, np.nan, robust.SINGLE), np.zeros((2, meters), np.intp)
        )

    def fork(self) -> MeterCheck:
        """Return a copy that may check more readings and leave this one as it is."""
        return attrs.evolve(self, faults={kind: [*found] for kind, found in self.faults.items()})

    def end_baseline(self) -> None:
        """Keep the habits that a baseline showed, but not its faults or its last readings."""
        self.tail[:] = np.nan
        self.faults = {kind: [] for kind in NOTES}

    def frozen(self, times: pw.Array, values: pw.Array, channels: Sequence[pw.Channel]) -> pw.Mask:
        """Mark the readings that are known to be frozen by the time they come."""
        detector = FreezeDetector(channels, state=self.habits)
        frozen, episodes = detector.update(times, values)
        self.habits = detector.state
        self.faults["frozen"] = merge_episodes([*self.faults["frozen"], *episodes])
        return frozen

    def negative(self, below_zero: pw.Mask) -> pw.Mask:
        """Return those of a day's negative readings that are too rare to be a flow that turns."""
        before = self.counts
        self.counts = before + np.stack(
            [np.full(before.shape[1], len(below_zero)), below_zero.sum(axis=0)]
        )
        if not below_zero.any():
            return below_zero
        rows = before[0] + np.arange(1, len(below_zero) + 1)[:, None]
        rare = before[1] + below_zero.cumsum(axis=0) <= _RARE * rows
        return np.asarray(below_zero & rare)

    def note(self, kind: str, times: pw.Array, faulty: pw.Mask) -> None:
        """Note one day's readings that are faulty at first sight."""
        for meter in np.flatnonzero(faulty.any(axis=0)).tolist():
            first, last = times[faulty[:, meter]][[0, -1]].tolist()
            self.faults[kind].append(Episode(meter, first, first, last))

    def spikes(
        self, times: pw.Array, values: pw.Array, closed: float | None
    ) -> tuple[pw.Array, pw.Indices]:
        """Return the times and meters of the spikes that one day's readings show.

        A meter's first day sets its limit, and is judged once that day is `closed`.
        """
        # Customers draw at random, so noise grows as the root of the flow, and the root's is even.
        roots = np.vstack(
            [self.tail[1], np.copysign(np.sqrt(np.abs(values)), values)], dtype=robust.SINGLE
        )
        stamps = np.vstack([self.tail[0], np.broadcast_to(times[:, None], values.shape)])
        if len(gappy := np.flatnonzero(np.isnan(roots).any(axis=0))):
            order = np.argsort(np.isfinite(roots[:, gappy]), axis=0, kind="stable")
            roots[:, gappy], stamps[:, gappy] = roots[order, gappy], stamps[order, gappy]
        self.tail = np.stack([stamps[-2 * _NEIGHBOURS :], roots[-2 * _NEIGHBOURS :]])

        usual, late = self.moves, np.isnan(self.moves)
        if closed is not None:
            moves = np.diff(roots, axis=0)
            today = np.fmax(robust.spread(moves), _LEAST_MOVE * robust.mean(np.abs(roots)))
            today[(robust.count(moves) < _FEWEST_MOVES) | (today == 0)] = np.nan
            usual = np.where(late, today, usual)
            self.moves = usual + _LEARNING * np.nan_to_num(today - usual)

        # Laid end to end, a meter's first and last two readings have strangers for neighbours.
        judged = np.zeros(roots.shape, dtype=np.bool_)
        judged[_NEIGHBOURS:-_NEIGHBOURS] = np.isfinite(roots[: -2 * _NEIGHBOURS])
        scaled = roots / (_SPIKE * usual)
        if not len(meters := np.flatnonzero((np.abs(np.diff(scaled, axis=0)) > 1).any(axis=0))):
            return np.empty(0), meters
        line = np.pad(scaled[:, meters].T.ravel(), 10)[:, None]
        high, higher = (
            spikes(line, np.array([limit]))[10:-10].reshape(len(meters), -1).T
            for limit in (1.0, _SLOW_SPIKE)
        )
        rows, columns = np.nonzero(high & judged[:, meters])
        at, known = stamps[rows, meters[columns]], stamps[rows + _NEIGHBOURS, meters[columns]]
        real = higher[rows, columns] | (known - at < _NEIGHBOURS * _SLOW_STEP)
        at, meters = at[real], meters[columns[real]]
        known = np.where(late[meters], closed or 0.0, known[real])
        for meter, time, detected in zip(meters.tolist(), at.tolist(), known.tolist(), strict=True):
            self.faults["spike"].append(Episode(meter, time, detected, time))
        return at, meters

    def merge(self) -> None:
        """Join a meter's faults of one kind that are within a day of each other."""
        for kind in NOTES.keys() - {"frozen"}:
            self.faults[kind] = merge_episodes(self.faults[kind], DAY)
