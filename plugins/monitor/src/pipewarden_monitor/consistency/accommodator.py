"""The accommodator that asks the network what a sensor should have read."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import SteadyState
from pipewarden_monitor.consistency.detector import MODEL_ERROR


@attrs.frozen
class StateEstimate(pw.Accommodator):
    """Fills a network sensor's bad or missing readings from the state that the others show."""

    name: ClassVar[str] = "state-estimate"
    needs: ClassVar[tuple[type, ...]] = (SteadyState,)

    def repair(self, case: pw.Case, bad: pw.Mask) -> pw.Array:
        """Calibrate on the baseline, or else on the good readings, and estimate each bad row."""
        from pipewarden_monitor.consistency.calibration import learn
        from pipewarden_monitor.consistency.checks import QUANTITIES, arrange
        from pipewarden_monitor.consistency.scans import ScanSeries

        model, readings = case.model(SteadyState), case.readings
        normal = readings if case.baseline is None else case.baseline
        checks = arrange(model, normal, case.assumed_sigmas)
        estimator = learn(
            model, ScanSeries(model, checks, normal), np.arange(len(normal)), MODEL_ERROR
        )
        record, mended = ScanSeries(model, checks, readings), np.full(bad.shape, np.nan)
        wanted = np.flatnonzero(bad.any(axis=1))
        # The row before a gap gives the levels and statuses to go on from.
        wanted = np.union1d(wanted, wanted[wanted > 0] - 1)
        rows = case.track(wanted.tolist(), "Estimating readings")
        hydraulic = np.flatnonzero(
            [channel.quantity in QUANTITIES for channel in readings.channels]
        )
        never_seen = np.setdiff1d(hydraulic, checks.columns)
        for row, fit in record.fits(estimator, rows):
            mended[row, checks.columns] = fit.estimates[: len(checks.columns)]
            mended[row, never_seen] = fit.solution.read([readings.channels[n] for n in never_seen])
        return mended
