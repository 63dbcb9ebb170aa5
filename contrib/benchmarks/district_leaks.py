"""Leaks added to measured district inflows, and findings held against known leaks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

import pipewarden as pw

DAY = 86_400.0
_LASTS, _EVERY = 14 * DAY, 70 * DAY


@attrs.frozen
class Added:
    """A leak of `size` in the column `district`, which reaches that size after `ramp` seconds."""

    district: str
    start: float
    end: float
    size: float
    ramp: float


def schedule(
    readings: pw.Readings, first: float, share: float, seed: int, ramp: float = 0.0
) -> list[Added]:
    """Give each district a leak every ten weeks from `first` on, one district after another.

    A leak begins at a random hour, lasts a fortnight at its full size, and is left out if most of
    the readings of its first four days are missing.
    """
    rng, leaks = np.random.default_rng(seed), []
    every = _EVERY + 4 * ramp
    for turn, district in enumerate(rng.permutation(readings.ids).tolist()):
        size = share * float(np.nanmean(readings[district]))
        offset = first + turn * every / len(readings.ids)
        for week in np.arange(offset, readings.times[-1] - _LASTS - ramp - 7 * DAY, every):
            start = float(week + 3600 * rng.integers(7 * 24))
            if np.isfinite(readings.between(start, start + 4 * DAY)[district]).mean() > 0.5:
                leaks.append(Added(district, start, start + ramp + _LASTS, size, ramp))
    return leaks


def with_leaks(readings: pw.Readings, leaks: Iterable[Added]) -> pw.Readings:
    """Return the readings with the leaks' flows added."""
    values, times = readings.values.copy(), readings.times
    for leak in leaks:
        grown = np.clip((times - leak.start + 1) / (leak.ramp + 1), 0, 1)
        values[:, readings.index(leak.district)] += leak.size * grown * (times < leak.end)
    return attrs.evolve(readings, values=values)


def seconds(time: object) -> float:
    """Return a finding's time on the readings' clock."""
    return pw.to_seconds(time)  # type: ignore[arg-type]


def first_finding(leak: Added, findings: Sequence[pw.Finding], within: float) -> pw.Finding | None:
    """Return the first leak reported in a leak's district in the `within` seconds of its start."""
    for finding in findings:
        timely = 0 <= seconds(finding.detected) - leak.start <= within
        if finding.kind == "leak" and finding.location == leak.district and timely:
            return finding
    return None
