"""The steady gas network, as methods see it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import ClassVar

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities.quadratic_law import LinkLaws
from pipewarden.capabilities.steady_state import Demands
from pipewarden.units import Units
from pipewarden_gas.network import checking, simulation
from pipewarden_gas.network.elements import Elements
from pipewarden_gas.network.hydraulics import GasSolver
from pipewarden_gas.network.laws import linearise
from pipewarden_gas.network.solution import GasSolution

_FLOWS = ("flow", "injection", "demand")
_SI = {"pressure": "Pa(a)", **dict.fromkeys(_FLOWS, "kg/s"), "status": "1"}


@attrs.frozen(eq=False)
class GasNetwork(pw.Network):
    """A gas network in steady, isothermal flow, with its valves in one state."""

    default_detector: ClassVar[str] = "topology-glrt"
    default_placement: ClassVar[str] = "observable"

    name: str
    units: Units = attrs.field(repr=False)
    _hydraulics: GasSolver = attrs.field(repr=False)
    _valves: bytes = attrs.field(repr=False)

    @classmethod
    def of(cls, elements: Elements) -> GasNetwork:
        """Build the model of these elements."""
        own = {**elements.units, **dict.fromkeys(_FLOWS, elements.units["flow"])}
        units = Units(_SI, own, elements.mixture.norm_density)
        hydraulics = GasSolver(elements)
        return cls(elements.path.name, units, hydraulics, hydraulics.believed)

    def describe(self) -> Mapping[str, str]:
        """Say how the file was understood."""
        return checking.description(self._hydraulics, self._valves, self.units)

    def assumptions(self) -> Sequence[str]:
        """List what the file left open."""
        return self._hydraulics.elements.assumptions

    def check(self) -> Sequence[str]:
        """Solve the network at its own demands, and list what looks wrong in that state."""
        solution = self.solve(self._hydraulics.demands)
        return checking.warnings(self._hydraulics, solution, self.units)

    def objection(self, channel: pw.Channel) -> str | None:
        """Refuse a flow meter whose reading the model cannot determine."""
        if channel.quantity == "flow" and channel.at in self._undetermined:
            return (
                f'"{channel.at}" is in a loop without resistance, so the flow in it is '
                "undetermined. Leave the meter out, or close a valve of the loop."
            )
        return None

    @cached_property
    def _undetermined(self) -> frozenset[str]:
        return checking.in_lossless_loops(self._hydraulics, self._valves)

    @property
    def layout(self) -> pw.Layout:
        """The nodes and links."""
        return self._hydraulics.layout

    @cached_property
    def switches(self) -> Mapping[str, bool]:
        """Each link with a valve, and whether it is believed open."""
        connections = zip(self._hydraulics.elements.connections, self._valves, strict=True)
        return MappingProxyType(
            {c.link.id: bool(open_) for c, open_ in connections if c.switchable or not open_}
        )

    def switched(self, states: Mapping[str, bool]) -> GasNetwork:
        """Return a copy with these links open or closed."""
        index, valves = self._hydraulics.layout.link_index, bytearray(self._valves)
        for link, open_ in states.items():
            if link not in index:
                raise pw.InputError(f'no link "{link}".{pw.did_you_mean(link, index)}', self.name)
            valves[index[link]] = bool(open_)
        return GasNetwork(self.name, self.units, self._hydraulics, bytes(valves))

    def model_times(self, readings: pw.Readings) -> pw.Array:
        """Return the wall clock's times, since nothing in the model runs on a clock."""
        return readings.wall_times

    def expected_demands(self, times: pw.Array) -> Demands:
        """Return the file's demands, the same at all times."""
        return Demands(np.ones((len(times), 1)), self._hydraulics.demands[np.newaxis])

    def boundary_channels(self, channels: Sequence[pw.Channel]) -> tuple[pw.Channel, ...]:
        """Pick the statuses, and the pressures at supply points: the first at each place."""
        layout = self.layout
        first: dict[tuple[str, str], pw.Channel] = {}
        for channel in channels:
            if channel.quantity == "status" or (
                channel.quantity == "pressure" and layout.fixed[layout.node_index[channel.at]]
            ):
                first.setdefault((channel.quantity, channel.at), channel)
        return tuple(first.values())

    def solve(
        self,
        demands: pw.Array,
        *,
        time: float = 0.0,
        boundary: Mapping[pw.Channel, float] | None = None,
        resistances: pw.Array | None = None,
    ) -> GasSolution:
        """Solve one snapshot, or raise `SolveError` with the element that prevents it."""
        hydraulics, valves, pressures = self._hydraulics, self._valves, None
        demands = np.asarray(demands, dtype=np.float64)
        if demands.shape != hydraulics.demands.shape:
            raise pw.InputError(f"one demand for each of {len(self.layout.nodes)} nodes is needed.")
        if not math.isfinite(demands.sum()):
            raise pw.SolveError(f"{self.name}: a demand is not a number.")
        if resistances is not None and not 0 < resistances.min() <= resistances.max() < math.inf:
            raise pw.SolveError(f"{self.name}: factors on resistances must be positive.")
        held: list[int | None] = []
        if boundary:
            valves, pressures, held = self._bounded(boundary)
        topology, converged = hydraulics.solve(valves, demands, pressures, resistances)
        return GasSolution(hydraulics, topology, converged, demands, held)

    def _bounded(
        self, boundary: Mapping[pw.Channel, float]
    ) -> tuple[bytes, pw.Array, list[int | None]]:
        probes, pressures = self._hydraulics.probes, self._hydraulics.pressures.copy()
        states: dict[str, bool] = {}
        held: list[int | None] = []
        for channel, value in boundary.items():
            node = None if channel.quantity == "status" else probes.place(channel)
            if node is not None and (channel.quantity != "pressure" or not self.layout.fixed[node]):
                raise pw.InputError(f'sensor "{channel.id}" does not set a boundary value.')
            held.append(node)
            if math.isnan(value):
                continue
            if node is None:
                states[channel.at] = value >= 0.5
                continue
            pressures[node] = value - probes.offset(channel)
            if not 0 < pressures[node] < 1e10:
                raise pw.SolveError(
                    f'sensor "{channel.id}" reads {value:g} Pa, which no supply point can hold.'
                )
        return self.switched(states)._valves if states else self._valves, pressures, held

    def link_laws(self) -> LinkLaws:
        """Return each link's coefficients at the pressures and flows of the file's demands."""
        hydraulics = self._hydraulics
        potentials, flows, _ = hydraulics.own_state(self._valves)
        at = linearise(hydraulics.laws, potentials, flows)
        laminar = np.divide(at.laminar, np.abs(flows), out=0 * flows, where=np.abs(flows) > 1e-9)
        resistance = (at.quadratic + laminar) * (hydraulics.pressure / hydraulics.flow) ** 2
        gain = at.gain.copy()
        resistance[hydraulics.laws.controls] = gain[hydraulics.laws.controls] = np.nan
        return LinkLaws(resistance, gain)

    def usual_record(self) -> tuple[float, float]:
        """Return a day of readings every quarter of an hour."""
        return 86_400.0, 900.0

    def usual_channels(self) -> Sequence[pw.Channel]:
        """Return a meter wherever gas enters or leaves, and pressure gauges."""
        return simulation.usual_channels(self._hydraulics, self.units)

    def perturbed(self, error: float, rng: np.random.Generator) -> GasNetwork:
        """Return a network whose resistances are each up to `error` off."""
        elements = simulation.perturbed(self._hydraulics.elements, error, rng)
        return GasNetwork(self.name, self.units, GasSolver(elements), self._valves)

    def mean_demands(self) -> pw.Array:
        """Return the file's demands."""
        return self._hydraulics.demands

    def simulate(
        self, scenario: pw.Scenario, channels: Sequence[pw.Channel], rng: np.random.Generator
    ) -> pw.Array:
        """Return the noise-free readings of one steady state after another."""
        valves = self.switched(scenario.valves)._valves
        return simulation.simulate(self._hydraulics, valves, scenario, channels, rng)
