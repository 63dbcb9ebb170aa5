"""Runs of readings far above the expected flow, or back at it, (readings, districts)."""

from __future__ import annotations

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_water_balance.pattern import HOUR


@attrs.frozen
class RunRule:
    """A run counts once it has so many `readings` and has lasted so many `seconds`."""

    readings: int
    seconds: float


SHORT_RUN = RunRule(3, HOUR / 2)  # one or two readings are a spike
LONG_RUN = RunRule(6, 6 * HOUR)


@attrs.define(eq=False)
class Runs:
    """Each district's current run: its `start`, its `length` in readings and their `total`."""

    start: pw.Array
    length: pw.Array
    total: pw.Array

    @classmethod
    def none(cls, districts: int) -> Runs:
        """Return no runs."""
        return cls(*np.zeros((3, districts)))

    def extend(
        self, rule: RunRule, times: pw.Array, excess: pw.Array, inside: pw.Mask, outside: pw.Mask
    ) -> list[tuple[int, int, float, float]]:
        """Take more readings, of which those neither `inside` nor `outside` a run are passed over.

        Return the district, row, start and mean excess of each district's first run that counts.
        """
        self.length[~inside.any(axis=0) & outside.any(axis=0)] = 0
        columns = np.flatnonzero(inside.any(axis=0))
        if not len(columns):
            return []
        inside, outside = inside[:, columns], outside[:, columns]
        rows = np.arange(1, len(times) + 1)[:, None]
        broken = np.maximum.accumulate(np.where(outside, rows, 0), axis=0)

        def since_broken(values: pw.Array, carried: pw.Array) -> pw.Array:
            sums = np.cumsum(np.vstack([carried, values]), axis=0)
            return sums[1:] - np.where(broken, np.take_along_axis(sums, broken, axis=0), 0)

        going = self.length[columns] > 0
        length = since_broken(inside.astype(np.float64), self.length[columns])
        total = since_broken(np.where(inside, excess[:, columns], 0), going * self.total[columns])
        opened = np.maximum.accumulate(np.where(inside & (length == 1), rows, 0), axis=0)
        start = np.where(opened, times[opened - 1], self.start[columns])
        self.start[columns], self.length[columns] = start[-1], length[-1]
        self.total[columns] = total[-1]
        counts = inside & (length >= rule.readings) & (times[:, None] - start >= rule.seconds)
        firsts = [(int(counts[:, k].argmax()), k) for k in np.flatnonzero(counts.any(axis=0))]
        return [
            (int(columns[k]), row, float(start[row, k]), float(total[row, k] / length[row, k]))
            for row, k in firsts
        ]
