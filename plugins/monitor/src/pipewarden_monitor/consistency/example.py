"""A pumping station whose level reading is falsified."""

from __future__ import annotations

from pathlib import Path

import pipewarden as pw
from pipewarden.towns import Town

_JUNCTIONS = {  # place, elevation and demand
    "Mill": ((700, 0), 14, 3),
    "Church": ((1300, 250), 18, 4),
    "Market": ((1250, -200), 16, 5),
    "School": ((1950, 50), 22, 3),
    "Hill": ((2400, 0), 30, 2),
}
_PIPES = {  # ends, diameter and length
    "Rising": ("Outlet", "Mill", 200, 600),
    "North": ("Mill", "Church", 150, 700),
    "South": ("Mill", "Market", 150, 600),
    "Cross": ("Church", "Market", 100, 400),
    "Upper": ("Church", "School", 150, 700),
    "Lower": ("Market", "School", 125, 800),
    "Climb": ("School", "Hill", 200, 500),
    "Riser": ("Hill", "Tower", 200, 200),
}
SENSORS = """id,quantity,at,unit,sigma
level,level,Tower,m,0.01
pumped,flow,Lift,L/s,0.1
running,status,Lift,,
outlet,pressure,Outlet,m,0.02
church,pressure,Church,m,0.02
market,pressure,Market,m,0.02
hill,pressure,Hill,m,0.02
"""


def village() -> Town:
    """Return a loop of streets between a pump and the tower that it fills."""
    town = Town("LPS")
    town.junction("Outlet", (150, 0), 10)
    for name, junction in _JUNCTIONS.items():
        town.junction(name, *junction, "Day")
    town.reservoir("Well", (0, 0), 5)
    town.tank("Tower", (2550, -100), 55, 12)
    for name, pipe in _PIPES.items():
        town.pipe(name, *pipe)
    town.pump("Lift", "Well", "Outlet", 30, 62, fills="Tower")
    town.pattern("Day", [0.5, 0.4, 0.6, 1.4, 1.3, 1.1, 1.1, 1.0, 1.1, 1.5, 1.2, 0.8])
    town.add("TIMES", "Duration 168:00")
    town.add("TIMES", "Pattern Timestep 2:00")
    return town


def _write(folder: Path) -> None:
    village().write(folder / "village.inp")
    (folder / "sensors.csv").write_text(SENSORS)
    readings = pw.simulate(
        pw.load_network(folder / "village.inp"),
        folder / "sensors.csv",
        start="2025-03-03",
        duration="14d",
        faults=["level=bias,size=-0.6 m,start=8d,end=9d", "market=freeze,start=11d,end=12d"],
        model_error=0.1,
        demand_noise=0.1,
    )
    pw.save_readings(readings, folder / "readings.csv")


TAMPERING = pw.Example(
    "tampering",
    "A simulated village with a pump and a tower. The level reads 0.6 m low on 11 March, and the "
    "market's pressure is frozen on 14 March.",
    _write,
    (
        *("detect", "village.inp", "readings.csv", "--sensors", "sensors.csv"),
        *("--method", "consistency", "--baseline", "2025-03-03..2025-03-10"),
    ),
)
