"""The gas pipeline as a network model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities.dynamics import Disturbances, Observation
from pipewarden.units import Units
from pipewarden_gas.pipeline import grid, uncertainty
from pipewarden_gas.pipeline.pipe import Pipe

QUANTITIES = {"pressure": "Pa(a)", "flow": "kg/s", "temperature": "K"}
"""The fields of a state, in order."""

_GRID_ERROR = 0.25
"""The error of a value as a share of the fourth difference around it, from runs on finer grids."""
_DEMAND_MEMORY = 3600.0
_LEAK_STEP = 60.0
"""A leak's flow is held for at most these seconds, in which a line's pressure changes little."""
_HOLE_ROUNDS = 8
"""Each round of solving for a steady flow with a hole gains a digit or more."""


@attrs.frozen(eq=False)
class GasPipeline(pw.Network):
    """A pipe and the way it is operated, which only a simulation uses.

    A row of `schedule` holds seconds from the start, inlet pressure, outlet flow and inlet
    temperature. `friction` is the factor by which a simulated pipe differs from its file.
    """

    default_detector: ClassVar[str | None] = "innovation"

    name: str
    pipe: Pipe
    schedule: pw.Array
    friction: float = 1.0

    @property
    def units(self) -> Units:  # type: ignore[override]
        """SI, with norm volumes at 0 °C and one atmosphere."""
        return Units(QUANTITIES, density=self.pipe.gas.norm_density)

    @property
    def length(self) -> float:
        """The pipe's length in metres."""
        return self.pipe.length

    def describe(self) -> Mapping[str, str]:
        """Say how the file was understood."""
        pipe, (_, pressure, flow, temperature) = self.pipe, self.schedule[0]
        shares = ", ".join(f"{100 * x:.4g} % {name}" for name, x in pipe.gas.composition.items())
        changes = f", then {len(self.schedule) - 1} changes" if len(self.schedule) > 1 else ""
        return {
            "Pipeline": f"{pipe.length / 1e3:g} km, {pipe.diameter:g} m wide, roughness "
            f"{pipe.roughness * 1e3:g} mm, rising {pipe.slope * pipe.length:g} m",
            "Ground": f"{pipe.ground_temperature:g} K, {pipe.heat_transfer:g} W/(m² K)",
            "Gas": f"{shares}; GERG-2008 up to {pipe.gas.highest_pressure / 1e6:g} MPa",
            "Grid": f"{pipe.cells} cells of {pipe.length / pipe.cells / 1e3:.4g} km",
            "Simulated at": f"{flow:.4g} kg/s from {pressure / 1e6:.4g} MPa and "
            f"{temperature:.5g} K{changes}",
        }

    def check(self) -> Sequence[str]:
        """Solve the steady flow with which a simulation starts."""
        self.pipe.steady(*self.schedule[0, 1:])
        return ()

    def observation(self, channels: Sequence[pw.Channel]) -> Observation:
        """Return the cubic interpolation of each sensor's field at its place."""
        cells = self.pipe.cells
        matrix, error = np.zeros((2, self.pipe.size, len(channels)))
        for k, (field, place) in enumerate(zip(*self._sites(channels), strict=True)):
            position = place / self.length * cells
            self.pipe.fields(matrix)[field, :, k] = grid.interpolation(cells, position)
            if not np.any(matrix[self.pipe.boundaries, k] == 1):
                self.pipe.fields(error)[field, :, k] = _GRID_ERROR * grid.ripple(cells, position)
        return Observation(matrix.T.copy(), error.T.copy())

    def _sites(self, channels: Sequence[pw.Channel]) -> tuple[pw.Indices, pw.Array]:
        for channel in channels:
            if channel.quantity not in QUANTITIES:
                raise pw.InputError(
                    f'sensor "{channel.id}" measures {channel.quantity}, but {self.name} gives '
                    "only pressure, flow and temperature.",
                    *channel.origin,
                )
        fields = [list(QUANTITIES).index(channel.quantity) for channel in channels]
        return np.array(fields, dtype=np.intp), np.array([float(c.at) for c in channels])

    def first_guess(
        self, channels: Sequence[pw.Channel], values: pw.Array, model_error: float
    ) -> tuple[pw.Array, pw.Array]:
        """Return the steady state that most readings agree with, and its uncertainty."""
        usual = self.schedule[0, 1:]
        point = uncertainty.operating_point(self.pipe, *self._sites(channels), values, usual)
        state, derivative = self.pipe.steady(*point)
        return state, uncertainty.starting_spread(self.pipe, state, derivative, model_error)

    def advance(self, states: pw.Array, seconds: float) -> pw.Array:
        """Return the states that much later, with the boundary values' rates of change fading."""
        return self.advance_leaking(states, None, seconds)

    def advance_leaking(self, states: pw.Array, leaks: pw.Array | None, seconds: float) -> pw.Array:
        """Do the same with a column of kg/s at the `leak_places` for each state."""
        later = self.pipe.advance(states, seconds, leaks)
        later[uncertainty.RATES] *= np.exp(-seconds / uncertainty.RATE_MEMORY)[:, None]
        return later

    def leak_places(self) -> pw.Array:
        """Return both ends, and a place at each node between."""
        return self.pipe.leak_places

    def leak_observation(self, channels: Sequence[pw.Channel]) -> pw.Array:
        """Return what the grid smears: a meter counts all of a leak behind it, and none before."""
        (fields, sites), cells = self._sites(channels), self.pipe.cells
        seen = np.array([grid.interpolation(cells, site / self.length * cells) for site in sites])
        behind = (sites[:, None] < self.pipe.leak_places) | (sites[:, None] == 0)
        return np.asarray((fields == 1)[:, None] * (behind - seen @ grid.leak_steps(cells)[1]))

    def line_pack(self, state: pw.Array) -> pw.Array:
        """Return the kg that the line gains per pascal at each node."""
        pipe, slope = self.pipe, np.zeros(self.pipe.size)
        volumes = grid.weights(pipe.cells) * pipe.area * pipe.length / pipe.cells
        pipe.fields(slope)[0] = volumes * [
            pipe.gas.density(p + 1.0, t) - pipe.gas.density(p, t)
            for p, _, t in pipe.fields(state).T
        ]
        return slope

    def disturbances(self, state: pw.Array, seconds: float, model_error: float) -> Disturbances:
        """Return the wander of boundary values and parameters, and the sudden changes."""
        return uncertainty.disturbances(self.pipe, state, seconds, model_error)

    def usual_record(self) -> tuple[float, float]:
        """Return a reading a minute, for six hours or the whole schedule."""
        return max(6 * 3600.0, float(self.schedule[-1, 0])), 60.0

    def usual_channels(self) -> Sequence[pw.Channel]:
        """Return five pressure gauges, and a flow meter and a thermometer at each end."""
        pressure, flow, _ = self.schedule[0, 1:]
        places = [f"{place:.10g}" for place in np.linspace(0, self.length, 5)]
        channels = [
            pw.Channel(f"p{k}", "pressure", place, sigma=float(f"{2.5e-4 * pressure:.1g}"))
            for k, place in enumerate(places)
        ]
        flow_sigma = float(f"{0.01 * max(abs(flow), 20 * self.pipe.area):.1g}")
        for letter, quantity, sigma in (("m", "flow", flow_sigma), ("T", "temperature", 0.5)):
            channels += [
                pw.Channel(f"{letter}{k}", quantity, places[k], sigma=sigma) for k in (0, 4)
            ]
        return channels

    def perturbed(self, error: float, rng: np.random.Generator) -> Self:
        """Return a pipeline whose friction and heat transfer are up to `error` off."""
        friction, heat = np.maximum(1 + rng.uniform(-error, error, 2), 0.05)
        pipe = attrs.evolve(self.pipe, heat_transfer=self.pipe.heat_transfer * heat)
        return attrs.evolve(self, pipe=pipe, friction=self.friction * friction)

    def simulate(
        self, scenario: pw.Scenario, channels: Sequence[pw.Channel], rng: np.random.Generator
    ) -> pw.Array:
        """Follow the schedule from a steady start; `demand_noise` moves the outlet flow."""
        if scenario.valves:
            raise pw.InputError("a gas-pipeline model has no valves.")
        elapsed = scenario.times - scenario.times[0]
        schedule = self.schedule[:1] if scenario.quiet else self.schedule
        times = np.union1d(elapsed, schedule[schedule[:, 0] < elapsed[-1], 0])
        if scenario.leaks:
            edges = np.array([(x.start, x.end) for x in scenario.leaks]).ravel() - scenario.times[0]
            edges = np.r_[edges[(edges > 0) & (edges < elapsed[-1])], 0 : elapsed[-1] : _LEAK_STEP]
            times = np.union1d(times, edges)
        targets = np.column_stack([np.interp(times, schedule[:, 0], x) for x in schedule.T[1:]])
        if scenario.demand_noise:
            targets[:, 1] *= 1 + scenario.demand_noise * _wander(times, rng)
        matrix, direct = self.observation(channels).matrix, self.leak_observation(channels)
        clock, (pressure, flow, temperature) = scenario.times[0] + times, targets[0]
        state = self.pipe.steady(pressure, flow, temperature, self.friction)[0]
        # A leak that begins with the record has not yet changed the flow.
        earlier = [leak for leak in scenario.leaks if leak.start < clock[0]]
        for _ in range(_HOLE_ROUNDS if any(leak.area for leak in earlier) else bool(earlier)):
            leaks = self._leak_flows(earlier, state, clock[0])
            state = self.pipe.steady(pressure, flow, temperature, self.friction, leaks)[0]
        values = [matrix @ state + direct @ self._leak_flows(scenario.leaks, state, clock[0])]
        for target, time, seconds in zip(targets[1:], clock[1:], np.diff(times), strict=True):
            state[uncertainty.RATES] = (target - state[self.pipe.boundaries]) / seconds
            leaks = self._leak_flows(scenario.leaks, state, time - seconds / 2)
            state = self.pipe.advance(state[:, None], seconds, leaks[:, None])[:, 0]
            values.append(matrix @ state + direct @ self._leak_flows(scenario.leaks, state, time))
        return np.array([values[row] for row in np.searchsorted(times, elapsed)])

    def _leak_flows(self, leaks: Sequence[pw.Leak], state: pw.Array, time: float) -> pw.Array:
        """Return the kg/s that the leaks take at each of the `leak_places`."""
        pipe, places = self.pipe, self.pipe.leak_places
        flows = np.zeros(len(places))
        for leak in leaks:
            at, flow = float(leak.at), leak.flow
            if flow is None:
                row = grid.interpolation(pipe.cells, at / pipe.length * pipe.cells)
                pressure, _, temperature = pipe.fields(state) @ row
                flow = (leak.area or 0.0) * pipe.gas.escape_flux(pressure, temperature)
            indices = np.arange(len(places))
            nearness = np.maximum(1 - np.abs(indices - np.interp(at, places, indices)), 0)
            flows += flow * leak.share(np.array(time)) * nearness
        return flows


def _wander(times: pw.Array, rng: np.random.Generator) -> pw.Array:
    """Return a smooth random curve of unit variance that forgets itself in about an hour."""
    frequencies = rng.standard_normal(32) / _DEMAND_MEMORY
    phases = rng.uniform(0, 2 * math.pi, 32)
    return np.asarray(np.cos(np.outer(times, frequencies) + phases).sum(axis=1) / 4)
