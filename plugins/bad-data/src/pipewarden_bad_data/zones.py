"""The leaks that the search found, as one finding for each zone."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import Places
from pipewarden_bad_data.faults import Fault, FaultFit
from pipewarden_bad_data.findings import finding_of
from pipewarden_bad_data.fusco2014 import clusters
from pipewarden_bad_data.search import ALIKE
from pipewarden_bad_data.timing import SizeSeries
from pipewarden_bad_data.zone_figures import Zone

_ZONING_NOISE = 0.02  # sigmas: zones are as fine as a long record allows


def zone_labels(fit: FaultFit) -> pw.Indices:
    """Cluster the nodes by gauges and balances, in the same way however long the record is."""
    residuals = fit.residuals
    jacobian, measurements = residuals.jacobian, residuals.model.measurements
    noise = np.linalg.norm(measurements.by_sensor * measurements.roles.sigmas, axis=1)
    scaled = jacobian.demand.mean(axis=0)[noise > 0] / (_ZONING_NOISE * noise[noise > 0, None])
    _, gains, axes = np.linalg.svd(scaled * fit.seen, full_matrices=False)
    demand_error = residuals.levels.demand * jacobian.demands.mean()
    whitened = axes * (gains / np.hypot(demand_error * gains, 1.0))[:, None]
    return clusters(whitened * (fit.seen & scaled.any(axis=0)))


def stepwise(fit: FaultFit, labels: pw.Indices) -> tuple[list[pw.Finding], list[Zone]]:
    """Size each zone by the leaks that it holds, or else by a typical node beside all faults."""
    held: dict[int, list[Fault]] = {}
    for fault in fit.faults:
        if fault.kind == "leak" and fault.places is not None:
            label = (
                labels[centre]
                if labels[centre := fault.places.centre] >= 0
                else labels[fault.suspect]
            )
            held.setdefault(int(label), []).append(fault)
    judged = fit.residuals.judged
    evidence = fit.evidence(judged)
    whitened = evidence.whiten(fit.leaks)
    members = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    typical = [_typical(whitened, nodes) for nodes in members]
    scores = evidence.test(whitened[:, typical], fit.beside(judged, fit.faults))
    p_values = fit.p_values("leak", scores)
    left = fit.unexplained(fit.faults)

    zones = {}
    for label, (nodes, node) in enumerate(zip(members, typical, strict=True)):
        numbers = (scores.sizes[label], scores.deviations[label])
        size, deviation = map(float, numbers if scores.scores[:, label].any() else (np.nan,) * 2)
        series = _series(fit, left, fit.leaks[:, :, node])
        zones[label] = Zone(label, nodes, size, deviation, float(p_values[label]), series)
    findings = []
    for label, leaks in held.items():
        others = [fault for fault in fit.faults if fault not in leaks]
        total = _together(fit, leaks, others)
        series = _series(fit, fit.unexplained(others), total.signature)
        zone = Zone(
            label,
            np.flatnonzero(labels == label),
            total.size,
            total.deviation,
            total.p_value,
            series,
        )
        findings.append(_finding(fit, zone, total, others))
        zones[label] = zone
    return findings, [zone for label, zone in zones.items() if label >= 0]


def _typical(whitened: pw.Array, nodes: pw.Indices) -> int:
    """Return the node whose signature is nearest to that of outflow all over the zone."""
    own = whitened[:, nodes]
    return int(nodes[np.argmax(own.sum(axis=1) @ own / (np.linalg.norm(own, axis=0) + 1e-300))])


def _series(fit: FaultFit, anomalies: pw.Array, signature: pw.Array) -> pw.Array:
    sizes = SizeSeries.of(fit.errors, anomalies, signature).sizes
    return fit.residuals.model.snapshots.by_row(sizes)[-len(fit.residuals.records[-1]) :]


def _together(fit: FaultFit, leaks: Sequence[Fault], others: Sequence[Fault]) -> Fault:
    """Make one leak of those in a zone: their sum, which may be at the place of any of them."""
    if len(leaks) == 1:
        return leaks[0]
    size = sum(leak.size for leak in leaks)
    signature = np.sum([leak.signature * leak.size / size for leak in leaks], axis=0)
    during = np.any([leak.during for leak in leaks], axis=0)
    places = np.mean([leak.places.probabilities for leak in leaks if leak.places], axis=0)
    return attrs.evolve(
        leaks[0],
        during=during,
        signature=signature,
        size=size,
        deviation=float(fit.test(signature[:, :, None], during, others).deviations[0]),
        places=Places(fit.layout, places),
    )


def _finding(fit: FaultFit, zone: Zone, leak: Fault, others: Sequence[Fault]) -> pw.Finding:
    assert leak.places is not None
    suspects = np.concatenate([leak.signature[:, :, None], fit.sensors.signatures], axis=2)
    own, *errors = fit.test(suspects, leak.during, others).likelihoods
    alike = np.flatnonzero(np.array(errors) > own - ALIKE)
    sensors = list(dict.fromkeys(fit.sensors.channels[error].id for error in alike))
    doubt = f"; an error of sensor {pw.listed(sensors)} would look the same" if sensors else ""
    details = {"zone": zone.name, "likeliest_nodes": leak.places.nodes(), "sensors_alike": sensors}
    return attrs.evolve(
        finding_of(fit, leak, fit.layout.nodes[leak.places.centre].id),
        candidates=leak.places.candidates,
        note=f"in {zone.name.lower()}{doubt}",
        details=details | leak.places.details,
    )
