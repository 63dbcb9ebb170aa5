"""What the user should know before trusting a verdict."""

from __future__ import annotations

import numpy as np

import pipewarden as pw
from pipewarden.analysis import Residuals, SensorFit, poor_fit
from pipewarden_bad_data.faults import LEAK_SHARE, Fault, FaultFit

_HOUR, _DAY = 3600.0, 86400.0
_LONG_WINDOW = 35 * _DAY
_NOTABLE_RISE = 0.05  # of the consumption
_UNEXPLAINED = 5.0  # the mean squared residual; the wildest week of real consumption gave 4
_LEAST_INFLOW = 0.05  # the quantile that stands for the minimum, which noise would pull down
_FAR_OFF = 2.0  # model errors, by which all resistances together may be off without a baseline
_POWER = 1.28  # standard deviations above the threshold, for a leak to show nine times in ten


def broken_promises(case: pw.Case, fit: FaultFit, fits: list[SensorFit]) -> list[str]:
    """Say why the false alarm rate cannot be kept, if so."""
    residuals, reasons = fit.residuals, [poor_fit(fits)]
    roles = residuals.model.snapshots.roles
    measured = {c.at for c in roles.pick(roles.boundary) if c.quantity != "flow" and c.sigma}
    if tanks := [n.id for n in fit.layout.nodes if n.kind == "tank" and n.id not in measured]:
        reasons.append(
            f"the level of tank {pw.listed(tanks)} is not measured and the model's own stands in. "
            "Add level readings."
        )
    judged = residuals.judged
    if fit.evidence(judged).misfit(fit.beside(judged, fit.faults)) > _UNEXPLAINED:
        remedy = "" if residuals.has_baseline else ", or the model needs a baseline"
        reasons.append(
            "leaks and sensor faults do not explain the disagreement with the model. A valve may "
            f"stand otherwise than believed{remedy}."
        )
    if not residuals.has_baseline:
        reasons.append(_uncalibrated(fit))
    reasons += [_impossible(case, residuals, e) for e in fit.faults if e.kind == "leak"]
    return [f"No false alarm rate is promised, because {reason}" for reason in reasons if reason]


def _uncalibrated(fit: FaultFit) -> str | None:
    """Object to a model that, with no baseline to learn from, is worse than the options allow."""
    residuals = fit.residuals
    resistances, remedy = residuals.model.resistances, "Give a baseline, or calibrate the model."
    factor = 1.0 if resistances is None else float(np.median(resistances))
    if abs(np.log(factor)) > _FAR_OFF * residuals.levels.model > 0:
        return f"the real head losses are about {factor:.2g} times the model's. {remedy}"
    if any(fault.kind == "shortfall" for fault in fit.faults):
        return f"the model's demands are too high in places, and may be too low in others. {remedy}"
    return None


def _impossible(case: pw.Case, residuals: Residuals, leak: Fault) -> str | None:
    """Object to a leak that is larger than all that its district takes in at night."""
    model, flow = residuals.model, case.flow
    district = model.district_of[leak.suspect]
    if not model.measurements.districts[district].closed or not model.drawn[:, district].any():
        return None
    least = float(np.quantile(model.drawn[leak.during, district], _LEAST_INFLOW))
    if (leak.size - 2 * leak.deviation) * np.min(leak.growth) <= least:
        return None
    return (
        f"a leak of {leak.size / flow.scale:.3g} {flow.unit} exceeds the least inflow of its "
        f"district, {least / flow.scale:.3g} {flow.unit}. The model or a sensor must be wrong."
    )


def detection_limit(case: pw.Case, fit: FaultFit) -> str:
    """Say how large a leak would have been found nine times in ten, at the median node."""
    flow, free = case.flow, ~fit.layout.fixed
    if fit.seen[free].mean() <= 0.5:
        return "The sensors would not see a leak in most of the network."
    deviations = fit.test(fit.leaks[:, :, free], fit.residuals.judged, []).deviations
    score = fit.search_size.threshold(LEAK_SHARE * case.pfa) + _POWER
    size = score * np.median(deviations) / flow.scale
    return f"In half of the network, a leak under {size:.3g} {flow.unit} could have gone unnoticed."


def warnings(case: pw.Case, fit: FaultFit) -> list[str]:
    """List the warnings that leave the false alarm rate as promised."""
    notes = _unused_readings(fit.residuals) + _other_outflows(case, fit) + _risen_demand(fit)
    if unseen := fit.unseen:
        notes.append(f"No sensor would see a leak at {pw.listed(unseen)}.")
    if (span := float(np.ptp(case.readings.times))) > _LONG_WINDOW:
        notes.append(
            f"The {span / _DAY:.0f} days were judged as one window, in which short leaks average "
            "out. Choose a week or two with --from and --to, or a method that runs along time."
        )
    return notes


def _unused_readings(residuals: Residuals) -> list[str]:
    snapshots, notes = residuals.model.snapshots, []
    boundary = snapshots.roles.pick(snapshots.roles.boundary)
    if incomplete := int(np.sum(snapshots.of_row < 0)):
        gaps = [c.id for c in boundary if any(np.isnan(r[c.id]).any() for r in residuals.records)]
        notes.append(f"{incomplete} snapshots were left out for gaps in {pw.listed(gaps)}.")
    if failures := residuals.failures:
        notes.append(f"{len(failures)} snapshots were left out unsolved. The first: {failures[0]}")
    if not residuals.has_baseline and snapshots.part.min() > 0:
        notes.append("No snapshot of the baseline could be used.")
    if odd := int(residuals.odd.sum()):
        notes.append(f"{odd} snapshots were left out as spikes, short surges or rare states.")
    if (frozen := residuals.frozen[: -len(residuals.records[-1])].any(axis=0)).any():
        ids = [channel.id for channel in snapshots.roles.pick(np.flatnonzero(frozen))]
        notes.append(f"Frozen readings of {pw.listed(ids)} were left out of the baseline.")
    return notes


def _other_outflows(case: pw.Case, fit: FaultFit) -> list[str]:
    """Describe the surges and the shortfalls, which are no findings."""
    than, cause = "the model has", "its demands there may be too high"
    if fit.residuals.has_baseline:
        than, cause = "in the baseline", "a leak may have been repaired"
    times, notes = fit.residuals.model.snapshots.times, []
    for fault in (fault for fault in fit.faults if fault.kind in ("surge", "shortfall")):
        flow = f"About {abs(fault.size) / case.flow.scale:.3g} {case.flow.unit}"
        node = fit.layout.nodes[fault.suspect].id
        if fault.kind == "shortfall":
            notes.append(f"{flow} less leaves the network near {node} than {than}: {cause}.")
        else:
            start, end = times[fault.during][[0, -1]]
            when = case.readings.between(start - _HOUR / 2, end + _HOUR / 2 + 1).extent()
            notes.append(f"{flow} more was drawn near {node} for some hours, from {when}.")
    return notes


def _risen_demand(fit: FaultFit) -> list[str]:
    residuals = fit.residuals
    surplus = residuals.surplus[residuals.judged].sum()
    usual = residuals.model.drawn[residuals.judged].sum() - surplus
    if fit.faults or not residuals.has_baseline or surplus <= _NOTABLE_RISE * usual or usual <= 0:
        return []
    return [
        f"About {100 * surplus / usual:.0f} % more is drawn than in the baseline, which a change "
        "of demand can explain. If demand cannot have changed that much, lower demand_error."
    ]
