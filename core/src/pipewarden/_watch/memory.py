"""What one run of a watch leaves for the next, beside the detector's checkpoints."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from pipewarden._kernel import figures
from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.clock import Clock, Time
from pipewarden._kernel.results import Result
from pipewarden._tables.aligning import Log
from pipewarden._watch.ledger import Entry, Ledger
from pipewarden._watch.logbook import Logbook
from pipewarden._watch.packing import pack, unpack
from pipewarden._watch.store import Store


@attrs.define(eq=False)
class Memory:
    """How far a watch has come.

    The detector, whose `settings` and `case` are named by fingerprints, last started at `began`
    with these `sigmas`. The logbook is complete from `kept_from` on; `beat` is one of its common
    times, and `until` the last. `result` has no findings, which are in the ledger, and its
    `estimate` and `flags` belong to `result_times`. `arrived` is when new readings last came, by
    the computer's clock.
    """

    settings: str = ""
    case: str = ""
    time_flags: dict[str, str | None] = attrs.Factory(dict)
    sigmas: list[float | None] = attrs.Factory(list)
    began: float = math.inf
    kept_from: float = math.inf
    beat: float = 0.0
    until: Time | None = None
    result: Result = attrs.Factory(lambda: Result(inconclusive="No readings have come yet."))
    result_times: Array = attrs.Factory(lambda: np.empty(0))
    arrived: float = math.inf

    @property
    def whole(self) -> bool:
        """Whether all that the detector has seen is still kept, so that it can start over."""
        return self.kept_from <= self.began


_CLASSES = (
    *(Memory, Channel, Clock, Result, Ledger, Entry),
    *(kind for kind in vars(figures).values() if isinstance(kind, type) and attrs.has(kind)),
)


def _load(store: Store, name: str) -> Any:
    packed = store.part(name)
    try:
        return None if packed is None else unpack(packed, _CLASSES)
    except (ValueError, KeyError, TypeError):
        raise store.damaged() from None


def load_memory(store: Store) -> Memory:
    """Return how far the watch has come."""
    return _load(store, "memory") or Memory()


def load_ledger(store: Store) -> Ledger:
    """Return the findings so far."""
    return _load(store, "ledger") or Ledger()


def load_logbook(store: Store) -> Logbook | None:
    """Return the kept readings, or `None` before the first."""
    if not (stored := _load(store, "logbook")):
        return None
    dated, clock, rows, logs = stored
    logs = [Log(channel, rows[np.cumsum(steps)], values) for channel, steps, values in logs]
    return Logbook(dated, clock, rows, logs)


def save(store: Store, part: Memory | Ledger | Logbook) -> None:
    """Write a part of the state. A log's times go as steps through the rows, a byte or two each."""
    content: object = part
    if isinstance(part, Logbook):
        logs = []
        for log in part.logs:
            steps = np.diff(np.searchsorted(part.rows, log.times), prepend=0)
            small = np.min_scalar_type(steps.max(initial=0))
            logs.append((log.channel, steps.astype(small), log.values))
        content = part.dated, part.clock, part.rows, logs
    store.put_part(type(part).__name__.lower(), pack(content, _CLASSES))
