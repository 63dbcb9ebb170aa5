"""Derivatives of readings by adjoint solves with one sparse factorisation.

The unknowns are a change of head at each node and of flow in each valve. A node's equation is its
mass balance, in which pipes and pumps appear by their conductance, or else holds its head. A
valve's equation is its law, which for an active one holds a head or the flow.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import SuperLU, splu

import pipewarden as pw
from pipewarden_water.epanet.codes import LinkStatus, LinkType
from pipewarden_water.epanet.hydraulics import HydraulicState
from pipewarden_water.epanet.model import Model

# In m per m³/s. The first is about what the engine gives a stagnant pipe, the second an open valve.
_LEAST_GRADIENT = 1e-6
_LEAST_VALVE_GRADIENT = 1.0764e-5
_SHUT_GRADIENT = 1.0764e9  # The engine's for a closed link, 1e8 ft per cfs.
_AT_SETTING = 1e-5  # m within which a pressure breaker is taken to drop its setting


class Terms(NamedTuple):
    """Readings as sums: for each term the row of its reading, its node or link, and its weight."""

    rows: pw.Indices
    places: pw.Indices
    weights: pw.Array


@attrs.frozen(eq=False)
class Linearisation:
    """Each link obeys `up * dh[start] - down * dh[end] - gradient * dq = extra loss`.

    `up` and `down` are 1, or 0 where a link does not feel that head. `held` nodes keep their head,
    and the others lose `outflow_slope * dh`.
    """

    up: pw.Array
    down: pw.Array
    gradient: pw.Array
    held: pw.Mask
    outflow_slope: pw.Array

    @property
    def conductance(self) -> pw.Array:
        """The change of flow per metre of head difference; 0 for a link that does not feel it."""
        return self.up * self.down / np.maximum(self.gradient, 1e-300)


def linearise(
    model: Model, state: HydraulicState, imposed: list[int], resistances: pw.Array | None
) -> tuple[Linearisation, pw.Array]:
    """Return the linear laws, and the part of each link's loss that goes with its resistance.

    The `imposed` pumps carry a flow that is given.
    """
    ends, heads, flows = model.layout.ends, state.heads, state.flows
    loss, gradient = model.friction.at(flows)
    if resistances is not None:
        loss, gradient = loss * resistances, gradient * resistances
    np.maximum(gradient, _LEAST_GRADIENT, out=gradient)
    passing = state.open & ~state.cut_off[ends[:, 0]]
    passing[imposed] = False
    up, down = passing.astype(np.float64), passing.astype(np.float64)
    for link in np.flatnonzero(passing & (model.kinds >= int(LinkType.PUMP))).tolist():
        kind, flow = model.kinds.item(link), flows.item(link)
        setting = state.settings.item(link)
        drop = float(heads[ends[link, 0]] - heads[ends[link, 1]])
        active = state.statuses.item(link) == LinkStatus.ACTIVE
        if kind == LinkType.PUMP:
            slope = -setting * model.curves[link].slope(abs(flow) / setting) if setting else np.inf
        elif kind == LinkType.GPV:
            slope = model.curves[link].slope(abs(flow))
        elif active and kind in (LinkType.PRV, LinkType.PSV):
            (up if kind == LinkType.PRV else down)[link] = gradient[link] = 0.0
            continue
        elif active and kind == LinkType.FCV:
            slope = _SHUT_GRADIENT
        elif kind == LinkType.PBV and setting and abs(drop - setting) < _AT_SETTING:
            slope = 0.0
        else:
            loss[link], slope = drop, 2 * abs(drop) / max(abs(flow), 1e-9)
        gradient[link] = min(max(slope, _LEAST_VALVE_GRADIENT), _SHUT_GRADIENT)
    gradient[~passing] = 1.0
    held = model.layout.fixed | state.cut_off
    return Linearisation(up, down, gradient, held, _outflow_slopes(model, state, imposed)), loss


def loss_per_setting(model: Model, state: HydraulicState, laws: Linearisation, link: int) -> float:
    """Return the extra loss in a link's linear law that an SI unit more of its setting makes."""
    kind, setting, (start, end) = model.kinds[link], state.settings[link], model.layout.ends[link]
    drop, gradient = state.heads[start] - state.heads[end], laws.gradient[link]
    up, down = laws.up[link], laws.down[link]
    if not (setting and (up or down)):
        return 0.0
    slopes = {
        LinkType.PUMP: (2 * drop - gradient * state.flows[link]) / setting,  # The affinity laws.
        LinkType.PRV: up - down,
        LinkType.PSV: up - down,
        LinkType.PBV: abs(drop - setting) < _AT_SETTING,
        LinkType.FCV: -gradient * model.flow_scale * (state.statuses[link] == LinkStatus.ACTIVE),
        LinkType.TCV: drop / setting,
    }
    return float(slopes.get(kind, 0.0) / model.setting_scales[link])


def delivery(model: Model, state: HydraulicState, imposed: list[int]) -> tuple[pw.Array, pw.Array]:
    """Return the derivatives of the delivered demands by those asked for, and by the head."""
    share, slope = np.ones(len(state.heads)), np.zeros(len(state.heads))
    if model.outflows.demand_law:
        least, enough, exponent = model.outflows.demand_law
        surplus = state.heads - model.elevations - least
        short = (state.asked >= 0) & (surplus < enough - least) & ~model.layout.fixed
        short[model.layout.ends[imposed]] = False
        share[short] = (np.maximum(surplus[short], 0) / (enough - least)) ** exponent
        slope[short] = exponent * (share * state.asked)[short] / np.maximum(surplus[short], 1e-9)
    return share, slope


def _outflow_slopes(model: Model, state: HydraulicState, imposed: list[int]) -> pw.Array:
    """Return by how much each node's outflow grows per metre of head."""
    slopes = delivery(model, state, imposed)[1]
    depth = np.maximum(np.abs(state.heads - model.elevations), 1e-9)
    if state.emitted is not None:
        slopes += model.outflows.emitter_exponent * np.abs(state.emitted) / depth
    if state.leaked is not None and (growth := model.outflows.leak_growth) is not None:
        slopes += np.maximum(state.leaked, 0) * (0.5 / depth + growth / (1 + growth * depth))
    return slopes


@attrs.frozen(eq=False)
class Response:
    """Derivatives of k readings, by node or by link: shapes are (nodes, k) and (links, k).

    `demand` is 0 at a held node, which is in `head` instead.
    `law` is per unit of each valve's extra loss, also where that stands for a head that it holds.
    """

    demand: pw.Array
    loss: pw.Array
    head: Mapping[int, pw.Array]
    law: Mapping[int, pw.Array]


class Adjoint:
    """The sparsity pattern of a network's Jacobian, ordered once for all operating points."""

    def __init__(self, ends: pw.Indices, nodes: int, valves: pw.Indices) -> None:
        self._ends, self._valves, self._nodes = ends, valves, nodes
        self._size = size = nodes + len(valves)
        start, end = ends.T
        extra, everything = np.arange(nodes, size), np.arange(size)
        rows = np.concatenate([everything, start, end, start, end])
        columns = np.concatenate([everything, start, end, end, start])
        rows = np.concatenate([rows, start[valves], end[valves], extra, extra])
        columns = np.concatenate([columns, extra, extra, start[valves], end[valves]])
        dominant = np.where(np.arange(len(rows)) < size, 2.0 * len(rows), 1.0)
        sample = csc_array((dominant, (rows, columns)), shape=(size, size))
        self._order = splu(sample, permc_spec="MMD_AT_PLUS_A").perm_c.astype(np.intp)
        # The transpose is stored, as that is what gets solved.
        keys, self._slots = np.unique(
            self._order[rows] * size + self._order[columns], return_inverse=True
        )
        pointers = np.searchsorted(keys, np.arange(size + 1) * size)
        entries = (np.ones(len(keys)), (keys % size).astype(np.int32), pointers.astype(np.int32))
        self._matrix = csc_array(entries, shape=(size, size))
        self._rows = rows
        self._unknown_of = np.full(len(ends), -1)
        self._unknown_of[valves] = extra

    def _factorised(self, at: Linearisation, conductance: pw.Array) -> SuperLU[np.float64]:
        valves, ones = self._valves, np.ones(len(self._valves))
        diagonal = np.concatenate([at.outflow_slope, -at.gradient[valves]])
        links = [conductance, conductance, -conductance, -conductance]
        entries = np.concatenate([diagonal, *links, ones, -ones, at.up[valves], -at.down[valves]])
        held = np.concatenate([at.held, np.zeros(len(valves), dtype=np.bool_)])
        entries[held[self._rows]] = 0.0
        entries[: self._size][held] = 1.0
        self._matrix.data = np.bincount(self._slots, entries).astype(np.float64, copy=False)
        try:
            return splu(self._matrix, "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1)
        except RuntimeError:
            raise pw.SolveError("the valves leave some heads or flows undetermined.") from None

    def respond(self, at: Linearisation, heads: Terms, flows: Terms, count: int) -> Response:
        """Return the derivatives of readings that are weighted sums of heads and of flows."""
        order, (start, end) = self._order, self._ends.T
        conductance = at.conductance
        conductance[self._valves] = 0.0
        wanted = np.zeros((self._size, count), order="F")
        readings, nodes, weights = heads
        np.add.at(wanted, (order[nodes], readings), weights)
        readings, links, weights = flows
        through = weights * conductance[links]
        np.add.at(wanted, (order[start[links]], readings), through)
        np.add.at(wanted, (order[end[links]], readings), -through)
        own = self._unknown_of[links] >= 0
        np.add.at(wanted, (order[self._unknown_of[links[own]]], readings[own]), weights[own])

        adjoint = np.ascontiguousarray(self._factorised(at, conductance).solve(wanted)[order])
        by_node, by_valve = adjoint[: self._nodes], adjoint[self._nodes :]
        (held,) = at.held.nonzero()
        by_head = dict(zip(held.tolist(), by_node[held], strict=True))
        by_node[held] = 0.0
        loss = by_node.take(start, axis=0)
        loss -= by_node.take(end, axis=0)
        loss *= conductance[:, None]
        np.subtract.at(loss, (links, readings), through)
        loss[self._valves] = by_valve * (at.up * at.down)[self._valves, None]
        by_law = dict(zip(self._valves.tolist(), by_valve, strict=True))
        return Response(np.negative(by_node, out=by_node), loss, by_head, by_law)
