"""Roughly what the model expects its sensors to read, for judging units and signs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import PipewardenError
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.scenario import Scenario
from pipewarden.capabilities import Simulation, SteadyState

_SNAPSHOTS = 7


def expected_values(network: Network, readings: Readings, channels: Sequence[Channel]) -> Array:
    """Return SI values, shape (snapshots, channels), from the model's file alone; NaN if unknown.

    No reading serves as a boundary, since any of them may be the one in the wrong unit.
    """
    expected = np.full((_SNAPSHOTS, len(channels)), np.nan)
    columns = [k for k, channel in enumerate(channels) if channel.quantity in network.units.si]
    known = [channels[k] for k in columns]
    if known and isinstance(network, SteadyState):
        # Golden-ratio steps fall on different times of day, however long the record is.
        rows = np.unique((np.arange(_SNAPSHOTS) * 0.618034 % 1 * len(readings)).astype(np.intp))
        times = network.model_times(readings.rows(rows))
        demands = network.expected_demands(times)
        for row, time in enumerate(times):
            try:
                expected[row, columns] = network.solve(demands.at(row), time=time).read(known)
            except PipewardenError:
                continue
    elif known and isinstance(network, Simulation):
        at_rest = Scenario(
            network.usual_record()[1] * np.arange(_SNAPSHOTS, dtype=np.float64), quiet=True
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
