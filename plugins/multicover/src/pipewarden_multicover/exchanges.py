"""Our addition to the greedy of Abbas et al. (2017): moving sensors until no move gains.

A layout is a list of rows of the problem, without the installed ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from pipewarden_multicover.distances import CoverProblem, PairDistances
from pipewarden_multicover.set_multicover import LayoutScores, Track, untracked

_HEATS = (0.01, 0.1, 0.03, 0.2)
"""The temperatures at which runs of annealing start in turn, in good pairs per sensor."""
_COLD = 0.002  # Each run ends here, where hardly a move for the worse is taken.
_SWEEPS, _RUNS = 12, 10  # Several short runs find better layouts than one long one.
_BALANCING_SWEEPS = 30  # The prices settle in about ten, and the rest harvest.
_BALANCING_HEATS = (0.005, 0.0005)  # A hotter start scatters more than so few sweeps can mend.
_FIRST_PRICES = (0.1, 1.0)  # In good pairs: for a pipe heard, this share of all pipes; for a tie.
_PRICE_STEPS = (2.0, 1.2)  # Factors by which a price rises, first and last; it falls by their root.
_SURELY = 2  # Standard errors by which sampled localisation sets must be smaller.
_VISITS = 3600
"""Annealing offers a new place to about this many sensors in all, whatever the layout's size."""


def refine(
    problem: CoverProblem, chosen: Sequence[int], rng: np.random.Generator, track: Track = untracked
) -> list[int]:
    """Return a layout with no fewer good pairs, which no single exchange improves.

    Single exchanges alone soon stall, so the best layout yet is annealed again and again.
    """
    best = _exchange(PairDistances(problem, "good", chosen))
    if not chosen or best.good in (0.0, 1.0):
        return best.chosen
    sweeps = min(_VISITS // len(chosen), _SWEEPS)
    runs = min(max(_VISITS // (_SWEEPS * len(chosen)), 1), _RUNS)
    heats = [np.geomspace(start, _COLD, sweeps) for start in np.resize(_HEATS, runs)]
    per_sensor = (
        best.good * math.comb(problem.outputs.shape[1], 2) / (problem.installed + len(chosen))
    )
    for step in track(range(runs * sweeps), "Exchanging sensors"):
        run, sweep = divmod(step, sweeps)
        if sweep == 0:
            layout = PairDistances(problem, "good", best.chosen)
        _anneal(layout, heats[run][sweep] * per_sensor, rng)
        if sweep == sweeps - 1 and _exchange(layout).good > best.good:
            best = layout
    return best.chosen


def balance(
    problem: CoverProblem,
    chosen: Sequence[int],
    score: Callable[[Sequence[int]], LayoutScores],
    rng: np.random.Generator,
    track: Track = untracked,
) -> list[int]:
    """Win good pairs, but leave no more pipes unheard and no larger localisation sets.

    The annealing also pays for pipes newly heard and for ties broken. Each of these two prices
    rises while its figure is worse than at the start, and falls otherwise (dual ascent). The best
    layout that is no worse in both is kept, which may be the one `chosen`.
    """
    best, start = list(chosen), score(chosen)
    most = start.pairs.good
    if most == 1:
        return best
    pipes = problem.outputs.shape[1]
    per_sensor = max(most, _COLD) * math.comb(pipes, 2) / (problem.installed + len(chosen))
    sweeps = min(max(_VISITS // len(chosen), _SWEEPS), _BALANCING_SWEEPS)
    heats, steps = np.geomspace(*_BALANCING_HEATS, sweeps), np.geomspace(*_PRICE_STEPS, sweeps)
    prices = np.multiply(_FIRST_PRICES, (pipes, 1))
    for sweep in track(range(sweeps), "Exchanging sensors"):
        layout = PairDistances(problem, "balanced", chosen)  # Afresh, to merge split classes.
        layout.tie_weight = float(prices[1])
        _anneal(layout, heats[sweep] * per_sensor, rng, prices[0])
        _spend_savings(layout)
        now = score(chosen := layout.chosen)
        margin = _SURELY * math.hypot(now.sets.mean_error, start.sets.mean_error)
        worse = np.array(
            [now.book.sizes[0] > start.book.sizes[0], now.sets.mean + margin > start.sets.mean]
        )
        prices *= np.where(worse, steps[sweep], steps[sweep] ** -0.5)
        if not worse.any() and now.pairs.good > most:
            best, most = list(layout.chosen), now.pairs.good
    return best


def shorten(
    problem: CoverProblem,
    order: Sequence[int],
    target: float,
    score: Callable[[Sequence[int]], LayoutScores],
    rng: np.random.Generator,
) -> list[int]:
    """Bisect for the fewest of the greedy's choices that still reach `target` once balanced."""
    best, too_few, enough = list(order), 0, len(order)
    while enough - too_few > 1:
        count = (too_few + enough) // 2
        cheaper = attrs.evolve(problem, max_cost=problem.spent(order[:count]))
        found = balance(cheaper, order[:count], score, rng)
        if score(found).pairs.good >= target:
            best, enough = found, count
        else:
            too_few = count
    return best


def prune(
    problem: CoverProblem, chosen: Sequence[int], target: float, rng: np.random.Generator
) -> list[int]:
    """Return a cheaper layout that still reaches `target`: drop sensors, move the rest, repeat."""
    best = list(chosen)
    while best:
        layout = PairDistances(problem, "good", best)
        for sensor in sorted(best, key=lambda s: _loss(layout, s) / problem.cost[s]):
            layout.remove(sensor)
            if layout.good < target:
                break
            best.remove(sensor)
        else:
            return []
        limit = max(problem.spent(best) * (1 - 1e-9), problem.spent(layout.chosen))
        cheaper = attrs.evolve(problem, max_cost=limit)
        layout = _exchange(PairDistances(cheaper, "good", layout.chosen), target)
        if layout.good < target:
            layout = PairDistances(cheaper, "good", refine(cheaper, layout.chosen, rng))
        if layout.good < target:
            break
        best = layout.chosen
    return best


def _loss(layout: PairDistances, sensor: int) -> float:
    before = layout.good
    layout.remove(sensor)
    loss = before - layout.good
    layout.add(sensor)
    return loss


def _exchange(layout: PairDistances, target: float = math.inf) -> PairDistances:
    """Move each sensor to its best place and spend what that saves, until nothing is gained."""
    problem, before = layout.problem, -1.0
    while before < layout.good < target:
        before = layout.good
        for sensor in list(layout.chosen):
            layout.remove(sensor)
            free = problem.addable(layout.chosen, problem.group[sensor])
            # Half a pair keeps the sensor where it is unless another place is better.
            layout.add(layout.best(free, bonus=0.5 * (free == sensor)))
        _spend_savings(layout)
    return layout


def _anneal(
    layout: PairDistances, temperature: float, rng: np.random.Generator, per_pipe: float = 0.0
) -> None:
    """Move each sensor to a place drawn with odds exp(gain / temperature).

    Such a draw is the best gain after adding Gumbel noise, so the bounds on gains still prune.
    Each pipe that it alone would hear gains `per_pipe` more.
    """
    problem = layout.problem
    for sensor in rng.permutation(layout.chosen).tolist():
        layout.remove(sensor)
        free = problem.addable(layout.chosen, problem.group[sensor])
        bonus = rng.gumbel(0.0, temperature, len(free))
        layout.add(
            layout.best(free, bonus=bonus + (per_pipe and per_pipe * layout.newly_heard(free)))
        )


def _spend_savings(layout: PairDistances) -> None:
    """Add sensors while the limits allow one that gains."""
    problem = layout.problem
    for group in range(len(problem.errors)):
        while len(free := problem.addable(layout.chosen, group)):
            sensor = layout.best(free, problem.cost[free])
            if not layout.gains(np.array([sensor]))[0]:
                break
            layout.add(sensor)
