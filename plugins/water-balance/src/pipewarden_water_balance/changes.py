"""Steps and slow growth in the night flows of successive days, (days, districts).

A night flow is taken for a random walk seen through white noise, both learnt from the district's
own past. A change is judged by its score: its size over the standard deviation that these give it.
"""

from __future__ import annotations

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_water_balance import robust
from pipewarden_water_balance.pattern import WEEK

LONGEST_STEP = 6
"""A step is looked for among this many of the last days."""
_DAYS_BEFORE = 7
_LEAST_MEMORY = 0.5  # so that no single day is all that a step is measured from
_ONE_DAY = 1.6  # one high day is often a fire or a festival, so its score is divided by this
_LAG = 3  # days over which the walk is measured
_TREND_DAYS = 15
_TAIL = 0.93  # the quantile that sets the spread, high so that a district's odd days count
_SEASON = 0.015  # of the mean flow: what the season moves the night flow by in some weeks
_RESOLUTION = 0.003  # of the mean flow
_LEAST_WALK = 0.03  # of the white variance, each day
_SMALL_SAMPLE = 6.0  # a spread from n days is widened by 1 + this / n, much as Student's t is
_LONGEST_WALK = 28  # days, after which the season has wandered as far as it will
_GROWTH_WEEKS = (2, 4, 6)

_FEWEST_PEERS = 2
_PEERS_MOVE = 1.0  # the score above which the other districts are taken to move together
_PEER_ERROR = 0.5  # districts answer the same weather this differently


@attrs.frozen(eq=False)
class Wander:
    """The variances of a night flow's `white` noise and of a day of its `walk`."""

    white: pw.Array
    walk: pw.Array


def fit_wander(nights: pw.Array, typical: pw.Array) -> Wander:
    """Learn both from the variogram at two lags, without the trend and the rare steps."""

    def variance(lag: int) -> pw.Array:
        changes = nights[lag:] - nights[:-lag]
        changes -= robust.running_median(changes, _TREND_DAYS)
        return robust.spread(changes, _TAIL) ** 2

    near, far = variance(1), variance(_LAG)
    widening = (1 + _SMALL_SAMPLE / np.maximum(robust.count(nights), 1)) ** 2
    near = np.where(np.isnan(near), far, near)
    walk = np.clip(np.nan_to_num(far - near) / (_LAG - 1), 0, near)
    white = np.maximum(widening * (near - walk) / 2, (_RESOLUTION * typical) ** 2)
    return Wander(white, np.maximum(widening * walk, _LEAST_WALK * white))


def beyond_peers(rise: pw.Array, sd: pw.Array, typical: pw.Array, seen: pw.Array) -> pw.Array:
    """Return the score of each rise, less what is `seen` in the other districts at that time."""
    if rise.shape[-1] <= _FEWEST_PEERS:
        return rise / sd
    together = _peer_median(seen / np.where(np.isnan(sd), robust.mean(sd), sd))
    shared = np.fmax(together * sd, _peer_median(seen / typical) * typical)
    shared = np.where(together > _PEERS_MOVE, shared, np.fmax(together, 0) * sd)
    return np.asarray((rise - shared) / np.hypot(sd, _PEER_ERROR * shared))


def _peer_median(values: pw.Array) -> pw.Array:
    """Return the lower median of the others, as a district among the higher half sees it."""
    peers = np.isfinite(values).sum(axis=-1, keepdims=True) - 1
    middle = np.take_along_axis(np.sort(values, axis=-1), np.maximum(peers - 1, 0) // 2, axis=-1)
    return np.where(peers >= _FEWEST_PEERS, middle, np.nan)


@attrs.frozen(eq=False)
class Change:
    """Each district's likeliest change: `size` above the night flow `before`, in the last `days`.

    `score` is 0 where there is none.
    """

    score: pw.Array
    size: pw.Array
    sd: pw.Array
    before: pw.Array
    days: pw.Indices


def _strongest(scores: pw.Array, *fields: pw.Array) -> Change:
    scores = np.where(np.isnan(scores), 0, scores)
    best = scores.argmax(axis=0), np.arange(scores.shape[1])
    score, size, sd, before, days = (
        np.broadcast_to(field, scores.shape)[best] for field in (scores, *fields)
    )
    return Change(score, size, sd, before, days.astype(np.intp))


# Each row marks the days on one side of a step that is tried. The day of the onset belongs to
# neither side, so each step is tried with and without it.
_AGO = np.arange(LONGEST_STEP + 1 + _DAYS_BEFORE)[::-1].astype(robust.SINGLE)
_SPANS = np.repeat(np.arange(1, LONGEST_STEP + 1), 2)[:, None]
_NEWEST = _SPANS + np.arange(len(_SPANS))[:, None] % 2
_AFTER = (_AGO < _SPANS).astype(robust.SINGLE)
_BEFORE = ((_AGO >= _NEWEST) & (_AGO < _NEWEST + _DAYS_BEFORE)).astype(robust.SINGLE)
_SO_FAR = np.tri(len(_AGO), dtype=robust.SINGLE)[:-1]
_AFTER_SO_FAR, _BEFORE_SO_FAR = _AFTER[:, None] * _SO_FAR, _BEFORE[:, None] * _SO_FAR


def steps(
    nights: pw.Array, days: pw.Indices, steady: pw.Indices, wander: Wander, typical: pw.Array
) -> tuple[Change, Change]:
    """Return the likeliest rise and fall within the `steady` days since the last known change."""
    nights, days = nights[-len(_AGO) :], days[-len(_AGO) :]
    values, measured = (
        np.where(np.isnan(nights), 0, nights),
        np.isfinite(nights).astype(robust.SINGLE),
    )
    there = measured * (_AGO[:, None] < steady)
    # The steady Kalman filter of a walk in white noise forgets at this rate (Muth 1960).
    half = wander.walk / wander.white / 2
    memory = np.maximum(1 + half - np.sqrt(half**2 + 2 * half), _LEAST_MEMORY)
    fading = there * memory ** _AGO[:, None]

    def mean(window: pw.Array, weights: pw.Array) -> pw.Array:
        return robust.ratio(window @ (weights * values), window @ weights)

    level = mean(_BEFORE, fading)
    size = mean(_AFTER, there) - level
    after, before = _AFTER @ there, _BEFORE @ fading
    white = robust.ratio(after, after**2) + robust.ratio(_BEFORE @ fading**2, before**2)
    # A day's walk counts by the square of the weight that it puts between the two means.
    between = (_BEFORE_SO_FAR @ fading) / np.where(before > 0, before, np.nan)[:, None]
    between -= (_AFTER_SO_FAR @ there) / np.maximum(after, 1)[:, None]
    walked = np.minimum(np.abs(np.diff(days)), _LONGEST_WALK).astype(robust.SINGLE) @ between**2
    sd = np.sqrt(wander.white * white + wander.walk * walked)

    # Every day after a step must be more than half way there.
    recent = np.where(there > 0, nights, np.nan)[::-1][:LONGEST_STEP]
    lowest = np.fmin.accumulate(recent)[_SPANS[:, 0] - 1] - level
    highest = np.fmax.accumulate(recent)[_SPANS[:, 0] - 1] - level
    seen = np.fmax(size, mean(_AFTER, measured) - mean(_BEFORE, measured))
    rises = beyond_peers(size, sd, typical, seen) / np.where(after > 1, 1, _ONE_DAY)
    rises = np.where((there[-1] > 0) & (lowest > size / 2), rises, 0)
    falls = np.where((there[-1] > 0) & (after > 1) & (highest < size / 2), -size / sd, 0)
    fields = size, sd, level, _SPANS.astype(np.float64)
    return _strongest(rises, *fields), _strongest(falls, *fields)


def growth(nights: pw.Array, wander: Wander, typical: pw.Array) -> Change:
    """Return the likeliest rise of the last week's median over that of some weeks before."""
    weeks = np.moveaxis(nights.reshape(-1, WEEK, nights.shape[1]), 1, 0)
    counts = robust.count(weeks)
    medians = np.where(counts > WEEK / 2, robust.median(weeks), np.nan)
    spans = np.array(_GROWTH_WEEKS)
    # The higher of two weeks, so that the return from a holiday week is no growth.
    before = np.maximum(medians[-1 - spans], medians[-2 - spans])
    size = np.minimum(medians[-1], robust.median(nights[-3:])) - before
    sd = np.sqrt(np.pi / WEEK * wander.white + WEEK * wander.walk + (_SEASON * typical) ** 2)
    days = WEEK * (spans[:, None] + 1.0)
    return _strongest(beyond_peers(size, sd, typical, size), size, sd, before, days)


def split_hour(excess: pw.Array, weight: pw.Array, size: float) -> int:
    """Return the first hour of (days, 24) that is `size` higher, by weighted least squares."""
    missing = np.isnan(excess).ravel()
    side = np.where(missing, 0, (weight * (excess / size - 0.5).clip(-1, 1)).ravel())
    return int(np.where(missing, np.inf, side.cumsum() - side).argmin())
