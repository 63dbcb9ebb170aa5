"""A stretch of readings that a detector holds against one sensor."""

from __future__ import annotations

from collections.abc import Iterable

import attrs


@attrs.define
class FaultEpisode:
    """Rows `first` to `last` of a sensor, with the alarm raised at the row `detected`.

    `over` says that good readings followed. `fault` is set if the alarm itself tells the type.
    `rivals` are sensors that were suspected of the same thing. `unchecked` says that the
    fault is known only from the sensor's own jump, as no other sensor tells its true value.
    """

    sensor: int
    first: int
    detected: int
    last: int
    over: bool = False
    fault: str | None = None
    p_value: float | None = None
    rivals: frozenset[int] = frozenset()
    unchecked: bool = False

    def later_than(self, skipped: int, armed: int) -> FaultEpisode | None:
        """Count rows from the row `skipped`, and hold the alarm back until the row `armed`."""
        detected, last = max(self.detected - skipped, armed), self.last - skipped
        first = max(self.first - skipped, 0)
        return (
            attrs.evolve(self, first=first, detected=detected, last=last) if last >= armed else None
        )


def merge_episodes(episodes: Iterable[FaultEpisode], gap: int) -> list[FaultEpisode]:
    """Join a sensor's episodes that are at most `gap` rows apart; return them as detected."""
    joined: list[FaultEpisode] = []
    for episode in sorted(episodes, key=lambda e: (e.sensor, e.first)):
        before = joined[-1] if joined and joined[-1].sensor == episode.sensor else None
        if before is None or episode.first > before.last + gap + 1:
            joined.append(episode)
            continue
        both = (before, episode)
        latest = max(both, key=lambda e: e.last)
        joined[-1] = attrs.evolve(
            min(both, key=lambda e: e.detected),
            first=before.first,
            last=latest.last,
            over=latest.over,
            fault=max(both, key=lambda e: e.last - e.first).fault,
        )
    return sorted(joined, key=lambda e: (e.detected, e.sensor))
