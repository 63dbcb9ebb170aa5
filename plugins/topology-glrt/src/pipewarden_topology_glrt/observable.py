"""The sensor placement of Wang and Blum (section V): the cheapest with full rank, eq. 59."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular

import pipewarden as pw
from pipewarden.capabilities import SteadyState, Switchable
from pipewarden.limits import require_within
from pipewarden_topology_glrt.sites import DesignPoint, candidates_of, cost_of
from pipewarden_topology_glrt.valves import BELIEVED, Valves

MEANINGS = {
    "cost": "What the new sensors cost together",
    "new_sensors": "Sensors to add",
    "rank": "How many of the unknown demands the sensors fix",
    "unknowns": "Consumers whose demand must be found",
    "worst_pressure_sd": "The least error that can be reached at the worst-known pressure",
    "worst_flow_sd": "The least error that can be reached at the worst-known flow",
    "pressure_unit": "The unit of that pressure",
    "flow_unit": "The unit of that flow",
}
_UNMOVED = 1e-6
"""A sensor that no demand moves by this many sigmas shows only the solver's rounding."""
_INDEPENDENT = 1e-7
"""A row of length 1 counts as new if it lies farther than this from the span of the others."""
_CHUNK = 256
MOST_CELLS = 60_000_000


def plan_observable(survey: pw.Survey, engine: str, topology: str) -> pw.Plan:
    """Choose the cheapest sensors from which every demand, and so the whole state, follows."""
    model = survey.model(SteadyState)
    if topology == "closed" and isinstance(model, Switchable) and model.switches:
        model = _close_most(Valves.of(model))
    point = DesignPoint.typical(model)
    unknowns = len(point.consumers)
    if not unknowns:
        raise pw.InputError(
            f"{survey.network.name} has no demands, so there is nothing to observe."
        )
    installed = point.with_sigmas(point.usable(survey.installed))
    links = np.flatnonzero(point.solution.open)
    channels = installed + candidates_of(survey, point, point.consumers, links)
    # Below any price, so that installed sensors come first and are never exchanged.
    costs = np.array([-1.0] * len(installed) + [cost_of(c) for c in channels[len(installed) :]])
    rows = jacobian(point, channels)
    weighted = rows / np.array([channel.sigma for channel in channels]).reshape(-1, 1)
    rows[np.abs(weighted).sum(axis=1) * np.abs(point.demands).max() < _UNMOVED] = 0.0

    if engine == "exact":
        basis = cheapest_basis(rows, costs)
    else:
        others = np.array([channel.quantity != "pressure" for channel in channels], dtype=float)
        start = cheapest_basis(rows, np.where(costs < 0, costs, others))
        basis = exchanged_basis(rows, costs, start, survey.rng)
    wanted = basis[basis >= len(installed)]
    new = wanted[: survey.budget]
    rank = len(basis) - len(wanted) + len(new)

    metrics = {
        "cost": float(costs[new].sum()),
        "new_sensors": len(new),
        "rank": rank,
        "unknowns": unknowns,
    }
    warnings, details = [], {}
    if rank < unknowns:
        limit = "The budget" if len(new) < len(wanted) else "The list of candidates"
        warnings.append(
            f"the sensors fix only {rank} of {unknowns} unknown demands. {limit} is too small."
        )
    else:
        information = weighted[[*range(len(installed)), *new]]
        details["cramer_rao"] = state_bounds(survey.network, point, information)
        metrics |= worst_bounds(details["cramer_rao"])
    if len(installed) + len(new) == rank:
        warnings.append(
            "no sensor is redundant, so any valve states fit the readings. To verify valves, "
            "add to this layout with the method detectable."
        )
    return pw.Plan(
        [*survey.installed, *(channels[k] for k in new)],
        metrics,
        warnings,
        details,
        meanings=MEANINGS,
    )


def _close_most(valves: Valves) -> SteadyState:
    """Close the valves in turn, except those without which a node would be cut off."""
    changes, cut = BELIEVED, valves.cut_off(BELIEVED).sum()
    for link in valves.suspects[valves.open[valves.suspects]].tolist():
        if valves.cut_off(changes | {link}).sum() == cut:
            changes |= {link}
    return valves.model(changes)


def _unit_rows(rows: pw.Array) -> pw.Array:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    units: pw.Array = np.divide(rows, norms, np.zeros_like(rows), where=norms > 0)
    return units


def cheapest_basis(rows: pw.Array, costs: pw.Array) -> pw.Indices:
    """Solve eq. 64 exactly, which is our addition: return a basis, cheapest row first.

    Independent rows form a matroid, so taking each in order of cost if it raises the rank is
    optimal. Among rows of one cost, pivoting takes the most independent.
    """
    rows = _unit_rows(rows)
    span = np.zeros((rows.shape[1], rows.shape[1]))
    chosen: list[int] = []
    for cost in np.unique(costs):
        if len(chosen) == len(span):
            break
        group, known = np.flatnonzero(costs == cost), span[: len(chosen)]
        rest = rows[group]
        for _ in range(2):  # The second pass removes the rounding errors of the first.
            rest = rest - rest @ known.T @ known
        axes, triangle, order = qr(rest.T, mode="economic", pivoting=True)
        new = min(int(np.sum(np.abs(triangle.diagonal()) > _INDEPENDENT)), len(span) - len(known))
        span[len(known) : len(known) + new] = axes[:, :new].T
        chosen += group[order[:new]].tolist()
    return np.array(chosen, dtype=np.intp)


def exchanged_basis(
    rows: pw.Array, costs: pw.Array, start: pw.Indices, rng: np.random.Generator
) -> pw.Indices:
    """Solve eq. 64 as published: swap any row for a cheaper one, until no swap is left."""
    rows, basis = _unit_rows(rows), start.copy()
    # Row i can replace the j-th of the basis if its j-th coordinate in that basis is not zero.
    coordinates = np.linalg.lstsq(rows[basis].T, rows.T)[0].T
    swapped = True
    while swapped:
        swapped = False
        for slot in rng.permutation(len(basis)):
            pivots = np.abs(coordinates[:, slot])
            usable = pivots > 10 * _INDEPENDENT * np.abs(coordinates).max(axis=1)
            pivots *= usable & (costs < costs[basis[slot]])
            if pivots.any():
                row = int(np.argmax(pivots))
                column = coordinates[:, slot] / coordinates[row, slot]
                coordinates -= np.outer(column, coordinates[row])
                coordinates[:, slot] = column
                basis[slot], swapped = row, True
    return basis[np.argsort(costs[basis], kind="stable")]


def jacobian(point: DesignPoint, channels: Sequence[pw.Channel]) -> pw.Array:
    """Return the derivatives of the readings by each consumer's demand."""
    consumers = point.consumers
    remedy = "List fewer sensors with --candidates, or plan one district at a time."
    require_within(len(channels) * len(consumers), MOST_CELLS, "sensitivities", remedy)
    rows = np.zeros((len(channels), len(consumers)))
    for first in range(0, len(channels), _CHUNK):
        found = point.solution.sensitivities(channels[first : first + _CHUNK])
        rows[first : first + _CHUNK] = np.nan_to_num(found.demand[:, consumers])
    return rows


def state_bounds(network: pw.Network, point: DesignPoint, information: pw.Array) -> dict[str, Any]:
    """Return the least standard deviation of every pressure and flow, in the model's own units.

    That is eq. 44, U (UᵀJU)⁻¹ Uᵀ, with the state's derivatives by the demands as the basis U.
    `information` has a row for each independent piece of knowledge about the demands, divided by
    its standard error, and full column rank.
    """
    triangle = qr(information, mode="r")[0][: information.shape[1]]
    layout = point.model.layout
    places = {
        "pressure": [node.id for node in layout.nodes if not node.fixed],
        "flow": [link.id for link in layout.links],
    }
    bounds = {}
    for quantity, ids in places.items():
        unit = network.units.conversion(quantity)
        sds: dict[str, float] = {}
        for first in range(0, len(ids), _CHUNK):
            chunk = [pw.Channel(at, quantity, at) for at in ids[first : first + _CHUNK]]
            chunk = [channel for channel in chunk if network.objection(channel) is None]
            spread = solve_triangular(triangle, jacobian(point, chunk).T, trans="T")
            norms = np.linalg.norm(spread, axis=0) / unit.scale
            sds |= dict(zip((channel.at for channel in chunk), norms.tolist(), strict=True))
        bounds[quantity] = {"unit": unit.unit, "sd": sds}
    return bounds


def worst_bounds(bounds: dict[str, Any]) -> dict[str, Any]:
    """Return the largest bound of each kind, as metrics of a plan."""
    metrics = {}
    for quantity, found in bounds.items():
        metrics[f"worst_{quantity}_sd"] = max(found["sd"].values(), default=0.0)
        metrics[f"{quantity}_unit"] = found["unit"]
    return metrics
