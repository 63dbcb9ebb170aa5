"""The slopes of a balanced network's laws."""

from __future__ import annotations

import numpy as np

import pipewarden as pw
from pipewarden_water.epanet.adjoint import Linearisation
from pipewarden_water.epanet.codes import Kind, Status
from pipewarden_water.epanet.hydraulics import State
from pipewarden_water.epanet.model import Model

# In m per m³/s. The first is about what the engine gives a stagnant pipe, the second an open valve.
_LEAST_GRADIENT = 1e-6
_LEAST_VALVE_GRADIENT = 1.0764e-5
_SHUT_GRADIENT = 1.0764e9
_AT_SETTING = 1e-5


def linearise(
    model: Model, state: State, imposed: list[int], resistances: pw.Array | None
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
    for link in np.flatnonzero(passing & (model.kinds >= int(Kind.PUMP))).tolist():
        kind, flow = model.kinds.item(link), flows.item(link)
        setting = state.settings.item(link)
        drop = float(heads[ends[link, 0]] - heads[ends[link, 1]])
        active = state.statuses.item(link) == Status.ACTIVE
        if kind == Kind.PUMP:
            slope = -setting * model.curves[link].slope(abs(flow) / setting) if setting else np.inf
        elif kind == Kind.GPV:
            slope = model.curves[link].slope(abs(flow))
        elif active and kind in (Kind.PRV, Kind.PSV):
            (up if kind == Kind.PRV else down)[link] = gradient[link] = 0.0
            continue
        elif active and kind == Kind.FCV:
            slope = _SHUT_GRADIENT
        elif kind == Kind.PBV and setting and abs(drop - setting) < _AT_SETTING:
            slope = 0.0
        else:
            loss[link], slope = drop, 2 * abs(drop) / max(abs(flow), 1e-9)
        gradient[link] = min(max(slope, _LEAST_VALVE_GRADIENT), _SHUT_GRADIENT)
    gradient[~passing] = 1.0
    held = model.layout.fixed | state.cut_off
    return Linearisation(up, down, gradient, held, _outflow_slopes(model, state, imposed)), loss


def loss_per_setting(model: Model, state: State, laws: Linearisation, link: int) -> float:
    """Return the extra loss in a link's linear law that an SI unit more of its setting makes."""
    kind, setting, (start, end) = model.kinds[link], state.settings[link], model.layout.ends[link]
    drop, gradient = state.heads[start] - state.heads[end], laws.gradient[link]
    up, down = laws.up[link], laws.down[link]
    if not (setting and (up or down)):
        return 0.0
    slopes = {
        Kind.PUMP: (2 * drop - gradient * state.flows[link]) / setting,  # The affinity laws.
        Kind.PRV: up - down,
        Kind.PSV: up - down,
        Kind.PBV: abs(drop - setting) < _AT_SETTING,
        Kind.FCV: -gradient * model.flow_scale * (state.statuses[link] == Status.ACTIVE),
        Kind.TCV: drop / setting,
    }
    return float(slopes.get(kind, 0.0) / model.setting_scales[link])


def delivery(model: Model, state: State, imposed: list[int]) -> tuple[pw.Array, pw.Array]:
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


def _outflow_slopes(model: Model, state: State, imposed: list[int]) -> pw.Array:
    """Return by how much each node's outflow grows per metre of head."""
    slopes = delivery(model, state, imposed)[1]
    depth = np.maximum(np.abs(state.heads - model.elevations), 1e-9)
    if state.emitted is not None:
        slopes += model.outflows.emitter_exponent * np.abs(state.emitted) / depth
    if state.leaked is not None and (growth := model.outflows.leak_growth) is not None:
        slopes += np.maximum(state.leaked, 0) * (0.5 / depth + growth / (1 + growth * depth))
    return slopes
