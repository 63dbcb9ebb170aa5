"""Faults, and their joint fit with every leak in the model, as losses are not linear."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import ErrorModel, Evidence, Places, Scores
from pipewarden_bad_data.signatures import (
    SensorSuspects,
    leak_effects,
    leak_signatures,
    pressure_growth,
)

LEAK_SHARE = 0.8
"""Of the false alarm rate; the sensors get the rest."""
MOST_REFITS = 4
SETTLED = 0.15
"""A relative change of a leak's size that moves its signature too little to matter."""
_NONLINEAR_ERROR = 0.5  # of what a leak does beyond its signature, which hangs on details
_PLACES_AT_ONCE = 2000  # to bound the memory on a large network
_PLACE_TRUST = 0.6  # of the log likelihood: a model's errors near a leak have heavy tails
_HOLE_ODDS = np.log(20.0)  # that a leak's flow follows the pressure, rather than being constant


@attrs.frozen(eq=False)
class Fault:
    """A leak, a passing surge, a shortfall of outflow or a sensor's error, `during` some time.

    `suspect` is a node, or one of the `SensorSuspects`. `signature` (points, k) is its effect per
    unit of `size`. An outflow has `places`, and a `growth` (points) with the pressure.
    """

    kind: Literal["leak", "surge", "shortfall", "sensor"]
    suspect: int
    during: pw.Mask
    signature: pw.Array
    size: float
    deviation: float
    p_value: float
    likelihood: float
    growth: pw.Array | float = 1.0
    places: Places | None = None


class FaultFit:
    """Some `faults`, and the signatures `leaks` (points, k, nodes) of an outflow beside them."""

    def __init__(self, errors: ErrorModel, pfa: float, rng: np.random.Generator) -> None:
        self.errors, self.residuals, self.pfa = errors, errors.residuals, pfa
        self.layout = self.residuals.model.snapshots.model.layout
        self.sensors = SensorSuspects.of(self.residuals)
        self.faults: list[Fault] = []
        self.leaks = self.residuals.jacobian.demand
        self._leak_errors: pw.Array | None = None
        self._nonlinear = np.zeros(self.residuals.predicted.shape)
        self._plain: dict[bytes, Evidence] = {}
        self._current: dict[bytes, Evidence] = {}
        evidence = self.evidence(self.residuals.judged)
        whitened = evidence.whiten(self.leaks)
        self._lengths = np.linalg.norm(whitened, axis=0)
        self.search_size = evidence.search_size(whitened, rng)

    @cached_property
    def seen(self) -> pw.Mask:
        """The nodes at which a leak would show, if it were as large as the whole demand."""
        model = self.residuals.model
        total = model.drawn.sum(axis=1).mean() + np.abs(model.snapshots.metered).sum(axis=1).mean()
        return np.asarray(self._lengths * (total or 1.0) > 1.0)

    @property
    def unseen(self) -> list[str]:
        """The other nodes, but for those that hold their pressure."""
        nodes = np.flatnonzero(~self.seen & ~self.layout.fixed)
        return [self.layout.nodes[node].id for node in nodes]

    def others(self, fault: Fault) -> list[Fault]:
        """Return all faults but this one."""
        return [other for other in self.faults if other is not fault]

    def evidence(self, during: pw.Mask) -> Evidence:
        """Return the evidence of these snapshots, less what the leaks' signatures do not hold."""
        if (key := during.tobytes()) not in self._plain:
            self._plain[key] = self.errors.evidence(during)
        if self._leak_errors is None:
            return self._plain[key]
        if key not in self._current:
            nonlinear = np.where(np.isnan(self.residuals.anomalies), np.nan, self._nonlinear)
            means = np.nan_to_num(self.residuals.points.means(nonlinear, during))
            doubts = _NONLINEAR_ERROR * means[:, :, None] * np.eye(means.shape[1])
            evidence = self._plain[key].widened(np.concatenate([self._leak_errors, doubts], axis=2))
            values = evidence.values - evidence.whiten(means[:, :, None])[:, 0]
            self._current[key] = attrs.evolve(evidence, values=values)
        return self._current[key]

    def beside(self, during: pw.Mask, faults: Sequence[Fault]) -> pw.Array:
        """Return the whitened signatures that these faults have in some snapshots."""
        weights = self.residuals.points.weights(during)
        effects = [fault.signature * (weights @ fault.during)[:, None] for fault in faults]
        stacked = np.stack(effects, axis=2) if effects else self.leaks[:, :, :0]
        return self.evidence(during).whiten(stacked)

    def test(self, signatures: pw.Array, during: pw.Mask, others: Sequence[Fault]) -> Scores:
        """Fit each of the signatures (points, k, suspects) beside the `others`."""
        evidence = self.evidence(during)
        return evidence.test(evidence.whiten(signatures), self.beside(during, others))

    def unexplained(self, faults: Sequence[Fault]) -> pw.Array:
        """Return the anomalies without the effect of these faults."""
        anomalies = self.residuals.anomalies - self._nonlinear
        at = self.residuals.points.of_snapshot
        for fault in faults:
            anomalies -= fault.size * fault.signature[at] * fault.during[:, None]
        return anomalies

    def p_values(self, kind: str, scores: Scores, inflation: float = 1.0) -> pw.Array:
        """Return the chance of such a score anywhere in the search for this kind of fault.

        The errors are taken to be `inflation` times as large as their model says.
        """
        if kind == "sensor":
            search, share, signs = self.sensors.size, 1 - LEAK_SHARE, np.sign(scores.sizes)
        else:
            search, share, signs = (
                self.search_size,
                LEAK_SHARE,
                np.array(1 if kind == "leak" else -1),
            )
        return np.minimum(
            attrs.evolve(scores, scores=signs * scores.scores / inflation).p_values(search) / share,
            1.0,
        )

    def best_sensor(self, during: pw.Mask, others: Sequence[Fault]) -> Fault:
        """Return the sensor's error that best explains these snapshots."""
        scores = self.test(self.sensors.signatures, during, others)
        best = int(np.argmax(scores.likelihoods))
        return Fault(
            "sensor",
            best,
            during,
            self.sensors.signatures[:, :, best],
            float(scores.sizes[best]),
            float(scores.deviations[best]),
            float(self.p_values("sensor", scores)[best]),
            float(scores.likelihoods[best]),
        )

    def best_outflows(
        self, signatures: pw.Array, during: pw.Mask, others: Sequence[Fault]
    ) -> tuple[Fault, Fault]:
        """Return the best leak and the best shortfall, at any node or halfway along any link."""
        evidence, nodes = self.evidence(during), len(self.layout.nodes)
        ends = np.vstack([np.arange(nodes).repeat(2).reshape(-1, 2), self.layout.ends])
        whitened, beside = evidence.whiten(signatures), self.beside(during, others)
        blocks = np.array_split(ends, 1 + len(ends) // _PLACES_AT_ONCE)
        parts = [evidence.test(whitened[:, block].mean(axis=2), beside) for block in blocks]
        fields = zip(*(attrs.astuple(part, recurse=False) for part in parts), strict=True)
        scores = Scores(*(np.concatenate(field, axis=-1) for field in fields))
        supplied = (signatures.any(axis=(0, 1)) | self.layout.fixed)[ends].all(axis=1)

        def best(kind: Literal["leak", "shortfall"], sign: float) -> Fault:
            logs = np.where(supplied & (sign * scores.sizes > 0), scores.likelihoods, -np.inf)
            if not np.isfinite(logs).any():
                return Fault(kind, 0, during, signatures[:, :, 0], 0.0, np.inf, 1.0, -np.inf)
            place = int(np.argmax(logs))
            # A place that the sensors hardly see needs an absurd flow, and must not sway the size.
            weights = np.exp(logs - logs[place]) / scores.deviations**2
            size = np.average(scores.sizes, weights=weights)
            spread = scores.deviations**2 + (scores.sizes - size) ** 2
            return Fault(
                kind,
                int(ends[place, np.argmax(logs[ends[place]])]),
                during,
                signatures[:, :, ends[place]].mean(axis=2),
                float(size),
                float(np.sqrt(np.average(spread, weights=weights))),
                float(self.p_values(kind, scores)[place]),
                float(logs[place]),
                places=Places.of(self.layout, *np.split(_PLACE_TRUST * logs, [nodes])),
            )

        return best("leak", 1.0), best("shortfall", -1.0)

    def signatures(self, faults: Sequence[Fault]) -> tuple[pw.Array, pw.Array | None]:
        """Return what `leak_signatures` gives with these faults' outflows in the model."""
        if not (leaks := [fault for fault in faults if fault.kind != "sensor"]):
            return self.residuals.jacobian.demand, None
        return leak_signatures(self.residuals, self._outflows(leaks), leaks[-1].during)

    def refit(self) -> None:
        """Put the leaks into the model and fit every fault again, until they settle."""
        for step in range(MOST_REFITS):
            before = list(self.faults)
            self.leaks, self._leak_errors = self.signatures(before)
            self._nonlinear = self._beyond_signatures()
            self._current.clear()
            for index, fault in enumerate(before):
                self.faults[index] = attrs.evolve(self._fitted(fault), p_value=fault.p_value)
            pairs = list(zip(before, self.faults, strict=True))
            if all(itertools.starmap(self._settled, pairs)) or step == MOST_REFITS - 1:
                break
            # Size and signature would otherwise chase each other.
            self.faults = [attrs.evolve(new, size=(new.size + old.size) / 2) for old, new in pairs]

    def _settled(self, old: Fault, new: Fault) -> bool:
        likely = new.places is None or old.suspect in self.layout.ends[new.places.holding()]
        return likely and abs(new.size - old.size) <= SETTLED * abs(old.size)

    def _fitted(self, fault: Fault) -> Fault:
        others, during = self.others(fault), fault.during
        if fault.kind == "sensor":
            scores = self.test(fault.signature[:, :, None], during, others)
            return attrs.evolve(
                fault, size=float(scores.sizes[0]), deviation=float(scores.deviations[0])
            )
        if fault.kind == "shortfall":
            return self.best_outflows(self.leaks, during, others)[1]
        constant, *hole = (
            attrs.evolve(
                self.best_outflows(self.leaks * growth[:, None, None], during, others)[0],
                growth=growth,
            )
            for growth in pressure_growth(self.residuals, fault.suspect, during)
        )
        return (
            hole[0] if hole and hole[0].likelihood + _HOLE_ODDS > constant.likelihood else constant
        )

    def _outflows(self, leaks: Sequence[Fault]) -> pw.Array:
        outflows = np.zeros((len(self.residuals.points), len(self.layout.nodes)))
        for leak in leaks:
            outflows[:, leak.suspect] += abs(leak.size) * leak.growth  # a repaired leak did run
        return outflows

    def _beyond_signatures(self) -> pw.Array:
        """Return what the leaks do in each snapshot beyond their signatures at its point."""
        leaks = [fault for fault in self.faults if fault.kind == "leak"]
        beyond, at = np.zeros(self._nonlinear.shape), self.residuals.points.of_snapshot
        running = np.array([leak.during for leak in leaks], np.bool_).reshape(len(leaks), len(at)).T
        for together in np.unique(running[running.any(axis=1)], axis=0) if leaks else ():
            during = (running == together).all(axis=1)
            outflows = self._outflows(list(itertools.compress(leaks, together)))
            linear = np.einsum("pkn,pn->pk", self.leaks, outflows)[at]
            beyond[during] = (leak_effects(self.residuals, outflows, during) - linear)[during]
        return np.nan_to_num(beyond)
