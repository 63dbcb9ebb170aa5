"""One solved snapshot: its readings and their derivatives."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden import limits
from pipewarden.capabilities.steady_state import Sensitivities
from pipewarden_water.epanet.adjoint import Terms, delivery, linearise, loss_per_setting
from pipewarden_water.epanet.boundary import Boundary
from pipewarden_water.epanet.hydraulics import HydraulicState
from pipewarden_water.epanet.snapshots import SnapshotSolver


@attrs.frozen(eq=False, repr=False)
class Snapshot:
    """A steady state, with what it was solved for."""

    _snapshots: SnapshotSolver
    _state: HydraulicState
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
        customers, heads, flows = probes.customers, probes.head_terms, probes.flow_terms
        if model.outflows.demand_law:
            at = probes.places[customers]
            felt = (customers, at, probes.scales[customers] * slope[at])
            heads = Terms._make(map(np.concatenate, zip(heads, felt, strict=True)))
        kept = (heads.weights != 0) & ~state.cut_off[heads.places]

        # Most customer meters and all statuses depend on no head or flow, and need no solve.
        needed = np.zeros(count, dtype=np.bool_)
        needed[heads.rows[kept]] = needed[flows.rows] = True
        (solved,), renumbered = needed.nonzero(), needed.cumsum() - 1
        response = self._snapshots.adjoint.respond(
            laws,
            Terms(renumbered[heads.rows[kept]], heads.places[kept], heads.weights[kept]),
            flows._replace(rows=renumbered[flows.rows]),
            len(solved),
        )

        def by_channel(derivatives: pw.Array) -> pw.Array:
            if len(solved) == count:
                return derivatives.T
            rows = np.zeros((count, len(derivatives)))
            rows[solved] = derivatives.T
            return rows

        demand = response.demand * share[:, None] if model.outflows.demand_law else response.demand
        by_demand, metered = by_channel(demand), probes.places[customers]
        by_boundary = np.zeros((len(self._boundary.roles), len(solved)))
        for row, role in zip(by_boundary, self._boundary.roles, strict=True):
            if role and role.sets == "level":
                row += role.scale * response.head[role.place]
            elif role and role.sets == "setting":
                by_loss = response.law.get(role.place, response.loss[role.place])
                row += by_loss * loss_per_setting(model, state, laws, role.place)
            elif role and role.sets == "flow":
                suction, discharge = layout.ends[role.place].tolist()
                row += response.demand[suction] - response.demand[discharge]
                if role.place in probes.flow_links:
                    through = flows.places == role.place
                    row[renumbered[flows.rows[through]]] += flows.weights[through]
        by_demand[customers, metered] += probes.scales[customers] * share[metered]
        by_resistance, by_loss = (
            by_channel(response.loss * loss[:, None]),
            by_channel(response.loss),
        )
        return Sensitivities(by_demand, by_resistance, by_loss, by_channel(by_boundary))
