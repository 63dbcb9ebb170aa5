from itertools import combinations
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipewarden_multicover import distances, exact, exchanges
from pipewarden_multicover.distances import PairDistances
from pipewarden_multicover.set_multicover import greedy

seeds = st.integers(0, 2**32)


def random_table(rng, sensors, pipes, levels=1, heard=0.4):
    return rng.integers(1, levels + 1, (sensors, pipes)) * (rng.random((sensors, pipes)) < heard)


def naive_greedy(table, errors, quota, group, installed, cost):
    """Section 3.2.1, with a list of all pairs."""
    pairs = list(combinations(range(table.shape[1]), 2))
    covers = np.array([[row[i] != row[j] for i, j in pairs] for row in table])
    layout = list(range(installed))
    for number, count in enumerate(quota):
        for _ in range(count):
            times = [covers[[s for s in layout if group[s] == g]].sum(0) for g in range(len(quota))]
            unsure = np.all([n < 2 * e + 1 for n, e in zip(times, errors, strict=True)], axis=0)
            free = [s for s in range(len(table)) if s not in layout and group[s] == number]
            if free:
                layout.append(max(free, key=lambda s: (covers[s] & unsure).sum() / cost[s]))
    return layout[installed:]


@pytest.mark.parametrize("lazy", [False, True])
@settings(max_examples=80)
@given(
    seeds,
    st.integers(2, 14),
    st.integers(1, 3),
    st.integers(1, 2),
    st.integers(0, 2),
    st.booleans(),
)
def test_the_fast_greedy_equals_a_naive_one(
    problem_of, lazy, seed, pipes, levels, groups, installed, priced
):
    rng = np.random.default_rng(seed)
    table = random_table(rng, 14, pipes, levels, heard=rng.random())
    errors, quota = rng.integers(0, 3, groups), rng.integers(1, 16, groups)
    group, cost = rng.integers(0, groups, 14), rng.integers(1, 4 if priced else 2, 14)
    problem = problem_of(table, errors, quota, group=group, cost=cost, installed=installed)
    small = 0 if lazy else 10**9
    with mock.patch.multiple(distances, _SMALL=small, _FEW=small, _BATCH=2):
        fast = greedy(problem, by_cost=priced)
    assert fast == naive_greedy(table, errors, quota, group, installed, cost)


@settings(max_examples=25)
@given(seeds)
def test_scores_and_gains_stay_right_as_sensors_come_and_go(problem_of, good_share, seed):
    rng = np.random.default_rng(seed)
    table, group, errors = random_table(rng, 10, 12, 2), np.arange(10) % 2, [1, rng.integers(2)]
    layout = PairDistances(problem_of(table, errors, [9, 9], group=group), "good")
    for sensor in rng.integers(0, 10, 25).tolist():
        if sensor in layout.chosen:
            layout.remove(sensor)
        else:
            promised = layout.good + layout.gains(np.array([sensor]))[0] / 66
            layout.add(sensor)
            assert layout.good == pytest.approx(promised)
        assert layout.good == pytest.approx(good_share(table, layout.chosen, errors, group))


def test_balanced_gains_count_good_pairs_and_broken_ties(problem_of, good_share):
    table = random_table(np.random.default_rng(0), 10, 12, 2)
    layout = PairDistances(problem_of(table, 1, 9), "balanced", [0, 1, 2, 3])
    layout.remove(3)
    layout.tie_weight = 0.25

    def worth(rows):
        return 66 * (good_share(table, rows, 1) + 0.25 * good_share(table, rows, 0))

    others = np.arange(3, 10)
    assert layout.gains(others) == pytest.approx(
        [worth([0, 1, 2, k]) - worth([0, 1, 2]) for k in others]
    )
    assert (
        layout.newly_heard(others).tolist() == ((table[3:] > 0) & ~table[:3].any(0)).sum(1).tolist()
    )


@pytest.mark.parametrize("seed", range(2))
def test_no_single_exchange_improves_a_refined_layout(problem_of, good_share, seed):
    rng = np.random.default_rng(seed)
    table = random_table(rng, 16, 25)
    problem = problem_of(table, 1, 5, installed=1)
    start = greedy(problem)
    with mock.patch.multiple(distances, _SMALL=0, _FEW=0, _BATCH=4):
        chosen = exchanges.refine(problem, start, rng)
    score = good_share(table, [0, *chosen], 1)
    assert len(set(chosen) - {0}) == 5
    assert score >= good_share(table, [0, *start], 1)
    for out in chosen:
        for new in set(range(1, 16)) - set(chosen):
            assert good_share(table, [0, new, *set(chosen) - {out}], 1) <= score


def subsets(rows):
    return (list(some) for size in range(len(rows) + 1) for some in combinations(rows, size))


@pytest.mark.parametrize("solver", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_the_exact_optimum_equals_brute_force(problem_of, good_share, monkeypatch, seed, solver):
    if solver:
        monkeypatch.setattr(exact, "_MOST_TRIED", 0)
    rng = np.random.default_rng(seed)
    table, group, cost = random_table(rng, 9, 9, 2), np.arange(9) % 3 // 2, rng.integers(1, 5, 9)
    problem = problem_of(table, [1, 0], [4, 1], group=group, cost=cost, installed=1, max_cost=10)
    allowed = [
        (good_share(table, [0, *some], [1, 0], group), cost[some].sum())
        for some in subsets(range(1, 9))
        if cost[some].sum() <= 10 and np.all(np.bincount(group[some], minlength=2) <= [4, 1])
    ]
    most = max(allowed)[0]
    chosen, proven = exact.optimum(problem, None, 30)
    assert proven
    assert good_share(table, [0, *chosen], [1, 0], group) == most
    chosen, _ = exact.optimum(problem, 0.8 * most, 30)
    assert cost[chosen].sum() == min(price for good, price in allowed if good >= 0.8 * most)
    assert exact.optimum(problem, most + 0.01, 30) == (None, True)


def test_thinning_finds_the_fewest_sensors_where_the_greedy_does_not(problem_of, good_share):
    table = random_table(np.random.default_rng(4), 12, 14)
    problem = problem_of(table, 1, 12)
    fewest = next(len(some) for some in subsets(range(12)) if good_share(table, some, 1) >= 0.7)
    start = greedy(problem, 0.7)
    chosen = exchanges.prune(problem, start, 0.7, np.random.default_rng(0))
    assert good_share(table, chosen, 1) >= 0.7
    assert len(chosen) == fewest < len(start)
