"""Stretches of a record: runs of a mask, and episodes in which something was wrong."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeVar

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask


@attrs.frozen
class Episode:
    """A stretch in which something was wrong with `subject`: a column, a node or a link.

    It showed first at `start` and last at `last`, and the alarm was raised at `detected`. These
    are times or row numbers, as the caller likes. `over` says that good readings followed.
    A detector that knows more about its episodes adds fields in a subclass.
    """

    subject: int
    start: float
    detected: float
    last: float
    over: bool = False
    p_value: float | None = None

    @property
    def end(self) -> float | None:
        """The `end` of a finding: None while the episode lasts."""
        return self.last if self.over else None


_Episode = TypeVar("_Episode", bound=Episode)


def runs(mask: Mask, *, gap: int = 0, shortest: int = 1) -> Indices:
    """Return each run of true rows as a row `(first, stop)`, which slices it.

    Runs at most `gap` rows apart are joined, and then those under `shortest` rows are dropped.
    """
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    if gap:
        joints = 2 * np.flatnonzero(edges[2::2] - edges[1:-1:2] <= gap) + 1
        edges = np.delete(edges, np.concatenate([joints, joints + 1]))
    found = edges.reshape(-1, 2)
    return found[found[:, 1] - found[:, 0] >= shortest]


def steady_runs(values: Array) -> Indices:
    """Cut (times, sensors) into `(first, stop)` runs in which no sensor changes its reading.

    A gap changes nothing: a reading is compared with the sensor's last one in the same run.
    """
    table = values.reshape(len(values), -1) if len(values) else np.empty((0, 0))
    rows = np.arange(len(table))[:, None]
    before = np.maximum.accumulate(np.where(np.isnan(table), 0, rows), axis=0)[:-1]
    changed = np.abs(table[1:] - np.take_along_axis(table, before, axis=0)) > 0
    compared_with = np.where(changed, before, -1).max(axis=1, initial=-1)
    firsts = [0] if len(table) else []
    for row in np.flatnonzero(compared_with >= 0).tolist():
        if compared_with[row] >= firsts[-1]:
            firsts.append(row + 1)
    edges = np.array([*firsts, len(table)], dtype=np.intp)
    return np.column_stack([edges[:-1], edges[1:]])


def find_episodes(mask: Mask, times: Array, *, gap: int = 0, shortest: int = 1) -> list[Episode]:
    """Return an episode for each of the `runs` in each column of a mask, in order of detection.

    An episode is detected once it is `shortest` rows long, and over after more than `gap` rows.
    """
    table = mask[:, None] if mask.ndim == 1 else mask
    found = []
    for column in np.flatnonzero(table.any(axis=0)).tolist():
        for first, stop in runs(table[:, column], gap=gap, shortest=shortest).tolist():
            armed = first + shortest - 1
            alarm = armed + int(np.argmax(table[armed:stop, column]))
            start, detected, last = times[[first, alarm, stop - 1]].tolist()
            found.append(Episode(column, start, detected, last, over=stop + gap < len(table)))
    return sorted(found, key=_order_of_detection)


def group_episodes(episodes: Iterable[_Episode], gap: float = 0.0) -> list[list[_Episode]]:
    """Group each subject's episodes where one starts at most `gap` after the others' `last`."""
    groups: list[list[_Episode]] = []
    reach = -np.inf
    for episode in sorted(episodes, key=lambda episode: (episode.subject, episode.start)):
        if not groups or groups[-1][0].subject != episode.subject or episode.start > reach:
            groups.append([])
            reach = -np.inf
        groups[-1].append(episode)
        reach = max(reach, episode.last + gap)
    return groups


def merge_episodes(episodes: Iterable[_Episode], gap: float = 0.0) -> list[_Episode]:
    """Join each of the `group_episodes` into one, and return them in order of detection.

    The joined episode keeps the other fields of the one that was detected first.
    """
    joined = []
    for group in group_episodes(episodes, gap):
        latest = max(group, key=lambda episode: (episode.last, episode.over))
        earliest = min(group, key=_order_of_detection)
        joined.append(
            attrs.evolve(earliest, start=group[0].start, last=latest.last, over=latest.over)
        )
    return sorted(joined, key=_order_of_detection)


def _order_of_detection(episode: Episode) -> tuple[float, int]:
    return episode.detected, episode.subject
