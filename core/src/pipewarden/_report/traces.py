"""Plots of each sensor's readings against the model, the most telling first."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pipewarden._kernel.arrays import Mask
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.results import Result
from pipewarden._report.charts import period
from pipewarden._report.places import metres_along, network_of
from pipewarden._report.wording import place_text
from pipewarden.capabilities import SinglePipe
from pipewarden.figures import Plot, Series

MOST = 40


class RepairedRecord(Protocol):
    """What the page shows of a repair."""

    @property
    def readings(self) -> Readings:
        """The whole record, mended."""

    @property
    def replaced(self) -> Mask:
        """Which of its values were replaced."""

    def summary(self) -> str:
        """Say how much was replaced."""


def _misfits(result: Result, readings: Readings) -> list[float]:
    """Rank sensors by their mean squared misfit, with customer meters last."""
    misfits = []
    for k, channel in enumerate(readings.channels):
        errors = np.empty(0)
        if result.estimate is not None and channel.sigma and channel.quantity != "demand":
            errors = (readings.values[:, k] - result.estimate[:, k]) / channel.sigma
        errors = errors[np.isfinite(errors)]
        misfits.append(float(np.mean(errors**2)) if len(errors) else 0.0)
    return misfits


def _title(channel: Channel, result: Result) -> str:
    place = metres_along(channel.at) if isinstance(network_of(result), SinglePipe) else channel.at
    where = f" at {place_text(place)}" if place not in (None, "", channel.id) else ""
    return f"{channel.id}: {channel.quantity}{where}"


def traces(result: Result, readings: Readings, repair: RepairedRecord | None) -> list[Plot]:
    """Return plots of up to `MOST` sensors: those that a finding names, then the worst fit."""
    faults = [finding for finding in result.findings if finding.kind == "sensor"]
    named = {finding.location for finding in result.findings}
    misfits = _misfits(result, readings)
    order = sorted(range(len(misfits)), key=lambda k: (readings.ids[k] not in named, -misfits[k]))
    plots = []
    for k in order[:MOST]:
        channel, times = readings.channels[k], readings.times
        curves = {"reading": readings.values[:, k]}
        if result.estimate is not None:
            curves["model"] = result.estimate[:, k]
        series = []
        for name, values in curves.items():
            # A sensor that is read less often than others would otherwise be all gaps.
            there = np.isfinite(values)
            shown = there if np.sum(there[1:] & there[:-1]) < there.sum() / 2 else slice(None)
            if there.any():
                series.append(Series(name, times[shown], channel.from_si(values[shown])))
        if repair and (replaced := repair.replaced[:, repair.readings.index(channel.id)]).any():
            mended = repair.readings.select([channel.id])
            values = mended.channels[0].from_si(mended.values[replaced, 0])
            series.append(Series("repaired", mended.times[replaced], values, "points"))
        plots.append(
            Plot(
                _title(channel, result),
                series,
                x_label="" if readings.dated else "Time (s)",
                y_label=channel.unit or "",
                dated=readings.dated,
                spans=[period(f, readings) for f in faults if f.location == channel.id],
            )
        )
    return plots
