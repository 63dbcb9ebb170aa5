"""From the tables of a `gas-pipeline` file to the model."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import attrs
import numpy as np

from pipewarden.files import TomlTable, read_toml
from pipewarden_gas.pipeline import grid, scheme
from pipewarden_gas.pipeline.model import GasPipeline
from pipewarden_gas.pipeline.pipe import Pipe
from pipewarden_gas.pipeline.properties import COMPONENTS, Gas, fitted_gas

_PIPE_KEYS = "length diameter roughness slope ground_temperature heat_transfer viscosity cells"
_OPERATION_KEYS = ("inlet_pressure", "flow", "inlet_temperature")
_CELL_LENGTH = 7500.0
_USUAL_SPEED, _USUAL_DELIVERY = 2.0, 0.8
"""Unless told, gas moves at these m/s, or slower so as to keep this share of its pressure."""


def read_pipeline(path: Path, overrides: Mapping[str, float | None]) -> GasPipeline:
    """Read the file; `overrides` replace `cells` and the keys of `[operation]`."""
    table = read_toml(path)
    table.allow([*_PIPE_KEYS.split(), "gas", "operation", "schedule"])
    given = {key: value for key, value in overrides.items() if value is not None}
    if "cells" in given:
        table = attrs.evolve(table, entries={**table.entries, "cells": given.pop("cells")})
    pipe = _pipe(table)
    operation = table.table("operation")
    operation.allow(_OPERATION_KEYS)
    operation = attrs.evolve(operation, entries={**operation.entries, **given})
    rows = [[0.0, *_boundary_values(operation, pipe, None)]]
    for change in table.tables("schedule"):
        change.allow(["time", *_OPERATION_KEYS])
        time = change.number("time", "s", above=rows[-1][0], maximum=1e9)
        rows.append([time, *_boundary_values(change, pipe, rows[-1][1:])])
    return GasPipeline(path.name, pipe, np.array(rows))


def _pipe(table: TomlTable) -> Pipe:
    length = table.number("length", "m", minimum=500, maximum=5e6)
    diameter = table.number("diameter", "m", minimum=0.02, maximum=5)
    usual_cells = min(max(round(length / _CELL_LENGTH), 10), 40)
    cells = table.number("cells", default=usual_cells, minimum=grid.LEAST_CELLS, maximum=400)
    if not cells.is_integer():
        raise table.error(f"cells must be a whole number, not {cells:g}.", "cells")
    steepest = min(1.0, 5000 / length)
    return Pipe(
        length=length,
        diameter=diameter,
        roughness=table.number("roughness", "m", minimum=0, maximum=diameter / 20),
        slope=table.number("slope", default=0, minimum=-steepest, maximum=steepest),
        heat_transfer=table.number("heat_transfer", "W/m2/K", minimum=0, maximum=1000),
        ground_temperature=table.number("ground_temperature", "K", minimum=230, maximum=350),
        viscosity=table.number("viscosity", "Pa s", 1.3e-5, minimum=1e-6, maximum=1e-4),
        gas=_gas(table),
        cells=int(cells),
    )


def _gas(parent: TomlTable) -> Gas:
    table = parent.table("gas")
    if not table.entries:
        raise parent.error("the gas is missing: add [gas] with mole fractions, as methane = 1.0.")
    table.allow(COMPONENTS)
    fractions = {name: table.number(name, minimum=0, maximum=1) for name in table.entries}
    total = sum(fractions.values())
    if abs(total - 1) > 0.005:
        raise table.error(f"the mole fractions add up to {total:.4g}, but must add up to 1.")
    gas = fitted_gas({name: fraction / total for name, fraction in fractions.items() if fraction})
    if gas is None:
        raise table.error("this mixture does not stay a gas at 1 MPa and 260 K. Check its shares.")
    return gas


def _boundary_values(table: TomlTable, pipe: Pipe, before: list[float] | None) -> list[float]:
    """Read the three values; one that is left out stays as `before`, or else is a usual one."""
    highest = pipe.gas.highest_pressure
    usual = before or [min(8.4e6, 0.8 * highest), 0.0, 303.15]
    pressure = table.number("inlet_pressure", "Pa(a)", usual[0], minimum=1e5, maximum=highest)
    temperature = table.number(
        "inlet_temperature", "K", usual[2], above=scheme.COLDEST, maximum=scheme.HOTTEST - 20
    )
    flow = usual[1]
    if not before:
        flow = _USUAL_SPEED * pipe.area * pipe.gas.density(pressure, pipe.ground_temperature)
        rest = pipe.rough_profiles(pressure, 0, temperature)[0, -1]
        while pipe.rough_profiles(pressure, flow, temperature)[0, -1] < _USUAL_DELIVERY * rest:
            flow *= 0.8
        flow = float(f"{flow:.2g}")
    flow = table.number(
        "flow", "kg/s", flow, minimum=-1e5, maximum=1e5, density=pipe.gas.norm_density
    )
    return [pressure, flow, temperature]
