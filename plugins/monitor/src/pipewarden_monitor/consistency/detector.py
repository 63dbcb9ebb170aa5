"""The detector of readings that cannot all be true."""

from __future__ import annotations

from typing import Any, ClassVar

import attrs

import pipewarden as pw
from pipewarden.capabilities import Operations, SteadyState

MODEL_ERROR = 0.2


@attrs.frozen
class Consistency(pw.ResumableDetector):
    """Names the sensor, pump or valve that contradicts the hydraulics, tanks or controls."""

    name: ClassVar[str] = "consistency"
    needs: ClassVar[tuple[type, ...]] = (SteadyState,)
    weighs_leaks: ClassVar[bool] = True
    default_accommodator: ClassVar[str] = "state-estimate"

    model_error: float = pw.option(
        MODEL_ERROR,
        "Relative error of the model's resistances, demands and pump curves before the baseline "
        "calibrates them.",
        minimum=0,
        maximum=1,
    )
    quiet_time: float = pw.option(
        86_400.0,
        "A fault that has not shown for this long is over. Many show only in part of a day.",
        unit="s",
        minimum=0,
    )

    @property
    def state_classes(self) -> tuple[type, ...]:  # type: ignore[override]
        """What the state is made of; a property, so that listing the methods loads no SciPy."""
        from pipewarden_monitor.consistency.monitoring import STATE_CLASSES

        return STATE_CLASSES

    def resume(self, case: pw.Case, state: Any) -> tuple[pw.Result, pw.Checkpoint]:
        """Learn from the baseline once, then judge the readings in order."""
        from pipewarden_monitor.consistency.monitoring import judge_readings, learn_baseline

        state = state or learn_baseline(case, self.model_error, self.quiet_time)
        # A tank's balance is judged against the row before, and a rule after its delay.
        controls = case.network.controls if isinstance(case.network, Operations) else ()
        times, delay = case.readings.times, max((control.delay for control in controls), default=0)
        again = times[max(times.searchsorted(times[-1] - delay, side="right") - 1, 0)]
        return judge_readings(case, state), pw.Checkpoint(state, float(again))
