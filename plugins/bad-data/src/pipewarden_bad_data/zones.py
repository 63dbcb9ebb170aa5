"""The leaks that the search found, as one finding for each zone."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import Places
from pipewarden_bad_data.findings import finding_of
from pipewarden_bad_data.fusco2014 import clusters
from pipewarden_bad_data.search import ALIKE, LEAK_SHARE, Event, Search
from pipewarden_bad_data.timing import Course
from pipewarden_bad_data.zone_figures import Zone

_ZONING_NOISE = 0.02  # sigmas: zones are as fine as a long record allows


def zone_labels(search: Search) -> pw.Indices:
    """Cluster the nodes by gauges and balances, in the same way however long the record is."""
    residuals = search.residuals
    jacobian, measurements = residuals.jacobian, residuals.model.measurements
    noise = np.linalg.norm(measurements.by_sensor * measurements.roles.sigmas, axis=1)
    scaled = jacobian.demand.mean(axis=0)[noise > 0] / (_ZONING_NOISE * noise[noise > 0, None])
    _, gains, axes = np.linalg.svd(scaled * search.seen, full_matrices=False)
    demand_error = residuals.levels.demand * jacobian.demands.mean()
    whitened = axes * (gains / np.hypot(demand_error * gains, 1.0))[:, None]
    return clusters(whitened * (search.seen & scaled.any(axis=0)))


def stepwise(search: Search, labels: pw.Indices) -> tuple[list[pw.Finding], list[Zone]]:
    """Size each zone by the leaks that it holds, or else by a typical node beside all events."""
    held: dict[int, list[Event]] = {}
    for event in search.events:
        if event.places is not None:
            label = (
                labels[centre]
                if labels[centre := event.places.centre] >= 0
                else labels[event.suspect]
            )
            held.setdefault(int(label), []).append(event)
    judged = search.residuals.judged
    evidence = search.evidence(judged)
    whitened = evidence.whiten(search.leaks)
    members = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    typical = [_typical(whitened, nodes) for nodes in members]
    scores = evidence.test(whitened[:, typical], search.beside(judged, search.events))
    p_values = np.minimum(scores.p_values(search.size) / LEAK_SHARE, 1.0)
    left = search.unexplained(search.events)

    zones = {}
    for label, (nodes, node) in enumerate(zip(members, typical, strict=True)):
        numbers = (scores.sizes[label], scores.deviations[label])
        size, deviation = map(float, numbers if scores.scores[:, label].any() else (np.nan,) * 2)
        series = _series(search, left, search.leaks[:, :, node])
        # Whatever is significant is an event, so a zone without one has no more than a hint.
        p_value = max(float(p_values[label]), np.nextafter(search.pfa, 1.0))
        zones[label] = Zone(label, nodes, size, deviation, p_value, series)
    findings = []
    for label, leaks in held.items():
        others = [event for event in search.events if event not in leaks]
        total = _together(search, leaks, others)
        series = _series(search, search.unexplained(others), total.signature)
        zone = Zone(
            label,
            np.flatnonzero(labels == label),
            total.size,
            total.deviation,
            total.p_value,
            series,
        )
        findings.append(_finding(search, zone, total, others))
        zones[label] = zone
    return findings, [zone for label, zone in zones.items() if label >= 0]


def _typical(whitened: pw.Array, nodes: pw.Indices) -> int:
    """Return the node whose signature is nearest to that of outflow all over the zone."""
    own = whitened[:, nodes]
    return int(nodes[np.argmax(own.sum(axis=1) @ own / (np.linalg.norm(own, axis=0) + 1e-300))])


def _series(search: Search, anomalies: pw.Array, signature: pw.Array) -> pw.Array:
    sizes = Course.of(search.errors, anomalies, signature).sizes
    return search.residuals.model.snapshots.by_row(sizes)[-len(search.residuals.records[-1]) :]


def _together(search: Search, leaks: Sequence[Event], others: Sequence[Event]) -> Event:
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
        deviation=float(search.test(signature[:, :, None], during, others).deviations[0]),
        places=Places(search.layout, places),
    )


def _finding(search: Search, zone: Zone, leak: Event, others: Sequence[Event]) -> pw.Finding:
    assert leak.places is not None
    suspects = np.concatenate([leak.signature[:, :, None], search.sensors.signatures], axis=2)
    own, *errors = search.test(suspects, leak.during, others).likelihoods
    alike = np.flatnonzero(np.array(errors) > own - ALIKE)
    sensors = list(dict.fromkeys(search.sensors.channels[error].id for error in alike))
    doubt = f"; an error of sensor {pw.listed(sensors)} would look the same" if sensors else ""
    details = {"zone": zone.name, "likeliest_nodes": leak.places.nodes(), "sensors_alike": sensors}
    return attrs.evolve(
        finding_of(search, leak, search.layout.nodes[leak.places.centre].id),
        candidates=leak.places.candidates,
        note=f"in {zone.name.lower()}{doubt}",
        details=details | leak.places.details,
    )
