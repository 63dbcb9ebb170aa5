"""The laws of the likelihood ratio and of the fit test, and the detection probability.

Two topologies have equally many unknowns, so the drop in cost T is not χ². With λ the squared
distance between their fitted readings, T is normal with variance 4λ, and mean −λ if the first is
true or +λ if the second is. So z = (T + λ) / 2√λ is standard normal under the first.
"""

from __future__ import annotations

import attrs
import numpy as np
from scipy.special import chdtrc, chdtri, ndtr, ndtri

import pipewarden as pw
from pipewarden_topology_glrt.estimation import LinearisedState
from pipewarden_topology_glrt.signatures import VISIBLE, scores_along

TIE = 9.55
"""The true topology costs this much more than a given other one at most once in a thousand."""
_SINGLE_SHARE = 0.9  # One wrong valve is far likelier than several, so it gets most of `pfa`.
_MOST_POOR_FITS = 1e-4  # A tenth of the misses that a detection probability of 0.999 allows.


@attrs.frozen
class SignificanceLevels:
    """How `pfa` is spent: on the fit test, and a `share` of the rest on so many `alternatives`.

    A true change must pass the fit test too, so that test's share caps the detection probability.
    """

    pfa: float
    alternatives: int
    share: float = _SINGLE_SHARE

    def jointly(self, combinations: int) -> SignificanceLevels:
        """Return the levels for several changes at once, which get what single changes leave."""
        return SignificanceLevels(self.pfa, combinations, 1 - self.share)

    @property
    def fit(self) -> float:
        """The chance that the true topology is called a poor fit."""
        return min(self.pfa / 10, _MOST_POOR_FITS)

    @property
    def change(self) -> float:
        """The chance that one given change is reported falsely (Bonferroni)."""
        return self.share * (self.pfa - self.fit) / max(self.alternatives, 1)

    @property
    def z(self) -> float:
        """The threshold for one change."""
        return float(-ndtri(self.change))

    @property
    def rival_margin(self) -> float:
        """By how much a fault of free size must fit better than a change, to discredit it."""
        return float(chdtri(2, self.fit))


@attrs.frozen
class LikelihoodRatio:
    """What speaks for one topology against another: T, λ, and the p-value of this pair alone."""

    drop: float
    separation: float
    p_value: float

    def convinces(self, levels: SignificanceLevels) -> bool:
        """Tell whether the second topology is the likelier one, by more than chance."""
        return self.drop > 0 and self.separation >= VISIBLE and self.p_value < levels.change


def weigh(first: pw.Array, second: pw.Array, drop: float) -> LikelihoodRatio:
    """Compare two fits by their residuals and the `drop` in cost from the first to the second."""
    separation = float(np.sum((first - second) ** 2))
    p_value = float(ndtr(-(drop + separation) / (2 * separation**0.5))) if separation else 1.0
    return LikelihoodRatio(drop, separation, p_value)


def detection_probability(
    separation: pw.Array, levels: SignificanceLevels, overlap: pw.Array
) -> pw.Array:
    """Return the chance that a change with this λ passes both z > threshold and T > 0.

    `overlap`, a, is the share of λ that the changed topology can itself absorb. Noise then turns
    the difference of the two fits, which lowers z: to second order by a((1 − a)u² + a) / 2√λ, where
    u is the noise that just reaches the threshold.
    """
    root = np.sqrt(separation)
    margin = root - levels.z
    lost = overlap * ((1 - overlap) * margin**2 + overlap) / (2 * np.maximum(root, VISIBLE**0.5))
    chance: pw.Array = ndtr(np.minimum(margin - lost, root / 2)) * (1 - levels.fit)
    return chance


def separation_needed(
    probability: float, levels: SignificanceLevels, overlap: pw.Array
) -> pw.Array:
    """Return the λ at which `detection_probability` reaches `probability`."""
    if probability >= 1 - levels.fit:
        raise pw.InputError(
            f"a detection probability of {probability:g} is out of reach: the fit test alone "
            f"rejects a share of {levels.fit:g}. Ask for less, or lower --pfa."
        )
    quantile = float(ndtri(probability / (1 - levels.fit)))
    bend = overlap * (1 - overlap)
    half = (1 - bend) * levels.z + quantile
    root = (half + np.sqrt(half**2 + (2 - bend) * (bend * levels.z**2 + overlap**2))) / (2 - bend)
    needed: pw.Array = np.maximum(root, max(2 * quantile, VISIBLE**0.5)) ** 2
    return needed


@attrs.frozen
class FitTest:
    """How well a topology fits.

    `faults` describes the likeliest leak and the likeliest faulty sensor, each with the cost that
    it would leave. `rival` is the least such cost, a wrong resistance in one link included.
    `p_value` joins the χ² test of the whole with the test of that best single fault.
    """

    cost: float
    freedom: int
    p_value: float
    faults: dict[str, float] = attrs.field(factory=dict)
    rival: float = np.inf

    def rival_fits(self, level: float) -> bool:
        """Tell whether a single fault other than a valve would explain the readings."""
        return bool(chdtrc(max(self.freedom - 1, 1), max(self.rival, 0.0)) > level)


def check_fit(linear: LinearisedState, baseline_cost: float = 0.0) -> FitTest:
    """Test a fitted state, less what its baseline costs when fitted alone."""
    state, problem = linear.state, linear.state.problem
    demands, _, boundary, offsets = problem.roles.parts
    scores = scores_along(linear, linear.inputs)
    scores[boundary] = 0.0
    leak, sensor = int(np.argmax(scores[demands])), int(np.argmax(np.abs(scores[offsets])))
    cost = state.cost - baseline_cost
    faults = {
        f"a leak near {problem.roles.layout.nodes[leak].id}": scores[demands][leak],
        f"a bias of sensor {problem.roles.test_channels[sensor].id}": scores[offsets][sensor],
    }
    freedom = int(
        state.seen[problem.judged].sum() + np.count_nonzero(state.cut_off_scores[problem.judged])
    )
    largest = float(np.abs(scores).max())
    whole = chdtrc(freedom, max(cost, 0.0)) if freedom else 1.0
    single = 2 * ndtr(-largest) * max(int(np.count_nonzero(scores)), 1)
    return FitTest(
        cost,
        freedom,
        min(2 * float(min(whole, single)), 1.0),
        {fault: cost - float(score) ** 2 for fault, score in faults.items()},
        cost - largest**2,
    )
