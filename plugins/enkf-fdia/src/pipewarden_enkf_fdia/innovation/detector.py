"""The `innovation` detector."""

from __future__ import annotations

from typing import Any, ClassVar

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Dynamics


@attrs.frozen
class Innovation(pw.ResumableDetector):
    """Finds leaks and faulty sensors from one Kalman filter's innovations."""

    name: ClassVar[str] = "innovation"
    needs: ClassVar[tuple[type, ...]] = (Dynamics,)
    weighs_leaks: ClassVar[bool] = True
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
    leak_tolerance: float = pw.option(
        0.5, "Leaks under this many sigmas of the best flow meter are not reported.", minimum=0
    )

    @property
    def state_classes(self) -> tuple[type, ...]:  # type: ignore[override]
        """The classes in a checkpoint, whose modules are slow to import."""
        from pipewarden_enkf_fdia import detection, diagnosis, filtering
        from pipewarden_enkf_fdia.innovation import glr, isolation, kalman, leaks

        return (
            *(
                detection.FilterRun,
                detection.StallScreen,
                detection.GapHabit,
                diagnosis.DiagnosisWindow,
            ),
            *(filtering.FilterProgress, filtering.SensorEpisode, glr.GlrSums),
            *(kalman.ExtendedKalmanFilter, kalman.ManoeuvreNoise),
            *(isolation.InnovationState, isolation.SuspectSensor),
            *(leaks.LeakSearch, leaks.LeakEpisode),
        )

    def detect(self, case: pw.Case) -> pw.Result:
        """Follow the readings, and report each leak and each fault once."""
        return self._follow(case, None)[0]

    def resume(self, case: pw.Case, state: Any) -> tuple[pw.Result, pw.Checkpoint]:
        """Carry on with the next readings, once there are enough to tell their step and noise."""
        from pipewarden_enkf_fdia.detection import FEWEST_FOR_SIGMA
        from pipewarden_enkf_fdia.innovation.isolation import FEWEST_ROWS

        fewest = FEWEST_FOR_SIGMA if case.assumed_sigmas else FEWEST_ROWS
        if state is None and len(case.readings) < fewest:
            reason = f"There are {len(case.readings)} readings, and at least {fewest} are needed."
            return pw.Result(inconclusive=reason), pw.Checkpoint(None, reread_from=-np.inf)
        return self._follow(case, state)

    def _follow(self, case: pw.Case, state: Any) -> tuple[pw.Result, pw.Checkpoint]:
        from pipewarden_enkf_fdia.detection import start_run
        from pipewarden_enkf_fdia.innovation.isolation import InnovationFilter, new_screen
        from pipewarden_enkf_fdia.innovation.leak_report import with_leaks

        model, error, pfa = case.model(Dynamics), self.model_error, case.pfa
        if state is None:
            screen = new_screen(case, self.longest_gap)
            run = start_run(
                case, lambda sensors: InnovationFilter(model, sensors, error, pfa), screen
            )
        else:
            run = state[0]
        estimator = InnovationFilter(
            model, run.channels(case), error, pfa, self.outlier_rate, self.leak_tolerance
        )
        if state is None:
            run.warm_up(estimator, case)
        else:
            estimator.progress, estimator.state, estimator.leaks = state[1:]
        estimator.armed, estimator.imbalance = run.log.armed, [] if estimator.leaks else None
        result = with_leaks(run.judge(estimator, case), estimator, case)
        checkpoint = pw.Checkpoint((run, estimator.progress, estimator.state, estimator.leaks))
        if not case.assumed_sigmas or case.baseline is not None:
            return attrs.evolve(result, pfa=pfa), checkpoint
        if estimator.progress.row < run.log.armed:
            reason = f"Without sigmas, the first {run.log.armed} readings only tell the noise."
            result = attrs.evolve(result, note="", inconclusive=reason)
        warning = "No false alarm rate is promised until each sensor has a sigma or a baseline."
        return attrs.evolve(result, warnings=[*result.warnings, warning]), checkpoint
