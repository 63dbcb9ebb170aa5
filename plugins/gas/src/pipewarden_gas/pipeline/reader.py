"""The `gas-pipeline` kind of TOML file."""

from __future__ import annotations

from pathlib import Path
from typing import ClassVar

import attrs

import pipewarden as pw
from pipewarden.capabilities import Dynamics, LeakDynamics, Simulation, SinglePipe


@attrs.frozen
class GasPipelineReader(pw.NetworkModel):
    """One gas pipeline in transient, non-isothermal flow, from a TOML file."""

    name: ClassVar[str] = "gas-pipeline"
    suffixes: ClassVar[tuple[str, ...]] = (".toml",)
    offers: ClassVar[tuple[type, ...]] = (SinglePipe, Dynamics, LeakDynamics, Simulation)

    cells: int | None = pw.option(None, "Cells of the grid, in place of the file's.")
    flow: float | None = pw.option(None, "Flow with which a simulation starts.", unit="kg/s")
    inlet_pressure: float | None = pw.option(
        None, "Inlet pressure with which a simulation starts.", unit="Pa(a)"
    )
    inlet_temperature: float | None = pw.option(
        None, "Inlet temperature with which a simulation starts.", unit="K"
    )

    def load(self, path: Path) -> pw.Network:
        """Read the file."""
        from pipewarden_gas.pipeline.description import read_pipeline

        return read_pipeline(path, attrs.asdict(self))
