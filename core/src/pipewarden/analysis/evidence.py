"""Generalised least-squares tests of suspects, under errors whose size is itself uncertain.

Real consumption has heavy tails: most weeks are like the last, and a few are not. So the errors are
a mixture of Gaussians. In each, the drifting errors have some scale, and everyone may or may not
draw more. What a suspect leaves unexplained says which of them to believe.
"""

from __future__ import annotations

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Mask
from pipewarden.analysis.priors import flat
from pipewarden.analysis.thresholds import SearchSize

_SCALES = np.array([0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0])  # of the drift's variance
_TAIL = 6.0  # degrees of freedom of the Student distribution that these scales add up to
_RISE = 0.05  # the chance that all consumption shifts between two periods by about a demand error
_ONE_SCALE = 0.1  # the weight of the other residuals: each pattern has a tail of its own too


@attrs.frozen(eq=False)
class Scores:
    """Each suspect's best `sizes` with their `deviations`, and its log `likelihoods`.

    `scores` (mixture, suspects) are the sizes over their deviations in each of the mixture's
    Gaussians, and `weights` how far each Gaussian is to be believed.
    """

    sizes: Array
    deviations: Array
    likelihoods: Array
    scores: Array
    weights: Array

    def p_values(self, search: SearchSize) -> Array:
        """Return the chance of so large a positive size anywhere in a search, by errors alone."""
        return np.asarray(np.sum(self.weights * search.p_value(self.scores), axis=0))


@attrs.frozen(eq=False)
class Evidence:
    """Mean residuals in coordinates in which they are independent and have unit variance.

    `transform` takes the `known` entries of a (points, k) array there. `drifting` is the share of
    each coordinate's variance whose scale is uncertain, and `rise` the effect of everyone drawing
    more, by one standard deviation.
    """

    known: Mask
    transform: Array
    values: Array
    drifting: Array
    rise: Array

    @classmethod
    def of(cls, means: Array, fixed: Array, drifting: Array, rise: Array) -> Evidence:
        """Whiten `means` (points, k), whose stacked covariance is `fixed` plus `drifting`."""
        from scipy.linalg import eigh

        known = np.isfinite(means).ravel()
        fixed, drifting = (matrix[np.ix_(known, known)] for matrix in (fixed, drifting))
        unit = np.sqrt(np.diag(fixed + drifting))
        fixed, drifting = (matrix / np.outer(unit, unit) for matrix in (fixed, drifting))
        # The ridge is for rounding: errors may outweigh the noise by many orders of magnitude.
        shares, axes = eigh(drifting, fixed + drifting + 1e-11 * np.eye(len(unit)))
        transform = axes.T / unit
        values, rise = (transform @ array.ravel()[known] for array in (means, rise))
        return cls(known, transform, values, shares.clip(0.0, 1.0), rise)

    def whiten(self, signatures: Array) -> Array:
        """Bring the effects of some suspects, (points, k, suspects), into these coordinates."""
        return np.asarray(self.transform @ flat(signatures)[self.known])

    def weights(self, signature: Array) -> Array:
        """Return the weights (points, k) of the means in the standard score of one signature."""
        whitened, weights = self.whiten(signature[:, :, None])[:, 0], np.zeros(len(self.known))
        weights[self.known] = whitened @ self.transform / (np.linalg.norm(whitened) or 1.0)
        return weights.reshape(signature.shape)

    def widened(self, effects: Array) -> Evidence:
        """Allow for further errors of unit variance, whose effects are (points, k, errors)."""
        whitened = self.whiten(effects)
        fixed = np.diag(1 - self.drifting) + whitened @ whitened.T
        wider = Evidence.of(self.values, fixed, np.diag(self.drifting), self.rise)
        return attrs.evolve(wider, known=self.known, transform=wider.transform @ self.transform)

    def test(self, signatures: Array, beside: Array | None = None) -> Scores:
        """Fit each whitened signature, together with those `beside` it."""
        beside = signatures[:, :0] if beside is None else beside
        beside = beside / np.maximum(np.linalg.norm(beside, axis=0), 1e-300)
        precisions = 1 / (1 - self.drifting + _SCALES[:, None] * self.drifting)
        squares = precisions @ signatures**2
        information, scores = np.zeros((2, 2, *squares.shape))
        fits = np.zeros((2, len(_SCALES), 1))
        for risen in (0, 1):
            others = np.column_stack([risen * self.rise, beside])
            prior = np.diag([1.0] + [1e-9] * beside.shape[1])
            for scale, precision in enumerate(precisions):
                root = np.linalg.cholesky(others.T * precision @ others + prior)
                basis = np.linalg.solve(root, others.T * precision)
                explained = basis @ self.values
                left = precision * self.values - explained @ basis
                own = squares[scale] - np.sum((basis @ signatures) ** 2, axis=0)
                seen = own > 1e-7 * squares[scale]
                information[risen, scale] = np.where(seen, own, 1e-300)
                scores[risen, scale] = np.where(seen, left @ signatures, 0.0)
                misfit = left @ self.values - np.log(precision).sum()
                fits[risen, scale] = -misfit / 2 - np.log(np.diag(root)).sum()
        deviations = 1 / np.sqrt(information)
        scores *= deviations
        priors = np.log([[1 - _RISE], [_RISE]]) - _TAIL / 2 * (np.log(_SCALES) + 1 / _SCALES)
        priors, fits = priors[:, :, None], fits + scores**2 / 2
        marginal = fits + np.log(deviations)
        weights = _normalised(priors + _ONE_SCALE * marginal, axis=1)
        weights *= _normalised(
            np.logaddexp.reduce(priors + marginal, axis=1, keepdims=True), axis=0
        )
        sizes = np.sum(weights * scores * deviations, axis=(0, 1))
        spread = np.sum(weights * (deviations**2 + (scores * deviations - sizes) ** 2), axis=(0, 1))
        shape = (2 * len(_SCALES), signatures.shape[1])
        likelihoods = np.logaddexp.reduce((priors + fits).reshape(shape))
        return Scores(
            sizes, np.sqrt(spread), likelihoods, scores.reshape(shape), weights.reshape(shape)
        )

    def misfit(self, beside: Array) -> float:
        """Return the mean squared residual that these signatures leave; about 1 if all is well."""
        others = np.column_stack([self.rise, beside])
        others /= np.maximum(np.linalg.norm(others, axis=0), 1e-300)
        left = self.values - others @ np.linalg.lstsq(others, self.values)[0]
        return float(left @ left / max(len(left) - others.shape[1], 1))

    def search_size(self, signatures: Array, rng: np.random.Generator) -> SearchSize:
        """Measure a search over these whitened signatures."""
        lengths = np.linalg.norm(signatures, axis=0)
        return SearchSize.of(signatures[:, lengths > 0] / lengths[lengths > 0], rng)


def _normalised(logs: Array, axis: int) -> Array:
    return np.asarray(np.exp(logs - np.logaddexp.reduce(logs, axis=axis, keepdims=True)))
