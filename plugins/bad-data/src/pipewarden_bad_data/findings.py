"""The faults as findings, those that move no mean, and the result that holds them."""

from __future__ import annotations

import attrs
import numpy as np
from scipy.special import fdtrc

import pipewarden as pw
from pipewarden.analysis import Residuals, find_episodes, fit_table, sensor_fits
from pipewarden.figures import Figure, MapLayer
from pipewarden_bad_data.faults import Fault, FaultFit
from pipewarden_bad_data.warnings import broken_promises, detection_limit, warnings

_BLIND = "These readings would not show a leak anywhere. Add an inflow meter, or more loggers."
_NOISY_RATIO = 5.0  # a busy week alone does not make a gauge jitter this much more
_FEWEST_STEPS = 12
_MOST_NOISY = 1 / 3  # of the gauges: what more do at once is the network's doing
_MEDIAN_WORTH = 0.2  # the degrees of freedom that a step adds to a median of overlapping ones


def result_of(case: pw.Case, fit: FaultFit, leaks: list[pw.Finding]) -> pw.Result:
    """Add the faulty sensors, the model's view of each reading, its fit, and the warnings."""
    residuals, fits = fit.residuals, sensor_fits(fit.residuals)
    biased = [_sensor_finding(fit, fault) for fault in fit.faults if fault.kind == "sensor"]
    # A frozen or noisy gauge may look biased as well, and one event is one finding.
    faults = {f.location: f for f in (*biased, *_noisy(residuals, case.pfa), *_frozen(residuals))}
    findings = sorted([*leaks, *faults.values()], key=lambda finding: finding.p_value or 0.0)
    if broken := broken_promises(case, fit, fits):
        findings = [attrs.evolve(finding, p_value=None) for finding in findings]
    figures: list[Figure] = [fit_table(fits)]
    if unseen := fit.unseen:
        figures.append(MapLayer("Out of the sensors' sight", unseen, style="muted"))
    blind = not fit.seen.any()
    return pw.Result(
        findings,
        pfa=None if broken else case.pfa,
        warnings=broken + warnings(case, fit),
        figures=figures,
        estimate=residuals.estimate(case.readings),
        note="" if findings or blind else detection_limit(case, fit),
        inconclusive=_BLIND if blind and not findings else "",
    )


def finding_of(fit: FaultFit, fault: Fault, location: str) -> pw.Finding:
    """Describe one fault, with its start and its end if those fall within the readings."""
    snapshots, times = fit.residuals.model.snapshots, fit.residuals.records[-1].times
    running = snapshots.by_row(fault.during.astype(np.float64))[-len(times) :]
    known, active = times[np.isfinite(running)], times[running > 0]
    return pw.Finding(
        fault.kind,
        location,
        candidates=[location],
        start=float(active[0]) if len(active) and active[0] > known[0] else None,
        detected=float(times[-1]),
        end=float(active[-1]) if len(active) and active[-1] < known[-1] else None,
        size=fault.size,
        size_sd=fault.deviation,
        p_value=fault.p_value,
    )


def _sensor_finding(fit: FaultFit, fault: Fault) -> pw.Finding:
    finding = finding_of(fit, fault, fit.sensors.channels[fault.suspect].id)
    return attrs.evolve(finding, note="reads too high" if fault.size > 0 else "reads too low")


def _frozen(residuals: Residuals) -> list[pw.Finding]:
    """Describe each sensor that was stuck during the judged readings."""
    record, spans = residuals.records[-1], dict[str, tuple[float, float | None]]()
    for episode in find_episodes(residuals.frozen[-len(record) :], record.times):
        id_ = record.ids[episode.subject]
        spans[id_] = spans.get(id_, (episode.start,))[0], episode.end
    last = float(record.times[-1])
    return [
        pw.Finding("sensor", id_, [id_], start, last, end, note="frozen")
        for id_, (start, end) in spans.items()
    ]


def _noisy(residuals: Residuals, pfa: float) -> list[pw.Finding]:
    """Describe each gauge that jitters several times more than in the baseline, and alone."""
    roles, judged, findings = residuals.model.snapshots.roles, residuals.judged, []
    misfits = residuals.misfits[:, residuals.model.measurements.gauges]
    for gauge, column in zip(roles.pick(roles.gauges), misfits.T, strict=True):
        known = np.isfinite(column)
        now, before = (np.abs(np.diff(column[known & period])) for period in (judged, ~judged))
        if min(len(now), len(before)) < _FEWEST_STEPS:
            continue
        least = (gauge.sigma or 0.0) / np.sqrt(np.median(residuals.points.counts))
        ratio = np.median(now) / max(np.median(before), least, 1e-300)
        tail = fdtrc(_MEDIAN_WORTH * len(now), _MEDIAN_WORTH * len(before), ratio**2)
        if ratio >= _NOISY_RATIO and (p_value := float(tail) * len(roles.gauges)) <= pfa:
            note = f"{ratio:.0f} times noisier than in the baseline"
            last = float(residuals.records[-1].times[-1])
            findings.append(
                pw.Finding(
                    "sensor", gauge.id, [gauge.id], detected=last, p_value=p_value, note=note
                )
            )
    return findings if len(findings) <= _MOST_NOISY * len(roles.gauges) else []
