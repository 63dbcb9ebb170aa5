"""The share of the pipes that a crew can expect to search, for any set of loggers.

With whitened signatures z, all that loggers tell of the leaks is the information matrix
G = z'z (leaks, leaks). A further logger adds u'u to it, where u (points, leaks) is the part of its
signatures that the others do not predict.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr

import pipewarden as pw

_BLIND_WALK = 0.5  # with no place to start from, a crew searches half the network on average
_FLOOR = 1e-12
_FARTHEST = 400.0  # a squared distance at which a rival is as good as ruled out
_SCREENED_PAIRS = 1_500_000  # of leaks, times the loggers, in one estimate
_RIVALS = (3, 16)  # the fewest and the most that are drawn for a leak


@attrs.frozen(eq=False)
class Leaks:
    """The `pipes` on which leaks are tried, and the probability of each.

    `walks[i, j]` is the share of all pipe that is searched for leak i, outwards from pipe j.
    """

    pipes: pw.Indices
    probabilities: pw.Array
    walks: pw.Array

    @classmethod
    def of(cls, layout: pw.Layout, pipes: pw.Indices, most: int, rng: np.random.Generator) -> Leaks:
        """Take every pipe, or a sample. As in `Places`, half of the probability goes by length."""
        prior = layout.lengths[pipes] + layout.lengths[pipes].mean()
        prior /= prior.sum()
        weights = prior
        if len(pipes) > most:
            drawn = np.searchsorted(np.cumsum(prior), (np.arange(most) + rng.random()) / most)
            drawn, counts = np.unique(drawn, return_counts=True)
            pipes, prior, weights = pipes[drawn], prior[drawn], counts / most
        ends, lengths = layout.ends[pipes], layout.lengths[pipes]
        apart = np.array([layout.distances(own).min(axis=0)[ends].min(axis=1) for own in ends])
        apart += lengths / 2
        np.fill_diagonal(apart, -1.0)
        outwards = np.argsort(apart, axis=1, kind="stable")
        shares = (lengths * weights / prior)[outwards]
        walks = np.empty(apart.shape)
        np.put_along_axis(walks, outwards, (np.cumsum(shares, 1) - shares / 2) / shares[0].sum(), 1)
        return cls(pipes, weights, walks.T.copy())


def _confusion(own: pw.Array, shared: pw.Array, rival: pw.Array) -> pw.Array:
    """Return Bhattacharyya's overlap of a leak's readings with a rival's at its best size."""
    distance = own - np.maximum(shared, 0) ** 2 / (rival + _FLOOR)
    return np.asarray(np.exp(np.clip(distance, 0, _FARTHEST) / -8))


def whitener(covariance: pw.Array) -> pw.Array:
    """Return the lower Cholesky factor; errors may outweigh noise by many orders of magnitude."""
    return np.asarray(np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance))))


@attrs.frozen(eq=False)
class Walk:
    """The expected walk, from `signatures` (k, points, leaks) and their `covariance`.

    That is (k, points, k, points). The measurements in `fixed` are always there, and a logger is
    one of the others. A leak is detected once its score passes the `threshold`.
    """

    leaks: Leaks
    signatures: pw.Array
    covariance: pw.Array
    fixed: Sequence[int]
    threshold: float

    def _whitened(self, loggers: Sequence[int]) -> tuple[pw.Indices, pw.Array, pw.Array]:
        used = np.array([*self.fixed, *loggers], dtype=np.intp)
        k, points, leaks = self.signatures.shape
        rows = (used[:, None] * points + np.arange(points)).ravel()
        root = whitener(self.covariance.reshape(k * points, -1)[np.ix_(rows, rows)])
        return rows, root, _solved(root, self.signatures.reshape(-1, leaks)[rows])

    def information(self, loggers: Sequence[int]) -> pw.Array:
        """Return the information matrix of these loggers."""
        whitened = self._whitened(loggers)[2]
        return np.asarray(whitened.T @ whitened)

    def of(self, loggers: Sequence[int]) -> float:
        """Return the expected walk with these loggers."""
        return self.given(self.information(loggers))

    def given(self, information: pw.Array) -> float:
        """Return the expected walk: a crew starts at each place as often as that is mistaken."""
        own = np.diag(information)
        weights = _confusion(own[:, None], information, own) * self.leaks.probabilities
        walks = np.einsum("ij,ij->i", weights, self.leaks.walks) / weights.sum(axis=1)
        return float(self._mean(own, walks))

    def _mean(self, own: pw.Array, walks: pw.Array) -> pw.Array:
        found = ndtr(np.sqrt(own) - self.threshold)
        return np.asarray((found * walks + (1 - found) * _BLIND_WALK) @ self.leaks.probabilities)

    def additions(self, loggers: Sequence[int], sites: pw.Indices) -> tuple[pw.Array, pw.Array]:
        """Return the information of these loggers, and u (sites, points, leaks) of each further."""
        rows, root, whitened = self._whitened(loggers)
        k, points, _ = self.signatures.shape
        columns = (sites[:, None] * points + np.arange(points)).ravel()
        shared = _solved(root, self.covariance.reshape(k * points, -1)[np.ix_(columns, rows)].T).T
        news = self.signatures[sites] - (shared @ whitened).reshape(len(sites), points, -1)
        shared = shared.reshape(len(sites), points, -1)
        own = self.covariance[sites, :, sites, :]
        left = own * (1 + 1e-9 * np.eye(points)) - shared @ shared.transpose(0, 2, 1)
        return whitened.T @ whitened, np.linalg.inv(np.linalg.cholesky(left)) @ news

    def estimates(
        self, information: pw.Array, news: pw.Array, rng: np.random.Generator
    ) -> pw.Array:
        """Estimate the walk after each of the `additions`, from a few of each leak's rivals.

        They are drawn as often as they are now mistaken for it, which is importance sampling.
        """
        own, prior, walks = np.diag(information), self.leaks.probabilities, self.leaks.walks
        confusion = _confusion(own[:, None], information, own)
        cumulative = np.cumsum(confusion * prior * (1 - np.eye(len(own))), axis=1)
        draws = int(np.clip(_SCREENED_PAIRS / (len(news) * len(own)), *_RIVALS))
        leak, offsets = np.arange(len(own)), rng.random(len(own))
        # Sites go last, so that picking rivals copies whole rows.
        by_leak = np.ascontiguousarray(news.transpose(2, 1, 0), dtype=np.float32)
        grown = own[:, None] + np.einsum("lps,lps->ls", by_leak, by_leak)
        total = np.repeat(prior[:, None], len(news), axis=1)
        walked = total * np.diag(walks)[:, None]
        for draw in range(draws):
            level = (draw + offsets) / draws * cumulative[:, -1]
            rival = np.minimum((cumulative < level[:, None]).sum(axis=1), len(own) - 1)
            shared = information[leak, rival, None] + np.einsum(
                "lps,lps->ls", by_leak, by_leak[rival]
            )
            now = confusion[leak, rival, None]
            weights = np.minimum(_confusion(grown, shared, grown[rival]) / now, 1.0)
            weights *= cumulative[:, -1:] / draws
            total += weights
            walked += weights * walks[leak, rival, None]
        return self._mean(grown.T, (walked / total).T)


def _solved(root: pw.Array, values: pw.Array) -> pw.Array:
    return np.asarray(solve_triangular(root, values, lower=True, check_finite=False))
