"""A generated district like that of Fusco et al. (2014): 122 demand nodes behind one inlet."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from pathlib import Path

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.towns import Town

_PEAK_DEMAND = 2.5
"""Litres a second."""
_SPACING = 32.0
"""Metres between nodes, about."""

# Each street has a diameter in millimetres and corners in metres. A street that begins or ends on
# an earlier one joins it there.
_STREETS: tuple[tuple[int, tuple[tuple[int, int], ...]], ...] = (
    (100, ((0, 150), (110, 168), (230, 200), (350, 212), (470, 200), (590, 215), (700, 262))),
    (75, ((110, 168), (92, 280), (120, 372), (215, 398), (240, 305), (230, 200))),
    (50, ((92, 280), (168, 296), (240, 305))),
    (50, ((120, 372), (48, 410), (10, 470))),
    (75, ((230, 200), (248, 105), (232, 12), (150, -18))),
    (50, ((248, 105), (165, 84), (88, 62))),
    (50, ((248, 105), (330, 108), (356, 22), (232, 12))),
    (75, ((350, 212), (356, 310), (392, 400), (480, 432), (545, 372))),
    (50, ((356, 310), (440, 300), (470, 200))),
    (50, ((392, 400), (335, 462))),
    (75, ((470, 200), (484, 108), (520, 22), (612, 0), (690, 40))),
    (50, ((484, 108), (578, 112), (612, 0))),
    (50, ((590, 215), (606, 300), (668, 372), (742, 392))),
    (50, ((700, 262), (752, 196), (742, 128))),
)
_LOGGERS = ((48, 410), (232, 12), (480, 432), (612, 0), (668, 372))
PAPERS_LEAKS = {(520, 22): 0.3, (612, 56): 0.5}
"""Litres a second at two places too close to tell apart, as in the paper's experiment."""
_DEMO_LEAKS = {(84, 391): 0.3, (612, 56): 0.5}

# Hour, height and width in hours of each peak of consumption, above a night flow of 0.2.
_HABITS = {
    "early": ((7, 1.9, 1.2), (13, 0.5, 3.0), (19, 1.2, 2.0)),
    "late": ((9, 1.3, 1.8), (14, 0.6, 3.0), (21, 1.5, 1.8)),
    "home": ((9, 1.2, 1.8), (13, 1.0, 2.2), (18, 1.1, 2.2)),
    "trade": ((10, 1.4, 2.0), (15, 1.5, 2.4)),
}


@attrs.frozen(eq=False)
class _Streets:
    """Node coordinates, and the two nodes and the diameter of each pipe."""

    xy: pw.Array
    pipes: list[tuple[int, int, int]]

    def nearest(self, point: tuple[int, int]) -> str:
        return f"J{np.argmin(np.linalg.norm(self.xy - point, axis=1)) + 1}"


def _streets() -> _Streets:
    index: dict[tuple[float, ...], int] = {}
    pipes = []
    for diameter, corners in _STREETS:
        for start, end in itertools.pairwise(np.array(corners, dtype=np.float64)):
            count = round(float(np.linalg.norm(end - start)) / _SPACING)
            points = np.linspace(start, end, count + 1).round(1)
            nodes = [index.setdefault(tuple(point), len(index)) for point in points]
            pipes += [(a, b, diameter) for a, b in itertools.pairwise(nodes)]
    return _Streets(np.array(list(index)), pipes)


def _patterns() -> pw.Array:
    hours = np.arange(24.0)
    shapes = np.array(
        [
            0.2 + np.sum([h * np.exp(-(((hours - at) / w) ** 2) / 2) for at, h, w in peaks], axis=0)
            for peaks in _HABITS.values()
        ]
    )
    return np.asarray(shapes / shapes.mean(axis=1, keepdims=True))


def write_network(path: Path) -> None:
    """Write the district as an EPANET file."""
    streets, patterns, names = _streets(), _patterns(), list(_HABITS)
    rng = np.random.default_rng(2014)
    habits = rng.choice(len(names), len(streets.xy), p=(0.35, 0.3, 0.25, 0.1))
    demands = rng.gamma(4.0, size=len(habits))
    demands *= _PEAK_DEMAND / (demands @ patterns[habits]).max()
    x, y = streets.xy.T
    elevations = 12 + y / 45 + 2 * np.sin(x / 160)
    town = Town()
    for node, habit in enumerate(habits):
        numbers = round(float(elevations[node]), 2), round(float(demands[node]), 5)
        town.junction(f"J{node + 1}", (float(x[node]), float(y[node])), *numbers, names[habit])
    town.reservoir("Supply", (-40, 144), 55)
    town.pipe("Inlet", "Supply", "J1", 100, 40, 110)
    for pipe, (a, b, diameter) in enumerate(streets.pipes, start=1):
        length = round(float(np.hypot(x[a] - x[b], y[a] - y[b])), 1)
        town.pipe(f"P{pipe}", f"J{a + 1}", f"J{b + 1}", diameter, length, 100)
    for name, pattern in zip(names, patterns, strict=True):
        town.pattern(name, pattern)
    town.add("TIMES", "Duration 168:00")
    town.write(path)


def sensors() -> list[pw.Channel]:
    """Return the inlet meter and the five pressure loggers, as exact as the paper's."""
    loggers = map(_streets().nearest, _LOGGERS)
    return [
        pw.Channel("inlet", "flow", "Inlet", "L/s", 0.01),
        *(pw.Channel(f"logger_{node}", "pressure", node, "m", 0.01) for node in loggers),
    ]


def leaks(flows: Mapping[tuple[int, int], float] = PAPERS_LEAKS) -> list[pw.Leak]:
    """Return a leak at the node nearest to each place."""
    streets = _streets()
    return [pw.Leak(streets.nearest(point), flow / 1000) for point, flow in flows.items()]


def _write(folder: Path) -> None:
    write_network(folder / "district.inp")
    network = pw.load_network(folder / "district.inp")
    pw.save_sensors(sensors(), folder / "sensors.csv")
    weeks = (("baseline.csv", "2024-03-04", ()), ("readings.csv", "2024-03-11", leaks(_DEMO_LEAKS)))
    for seed, (name, start, leaking) in enumerate(weeks):
        readings = pw.simulate(
            network,
            sensors(),
            start=start,
            duration="7 d",
            step="1 h",
            leaks=leaking,
            model_error=0.1,
            demand_noise=0.1,
            seed=seed,
            model_seed=0,
        )
        pw.save_readings(readings, folder / name)


EXAMPLE = pw.Example(
    "district",
    "A simulated week in a water district whose model is up to 10 % off, with leaks of 0.3 L/s at "
    "{} and 0.5 L/s at {}.".format(*(leak.at for leak in leaks(_DEMO_LEAKS))),
    _write,
    (
        *("detect", "district.inp", "readings.csv"),
        *("--sensors", "sensors.csv", "--baseline", "baseline.csv", "--method", "bad-data"),
    ),
)
