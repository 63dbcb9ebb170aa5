"""Time as a number of seconds, and as the user wrote it."""

from __future__ import annotations

from datetime import datetime, timedelta
from typing import Any, SupportsIndex, TypeAlias

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array

EPOCH = datetime(2001, 1, 1)
"""Dates count seconds from this Monday midnight, so `t % 86400` is the time of day."""

Time: TypeAlias = float | datetime


class LocalDate(datetime):
    """A date on the wall clock, which a change of clocks has put `ahead` of the record's own."""

    ahead = 0.0

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return (*super().__reduce_ex__(protocol), vars(self))


def to_seconds(time: Time) -> float:
    """Return a time on the readings' clock: a date as seconds since `EPOCH`, a number as it is."""
    if isinstance(time, datetime):
        return (time.replace(tzinfo=None) - EPOCH).total_seconds() - getattr(time, "ahead", 0.0)
    return float(time)


def to_date(seconds: float) -> datetime:
    """Return the date `seconds` after `EPOCH`, to the microsecond."""
    return EPOCH + timedelta(seconds=float(seconds))


def time_text(time: Time | None) -> str:
    """Write a time for people: a date without needless seconds, or elapsed seconds."""
    if isinstance(time, datetime):
        return time.isoformat(" ", "auto" if time.second or time.microsecond else "minutes")
    return "" if time is None else f"{time:.10g} s"


@attrs.frozen
class Clock:
    """How a record's seconds, which run evenly, relate to UTC and to the local wall clock.

    They are `utc_offset` ahead of UTC, if that is known. `changes` holds the rising times at which
    the wall clock is set, each with how far it is ahead of the record's seconds from then on.
    """

    utc_offset: float | None = None
    changes: tuple[tuple[float, float], ...] = ()

    def ahead(self, seconds: Array | float) -> Array:
        """Return how far the wall clock is ahead at these times."""
        starts, shifts = np.array([(-np.inf, 0.0), *self.changes]).T
        return np.asarray(shifts[np.searchsorted(starts, seconds, side="right") - 1])

    def date(self, seconds: float) -> datetime:
        """Return what the wall clock shows at this time."""
        if not (ahead := float(self.ahead(seconds))):
            return to_date(seconds)
        shown = to_date(seconds + ahead)
        date = LocalDate.combine(shown.date(), shown.time())
        date.ahead = ahead
        return date

    def seconds(self, date: datetime) -> float:
        """Return the first time at which the wall clock shows this date, or has passed it."""
        shown = to_seconds(date)
        if getattr(date, "ahead", 0.0):
            return shown
        periods = [(-np.inf, 0.0), *self.changes]
        ends = [start for start, _ in self.changes] + [np.inf]
        return next(
            max(start, shown - ahead)
            for (start, ahead), end in zip(periods, ends, strict=True)
            if shown - ahead < end
        )
