"""The reader of EPANET input files."""

from __future__ import annotations

from datetime import date, datetime
from pathlib import Path
from typing import ClassVar

import attrs

import pipewarden as pw
from pipewarden.capabilities import (
    Adjustable,
    Consumers,
    ControlHistory,
    Graph,
    Operations,
    Simulation,
    SteadyState,
    Switchable,
)


@attrs.frozen
class EpanetReader(pw.NetworkModel):
    """Water networks in EPANET's input format, solved by the EPANET engine."""

    name: ClassVar[str] = "epanet"
    suffixes: ClassVar[tuple[str, ...]] = (".inp",)
    offers: ClassVar[tuple[type, ...]] = (
        Graph,
        SteadyState,
        Switchable,
        Simulation,
        Operations,
        Consumers,
        ControlHistory,
        Adjustable,
    )

    start_date: str | None = pw.option(
        None,
        "The date (YYYY-MM-DD) on which the file's run and its patterns begin, at the file's start "
        "clock time. Without it they begin on a Monday.",
    )

    def load(self, path: Path) -> pw.Network:
        """Have the engine open the file."""
        from pipewarden_water.epanet.contents import read_model
        from pipewarden_water.epanet.extended import stranded_at_start
        from pipewarden_water.epanet.network import EpanetNetwork
        from pipewarden_water.epanet.snapshots import SnapshotSolver
        from pipewarden_water.epanet.source import read_source

        midnight = self._midnight()
        model = read_model(read_source(path))
        model = attrs.evolve(model, stranded=stranded_at_start(model))
        start = None if midnight is None else midnight + model.patterns.start_of_day
        return EpanetNetwork(path.name, model.units, start, SnapshotSolver(model))

    def _midnight(self) -> float | None:
        if self.start_date is None:
            return None
        try:
            day = date.fromisoformat(self.start_date)
        except ValueError:
            raise pw.InputError(
                "option start_date of epanet must be a date such as 2019-01-07, "
                f'not "{self.start_date}".'
            ) from None
        return pw.to_seconds(datetime(day.year, day.month, day.day))
