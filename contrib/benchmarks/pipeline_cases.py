"""Simulated gas pipelines for the sensor fault benchmarks.

The truth runs on a finer grid than the model that the detectors get, and with other parameters.
"""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_gas.pipeline.model import GasPipeline

QUANTITIES = {"p": "pressure", "m": "flow", "T": "temperature"}
_GASES = (
    "methane = 1",
    "methane = 0.88\nethane = 0.07\npropane = 0.02\nnitrogen = 0.03",
    "methane = 0.8\nhydrogen = 0.2",
)


def pipeline(
    length: float = 150e3,
    diameter: float = 1.4,
    roughness: float = 1.6e-5,
    ground_temperature: float = 278.15,
    heat_transfer: float = 2.84,
    slope: float = 0.0,
    gas: str = _GASES[0],
    **operation: float,
) -> GasPipeline:
    """Return a model, by default that of Shaheen et al. (2024), Table II."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pipeline.toml")
        path.write_text(
            f'format = 1\nkind = "gas-pipeline"\n{length = }\n{diameter = }\n{roughness = }\n'
            f"{ground_temperature = }\n{heat_transfer = }\n{slope = }\n[gas]\n{gas}\n"
        )
        model = pw.load_network(path, **operation)
    assert isinstance(model, GasPipeline)
    return model


def sensors(letter: str, places: Sequence[float] | pw.Array, sigma: float) -> list[pw.Channel]:
    """Return sensors of one quantity at these metres."""
    return [
        pw.Channel(f"{letter}{k}", QUANTITIES[letter], f"{place:.1f}", sigma=sigma)
        for k, place in enumerate(places)
    ]


@attrs.frozen
class SimulatedLine:
    """A model, and the noise-free readings of the real pipeline behind it."""

    model: GasPipeline
    truth: pw.Readings
    real: GasPipeline

    @classmethod
    def run(
        cls,
        model: GasPipeline,
        real: GasPipeline,
        channels: Sequence[pw.Channel],
        times: pw.Array,
        skipped: int = 0,
        leaks: tuple[pw.Leak, ...] = (),
    ) -> SimulatedLine:
        """Simulate the real pipeline on a grid three times as fine; drop the first rows."""
        fine = attrs.evolve(real, pipe=attrs.evolve(real.pipe, cells=3 * model.pipe.cells))
        values = fine.simulate(pw.Scenario(times, leaks=leaks), channels, np.random.default_rng(0))
        return cls(model, pw.Readings(times, values, channels).rows(slice(skipped, None)), real)

    def with_leak(self, leak: pw.Leak, until: float) -> SimulatedLine:
        """Return the same line with a leak, and its readings up to the time `until`."""
        step = self.truth.step
        times, skipped = np.arange(0, until, step), round(self.truth.times[0] / step)
        return self.run(self.model, self.real, self.truth.channels, times, skipped, (leak,))

    def readings(self, rng: np.random.Generator, errors: pw.Array | float = 0.0) -> pw.Readings:
        """Return readings with noise, and with `errors` in sigmas."""
        noise = rng.standard_normal(self.truth.values.shape) + errors
        return attrs.evolve(self.truth, values=self.truth.values + noise * self.truth.sigmas)


def paper_line(dense: bool = True, friction: float = 1.05) -> SimulatedLine:
    """Return the paper's 63 sensors for an hour of fast changes, or nine for a day."""
    model = pipeline()
    places = np.linspace(0, model.length, 21)
    if dense:
        times = np.arange(0, 3601, 10, dtype=np.float64)
        knots = [0, 600, 720, 1500, 1800, 2400, 2520, 3000, 3300]
        flow = np.interp(times, knots, [200, 200, 300, 300, 230, 230, 280, 280, 200])
        channels = sensors("p", places, 500) + sensors("m", places, 2.5) + sensors("T", places, 1.5)
    else:
        times = np.arange(0, 86_401, 60, dtype=np.float64)
        flow = 255 + 40 * np.cos(times / 13_750) + 15 * np.sin(times / 1900)
        ends = places[[0, -1]]
        channels = (
            sensors("p", places[::5], 2e3) + sensors("m", ends, 2.5) + sensors("T", ends, 0.5)
        )
    schedule = np.column_stack([times, 8.4e6 + 0 * times, flow, 303.15 + 0 * times])
    return SimulatedLine.run(
        model, attrs.evolve(model, schedule=schedule, friction=friction), channels, times
    )


def random_line(seed: int, hours: float | None = None) -> SimulatedLine:
    """Return a pipeline of 30 to 400 km with its own gas, sensors, clock and manoeuvres.

    Its friction is up to 8 % off the model's, its heat transfer 20 % and its ground 1 K. The record
    starts while the flow is changing, and has 480 rows unless it lasts `hours`.
    """
    rng = np.random.default_rng([seed, 6])
    length = round(30e3 * (400 / 30) ** rng.random(), -3)
    model = pipeline(
        length,
        diameter=rng.uniform(0.5, 1.4),
        roughness=rng.uniform(5e-6, 5e-5),
        ground_temperature=rng.uniform(275, 290),
        heat_transfer=rng.uniform(1.5, 6),
        slope=rng.uniform(-200, 200) / length,
        gas=_GASES[seed % 3],
        inlet_pressure=rng.uniform(4e6, 12e6),
        inlet_temperature=rng.uniform(290, 315),
    )
    _, pressure, flow, temperature = model.schedule[0]
    flow *= rng.uniform(0.4, 1.3)
    step = (10.0, 30.0, 60.0, 60.0, 300.0)[seed % 5]
    rows = 480 if hours is None else round(hours * 3600 / step)
    times = np.arange(0, step * (rows + 60), step, dtype=np.float64)

    def swing(hours: float) -> pw.Array:
        return np.sin(2 * np.pi * (times / (3600 * hours * rng.uniform(0.5, 1.5)) + rng.random()))

    def ramp(longest: float) -> pw.Array:
        return np.asarray(np.clip((times - rng.choice(times)) / rng.uniform(1, longest), 0, 1))

    offtakes = sum(rng.uniform(-0.15, 0.15) * ramp(600) for _ in range(3))
    lively = seed % 2
    schedule = np.column_stack(
        [
            times,
            pressure * (1 + lively * (0.005 * swing(12) + rng.uniform(-0.005, 0.005) * ramp(3600))),
            flow * (1 + 0.1 * swing(24) + 0.04 * swing(3) + offtakes),
            temperature + lively * 2 * swing(24),
        ]
    )
    pipe = attrs.evolve(
        model.pipe,
        heat_transfer=model.pipe.heat_transfer * rng.uniform(0.8, 1.2),
        ground_temperature=model.pipe.ground_temperature + rng.uniform(-1, 1),
    )
    real = attrs.evolve(model, pipe=pipe, schedule=schedule, friction=rng.uniform(0.92, 1.08))
    sigmas = (rng.uniform(1e3, 4e3), 0.01 * flow, rng.uniform(0.3, 1))
    channels = []
    counts = ((5, 2, 2), (4, 2, 2), (8, 3, 3), (11, 11, 11))[seed % 4]
    for letter, count, sigma in zip(QUANTITIES, counts, sigmas, strict=True):
        shifts = np.pad(rng.uniform(-0.3, 0.3, count - 2), 1)
        channels += sensors(letter, (np.arange(count) + shifts) * length / (count - 1), sigma)
    return SimulatedLine.run(model, real, channels, times, skipped=60)
