"""Time as a number of seconds, and as the user wrote it."""

from __future__ import annotations

from datetime import datetime, timedelta
from typing import TypeAlias

EPOCH = datetime(2001, 1, 1)
"""Dates count seconds from this Monday midnight, so `t % 86400` is the time of day."""

Time: TypeAlias = float | datetime


def to_seconds(time: Time) -> float:
    """Return a time on the readings' clock: a date as seconds since `EPOCH`, a number as it is."""
    if isinstance(time, datetime):
        return (time.replace(tzinfo=None) - EPOCH).total_seconds()
    return float(time)


def to_date(seconds: float) -> datetime:
    """Return the date `seconds` after `EPOCH`, to the microsecond."""
    return EPOCH + timedelta(seconds=float(seconds))


def time_text(time: Time | None) -> str:
    """Write a time for people: a date without needless seconds, or elapsed seconds."""
    if isinstance(time, datetime):
        return time.isoformat(" ", "auto" if time.second or time.microsecond else "minutes")
    return "" if time is None else f"{time:.10g} s"
