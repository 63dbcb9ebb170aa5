"""A network's equations, kept ready for many solves, and the reasons why one can fail."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import attrs
import numpy as np
from scipy.special import exprel

import pipewarden as pw
from pipewarden.units import GRAVITY
from pipewarden_gas.network.elements import Elements, reached
from pipewarden_gas.network.laws import SHUT, SLACK, Laws
from pipewarden_gas.network.newton import (
    Converged,
    Equations,
    NotConverged,
    ScaledState,
    Sparsity,
    newton,
)
from pipewarden_gas.network.probes import ProbeCache

_CACHED_ELEMENTS = 200_000  # Over all the states of the valves that are remembered.
_BARE_PRESSURE = 2000.0  # Pa; a pressure below it was probably meant in bar or psi.
_HIGHEST_RATIO = 10.0  # No compressor station reaches it.
# Flows as shares of the scale: one that is nothing, one that only a short circuit gives, and one
# that is more than a shut link seeps.
_NEGLIGIBLE_FLOW, _RACING_FLOW, _FORCED_FLOW = 1e-8, 100.0, 1e3 * SLACK
# A network with hardly any demand is scaled by this share of what a usual pipe can carry.
_IDLE_LOAD, _LARGEST_IDLE_FLOW = 0.01, 1e3


def _scaled_laws(elements: Elements, layout: pw.Layout, pressure: float, flow: float) -> Laws:
    connections, mixture = elements.connections, elements.mixture

    def column(name: str) -> pw.Array:
        return np.array([getattr(c, name) for c in connections], dtype=np.float64)

    start, end = np.ascontiguousarray(layout.ends.T)
    heights = np.array([node.elevation for node in layout.nodes])
    rise = 2 * GRAVITY * (heights[end] - heights[start]) / mixture.pressure_per_density
    # Ferguson's (1936) exact form of the Weymouth law on an even slope.
    weight = exprel(-rise) * flow / pressure**2
    quadratic, laminar = column("resistance") * weight * flow, column("laminar") * weight
    set_points, losses = (column("set_point") / pressure) ** 2, column("pressure_loss") / pressure
    controls = np.flatnonzero(~np.isnan(set_points) | (losses > 0))
    z0, z1, z2 = mixture.compressibility
    return Laws(
        start,
        end,
        gain=column("ratio") ** 2 * np.exp(-rise),
        outlet=np.ones_like(rise),
        target=np.zeros_like(rise),
        step=np.zeros_like(rise),
        quadratic=quadratic,
        laminar=laminar,
        slack=SLACK * (quadratic + laminar == 0),
        rise=rise,
        real=(1 - column("constant")) * (quadratic > 0),
        compressibility=(z1 * pressure / z0, z2 * pressure**2 / z0),
        controls=controls,
        set_points=set_points[controls],
        boosts=np.array([connections[k].link.kind == "compressor" for k in controls], np.bool_),
        losses=losses[controls],
    )


@attrs.frozen(eq=False)
class Topology:
    """One state of the valves: its equations, and the nodes that no supply point reaches."""

    open: pw.Mask
    cut_off: pw.Indices
    equations: Equations


class GasSolver:
    """What all the switched copies of a model share. It pickles as its elements alone.

    The state of the valves is passed as bytes, one for each link. `pressure` and `flow` are the
    scales of the equations, and `demands` and `pressures` are the file's, in SI.
    """

    def __init__(self, elements: Elements) -> None:
        junctions, connections = elements.junctions, elements.connections
        self.elements, self.layout = elements, elements.layout()
        if not self.layout.fixed.any():
            raise pw.InputError(
                "no node holds a pressure. Give a supply point one, in the file or with "
                "--model-set pressures=NODE:70bar.",
                elements.path,
            )
        self.believed = bytes(c.open for c in connections)
        self.demands = np.array([0.0 if j.node.fixed else j.demand for j in junctions])
        self.pressures = np.array([j.pressure or 0.0 for j in junctions])
        self.demands.flags.writeable = self.pressures.flags.writeable = False
        self.pressure = float(self.pressures.max())
        resistances = [c.resistance for c in connections if c.resistance > 0]
        capacity = self.pressure / math.sqrt(np.median(resistances)) if resistances else 1.0
        self.flow = max(
            float(np.abs(self.demands).sum()), min(_IDLE_LOAD * capacity, _LARGEST_IDLE_FLOW)
        )
        self.laws = _scaled_laws(elements, self.layout, self.pressure, self.flow)
        self.one_way = np.array([c.set_point is not None for c in connections])
        self.sparsity = Sparsity(self.layout.ends, len(junctions))
        self.probes = ProbeCache(elements, self.layout)
        self._given = (self.pressures / self.pressure) ** 2
        remember = lru_cache(max(2, min(1024, _CACHED_ELEMENTS // self.sparsity.size)))
        self.topology, self._own_state = remember(self._topology), remember(self._solve_own)

    def __reduce__(self) -> tuple[type[GasSolver], tuple[Elements]]:
        return GasSolver, (self.elements,)

    def _topology(self, valves: bytes) -> Topology:
        open_ = np.frombuffer(valves, dtype=np.bool_)
        fed = reached(self.layout.ends, open_, self.one_way, self.layout.fixed)
        free = fed & ~self.layout.fixed
        laws = self.laws.only(open_ & fed[self.laws.start])
        equations = Equations(self.sparsity, laws, free, self.sparsity.node_entries(free))
        return Topology(open_, np.flatnonzero(~fed), equations)

    def _solve_own(self, valves: bytes) -> ScaledState | None:
        equations = self.topology(valves).equations
        try:
            return newton(equations, self.demands / self.flow, self._given, None).state
        except NotConverged:
            return None

    @cached_property
    def _believed_state(self) -> ScaledState | None:
        return self._solve_own(self.believed)

    def own_state(self, valves: bytes) -> ScaledState:
        """Return the scaled state at the file's demands, feasible or not."""
        equations, demands = self.topology(valves).equations, self.demands / self.flow
        return (
            self._own_state(valves) or self._converge(equations, demands, self._given, None).state
        )

    def solve(
        self,
        valves: bytes,
        demands: pw.Array,
        pressures: pw.Array | None = None,
        resistances: pw.Array | None = None,
    ) -> tuple[Topology, Converged]:
        """Solve for SI demands and supply pressures, or raise a `SolveError` that says why not."""
        topology = self.topology(valves)
        equations, scaled = topology.equations, demands / self.flow
        if len(topology.cut_off):
            self._require_supplied(topology, scaled)
        if resistances is not None:
            laws = equations.laws.rougher(resistances)
            equations = Equations(self.sparsity, laws, equations.free, equations.node_entries)
        given = self._given if pressures is None else (pressures / self.pressure) ** 2
        # The start never depends on earlier calls, so neither do the last digits of the answer.
        start = self._own_state(valves) if self.sparsity.dense else self._believed_state
        converged = self._converge(equations, scaled, given, start)
        potentials, flows, _ = converged.state
        if np.abs(flows).max() > _RACING_FLOW:
            self._require_no_short_circuit(converged, scaled)
        if len(equations.laws.controls):
            self._require_no_seepage(converged)
        if potentials.min() <= 0:
            self._require_pressure(topology, potentials)
        return topology, converged

    def _converge(
        self, equations: Equations, demands: pw.Array, given: pw.Array, start: ScaledState | None
    ) -> Converged:
        try:
            return newton(equations, demands, given, start)
        except NotConverged as failure:
            self._require_reachable_set_points(equations, demands, given)
            raise self._error(
                f"no steady state was found; {self._name(failure.link)} would not settle. "
                "Check the settings of the stations and valves around it."
            ) from None

    def _name(self, link: int) -> str:
        return f'{self.layout.links[link].kind} "{self.layout.links[link].id}"'

    def _error(self, cause: str) -> pw.SolveError:
        return pw.SolveError(f"{self.elements.path.name}: {cause}")

    def _require_supplied(self, topology: Topology, demands: pw.Array) -> None:
        cut_off = topology.cut_off
        stranded = cut_off[np.abs(demands[cut_off]) > _NEGLIGIBLE_FLOW]
        if len(stranded):
            inlet, outlet = np.isin(self.layout.ends, cut_off).T
            against = np.flatnonzero(topology.open & inlet & ~outlet).tolist()
            hint = f" Gas cannot pass {self._name(against[0])} backwards." if against else ""
            more = f" (and {len(stranded) - 1} more)" if len(stranded) > 1 else ""
            raise self._error(
                f'node "{self.layout.nodes[stranded[0]].id}"{more} draws or injects gas but is cut '
                "off from every supply point. Open a valve to it, or hold a pressure in its part."
                + hint
            )

    def _require_reachable_set_points(
        self, equations: Equations, demands: pw.Array, given: pw.Array
    ) -> None:
        """Name a compressor whose outlet stays below its set point at any sensible ratio."""
        laws = equations.laws
        for link, wanted in zip(
            laws.controls[laws.boosts], laws.set_points[laws.boosts], strict=True
        ):
            flat_out = attrs.evolve(equations, laws=laws.at_ratio(link, _HIGHEST_RATIO))
            try:
                potentials = newton(flat_out, demands, given, None).state.potentials
            except NotConverged:
                continue
            if potentials[laws.end[link]] < wanted:
                raise self._error(
                    f"{self._name(link)} cannot reach its set point, even at a ratio of "
                    f"{_HIGHEST_RATIO:g}: its outlet loses more gas than its inlet can get. "
                    "Lower the set point, close its bypass, or give it a ratio instead."
                )

    def _require_no_short_circuit(self, converged: Converged, demands: pw.Array) -> None:
        flows, lossless = np.abs(converged.state.flows), converged.laws.slack == SLACK
        plausible = _RACING_FLOW * (1 + np.abs(demands).sum() + flows[~lossless].max(initial=0.0))
        if len(racing := np.flatnonzero(flows > plausible)):
            raise self._error(
                "different pressures meet with no resistance between them, through "
                f"{pw.listed([self._name(int(link)) for link in racing])}. Close the bypass of "
                "a running compressor, or separate the supply points."
            )

    def _require_no_seepage(self, converged: Converged) -> None:
        links = converged.laws.controls
        _, flows, modes = converged.state
        forced = links[(modes[links] & SHUT > 0) & (np.abs(flows[links]) > _FORCED_FLOW)]
        if len(forced):
            raise self._error(
                f"gas would have to flow backwards through {self._name(forced[0])}: more is "
                "injected behind it than is drawn there."
            )

    def _require_pressure(self, topology: Topology, potentials: pw.Array) -> None:
        empty = topology.equations.free & (potentials <= 0)
        if empty.any():
            start, end = self.laws.start, self.laws.end
            edge = np.flatnonzero(topology.open & (empty[start] != empty[end]))
            link = edge[np.argmax(np.abs(potentials[start[edge]] - potentials[end[edge]]))]
            node = self.layout.nodes[end[link] if empty[end[link]] else start[link]]
            raise self._error(
                f'node "{node.id}" has no feasible pressure: it runs out in {self._name(link)}, '
                f"and {empty.sum()} of {len(empty)} nodes are left without. Raise the supply "
                "pressure, run a compressor or lower the demand (model options `pressures`, "
                f"`ratios`, `demand_scale`).{self._unit_hint()}"
            )

    def _unit_hint(self) -> str:
        held = [
            *self.pressures[self.layout.fixed],
            *(c.set_point for c in self.elements.connections),
        ]
        lowest = min(filter(None, held))
        hint = f" One pressure is set to {lowest:g} Pa: a bare number is Pa, so write its unit."
        return hint if lowest < _BARE_PRESSURE else ""
