"""The topology verification of Wang and Blum (section IV-A), as published.

A topology A is given by its changes from the believed one, A_H0. Its cost is −2 ln g(v | θ) of
eq. 23 at the constrained maximum: μ(A) of eq. 35 by `estimation`, or ξ(A) of eq. 36 by
`relaxation`. Errata are marked where they are corrected. What we add is in `search` and
`verification`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import TypeAlias

import attrs
import numpy as np
from scipy.special import chdtrc, chdtri

import pipewarden as pw
from pipewarden_topology_glrt.estimation import (
    TOLERANCE,
    LinearisedState,
    SolvedState,
    TopologyProblem,
    first_state,
    gauss_newton,
)
from pipewarden_topology_glrt.significance import (
    FitTest,
    LikelihoodRatio,
    SignificanceLevels,
    weigh,
)
from pipewarden_topology_glrt.valves import BELIEVED, Changes

ExactCost: TypeAlias = Callable[[SolvedState], float]

_FIRST_STEPS, _HOPELESS = (
    3,
    10,
)  # A fit still so many times over the fit test's limit is left there.
_DRAINED = 0.5  # A part that is cut off loses its pressure, and must read below this share of it.


@attrs.frozen(eq=False)
class TopologyFit:
    """A fitted topology.

    `guide` is the linearisation that ranks its neighbours: the fitted one, unless a gross misfit
    has bent that out of shape.
    """

    linear: LinearisedState
    guide: LinearisedState
    cost: float

    @property
    def changes(self) -> Changes:
        """The links that differ from the belief."""
        return self.linear.state.changes

    def against(self, other: TopologyFit) -> LikelihoodRatio:
        """Weigh this fit against a simpler one."""
        residuals = other.linear.state.residuals, self.linear.state.residuals
        return weigh(*residuals, other.cost - self.cost)


@attrs.frozen(eq=False)
class BestTopology:
    """The best topology, with the evidence for each change and the links that tie with it."""

    fit: TopologyFit
    ratios: Mapping[int, LikelihoodRatio] = attrs.field(factory=dict)
    ties: Mapping[int, list[int]] = attrs.field(factory=dict)


@attrs.define(eq=False, slots=False)
class Glrt:
    """One problem's topologies, of at most `most` changes each; `exact_cost` may give ξ(A)."""

    problem: TopologyProblem
    levels: SignificanceLevels
    most: int
    baseline_cost: float = 0.0
    exact_cost: ExactCost | None = None
    fitted: int = 0

    @cached_property
    def believed(self) -> TopologyFit:
        """The fit of the topology that the operator believes in."""
        return self.fit(first_state(self.problem, BELIEVED))

    @property
    def topologies(self) -> int:
        """How many there are besides the believed one."""
        count = len(self.problem.valves.suspects)
        return sum(math.comb(count, size) for size in range(1, min(self.most, count) + 1))

    def step_1(self) -> FitTest:
        """Test the fit of A_H0 (eq. 41), which ends the decision if it fails.

        Erratum: the degrees of freedom are the sensors less the free states, not L + N.
        """
        state, prior = self.believed.linear.state, self.problem.priors[0]
        free = (prior.mean[self.problem.roles.parts[0]] != 0) & ~prior.metered
        freedom, cost = (
            max(int(state.seen.sum() - free.sum() * len(state.seen)), 0),
            max(self.believed.cost, 0.0),
        )
        return FitTest(cost, freedom, float(chdtrc(freedom, cost)) if freedom else 1.0)

    def step_2(self) -> BestTopology:
        """Climb by the best change of one link while the likelihood rises, then apply eq. 22."""
        current, links = self.believed, self.problem.valves.suspects.tolist()
        while True:
            neighbours = (current.changes ^ {link} for link in links)
            fits = self.fit_all(changes for changes in neighbours if 0 < len(changes) <= self.most)
            step = min(fits, key=lambda fit: fit.cost, default=current)
            if step.cost > current.cost - TOLERANCE:
                break
            current = step
        if not self.beats_belief(current):
            return BestTopology(self.believed)
        ratios = dict.fromkeys(current.changes, current.against(self.believed))
        return BestTopology(current, ratios, {link: [] for link in current.changes})

    def beats_belief(self, fit: TopologyFit) -> bool:
        """Apply eq. 22. Erratum: ρ comes from the law in `significance`, not from a χ²."""
        levels = self._joint if len(fit.changes) > 1 else self.levels
        return fit.against(self.believed).convinces(levels)

    @cached_property
    def _joint(self) -> SignificanceLevels:
        """The thresholds for several changes at once."""
        return self.levels.jointly(self.topologies - self.levels.alternatives)

    def _limit(self, state: SolvedState) -> float:
        """Return a cost above which the fit test is sure to fail."""
        return float(
            chdtri(state.seen.size + np.count_nonzero(state.cut_off_scores), self.levels.fit / 2)
        )

    def fit(self, state: SolvedState) -> TopologyFit:
        """Maximise the likelihood of one topology, starting from `state`."""
        self.fitted += 1
        hopeless = _HOPELESS * self._limit(state)
        start = LinearisedState(state)
        linear = gauss_newton(start, _FIRST_STEPS)
        if linear.least < hopeless:
            linear = gauss_newton(linear)
        cost = self.exact_cost(linear.state) if self.exact_cost else linear.state.cost
        return TopologyFit(linear, start if cost > hopeless else linear, cost)

    def fit_all(self, topologies: Iterable[Changes]) -> Iterator[TopologyFit]:
        """Fit those of the topologies that could be true."""
        for changes in topologies:
            try:
                state = first_state(self.problem, changes)
            except pw.SolveError:
                continue
            if self._drained(state):
                yield self.fit(state)

    def _drained(self, state: SolvedState) -> bool:
        """Tell whether every sensor that this topology cuts off has lost its pressure."""
        supplied = self.believed.guide.state
        adrift = supplied.seen & ~state.seen
        return bool((self.problem.values[adrift] < _DRAINED * supplied.readings[adrift]).all())
