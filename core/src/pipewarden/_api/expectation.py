"""Roughly what the model expects its sensors to read, for judging units and signs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pipewarden._kernel.arrays import Array, Indices
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import PipewardenError
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.scenario import Scenario
from pipewarden.capabilities import Simulation, SteadyState

_SNAPSHOTS = 9
_DAY = 86_400.0


def sample_rows(readings: Readings) -> Indices:
    """Return a few rows that are spread over the times of day, and over the days of the record."""
    filled = np.isfinite(readings.values).sum(axis=1)
    rows = np.flatnonzero(filled >= filled.max(initial=0) / 2)
    by_clock = rows[np.argsort(readings.wall_times[rows] % _DAY, kind="stable")]
    parts = [np.sort(part) for part in np.array_split(by_clock, _SNAPSHOTS) if len(part)]
    # Golden-ratio steps fall on different days.
    return np.unique([part[int(k * 0.618 % 1 * len(part))] for k, part in enumerate(parts)])


def expected_values(
    network: Network, readings: Readings, channels: Sequence[Channel], load: float = 1.0
) -> Array:
    """Return SI values at the `sample_rows`, from the model's file alone; NaN where unknown.

    No reading serves as a boundary, since any of them may be the one in the wrong unit. `load`
    multiplies the demands.
    """
    rows = sample_rows(readings)
    expected = np.full((len(rows), len(channels)), np.nan)
    columns = [k for k, channel in enumerate(channels) if channel.quantity in network.units.si]
    known = [channels[k] for k in columns]
    if known and isinstance(network, SteadyState):
        times = network.model_times(readings.rows(rows))
        demands = network.expected_demands(times)
        for row, time in enumerate(times):
            try:
                expected[row, columns] = network.solve(load * demands.at(row), time=time).read(
                    known
                )
            except PipewardenError:
                continue
    elif known and isinstance(network, Simulation):
        at_rest = Scenario(
            network.usual_record()[1] * np.arange(len(rows), dtype=np.float64), quiet=True
        )
        try:
            expected[:, columns] = network.simulate(at_rest, known, np.random.default_rng(0))
        except PipewardenError:
            return expected
    return expected


def typical(values: Array) -> float:
    """Return the median of the values that are there, or NaN."""
    present = values[np.isfinite(values)]
    return float(np.median(present)) if len(present) else np.nan
