"""Our addition: the best layout of a small network, by trying all or as a mixed-integer program."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from itertools import combinations, islice

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

import pipewarden as pw
from pipewarden import limits
from pipewarden_multicover.distances import CoverProblem

_MOST_CELLS = 5_000_000
_MOST_TRIED = 6_000_000_000
"""Layouts times patterns up to which all are tried: half a minute. The program's relaxation
is weak, since it gives a pair credit for each of the 2e + 1 sensors, so it takes far longer."""
_BLOCK = 2048


def require_small(problem: CoverProblem) -> None:
    """Refuse a problem that no solver would finish."""
    sensors, pipes = problem.outputs.shape
    limits.require_within(
        sensors * math.comb(pipes, 2),
        _MOST_CELLS,
        "combinations of a site and a pair of pipes",
        "The exact optimum is for small networks: leave out exact, or list fewer --candidates.",
    )


def optimum(
    problem: CoverProblem, target: float | None, seconds: float
) -> tuple[list[int] | None, bool]:
    """Return the layout with most good pairs, or the cheapest to reach `target`, if one is found.

    The second value says whether that answer was proven within the time allowed.
    """
    apart, counts = _patterns(problem)
    wanted = None if target is None else math.ceil(target * counts.sum() - 1e-9)
    sites = len(problem.group) - problem.installed
    sizes = range(min(problem.quota.sum(), sites) + 1)
    if sum(math.comb(sites, size) for size in sizes) * max(len(counts), 400) <= _MOST_TRIED:
        return _try_all(problem, apart, counts, wanted, sizes), True
    return _solve_program(problem, apart, counts, wanted, seconds)


def _try_all(
    problem: CoverProblem, apart: pw.Mask, counts: pw.Array, wanted: int | None, sizes: range
) -> list[int] | None:
    """Score every allowed layout; of equally good ones the cheapest wins."""
    covers = [
        (apart & (problem.group == g)).T.astype(np.float32) for g in range(len(problem.errors))
    ]
    best, record = None, (-math.inf, -math.inf)
    for rows in _layouts(problem, sizes):
        held = np.zeros((len(rows), len(problem.group)), dtype=np.float32)
        held[:, : problem.installed] = 1
        np.put_along_axis(held, rows, 1, axis=1)
        sure = [held @ c > 2 * e for c, e in zip(covers, problem.errors.tolist(), strict=True)]
        score = np.any(sure, axis=0).astype(np.float32) @ counts.astype(np.float32)
        score, cost = np.minimum(score, wanted or np.inf), problem.cost[rows].sum(axis=1)
        top = np.argmin(np.where(score == score.max(), cost, np.inf))
        if (score[top], -cost[top]) > record:
            best, record = rows[top].tolist(), (score[top], -cost[top])
    return best if record[0] >= (wanted or 0) else None


def _layouts(problem: CoverProblem, sizes: range) -> Iterator[pw.Indices]:
    """Yield, in blocks, the sets of new sensors that the limits allow."""
    free = np.concatenate([problem.addable([], group) for group in range(len(problem.errors))])
    for size in sizes:
        sets = combinations(free.tolist(), size)
        while len(rows := np.array(list(islice(sets, _BLOCK)), dtype=np.intp)):
            allowed = np.diff(np.sort(problem.node[rows], axis=1), axis=1).all(axis=1)
            allowed &= problem.affordable(problem.cost[rows].sum(axis=1))
            for group, quota in enumerate(problem.quota):
                allowed &= (problem.group[rows] == group).sum(axis=1) <= quota
            if allowed.any():
                yield rows[allowed]


def _solve_program(
    problem: CoverProblem, apart: pw.Mask, counts: pw.Array, wanted: int | None, seconds: float
) -> tuple[list[int] | None, bool]:
    chosen = cp.Variable(len(problem.group), boolean=True)
    good = cp.Variable((len(problem.errors), len(counts)), boolean=True)
    new = np.arange(len(problem.group)) >= problem.installed
    rules = [cp.sum(good, axis=0) <= 1, chosen >= ~new * 1.0]
    for number, errors in enumerate(problem.errors):
        members = problem.group == number
        rules.append((2 * errors + 1) * good[number] <= csr_array((apart & members) * 1.0) @ chosen)
        rules.append((members & new) * 1.0 @ chosen <= problem.quota[number])
    nodes = np.unique(problem.node)
    held = np.isin(nodes, problem.node[~new])
    rules.append(csr_array(((nodes[:, None] == problem.node) & new) * 1.0) @ chosen <= ~held * 1.0)
    cost, score = (problem.cost * new) @ chosen, cp.sum(good @ counts)
    if math.isfinite(problem.max_cost):
        rules.append(cost <= problem.max_cost)
    if wanted is not None:
        rules.append(score >= wanted)
    program = cp.Problem(cp.Maximize(score) if wanted is None else cp.Minimize(cost), rules)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Running out of time is reported below.
        try:
            program.solve(cp.SCIPY, scipy_options={"time_limit": seconds, "mip_rel_gap": 0})
        except cp.SolverError:
            return None, False
    proven = program.status in (cp.OPTIMAL, cp.INFEASIBLE)
    if chosen.value is None:
        return None, proven
    return np.flatnonzero((chosen.value > 0.5) & new).tolist(), proven


def _patterns(problem: CoverProblem) -> tuple[pw.Mask, pw.Array]:
    """Return each set of sensors that tells some pair of pipes apart, and for how many it does."""
    words = problem.outputs.toarray().T
    first, second = np.triu_indices(len(words), 1)
    packed = np.packbits(words[first] != words[second], axis=1)
    patterns, counts = np.unique(packed, axis=0, return_counts=True)
    return np.unpackbits(patterns, axis=1, count=words.shape[1]) > 0, counts.astype(np.float64)
