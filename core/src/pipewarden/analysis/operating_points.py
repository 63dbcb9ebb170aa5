"""Snapshots grouped by time of day and by how the network is run.

A leak runs by night as by day, while an error of demand follows the consumers and one of resistance
the square of the flow. Keeping operating points apart is what tells the three apart, and a few
linearisations then serve a whole record.
"""

from __future__ import annotations

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden.analysis.snapshots import Snapshots, group_means

HOUR, DAY = 3600.0, 86400.0
_SLOTS = 6  # of four hours, which is about how long the night's minimum lasts
_MOST_POINTS = 16
_MOST_VALUES = 450  # points times measurements: a test's cost grows with the cube of this
_MOST_SLOT_VALUES = 1000  # the time of day matters most, so it may cost more
_FEWEST_DAYS = 3  # of each kind, for its mean to leave most of the scatter to be seen
_FEWEST_SNAPSHOTS = 8  # of an operating point in the baseline, for its mean to be worth having


@attrs.frozen(eq=False)
class OperatingPoints:
    """The operating point and the day of each snapshot, and each point's time of day in seconds.

    A day begins with the night's minimum, and days are counted from 0 through all records. `counts`
    holds the rows in each snapshot, by which means are weighted, and `weekend` marks Saturdays and
    Sundays.
    """

    of_snapshot: Indices
    days: Indices
    clock: Array
    counts: Indices
    weekend: Mask

    @classmethod
    def of(
        cls, snapshots: Snapshots, load: Array, reference: Mask, measurements: int
    ) -> OperatingPoints:
        """Cut the day into slots around the least `load`, then split slots where pumps switch.

        Every point has snapshots of the `reference` period, as far as that covers the day.
        """
        slots = min(_SLOTS, max(_MOST_SLOT_VALUES // measurements, 1))
        width = DAY / slots
        hours = np.where(reference, snapshots.wall_times % DAY // HOUR, -1).astype(np.intp)
        profile = group_means(load, hours, 24)
        profile[np.isnan(profile)] = np.nanmean(profile)
        spans = (np.arange(24)[:, None] + np.arange(round(width / HOUR))) % 24
        elapsed = snapshots.wall_times - HOUR * np.argmin(profile[spans].sum(axis=1))
        slot = (elapsed % DAY // width).astype(np.intp)
        covered = np.unique(slot[reference])
        apart = (slot[:, None] - covered + slots // 2) % slots - slots // 2
        points = np.abs(apart).argmin(axis=1)
        clock = list(covered * width)

        states = snapshots.roles.states(snapshots.values)
        while states.size and len(clock) < min(_MOST_POINTS, _MOST_VALUES // measurements):
            members = np.eye(len(clock))[points[reference]].T
            on = members @ states[reference]
            fewer = np.minimum(on, members.sum(axis=1, keepdims=True) - on)
            point, switch = np.unravel_index(np.argmax(fewer), fewer.shape)
            if fewer[point, switch] < _FEWEST_SNAPSHOTS:
                break
            points[(points == point) & states[:, switch]] = len(clock)
            clock.append(clock[point])
        weekend = snapshots.wall_times // DAY % 7 >= 5
        days = np.unique(
            np.column_stack([snapshots.part, elapsed // DAY]), axis=0, return_inverse=True
        )
        return cls(points, days[1].ravel(), np.array(clock), snapshots.counts, weekend)

    def __len__(self) -> int:
        return len(self.clock)

    def weights(self, among: Mask) -> Array:
        """Return the weight of each of these snapshots in its point's mean, (points, snapshots)."""
        members = (self.of_snapshot == np.arange(len(self))[:, None]) * (among * self.counts)
        return np.asarray(members / np.maximum(members.sum(axis=1, keepdims=True), 1))

    def means(self, values: Array, among: Mask) -> Array:
        """Average the values of these snapshots at each point; NaN where a point has none."""
        return weighted_means(self.weights(among), values)

    def usual(self, values: Array, reference: Mask) -> Array:
        """Return for each snapshot the `reference` period's mean at its point, on its kind of day.

        Weekends count apart only at the points that have several days of each kind.
        """
        kinds = [reference & ~self.weekend, reference & self.weekend]
        days = [np.unique((self.days * len(self) + self.of_snapshot)[kind]) for kind in kinds]
        fewest = np.min([np.bincount(own % len(self), minlength=len(self)) for own in days], axis=0)
        means = np.array([self.means(values, kind) for kind in kinds])
        apart = (fewest >= _FEWEST_DAYS)[:, None] & np.isfinite(means).all(axis=0)
        means = np.where(apart, means, self.means(values, reference))
        return np.asarray(means[self.weekend * 1, self.of_snapshot])

    def samples(self, among: Mask, most: int) -> list[Indices]:
        """Pick up to `most` of these snapshots at each point, spread over time; else any there."""
        samples = []
        for point in range(len(self)):
            there = self.of_snapshot == point
            members = np.flatnonzero(there & among if (there & among).any() else there)
            # Golden-ratio steps do not fall into step with the hours of a slot.
            rows = np.cumsum(self.counts[members])
            spread = np.searchsorted(rows, (0.5 + 0.618034 * np.arange(most)) % 1 * rows[-1])
            samples.append(members if len(members) <= most else members[np.unique(spread)])
        return samples


def weighted_means(weights: Array, values: Array) -> Array:
    """Return a mean of the values for each row of weights, skipping gaps; NaN if all are."""
    totals = weights @ np.isfinite(values)
    return np.asarray(weights @ np.nan_to_num(values) / np.where(totals, totals, np.nan))
