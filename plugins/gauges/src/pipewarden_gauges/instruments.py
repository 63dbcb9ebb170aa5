"""Instruments that read one quantity of the model at one place, and the ways in which they fail."""

from __future__ import annotations

from typing import ClassVar, Literal

import attrs
import numpy as np

import pipewarden as pw

KINDS = ("bias", "drift", "freeze", "noise", "dropout")


def with_fault(
    values: pw.Array, times: pw.Array, fault: pw.SensorFault, rng: np.random.Generator
) -> pw.Array:
    """Return the readings with the fault in them.

    `size` is the offset of a `bias`, the offset that a `drift` has reached at its end, or the
    standard deviation of extra `noise`. A `freeze` holds its first reading; a `dropout` has none.
    """
    if fault.kind not in KINDS:
        raise pw.InputError(f'a fault is one of {", ".join(KINDS)}, not "{fault.kind}".')
    if fault.kind in ("bias", "drift", "noise") and not fault.size:
        raise pw.InputError(f"the {fault.kind} of {fault.sensor} needs a size, as in size=0.5.")
    active, values = fault.active(times), values.copy()
    if not active.any():
        return values
    match fault.kind:
        case "bias":
            values[active] += fault.size
        case "drift":
            start = fault.start if np.isfinite(fault.start) else times[0]
            end = fault.end if np.isfinite(fault.end) else times[-1]
            values[active] += np.interp(times[active], [start, end], [0.0, fault.size])
        case "freeze":
            values[active] = values[active][0]
        case "noise":
            values[active] += fault.size * rng.standard_normal(int(active.sum()))
        case "dropout":
            values[active] = np.nan
    return values


@attrs.frozen
class Gauge(pw.Sensor):
    """Gaussian noise on the true value; by default a `share` of the reading, at least `floor`."""

    direct: ClassVar[bool] = True
    share: ClassVar[float] = 0.0
    floor: ClassVar[float]

    correlation: float = pw.option(
        0.0, "Correlation of simulated noise from one reading to the next.", minimum=0, below=1
    )

    def default_sigma(self, typical: float) -> float:
        """Return the noise of an ordinary instrument of this kind."""
        return max(self.share * typical, self.floor)

    def noise(self, sigma: float, count: int, rng: np.random.Generator) -> pw.Array:
        """Draw stationary first-order autoregressive noise."""
        draws = sigma * rng.standard_normal(count)
        if not self.correlation:
            return draws
        from scipy.signal import lfilter

        draws[1:] *= np.sqrt(1 - self.correlation**2)
        return np.asarray(lfilter([1.0], [1.0, -self.correlation], draws), dtype=np.float64)

    def record(self, channel: pw.Channel, run: pw.Run) -> pw.Array:
        """Return the truth with noise, then with each of this sensor's faults."""
        truth = run.truth[channel.id]
        values = truth + self.noise(channel.sigma or 0.0, len(truth), run.rng)
        for fault in run.scenario.faults:
            if fault.sensor == channel.id:
                values = with_fault(values, run.scenario.times, fault, run.rng)
        return values


@attrs.frozen
class Pressure(Gauge):
    """Pressure at a node; by default within 0.1 %."""

    name: ClassVar[str] = "pressure"
    share: ClassVar[float] = 0.001
    floor: ClassVar[float] = 1.0


@attrs.frozen
class Head(Gauge):
    """Hydraulic head at a node; by default within 0.05 m."""

    name: ClassVar[str] = "head"
    floor: ClassVar[float] = 0.05


@attrs.frozen
class Level(Gauge):
    """Depth of water in a tank; by default within 0.02 m."""

    name: ClassVar[str] = "level"
    floor: ClassVar[float] = 0.02


@attrs.frozen
class Flow(Gauge):
    """Flow from a link's start to its end; by default within 1 %."""

    name: ClassVar[str] = "flow"
    sites: ClassVar[tuple[Literal["node", "link"], ...]] = ("link",)
    share: ClassVar[float] = 0.01
    floor: ClassVar[float] = 1e-5


@attrs.frozen
class Demand(Gauge):
    """Metered consumption at a node; by default within 2 %."""

    name: ClassVar[str] = "demand"
    share: ClassVar[float] = 0.02
    floor: ClassVar[float] = 1e-6


@attrs.frozen
class Injection(Gauge):
    """Flow into the network at a node, negative for a withdrawal; by default within 1 %."""

    name: ClassVar[str] = "injection"
    share: ClassVar[float] = 0.01
    floor: ClassVar[float] = 1e-5


@attrs.frozen
class Temperature(Gauge):
    """Temperature of the fluid; by default within 0.2 K."""

    name: ClassVar[str] = "temperature"
    floor: ClassVar[float] = 0.2


@attrs.frozen
class Status(Gauge):
    """Whether a pump runs or a valve is open (1) or not (0); free of noise."""

    name: ClassVar[str] = "status"
    sites: ClassVar[tuple[Literal["node", "link"], ...]] = ("link",)
    holds: ClassVar[bool] = True
    floor: ClassVar[float] = 0.01

    def noise(self, sigma: float, count: int, rng: np.random.Generator) -> pw.Array:
        """Return none: this is what was commanded, not a measurement."""
        return np.zeros(count)


@attrs.frozen
class Speed(Status):
    """A pump's speed, as a share of the speed of its curve; free of noise."""

    name: ClassVar[str] = "speed"


@attrs.frozen
class Setting(Status):
    """What a valve is set to hold: a pressure, a flow, a loss coefficient or an opening."""

    name: ClassVar[str] = "setting"
    share: ClassVar[float] = 0.001
    floor: ClassVar[float] = 1e-6


INSTRUMENTS: list[type[pw.Sensor]] = [
    *(Pressure, Head, Level, Flow, Demand, Injection, Temperature, Status, Speed, Setting)
]
