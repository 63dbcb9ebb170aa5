"""The leak tests of Yang, McKay and Wang as published, in their notation.

z and y, of shape (..., N), are the spectra of two independent tests less those of the intact pipe.
A hole of s m² at the place φ adds s g(φ). R = S / K is the sample covariance of K noise records,
and Ĉ(ρ) = (1 − ρ) N R / tr R + ρ I its regularised form. In the eigenvectors of R every Ĉ(ρ) is
diagonal, so one decomposition serves all ρ and all φ.

Errata are marked where they are corrected. What we add is in `improvements`.
"""

from __future__ import annotations

import attrs
import numpy as np
from scipy import special

import pipewarden as pw
from pipewarden.capabilities.frequency_response import ComplexArray
from pipewarden_transient_leak.thresholds import POWER, OnePlace, Resampled, ScoreLaw

RHOS = np.linspace(0.02, 1, 50)  # The grid on the paper's range [κ, 1].
_NORMAL = 1e9  # With so many degrees of freedom, a squared Student score is the χ² of Theorem 1.


class TooFewRecordsError(pw.InputError):
    """The noise records do not span the spectra, so their covariance has no inverse."""


@attrs.frozen(eq=False)
class Statistic:
    """A test's p-value, and the index of φ̂ with its ŝ; these have the leading shape of z.

    By place, `scores` are in standard deviations, and `smallest` is the s found nine times in ten.
    """

    p_value: pw.Array
    best: pw.Indices
    area: pw.Array
    scores: pw.Array
    threshold: float | None
    smallest: pw.Array


@attrs.frozen(eq=False)
class MatchedFilters:
    """For each place, weights w such that Re{wᴴz} has unit variance in an intact pipe.

    They act on spectra turned into `basis`. A hole of `area_sd` m² raises its place's score by 1.
    """

    basis: ComplexArray
    weights: ComplexArray
    area_sd: pw.Array

    def scores(self, z: ComplexArray) -> pw.Array:
        """Return Re{wᴴz}, shape (..., places)."""
        return np.asarray(
            (z @ self.basis.conj()).view(np.float64) @ self.weights.view(np.float64).T
        )

    def area(self, scores: pw.Array, best: pw.Indices) -> pw.Array:
        """Return ŝ at the `best` place (eqs. 6 and 11)."""
        return np.asarray(at_place(scores, best) * self.area_sd[best])


def at_place(values: pw.Array, best: pw.Indices) -> pw.Array:
    """Pick each case's value at its own best place."""
    return np.take_along_axis(values, best[..., None], axis=-1)[..., 0]


class SampleCovariance:
    """R of `noise` (K, N) by its eigenvalues and vectors, with g (places, N) in that basis."""

    def __init__(self, noise: ComplexArray, g: ComplexArray) -> None:
        self.K, self.N = noise.shape
        values, self.vectors = np.linalg.eigh(noise.T @ noise.conj() / self.K)
        self.values: pw.Array = np.maximum(values, 0)
        self.invertible = bool(self.values[0] > 1e-13 * self.values[-1])
        self.g: ComplexArray = g @ self.vectors.conj()
        self._g2: pw.Array = self.g.real**2 + self.g.imag**2

    def regularised(self, rho: pw.Array) -> pw.Array:
        """Return the eigenvalues of Ĉ(ρ), shape (ρ, N)."""
        return np.asarray((1 - rho[:, None]) * self.values / self.values.mean() + rho[:, None])

    def freedom(self, rho: pw.Array) -> pw.Array:
        """Return 2K (1 − c + c ρ tr Ĉ⁻¹ / N): the degrees of freedom left for a variance."""
        return np.asarray(2 * (self.K - (1 - rho[:, None] / self.regularised(rho)).sum(axis=1)))

    def out_of_sample(self, rho: pw.Array) -> pw.Array:
        """Return the eigenvalues that Ĉ⁻¹g meets in fresh noise, which give σ̂² of eq. 18.

        They exceed those of R, since the filter was fitted to suppress the very records in R.
        """
        return np.asarray(self.values * (2 * self.K / self.freedom(rho)[:, None]) ** 2)

    def theta(self, rho: pw.Array) -> pw.Array:
        """Return θ̂ of eq. 19, shape (places, ρ). Erratum: θ̂(1, φ) takes R, not S."""
        c = self.regularised(rho)
        variance = self._g2 @ (self.out_of_sample(rho) / c**2).T
        return np.asarray((self._g2 @ (1 / c).T) ** 2 / variance)

    def filters(self, rho: pw.Array) -> MatchedFilters:
        """Return Ĉ⁻¹g over its standard deviation, with each place's best `rho` (Corollary 1)."""
        star = self.theta(rho).argmax(axis=1)
        inverse = (1 / self.regularised(rho))[star]
        gain = self._g2 * inverse
        sd = np.sqrt((gain * inverse * self.out_of_sample(rho)[star]).sum(axis=1) / 2)
        return MatchedFilters(self.vectors, self.g * (inverse / sd[:, None]), sd / gain.sum(axis=1))

    def plain_filters(self) -> MatchedFilters:
        """Return R⁻¹g, scaled as if R were the true covariance."""
        if not self.invertible:
            raise TooFewRecordsError(
                f"{self.K} noise records are too few, or too alike, to invert the covariance of "
                f"{self.N} numbers. Record more noise, use fewer frequencies, or use ld-pooled, "
                "which needs no inverse."
            )
        gain = self._g2 @ (1 / self.values)
        weights = self.g * (np.sqrt(2 / gain)[:, None] / self.values)
        return MatchedFilters(self.vectors, weights, 1 / np.sqrt(2 * gain))

    def energy(self, z: ComplexArray) -> pw.Array:
        """Return zᴴS⁻¹z."""
        return np.asarray(np.abs(z @ self.vectors.conj()) ** 2 @ (1 / (self.K * self.values)))


def ld_scm(R: SampleCovariance, z: ComplexArray, pfa: float) -> Statistic:
    """Run Algorithm 1. Erratum: its threshold must be that of the maximum over places."""
    w = R.plain_filters()
    matched = w.scores(z)
    explained = matched**2 / (2 * R.K)  # Re²{gᴴS⁻¹z} / gᴴS⁻¹g
    best = explained.argmax(axis=-1)  # eq. 7
    # With Δ of eq. 9, ν Δ / (1 − Δ) at one place is exactly a squared Student score.
    nu, rest = 2 * (R.K - R.N) + 3, np.maximum(R.energy(z)[..., None] - explained, 0)
    t = np.sign(matched) * np.sqrt(nu * explained / (1 + rest))
    law = Resampled.along(w.weights * np.sqrt(R.values), nu)
    smallest = law.needed_score(pfa) * w.area_sd * R.K / (R.K - R.N + 1)  # Theorem 2 as ρ → 0
    p_value = law.p_value(np.abs(at_place(t, best)))
    return Statistic(p_value, best, w.area(matched, best), t, law.threshold(pfa), smallest)


def ld_rscm(
    R: SampleCovariance,
    y: ComplexArray,
    z: ComplexArray,
    pfa: float,
    rho: pw.Array = RHOS,
    freedom: float = _NORMAL,
) -> Statistic:
    """Run Algorithm 2. Errata: step 4 squares Re{·}, and for K < N eq. 23 needs Ĉ as well."""
    w = R.filters(rho)  # step 2
    best = np.abs((R.plain_filters() if R.invertible else w).scores(y)).argmax(axis=-1)  # eq. 23
    t = w.scores(z)  # t² = L / σ̂², of eqs. 13 and 18
    law: ScoreLaw = OnePlace(freedom)  # eq. 17
    p_value, smallest = law.p_value(np.abs(at_place(t, best))), law.needed_score(pfa) * w.area_sd
    return Statistic(p_value, best, w.area(t, best), t, law.threshold(pfa), smallest)


def rd_scm(R: SampleCovariance, z: ComplexArray, pfa: float) -> Statistic:
    """Run the test of eq. 35, for any departure. Its scores only serve to place the leak."""
    w, spare = R.plain_filters(), R.K - R.N + 1
    matched = w.scores(z)
    best = np.abs(matched).argmax(axis=-1)
    p_value = special.betainc(spare, R.N, 1 / (1 + R.energy(z)))  # the law of Hotelling's T²
    level = (1 / special.betaincinv(spare, R.N, pfa) - 1) * spare / R.N
    shift = special.ncfdtrinc(2 * R.N, 2 * spare, 1 - POWER, float(level))
    smallest = w.area_sd * float(np.sqrt(shift * R.K / spare))
    return Statistic(p_value, best, w.area(matched, best), matched * spare / R.K, None, smallest)
