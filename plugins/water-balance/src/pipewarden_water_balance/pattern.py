"""A district's weekly pattern of use, and the night flow on which that pattern stands.

The flow in hour h of day d is `night[d] + use[weekday(d), h]`, with an error of `spread[h]`. A leak
raises every hour alike, so it moves `night` and leaves `use` as it is. Days begin at six in the
morning, so that each ends with a whole night. Districts are always the last axis.
"""

from __future__ import annotations

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_water_balance import robust

HOUR, DAY, WEEK = 3600.0, 86_400.0, 7
DAY_BEGINS = 6 * HOUR
FEWEST_DAYS = 7

_RECENT_DAYS = 14  # the daily shape follows the season this closely
_NIGHT_HOURS = 3
_OUTLIER = 2.5  # spreads, beyond which an hour counts no further (Huber)
_MEDIAN_ERROR = 0.6745  # of a Gaussian, in standard deviations
_RESOLUTION = 0.005  # of the mean flow: no meter is trusted further, however smooth its record
_USE_ERROR = 0.05  # the weather moves use by about this share, all day long
QUIET_HOURS = 12
_CLEARLY_LESS = 0.7
_LEAST_WEIGHT = 0.4  # of a whole day's, for a day to have a night flow


def day_numbers(wall_times: pw.Array) -> pw.Indices:
    """Return the day of each time; its remainder by seven is the weekday."""
    return np.floor((wall_times - DAY_BEGINS) / DAY).astype(np.intp)


def hourly_means(wall_times: pw.Array, flows: pw.Array) -> pw.Array:
    """Return the mean flow in each hour of one day's readings, (24, districts)."""
    hours = ((wall_times - DAY_BEGINS) % DAY // HOUR).astype(np.intp)
    member = (hours == np.arange(24)[:, None]).astype(flows.dtype)
    missing = np.isnan(flows)
    return robust.ratio(
        member @ np.where(missing, 0, flows), member @ (~missing).astype(flows.dtype)
    )


@attrs.frozen(eq=False)
class Pattern:
    """`use` (7, 24, districts) above the night flow, with each hour's `spread` and `weight`.

    `busiest` is each hour's highest use on any weekday, `quietest` lists the hours of least spread,
    and `typical` is the mean flow. All are NaN for a district that has too few days.
    """

    use: pw.Array
    busiest: pw.Array
    spread: pw.Array
    weight: pw.Array
    quietest: pw.Indices
    typical: pw.Array

    def night_flows(self, hours: pw.Array, days: pw.Indices) -> pw.Array:
        """Estimate the night flow of (days, 24, districts) from all hours, weekday corrected."""
        excess, limit = hours - self.use[days % WEEK], _OUTLIER * self.spread
        # One step of Huber's estimate, from the median of the quietest hours.
        start = robust.median(np.moveaxis(excess[:, self.quietest, np.arange(len(limit.T))], 1, 0))
        pull = np.minimum(np.maximum(excess - start[:, None], -limit), limit)
        there = pull == pull
        pull[~there] = 0
        total = np.einsum("dhk,hk->dk", there.astype(pull.dtype), self.weight)
        night = start + robust.ratio(np.einsum("dhk,hk->dk", pull, self.weight), total)
        return np.where(total >= _LEAST_WEIGHT, night, np.nan)

    def use_at(self, wall_times: pw.Array, centre: float) -> pw.Array:
        """Return the use at any times; hourly means stand `centre` seconds into their hour."""
        return interpolate(self.use.reshape(24 * WEEK, -1), wall_times, centre)


def interpolate(cycle: pw.Array, wall_times: pw.Array, centre: float) -> pw.Array:
    """Read the hourly values of a day or a week at any times."""
    position = (wall_times - DAY_BEGINS - centre) / HOUR
    hour = np.floor(position).astype(np.intp)
    hours = np.arange(hour.min(), hour.max() + 2)
    nearby = cycle[hours % len(cycle)]
    slopes = np.diff(nearby, axis=0)
    slopes[np.isnan(slopes)] = 0
    values = slopes[hour - hours[0]]
    values *= (position - hour).astype(cycle.dtype)[:, None]
    return np.asarray(values + nearby[hour - hours[0]])


def fit_pattern(hours: pw.Array, days: pw.Indices) -> Pattern:
    """Learn from the hourly means of successive days, (days, 24, districts), by median polish."""
    shape = robust.median(hours[-_RECENT_DAYS:])
    if np.isnan(shape).any():
        shape = np.where(np.isnan(shape), robust.median(hours), shape)
    levels = robust.median(np.moveaxis(hours - shape, 1, 0))
    # A running median over a week follows steps and the season, and leaves the weekdays.
    trend = robust.running_median(levels, WEEK)
    level_free = hours - trend[:, None]
    usual = robust.median(level_free)
    weekly, errors = _weekday_effects(level_free - usual, days)

    enough = robust.count(np.moveaxis(hours, 1, 0)) >= robust.count(usual) / 2
    ready = (enough & np.isfinite(levels)).sum(axis=0) >= FEWEST_DAYS
    typical = np.where(ready, robust.mean(np.abs(robust.mean(hours))), np.nan)
    typical = np.where(typical > 0, typical, np.nan)

    season = np.nan_to_num(robust.median(errors[-_RECENT_DAYS:]))
    spread = np.fmax(robust.spread(errors), robust.spread(errors[-_RECENT_DAYS:] - season))
    # A few weeks give a rough spread, so no hour is trusted much more than its neighbours.
    around = np.stack([np.roll(spread, shift, axis=0) for shift in (-1, 0, 1)])
    spread = np.maximum(np.maximum(spread, np.sqrt(robust.mean(around**2))), _RESOLUTION * typical)

    daily = usual + season
    daily = daily - robust.mean(np.sort(daily, axis=0)[:_NIGHT_HOURS]) + 0 * typical
    use = daily + weekly
    weight = _weights(errors, spread, daily, typical)
    quietest = np.argsort(spread, axis=0, kind="stable")[:QUIET_HOURS]
    return Pattern(use, use.max(axis=0), spread, weight, quietest, typical)


def _weights(errors: pw.Array, spread: pw.Array, use: pw.Array, typical: pw.Array) -> pw.Array:
    """Return each hour's share in the estimate of the night flow."""
    # Errors last for hours, so that a quiet hour deserves more than its inverse variance.
    quiet = np.nan_to_num((typical**2 / (spread**2 + (_USE_ERROR * use) ** 2)) ** 2)
    # The error of a tank's level cancels from one hour to the next, but only under even weights.
    even = (quiet > 0).astype(quiet.dtype)
    quiet, even = (robust.ratio(weight, weight.sum(axis=0)) for weight in (quiet, even))
    known = np.where(np.isnan(errors), 0, errors)
    scatter = [robust.spread(np.einsum("dhk,hk->dk", known, weight)) for weight in (quiet, even)]
    return np.where(scatter[1] < _CLEARLY_LESS * scatter[0], even, quiet)


def _weekday_effects(departures: pw.Array, days: pw.Indices) -> tuple[pw.Array, pw.Array]:
    """Return each weekday's own shape, and the errors that a new day would have about it.

    The shape is shrunk as far as chance explains it (James and Stein 1961), so that a weekend
    stands out wherever in the week it falls, and working days share what they know.
    """
    effects, errors = np.zeros((WEEK, *departures.shape[1:]), departures.dtype), departures.copy()
    noise = robust.median(np.abs(departures)) / _MEDIAN_ERROR
    for weekday in np.unique(days % WEEK):
        rows = days % WEEK == weekday
        alike = departures[rows]
        centre, weeks = robust.median(alike), robust.count(alike).astype(alike.dtype)
        own = centre + robust.mean(np.clip(alike - centre, -_OUTLIER * noise, _OUTLIER * noise))
        evidence = robust.mean(robust.ratio(weeks * own**2, noise**2 + 1e-3 * own**2))
        kept = 1 - 1 / np.fmax(evidence, 1)
        effects[weekday] = np.nan_to_num(kept * own)
        # Leaving a day out of its weekday's mean gives its error as a forecast.
        others = np.where(weeks > 1, (alike - own) / np.maximum(weeks - 1, 1), own)
        others = np.clip(others, -_OUTLIER * noise, _OUTLIER * noise)
        errors[rows] = alike - kept * (own - others)
    return effects, errors
