"""A decision in the user's words: findings, warnings, details and figures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

import pipewarden as pw
from pipewarden.figures import Figure, MapLayer, Table
from pipewarden_topology_glrt.glrt import TopologyFit
from pipewarden_topology_glrt.search import GuidedSearch
from pipewarden_topology_glrt.signatures import unseen_changes
from pipewarden_topology_glrt.significance import TIE, FitTest
from pipewarden_topology_glrt.valves import Valves
from pipewarden_topology_glrt.verification import PooledRecord, Verification

_BLIND = (
    "These readings would not show a change of any valve. Record for longer, or add sensors with "
    "the placement detectable."
)


def result_of(case: pw.Case, record: PooledRecord, decision: Verification) -> pw.Result:
    """Report a decision, with the changes that it could not have seen."""
    valves, search, best = record.valves, decision.search, decision.best
    fit = best.fit if decision.explained else search.believed
    named = fit.changes.union(*(best.ties[link] for link in fit.changes))
    unseen = [valves.name(link) for link in unseen_changes(fit.guide) if link not in named]
    tests = {"believed": decision.before} | ({"changed": decision.after} if fit.changes else {})
    figures: list[Figure] = [_fit_table(tests)]
    warnings = list(_warnings(decision))
    if unseen:
        figures.append(MapLayer("A change would not show", links=unseen, style="muted"))
        warnings.append(
            f"these readings would not show a change of {len(unseen)} of the "
            f"{len(valves.suspects)} valves: {pw.listed(unseen)}."
        )
    blind = decision.explained and len(unseen) == len(valves.suspects)
    details = {
        "statistic": search.believed.cost - best.fit.cost,
        "fit": {
            name: {"cost": test.cost, "degrees_of_freedom": test.freedom, "p_value": test.p_value}
            for name, test in tests.items()
        },
        "unseen": unseen,
        "valves": len(valves.suspects),
        "topologies_fitted": search.fitted,
        "snapshots": len(record.snapshots),
        "rows_used": sum(len(snapshot.rows) for snapshot in record.snapshots),
        "model_error": decision.baseline.errors.model,
    }
    return pw.Result(
        _findings(valves, decision, float(case.readings.times[-1])),
        pfa=case.pfa if decision.baseline.fits else None,
        warnings=warnings,
        details=details,
        figures=figures,
        estimate=_estimate(case.readings, record, fit),
        inconclusive=_BLIND if blind else "",
    )


def _warnings(decision: Verification) -> Iterator[str]:
    if not decision.baseline.fits:
        yield (
            "the baseline does not fit the model even with large errors, so no false alarm rate "
            "is promised. Check the sensors' units and sigmas, and the valve states at that time."
        )
    if decision.retried:
        yield (
            "nothing fitted at first; the valves are named on the assumption that resistances are "
            f"{decision.baseline.errors.model:.0%} off."
        )
    if not decision.explained and not isinstance(decision.search, GuidedSearch):
        yield "as published, a failed fit test ends the decision. The default names the valves."
    elif not decision.explained:
        yield (
            "the readings fit neither the believed valve states nor any others that were tried. "
            "Look for a leak or a faulty sensor, give a --baseline or a larger model_error, or "
            "narrow --from and --to if a valve moved during the record."
        )
    elif decision.best.fit.changes:
        faults = decision.before.faults.items()
        if others := [fault for fault, cost in faults if cost < decision.after.cost + TIE]:
            yield f"{' or '.join(others)} would explain the readings about as well as a valve."


def _findings(valves: Valves, decision: Verification, detected: float) -> list[pw.Finding]:
    best = decision.best
    if not decision.explained:
        note = "the readings do not fit the model, and no valve change explains it"
        return [
            pw.Finding("poor-fit", detected=detected, p_value=decision.before.p_value, note=note)
        ]
    findings = []
    for link, ratios in sorted(best.ratios.items(), key=lambda item: -item[1].drop):
        believed, actual = ("open", "closed") if valves.open[link] else ("closed", "open")
        findings.append(
            pw.Finding(
                "topology",
                valves.name(link),
                candidates=[valves.name(tie) for tie in (link, *best.ties[link])],
                detected=detected,
                p_value=min(ratios.p_value * len(valves.suspects), 1.0),
                note=f"{actual}, believed {believed}",
                details={"believed": believed, "actual": actual, "statistic": ratios.drop},
            )
        )
    return findings


def _fit_table(tests: Mapping[str, FitTest]) -> Table:
    return Table(
        "Fit of the readings",
        ["Valves", "Weighted squared error", "Degrees of freedom", "p-value"],
        [[f"as {name}", test.cost, test.freedom, test.p_value] for name, test in tests.items()],
        caption="The true valve states leave an error near the degrees of freedom, or below them.",
    )


def _estimate(readings: pw.Readings, record: PooledRecord, fit: TopologyFit) -> pw.Array:
    """Give each pooled row its snapshot's fitted readings."""
    state, roles = fit.linear.state, record.roles
    estimate = np.full(readings.values.shape, np.nan)
    for number, snapshot in enumerate(record.snapshots):
        rows = snapshot.rows[snapshot.rows < len(readings), None]
        estimate[rows, roles.gauges] = state.readings[number]
        estimate[rows, roles.meters] = roles.meter_signs * state.inputs[number, roles.meter_nodes]
    return estimate
