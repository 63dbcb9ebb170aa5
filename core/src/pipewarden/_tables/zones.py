"""Times on a named zone's clock, with the hour that comes twice told apart."""

from __future__ import annotations

import zoneinfo
from collections.abc import Iterable
from datetime import timedelta

import attrs
import numpy as np

from pipewarden._kernel.arrays import Indices, Mask
from pipewarden._kernel.clock import to_date, to_seconds
from pipewarden._kernel.errors import InputError, did_you_mean
from pipewarden._tables.times import Times


def _second_pass(times: Times, series: Iterable[Indices]) -> Mask:
    """Mark, in each sensor's own rows, a time no later than one that came shortly before it."""
    again = np.zeros(len(times.seconds), dtype=np.bool_)
    for rows in series:
        rows = rows[::-1] if times.seconds[rows[0]] > times.seconds[rows[-1]] else rows
        seconds = times.seconds[rows]
        behind = np.maximum.accumulate(np.append(-np.inf, seconds[:-1])) - seconds
        again[rows] = (behind >= 0) & (behind < 3600)
    return again


def in_zone(times: Times, name: str, series: Iterable[Indices]) -> Times:
    """Put the times on the zone's wall clock, with the offset from UTC that each then has."""
    try:
        zone = zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(name, zoneinfo.available_timezones())
        raise InputError(f'unknown time zone "{name}".{hint}') from None
    if times.offsets is not None:
        local = [
            zone.fromutc(to_date(t).replace(tzinfo=zone)) for t in times.seconds - times.offsets
        ]
    else:
        passes = zip(times.seconds, _second_pass(times, series), strict=True)
        local = [to_date(t).replace(tzinfo=zone, fold=int(again)) for t, again in passes]
    offsets = np.array([(zone.utcoffset(time) or timedelta()).total_seconds() for time in local])
    return attrs.evolve(times, seconds=np.array(list(map(to_seconds, local))), offsets=offsets)
