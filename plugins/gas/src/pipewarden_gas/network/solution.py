"""One steady state in SI: what sensors read in it, and the derivatives of those readings."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

import pipewarden as pw
from pipewarden import limits
from pipewarden.capabilities.steady_state import Sensitivities
from pipewarden_gas.network.hydraulics import GasSolver, Topology
from pipewarden_gas.network.laws import SHUT
from pipewarden_gas.network.newton import Converged, Factors, factorise
from pipewarden_gas.network.probes import Probe

_CELLS_IN_CACHE = 50_000


class GasSolution:
    """A converged state. `boundary` has the node that each boundary reading held, or `None`."""

    def __init__(
        self,
        hydraulics: GasSolver,
        topology: Topology,
        converged: Converged,
        demands: pw.Array,
        boundary: Sequence[int | None] = (),
    ) -> None:
        self._hydraulics, self._topology, self._converged = hydraulics, topology, converged
        self._boundary = boundary
        potentials, flows, modes = converged.state
        self.potentials: pw.Array = potentials * hydraulics.pressure**2
        self.flows: pw.Array = flows * hydraulics.flow
        self.open: pw.Mask = topology.open
        if len(controls := converged.laws.controls):
            shut = controls[modes[controls] & SHUT > 0]
            self.flows[shut] = 0.0
            self.open = topology.open.copy()
            self.open[shut] = False
        if len(topology.cut_off):
            self.potentials[topology.cut_off] = np.nan
            self.flows[converged.laws.outlet == 0] = 0.0
        supplied = hydraulics.sparsity.outflows(self.flows)
        injections = np.where(hydraulics.layout.fixed, supplied, -demands)
        self._values = np.concatenate(
            [np.sqrt(self.potentials), self.flows, injections, topology.open]
        )

    def read(self, channels: Sequence[pw.Channel]) -> pw.Array:
        """Return what each sensor would read, without noise; NaN for a cut-off pressure."""
        probe = self._hydraulics.probes(channels)
        readings: pw.Array = probe.signs * self._values[probe.places] + probe.offsets
        return readings

    @cached_property
    def _factors(self) -> Factors:
        state, laws, at = self._converged
        return factorise(self._topology.equations, laws, at, state.flows)

    def _adjoints(self, probe: Probe) -> Iterator[tuple[pw.Indices, pw.Array]]:
        """Yield rows of readings, and their SI response to the right side of each equation."""
        hydraulics, laws = self._hydraulics, self._converged.laws
        nodes, size = hydraulics.sparsity.nodes, hydraulics.sparsity.size
        per_state = np.full(size, hydraulics.flow)
        per_state[:nodes] = 0.5 * hydraulics.pressure**2 / self._values[:nodes]
        per_state[self._topology.cut_off] = 0.0
        block = max(1, _CELLS_IN_CACHE // size)
        for first in range(0, len(probe.direct), block):
            rows = probe.direct[first : first + block]
            places, gradients = probe.places[rows], np.zeros((len(rows), size))
            gradients[np.arange(len(rows)), places] = per_state[places]
            yield rows, self._factors.solve_rows(gradients)
        for rows in probe.supplies[:, np.newaxis]:
            node, gradients = probe.places[rows] - size, np.zeros((1, size))
            leaving = 1.0 * (laws.start == node) - (laws.end == node)
            gradients[0, nodes:] = probe.signs[rows] * hydraulics.flow * leaving
            yield rows, self._factors.solve_rows(gradients)

    def sensitivities(self, channels: Sequence[pw.Channel]) -> Sensitivities:
        """Return the derivatives of these readings. A metered demand takes no solve."""
        hydraulics, (state, laws, at) = self._hydraulics, self._converged
        nodes, size, count = hydraulics.sparsity.nodes, hydraulics.sparsity.size, len(channels)
        limits.require_within(count * size, limits.CELLS, "sensitivities", "Use fewer sensors.")
        probe = hydraulics.probes(channels)
        per_demand = self._topology.equations.free / -hydraulics.flow
        # A closed link passes no drop on, and a station at its set point makes up for it.
        per_loss = ((laws.outlet == 1) & (laws.gain > 0)) / hydraulics.pressure**2
        held = [(column, node) for column, node in enumerate(self._boundary) if node is not None]

        demand, boundary = np.zeros((count, nodes)), np.zeros((count, len(self._boundary)))
        resistance, loss = np.zeros((count, size - nodes)), np.zeros((count, size - nodes))
        demand[probe.metered, probe.places[probe.metered] - size] = -probe.signs[probe.metered]
        for rows, adjoints in self._adjoints(probe):
            demand[rows] = adjoints[:, :nodes] * per_demand
            resistance[rows] = adjoints[:, nodes:] * at.friction
            loss[rows] = adjoints[:, nodes:] * per_loss
            for column, node in held:
                per_pascal = 2 * math.sqrt(state.potentials[node]) / hydraulics.pressure
                boundary[rows, column] = adjoints[:, node] * per_pascal
        return Sensitivities(demand, resistance, loss, boundary)
