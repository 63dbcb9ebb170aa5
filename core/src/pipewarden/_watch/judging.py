"""Showing a detector what is new: from a checkpoint if it can resume, and else in a window."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import attrs
import numpy as np

from pipewarden._api.detection import completed, run_detector
from pipewarden._kernel.arrays import Array
from pipewarden._kernel.json import plain
from pipewarden._kernel.results import Result
from pipewarden._kernel.resuming import ResumableDetector
from pipewarden._kernel.roles import Detector
from pipewarden._kernel.tasks import Case
from pipewarden._watch.packing import pack, unpack
from pipewarden._watch.site import DAY
from pipewarden._watch.store import Bookmark, Store

LATENESS = 7 * DAY
"""Readings that are no later than this are always taken in, by going back to a checkpoint."""
KEPT = 28 * DAY
"""How much of the record is kept at least, and the window of a causal detector."""
_CHECKPOINTS = 3
"""The last one of each of three weeks: the oldest is then more than a week old."""


def _piece(case: Case, start: float, end: float = math.inf) -> Case:
    return attrs.evolve(
        case, readings=case.readings.between(start, end), rng=copy.deepcopy(case.rng)
    )


def resume(
    detector: ResumableDetector, case: Case, store: Store, changed_from: float
) -> list[Result]:
    """Carry on from the last checkpoint before `changed_from`, and store the new checkpoints."""
    bookmarks = [mark for mark in store.bookmarks() if mark.seen_until < changed_from]
    store.keep_checkpoints(bookmarks)
    times, classes = case.readings.times, detector.state_classes
    last = bookmarks[-1] if bookmarks else Bookmark(-math.inf, -math.inf)
    state = unpack(store.checkpoint(last), classes) if bookmarks else None
    this_week, results = times[-1] // LATENESS * LATENESS, []
    for end in (this_week - LATENESS, this_week, math.inf):
        if not np.any((times > last.seen_until) & (times < end)):
            continue
        piece = _piece(case, first_needed(last), end)
        result, checkpoint = detector.resume(piece, state)
        results.append(completed(detector, piece, result))
        first, seen = piece.readings.times[[0, -1]].tolist()
        last = Bookmark(seen, max(float(checkpoint.reread_from), first))
        # The next piece gets what the next run would, so that one run is like many.
        packed = pack(checkpoint.state, classes)
        state = unpack(packed, classes) if math.isfinite(end) else None
        store.put_checkpoint(last, packed)
        bookmarks.append(last)
    weekly = {mark.seen_until // LATENESS: mark for mark in bookmarks}
    store.keep_checkpoints(list(weekly.values())[-_CHECKPOINTS:])
    return results


def first_needed(bookmark: Bookmark) -> float:
    """Return the time from which a detector needs readings, to carry on from a checkpoint."""
    return min(bookmark.reread_from, math.nextafter(bookmark.seen_until, math.inf))


def slide(detector: Detector, case: Case, window: float | None, changed_from: float) -> Result:
    """Run a detector that saves nothing, on readings that include all from `changed_from` on.

    A causal one gets a window before these to learn from. Any other judges all that it gets as one,
    and so gets no more than the last window if that holds them.
    """
    if detector.causal:
        window = window or KEPT
        start = changed_from - window
        start = start // DAY * DAY if window >= DAY and math.isfinite(start) else start
    else:
        start = math.nextafter(case.readings.times[-1] - (window or DAY), math.inf)
        start = min(start, changed_from)
    return run_detector(detector, _piece(case, start))


def summed_up(old: Result, old_times: Array, new: Sequence[Result], times: Array) -> Result:
    """Return the last result for storing, with an `estimate` and `flags` at these `times`."""
    pieces = [(old_times, old), *((one.case.readings.times, one) for one in new if one.case)]
    arrays = {}
    for name, kind, blank in (("estimate", np.float32, np.nan), ("flags", np.bool_, False)):
        for own, result in pieces:
            if (values := getattr(result, name)) is None:
                continue
            if name not in arrays:
                arrays[name] = np.full((len(times), values.shape[1]), blank, kind)
            _, rows, theirs = np.intersect1d(times, own, True, return_indices=True)
            told = np.isfinite(values[theirs]) if name == "estimate" else values[theirs]
            arrays[name][rows] = np.where(told, values[theirs], arrays[name][rows])
    last = new[-1] if new else old
    return attrs.evolve(
        last,
        findings=(),
        case=None,
        warnings=tuple(dict.fromkeys(w for one in new or [old] for w in one.warnings)),
        details=plain(last.details),
        options=plain(last.options),
        estimate=arrays.get("estimate"),
        flags=arrays.get("flags"),
    )
