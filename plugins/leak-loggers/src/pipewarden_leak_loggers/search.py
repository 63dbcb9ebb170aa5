"""Choosing the loggers: greedily, and then by exchanges."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_leak_loggers.walk import Walk

_SHORTLIST = 6  # sites whose estimated gain is worked out in full
_MOST_EXCHANGED = 30  # with more loggers, each matters too little to be worth placing again
_CRITICAL = 3  # loggers whose failure is looked at while one more is chosen
_INTACT = 0.2  # the weight of the walk without a failure, which decides between equal worst cases


@attrs.frozen(eq=False)
class Search:
    """The choice among `sites` with their `costs`, beside the `installed` loggers."""

    walk: Walk
    installed: Sequence[int]
    sites: pw.Indices
    costs: pw.Array
    max_cost: float
    allow_failure: bool
    rng: np.random.Generator

    def best(self, budget: int, track: Callable[[range], Iterable[int]]) -> list[int]:
        """Return up to `budget` loggers, the most useful first."""
        priced = np.isfinite(self.max_cost) and np.ptp(self.costs[self.sites]) > 0
        layouts = [self._greedy(track(range(budget)), by_cost) for by_cost in {False, bool(priced)}]
        chosen = min(layouts, key=self.value)
        if not 1 < len(chosen) <= _MOST_EXCHANGED:
            return chosen
        for old in chosen.copy():
            others = [logger for logger in chosen if logger != old]
            new = self._next(others, by_cost=False)
            if new is not None and self.value([*others, new]) < self.value(chosen):
                chosen = [*others, new]
        return self._ordered(chosen)

    def failures(self, chosen: Sequence[int]) -> dict[int, float]:
        """Return the walk when each logger fails."""
        loggers = [*self.installed, *chosen]
        return {one: self.walk.of([k for k in loggers if k != one]) for one in loggers}

    def value(self, chosen: Sequence[int]) -> float:
        """Return what is to be minimised."""
        intact = self.walk.of([*self.installed, *chosen])
        if not self.allow_failure:
            return intact
        return max(self.failures(chosen).values(), default=intact) + _INTACT * intact

    def _greedy(self, steps: Iterable[int], by_cost: bool) -> list[int]:
        chosen: list[int] = []
        for _ in steps:
            if (site := self._next(chosen, by_cost)) is None:
                break
            chosen.append(site)
        return chosen

    def _next(self, chosen: Sequence[int], by_cost: bool) -> int | None:
        """Return the affordable site that gains most, or most for its cost."""
        left = self.max_cost * (1 + 1e-9) - self.costs[list(chosen)].sum()
        sites = self.sites[(self.costs[self.sites] <= left) & ~np.isin(self.sites, chosen)]
        if not len(sites):
            return None
        loggers, walk = [*self.installed, *chosen], self.walk
        failures = self.failures(chosen) if self.allow_failure else {}
        critical = sorted(failures, key=lambda logger: -failures[logger])[:_CRITICAL]
        cases = [walk.additions([k for k in loggers if k != one], sites) for one in [-1, *critical]]

        def value(walks: Sequence[float] | Sequence[pw.Array]) -> pw.Array:
            intact, *failed = np.array(walks)
            return np.asarray(np.max(failed, axis=0) + _INTACT * intact if failed else intact)

        prices = np.maximum(self.costs[sites], 1e-12) if by_cost else np.ones(len(sites))
        now = value([walk.given(information) for information, _ in cases]) if by_cost else 0.0
        losses = (value([walk.estimates(*case, self.rng) for case in cases]) - now) / prices
        shortlist = np.argsort(losses, kind="stable")[:_SHORTLIST]
        exact = [
            value([walk.given(known + news[k].T @ news[k]) for known, news in cases])
            for k in shortlist
        ]
        return int(sites[shortlist[np.argmin((np.array(exact) - now) / prices[shortlist])]])

    def _ordered(self, chosen: Sequence[int]) -> list[int]:
        ordered, rest = list(self.installed), list(chosen)
        while rest:
            ordered.append(min(rest, key=lambda site: self.walk.of([*ordered, site])))
            rest.remove(ordered[-1])
        return ordered[len(self.installed) :]
