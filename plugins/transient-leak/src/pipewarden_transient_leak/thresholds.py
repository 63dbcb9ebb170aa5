"""The chance that noise alone scores high somewhere along the pipe.

The score of one place follows Student's law, and those of neighbouring places are correlated.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import attrs
import numpy as np
from scipy import optimize, special

import pipewarden as pw
from pipewarden.capabilities.frequency_response import ComplexArray

POWER = 0.9  # How often a leak of the "smallest" size is found.
_DRAWS = 600  # Each draw is forced to alarm, so few give the rate to some per cent.
_TAILS = np.array([1e-14, 1e-7, 3e-6, 1e-4, 2e-3, 2e-2])


@attrs.frozen(eq=False)
class ScoreLaw(ABC):
    """The law of the highest score, where each has this many degrees of `freedom`."""

    freedom: float

    @abstractmethod
    def p_value(self, highest: pw.Array) -> pw.Array:
        """Return the chance of a score this high in an intact pipe."""

    def threshold(self, pfa: float) -> float:
        """Return the score that noise exceeds with chance `pfa`; infinite if none is that safe."""

        def excess(stretched: float) -> float:
            return float(self.p_value(np.sinh(np.array(stretched)))) - pfa

        if excess(50.0) > 0:
            return np.inf
        return float(np.sinh(optimize.brentq(excess, -50.0, 50.0)))

    def needed_score(self, pfa: float) -> float:
        """Return the mean score at which a leak passes the threshold nine times in ten."""
        level = self.threshold(pfa)
        # The noncentral Student law is nearly normal, with this spread.
        return float(level + special.ndtri(POWER) * np.sqrt(1 + level**2 / (2 * self.freedom)))


@attrs.frozen(eq=False)
class OnePlace(ScoreLaw):
    """No search at all: the size of one score, whatever its sign."""

    def p_value(self, highest: pw.Array) -> pw.Array:
        """Return both tails of Student's law."""
        return np.asarray(2 * special.stdtr(self.freedom, -highest))


@attrs.frozen(eq=False)
class Tube(ScoreLaw):
    """The highest signed score of filters that trace a path of `length` radians on a sphere.

    The chance follows from how often the scores cross a level (Hotelling 1939; Worsley 1994).
    """

    length: float

    @classmethod
    def along(cls, filters: ComplexArray, freedom: float) -> Tube:
        """Measure the path of `filters` (places, N), which act on white noise."""
        chords = np.linalg.norm(np.diff(_units(filters), axis=0), axis=1)
        return cls(freedom, float(2 * np.arcsin(np.minimum(chords / 2, 1)).sum()))

    def p_value(self, highest: pw.Array) -> pw.Array:
        """Return the chance that the scores start above the level, or cross it."""
        nu = self.freedom
        first = special.stdtr(nu, -highest)
        density = np.exp(-(nu - 1) / 2 * np.log1p(np.maximum(highest, 0) ** 2 / nu))
        return np.asarray(first - (1 - first) * np.expm1(-self.length / (2 * np.pi) * density))


@attrs.frozen(eq=False)
class Resampled(ScoreLaw):
    """The largest of LD-SCM's scores, as that of some number of `independent` places.

    With few noise records the filters' path keeps coming back to itself, and a `Tube` counts one
    crossing several times. Given the covariance of test and noise records together, the score of a
    unit filter g is √ν Re(gᴴx) / √(γ + Im²(gᴴx)), for white x and a χ² variable γ of ν − 1 degrees
    of freedom. Each draw is made to exceed the level at one place, and counts as one over the
    number of places at which it does (Naiman and Priebe 2001).
    """

    independent: pw.Array

    @classmethod
    def along(cls, filters: ComplexArray, freedom: float) -> Resampled:
        """Estimate the number of independent places at each level of `_TAILS`."""
        # The draws are the nodes of an integral, so they are the same in every call.
        rng = np.random.default_rng(0)
        units = _units(filters)
        white = rng.standard_normal((_DRAWS, 2 * units.shape[1])).view(np.complex128)
        chosen = units[np.arange(_DRAWS) * len(units) // _DRAWS]
        own = (white * chosen.conj()).sum(axis=1, keepdims=True)
        others, overlap = white @ units.conj().T, chosen @ units.conj().T
        gamma, shares = rng.chisquare(freedom - 1, own.shape), rng.uniform(size=own.shape)
        independent = []
        for tail in _TAILS:
            level, score = (-special.stdtrit(freedom, tail / 2 * share) for share in (1, shares))
            noise = (gamma + np.abs(own) ** 2) / (1 + score**2 / freedom)
            shrink = noise / (gamma + own.imag**2)
            forced = score * np.sqrt(noise / freedom) + 1j * own.imag * np.sqrt(shrink)
            moved = others + (forced - own) * overlap
            passed = freedom / level**2 * moved.real**2 > gamma * shrink + moved.imag**2
            chance = tail * len(units) * np.mean(1 / np.maximum(passed.sum(axis=1), 1))
            independent.append(np.log1p(-min(chance, 0.99)) / np.log1p(-tail))
        return cls(freedom, np.array(independent))

    def p_value(self, highest: pw.Array) -> pw.Array:
        """Return the chance that one of the independent places scores this high."""
        tail = np.clip(OnePlace(self.freedom).p_value(highest), 1e-300, 1 - 1e-16)
        count = np.interp(np.log(tail), np.log(_TAILS), self.independent)
        return np.asarray(-np.expm1(count * np.log1p(-tail)))


def _units(filters: ComplexArray) -> ComplexArray:
    return np.asarray(filters / np.linalg.norm(filters, axis=1, keepdims=True))
