"""The accommodators `interpolate` and `reconstruct`."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Dynamics, SinglePipe
from pipewarden_enkf_fdia.interpolation import along_pipe, anchor_to_readings, hold_last, in_time

_MOST_PREDICTORS, _ROWS_PER_PREDICTOR, _RIDGE = 12, 10, 1e-3
"""Few predictors, the usual ten rows for each, and a ridge keep alike sensors from overfitting."""


@attrs.frozen
class Interpolate(pw.Accommodator):
    """Interpolates between the neighbouring sensors along a pipe, or else in time."""

    name: ClassVar[str] = "interpolate"

    def repair(self, case: pw.Case, bad: pw.Mask) -> pw.Array:
        """Return the interpolated readings."""
        readings = case.readings
        filled = _from_own_readings(readings)
        if isinstance(case.network, SinglePipe):
            guides = along_pipe(readings.channels, readings.values)
            for k in np.flatnonzero(bad.any(axis=0)):
                guided = anchor_to_readings(readings.times, readings.values[:, k], guides[:, k])
                filled[:, k] = np.where(np.isnan(guided), filled[:, k], guided)
        return filled


@attrs.frozen
class Reconstruct(pw.Accommodator):
    """Estimates readings from the other sensors: through the model's dynamics, if it has any."""

    name: ClassVar[str] = "reconstruct"

    model_error: float = pw.option(
        0.1, "Relative error of the model's friction, which is then learned.", above=0, maximum=0.5
    )

    def repair(self, case: pw.Case, bad: pw.Mask) -> pw.Array:
        """Return the estimated readings; interpolated ones where there is no estimate."""
        readings = case.readings
        filled = _from_own_readings(readings)
        if isinstance(case.network, Dynamics):
            from pipewarden_enkf_fdia.repair.smoothing import reconstruct

            estimate = reconstruct(case, case.network, self.model_error)
        else:
            estimate = np.full(filled.shape, np.nan)
            for k in np.flatnonzero(bad.any(axis=0)):
                if readings.channels[k].quantity != "status":
                    guide = _regress_on_others(readings.values, filled, int(k), bad[:, k])
                    estimate[:, k] = anchor_to_readings(
                        readings.times, readings.values[:, k], guide
                    )
        return np.where(np.isnan(estimate), filled, estimate)


def _from_own_readings(readings: pw.Readings) -> pw.Array:
    return np.column_stack(
        [
            hold_last(values) if channel.quantity == "status" else in_time(readings.times, values)
            for channel, values in zip(readings.channels, readings.values.T, strict=True)
        ]
    )


def _regress_on_others(
    values: pw.Array, filled: pw.Array, sensor: int, wanted: pw.Mask
) -> pw.Array:
    """Return a sensor's ridge regression on the sensors most like it, or NaN if there is none.

    `values` has gaps, which `filled` has closed by interpolation. Only sensors that report during
    most of the rows `wanted` can serve.
    """
    known = ~np.isnan(values[:, sensor])
    usable = np.isnan(values[wanted]).mean(axis=0) < 0.5
    count = min(_MOST_PREDICTORS, int(known.sum()) // _ROWS_PER_PREDICTOR)
    if count:
        usable &= filled[known].std(axis=0) > 0
    if not (count and usable.any()):
        return np.full(len(values), np.nan)
    others = filled[:, usable]
    others = (others - others[known].mean(axis=0)) / others[known].std(axis=0)
    mean = values[known, sensor].mean()
    covariances = others[known].T @ (values[known, sensor] - mean) / known.sum()
    best = np.argsort(-np.abs(covariances), kind="stable")[:count]
    others = others[:, best]
    normal = others[known].T @ others[known] / known.sum() + _RIDGE * np.eye(len(best))
    return np.asarray(mean + others @ np.linalg.solve(normal, covariances[best]))
