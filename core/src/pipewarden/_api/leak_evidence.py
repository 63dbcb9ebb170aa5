"""Which of the readings that a detector blames may be the true readings of a leak."""

from __future__ import annotations

import numpy as np

from pipewarden._api.detection import choose_detector, run_detector
from pipewarden._kernel.arrays import Array, Mask
from pipewarden._kernel.clock import to_seconds
from pipewarden._kernel.errors import PipewardenError
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.results import Finding, Result
from pipewarden._kernel.roles import Detector
from pipewarden._kernel.tasks import Case
from pipewarden.analysis import runs

_LOWERED = ("pressure", "head", "level")
_MOVED = ("flow", "demand", "injection")
_NO_LEAKS_DOING = ("freeze", "dropout", "spike", "noise")
_LASTING, _FLICKER = 3, 5
"""A leak lasts at least these readings, and a detector may let so many slip in between."""


def during(finding: Finding, readings: Readings) -> Mask:
    """Tell which rows lie between a finding's start and its end."""
    first = -np.inf if finding.start is None else to_seconds(finding.start) - 1e-6
    last = np.inf if finding.end is None else to_seconds(finding.end) + 1e-6
    return (readings.times >= first) & (readings.times <= last)


def doubted_meters(result: Result, readings: Readings) -> Mask:
    """Mark the readings of the `meters` whose error a leak's details name as its alternative."""
    doubted = np.zeros(readings.values.shape, dtype=np.bool_)
    for leak in result.findings:
        if leak.kind == "leak" and leak.details.get("meters"):
            named = [
                id_ in leak.details["meters"] and id_ in leak.candidates for id_ in readings.ids
            ]
            doubted |= np.outer(during(leak, readings), named)
    return doubted


def leak_evidence(
    case: Case, detector: Detector, result: Result, faulty: Mask, mended: Array
) -> Mask:
    """Mark the `faulty` readings that a leak may explain; `mended` is what would replace them.

    A leak lowers pressures and moves flows. Such readings are let go only if a detector that weighs
    leaks blames the sensor, or saw no leak while they lasted and they have come back to normal.
    After any other detector, the model's own is asked.
    """
    readings = case.readings
    quantities = np.array([channel.quantity for channel in readings.channels])
    lowered = np.isin(quantities, _LOWERED) & ~(readings.values > mended)
    suspect = faulty & ~np.isnan(readings.values) & (lowered | np.isin(quantities, _MOVED))
    for finding in result.findings:
        if finding.details.get("fault") in _NO_LEAKS_DOING:
            suspect &= ~_covered(finding, readings)
    if not any(finding.kind == "leak" for finding in result.findings):
        suspect &= suspect.sum(axis=0) >= _LASTING
    if not suspect.any():
        return suspect
    opinion = result if detector.weighs_leaks else _second_opinion(case)
    findings = [*result.findings, *(opinion.findings if opinion else ())]
    leaks = [finding for finding in findings if finding.kind == "leak"]
    held, named = np.zeros((2, *suspect.shape), dtype=np.bool_)
    for leak in leaks:
        rows = during(leak, readings)[:, None]
        held |= rows
        named |= rows & [id_ in leak.candidates for id_ in readings.ids]
    for column in np.flatnonzero(suspect.any(axis=0) & (not detector.weighs_leaks)):
        for first, stop in runs(suspect[:, column], gap=_FLICKER, shortest=_LASTING):
            held[first:stop, column] |= opinion is None or stop + _FLICKER >= len(readings)
    for finding in opinion.findings if opinion else ():
        if finding.details.get("may_be_leak"):
            named |= _covered(finding, readings)
        else:
            held &= ~_covered(finding, readings)
    return np.asarray(suspect & (held | named))


def _covered(finding: Finding, readings: Readings) -> Mask:
    """Mark the readings of a sensor finding."""
    blamed = [finding.kind == "sensor" and id_ == finding.location for id_ in readings.ids]
    return np.outer(during(finding, readings), blamed)


def _second_opinion(case: Case) -> Result | None:
    """Return the result of the model's own detector, if that could have found a leak."""
    try:
        detector = choose_detector(None, {}, case)
        result = run_detector(detector, case) if detector.weighs_leaks else None
    except PipewardenError:
        return None
    return None if result is None or result.inconclusive else result
