"""How well the model fits each sensor, and when that is too badly to promise anything."""

from __future__ import annotations

import attrs
import numpy as np

from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import listed
from pipewarden.analysis.residuals import Residuals
from pipewarden.analysis.snapshots import known_mean
from pipewarden.figures import Table

_SAMPLED_SNAPSHOTS = 4  # at each operating point
_NOISE_SIGMAS = 5.0  # a misfit within this is as good as the sensor allows
_EXPLAINED = 0.8  # of a sensor's swing: a model that misses by more explains little of it
_ROUNDING = 0.01  # sigmas: what is left of the only inlet's misfit once demands follow it
_MOST_POOR = 1 / 3  # of the gauges: with more, the fault is the model's


@attrs.frozen
class SensorFit:
    """A gauge's readings against the model, which draws the measured consumption; all in SI.

    `swing` is the readings' standard deviation. `bias` and `misfit` are the mean and the rms of
    the readings less the model as its file gives it. `calibrated` is the rms that is left once the
    model is calibrated and the gauge's offset is taken out.
    """

    channel: Channel
    swing: float
    bias: float
    misfit: float
    calibrated: float

    def as_written(self, value: float) -> float | None:
        """Return one of these figures in the user's unit, to three digits; 0 if it is rounding."""
        if abs(value) < _ROUNDING * (self.channel.sigma or 0.0):
            return 0.0
        return None if np.isnan(value) else float(f"{value / self.channel.scale:.3g}")

    @property
    def poor(self) -> bool:
        """Whether even the calibrated model explains little of what the gauge reads."""
        noise = _NOISE_SIGMAS * (self.channel.sigma or 0.0)
        return self.calibrated > max(noise, _EXPLAINED * self.swing)


def sensor_fits(residuals: Residuals) -> list[SensorFit]:
    """Hold each gauge against the model during the reference period."""
    model, reference = residuals.model, residuals.reference
    roles, gauges = model.snapshots.roles, model.measurements.gauges
    sample = np.concatenate(residuals.points.samples(reference, _SAMPLED_SNAPSHOTS))
    filed = attrs.evolve(model, shares=np.ones_like(model.shares), resistances=None, patterns=None)
    errors = (residuals.measured[sample] - filed.predict(sample)[0])[:, gauges]
    readings = residuals.measured[reference, gauges]
    left = readings - residuals.predicted[reference, gauges]
    swing, calibrated = (np.sqrt(known_mean((v - known_mean(v)) ** 2)) for v in (readings, left))
    columns = (swing, known_mean(errors), np.sqrt(known_mean(errors**2)), calibrated)
    return [
        SensorFit(channel, *map(float, numbers))
        for channel, *numbers in zip(roles.pick(roles.gauges), *columns, strict=True)
    ]


def poor_fit(fits: list[SensorFit]) -> str | None:
    """Say that the model cannot fit, if it cannot."""
    poor = [fit.channel.id for fit in fits if fit.poor]
    if len(poor) <= _MOST_POOR * len(fits):
        return None
    return (
        f"even when calibrated, the model explains little of what {listed(poor)} read. Check these "
        "sensors' places and units, and the model's valves and pumps."
    )


def fit_table(fits: list[SensorFit]) -> Table:
    """Return the fit as a table for the report, in the user's units."""
    rows = [
        (
            fit.channel.id,
            fit.channel.unit or "",
            *(fit.as_written(value) for value in (fit.swing, fit.bias, fit.misfit, fit.calibrated)),
            "poor" if fit.poor else "good",
        )
        for fit in fits
    ]
    columns = ("Sensor", "Unit", "Swing", "Bias", "Misfit", "Misfit when calibrated", "Fit")
    caption = (
        "The swing is the standard deviation of the readings. Bias and misfit are the mean and the "
        "rms of the readings less your model, with the demands scaled to the measured consumption. "
        "A fit is poor if calibration leaves most of the swing unexplained."
    )
    return Table("How well the model fits", columns, rows, caption)
