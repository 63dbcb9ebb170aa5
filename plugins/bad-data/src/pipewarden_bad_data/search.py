"""Our search, which the paper does not have: add the likeliest event while one is significant.

Each leak is put into the model before the next event is sought, as losses are not linear.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import ErrorModel, Evidence, Places, Scores, SearchSize
from pipewarden_bad_data.signatures import (
    SensorErrors,
    leak_effects,
    leak_signatures,
    pressure_growth,
)
from pipewarden_bad_data.timing import Course, a_day_around, strongest_in_a_day

ALIKE = np.log(20.0)
"""Explanations within these log odds are about as good, and then the leak is the one reported."""
LEAK_SHARE = 0.8
"""Of the false alarm rate; the sensors get the rest."""
_WHOLE_SHARE = 0.9  # of the false alarm rate, for the whole period; its parts get the rest
_LOOKS_PER_LENGTH = 10.0  # parts of about one length that are as good as independent, per length
_HOLE_ODDS = np.log(5.0)  # that a leak's flow follows the pressure, rather than being constant
_MOST_EVENTS = 8
_MOST_REFITS = 4
_SETTLED = 0.15  # a relative change of size that moves the signatures too little to matter


@attrs.frozen(eq=False)
class Event:
    """A leak, a shortfall of outflow or a sensor's error, `during` some snapshots.

    `suspect` is a node, or one of the `SensorErrors`. `signature` (points, k) is its effect per
    unit of `size`. A leak has `places`, and a `growth` (points) with the pressure.
    """

    kind: Literal["leak", "shortfall", "sensor"]
    suspect: int
    during: pw.Mask
    signature: pw.Array
    size: float
    deviation: float
    p_value: float
    likelihood: float
    growth: pw.Array | float = 1.0
    places: Places | None = None


class Search:
    """The events of a period. `leaks` (points, k, nodes) are the signatures with those in place."""

    def __init__(self, errors: ErrorModel, pfa: float, rng: np.random.Generator) -> None:
        self.errors, self.residuals, self.pfa, self._rng = errors, errors.residuals, pfa, rng
        self.layout = self.residuals.model.snapshots.model.layout
        self.sensors = SensorErrors.of(self.residuals)
        self.leaks = self.residuals.jacobian.demand
        self.events: list[Event] = []
        self._evidence: dict[bytes, Evidence] = {}
        self._widened: dict[bytes, Evidence] = {}
        self._leak_errors: pw.Array | None = None
        self._nonlinear = np.zeros(self.residuals.predicted.shape)

    def run(self) -> Search:
        """Find the events."""
        for _ in range(_MOST_EVENTS):
            if (event := self._next()) is None:
                break
            self.events.append(event)
            self._refit()
            if not self._prune():
                break
        return self

    def evidence(self, during: pw.Mask) -> Evidence:
        """Return the evidence of these snapshots, less what the leaks' signatures do not hold."""
        if (key := during.tobytes()) not in self._evidence:
            self._evidence[key] = self.errors.evidence(during)
        if key not in self._widened:
            errors = self._leak_errors
            self._widened[key] = (
                self._evidence[key] if errors is None else self._evidence[key].widened(errors)
            )
        evidence = self._widened[key]
        nonlinear = np.where(np.isnan(self.residuals.anomalies), np.nan, self._nonlinear)
        means = np.nan_to_num(self.residuals.points.means(nonlinear, during))
        return attrs.evolve(
            evidence, values=evidence.values - evidence.whiten(means[:, :, None])[:, 0]
        )

    @cached_property
    def size(self) -> SearchSize:
        """How many independent tests the nodes are worth."""
        evidence = self.evidence(self.residuals.judged)
        return evidence.search_size(evidence.whiten(self.residuals.jacobian.demand), self._rng)

    @cached_property
    def seen(self) -> pw.Mask:
        """The nodes at which a leak would show, if it were as large as the whole demand."""
        jacobian = self.residuals.jacobian
        whitened = self.evidence(self.residuals.judged).whiten(jacobian.demand)
        total = (
            np.abs(self.residuals.model.snapshots.demands(0)).sum()
            + jacobian.demands.sum(axis=1).mean()
        )
        return np.asarray(np.linalg.norm(whitened, axis=0) * (total or 1.0) > 1.0)

    @property
    def unseen(self) -> list[str]:
        """The other nodes, but for those that hold their pressure."""
        return [
            self.layout.nodes[node].id for node in np.flatnonzero(~self.seen & ~self.layout.fixed)
        ]

    def beside(self, during: pw.Mask, events: Sequence[Event]) -> pw.Array:
        """Return the whitened signatures that these events have in some snapshots."""
        weights = self.residuals.points.weights(during)
        effects = [event.signature * (weights @ event.during)[:, None] for event in events]
        stacked = np.stack(effects, axis=2) if effects else self.leaks[:, :, :0]
        return self.evidence(during).whiten(stacked)

    def test(self, signatures: pw.Array, during: pw.Mask, others: Sequence[Event]) -> Scores:
        """Fit each of the signatures (points, k, suspects) beside the `others`."""
        evidence = self.evidence(during)
        return evidence.test(evidence.whiten(signatures), self.beside(during, others))

    def others(self, event: Event) -> list[Event]:
        """Return all events but this one."""
        return [other for other in self.events if other is not event]

    def unexplained(self, events: Sequence[Event]) -> pw.Array:
        """Return the anomalies without the effect of these events."""
        anomalies, at = (
            self.residuals.anomalies - self._nonlinear,
            self.residuals.points.of_snapshot,
        )
        for event in events:
            anomalies -= event.size * event.signature[at] * event.during[:, None]
        return anomalies

    def _next(self) -> Event | None:
        """Test the whole period, and the part of it in which something shows most."""
        judged, left = self.residuals.judged, self.unexplained(self.events)
        whole = self._likeliest(judged, _WHOLE_SHARE)
        signature = whole.signature
        if whole.p_value > self.pfa:
            suspects = np.concatenate([self.leaks, self.sensors.signatures], axis=2)
            signature = suspects[:, :, strongest_in_a_day(self.errors, left, suspects)]
        during = Course.of(self.errors, left, signature).period(judged)
        if (during == judged).all():
            return whole if whole.p_value <= self.pfa else None
        # Consumption surges for hours far too often, so a part must stand out over a whole day.
        day = a_day_around(self.residuals, during)
        share = (1 - _WHOLE_SHARE) / (_LOOKS_PER_LENGTH * judged.sum() / day.sum())
        p_value = min(whole.p_value, self._likeliest(day, share).p_value)
        if p_value > self.pfa:
            return None
        return attrs.evolve(self._likeliest(during, 1.0), p_value=p_value)

    def _likeliest(self, during: pw.Mask, share: float) -> Event:
        """Return the best explanation of these snapshots, given its `share` of the false alarms."""
        scores = self.test(self.leaks, during, self.events)
        leak = self._best("leak", scores, self.leaks, during)
        errors = self.test(self.sensors.signatures, during, self.events)
        rival = self._best("sensor", errors, self.sensors.signatures, during)
        shortfall = self._best("shortfall", scores, self.leaks, during)
        if shortfall.likelihood + ALIKE >= rival.likelihood:
            rival = shortfall
        if rival.kind == "sensor" and rival.likelihood > leak.likelihood:
            if rival.p_value <= share * self.pfa:
                leak = self._leak_instead(rival, leak)
            leak = attrs.evolve(leak, p_value=min(leak.p_value, rival.p_value))
        best = rival if rival.likelihood > leak.likelihood + ALIKE else leak
        return attrs.evolve(best, p_value=min(best.p_value / share, 1.0))

    def _best(
        self,
        kind: Literal["leak", "shortfall", "sensor"],
        scores: Scores,
        signatures: pw.Array,
        during: pw.Mask,
    ) -> Event:
        """Return the likeliest suspect of a kind. A leak has a positive size, a shortfall not."""
        signs = {"leak": 1.0, "shortfall": -1.0, "sensor": np.sign(scores.sizes)}[kind]
        likelihoods = np.where(signs * scores.sizes > 0, scores.likelihoods, -np.inf)
        best = int(np.argmax(likelihoods))
        search, share = (
            (self.sensors.size, 1 - LEAK_SHARE) if kind == "sensor" else (self.size, LEAK_SHARE)
        )
        p_value = attrs.evolve(scores, scores=signs * scores.scores).p_values(search)[best] / share
        numbers = (scores.sizes[best], scores.deviations[best], p_value, likelihoods[best])
        return Event(kind, best, during, signatures[:, :, best], *map(float, numbers))

    def _leak_instead(self, sensor: Event, leak: Event) -> Event:
        """Return the leak that best explains a sensor's error, judged with the full hydraulics.

        A pipe that carries little loses next to no head for a small outflow, so the linear
        signatures miss that a leak at a logger on a thin spur can pull its pressure right down.
        """
        during = sensor.during
        scores = self.test(self.leaks, during, [*self.events, sensor])
        elsewhere = self._best("leak", scores, self.leaks, during)
        near = self.sensors.nodes(sensor.suspect)
        starts = {node: scores.sizes[node] for node in (*near, elsewhere.suspect)}
        tried = [leak]
        for node, size in (starts | {leak.suspect: leak.size}).items():
            trial = attrs.evolve(leak, suspect=node, size=float(size))
            for _ in range(_MOST_REFITS if size > 0 else 0):
                signatures, _ = self._signatures([*self.events, trial])
                found = self._best(
                    "leak", self.test(signatures, during, self.events), signatures, during
                )
                tried.append(found)
                if found.size <= 0 or abs(found.size / trial.size - 1) < _SETTLED:
                    break
                trial = attrs.evolve(trial, size=float(np.sqrt(found.size * trial.size)))
        return max(tried, key=lambda event: event.likelihood)

    def _outflows(self, leaks: Sequence[Event]) -> pw.Array:
        outflows = np.zeros((len(self.residuals.points), len(self.layout.nodes)))
        for leak in leaks:
            outflows[:, leak.suspect] += abs(leak.size) * leak.growth  # a repaired leak did run
        return outflows

    def _signatures(self, events: Sequence[Event]) -> tuple[pw.Array, pw.Array | None]:
        if not (leaks := [event for event in events if event.kind != "sensor"]):
            return self.residuals.jacobian.demand, None
        return leak_signatures(self.residuals, self._outflows(leaks), leaks[-1].during)

    def _beyond_signatures(self, events: Sequence[Event]) -> pw.Array:
        """Return what the leaks do in each snapshot beyond their signatures at its point."""
        leaks = [event for event in events if event.kind == "leak"]
        beyond, at = np.zeros(self._nonlinear.shape), self.residuals.points.of_snapshot
        running = np.array([leak.during for leak in leaks]).reshape(len(leaks), len(at)).T
        for together in np.unique(running[running.any(axis=1)], axis=0):
            during = (running == together).all(axis=1)
            outflows = self._outflows(list(itertools.compress(leaks, together)))
            linear = np.einsum("pkn,pn->pk", self.leaks, outflows)[at]
            beyond[during] = (leak_effects(self.residuals, outflows, during) - linear)[during]
        return np.nan_to_num(beyond)

    def _refit(self) -> None:
        """Fit every event again with all the leaks in the model."""
        for step in range(_MOST_REFITS):
            before = list(self.events)
            self.leaks, self._leak_errors = self._signatures(before)
            self._widened.clear()
            self._nonlinear = self._beyond_signatures(before)
            for index, event in enumerate(before):
                self.events[index] = self._fitted(event)
            pairs = list(zip(before, self.events, strict=True))
            if all(
                abs(new.size - old.size) < _SETTLED * abs(old.size) and self._near(old, new)
                for old, new in pairs
            ):
                break
            if step < _MOST_REFITS - 1:  # size and signature would otherwise chase each other
                self.events = [
                    attrs.evolve(new, size=(new.size + old.size) / 2) for old, new in pairs
                ]

    def _prune(self) -> bool:
        """Drop the events that the others make needless. Tell whether the newest one is kept."""
        newest = len(self.events) - 1
        for index in range(newest, -1, -1):
            event = self.events[index]
            signature, others = event.signature[:, :, None], self.others(event)
            scores = self.test(signature, event.during, others)
            if (
                others
                and self._best(event.kind, scores, signature, event.during).p_value > self.pfa
            ):
                self.events = others
                self._refit()
                if index == newest:
                    return False
        return True

    def _near(self, old: Event, new: Event) -> bool:
        """Tell whether the signatures were taken with a leak at a place that is still likely."""
        return new.places is None or old.suspect in self.layout.ends[new.places.holding()]

    def _fitted(self, event: Event) -> Event:
        others = self.others(event)
        if event.kind == "shortfall":
            scores = self.test(self.leaks, event.during, others)
            found = self._best(event.kind, scores, self.leaks, event.during)
            return attrs.evolve(found, p_value=event.p_value)
        if event.kind == "sensor":
            scores = self.test(event.signature[:, :, None], event.during, others)
            return attrs.evolve(
                event, size=float(scores.sizes[0]), deviation=float(scores.deviations[0])
            )
        growths = pressure_growth(self.residuals, event.suspect, event.during)
        fits = [self._placed(event, growth, others) for growth in growths]
        return fits[0] if fits[0].likelihood > fits[-1].likelihood + _HOLE_ODDS else fits[-1]

    def _placed(self, leak: Event, growth: pw.Array, others: Sequence[Event]) -> Event:
        """Try a leak at every node and halfway along every link, and average over where it is."""
        evidence, nodes = self.evidence(leak.during), len(self.layout.nodes)
        signatures = self.leaks * growth[:, None, None]
        whitened, beside = evidence.whiten(signatures), self.beside(leak.during, others)
        start, end = self.layout.ends.T
        at_nodes = evidence.test(whitened, beside)
        at_middles = evidence.test((whitened[:, start] + whitened[:, end]) / 2, beside)
        sizes = np.concatenate([at_nodes.sizes, at_middles.sizes])
        logs = np.where(
            sizes > 0, np.concatenate([at_nodes.likelihoods, at_middles.likelihoods]), -np.inf
        )
        if not np.isfinite(logs).any():
            return attrs.evolve(leak, likelihood=-np.inf)
        weights = np.exp(logs - logs.max())
        deviations = np.concatenate([at_nodes.deviations, at_middles.deviations])
        # A place that the sensors hardly see needs an absurd flow, and must not sway the size.
        weights /= np.maximum(deviations, 1e-12) ** 2
        size = np.average(sizes, weights=weights)
        deviation = np.sqrt(np.average(deviations**2 + (sizes - size) ** 2, weights=weights))
        best = int(np.argmax(logs))
        ends = [best] if best < nodes else self.layout.ends[best - nodes].tolist()
        return attrs.evolve(
            leak,
            suspect=max(ends, key=lambda node: logs[node]),
            signature=signatures[:, :, ends].mean(axis=2),
            size=float(size),
            deviation=float(deviation),
            likelihood=float(logs.max()),
            growth=growth,
            places=Places.of(self.layout, logs[:nodes], logs[nodes:]),
        )
