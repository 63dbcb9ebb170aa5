"""What each single change would do to the readings, and which would leave no trace in them.

Closing a link acts as the extra loss in it that stops its flow, and opening one as a transfer
between its ends. Either is a rank-one update, so the adjoint of one solve gives its direction.
"""

from __future__ import annotations

import numpy as np

import pipewarden as pw
from pipewarden.capabilities.steady_state import Solution
from pipewarden_topology_glrt.estimation import LinearisedState

VISIBLE = 1.0
"""The least λ at which two topologies count as different: one standard deviation apart."""
_ROUNDING = 1e-9
_CHUNK = 256
_FEW = 8  # So few closures are quicker to solve than to estimate.
_SOLVES = 48
"""Beyond so many solves, the linear estimate of a faint closure stands."""


def whiten_directions(linear: LinearisedState, directions: pw.Array) -> pw.Array:
    """Stack and whiten directions of shape (snapshots, sensors, n) that spare the baseline."""
    acting = directions * linear.state.problem.judged[:, None, None]
    return linear.whiten(np.concatenate(acting))


def scores_along(linear: LinearisedState, directions: pw.Array) -> pw.Array:
    """Return the innovation's part along each direction, in standard deviations."""
    columns = whiten_directions(linear, directions)
    norms = np.linalg.norm(columns, axis=0)
    along = linear.whiten(linear.innovation(linear.state)) @ columns
    scores: pw.Array = np.divide(along, norms, np.zeros_like(norms), where=norms > 0)
    return scores


def drives(linear: LinearisedState) -> pw.Array:
    """Return what a change would act on, (snapshots, suspects), with rounding errors as 0.

    That is the flow in an open valve, and the drop in potential across a closed one, which is NaN
    if one side is cut off.
    """
    state, valves = linear.state, linear.state.problem.valves
    start, end = valves.layout.ends[valves.suspects].T
    flows = np.array([solution.flows for solution in state.solutions])
    potentials = np.array([solution.potentials for solution in state.solutions])
    through, across = flows[:, valves.suspects], potentials[:, start] - potentials[:, end]
    through[np.abs(through) <= _ROUNDING * np.abs(flows).max()] = 0.0
    across[np.abs(across) <= _ROUNDING * np.nanmax(np.abs(potentials))] = 0.0
    return np.where(valves.states(state.changes)[valves.suspects], through, across)


def directions(linear: LinearisedState) -> pw.Array:
    """Return the response to a unit loss in each open suspect, or a unit flow in a closed one."""
    state, valves = linear.state, linear.state.problem.valves
    start, end = valves.layout.ends[valves.suspects].T
    transfers = linear.inputs[:, :, start] - linear.inputs[:, :, end]
    is_open = valves.states(state.changes)[valves.suspects]
    return np.where(is_open, linear.loss[:, :, valves.suspects], transfers)


def relief(linear: LinearisedState, bridges: pw.Indices) -> pw.Array:
    """Return the readings' response if the consumers behind each of these links drew nothing."""
    flows = np.array([solution.flows[bridges] for solution in linear.state.solutions])
    ends = linear.state.problem.valves.layout.ends
    feeding = ends[bridges, (flows.sum(axis=0) < 0).astype(int)]
    response: pw.Array = -linear.inputs[:, :, feeding] * np.abs(flows)[:, None, :]
    return response


def rank_changes(linear: LinearisedState) -> pw.Array:
    """Return each suspect's score z, whose square is about the most its change could gain.

    A change that joins a cut-off part to the rest has no direction, and scores infinity.
    """
    state, valves = linear.state, linear.state.problem.valves
    drive = drives(linear)
    is_open = valves.states(state.changes)[valves.suspects]
    # Losses go with the square of the flow, which sets the change's size in each snapshot.
    sizes = np.nan_to_num(np.sign(drive) * np.abs(drive) ** np.where(is_open, 2.0, 0.5))
    scores = scores_along(linear, directions(linear) * sizes[:, None, :])

    cutting = np.flatnonzero(valves.bridges(state.changes)[valves.suspects])
    if len(cutting):
        links = valves.suspects[cutting]
        relieved = np.maximum(scores_along(linear, relief(linear, links)), 0)
        scores[cutting] = np.hypot(relieved, scores_along(linear, linear.loss[:, :, links]))
    rejoins = state.cut[0][valves.layout.ends[valves.suspects]].sum(axis=1) == 1
    scores[rejoins & ~is_open] = np.inf
    return scores


def unseen_changes(linear: LinearisedState) -> pw.Indices:
    """Return the suspects whose change would move the readings by under a standard deviation."""
    state, problem = linear.state, linear.state.problem
    suspects = problem.valves.suspects
    is_open = problem.valves.states(state.changes)[suspects]
    cutting = problem.valves.bridges(state.changes)[suspects]
    driven = np.nan_to_num(drives(linear), nan=1.0)[problem.judged].any(axis=0)
    separations = np.zeros(len(suspects))
    separations[cutting] = _cut_off_separations(linear, suspects[cutting])

    closing = driven & is_open & ~cutting
    if closing.sum() > _FEW:
        separations[closing] = _closing_separations(linear, suspects[closing])
    faint = np.flatnonzero(closing & (separations < VISIBLE))
    doubtful = faint[_most_doubtful(linear, suspects[faint], separations[faint])]
    for position in (*doubtful, *np.flatnonzero(driven & ~is_open)):
        separations[position] = _solve_change(linear, int(suspects[position]))
    return suspects[separations < VISIBLE]


def _squares(linear: LinearisedState, effects: pw.Array) -> pw.Array:
    squares: pw.Array = np.sum(whiten_directions(linear, effects) ** 2, axis=0)
    return squares


def _solve_change(linear: LinearisedState, link: int) -> float:
    state = linear.state
    try:
        other = state.problem.state(state.changes ^ {link}, state.point, state)
    except pw.SolveError:
        return np.inf
    return float(_squares(linear, (state.misfit - other.misfit)[:, :, None])[0])


def _cut_off_separations(linear: LinearisedState, links: pw.Indices) -> pw.Array:
    """Return λ for closing bridges: the load is gone, and sensors behind them fall silent."""
    state, problem = linear.state, linear.state.problem
    separations = _squares(linear, relief(linear, links))
    tested = np.zeros(len(problem.roles.layout.nodes), dtype=bool)
    for channel, seen in zip(problem.roles.test_channels, state.weights.sum(axis=0), strict=True):
        if seen and channel.quantity in ("pressure", "head"):
            tested[problem.roles.layout.node_index[channel.at]] = True
    for position in np.flatnonzero(separations < VISIBLE):
        changes = state.changes ^ {int(links[position])}
        behind = tested[problem.valves.cut_off(changes)].any()
        separations[position] += np.inf if behind else problem.cut_off_cost(changes)
    return separations


def _closing_separations(linear: LinearisedState, links: pw.Indices) -> pw.Array:
    """Return λ for closing links in loops, by the loss that stops each flow to first order."""
    state = linear.state
    flows = np.array([solution.flows[links] for solution in state.solutions])
    busiest = state.solutions[int(np.argmax(np.abs(flows).sum(axis=1) * state.problem.judged))]
    give = np.abs(_own_response(busiest, state.problem.roles.layout, links))
    losses = np.divide(flows, give, np.zeros_like(flows), where=give > 0)
    return _squares(linear, linear.loss[:, :, links] * losses[:, None, :])


def _most_doubtful(linear: LinearisedState, links: pw.Indices, separations: pw.Array) -> pw.Indices:
    """Pick the faint closures to solve: those nearly visible, and those that divert much flow.

    The first order understates a closure whose detour now carries little and so has little slope.
    """
    state = linear.state
    flows = np.array([solution.flows[links] for solution in state.solutions])
    diverted = _squares(linear, linear.loss[:, :, links] * flows[:, None, :] ** 2)
    places = np.minimum(*(np.argsort(np.argsort(-key)) for key in (separations, diverted)))
    return np.argsort(places)[: max(_SOLVES // int(state.problem.judged.sum()), _FEW)]


def _own_response(solution: Solution, layout: pw.Layout, links: pw.Indices) -> pw.Array:
    """Return how each link's flow responds to an extra loss in that same link."""
    parts = []
    for chunk in np.array_split(links, -(-len(links) // _CHUNK)):
        meters = [pw.Channel(f"flow {k}", "flow", layout.links[k].id) for k in chunk]
        parts.append(solution.sensitivities(meters).loss[np.arange(len(chunk)), chunk])
    return np.nan_to_num(np.concatenate(parts))
