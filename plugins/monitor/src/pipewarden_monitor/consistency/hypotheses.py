"""The faults that can explain a snapshot, and the choice between them."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterable, Iterator
from typing import Literal

import attrs
import numpy as np
from scipy.optimize import brentq

import pipewarden as pw
from pipewarden_monitor.consistency.checks import Actuator, Checks
from pipewarden_monitor.consistency.estimator import (
    SUSPICIOUS,
    Exclusions,
    Scan,
    StateEstimator,
    StateFit,
)
from pipewarden_monitor.consistency.residuals import normalised

_SHORTLIST = 4  # of each sort of fault, as each costs a full fit
_TIE = 9.0  # misfits closer than three sigmas, squared, are not told apart
_ALIKE = 0.9  # the correlation of two signatures at which a running mean cannot part them
# A leak can be anywhere, and a wrong state takes two lies, so each must explain that much more.
_HANDICAP = {"gauge": 0.0, "curve": 1.0, "state": 2.0, "leak": 12.0}
_SPEEDS = (0.1, 3.0)  # the relative pump speeds that are searched


@attrs.frozen
class FaultHypothesis:
    """One possible fault.

    A `gauge`, by its column, reads wrong. An actuator, by its place in the checks, is off its
    `curve`, in the other `state` than reported, or breaks a `rule`. A node has a `leak`.
    """

    fault: Literal["gauge", "curve", "state", "rule", "leak"]
    index: int

    def exclusions(self, checks: Checks) -> Exclusions:
        """Return what a fit must not rely on while this fault shows."""
        if self.fault == "gauge":
            return Exclusions(gauges=frozenset([self.index]))
        if self.fault == "leak":
            return Exclusions(leaks=frozenset([self.index]))
        actuator = checks.actuators[self.index]
        if self.fault == "curve":
            return Exclusions(curves=frozenset([actuator]))
        if self.fault == "state" and actuator.flow is not None:
            return Exclusions(gauges=frozenset([actuator.flow]))
        return Exclusions()

    def check(self, checks: Checks) -> int | None:
        """Return the number of the check that looks for this fault."""
        if self.fault == "gauge":
            return checks.check_of(self.index)
        return len(checks.gauges) + self.index if self.fault in ("curve", "state") else None


@attrs.frozen(eq=False)
class Explanation:
    """A fit that allows for a suspect. `cost` is its misfit, and `rivals` do about as well."""

    suspect: FaultHypothesis
    fit: StateFit
    excluded: Exclusions
    cost: float
    rivals: tuple[FaultHypothesis, ...] = ()


def flow_agrees(checks: Checks, actuator: Actuator, fit: StateFit) -> bool:
    """Tell whether the link's flow meter reads what the fit says."""
    if actuator.flow is None:
        return False
    return bool(np.abs(fit.statistics[checks.check_of(actuator.flow)]) < SUSPICIOUS)


def allow_for(
    estimator: StateEstimator, scan: Scan, excluded: Exclusions, suspect: FaultHypothesis
) -> Explanation | None:
    """Fit the scan with the suspect at fault, if it can be."""
    checks = estimator.checks
    excluded |= suspect.exclusions(checks)
    if suspect.fault == "state":
        status = checks.actuators[suspect.index].status
        if np.isnan(scan.values[status]):
            return None
        scan = scan.with_value(status, 1 - scan.values[status], excluded)
    variants = [excluded]
    if suspect.fault == "curve":
        # The measured flow is the better start, unless a full tank leaves the flow no choice.
        pump = checks.actuators[suspect.index]
        if pump.imposable and pump.flow is not None:
            variants.insert(0, excluded | Exclusions(imposed=frozenset([pump.flow])))
    best = None
    for variant in variants:
        with contextlib.suppress(pw.SolveError):
            fit = estimator.fit(scan, variant)
            cost = _cost(checks, suspect, fit)
            if cost < (best.cost if best else np.inf):
                best = Explanation(suspect, fit, variant, cost)
            if fit.worst < SUSPICIOUS:
                break
    return best


def _cost(checks: Checks, suspect: FaultHypothesis, fit: StateFit) -> float:
    if suspect.fault == "leak" and fit.leaks[suspect.index][0] <= 0:
        return np.inf
    if suspect.fault == "state" and flow_agrees(checks, checks.actuators[suspect.index], fit):
        return fit.misfit - 1  # Only the status lies, and no reading had to be given up.
    return fit.misfit + _HANDICAP[suspect.fault]


def _shortlist(
    estimator: StateEstimator, fit: StateFit, applied: Collection[FaultHypothesis]
) -> list[FaultHypothesis]:
    checks, node_index = estimator.checks, estimator.model.layout.node_index
    sizes, count = np.nan_to_num(np.abs(fit.statistics)), len(checks.gauges)
    gauges = [int(checks.gauges[check]) for check in np.argsort(-sizes[:count]) if sizes[check]]
    suspects = [FaultHypothesis("gauge", column) for column in gauges[: 2 * _SHORTLIST]]
    ranked = np.argsort(-sizes[count:])[:_SHORTLIST].tolist()
    ranked += [
        n for n, actuator in enumerate(checks.actuators) if actuator.flow in gauges[:_SHORTLIST]
    ]
    for index in dict.fromkeys(ranked):
        suspects.append(FaultHypothesis("state", index))
        if fit.signatures.erring[count + index] and FaultHypothesis("state", index) not in applied:
            suspects.append(FaultHypothesis("curve", index))
    leaks = np.nan_to_num(fit.leak_statistics())
    if leaks.max() > 0 and all(suspect.fault in ("gauge", "leak") for suspect in applied):
        # A leak at the worst gauge's own node lowers it by far more than the slope there says.
        beside = [node_index.get(checks.channels[column].at) for column in gauges[:1]]
        nodes = [int(leaks.argmax()), *(n for n in beside if n is not None and leaks[n] > 0)]
        suspects += [FaultHypothesis("leak", node) for node in dict.fromkeys(nodes)]
    return suspects


def explanations(
    estimator: StateEstimator,
    fit: StateFit,
    excluded: Exclusions,
    applied: Collection[FaultHypothesis],
) -> Iterator[Explanation]:
    """Try in full each further fault that the checks make likely, beside those `applied`."""
    for suspect in _shortlist(estimator, fit, applied):
        doubted = suspect in applied or (
            suspect.fault == "gauge" and suspect.index in excluded.gauges
        )
        if not doubted and (found := allow_for(estimator, fit.scan, excluded, suspect)):
            yield found


def best_of(tried: Iterable[Explanation]) -> Explanation | None:
    """Return the cheapest explanation, with those that come close as its rivals."""
    ranked = sorted(tried, key=lambda explanation: explanation.cost)
    if not ranked:
        return None
    best = ranked[0]
    slack = _TIE * max(1.0, best.cost / max(int(best.fit.seen.sum()), 1))
    return attrs.evolve(
        best, rivals=tuple(e.suspect for e in ranked[1:] if e.cost < best.cost + slack)
    )


def look_alikes(checks: Checks, fit: StateFit, check: int) -> dict[FaultHypothesis, int]:
    """Return the faults with all but this check's signature, each with its own check."""
    faults, gauges = fit.signatures.faults, len(checks.gauges)
    overlaps = np.abs(normalised(faults, fit.inverse, fit.inverse @ faults[:, check])[0])
    alike = {check, *np.flatnonzero(overlaps >= _ALIKE * overlaps[check]).tolist()}
    return {
        FaultHypothesis("gauge", int(checks.gauges[other]))
        if other < gauges
        else FaultHypothesis(
            "curve" if fit.signatures.erring[other] else "state", other - gauges
        ): other
        for other in sorted(alike)
    }


def apparent_speed(estimator: StateEstimator, actuator: Actuator, fit: StateFit) -> float:
    """Return the relative speed at which the pump would give the flow and lift of this fit."""
    pump, flow = actuator.pump, fit.solution.flows[actuator.link]
    start, end = fit.solution.potentials[estimator.model.layout.ends[actuator.link]]
    if not (pump and actuator.imposable and flow > 0):
        return np.nan

    def excess(speed: float) -> float:
        return float(speed**2 * pump.gain(np.array(flow / speed)) - (end - start))

    return (
        float(brentq(excess, *_SPEEDS)) if excess(_SPEEDS[0]) < 0 < excess(_SPEEDS[1]) else np.nan
    )
