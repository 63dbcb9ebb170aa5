"""The search for a leak, and then its size and the probability of each place.

Until there is a leak, the hypotheses are a leak at a few places from each of a few onsets. An
accepted leak's size joins the filter's state. Each of the model's places then has the hypothesis
that the leak is there, and not where the filter has it; the filter follows their weighted mean.
"""

from __future__ import annotations

import attrs
import numba
import numpy as np
from scipy.special import ndtr, ndtri

import pipewarden as pw
from pipewarden_enkf_fdia.innovation.glr import LEAK, LEAK_PLACE, GlrSums
from pipewarden_enkf_fdia.innovation.kalman import ExtendedKalmanFilter
from pipewarden_enkf_fdia.innovation.selection import ROOM, LeakClaim

HOUR, DAY = 3600.0, 86_400.0
HORIZONS = (HOUR, DAY)
"""The first two onsets are renewed after these seconds, and so measure what would have shown."""
_ONSETS = 12
"""With the others thinned by age and score, one is always near a leak's true onset."""
_OLDEST = 3 * DAY
_SHARES = 6
"""A leak gets a third of `pfa`, and its search over places and onsets is two tests a row."""
_PATIENCE, _PLAIN = 1.5 * HOUR, 400.0
"""A meter has until a leak is this old, or has this score, to prove that it is the one at fault.
A step explains at most 8/9 of a drift, so by that score a drift leads clearly."""
_FEWEST_ROWS = 3
"""A leak that is gone in fewer rows was a spike, or the misfit of a sudden manoeuvre."""
_CONFIRMING = 4.0
"""Standard deviations that its size must still have then."""
NEAR_ZERO, _HOLD = 2.5, 15
"""A leak within these standard deviations of nothing, for these rows, has stopped."""
_DAILY_CHANGE = 0.1
"""The share by which a leak may change unnoticed in a day, as it follows the pressure."""
_POINTS = 8
"""Places whose probability is given, for each interval between two of the model's."""
_FIRST_IMPRESSION = 4.0
"""The few places tried are only a rough guide, and lower no log probability by more than this."""
_ELSEWHERE = 0.01
"""The chance that a further change is not at the place of the leak that is known."""
_PLACING_ROWS = 8
"""The filter's place is renewed in each of so many rows after a change, and then once in them."""


@attrs.define
class LeakEpisode:
    """A leak in the filter, in SI. It is only suspected until it is `detected`.

    `probability` is that of each of the search's `points`, and `location` its median at the alarm.
    `walk` is the variance that recent changes add to the size in a second.
    """

    start: float
    probability: pw.Array
    log_prior: pw.Array
    p_value: float
    rows: int
    size: float = 0.0
    deviation: float = 0.0
    peak: float = 0.0
    walk: float = 0.0
    volume: float = 0.0
    location: float = 0.0
    detected: float | None = None
    end: float | None = None
    last: float = 0.0
    fell_at: float | None = None
    rows_unchanged: int = 0
    rows_gone: int = 0


@attrs.define
class LeakSearch:
    """The leaks so far: the `current` one, and those `over`. Sizes are in SI.

    A leak's probability is given at the `points`, in metres. A row of `weights` holds the share of
    each of the model's `places` in one of them, and a row of `tried` in a place tried. Leaks under
    `smallest` are not reported, and those over `largest` are not believed. `resolution` has a row
    for each of the `HORIZONS`: how many have passed, and the sum and the latest of the standard
    deviation of a leak at the worst place at their ends. `calm_rows` counts the rows since the
    last manoeuvre. `undecided` is the onset of a leak that a meter contests, and the latest time.
    """

    places: pw.Array
    points: pw.Array
    weights: pw.Array
    tried: pw.Array
    smallest: float
    largest: float
    onsets: pw.Array = attrs.Factory(lambda: np.zeros(_ONSETS))
    resolution: pw.Array = attrs.Factory(lambda: np.zeros((len(HORIZONS), 3)))
    threshold: float = np.inf
    calm_rows: int = 0
    undecided: tuple[float, float] | None = None
    current: LeakEpisode | None = None
    over: list[LeakEpisode] = attrs.Factory(list)
    _first: int = 0

    @classmethod
    def along(
        cls, places: pw.Array, meters: pw.Array, tried: int, smallest: float, largest: float
    ) -> LeakSearch:
        """Prepare to search at so many `tried` places, on a pipe with flow meters at `meters`."""
        edges = np.linspace(places[0], places[-1], _POINTS * (len(places) - 1) + 1)
        points = (edges[1:] + edges[:-1]) / 2
        weights = nearness(points, places)
        # A leak is wholly on one side of a meter.
        for meter in meters[(meters > places[0]) & (meters < places[-1])]:
            same_side = weights * ((points > meter)[:, None] == (places > meter))
            kept = same_side.sum(axis=1, keepdims=True)
            np.divide(same_side, kept, out=weights, where=kept > 0)
        shares = nearness(np.linspace(places[0], places[-1], tried), places)
        return cls(places, points, weights, shares, smallest, largest)

    @property
    def found(self) -> list[LeakEpisode]:
        """The leaks for which an alarm was raised."""
        return [x for x in (*self.over, self.current) if x and x.detected is not None]

    def shares(self, leak: LeakEpisode) -> pw.Array:
        """Return the probability that the leak is at each of the model's places."""
        return leak.probability @ self.weights

    def begin(self, sums: GlrSums, kalman: ExtendedKalmanFilter, time: float) -> None:
        """Add the hypotheses to a new filter, and give it a leak that was known before."""
        self._first, self.onsets[:] = len(sums.kind), time
        sums.resize(LEAK, _ONSETS * len(self.tried))
        if self.current and self.current.detected is None:
            self.current = None
        if leak := self.current:
            leak.log_prior = np.log(leak.probability + 1e-300)
            kalman.set_leak(leak.size, leak.deviation**2 + (_DAILY_CHANGE * leak.size) ** 2)
            kalman.place_leak(self.shares(leak))
            sums.resize(LEAK_PLACE, len(self.places))

    def walk(self, seconds: float) -> float:
        """Return the variance that a step adds to the leak's size."""
        if not (leak := self.current):
            return 0.0
        leak.walk *= np.exp(-seconds / HOUR)
        growth = 0.0 if leak.detected is None else leak.walk
        return float(seconds * (growth + (_DAILY_CHANGE * leak.size) ** 2 / DAY))

    def renew_onset(self, sums: GlrSums, time: float, seconds: float) -> None:
        """Give up the least useful onset for one at the start of the step that ends at `time`."""
        count, rows = len(self.tried), self._searching
        ages = time - seconds - self.onsets
        renewed = [_least_useful(ages, seconds, sums.evidence[rows], sums.score[rows])]
        for k, horizon in enumerate(HORIZONS):
            if ages[k] + seconds > horizon:
                # In the first period the filter was still learning, so the second replaces it.
                count_before, total, _ = self.resolution[k]
                latest = min(self.deviation(sums, k, ages[k] / horizon), self.largest)
                self.resolution[k] = count_before + 1, total * (count_before > 1) + latest, latest
                renewed.append(k)
        for k in renewed:
            self.onsets[k] = time - seconds
            sums.restart(slice(self._first + k * count, self._first + (k + 1) * count))

    def deviation(self, sums: GlrSums, onset: int, elapsed: float) -> float:
        """Return that of a leak at the worst place, at a horizon of which a share has `elapsed`."""
        information = sums.information.diagonal()[self._searching].reshape(_ONSETS, -1)[onset]
        return float(np.sqrt((elapsed or 1.0) / max(information.min(), 1e-30)))

    def flows(self, kalman: ExtendedKalmanFilter) -> pw.Array:
        """Return for each hypothesis the leaks that it adds to the filter's."""
        searching = np.concatenate([self.tried] * _ONSETS)
        if not self.current:
            return searching
        moved = kalman.state[kalman.size] * (np.eye(len(self.places)) - kalman.leak_shares)
        return np.concatenate([searching, moved])

    def possible(self, sums: GlrSums) -> pw.Mask:
        """Mark the hypotheses of a leak that begins, grows, or shrinks by no more than it is."""
        sizes = sums.evidence / (sums.information.diagonal() + sums.prior)
        least = -ROOM * self.current.size if self.current else 0.0
        return np.asarray((sums.kind == LEAK) & (sizes > least) & (sizes < self.largest))

    def set_rate(self, pfa: float, seconds: float) -> None:
        """Set the standard score that a leak must pass, for rows that are `seconds` apart."""
        self.threshold = -float(ndtri(pfa * min(max(seconds, 1.0), DAY) / DAY / _SHARES))

    def judge(
        self, claim: LeakClaim, sums: GlrSums, kalman: ExtendedKalmanFilter, time: float
    ) -> None:
        """Take a leak or its change into the filter, unless it is weak or a meter may yet win."""
        onset = (claim.row - self._first) // len(self.tried)
        start = float(self.onsets[onset])
        undecided = claim.contested and claim.score < _PLAIN and time - start < _PATIENCE
        undecided &= self.current is None or self.current.detected is None
        if min(claim.score, sums.score[claim.row]) < self.threshold**2:
            return
        if undecided:
            self.undecided = start, time
            return
        rows = slice(*self._first + len(self.tried) * np.array([onset, onset + 1]))
        weights = nearness(self.points, self.tried @ self.places)
        information = (weights @ sums.information[rows, rows] * weights).sum(axis=1)
        information += (ROOM * claim.score / sums.evidence[claim.row]) ** -2  # the prior on size
        sizes = weights @ sums.evidence[rows] / information
        # Small leaks are the more common, so a place that needs a large one is less likely.
        scores = (sizes * sums.evidence[claim.row] > 0) * sizes**2 * information
        log_likelihood = (scores + np.log(information)) / 2
        leak = self.current
        if leak is None or (leak.detected is None and leak.size < self.smallest):
            first = np.maximum((log_likelihood - log_likelihood.max()) / 2, -_FIRST_IMPRESSION)
            chance, age = float(ndtr(-(claim.score**0.5))), int(sums.age[claim.row])
            leak = LeakEpisode(start, _normalise(first), first, chance, age)
            sums.resize(LEAK_PLACE, len(self.places))
            probability = _normalise(log_likelihood)
            kalman.place_leak(probability @ self.weights)
        else:
            probability = _normalise(
                np.log(leak.probability + _ELSEWHERE / len(sizes)) + log_likelihood
            )
        change = self._take_in(sums, kalman, rows, weights, probability, sizes)
        if leak is self.current or claim.contested:  # It may well be growing.
            leak.walk += (change if leak is self.current else change / 2) ** 2 / max(
                time - start, HOUR
            )
        if change < 0:
            leak.rows = 0
        leak.fell_at = start if change < 0 else None
        self.current, leak.rows_unchanged, self.onsets[:] = leak, 0, time
        sums.restart(self._searching)

    def _take_in(
        self,
        sums: GlrSums,
        kalman: ExtendedKalmanFilter,
        rows: slice,
        weights: pw.Array,
        probability: pw.Array,
        sizes: pw.Array,
    ) -> float:
        """Correct the filter for the mean of leaks of these `sizes`, and return its size."""
        sums.errors[rows, kalman.size] += 1.0
        spread = (sizes[:, None] * weights) @ sums.errors[rows]
        spread = np.sqrt(probability)[:, None] * (spread - probability @ spread)
        mean, shares = slice(rows.start, rows.start + 1), probability @ weights
        sums.combine(mean, (shares - np.eye(len(shares))[0])[None], rows)
        alone = sums.evidence[rows.start] / sums.information[rows.start, rows.start]
        (change,) = sums.fit(kalman, [rows.start], [(ROOM * alone) ** -2])
        # What it has done so far is uncertain: by its place, and by a row in its onset.
        early = (
            change * kalman.transition[:, kalman.size] * (np.arange(len(spread.T)) < kalman.size)
        )
        kalman.covariance += spread.T @ spread + np.outer(early, early)
        return float(change)

    def locate(self, sums: GlrSums, kalman: ExtendedKalmanFilter) -> None:
        """Bring the probability of each place up to date, and move the filter's leak to match."""
        leak, rows = self.current, self._placing
        if not leak or (
            leak.rows_unchanged > _PLACING_ROWS and leak.rows_unchanged % _PLACING_ROWS
        ):
            return
        weights = self.weights
        misfit = (weights @ sums.information[rows, rows] * weights).sum(axis=1) / 2
        leak.probability = _normalise(leak.log_prior + weights @ sums.evidence[rows] - misfit)
        shares = leak.probability @ weights
        sums.correct(kalman, rows, shares)
        sums.combine(rows, -np.tile(shares, (len(shares), 1)), rows)
        kalman.place_leak(shares)

    def review(
        self, sums: GlrSums, kalman: ExtendedKalmanFilter, time: float, seconds: float, armed: bool
    ) -> None:
        """Take note of the leak's size after a row: raise the alarm, or see that it has stopped."""
        self.calm_rows += 1
        if not (leak := self.current):
            return
        size = float(kalman.state[kalman.size])
        deviation = max(float(kalman.covariance[kalman.size, kalman.size]), 0.0) ** 0.5
        leak.rows, leak.rows_unchanged = leak.rows + 1, leak.rows_unchanged + 1
        leak.volume += size * (seconds if leak.peak else time - leak.start)
        leak.peak = max(leak.peak, size)
        if size < min(max(NEAR_ZERO * deviation, self.smallest / 2), leak.peak / 2):
            leak.rows_gone += 1
        else:
            leak.size, leak.deviation, leak.rows_gone, leak.last = size, deviation, 0, time
        lasting = armed and min(leak.rows, self.calm_rows) > _FEWEST_ROWS
        lasting &= size > _CONFIRMING * deviation
        if leak.detected is None and lasting and size > self.smallest + NEAR_ZERO * deviation:
            leak.detected, leak.location = time, self.quantiles(leak, [0.5])[0]
        if leak.rows_gone >= (_FEWEST_ROWS if leak.detected is None else _HOLD):
            leak.end = leak.last if leak.fell_at is None else leak.fell_at
            self.over += [] if leak.detected is None else [leak]
            self.current = None
            kalman.set_leak(0.0, 0.0)
            sums.errors[:, kalman.size] = 0.0
            sums.resize(LEAK_PLACE, 0)

    def quantiles(self, leak: LeakEpisode, levels: list[float]) -> list[float]:
        """Return the metres before which the leak lies with each of these probabilities."""
        edges = np.linspace(self.places[0], self.places[-1], len(leak.probability) + 1)
        return list(np.interp(levels, np.r_[0, np.cumsum(leak.probability)], edges).tolist())

    @property
    def _searching(self) -> slice:
        return slice(self._first, self._first + _ONSETS * len(self.tried))

    @property
    def _placing(self) -> slice:
        return slice(self._searching.stop, None)


def nearness(points: pw.Array, places: pw.Array) -> pw.Array:
    """Return the share of each place in each point, by linear interpolation."""
    indices = np.arange(len(places))
    return np.asarray(
        np.maximum(1 - np.abs(np.interp(points, places, indices)[:, None] - indices), 0)
    )


def _normalise(log_probability: pw.Array) -> pw.Array:
    probability = np.exp(log_probability - log_probability.max())
    return np.asarray(probability / probability.sum())


@numba.njit(cache=True, error_model="numpy")
def _least_useful(ages: pw.Array, seconds: float, evidence: pw.Array, scores: pw.Array) -> int:
    """Return the onset whose loss costs least: its neighbours are close in age, its score low.

    The best is never given up, and nor are those of the `HORIZONS`.
    """
    count, best = len(scores) // len(ages), np.zeros(len(ages))
    for row in range(len(HORIZONS) * count, len(scores)):
        score = scores[row] if evidence[row] > 0 else scores[row] / 2
        best[row // count] = max(best[row // count], score)
    cheapest, least, kept = len(HORIZONS), np.inf, np.argmax(best)
    for k in range(len(HORIZONS), len(ages)):
        younger, older = 0.0, _OLDEST
        if ages[k] > _OLDEST:
            return k
        for other in range(len(HORIZONS), len(ages)):
            if ages[other] < ages[k]:
                younger = max(younger, ages[other])
            elif other != k:
                older = min(older, ages[other])
        cost = (1 + best[k]) * np.log((older + seconds) / (younger + seconds))
        if cost < least and k != kept:
            cheapest, least = k, cost
    return cheapest
