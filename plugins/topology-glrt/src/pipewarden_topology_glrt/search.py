"""Our searches for the likeliest topology, which name the valves even after a gross misfit."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

import pipewarden as pw
from pipewarden_topology_glrt.estimation import (
    LinearisedState,
    SolvedState,
)
from pipewarden_topology_glrt.glrt import BestTopology, Glrt, TopologyFit
from pipewarden_topology_glrt.signatures import rank_changes
from pipewarden_topology_glrt.significance import TIE, LikelihoodRatio
from pipewarden_topology_glrt.valves import Changes

_FEW_TOPOLOGIES = 64  # So many are fitted in well under a second.
_SHORTLIST = 64  # The most changes that are solved in full in one step.
_LATER_GAIN = 3  # Later steps gain less as a rule, and hardly ever this many times as much.
_SCORE_SLACK = 2  # A linear score can understate a change's gain by about this factor,
_SCREEN_SLACK = 0.3  # and one solve without a fit by this share.
_WORTH_A_FIT = 0.1  # A rival predicted to gain less than this is a tie anyway.


class GuidedSearch(Glrt):
    """Ranks the neighbours by their signatures, and keeps only the changes that are significant.

    With an `exact_cost` it fits every neighbour instead of ranking them first.
    """

    @property
    def is_small(self) -> bool:
        """Whether there are few enough topologies to look at them all as a matter of course."""
        return self.topologies <= _FEW_TOPOLOGIES

    def guided(self) -> BestTopology:
        """Take the best single change for as long as it is significant."""
        best = BestTopology(self.believed)
        rivals: dict[int, list[int]] = {}
        for _ in range(2 * self.most):
            current = best.fit
            if len(current.changes) == self.most:
                break
            step, close = self._best_neighbour(current)
            if step is None or not step.against(current).convinces(self.levels):
                break
            reach = _LATER_GAIN * (current.cost - step.cost) * (self.most - len(step.changes))
            if step.cost - reach > self.baseline_cost + self._limit(step.linear.state):
                break
            rivals |= dict.fromkeys(close, close)
            best = self._exchange(step, rivals, current)
        # No topology's z can exceed the root of the believed cost (Cauchy–Schwarz).
        if best.fit.changes or not self.is_small or self.believed.cost < self._joint.z**2:
            return best
        # Changes that are faint one by one can be plain together.
        combined = (changes for changes in self._every() if len(changes) > 1)
        return self._best_of(filter(self._promising, combined))

    def exhaustive(
        self, track: Callable[[Iterable[Changes]], Iterable[Changes]] = iter
    ) -> BestTopology:
        """Fit every topology."""
        return self._best_of(track(self._every()))

    def _every(self) -> Iterator[Changes]:
        suspects = self.problem.valves.suspects.tolist()
        for size in range(1, min(self.most, len(suspects)) + 1):
            yield from map(frozenset, itertools.combinations(suspects, size))

    def _best_of(self, topologies: Iterable[Changes]) -> BestTopology:
        """Take the best of those that beat the belief, where each change must pay for itself."""
        best = min(
            filter(self.beats_belief, self.fit_all(topologies)),
            key=lambda fit: fit.cost + self.levels.z**2 * len(fit.changes),
            default=None,
        )
        if best is None:
            return BestTopology(self.believed)
        suspects = self.problem.valves.suspects.tolist()
        return self._exchange(best, dict.fromkeys(suspects, suspects), self.believed)

    def _promising(self, changes: Changes) -> bool:
        guide = self.believed.guide
        limit = guide.least + 1
        return (
            self.problem.cut_off_cost(changes) < limit and self._screen(guide, changes)[0] < limit
        )

    def _screen(
        self, linear: LinearisedState, changes: Changes
    ) -> tuple[float, SolvedState | None]:
        """Solve a nearby topology once, and predict what it would cost if fitted."""
        try:
            state = self.problem.state(changes, linear.state.point, linear.state)
        except pw.SolveError:
            return math.inf, None
        return (linear.least_cost(state), state) if self._drained(state) else (math.inf, None)

    def _best_neighbour(self, current: TopologyFit) -> tuple[TopologyFit | None, list[int]]:
        """Return the best fit with one more change, and the links that came close."""
        suspects = self.problem.valves.suspects
        if self.exact_cost:
            links = [link for link in suspects.tolist() if link not in current.changes]
            fitted = self.fit_all(current.changes | {link} for link in links)
            return min(fitted, key=lambda fit: fit.cost, default=None), links
        guide = current.guide
        scores = rank_changes(guide)
        cost = guide.least
        gains: dict[int, float] = {}
        best, best_gain = None, -math.inf
        for position in np.argsort(-scores, kind="stable"):
            link, score = int(suspects[position]), scores[position]
            # Scores are linear estimates, so one within a sigma of the threshold is tried.
            faint = score < (1.0 if gains else self.levels.z - 1)
            if faint or _SCORE_SLACK * score**2 + TIE < best_gain or len(gains) == _SHORTLIST:
                break
            changes = current.changes | {link}
            if link in current.changes or self.problem.cut_off_cost(changes) > cost:
                continue
            predicted, state = self._screen(guide, changes)
            gains[link] = cost - predicted
            if gains[link] > best_gain:
                best, best_gain = state, gains[link]
        if best is None:
            return None, []
        close = best_gain - _SCREEN_SLACK * abs(best_gain) - 2 * TIE
        return self.fit(best), [link for link, gain in gains.items() if gain >= close]

    def _exchange(
        self, fit: TopologyFit, rivals: Mapping[int, list[int]], known: TopologyFit
    ) -> BestTopology:
        """Exchange each change for a rival that fits better, and undo those not needed."""
        ties: dict[int, list[int]] = {}
        ratios: dict[int, LikelihoodRatio] = {}
        for link in sorted(fit.changes):
            others = fit.changes - {link}
            costs = {
                rival: self._screen(fit.linear, others | {rival})[0]
                for rival in rivals[link]
                if rival not in fit.changes
            }
            own = fit.linear.least
            ranked = sorted(costs, key=costs.__getitem__)
            if ranked and costs[ranked[0]] < own - _WORTH_A_FIT:
                for other in self.fit_all([others | {ranked[0]}]):
                    if other.cost < fit.cost:
                        return self._exchange(other, rivals, known)
            ties[link] = [rival for rival in ranked if costs[rival] <= own + TIE]
            at_hand = [f for f in (known, self.believed) if f.changes == others]
            without = next(itertools.chain(at_hand, self.fit_all([others])), None)
            ratios[link] = (
                fit.against(without) if without else LikelihoodRatio(math.inf, math.inf, 0.0)
            )
            needless = not ratios[link].convinces(self.levels)
            if without and needless and (not others or self.beats_belief(without)):
                return self._exchange(without, rivals, known)
        return BestTopology(fit, ratios, ties)
