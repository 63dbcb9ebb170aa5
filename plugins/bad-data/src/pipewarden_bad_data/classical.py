"""The paper's ways to say where a leak is, on our residuals, once our search has found one."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_bad_data import fusco2014
from pipewarden_bad_data.faults import LEAK_SHARE, Fault, FaultFit
from pipewarden_bad_data.findings import finding_of
from pipewarden_bad_data.fusco2014 import ResidualSpace
from pipewarden_bad_data.published import joint_zones, node_findings, patch_findings, zone_findings
from pipewarden_bad_data.zone_figures import Zone
from pipewarden_bad_data.zones import stepwise


def classical_leaks(fit: FaultFit, method: str) -> list[pw.Finding]:
    """Return the leaks by `nr`, `lnr` or `hti`."""
    if not (leak := _first_leak(fit)):
        return []
    innovation, c_alpha = _innovation(fit, leak)
    if method == "nr":
        findings = patch_findings(fit.layout, innovation, c_alpha)
    else:
        flagged = (fusco2014.lnr if method == "lnr" else _stepwise_hti)(innovation, c_alpha)
        findings = node_findings(fit.layout, innovation, flagged)
    return _timed(fit, leak, findings)


def jointly_sized(fit: FaultFit, labels: pw.Indices) -> tuple[list[pw.Finding], list[Zone]]:
    """Return the zones that leak when all are sized at once, and every zone."""
    if not (leak := _first_leak(fit)):
        return stepwise(fit, labels)
    innovation, c_alpha = _innovation(fit, leak)
    zones = joint_zones(innovation, labels)
    # Neighbouring zones blur each other's sizes, which must not hide that there is a leak.
    c_alpha = min(c_alpha, 0.999 * np.nanmax([zone.size / zone.deviation for zone in zones]))
    return _timed(fit, leak, zone_findings(fit.layout, innovation, zones, max(c_alpha, 0.0))), zones


def _first_leak(fit: FaultFit) -> Fault | None:
    return next((fault for fault in fit.faults if fault.kind == "leak"), None)


def _innovation(fit: FaultFit, leak: Fault) -> tuple[ResidualSpace, float]:
    """Return the residuals while this leak ran, without the faulty sensors, and the threshold."""
    evidence = fit.evidence(leak.during)
    faulty = fit.beside(leak.during, [e for e in fit.faults if e.kind == "sensor"])
    basis, both = (
        np.linalg.qr(faulty).Q,
        np.column_stack([evidence.values, evidence.whiten(fit.leaks)]),
    )
    both -= basis @ (basis.T @ both)
    innovation = ResidualSpace(both[:, 0], both[:, 1:] * fit.seen)
    largest = 0.999 * innovation.normalised_residuals().max()
    return innovation, min(fit.search_size.threshold(LEAK_SHARE * fit.pfa), largest)


def _stepwise_hti(innovation: ResidualSpace, c_alpha: float) -> list[int]:
    """Clear the suspects one at a time: like ones blur each other, and would all be cleared."""
    suspects = innovation.independent(fusco2014.nr(innovation, c_alpha))
    while len(suspects) > 1:
        scores = np.divide(*innovation.errors(suspects))
        if np.abs(scores).min() >= c_alpha:
            break
        del suspects[int(np.argmin(scores if scores.min() < 0 else np.abs(scores)))]
    return suspects


def _timed(fit: FaultFit, leak: Fault, findings: list[pw.Finding]) -> list[pw.Finding]:
    """Give findings the times of the search's leak, and no more confidence than it has."""
    timed = finding_of(fit, leak, "")
    times: dict[str, Any] = {"start": timed.start, "detected": timed.detected, "end": timed.end}
    return [attrs.evolve(f, p_value=max(f.p_value or 0.0, leak.p_value), **times) for f in findings]
