"""The `leak-tracker` detector."""

from __future__ import annotations

from typing import Any, ClassVar

import attrs

import pipewarden as pw
from pipewarden.capabilities import SteadyState


@attrs.frozen
class LeakTracker(pw.ResumableDetector):
    """Finds, follows and closes leaks over months, calibrating the model on the way."""

    name: ClassVar[str] = "leak-tracker"
    needs: ClassVar[tuple[type, ...]] = (SteadyState,)
    weighs_leaks: ClassVar[bool] = True

    period: float = pw.option(
        86400.0, "How much of the record is judged at a time.", unit="s", above=0
    )
    search_radius: float = pw.option(
        250.0,
        "How far from the reported pipe a crew will search. A leak is reported once it is "
        "90 % sure to lie that near.",
        unit="m",
        above=0,
    )
    patience: int = pw.option(
        45,
        "Periods after which a growing leak is reported even if its place is still in doubt. Above "
        "3 % of the demand the wait shrinks with the square of its flow. A burst waits up to 4.",
        minimum=0,
    )
    smallest_leak: float = pw.option(
        0.015,
        "The least flow worth a report, as a share of the network's demand. A smaller leak is "
        "followed until it has grown.",
        minimum=0,
        below=1,
    )
    model_error: float = pw.option(
        0.25, "Relative error of the pipes' resistances before calibration.", above=0, maximum=2
    )
    demand_error: float = pw.option(
        0.05,
        "Relative slow wander of each demand. More is learnt if the readings show it.",
        above=0,
        maximum=1,
    )

    @property
    def state_classes(self) -> tuple[type, ...]:  # type: ignore[override]
        """What the state is made of; a property, so that listing the methods loads no SciPy."""
        from pipewarden_monitor.tracker.monitoring import STATE_CLASSES

        return STATE_CLASSES

    def resume(self, case: pw.Case, state: Any) -> tuple[pw.Result, pw.Checkpoint]:
        """Run along the record."""
        from pipewarden_monitor.tracker.monitoring import track_piece
        from pipewarden_monitor.tracker.reporting import ReportPolicy

        policy = ReportPolicy(self.period, self.search_radius, self.patience, self.smallest_leak)
        return track_piece(case, state, policy, (self.model_error, self.demand_error))
