"""The `innovation` detector."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import attrs

import pipewarden as pw
from pipewarden.capabilities import Dynamics


@attrs.frozen
class Innovation(pw.Detector):
    """Finds biased, drifting, frozen and silent sensors from one Kalman filter's innovations."""

    name: ClassVar[str] = "innovation"
    needs: ClassVar[tuple[type, ...]] = (Dynamics,)
    causal: ClassVar[bool] = True
    default_accommodator: ClassVar[str] = "reconstruct"

    model_error: float = pw.option(
        0.1, "Relative error of the model's friction, which is then learned.", above=0, maximum=0.5
    )
    longest_gap: int = pw.option(
        10, "Most readings in a row that a sensor may miss without having dropped out.", minimum=1
    )
    outlier_rate: float | None = pw.option(
        None,
        "Also flag single readings for repair, wrongly at this rate per sensor and reading.",
        above=0,
        below=1,
    )

    def detect(self, case: pw.Case) -> pw.Result:
        """Follow the readings, and report each fault once."""
        from pipewarden_enkf_fdia.detection import start_run
        from pipewarden_enkf_fdia.innovation.isolation import InnovationFilter, new_screen

        def new_filter(channels: Sequence[pw.Channel]) -> InnovationFilter:
            model = case.model(Dynamics)
            return InnovationFilter(model, channels, self.model_error, case.pfa, self.outlier_rate)

        run = start_run(case, new_filter, new_screen(case, self.longest_gap))
        estimator = new_filter(run.channels(case))
        run.warm_up(estimator, case)
        result = run.judge(estimator, case)
        if not case.assumed_sigmas or case.baseline is not None:
            return attrs.evolve(result, pfa=case.pfa)
        warning = "No false alarm rate is promised until each sensor has a sigma or a baseline."
        return attrs.evolve(result, warnings=[*result.warnings, warning])
