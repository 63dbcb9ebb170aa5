"""What a test can find, before it is run (Yang, McKay and Wang, Theorems 1 and 2, Appendix B).

`covariance` (N, N) is the true one of the noise, and `signatures` has shape (places, N).
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

import pipewarden as pw
from pipewarden.capabilities.frequency_response import ComplexArray
from pipewarden_transient_leak.thresholds import POWER

__all__ = ["asymptotics", "detection_probability", "oracle_merit", "smallest_area"]


def oracle_merit(covariance: ComplexArray, signatures: ComplexArray) -> pw.Array:
    """Return gᴴ C⁻¹ g, the merit θ of a detector that knows the covariance and the place."""
    solved = np.linalg.solve(covariance, signatures.T).T
    return np.asarray((signatures.conj() * solved).sum(axis=1).real)


def asymptotics(
    covariance: ComplexArray, signatures: ComplexArray, records: int, rho: float
) -> tuple[pw.Array, pw.Array]:
    """Return σ² and the merit θ of LD-RSCM by place, with this many noise records and this ρ.

    In an intact pipe, the statistic L of eq. 13 tends to σ² times a χ² of one degree of freedom.
    """
    if not (0 < rho <= 1 and records >= 1):
        raise pw.InputError("rho must be above 0 and at most 1, and records at least 1.")
    values, vectors = np.linalg.eigh(covariance)
    power = np.abs(signatures @ vectors.conj()) ** 2
    scaled = (1 - rho) * values / values.mean()

    def imbalance(m: float) -> float:
        return float(m * (rho + np.sum(scaled / (1 + m * scaled)) / records) - 1)

    m = optimize.brentq(imbalance, 0, 2 / rho)
    q = 1 / (1 + m * scaled)
    gain = power @ q
    spread = power @ (values * q**2) / (1 - np.sum((m * scaled * q) ** 2) / records)
    return spread / (2 * rho * gain), gain**2 / spread


def detection_probability(
    merit: pw.Array, area: float, pfa: float = 0.001, *, sides: int = 2
) -> pw.Array:
    """Return how often a hole at a known place is found. The oracle has 1 side, LD-RSCM has 2."""
    # Erratum: Theorem 2 prints Q₂ as a distribution function, and means one minus that.
    score, level = area * np.sqrt(2 * merit), -special.ndtri(pfa / sides)
    return np.asarray(special.ndtr(score - level) + (sides - 1) * special.ndtr(-score - level))


def smallest_area(merit: pw.Array, pfa: float = 0.001, *, sides: int = 2) -> pw.Array:
    """Return the area that is found nine times in ten, if its place is known."""
    return np.asarray((special.ndtri(POWER) - special.ndtri(pfa / sides)) / np.sqrt(2 * merit))
