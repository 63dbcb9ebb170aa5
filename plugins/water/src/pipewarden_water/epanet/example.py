"""A small town with a pump, a water tower and a reduced-pressure zone."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np

import pipewarden as pw
from pipewarden.towns import Town

_SIDE, _BLOCK = 5, 250


def town() -> str:
    """Return the input file: a grid of streets between the works and the tower."""
    town, grid = Town(), list(itertools.product(range(1, _SIDE + 1), repeat=2))
    pipes = [("Outlet", "J11", 200), ("J55", "Tower", 200)]
    pipes += [("Low1", "Low2", 100), ("Low2", "Low3", 80)]
    for x, y in grid:
        town.junction(f"J{x}{y}", (x * _BLOCK, y * _BLOCK), 10 + 2 * x + y, 0.5, "Homes")
        if x < _SIDE:
            pipes.append((f"J{x}{y}", f"J{x + 1}{y}", 150 if y == 1 else 100))
        if y < _SIDE:
            pipes.append((f"J{x}{y}", f"J{x}{y + 1}", 150 if x == _SIDE else 100))
    for n in (1, 2, 3):
        town.junction(f"Low{n}", (_BLOCK * (1 - n), _SIDE * _BLOCK), 8 - 2 * n, 0.6, "Homes")
    town.junction("Outlet", (100, 100), 12)
    town.reservoir("Works", (0, 0), 20)
    town.tank("Tower", (1425, 1425), 62, 11)
    for number, (start, end, diameter) in enumerate(pipes, 1):
        town.pipe(f"P{number}", start, end, diameter, _BLOCK)
    town.pump("Lift", "Works", "Outlet", 30, 52, fills="Tower")
    town.valve("Reducer", "J15", "Low1", 100, "PRV", 30)
    angles = np.pi * np.arange(24) / 12
    town.pattern("Homes", 1 - 0.4 * np.cos(angles - 0.6) - 0.3 * np.cos(2 * angles - 1.0))
    town.add("TIMES", "Duration 168:00")
    town.add("TIMES", "Hydraulic Timestep 0:30")
    return town.text()


def _write(folder: Path) -> None:
    (folder / "town.inp").write_text(town())
    network = pw.load_network(folder / "town.inp")
    leak = pw.Leak("J24", flow=0.003, start=7 * 86_400.0)
    readings = pw.simulate(
        network, duration=10 * 86_400.0, leaks=[leak], model_error=0.05, demand_noise=0.05, seed=1
    )
    pw.save_readings(readings, folder / "readings.csv")
    pw.save_sensors(readings.channels, folder / "sensors.csv")


EXAMPLE = pw.Example(
    "water-town",
    "A pumped town with a water tower, simulated for ten days; J24 leaks 3 L/s in the last three.",
    _write,
    (
        "detect",
        "town.inp",
        "readings.csv",
        "--sensors",
        "sensors.csv",
        "--baseline",
        "0..604800",
        "--from",
        "604800",
    ),
)
