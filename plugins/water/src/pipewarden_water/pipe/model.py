"""The single pipe as a model: its capabilities, in terms of sensors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities.frequency_response import ComplexArray, Parameter
from pipewarden.units import GRAVITY, Units
from pipewarden_water.pipe import transfer
from pipewarden_water.pipe.main import Hole, Main

DENSITY = 1000.0
UNITS = Units(
    si={"head": "m", "pressure": "Pa(g)", "flow": "m3/s"}, own={"pressure": "m"}, density=DENSITY
)
_STEPS_OF_VALVE = 24  # A simulation resolves the valve's stroke in this many.
_SAFE_SURGE = 0.25  # The share of the pressure head to which a large surge is cut back.
_USUAL_STROKE = 0.15  # In travel times: short enough that a leak's echo stands apart.


@attrs.frozen
class Manoeuvre:
    """From `start` and for `time` seconds, the valve shuts off the share `closure` of the flow."""

    start: float
    time: float
    closure: float

    @classmethod
    def usual(cls, main: Main) -> Manoeuvre:
        """Return a brisk test that halves the flow, or less if the surge would be unsafe."""
        bearable = min(main.pressure_head(0.0), main.pressure_head(main.length)) * _SAFE_SURGE
        surge = main.impedance * main.flow
        closure = bearable / surge if surge > 2 * bearable else 0.5
        return cls(main.travel_time, _USUAL_STROKE * main.travel_time, closure)

    def shut(self, times: pw.Array) -> pw.Array:
        """Return the share of the flow that is shut off, which grows along half a cosine."""
        progress = np.clip((times - self.start) / self.time, 0, 1)
        return np.asarray(self.closure * (1 - np.cos(np.pi * progress)) / 2)


@attrs.frozen
class WaterPipe(pw.Network):
    """A main fed by a reservoir, with a valve at its far end."""

    default_detector: ClassVar[str | None] = "ld-pooled"

    name: str
    main: Main
    manoeuvre: Manoeuvre
    hole: Hole | None = None
    units: Units = attrs.field(default=UNITS, eq=False, repr=False)

    def describe(self) -> Mapping[str, str]:
        """Give the dimensions, and the figures by which a test is planned."""
        main, test = self.main, self.manoeuvre
        return {
            "pipe": f"{main.length:g} m long, {1000 * main.diameter:g} mm wide",
            "steady flow": f"{main.flow:g} m3/s at {main.flow / main.area:.3g} m/s",
            "pressure head": f"{main.pressure_head(0.0):.4g} m at the reservoir, "
            f"{main.pressure_head(main.length):.4g} m at the valve",
            "waves": f"{main.wave_speed:g} m/s, ringing every {4 * main.travel_time:.3g} s",
            "simulated test": f"{test.closure:.0%} of the flow shut off in {test.time:.3g} s, "
            f"a surge of up to {test.closure * main.flow * main.impedance:.3g} m",
        }

    @property
    def length(self) -> float:
        """The pipe's length in metres."""
        return self.main.length

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """The wave speed, Darcy's factor, the steady flow, and the drag of oscillating flow.

        Each spread is how far a handbook value or an operator's estimate is commonly off.
        """
        main = self.main
        return {
            "wave_speed": Parameter(main.wave_speed, 0.2 * main.wave_speed, 0.5 * main.wave_speed),
            "friction": Parameter(main.friction, max(main.friction / 2, 0.01)),
            "flow": Parameter(main.flow, 0.3 * main.flow + 0.01 * main.area),
            "unsteady_friction": Parameter(main.unsteady_friction, 2.0),
        }

    def adjusted(self, values: Mapping[str, float]) -> Self:
        """Return the pipe with other values for some of its `parameters`."""
        return attrs.evolve(self, main=attrs.evolve(self.main, **values))

    def leaking(self, place: float, area: float) -> Self:
        """Return the pipe with one hole."""
        return attrs.evolve(self, hole=Hole(place, area))

    def leak_flow(self, place: float, area: float) -> float:
        """Return the steady flow through a hole."""
        return self.main.outflow(Hole(place, area))

    def response(self, channels: Sequence[pw.Channel], s: ComplexArray) -> ComplexArray:
        """Return what each sensor reads for a unit oscillation of the flow from the reservoir."""
        at, of_flow, scales = _sites(channels)
        states = transfer.states(self.main, s, at, self.hole)
        return np.asarray(np.where(of_flow, states[..., 0], states[..., 1]) * scales)

    def signature(
        self, channels: Sequence[pw.Channel], s: ComplexArray, places: pw.Array
    ) -> ComplexArray:
        """Return what a small hole at each place adds to the intact response, per m²."""
        at, of_flow, scales = _sites(channels)
        return np.asarray(transfer.signatures(self.main, s, at, of_flow, places) * scales)

    def distortion(
        self, channels: Sequence[pw.Channel], step: float, traces: pw.Array
    ) -> tuple[pw.Array, Mapping[str, pw.Array]]:
        """Replay the last pressure sensor's traces, and return what is not linear in the rest."""
        from pipewarden_water.pipe.characteristics import nonlinear_part

        at, of_flow, scales = _sites(channels)
        last = int(np.argmax(np.where(of_flow, 0, at)))
        if of_flow[last] or at[last] == 0:
            return np.zeros_like(traces), {}
        heads = traces[..., last] / scales[last]
        known = self.parameters
        nudges = {name: 0.01 * known[name].spread for name in ("friction", "flow")}
        nudged = [self.adjusted({n: known[n].value + by}).main for n, by in nudges.items()]
        head, flow = nonlinear_part([self.main, *nudged], self.hole, at[last], step, heads, at)
        own, *others = np.where(of_flow, flow, head) * scales
        return own, {n: (other - own) / nudges[n] for n, other in zip(nudges, others, strict=True)}

    def usual_record(self) -> tuple[float, float]:
        """Return five periods of the ringing, with 160 readings in each."""
        step = float(f"{self.main.travel_time / 40:.1g}")
        return step * round(20 * self.main.travel_time / step), step

    def usual_channels(self) -> Sequence[pw.Channel]:
        """Return a head sensor near the reservoir, one near the valve and one at it."""
        places = [min(float(f"{share * self.length:.4g}"), self.length) for share in (0.025, 0.9)]
        return [
            pw.Channel(f"h{place:g}", "head", f"{place:.12g}", "m", 0.01)
            for place in (*places, self.length)
        ]

    def perturbed(self, error: float, rng: np.random.Generator) -> Self:
        """Return the pipe with friction up to `error` off, and wave speed a fifth of that."""
        friction, speed = 1 + error * rng.uniform(-1, 1, 2) * [1, 0.2]
        main = self.main
        return self.adjusted(
            {"friction": main.friction * max(friction, 0), "wave_speed": main.wave_speed * speed}
        )

    def simulate(
        self, scenario: pw.Scenario, channels: Sequence[pw.Channel], rng: np.random.Generator
    ) -> pw.Array:
        """Move the valve, unless the scenario is quiet, and return what the sensors would read."""
        from pipewarden_water.pipe.characteristics import simulate

        if scenario.valves:
            raise pw.InputError(
                f"{self.name} has no valves to open or close by name. "
                "Set its test with valve_start, valve_time and valve_closure."
            )
        if self.hole:
            own = pw.Leak(str(self.hole.place), area=self.hole.area)
            scenario = attrs.evolve(scenario, leaks=(*scenario.leaks, own))
        for leak in scenario.leaks:
            self._check(leak)
        main, test = self.main, self.manoeuvre
        at, of_flow, scales = _sites(channels)
        valve = None if scenario.quiet else lambda times: -main.flow * test.shut(times)
        head, flow = simulate(main, valve, test.time / _STEPS_OF_VALVE, scenario, at)
        datum = np.where([c.quantity == "pressure" for c in channels], main.height(at), 0.0)
        return np.asarray(np.where(of_flow, flow, head - datum) * scales)

    def _check(self, leak: pw.Leak) -> None:
        try:
            place = float(leak.at)
        except ValueError:
            place = math.nan
        if not 0 <= place <= self.length:
            raise pw.InputError(
                f'a leak lies from 0 to {self.length:g} m along {self.name}, not at "{leak.at}".'
            )
        if not (0 <= (leak.area or 0) <= self.main.area and (leak.flow or 0) >= 0):
            raise pw.InputError(
                "a leak's size must be positive, and its area no more than the pipe's own "
                f"{self.main.area:.3g} m2."
            )


def _sites(channels: Sequence[pw.Channel]) -> tuple[pw.Array, pw.Mask, pw.Array]:
    """Return each sensor's position, whether it reads flow, and its SI unit per m or per m³/s."""
    return (
        np.array([float(channel.at) for channel in channels]),
        np.array([channel.quantity == "flow" for channel in channels], dtype=np.bool_),
        np.array([DENSITY * GRAVITY if c.quantity == "pressure" else 1.0 for c in channels]),
    )
