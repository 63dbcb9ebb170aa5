"""Findings under lasting ids, and the events that tell how they change."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import attrs

from pipewarden._kernel.clock import Time, to_seconds
from pipewarden._kernel.json import plain
from pipewarden._kernel.results import Finding
from pipewarden._report.places import current_candidates, current_place, interval, ranked_pipes

Change: TypeAlias = Literal["new", "updated", "closed"]

FEED = "feed"
"""The kind of the finding that `watch` itself makes when readings stop coming."""

_OUTRANKED = 1 / 3
"""A pipe this much less likely than the best is no longer where a crew should start."""
_GROWTH = 0.25
"""The share by which a size must have changed, beyond its own uncertainty, to be worth a word."""


@attrs.frozen
class Event:
    """A `change` to the finding `id`: it is `new`, `updated` or `closed`.

    `number` counts a site's events, so a handler can tell one that is delivered again. `time` is
    that of the newest reading then, and `finding` is as in `detect --json`.
    """

    number: int
    site: str
    id: str
    change: Change
    reason: str
    time: str | float | None
    finding: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        """Return what `--on-event` passes on."""
        return {"format": 1, **attrs.asdict(self)}

    @classmethod
    def from_dict(cls, body: dict[str, Any]) -> Event:
        """Undo `to_dict`."""
        return cls(**{name: body[name] for name in attrs.fields_dict(cls)})


@attrs.define(eq=False)
class Entry:
    """A finding, with the place and size that the last event gave, and the time when it began."""

    id: str
    finding: Finding
    since: float
    told_place: str | float | None
    told_size: float | None

    @property
    def status(self) -> str:
        """`open`, `ended`, or `withdrawn` if the detector has ceased to report it."""
        if self.finding.end is None:
            return "open"
        return "withdrawn" if self.finding.details.get("withdrawn") else "ended"


def _seconds(time: Time | None, default: float) -> float:
    return default if time is None else to_seconds(time)


def _onset(finding: Finding, default: float) -> float:
    return _seconds(finding.start, _seconds(finding.detected, default))


def _name(finding: Finding) -> tuple[str, str | float | None, float]:
    return finding.kind, finding.location, _seconds(finding.detected, math.inf)


def _places(finding: Finding) -> set[str | float | None]:
    return {
        finding.location,
        current_place(finding),
        *finding.candidates,
        *current_candidates(finding),
    }


def _likeness(entry: Entry, finding: Finding, judged_from: float) -> float:
    """Score two findings of one kind: 0 unless they share a time and a place."""
    old = entry.finding
    start = max(entry.since, _onset(finding, judged_from))
    if start >= _seconds(old.end, math.inf) or start > _seconds(finding.end, math.inf):
        return 0.0
    ours, theirs = _places(old), _places(finding)
    shared = len(ours & theirs) / len(ours | theirs)
    along = [[p for p in places if isinstance(p, int | float)] for places in (ours, theirs)]
    if all(along):  # Metres along a pipe never come out the same twice.
        shared = 1 / (1 + abs(along[0][0] - along[1][0]))
    return shared and shared + (old.location == finding.location) + (old.end is None)


@attrs.define(eq=False)
class Ledger:
    """Every finding of a site so far. `news` holds the events that are not yet stored."""

    entries: list[Entry] = attrs.Factory(list)
    event_count: int = 0
    news: list[tuple[Entry, Change, str]] = attrs.Factory(list)

    def follow(
        self,
        findings: Sequence[Finding],
        judged_from: float,
        now: Time,
        *,
        conclusive: bool,
        from_start: bool,
        told_until: float = -math.inf,
    ) -> None:
        """Bring the ledger up to a detector's findings in the readings from `judged_from` on.

        They are `from_start` if the detector saw the record begin. An unknown finding that had
        ended by `told_until` is history, and makes no event.
        """
        pairs = self._paired(findings, judged_from)
        confirmed = set(pairs.values())
        for entry in self.entries if conclusive else ():
            if entry not in confirmed and entry.status == "open" and entry.finding.kind != FEED:
                details = {**entry.finding.details, "withdrawn": True}
                entry.finding = attrs.evolve(entry.finding, end=now, details=details)
                self._tell(entry, "closed", "withdrawn")
        for index in sorted(range(len(findings)), key=lambda n: _name(findings[n])[2]):
            finding = findings[index]
            if index in pairs:
                self._revise(pairs[index], finding, -math.inf if from_start else judged_from)
                continue
            entry = self._add(finding, _onset(finding, judged_from))
            if _seconds(finding.end, math.inf) > told_until:
                self._tell(entry, "new", "found")
                if finding.end is not None:
                    self._tell(entry, "closed", "ended")

    def feed_stopped(self, last: Time, note: str) -> None:
        """Open a finding of the feed, unless one is open."""
        if not self._stoppages():
            finding = Finding(FEED, start=last, detected=last, note=note)
            self._tell(self._add(finding, to_seconds(last)), "new", "found")

    def feed_resumed(self, now: Time) -> None:
        """Close the finding of the feed, if one is open."""
        for entry in self._stoppages():
            entry.finding = attrs.evolve(entry.finding, end=now)
            self._tell(entry, "closed", "ended")

    def take_events(self, site: str, now: Time | None) -> list[dict[str, Any]]:
        """Return the news as numbered events, and forget them."""
        events = []
        for entry, change, reason in self.news:
            self.event_count += 1
            told = plain(now), plain(entry.finding)
            events.append(Event(self.event_count, site, entry.id, change, reason, *told).to_dict())
        self.news.clear()
        return events

    def _stoppages(self) -> list[Entry]:
        return [e for e in self.entries if e.finding.kind == FEED and e.status == "open"]

    def _paired(self, findings: Sequence[Finding], judged_from: float) -> dict[int, Entry]:
        """Pair findings with entries: by kind, place and time of detection, or else by likeness."""
        named: dict[object, list[Entry]] = {}
        for entry in self.entries:
            if entry.finding.detected is not None:
                named.setdefault(_name(entry.finding), []).append(entry)
        pairs = {
            index: twins.pop(0)
            for index, finding in enumerate(findings)
            if (twins := named.get(_name(finding)))
        }
        taken = set(pairs.values())
        free = [entry for entry in self.entries if entry not in taken]
        scored = [
            (score, index, entry)
            for index, finding in enumerate(findings)
            if index not in pairs
            for entry in free
            if entry.finding.kind == finding.kind
            and (score := _likeness(entry, finding, judged_from))
        ]
        for _, index, entry in sorted(scored, key=lambda match: -match[0]):
            if index not in pairs and entry not in taken:
                pairs[index] = entry
                taken.add(entry)
        return pairs

    def _add(self, finding: Finding, since: float) -> Entry:
        id_ = f"{finding.kind}-{len(self.entries) + 1}"
        self.entries.append(Entry(id_, finding, since, current_place(finding), finding.size))
        return self.entries[-1]

    def _revise(self, entry: Entry, finding: Finding, judged_from: float) -> None:
        old = entry.finding
        if entry.since < judged_from:
            # The detector no longer sees how it began, so what was said of that stands.
            if entry.status == "ended" and finding.end is not None:
                return
            finding = attrs.evolve(finding, start=old.start, detected=old.detected)
        entry.finding = finding
        if finding.end is not None:
            if old.end is None:
                self._tell(entry, "closed", "ended")
        elif old.end is not None:
            self._tell(entry, "updated", "reopened")
        elif _has_moved(entry.told_place, finding):
            self._tell(entry, "updated", "place")
        elif _has_changed_size(entry.told_size, finding):
            self._tell(entry, "updated", "size")

    def _tell(self, entry: Entry, change: Change, reason: str) -> None:
        entry.told_place, entry.told_size = current_place(entry.finding), entry.finding.size
        self.news.append((entry, change, reason))


def _has_moved(told: str | float | None, finding: Finding) -> bool:
    """Tell whether the place last told has ceased to be a good one, not merely the very best."""
    chances, places = ranked_pipes(finding), [current_place(finding), *current_candidates(finding)]
    if told == places[0]:
        return False
    if places[0] in chances:
        return chances.get(str(told), 0.0) < _OUTRANKED * max(chances.values())
    along = [
        place for place in (*places, *(interval(finding) or ())) if isinstance(place, int | float)
    ]
    if isinstance(told, int | float) and along:
        return not min(along) <= told <= max(along)
    return told not in places


def _has_changed_size(told: float | None, finding: Finding) -> bool:
    if told is None or finding.size is None:
        return told is None and finding.size is not None
    return abs(finding.size - told) > max(_GROWTH * abs(told), 2 * (finding.size_sd or 0.0))
