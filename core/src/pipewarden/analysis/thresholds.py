"""How often chance alone gives so large a score anywhere in a search."""

from __future__ import annotations

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array

_LEVELS = np.array([0.0, 1.5, 3.0, 5.0])
_DRAWS = 256  # which give the number of tests to about a fifth, and a threshold to about 0.05


@attrs.frozen(eq=False)
class SearchSize:
    """How many independent tests a search over correlated suspects is worth, at a few scores."""

    tests: Array

    @classmethod
    def independent(cls, tests: float) -> SearchSize:
        """Return the search over so many unrelated suspects, which is Bonferroni's bound."""
        return cls(np.full(len(_LEVELS), max(tests, 1.0)))

    @classmethod
    def of(cls, directions: Array, rng: np.random.Generator) -> SearchSize:
        """Measure a search whose standard normal scores are `noise @ directions`.

        The columns have unit length. Neighbouring nodes are nearly the same test, so Bonferroni's
        count is far too high. This is the importance sampler of Owen, Maximov and Chertkov (2019):
        force one suspect over the level, and count how many pass with it.
        """
        from scipy.special import ndtr, ndtri

        size, count = directions.shape
        if not count:
            return cls.independent(1)
        forced = ((np.arange(_DRAWS) + rng.random()) * count / _DRAWS).astype(np.intp)
        scores = rng.standard_normal((_DRAWS, size)) @ directions
        correlations = directions[:, forced].T @ directions
        scores -= correlations * scores[np.arange(_DRAWS), forced][:, None]
        tests = []
        for level in _LEVELS:
            beyond = -ndtri(ndtr(-level) * (1 - rng.random(_DRAWS)))
            passed = (scores + correlations * beyond[:, None] >= level).sum(axis=1)
            tests.append(count * np.mean(1 / np.maximum(passed, 1)))
        return cls(np.array(tests))

    def p_value(self, scores: Array) -> Array:
        """Return the chance that some suspect's score is above each of these."""
        from scipy.special import ndtr

        tests = np.exp(np.interp(scores, _LEVELS, np.log(self.tests)))
        return np.asarray(np.where(scores > 0, np.minimum(tests * ndtr(-scores), 1.0), 1.0))

    def threshold(self, pfa: float) -> float:
        """Return the score that some suspect passes with chance `pfa`."""
        score = threshold(pfa)
        for _ in range(3):
            score = threshold(pfa, float(np.exp(np.interp(score, _LEVELS, np.log(self.tests)))))
        return score


def threshold(pfa: float, tests: float = 1.0) -> float:
    """Return the score that the largest of so many standard normal ones passes with chance `pfa`.

    For a causal detector, `tests` counts the places and onsets that are tried in a day.
    """
    from scipy.special import ndtri

    return float(-ndtri(pfa / tests))
