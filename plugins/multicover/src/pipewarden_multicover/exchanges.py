"""Our addition to the greedy of Abbas et al. (2017): moving sensors until no move gains.

A layout is a list of rows of the problem, without the installed ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from pipewarden_multicover.distances import CoverProblem, PairDistances
from pipewarden_multicover.set_multicover import Track, untracked

_HEATS = (0.01, 0.1, 0.03, 0.2)
"""The temperatures at which runs of annealing start in turn, in good pairs per sensor."""
_COLD = 0.002  # Each run ends here, where hardly a move for the worse is taken.
_SWEEPS, _RUNS = 12, 10  # Several short runs find better layouts than one long one.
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
        for group in range(len(problem.errors)):
            while len(free := problem.addable(layout.chosen, group)):
                sensor = layout.best(free, problem.cost[free])
                if not layout.gains(np.array([sensor]))[0]:
                    break
                layout.add(sensor)
    return layout


def _anneal(layout: PairDistances, temperature: float, rng: np.random.Generator) -> None:
    """Move each sensor to a place drawn with odds exp(gain / temperature).

    Such a draw is the best gain after adding Gumbel noise, so the bounds on gains still prune.
    """
    problem = layout.problem
    for sensor in rng.permutation(layout.chosen).tolist():
        layout.remove(sensor)
        free = problem.addable(layout.chosen, problem.group[sensor])
        layout.add(layout.best(free, bonus=rng.gumbel(0.0, temperature, len(free))))
