"""A noise level for each sensor that the user gave none."""

from __future__ import annotations

import attrs
import numpy as np

from pipewarden._api.expectation import typical
from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.choosing import sensor_of
from pipewarden._kernel.readings import Readings

_FEWEST = 20


def with_default_sigma(channel: Channel, values: Array) -> Channel:
    """Fill in the instrument's usual noise, judging its range by the first readings only."""
    if channel.sigma is not None:
        return channel
    size = np.nan_to_num(typical(np.abs(values[np.isfinite(values)][:_FEWEST])))
    return attrs.evolve(channel, sigma=sensor_of(channel).default_sigma(float(size)))


def _scatter(values: Array) -> float | None:
    """Estimate white noise from second differences, which remove a smooth signal."""
    bends = np.diff(values, 2)
    bends = bends[np.isfinite(bends)]
    if len(bends) < _FEWEST:
        return None
    # For Gaussian noise, second differences have a median magnitude of 0.6745 sqrt(6) sigma.
    sigma = float(np.median(np.abs(bends)) / (0.6745 * np.sqrt(6)))
    return sigma if sigma > 1e-9 * np.nanmax(np.abs(values)) else None


def with_sigmas(readings: Readings, baseline: Readings | None) -> tuple[Channel, ...]:
    """Return the channels with every sigma given, estimated from the baseline, or by default."""
    channels = []
    for column, channel in enumerate(readings.channels):
        if channel.sigma is None and baseline is not None:
            channel = attrs.evolve(channel, sigma=_scatter(baseline.values[:, column]))
        channels.append(with_default_sigma(channel, readings.values[:, column]))
    return tuple(channels)
