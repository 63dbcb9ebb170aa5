"""`ld-pooled` on pressure against time: the reference case, and random simulated pipes."""

from __future__ import annotations

import attrs
import numpy as np
from scipy import signal

import pipewarden as pw
from harness import shared, show
from pipewarden_water.pipe.main import Main
from pipewarden_water.pipe.model import Manoeuvre, WaterPipe

SEEDS = range(1000, 1200)


def case() -> None:
    """Judge the reference pairs, with the file's wave speed and friction right and wrong."""
    folder = shared() / "cases/water-hammer"
    pipe, sensors = pw.load_network(folder / "pipe.toml"), folder / "sensors.csv"
    assert isinstance(pipe, WaterPipe)
    quiet = pw.load_readings(folder / "quiet.csv.gz", sensors=sensors)
    intact, leaking = (
        pw.load_readings([folder / f"{kind}_{k}.csv" for k in (1, 2)], sensors=sensors)
        for kind in ("intact", "leaking")
    )
    rows = []
    for speed, friction in ((1000, 0.02), (1010, 0.026), (990, 0.014), (1010, 0.014), (990, 0.026)):
        model = pipe.adjusted({"wave_speed": speed, "friction": friction})
        (leak,) = pw.detect(model, leaking, baseline=quiet).findings
        calm = pw.detect(model, intact, baseline=quiet).details
        areas = (1e6 * leak.details["area_m2"], 1e6 * calm["smallest_area_m2"])
        rows.append([speed, friction, leak.location, areas[0], calm["p_value"], areas[1]])
    columns = ["wave speed", "friction", "place (m)", "area (mm²)", "intact: p", "smallest (mm²)"]
    show("The reference case: 140 mm² at 600 m", columns, rows)


@attrs.frozen(eq=False)
class SimulatedMain:
    """A random pipe, the wrong model of it, and sensors with coloured, correlated noise."""

    real: WaterPipe
    model: WaterPipe
    sensors: list[pw.Channel]
    step: float
    duration: float
    sigma: float
    memory: float
    rng: np.random.Generator

    @classmethod
    def drawn(cls, seed: int) -> SimulatedMain:
        """Draw the dimensions, the test and the instruments."""
        rng = np.random.default_rng(seed)

        def between(low: float, high: float) -> float:
            return float(np.exp(rng.uniform(np.log(low), np.log(high))))

        length, diameter, speed = between(300, 6000), between(0.15, 1.0), between(400, 1300)
        flow, friction = between(0.05, 1.0) * np.pi * diameter**2 / 4, between(0.012, 0.035)
        main = Main(length, diameter, speed, friction, flow, 0.0)
        main = attrs.evolve(main, head=between(20, 80) + main.resistance * flow**2 * length)
        travel, surge = main.travel_time, main.impedance * flow
        closure = min(between(0.3, 1.0), 0.6 * main.pressure_head(length) / surge)
        real = WaterPipe("random", main, Manoeuvre(travel, travel * between(0.12, 0.5), closure))
        wrong = {
            "wave_speed": speed * rng.uniform(0.95, 1.05),
            "friction": friction * rng.uniform(0.6, 1.4),
            "flow": flow * rng.uniform(0.9, 1.1),
        }
        shares = [between(0.02, 0.3), *rng.uniform(0.5, 0.95, rng.integers(3)), 1.0]
        sensors = [
            pw.Channel(f"h{k}", "head", repr(float(s * length)), "m") for k, s in enumerate(shares)
        ]
        step, duration = float(f"{travel / between(30, 100):.2g}"), travel * between(10, 24)
        sigma, memory = closure * surge / between(150, 1500), rng.uniform(0, 0.9)
        return cls(real, real.adjusted(wrong), sensors, step, duration, sigma, memory, rng)

    def noisy(self, clean: pw.Readings) -> pw.Readings:
        """Add noise, a fifth of whose power the sensors share."""
        count, width = clean.values.shape
        white = self.rng.standard_normal((count + 100, width + 1))
        mixed = np.sqrt(0.8) * white[:, 1:] + np.sqrt(0.2) * white[:, :1]
        noise = signal.lfilter([np.sqrt(1 - self.memory**2)], [1, -self.memory], mixed, axis=0)
        return attrs.evolve(clean, values=clean.values + self.sigma * noise[100:])

    def record(self, lengths: int = 1, leaks: tuple[pw.Leak, ...] = ()) -> pw.Readings:
        """Simulate a test without noise, or the pipe at rest for several of a test's `lengths`."""
        duration, quiet = lengths * self.duration, lengths > 1
        return pw.simulate(
            self.real,
            self.sensors,
            duration=duration,
            step=self.step,
            leaks=leaks,
            quiet=quiet,
            noise=False,
        )

    def judged(self, leaks: tuple[pw.Leak, ...] = ()) -> pw.Result:
        """Run two tests against a baseline from 3 to 40 tests long."""
        clean, quiet = self.record(leaks=leaks), self.record(int(self.rng.integers(3, 41)))
        tests = attrs.evolve(self.noisy(clean), repeats=(self.noisy(clean),))
        return pw.detect(self.model, tests, baseline=self.noisy(quiet))


def pipes() -> None:
    """Judge each random pipe intact, then with a leak 1 to 10 times the smallest it shows."""
    p_values, unpromised, found, errors, covered = [], 0, [], [], []
    for seed in SEEDS:
        site = SimulatedMain.drawn(seed)
        intact, length = site.judged(), site.real.length
        p_values.append(intact.details["p_value"])
        unpromised += intact.pfa is None
        place = length * site.rng.uniform(0.1, 0.9)
        area = intact.details["smallest_area_m2"] * 10 ** site.rng.uniform(0, 1)
        result = site.judged((pw.Leak(repr(place), area=area),))
        found.append(result.alarm)
        for leak in result.findings:
            miss = min(abs(float(candidate) - place) for candidate in leak.candidates)
            errors.append([100 * miss / length, 100 * abs(leak.details["area_m2"] / area - 1)])
            low, high = leak.details["interval_m"]
            covered.append(miss <= (high - low) / 2)
    median, most = np.quantile(errors, [0.5, 0.95], axis=0)
    rows: list[list[object]] = [
        *(
            [f"intact: alarms at pfa {pfa}", int(np.sum(np.less(p_values, pfa)))]
            for pfa in (0.1, 0.01, 0.001)
        ),
        ["intact: poor fit reported, no pfa promised", unpromised],
        ["leaking: found at pfa 0.001", sum(found)],
        ["leaking: a candidate within the 95 % interval's reach", sum(covered)],
        ["error of place, % of length: median, 95th percentile", f"{median[0]:.2f}, {most[0]:.2f}"],
        ["error of area, %: median, 95th percentile", f"{median[1]:.1f}, {most[1]:.1f}"],
    ]
    show(f"{len(SEEDS)} random simulated pipes", ["", "count"], rows)
