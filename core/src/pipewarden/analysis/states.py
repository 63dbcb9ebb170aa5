"""States that no sensor reports: links that controls switch, and tanks that are full or empty."""

from __future__ import annotations

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Mask
from pipewarden._kernel.readings import Readings
from pipewarden.analysis.episodes import runs
from pipewarden.analysis.roles import LIMIT_SIGMAS, measured_tanks
from pipewarden.capabilities import ControlHistory, SteadyState

_WIDEST_BAND = 0.01  # of a tank's depth, however noisy its gauge


def with_inferred_states(model: SteadyState, readings: Readings) -> Readings:
    """Add boundary readings for the switched links that have no sensor, and for each tank.

    A tank that rests within its gauge's noise of a limit is at that limit, and its level is set to
    it, so that this noise stays out of the balance.
    """
    if not isinstance(model, ControlHistory):
        return readings
    links = model.link_states(readings)
    values, channels, flags = readings.values.copy(), [*readings.channels, *links.channels], []
    for column, tank in measured_tanks(model, readings.channels).items():
        noise = LIMIT_SIGMAS * (readings.channels[column].sigma or 0.0)
        band = min(noise, _WIDEST_BAND * np.ptp(tank.levels)) + 1e-7
        full = _resting(tank.levels[-1] - values[:, column], band)
        empty = _resting(values[:, column] - tank.levels[0], band)
        values[full, column], values[empty, column] = tank.levels[[-1, 0]]
        channels.append(tank.at_limit)
        flags.append(full | empty)
    table = np.column_stack([values, links.values, *flags])
    return attrs.evolve(readings, values=table, channels=channels, repeats=())


def _resting(distance: Array, band: float) -> Mask:
    """Mark the readings at a limit, but for the first of each run, which may still be arriving."""
    resting = np.zeros(len(distance), dtype=np.bool_)
    for first, stop in runs(distance <= band, gap=1).tolist():
        resting[first + (first > 0) : stop] = True
    return resting & (distance <= 2 * band)
