"""One solved snapshot: its readings and their derivatives."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden import limits
from pipewarden.capabilities.steady_state import Sensitivities
from pipewarden_water.epanet.adjoint import Weights
from pipewarden_water.epanet.boundary import Boundary
from pipewarden_water.epanet.hydraulics import State
from pipewarden_water.epanet.linearisation import delivery, linearise, loss_per_setting
from pipewarden_water.epanet.probes import DEMAND, FLOW, HEAD, Probes
from pipewarden_water.epanet.snapshots import Snapshots


@attrs.frozen(eq=False, repr=False)
class Snapshot:
    """A steady state, with what it was solved for."""

    _snapshots: Snapshots
    _state: State
    _boundary: Boundary
    _resistances: pw.Array | None

    @property
    def potentials(self) -> pw.Array:
        """The head at each node; NaN where it is cut off."""
        return np.where(self._state.cut_off, np.nan, self._state.heads)

    @property
    def flows(self) -> pw.Array:
        """The flow in each link."""
        return self._state.flows

    @property
    def open(self) -> pw.Mask:
        """Which links let flow through."""
        return self._state.open

    def read(self, channels: Sequence[pw.Channel]) -> pw.Array:
        """Return what each sensor would read."""
        return self._snapshots.probes(channels).read(self._state, self._state.delivered)

    def sensitivities(self, channels: Sequence[pw.Channel]) -> Sensitivities:
        """Return the derivatives of these readings."""
        model, state = self._snapshots.model, self._state
        layout, count = model.layout, len(channels)
        cells = count * len(layout.links)
        limits.require_within(cells, limits.CELLS, "sensitivities", "Use fewer sensors at a time.")
        probes = self._snapshots.probes(channels)
        imposed = list(self._boundary.flows)
        laws, loss = linearise(model, state, imposed, self._resistances)
        share, slope = delivery(model, state, imposed)
        customers = np.flatnonzero(probes.sources == DEMAND)
        customers = customers[~layout.fixed[probes.places[customers]]]
        heads, flows = _terms(probes, state.cut_off, customers, slope)

        # Most customer meters and all statuses depend on no head or flow, and need no solve.
        solved, renumbered = np.unique(np.concatenate([heads[0], flows[0]]), return_inverse=True)
        response = self._snapshots.adjoint.respond(
            laws,
            (renumbered[: len(heads[0])], *heads[1:]),
            (renumbered[len(heads[0]) :], *flows[1:]),
            len(solved),
        )

        def by_channel(derivatives: pw.Array) -> pw.Array:
            if len(solved) == count:
                return derivatives.T
            rows = np.zeros((count, len(derivatives)))
            rows[solved] = derivatives.T
            return rows

        by_demand = by_channel(response.demand * (share * ~laws.held)[:, None])
        metered = probes.places[customers]
        by_demand[customers, metered] += probes.scales[customers] * share[metered]
        by_boundary = np.zeros((count, len(self._boundary.roles)))
        for column, role in enumerate(self._boundary.roles):
            if role and role.sets == "level":
                by_boundary[solved, column] = role.scale * response.demand[role.place]
            elif role and role.sets == "setting":
                by_loss = response.law.get(role.place, response.loss[role.place])
                by_boundary[solved, column] = by_loss * loss_per_setting(
                    model, state, laws, role.place
                )
            elif role and role.sets == "flow":
                ends = layout.ends[role.place]
                by_boundary[solved, column] = [1, -1] * ~laws.held[ends] @ response.demand[ends]
                through = flows[1] == role.place
                by_boundary[flows[0][through], column] += flows[2][through]
        by_resistance = by_channel(response.loss * loss[:, None])
        return Sensitivities(by_demand, by_resistance, by_channel(response.loss), by_boundary)


def _terms(
    probes: Probes, cut_off: pw.Mask, customers: pw.Indices, slope: pw.Array
) -> tuple[Weights, Weights]:
    """Write the readings as sums over heads and flows; `slope` is the demands' change with head."""
    places, scales = probes.places, probes.scales
    weights = np.where(probes.sources == HEAD, scales, 0.0)
    weights[customers] = scales[customers] * slope[places[customers]]
    by_head = np.flatnonzero(weights)
    by_head = by_head[~cut_off[places[by_head]]]
    by_flow = np.flatnonzero(probes.sources == FLOW)
    meters, links = np.nonzero(probes.inflows)
    return (by_head, places[by_head], weights[by_head]), (
        np.concatenate([by_flow, probes.meters[meters]]),
        np.concatenate([places[by_flow], links]),
        np.concatenate(
            [scales[by_flow], scales[probes.meters[meters]] * probes.inflows[meters, links]]
        ),
    )
