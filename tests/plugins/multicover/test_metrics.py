from itertools import combinations, permutations, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

import pipewarden as pw
from pipewarden_multicover import set_multicover as metrics
from pipewarden_multicover.set_multicover import Codebook


def book_of(table, group, errors):
    return Codebook(csr_array(table.astype(np.int16)), np.array(group), np.array(errors))


def misfit(word, signature, group, errors):
    lies = np.bincount(group, word != signature, len(errors))
    return np.maximum(lies - errors, 0).sum(), lies.sum()


def outputs(signature, group, errors, top):
    """Yield every allowed output, and its odds."""
    for word in product(range(top + 1), repeat=len(signature)):
        excess, lies = misfit(np.array(word), signature, group, errors)
        if not excess:
            yield np.array(word), top**-lies


@settings(max_examples=25)
@given(
    st.integers(0, 2**32), st.sampled_from([(0,), (1,), (2,), (1, 0), (1, 1)]), st.integers(1, 2)
)
def test_the_metrics_follow_their_definitions(seed, errors, top):
    table = np.random.default_rng(seed).integers(0, top + 1, (7 - top, 5))
    group = np.arange(len(table)) % len(errors)
    book = book_of(table, group, errors)
    kinds, sizes = dict.fromkeys(permutations(range(5), 2), "good"), np.zeros(6)
    for pipe in range(5):
        for word, odds in outputs(table[:, pipe], group, errors, top):
            fits = [misfit(word, signature, group, errors) for signature in table.T]
            sizes[fits.count(min(fits)) * (fits[pipe] == min(fits))] += odds
            for other in set(range(5)) - {pipe}:
                if fits[other] < fits[pipe]:
                    kinds[pipe, other] = "bad"
                elif fits[other] == fits[pipe] and kinds[pipe, other] == "good":
                    kinds[pipe, other] = "neutral"
    pairs = metrics.pairs(book)
    for kind in ("good", "bad", "neutral"):
        assert getattr(pairs, kind) == pytest.approx(list(kinds.values()).count(kind) / 20)
    unsure = {pipe for (pipe, _), kind in kinds.items() if kind != "good"}
    assert set(np.flatnonzero(pairs.unsure[book.signature])) == unsure
    sets = metrics.localisation(book, np.full(len(table), top), np.random.default_rng(0))
    assert sets.shares == pytest.approx(np.trim_zeros(sizes, "b") / sizes.sum())


def test_identification_is_the_mean_of_equation_8():
    table = np.random.default_rng(0).integers(0, 2, (7, 20))
    scores = [min((a != b).sum() / 5, 1) for a, b in combinations(table.T, 2)]
    assert metrics.pairs(book_of(table, [0] * 7, [2])).identification == pytest.approx(
        np.mean(scores)
    )


def test_sampled_outputs_agree_with_listed_ones(monkeypatch):
    rng = np.random.default_rng(0)
    tops = np.array([1, 2, 3] * 3)
    book = book_of(rng.integers(0, tops[:, None] + 1, (9, 40)), np.arange(9) % 2, [2, 1])
    listed = metrics.localisation(book, tops, rng)
    monkeypatch.setattr(metrics, "_MOST_LISTED", 0)
    sampled = metrics.localisation(book, tops, rng)
    assert (listed.samples, sampled.samples) == (None, 40_000)
    shares = listed.shares[:3]
    assert np.all(np.abs(sampled.shares[:3] - shares) < 4 * np.sqrt(shares * (1 - shares) / 40_000))


@pytest.mark.parametrize(
    ("errors", "new", "base", "improved"),
    [(2, 0.843, 0.8254, 0.866), (3, 0.7659, 0.7320, 0.795), (4, 0.6783, 0.606, 0.742)],
)
def test_table_2_is_reproduced_and_beaten(bwsn, errors, new, base, improved):
    def good(**options):
        return pw.place(bwsn, "multicover", errors=errors, **options).metrics["good"]

    trusting = pw.place(bwsn, "multicover", budget=30, errors=0, refine=False).sensors
    assert good(budget=30, refine=False) == pytest.approx(new, abs=0.002)
    assert good(sensors=trusting) == pytest.approx(base, abs=0.002)
    assert good(budget=30, objective="pairs") >= improved


@pytest.mark.parametrize(
    ("budget", "uncorrectable", "size"), [(20, 0.19, 8.1), (30, 0.11, 5.2), (40, 0.057, 4.5)]
)
def test_table_3_and_the_localisation_sets_are_reproduced(bwsn, budget, uncorrectable, size):
    found = pw.place(bwsn, "multicover", budget=budget, errors=2, refine=False).metrics
    assert found["uncorrectable"] == pytest.approx(uncorrectable, abs=0.01)
    assert found["localisation_size_all"] == pytest.approx(size, abs=0.05)
    assert found["localisation_size"] == pytest.approx(size / (1 - uncorrectable), abs=0.15)


def test_the_default_gains_good_pairs_on_the_papers_network_at_no_other_cost(bwsn):
    found = pw.place(bwsn, "multicover", budget=30, errors=2).metrics
    assert found["good"] > 0.843 + 0.01
    assert found["unheard"] <= 9 / 168
    assert found["localisation_size"] <= 5.2 / (1 - 0.11)
