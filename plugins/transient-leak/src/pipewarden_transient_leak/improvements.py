"""What we add to the tests of Yang, McKay and Wang, in the notation of `glrt`."""

from __future__ import annotations

import numpy as np
from scipy import special

import pipewarden as pw
from pipewarden.capabilities.frequency_response import ComplexArray
from pipewarden_transient_leak.glrt import RHOS, SampleCovariance, Statistic, at_place, ld_rscm
from pipewarden_transient_leak.thresholds import Tube

_MANY_RECORDS = 64  # From here on, Theorem 1's limit keeps false alarms within twice `pfa`.
_USUAL_TAIL = 1e-4  # One place's share of a usual `pfa`; the best ρ hardly depends on it.


class WhitenedCovariance(SampleCovariance):
    """R, with outside evidence worth `trust` degrees of freedom that the covariance is I."""

    def __init__(self, noise: ComplexArray, g: ComplexArray, trust: float = 0.0) -> None:
        super().__init__(noise, g)
        self.trust = trust

    def out_of_sample(self, rho: pw.Array) -> pw.Array:
        """Average the paper's estimate with 1, each by its degrees of freedom."""
        freedom, sampled = self.freedom(rho)[:, None], super().out_of_sample(rho)
        return np.asarray((freedom * sampled + self.trust) / (freedom + self.trust))

    def common_rho(self) -> tuple[pw.Array, float]:
        """Return the one ρ, shape (1,), that finds the smallest holes, and its freedom."""
        freedom = self.freedom(RHOS) + self.trust
        # A small ρ leaves the variance less well known, which raises the threshold.
        threshold = -special.stdtrit(np.maximum(freedom, 0.1), _USUAL_TAIL)
        best = np.argmax(np.log(self.theta(RHOS)).mean(axis=0) - 2 * np.log(threshold))
        return RHOS[[best]], float(freedom[best])


def is_asymptotic(records: int, size: int) -> bool:
    """Tell whether K noise records of N numbers are enough for the limit of Theorem 1."""
    return records >= max(_MANY_RECORDS, size)


def ld_rscm_finite(
    R: WhitenedCovariance, y: ComplexArray, z: ComplexArray, pfa: float
) -> Statistic:
    """Run LD-RSCM; with few records on one ρ, since a ρ for each place would be chosen by luck."""
    if is_asymptotic(R.K, R.N):
        return ld_rscm(R, y, z, pfa)
    return ld_rscm(R, y, z, pfa, *R.common_rho())


def ld_pooled(R: WhitenedCovariance, z: ComplexArray, pfa: float) -> Statistic:
    """Let one z both place and judge, with one ρ for the pipe and only holes of positive area."""
    rho, freedom = R.common_rho()
    w = R.filters(rho)
    t = w.scores(z)
    best = t.argmax(axis=-1)
    law = Tube.along(w.weights * np.sqrt(R.out_of_sample(rho)), freedom)
    p_value, smallest = law.p_value(at_place(t, best)), law.needed_score(pfa) * w.area_sd
    return Statistic(p_value, best, w.area(t, best), t, law.threshold(pfa), smallest)
