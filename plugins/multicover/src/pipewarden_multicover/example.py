"""Two examples on a made-up town: placing sensors, and decoding a burst while one of them lies."""

from __future__ import annotations

import math
from itertools import product
from pathlib import Path

import numpy as np

import pipewarden as pw
from pipewarden.towns import Town, grid_streets

_ROWS, _COLUMNS, _BLOCK = 5, 8, 300.0
_BURST = "P20"


def _write_town(folder: Path) -> None:
    """Write an irregular grid of streets, fed from one corner."""
    corners = list(product(range(_ROWS), range(_COLUMNS)))
    names = {corner: f"J{number}" for number, corner in enumerate(corners, start=1)}
    places = _BLOCK * (
        np.array(corners)[:, ::-1] + 0.2 * np.sin(np.arange(len(corners))[:, None] * [2.1, 3.7])
    )
    xy = dict(zip(names.values(), places, strict=True)) | {"R": np.array([-_BLOCK, 0.0])}
    streets = [("R", "J1")] + [
        (names[row, column], names[onward])
        for (row, column), onward in grid_streets(_ROWS, _COLUMNS)
        if onward[0] == row or (row + 2 * column) % 5
    ]
    town = Town()
    for name in names.values():
        town.junction(name, xy[name].round().tolist(), 0, 0.5)
    town.reservoir("R", (-_BLOCK, 0), 50)
    for number, (start, end) in enumerate(streets, start=1):
        town.pipe(f"P{number}", start, end, 200, round(math.dist(xy[start], xy[end])))
    town.write(folder / "town.inp")


def _write_burst(folder: Path) -> None:
    _write_town(folder)
    town = pw.load_network(folder / "town.inp")
    plan = pw.place(town, "multicover", budget=20, thresholds=(500, 1000), refine=False)
    faults = [pw.SensorFault(plan.sensors[0].id, "flip", start=1200)]
    leaks = [pw.Leak(_BURST, start=1800)]
    readings = pw.simulate(town, plan.sensors, duration=3600, step=60, leaks=leaks, faults=faults)
    pw.save_sensors(plan.sensors, folder / "sensors.csv")
    pw.save_readings(readings, folder / "readings.csv")


EXAMPLES = (
    pw.Example(
        "burst-placement",
        "Ten burst sensors, of which one may lie, for a made-up town of 40 junctions.",
        _write_town,
        ("place", "town.inp", "--method", "multicover", "--budget", "10", "--set", "errors=1"),
    ),
    pw.Example(
        "burst-decoding",
        f"Simulated: pipe {_BURST} bursts at 1800 s, and the first sensor lies from 1200 s on.",
        _write_burst,
        ("detect", "town.inp", "readings.csv", "--sensors", "sensors.csv"),
    ),
)
