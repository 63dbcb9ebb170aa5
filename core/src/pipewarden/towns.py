"""Made-up water networks for examples, tests and studies, written as EPANET input files.

Lengths and heads are in metres, diameters of pipes and valves in millimetres, and flows in the
town's `units`, as in the file.
"""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, TypeAlias, get_args

import numpy as np

from pipewarden._files.writing import write_text
from pipewarden._kernel.errors import InputError

__all__ = ["KINDS", "Town", "TownKind", "generated_town", "grid_streets"]

TownKind: TypeAlias = Literal["gravity", "no pattern", "tank", "zones"]
KINDS: tuple[TownKind, ...] = get_args(TownKind)

_Point: TypeAlias = tuple[float, float]
_Corner: TypeAlias = tuple[int, int]

# The engine wants a node before the links at it, and a link before what acts on it.
_FIRST = ("JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES")
_BLOCK = 200.0
_MEAN_DEMAND = 0.5  # L/s, about a hundred homes
_LOOPED = 0.5  # The share of the streets that no supply needs which have a pipe all the same.
_BORES = (80, 100, 150, 200, 250, 300, 400, 500, 600, 800, 1000)
_VELOCITY = 0.8  # m/s at the peak, by which pipes are sized
_PEAK = 2.0  # The peak demand, and so a pump's duty, in mean demands.
_SOURCE_HEAD, _SERVICE_HEAD = 100.0, 45.0
_HOURS_STORED = 5.0  # The mean demand that a tank holds between its two switching levels.


class Town:
    """An EPANET input file that is built up element by element."""

    def __init__(self, units: str = "LPS") -> None:
        self._sections: dict[str, list[str]] = {name: [] for name in _FIRST}
        self._places: dict[str, _Point] = {}
        self.add("OPTIONS", "Units", units)

    def add(self, section: str, *words: object) -> None:
        """Add any line, as in `add("CONTROLS", "LINK Lift OPEN IF NODE Tower BELOW", 2)`."""
        line = " ".join(f"{word:.10g}" if isinstance(word, float) else str(word) for word in words)
        self._sections.setdefault(section, []).append(line.rstrip())

    def _node(self, section: str, name: str, xy: _Point, *fields: object) -> None:
        self.add(section, name, *fields)
        self.add("COORDINATES", name, *xy)
        self._places[name] = xy

    def junction(
        self, name: str, xy: _Point, elevation: float, demand: float = 0.0, pattern: str = ""
    ) -> None:
        """Add a junction."""
        self._node("JUNCTIONS", name, xy, elevation, demand, pattern)

    def reservoir(self, name: str, xy: _Point, head: float) -> None:
        """Add a source that holds its head."""
        self._node("RESERVOIRS", name, xy, head)

    def tank(self, name: str, xy: _Point, elevation: float, diameter: float) -> None:
        """Add a round tank with levels from 0.5 to 6 m, which begins at 3 m."""
        self._node("TANKS", name, xy, elevation, 3, 0.5, 6, diameter, 0)

    def pipe(
        self,
        name: str,
        start: str,
        end: str,
        diameter: float,
        length: float | None = None,
        roughness: float = 120,
        status: str = "Open",
    ) -> None:
        """Add a pipe, by default as long as the way between its nodes, in whole metres."""
        length = length or max(round(math.dist(self._places[start], self._places[end])), 1)
        self.add("PIPES", name, start, end, length, diameter, roughness, 0, status)

    def pump(
        self, name: str, start: str, end: str, flow: float, head: float, fills: str | None = None
    ) -> None:
        """Add a pump by its duty point. If it `fills` a tank, it runs from a level of 2 m to 5."""
        self.add("PUMPS", name, start, end, "HEAD", f"{name}Curve")
        self.add("CURVES", f"{name}Curve", flow, head)
        if fills:
            self.add("CONTROLS", f"LINK {name} OPEN IF NODE {fills} BELOW 2")
            self.add("CONTROLS", f"LINK {name} CLOSED IF NODE {fills} ABOVE 5")

    def valve(
        self, name: str, start: str, end: str, diameter: float, kind: str, setting: float | str
    ) -> None:
        """Add a valve of one of EPANET's kinds, such as `PRV`."""
        self.add("VALVES", name, start, end, diameter, kind, setting, 0)

    def pattern(self, name: str, factors: Iterable[float]) -> None:
        """Add a pattern, to three decimals."""
        for factor in factors:
            self.add("PATTERNS", name, f"{factor:.3f}")

    def text(self) -> str:
        """Return the input file."""
        blocks = ([f"[{name}]", *lines] for name, lines in self._sections.items() if lines)
        return "\n".join([*itertools.chain(*blocks), "[END]", ""])

    def write(self, path: str | os.PathLike[str]) -> Path:
        """Write the input file, and return its path."""
        write_text(Path(path), self.text())
        return Path(path)


def grid_streets(rows: int, columns: int) -> list[tuple[_Corner, _Corner]]:
    """Return each street of a grid by its two corners, which are (row, column) from 0."""
    return [
        ((row, column), onward)
        for row, column in itertools.product(range(rows), range(columns))
        for onward in ((row, column + 1), (row + 1, column))
        if onward[0] < rows and onward[1] < columns
    ]


def _bore(flow: float) -> int:
    """Return the least usual diameter that carries so many L/s."""
    needed = 1000 * math.sqrt(4 * flow / 1000 / (math.pi * _VELOCITY))
    return next((bore for bore in _BORES if bore >= needed), _BORES[-1])


def _district(
    town: Town, letter: str, side: int, ground: float, onward: float, rng: np.random.Generator
) -> float:
    """Add a grid whose first corner feeds it, and `onward` L/s at its last. Return its demand.

    Districts lie side by side in the order of their letters, and each rises by about 10 m.
    """
    corners = list(itertools.product(range(side), repeat=2))
    names = {corner: f"{letter}{number}" for number, corner in enumerate(corners, 1)}
    demands = rng.gamma(3.0, size=len(corners))
    demands *= _MEAN_DEMAND / demands.mean()
    west = (ord(letter) - ord("A")) * (side + 1)
    for (row, column), demand in zip(corners, demands.round(3).tolist(), strict=True):
        x, y = (_BLOCK * (rng.uniform(-0.25, 0.25, 2) + np.array([west + column, row]))).round()
        elevation = round(ground + 4 * (row + column) / side + rng.uniform(0, 2), 1)
        town.junction(names[row, column], (x, y), elevation, demand, str(rng.choice(["1", "2"])))
    carried = dict(zip(corners, (_PEAK * demands).tolist(), strict=True))
    carried[corners[-1]] += onward
    mains = {}
    for row, column in reversed(corners[1:]):
        nearer = [(row - 1, column)] * (row > 0) + [(row, column - 1)] * (column > 0)
        feeder = nearer[rng.integers(len(nearer))]
        mains[feeder, (row, column)] = _bore(carried[row, column])
        carried[feeder] += carried[row, column]
    for start, end in grid_streets(side, side):
        if (start, end) in mains or rng.random() < _LOOPED:
            bore, roughness = mains.get((start, end), _BORES[0]), int(rng.integers(100, 141))
            ends = names[start], names[end]
            town.pipe("-".join(ends), *ends, bore, roughness=roughness)
    return float(demands.sum())


def _pumped_district(
    town: Town, letter: str, side: int, source: str, lift: float, rng: np.random.Generator
) -> None:
    """Add a district `lift` metres up, pumped at its first corner, with a tower at its last."""
    duty = _PEAK * _MEAN_DEMAND * side**2
    mean = _district(town, letter, side, lift - _SERVICE_HEAD + _SOURCE_HEAD, duty, rng)
    volume = mean / 1000 * _HOURS_STORED * 3600
    x, y = town._places[last := f"{letter}{side**2}"]
    diameter = round(math.sqrt(4 * volume / 3 / math.pi), 1)
    town.tank("Tower", (x + _BLOCK / 2, y + _BLOCK / 2), lift + _SOURCE_HEAD, diameter)
    town.pipe("Riser", last, "Tower", _bore(duty))
    town.pump("Lift", source, f"{letter}1", duty, lift + 10, fills="Tower")


def generated_town(kind: TownKind = "gravity", seed: int = 0, side: int = 6) -> Town:
    """Return a random town of looped districts with `side` by `side` junctions each, in L/s.

    A reservoir feeds the one district of a `gravity` town, whose demands are constant with
    `no pattern`. In a `tank` town a pump fills a tower across the district. A town of `zones` has a
    gravity district, a pumped one with a tower above it, and one behind a reducing valve below.
    Junctions are A1, A2 and so on, B1 in the pumped zone and C1 in the reduced one.
    """
    if kind not in KINDS or side < 2:
        raise InputError(f"a town has a side of 2 or more, and is of a kind: {', '.join(KINDS)}.")
    town, rng, peak = Town(), np.random.default_rng(seed), _PEAK * _MEAN_DEMAND * side**2
    town.reservoir("Works", (-_BLOCK, 0), _SOURCE_HEAD)
    if kind == "tank":
        _pumped_district(town, "A", side, "Works", 50.0, rng)
    else:
        onward = 2 * peak * (kind == "zones")
        _district(town, "A", side, _SOURCE_HEAD - _SERVICE_HEAD - 10, onward, rng)
        town.pipe("Inlet", "Works", "A1", _bore(peak + onward))
    if kind == "zones":
        _pumped_district(town, "B", side, f"A{side**2}", 40.0, rng)
        _district(town, "C", side, _SOURCE_HEAD - 2 * _SERVICE_HEAD, 0.0, rng)
        town.valve("Reducer", f"A{side**2}", "C1", _bore(peak), "PRV", _SERVICE_HEAD)
    angles = 2 * np.pi * np.arange(24) / 24
    for name in ("1", "2"):
        late = angles - rng.uniform(0.3, 0.9)
        shape = 1 - 0.45 * np.cos(late) - 0.3 * np.cos(2 * late)
        town.pattern(name, [1.0] if kind == "no pattern" else shape)
    town.add("TIMES", "Duration 168:00")
    return town
