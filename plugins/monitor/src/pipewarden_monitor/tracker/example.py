"""Ten weeks in a suburb, with two leaks that overlap and a gauge that drifts."""

from __future__ import annotations

from itertools import product
from pathlib import Path

import pipewarden as pw
from pipewarden.towns import Town, grid_streets

_STREETS, _AVENUES = "ABCDEF", range(1, 6)
_GAUGED = ("A3", "A5", "B2", "C4", "D1", "D5", "E3", "F1", "F5")


def suburb() -> Town:
    """Return blocks of 200 m, fed at one corner through a main along street A."""
    town = Town("CMH")
    names = {(row, n - 1): f"{s}{n}" for (row, s), n in product(enumerate(_STREETS), _AVENUES)}
    for (row, column), name in names.items():
        town.junction(name, (200 * (column + 1), 200 * row), 10 + row, 2.5, "Homes")
    town.reservoir("Works", (-200, 0), 60)
    town.pipe("Feed", "Works", "A1", 250)
    for here, there in grid_streets(len(_STREETS), len(_AVENUES)):
        start, end = names[here], names[there]
        town.pipe(f"{start}-{end}", start, end, 100 if there[0] else 200)
    town.pattern("Homes", [0.4, 0.3, 0.6, 1.4, 1.3, 1.1, 1.2, 1.1, 1.2, 1.5, 1.2, 0.7])
    town.add("TIMES", "Duration 24:00")
    town.add("TIMES", "Pattern Timestep 2:00")
    return town


def _write(folder: Path) -> None:
    suburb().write(folder / "suburb.inp")
    gauges = "".join(f"{node},pressure,{node},m,0.02\n" for node in _GAUGED)
    table = f"id,quantity,at,unit,sigma\ninflow,flow,Feed,m3/h,0.3\n{gauges}"
    (folder / "sensors.csv").write_text(table)
    readings = pw.simulate(
        pw.load_network(folder / "suburb.inp"),
        folder / "sensors.csv",
        start="2025-03-03",
        duration="70d",
        step="1h",
        leaks=[
            "E4-E5=8 m3/h,start=2025-03-17T14:00,end=2025-04-10T09:00",
            "C1-C2=6 m3/h,start=2025-03-24,growth=30d",
        ],
        faults=["D5=drift,size=0.4 m,start=2025-04-20"],
        model_error=0.1,
        demand_noise=0.05,
    )
    pw.save_readings(readings, folder / "readings.csv")


TRACKING = pw.Example(
    "leak-tracking",
    "Ten simulated weeks in a suburb. E4-E5 loses 8 m3/h from 17 March to 10 April, C1-C2 grows "
    "to 6 m3/h from 24 March, and the gauge at D5 drifts from 20 April.",
    _write,
    (
        *("detect", "suburb.inp", "readings.csv", "--sensors", "sensors.csv"),
        *("--method", "leak-tracker", "--baseline", "2025-03-03..2025-03-10"),
    ),
)
