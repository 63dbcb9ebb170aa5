"""How the files were understood, and what looks wrong in them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from pipewarden import capabilities
from pipewarden._api.binding import bind_channels, table_warnings
from pipewarden._api.detection import make_case
from pipewarden._api.expectation import typical
from pipewarden._api.loading import NoModel, Sensors, load_sensors
from pipewarden._api.plausibility import glitches, suspicions
from pipewarden._kernel.channel import Channel, sensor_rows
from pipewarden._kernel.errors import PipewardenError, in_words
from pipewarden._kernel.json import plain
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.results import FORMAT
from pipewarden._kernel.tasks import DEFAULT_PFA

_FITTED_SECONDS = 7 * 86400.0  # a week holds every kind of day


@attrs.frozen
class Inspection:
    """What `check` found: a summary, a row for each sensor, and warnings."""

    summary: Mapping[str, str]
    sensors: Sequence[Mapping[str, object]]
    warnings: Sequence[str]

    def to_dict(self) -> dict[str, Any]:
        """Return what `check --json` prints."""
        return {"format": FORMAT, **plain(self)}


def check(
    network: Network | None, readings: Readings | None = None, sensors: Sensors | None = None
) -> Inspection:
    """Try the model, and hold the readings, or else a sensors table, against it."""
    network = network or NoModel()
    offered = [getattr(capabilities, name) for name in capabilities.__all__]
    summary = {key[:1].upper() + key[1:]: value for key, value in network.describe().items()}
    summary["Capabilities"] = in_words(c for c in offered if isinstance(network, c)) or "none"
    warnings = [*network.assumptions(), *network.check()]
    channels: Sequence[Channel] = ()
    if readings is not None:
        readings = readings.in_si(network)
        channels = readings.channels
        summary["Readings"] = f"{len(readings):,} times, {readings.extent()}"
        summary["Step"] = f"{readings.step:g} s"
        summary["Missing"] = f"{np.isnan(readings.values).mean():.1%}"
        if readings.repeats:
            summary["Repeated tests"] = str(len(readings.tests))
        warnings += [*readings.warnings, *suspicions(network, readings), *glitches(readings)]
    elif sensors is not None:
        channels = bind_channels(network, written := load_sensors(sensors))
        warnings += table_warnings(network, written, channels)
    if channels:
        counts = Counter(channel.quantity for channel in channels)
        summary["Sensors"] = ", ".join(f"{count} {kind}" for kind, count in counts.items())
    rows = sensor_rows(channels)
    if readings is not None:
        for row, channel, values in zip(rows, channels, readings.values.T, strict=True):
            row["readings"] = int(np.isfinite(values).sum())
            row["median"] = float(f"{typical(channel.from_si(values)):.10g}")
            if not row["readings"]:
                warnings.append(f"Sensor {channel.id} has no readings.")
        if isinstance(network, capabilities.SteadyState):
            warnings += _add_fit(network, readings, {str(row["id"]): row for row in rows})
    return Inspection(summary, rows, tuple(dict.fromkeys(warnings)))


def _add_fit(
    network: Network, readings: Readings, rows: Mapping[str, dict[str, object]]
) -> list[str]:
    """Add the model's rms misfit in the first week to each gauge's row; return any warnings."""
    from pipewarden.analysis import Residuals, poor_fit, sensor_fits

    week = readings.between(end=readings.times[0] + _FITTED_SECONDS)
    try:
        fits = sensor_fits(
            Residuals.of(make_case(network, week, None, None, None, DEFAULT_PFA, 0, None))
        )
    except PipewardenError as error:
        return [f"The model's fit to the first week could not be measured: {error}"]
    for row in rows.values():
        row |= {"misfit": None, "calibrated": None}
    for fit in fits:
        misfit, calibrated = map(fit.as_written, (fit.misfit, fit.calibrated))
        rows[fit.channel.id] |= {"misfit": misfit, "calibrated": calibrated}
    return [f"The model cannot fit: {reason}" for reason in [poor_fit(fits)] if reason]
