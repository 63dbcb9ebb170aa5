"""What `pipewarden check` says about a gas network."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import cast

import numpy as np

import pipewarden as pw
from pipewarden.units import Units
from pipewarden_gas.network.hydraulics import GasSolver
from pipewarden_gas.network.solution import GasSolution

_TOLERANCE = 1e-6  # As a share of the scale, by which a state must break a limit to be named.


def description(hydraulics: GasSolver, valves: bytes, units: Units) -> dict[str, str]:
    """Return the label and value of each line."""
    layout, mixture = hydraulics.layout, hydraulics.elements.mixture
    pressure, flow = units.conversion("pressure"), units.conversion("flow")
    kinds = Counter(link.kind for link in layout.links)
    supplies = [
        f"{node.id} at {pressure.from_si(float(held)):.5g} {pressure.unit}"
        for node, held in zip(layout.nodes, hydraulics.pressures, strict=True)
        if node.fixed
    ]
    drawn, injected = (
        f"{flow.from_si(float(np.maximum(sign * hydraulics.demands, 0).sum())):.5g} {flow.unit}"
        for sign in (1, -1)
    )
    z0, *by_pressure = mixture.compressibility
    closed = [link.id for link, open_ in zip(layout.links, valves, strict=True) if not open_]
    length = layout.lengths.sum() / 1e3
    return {
        "Model": "steady gas network",
        "Nodes": f"{len(layout.nodes)}, {np.count_nonzero(hydraulics.demands > 0)} with a demand",
        "Links": ", ".join(f"{count} {kind}{'s' * (count > 1)}" for kind, count in kinds.items()),
        "Pipe length": f"{length:.5g} km" if length else "not given",
        "Closed": pw.listed(closed) or "none",
        "Supply points": pw.listed(supplies),
        "Demand": f"{drawn}, of which fixed injections bring {injected}",
        "Gas": f"{mixture.molar_mass * 1e3:.4g} g/mol at {mixture.temperature:.5g} K, norm density "
        f"{mixture.norm_density:.4g} kg/m3, z {'by pressure' if any(by_pressure) else f'= {z0:g}'}",
    }


def warnings(hydraulics: GasSolver, solution: GasSolution, units: Units) -> list[str]:
    """List what an engineer would want to know about a state before trusting it."""
    elements, layout = hydraulics.elements, hydraulics.layout
    pressures, pressure = np.sqrt(solution.potentials), units.conversion("pressure")
    least, most = np.array([junction.limits for junction in elements.junctions]).T
    excess = np.nan_to_num(np.maximum(least - pressures, pressures - most))
    outside = [
        f"{layout.nodes[node].id} ({pressure.from_si(pressures[node]):.4g} {pressure.unit})"
        for node in np.argsort(-excess)[
            : np.count_nonzero(excess > _TOLERANCE * hydraulics.pressure)
        ]
    ]
    cut_off = [layout.nodes[node].id for node in np.flatnonzero(np.isnan(pressures))]
    backward = [
        connection.link.id
        for connection, flow in zip(elements.connections, solution.flows, strict=True)
        if connection.ratio > 1 and flow < -_TOLERANCE * hydraulics.flow
    ]
    missed = [
        connection.link.id
        for connection, open_, outlet in zip(
            elements.connections, solution.open, pressures[layout.ends[:, 1]], strict=True
        )
        if open_ and connection.set_point and outlet < connection.set_point * (1 - 10 * _TOLERANCE)
    ]
    return [
        f"{what}: {pw.listed(names)}."
        for names, what in (
            (cut_off, "Cut off from every supply point, and so without a pressure"),
            (outside, "Outside their pressure limits"),
            (backward, "Gas flows backwards through running compressors"),
            (missed, "Wide open, with too little inlet pressure for their set point"),
        )
        if names
    ]


def in_lossless_loops(hydraulics: GasSolver, valves: bytes) -> frozenset[str]:
    """Return the links whose flow is undetermined. A path between supply points is a loop too."""
    layout, laws = hydraulics.layout, hydraulics.laws
    lossless = np.frombuffer(valves, dtype=np.bool_) & (laws.slack > 0)
    lossless[laws.controls] = False
    if not lossless.any():
        return frozenset()
    import networkx as nx

    links = np.flatnonzero(lossless)
    ends = np.where(layout.fixed[layout.ends[links]], -1, layout.ends[links]).tolist()
    graph: nx.MultiGraph[int] = nx.MultiGraph([(start, end) for start, end in ends])
    bridges = set(map(frozenset, cast("Iterable[tuple[int, int]]", nx.bridges(graph))))
    return frozenset(
        layout.links[link].id
        for link, pair in zip(links, ends, strict=True)
        if frozenset(pair) not in bridges
    )
