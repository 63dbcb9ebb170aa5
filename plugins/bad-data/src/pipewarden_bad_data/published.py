"""The paper's four tests on a case, with nothing added."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

import pipewarden as pw
from pipewarden.analysis import SensorRoles, Snapshots, known_mean, threshold
from pipewarden.capabilities import SteadyState
from pipewarden_bad_data import fusco2014
from pipewarden_bad_data.fusco2014 import ResidualSpace
from pipewarden_bad_data.zone_figures import Zone, with_zones

_CAVEAT = (
    "As published, pfa is the level of each single test, the model and the sensors are taken to be "
    "right, and no baseline is used. So no false alarm rate is promised."
)


def published_result(case: pw.Case, method: str, demand_error: float) -> pw.Result:
    """Estimate the state in every snapshot, and test the means as if they were one snapshot."""
    model, c_alpha = case.model(SteadyState), threshold(case.pfa / 2)
    innovation, variances, warnings = _mean_innovation(case, demand_error)
    result = pw.Result(pfa=None, warnings=[_CAVEAT, *warnings])
    if method == "bad-data":
        zones = joint_zones(innovation, fusco2014.clusters(innovation.a))
        findings = zone_findings(model.layout, innovation, zones, c_alpha)
        result = with_zones(result, case, zones)
    elif method == "nr":
        residuals = variances * (innovation.e @ innovation.a)
        findings = patch_findings(model.layout, innovation, c_alpha, residuals)
    else:
        flagged = {"lnr": fusco2014.lnr, "hti": fusco2014.hti}[method](innovation, c_alpha)
        findings = node_findings(model.layout, innovation, flagged)
    last = float(case.readings.times[-1])
    return attrs.evolve(result, findings=[attrs.evolve(f, detected=last) for f in findings])


def _mean_innovation(
    case: pw.Case, demand_error: float
) -> tuple[ResidualSpace, pw.Array, list[str]]:
    """Return the mean innovation, the demands' mean variance, and what had to be left out."""
    model = case.model(SteadyState)
    roles = SensorRoles.of(model, case.readings.channels)
    snapshots = Snapshots.of(model, roles, case.readings.tests)
    noise = roles.sigmas[roles.gauges] ** 2
    innovations, failures = np.full((len(snapshots), len(noise)), np.nan), []
    sensitivity = np.zeros((len(noise), len(model.layout.nodes)))
    variances = np.zeros(len(model.layout.nodes))
    for snapshot in case.track(range(len(snapshots)), "Estimating states"):
        readings, expected = snapshots.values[snapshot, roles.gauges], snapshots.demands(snapshot)
        known, own = np.isfinite(readings), (demand_error * expected) ** 2
        own[roles.meter_nodes] = roles.sigmas[roles.meters] ** 2
        gauges = roles.pick(roles.gauges[known])

        def h(
            x: pw.Array, at: int = snapshot, gauges: Sequence[pw.Channel] = gauges
        ) -> tuple[pw.Array, pw.Array]:
            solution = snapshots.solve(at, x)
            return solution.read(gauges), solution.sensitivities(gauges).demand

        try:
            v, g = fusco2014.estimate_state(h, readings[known], expected, own, noise[known])
        except pw.SolveError as error:
            failures.append(str(error))
            continue
        innovations[snapshot, known] = v
        sensitivity[known] += g
        variances += own
    counts = np.isfinite(innovations).sum(axis=0)
    if 2 * len(failures) > len(snapshots) or not counts.any():
        raise pw.SolveError(f"too few snapshots can be estimated. {''.join(failures[:1])}".strip())
    g, variances = (
        sensitivity[counts > 0] / counts[counts > 0, None],
        variances / (len(snapshots) - len(failures)),
    )
    m = g * variances @ g.T + np.diag(noise[counts > 0])
    warnings = [
        f"{len(failures)} snapshots were left out unsolved. The first: {f}" for f in failures[:1]
    ]
    return ResidualSpace.of(known_mean(innovations)[counts > 0], g, m), variances, warnings


def _p_value(score: float) -> float:
    return float(2 * ndtr(-score)) if score > 0 else 1.0


def node_findings(
    layout: pw.Layout, innovation: ResidualSpace, flagged: list[int]
) -> list[pw.Finding]:
    """Report each flagged node that draws more, sized together with the others."""
    ids = [layout.nodes[node].id for node in flagged]
    return [
        pw.Finding("leak", id_, [id_], size=size, size_sd=sd, p_value=_p_value(size / sd))
        for id_, size, sd in zip(
            ids, *(x.tolist() for x in innovation.errors(flagged)), strict=True
        )
        if size > 0
    ]


def patch_findings(
    layout: pw.Layout, innovation: ResidualSpace, c_alpha: float, residuals: pw.Array | None = None
) -> list[pw.Finding]:
    """Report each connected patch of nodes that NR flags.

    Its size is the sum of its demands' `residuals`, or else the error of its most suspect node.
    """
    scores = innovation.normalised_residuals()
    nodes = np.array([n for n in fusco2014.nr(innovation, c_alpha) if scores[n] > 0], dtype=np.intp)
    first, second = layout.ends[np.isin(layout.ends, nodes).all(axis=1)].astype(np.int32).T
    joined = coo_array((np.ones(len(first)), (first, second)), (len(layout.nodes),) * 2)
    labels = connected_components(joined, directed=False)[1][nodes]
    findings = []
    for patch in (nodes[labels == label] for label in dict.fromkeys(labels)):
        ids = [layout.nodes[node].id for node in patch]
        size = float(
            np.sum(innovation.errors(patch[:1])[0] if residuals is None else residuals[patch])
        )
        findings.append(
            pw.Finding("leak", ids[0], ids, size=size, p_value=_p_value(scores[patch[0]]))
        )
    return findings


def joint_zones(innovation: ResidualSpace, labels: pw.Indices) -> list[Zone]:
    """Size all zones at once, each by its suspect."""
    suspects = fusco2014.cluster_suspects(innovation, labels)
    sizes, deviations = np.full((2, labels.max() + 1), np.nan)
    sizes[labels[suspects]], deviations[labels[suspects]] = innovation.errors(suspects)
    return [
        Zone(label, np.flatnonzero(labels == label), size, sd, _p_value(size / sd))
        for label, (size, sd) in enumerate(zip(sizes.tolist(), deviations.tolist(), strict=True))
    ]


def zone_findings(
    layout: pw.Layout, innovation: ResidualSpace, zones: Sequence[Zone], c_alpha: float
) -> list[pw.Finding]:
    """Report each zone whose outflow passes the test, at its largest normalised residual."""
    scores, findings = innovation.normalised_residuals(), []
    leaking = [zone for zone in zones if zone.size >= c_alpha * zone.deviation]
    for zone in sorted(leaking, key=lambda zone: -zone.size / zone.deviation):
        ids = [layout.nodes[node].id for node in zone.nodes[np.argsort(-scores[zone.nodes])]]
        findings.append(
            pw.Finding(
                "leak",
                ids[0],
                ids,
                size=zone.size,
                size_sd=zone.deviation,
                p_value=zone.p_value,
                note=f"in {zone.name.lower()}",
                details={"zone": zone.name, "likeliest_nodes": ids[:1], "sensors_alike": []},
            )
        )
    return findings
