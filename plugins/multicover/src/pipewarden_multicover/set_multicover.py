"""The placement, decoding and metrics of Abbas et al. (2017), as published.

The signature S(ℓ) of a burst in pipe ℓ is the outputs of all m sensors (eq. 6), of which e may lie.
H is the Hamming distance between two signatures, and a pair of pipes is good if H ≥ 2e + 1
(Proposition 3.2). What we add is in `exchanges`, `exact` and `decoding`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, combinations, product
from typing import TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

import pipewarden as pw
from pipewarden import limits
from pipewarden_multicover.distances import CoverProblem, Outputs, PairDistances

_BLOCK = 2**21
_MOST_LISTED = 30_000_000
"""Comparisons of an output with a signature, beyond which outputs are sampled."""
_SAMPLES = 40_000  # These give a share to a quarter of a per cent.

_Groups: TypeAlias = list[tuple[pw.Indices, int]]
"""The sensors of each group, and how many of them may lie."""


Track: TypeAlias = Callable[[range, str], Iterable[int]]


class Codebook:
    """The different signatures of a layout, as rows of `words`. Row 0 is silence.

    `signature` is the row of each pipe, and `sizes` counts the pipes of each row. Each sensor has a
    `group`, and up to `errors` sensors of each group may lie.
    """

    def __init__(self, outputs: Outputs, group: pw.Indices, errors: pw.Indices) -> None:
        self.group, self.errors = group, errors
        by_pipe = outputs.T.tocsr()
        keys = (by_pipe.indices.astype(np.int64) << 16) + by_pipe.data
        rows = {b"": 0}
        spans = zip(by_pipe.indptr[:-1].tolist(), by_pipe.indptr[1:].tolist(), strict=True)
        self.signature = np.array(
            [rows.setdefault(keys[start:end].tobytes(), len(rows)) for start, end in spans]
        )
        self.sizes = np.bincount(self.signature, minlength=len(rows)).astype(np.float64)
        limits.require_within(
            len(rows) * len(group), limits.CELLS, "outputs in signatures", "Use fewer sensors."
        )
        self.words = np.zeros((len(rows), len(group)), dtype=np.int16)
        heard = by_pipe.tocoo()
        self.words[self.signature[heard.row], heard.col] = heard.data
        self._bands = [_bands(self.words, group == number) for number in range(len(errors))]

    @classmethod
    def of(cls, problem: CoverProblem, chosen: Sequence[int]) -> Codebook:
        """Return the code of the installed sensors and those `chosen`."""
        rows = np.array(problem.rows(chosen), dtype=np.intp)
        return cls(problem.outputs[rows], problem.group[rows], problem.errors)

    def blocks(self, count: int) -> list[slice]:
        """Cut `count` words into runs whose distances take little memory."""
        width = len(self.errors) * len(self.words) + len(self.group)
        width += sum(len(sensors) for _, sensors, _ in self._bands)
        step = max(1, _BLOCK // width)
        return [slice(first, first + step) for first in range(0, count, step)]

    def distances(self, words: NDArray[np.int16] | pw.Array) -> NDArray[np.float32]:
        """Count the sensors that differ, shape (groups, signatures, words). NaN differs from none.

        From silence that is the sensors that report. A signature then adds 1 for each silent
        sensor that should report, and takes 1 off for each that reports just as it should.
        """
        found = np.empty((len(self.errors), len(self.words), len(words)), dtype=np.float32)
        reporting = np.abs(words) > 0
        for number, (expects, sensors, outputs) in enumerate(self._bands):
            said = words.T[sensors]
            found[number] = expects @ ((said == 0).astype(np.float32) - (said == outputs[:, None]))
            found[number] += np.count_nonzero(reporting[:, self.group == number], axis=1)
        return found

    def excess(self, distances: NDArray[np.float32]) -> NDArray[np.float32]:
        """Count the lies beyond those allowed, shape (signatures, words)."""
        allowed = self.errors.astype(np.float32)[:, None, None]
        beyond: NDArray[np.float32] = np.maximum(distances - allowed, 0).sum(axis=0)
        return beyond

    def misfit(self, distances: NDArray[np.float32]) -> NDArray[np.float32]:
        """Rank explanations, lowest first: by the excess of lies, and then by their number.

        For one group this is H. Erratum: for several, H alone does not keep Proposition 3.4.
        """
        if len(self.errors) == 1:
            return distances.reshape(distances.shape[1:])
        lies: NDArray[np.float32] = distances.sum(axis=0)
        return self.excess(distances) * np.float32(len(self.group) + 1) + lies


def _bands(
    words: NDArray[np.int16], members: pw.Mask
) -> tuple[csr_array[np.float32, tuple[int, int]], pw.Indices, pw.Indices]:
    """Return which signatures expect each (sensor, output) of a group, and those two."""
    rows, sensors = np.nonzero((words != 0) & members)
    bands, band = np.unique((sensors << 16) + words[rows, sensors], return_inverse=True)
    ones = np.ones(len(rows), dtype=np.float32)
    expects = csr_array((ones, (rows, band)), shape=(len(words), len(bands)))
    return expects, bands >> 16, bands & 0xFFFF


def untracked(steps: range, _label: str) -> range:
    """Show no progress."""
    return steps


def greedy_steps(problem: CoverProblem, *, by_cost: bool = False) -> Iterator[PairDistances]:
    """Add the sensor that covers most pairs not yet good, group after group (section 3.2.1).

    The layout is yielded at the start and after each step, up to the problem's limits.
    """
    layout = PairDistances(problem, "cover")
    yield layout
    for group in range(len(problem.errors)):
        while len(free := problem.addable(layout.chosen, group)):
            sensor = layout.best(free, problem.cost[free] if by_cost else 1.0)
            if math.isfinite(problem.max_cost) and not layout.gains(np.array([sensor]))[0]:
                break  # A count of sensors is to be met, but money need not be spent.
            layout.add(sensor)
            yield layout


def greedy(
    problem: CoverProblem,
    target: float = math.inf,
    *,
    by_cost: bool = False,
    track: Track = untracked,
) -> list[int]:
    """Grow a layout to the problem's limits, or until the share `target` of pairs is good."""
    steps = track(range(problem.quota.sum() + 1), "Placing sensors")
    for _, layout in zip(steps, greedy_steps(problem, by_cost=by_cost), strict=False):
        if layout.good >= target:
            break
    return layout.chosen


@attrs.frozen(eq=False)
class PairShares:
    """Shares of all pairs of pipes (eqs. 10 and 16 to 18).

    `unsure` marks the signatures whose pipes are in any pair that is not good.
    """

    good: float
    bad: float
    neutral: float
    identification: float
    unsure: pw.Mask


@attrs.frozen(eq=False)
class LocalisationSets:
    """The share of outputs whose localisation set has 0, 1, 2... pipes; 0 is uncorrectable.

    `samples` is how many outputs were drawn, or `None` if all were listed.
    """

    shares: pw.Array
    samples: int | None

    @property
    def uncorrectable(self) -> float:
        """The share of outputs that are nearer to another pipe's signature (eq. 21)."""
        return float(self.shares[0])

    @property
    def mean_of_all(self) -> float:
        """The mean size as Abbas et al. print it, with an uncorrectable output counting as 0."""
        return float(self.shares @ np.arange(len(self.shares)))

    @property
    def mean(self) -> float:
        """The mean size over correctable outputs."""
        return self.mean_of_all / (1 - self.uncorrectable) if self.mean_of_all else math.nan

    @property
    def mean_error(self) -> float:
        """The standard error of `mean`, which is 0 if all outputs were listed."""
        squares = float(self.shares[1:] @ (np.arange(1, len(self.shares)) - self.mean) ** 2)
        return math.sqrt(squares / self.samples) / (1 - self.uncorrectable) if self.samples else 0.0


def pairs(book: Codebook) -> PairShares:
    """Judge every pair by its Hamming distance H: good from 2e + 1 on, neutral at 0 and 2e.

    With several groups, a pair is good if one of them makes it so, and otherwise bad if one does.
    """
    twice = 2 * book.errors.astype(np.float32)[:, None, None]
    totals, unsure = np.zeros(3), book.sizes > 1
    for block in book.blocks(len(book.words)):
        apart = book.distances(book.words[block])
        good = (apart > twice).any(axis=0)
        bad = ~good & ((apart > 0) & (apart < twice)).any(axis=0)
        score = (np.minimum(apart, twice + 1) / (twice + 1).astype(np.float64)).max(axis=0)
        totals += [book.sizes @ share @ book.sizes[block] for share in (good, bad, score)]
        unsure[block] |= book.sizes @ ~good > 1
    count = len(book.signature) * (len(book.signature) - 1)
    shares = np.array([*totals[:2], count - totals[:2].sum(), totals[2]]) / count
    good_share, bad_share, neutral_share, identification = shares.tolist()
    return PairShares(good_share, bad_share, neutral_share, identification, unsure)


def localisation(book: Codebook, tops: pw.Indices, rng: np.random.Generator) -> LocalisationSets:
    """Decode the outputs of all bursts under all allowed lies, or a sample if they are too many.

    Every pipe is equally likely, so is every set of at most e liars in a group (eq. 20), and so is
    each wrong output of a liar, whose highest one is in `tops`.
    """
    members = [np.flatnonzero(book.group == number) for number in range(len(book.errors))]
    groups = [(m, min(e, len(m))) for m, e in zip(members, book.errors.tolist(), strict=True)]
    patterns = math.prod(
        sum(math.comb(len(sensors), k) * int(tops.max()) ** k for k in range(most + 1))
        for sensors, most in groups
    )
    listed = patterns * len(book.words) * max(book.words.shape) <= _MOST_LISTED
    listed &= patterns <= _SAMPLES
    if listed:
        shifts, odds = _all_lies(groups, tops)
        truth, lie = np.divmod(np.arange(len(book.words) * len(odds)), len(odds))
        weights = book.sizes[truth] * odds[lie]
    else:
        truth = book.signature[np.arange(_SAMPLES) * len(book.signature) // _SAMPLES]
        weights = np.ones(_SAMPLES)
    found = np.empty(len(truth), dtype=np.intp)
    for block in book.blocks(len(truth)):
        right = book.words[truth[block]]
        shift = shifts[lie[block]] if listed else _some_lies(groups, tops, len(right), rng)
        found[block] = _set_sizes(book, truth[block], (right + shift) % (tops + 1).astype(np.int16))
    shares = np.trim_zeros(np.bincount(found, weights), "b") / weights.sum()
    return LocalisationSets(shares, None if listed else _SAMPLES)


def nearest(book: Codebook, words: NDArray[np.int16] | pw.Array) -> pw.Mask:
    """Decode by minimum distance: mark Q of eq. 19, shape (signatures, words)."""
    misfit = book.misfit(book.distances(words))
    misfit[book.sizes == 0] = np.inf
    return np.asarray(misfit == misfit.min(axis=0))


def _set_sizes(book: Codebook, truth: pw.Indices, words: NDArray[np.int16]) -> pw.Array:
    """Count the pipes nearest to each word; 0 if the true one is not among them."""
    sets = nearest(book, words)
    return np.where(sets[truth, np.arange(len(truth))], book.sizes @ sets, 0.0)


def _all_lies(groups: _Groups, tops: pw.Indices) -> tuple[NDArray[np.int16], pw.Array]:
    """List every way to lie, as what it adds to each output, and how likely each is."""
    choices = [
        [liars for k in range(most + 1) for liars in combinations(sensors.tolist(), k)]
        for sensors, most in groups
    ]
    shifts, odds = [], []
    for choice in product(*choices):
        liars = list(chain(*choice))
        wrong = list(product(*(range(1, tops[liar] + 1) for liar in liars)))
        shifts.append(np.zeros((len(wrong), len(tops)), dtype=np.int16))
        shifts[-1][:, liars] = wrong
        odds += [1 / len(wrong)] * len(wrong)
    return np.concatenate(shifts), np.array(odds)


def _some_lies(
    groups: _Groups, tops: pw.Indices, count: int, rng: np.random.Generator
) -> NDArray[np.int16]:
    """Draw ways to lie, as what they add to each output."""
    shifts = np.zeros((count, len(tops)), dtype=np.int16)
    for sensors, most in groups:
        sets = [math.comb(len(sensors), k) for k in range(most + 1)]
        number = rng.choice(most + 1, count, p=[some / sum(sets) for some in sets])
        order = rng.permuted(np.broadcast_to(sensors, (count, len(sensors))), axis=1)
        rows, places = np.nonzero(np.arange(most) < number[:, None])
        liars = order[rows, places]
        shifts[rows, liars] = rng.integers(1, tops[liars], endpoint=True)
    return shifts


@attrs.frozen(eq=False)
class LayoutScores:
    """A layout's code, judged by pairs of pipes and by decoded outputs."""

    book: Codebook
    pairs: PairShares
    sets: LocalisationSets

    @classmethod
    def of(
        cls,
        problem: CoverProblem,
        chosen: Sequence[int],
        tops: pw.Indices,
        rng: np.random.Generator,
    ) -> LayoutScores:
        """Judge the installed sensors and those `chosen`; `tops` are the highest outputs."""
        book = Codebook.of(problem, chosen)
        return cls(book, pairs(book), localisation(book, tops[problem.rows(chosen)], rng))

    def metrics(self) -> dict[str, float]:
        """Return the figures by name."""
        sizes, heard = self.book.sizes, self.book.sizes[1:]
        return {
            "sensors": len(self.book.group),
            "good": self.pairs.good,
            "bad": self.pairs.bad,
            "neutral": self.pairs.neutral,
            "identification": self.pairs.identification,
            "uncorrectable": self.sets.uncorrectable,
            "localisation_size": self.sets.mean,
            "localisation_size_all": self.sets.mean_of_all,
            "unheard": float(sizes[0] / sizes.sum()),
            "ambiguous": float(heard[heard > 1].sum() / sizes.sum()),
        }

    def classes(self, pipes: Sequence[str]) -> dict[str, list[str]]:
        """Sort the pipes by how surely a burst in them is located."""
        sizes = self.book.sizes
        tests = {
            "unheard": np.arange(len(sizes)) == 0,
            "ambiguous": sizes > 1,
            "fragile": self.pairs.unsure,
        }
        kinds = np.select(list(tests.values()), list(tests), "sure")
        classes: dict[str, list[str]] = {kind: [] for kind in (*tests, "sure")}
        for pipe, kind in zip(pipes, kinds[self.book.signature].tolist(), strict=True):
            classes[kind].append(pipe)
        return classes
