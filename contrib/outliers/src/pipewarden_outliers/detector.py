"""The detector `outliers`."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Literal, Protocol, runtime_checkable

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import SensorRoles, Snapshots, bridge_gaps, runs
from pipewarden.capabilities import SteadyState
from pipewarden.figures import Plot, Series

_FEWEST_IN_A_BLOCK = 4  # readings, so that a block's mean score is near Gaussian
_MOST_UNSOLVED = 0.05  # of the readings; longer stretches could not be bridged


@runtime_checkable
class _Estimator(Protocol):
    def get_params(self) -> Mapping[str, object]: ...


@attrs.frozen
class Outliers(pw.Detector):
    """Runs a scikit-learn or PyOD outlier estimator on readings or on model residuals."""

    name: ClassVar[str] = "outliers"

    estimator: str | _Estimator = pw.option(
        "sklearn.svm.OneClassSVM", "The estimator's class, such as pyod.models.knn.KNN."
    )
    parameters: Mapping[str, Any] = pw.option({}, "Its parameters, as in n_neighbors:10.")
    on: Literal["readings", "residuals"] = pw.option(
        "readings", "Residuals are the readings less the model's steady state."
    )
    blocks: int = pw.option(7, "Cut the baseline into this many blocks, such as days.", minimum=3)

    def detect(self, case: pw.Case) -> pw.Result:
        """Report each run of blocks that the estimator finds odder than the baseline's."""
        from pipewarden_outliers.calibration import block_p_values
        from pipewarden_outliers.estimators import build, oddness

        model = build(self.estimator, self.parameters, int(case.rng.integers(2**31)))
        readings, baseline = case.readings, case.required_baseline("to fit the estimator")
        if len(baseline) < (fewest := _FEWEST_IN_A_BLOCK * self.blocks):
            raise pw.InputError(f"the baseline has {len(baseline)} readings, but needs {fewest}.")
        normal, test = baseline.values, readings.values
        estimate = None
        if self.on == "residuals":
            estimate = _modelled(case, readings)
            normal, test = normal - _modelled(case, baseline), test - estimate
        ids, normal, test = _standardised(baseline, readings, normal, test)
        blocks, p_values, scores = block_p_values(
            partial(oddness, model), normal, test, self.blocks
        )

        findings = []
        for start, stop in runs(p_values < case.pfa):
            first, last = blocks[start][0], blocks[stop - 1][-1]
            findings.append(
                pw.Finding(
                    "anomaly",
                    ids[int(np.argmax(np.mean(test[first : last + 1] ** 2, axis=0)))],
                    start=readings.times[first],
                    end=readings.times[last] if last < len(readings) - 1 else None,
                    detected=readings.times[-1],
                    p_value=p_values[start:stop].min(),
                    note="the sensor that moved most",
                )
            )
        findings.sort(key=lambda finding: finding.p_value or 0)
        curve = Series("", readings.times, scores)
        plot = Plot("Oddness", [curve], y_label="Normal score", dated=readings.dated)
        return pw.Result(findings, case.pfa, figures=[plot], estimate=estimate)


def _standardised(
    baseline: pw.Readings, readings: pw.Readings, normal: pw.Array, test: pw.Array
) -> tuple[list[str], pw.Array, pw.Array]:
    """Scale by the baseline, drop sensors absent from either, and bridge the gaps."""
    usable = np.flatnonzero((np.isfinite(normal).sum(axis=0) > 1) & np.isfinite(test).any(axis=0))
    if not len(usable):
        raise pw.InputError("no sensor has readings both in the baseline and after it.")
    centre = np.nanmean(normal[:, usable], axis=0)
    scale = np.maximum(np.nanstd(normal[:, usable], axis=0), readings.sigmas[usable])
    parts = [(values[:, usable] - centre) / scale for values in (normal, test)]
    # Scaled values are no longer flows or statuses, and an estimator takes no gap of any length.
    scaled = [pw.Channel(readings.ids[k], "scaled", "") for k in usable]
    normal, test = (
        bridge_gaps(record.times, part, scaled, longest=np.inf)
        for record, part in zip((baseline, readings), parts, strict=True)
    )
    return [channel.id for channel in scaled], normal, test


def _modelled(case: pw.Case, readings: pw.Readings) -> pw.Array:
    """Return what the model expects of each sensor; NaN for a boundary, or if a solve fails."""
    model = case.model(SteadyState)
    roles = SensorRoles.of(model, readings.channels, needs_gauges=False)
    snapshots = Snapshots.of(model, roles, [readings])
    expected = np.full(readings.values.shape, np.nan)
    expected[:, roles.gauges] = snapshots.by_row(snapshots.predict(roles.pick(roles.gauges)))
    filed = snapshots.expected.factors @ snapshots.expected.bases[:, roles.meter_nodes]
    expected[:, roles.meters] = snapshots.by_row(filed * roles.meter_signs)
    if (failed := np.isnan(expected).all(axis=1).mean()) > _MOST_UNSOLVED:
        raise pw.SolveError(
            f"{case.network.name} has no solution for {failed:.0%} of the readings, or they lack "
            "a level, a pump's flow or a status."
        )
    return expected
