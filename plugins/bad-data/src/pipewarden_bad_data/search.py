"""Our search, which the paper does not have: add the likeliest fault while one is significant."""

from __future__ import annotations

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import LONGEST_SURGE, ErrorModel
from pipewarden_bad_data.faults import MOST_REFITS, SETTLED, Fault, FaultFit
from pipewarden_bad_data.signatures import NEARLY_WHOLE
from pipewarden_bad_data.timing import SizeSeries, seen_deviation, strongest_in_a_day

ALIKE = np.log(20.0)
"""Explanations within these log odds are about as good, and then the leak is the one reported."""
_WHOLE_SHARE = 0.9  # of the false alarm rate, for the whole period; its parts get the rest
_LOOKS_PER_LENGTH = 10.0  # parts of about one length that are as good as independent, per length
_PART_INFLATION = 1.4  # a spell of a few days strays further than a week, as in a heat wave
_BRIEFNESS = 0.25  # and one of a few hours further still, by this power of its share of a day
_DEPENDENT_DAYS = 1.3  # on a standard error that takes the days to be independent
_DAY = 86400.0
_MOST_FAULTS = 8


def find_faults(errors: ErrorModel, pfa: float, rng: np.random.Generator) -> FaultFit:
    """Return the leaks, shortfalls and sensor errors that are significant beside each other."""
    fit = FaultFit(errors, pfa, rng)
    for _ in range(_MOST_FAULTS):
        if (fault := _next_fault(fit)).p_value > pfa:
            break
        fit.faults.append(fault)
        fit.refit()
        if not _prune(fit):
            break
    fit.faults = [attrs.evolve(f, kind="surge") if _passed(fit, f) else f for f in fit.faults]
    return fit


def _passed(fit: FaultFit, fault: Fault) -> bool:
    """Tell whether an outflow was over within hours, as a fire flow is and a leak is not."""
    times, judged = fit.residuals.model.snapshots.times, fit.residuals.judged
    inside = not (fault.during[-1] or fault.during[judged][0])
    brief = np.ptp(times[fault.during]) < min(LONGEST_SURGE, np.ptp(times[judged]) / 4)
    return bool(fault.kind == "leak" and inside and brief)


def _next_fault(fit: FaultFit) -> Fault:
    """Test the whole period, and the part of it in which something shows most."""
    judged, left = fit.residuals.judged, fit.unexplained(fit.faults)
    whole = _likeliest(fit, judged, _WHOLE_SHARE)
    signature = whole.signature
    if whole.p_value > fit.pfa:
        suspects = np.concatenate([fit.leaks, fit.sensors.signatures], axis=2)
        signature = suspects[:, :, strongest_in_a_day(fit.errors, left, suspects)]
    during = SizeSeries.of(fit.errors, left, signature).period(judged)
    if (during == judged).all():
        return _if_steady(fit, whole, _WHOLE_SHARE)
    if during.sum() >= NEARLY_WHOLE * judged.sum():
        return _if_steady(fit, _likeliest(fit, during, _WHOLE_SHARE), _WHOLE_SHARE)
    share = (1 - _WHOLE_SHARE) / (_LOOKS_PER_LENGTH * judged.sum() / during.sum())
    part = _if_steady(fit, _likeliest(fit, during, share), share, part=True)
    p_value = min(part.p_value, _if_steady(fit, whole, _WHOLE_SHARE).p_value)
    return attrs.evolve(part, p_value=p_value)


def _if_steady(fit: FaultFit, fault: Fault, share: float, *, part: bool = False) -> Fault:
    """Raise a fault's p-value if the days scatter more than the error model allows.

    A `part` was chosen for standing out, so its own days say nothing of that.
    """
    weights, left = fit.evidence(fault.during).weights(fault.signature), fit.unexplained(fit.faults)
    periods = [~fit.residuals.judged] if part else [~fit.residuals.judged, fault.during]
    seen = np.linalg.norm([seen_deviation(fit.residuals, left, weights, p) for p in periods])
    seconds = float(fit.residuals.points.counts @ fault.during) * fit.residuals.records[-1].step
    least = _PART_INFLATION * max(_DAY / seconds, 1.0) ** _BRIEFNESS if part else 1.0
    inflation = max(least, _DEPENDENT_DAYS * float(seen))
    scores = fit.test(fault.signature[:, :, None], fault.during, fit.faults)
    p_value = min(float(fit.p_values(fault.kind, scores, inflation)[0]) / share, 1.0)
    return attrs.evolve(fault, p_value=max(fault.p_value, p_value)) if inflation > 1 else fault


def _likeliest(fit: FaultFit, during: pw.Mask, share: float) -> Fault:
    """Return the best explanation of these snapshots, given its `share` of the false alarms."""
    leak, rival = fit.best_outflows(fit.leaks, during, fit.faults)
    sensor = fit.best_sensor(during, fit.faults)
    if sensor.likelihood > rival.likelihood + ALIKE:
        rival = sensor
    if sensor.likelihood > max(leak.likelihood, rival.likelihood - 1e-9):
        if sensor.p_value <= share * fit.pfa:
            leak = _leak_instead(fit, sensor, leak)
        leak = attrs.evolve(leak, p_value=min(leak.p_value, sensor.p_value))
    best = rival if rival.likelihood > leak.likelihood + ALIKE else leak
    return attrs.evolve(best, p_value=min(best.p_value / share, 1.0))


def _leak_instead(fit: FaultFit, sensor: Fault, leak: Fault) -> Fault:
    """Return the leak that best explains a sensor's error, judged with the full hydraulics.

    A pipe that carries little loses next to no head for a small outflow, so the linear signatures
    miss that a leak at a logger on a thin spur can pull its pressure right down.
    """
    during, others = sensor.during, [*fit.faults, sensor]
    elsewhere = fit.best_outflows(fit.leaks, during, others)[0]
    near = fit.sensors.nodes(sensor.suspect)
    starts = dict(
        zip(near, fit.test(fit.leaks[:, :, near], during, others).sizes.tolist(), strict=True)
    )
    starts = {leak.suspect: leak.size, elsewhere.suspect: elsewhere.size} | starts
    tried = [leak]
    for node, size in starts.items():
        trial = attrs.evolve(leak, suspect=node, size=size)
        for _ in range(MOST_REFITS if size > 0 else 0):
            signatures = fit.signatures([*fit.faults, trial])[0]
            tried.append(found := fit.best_outflows(signatures, during, fit.faults)[0])
            if found.size <= 0 or abs(found.size / trial.size - 1) < SETTLED:
                break
            trial = attrs.evolve(trial, size=float(np.sqrt(found.size * trial.size)))
    return max(tried, key=lambda fault: fault.likelihood)


def _prune(fit: FaultFit) -> bool:
    """Drop the faults that the others make needless. Tell whether the newest one is kept."""
    newest = len(fit.faults) - 1
    for index in range(newest, -1, -1):
        fault = fit.faults[index]
        others = fit.others(fault)
        scores = fit.test(fault.signature[:, :, None], fault.during, others)
        if not fault.size or (others and fit.p_values(fault.kind, scores)[0] > fit.pfa):
            fit.faults = others
            fit.refit()
            if index == newest:
                return False
    return True
