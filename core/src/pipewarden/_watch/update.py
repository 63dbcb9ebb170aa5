"""What a run of a watch returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs

from pipewarden._kernel.clock import Time
from pipewarden._kernel.json import plain
from pipewarden._kernel.results import Result
from pipewarden._watch.ledger import Entry, Event, Ledger
from pipewarden._watch.memory import Memory, load_ledger, load_memory
from pipewarden._watch.store import Store


@attrs.frozen(eq=False)
class Update:
    """A site after a run: the `events` that are news, and a `result` with every finding so far.

    `until` is the time of the newest reading. `errors` says which exports could not be read and
    which events not delivered; the next run tries these again.
    """

    site: str
    result: Result
    events: Sequence[Event] = ()
    errors: Sequence[str] = ()
    until: Time | None = None
    entries: Sequence[Entry] = attrs.field(default=(), repr=False)

    @property
    def ids(self) -> list[str]:
        """The lasting id of each of the result's findings."""
        return [entry.id for entry in self.entries]

    def to_dict(self) -> dict[str, Any]:
        """Return what `watch --json` prints."""
        document = self.result.to_dict()
        document["findings"] = [
            {"id": entry.id, "status": entry.status, **finding}
            for entry, finding in zip(self.entries, document["findings"], strict=True)
        ]
        return document | {
            "site": self.site,
            "until": plain(self.until),
            "events": [event.to_dict() for event in self.events],
            "errors": list(self.errors),
        }


def recall(site: str, store: Store) -> Update:
    """Return what a state file holds, without reading anything else."""
    return described(site, store, load_memory(store), load_ledger(store))


def described(site: str, store: Store, memory: Memory, ledger: Ledger) -> Update:
    """Return a state's findings, and the events that have not been shown."""
    result, entries = memory.result, ledger.entries
    return Update(
        site,
        attrs.evolve(result, findings=[entry.finding for entry in entries]),
        [Event.from_dict(body) for body in store.unshown()],
        until=memory.until,
        entries=entries,
    )
