"""Changes in series, for detectors that learn from the readings instead of solving a model."""

from __future__ import annotations

import numpy as np

from pipewarden._kernel.arrays import Array, Mask
from pipewarden.analysis.snapshots import known_mean

_FEWEST_STEPS = 3  # to an alarm, so that a spike of one or two readings raises none


def regression(values: Array, inputs: Array, learn: slice | Mask) -> Array:
    """Return what a linear fit on `inputs` (rows, k) leaves of `values`, in units of its rms.

    The fit has a constant, and it and its rms come from the complete rows among `learn`. An input
    that does not vary there is left out. A row with a gap gives NaN, and so do all rows if there
    are too few to learn from.
    """
    centred = inputs - known_mean(inputs[learn])
    spread = np.sqrt(known_mean(centred[learn] ** 2))
    varies = spread > 1e-9 * known_mean(np.abs(inputs[learn]))
    design = np.column_stack([np.ones(len(values)), centred[:, varies] / spread[varies]])
    rows = np.arange(len(values))[learn]
    rows = rows[np.isfinite(values[rows]) & np.isfinite(design[rows]).all(axis=1)]
    if len(rows) <= 2 * design.shape[1] or not np.ptp(values[rows]):
        return np.full(len(values), np.nan)
    errors = values - design @ np.linalg.lstsq(design[rows], values[rows])[0]
    return np.asarray(errors / max(errors[rows].std(), 1e-9 * values[rows].std()))


def cusum(steps: Array, limit: float) -> tuple[int, int, int] | None:
    """Sum each column of `steps`, never going below 0, until one sum reaches `limit`.

    This is Page's cumulative sum; take the slack from the steps first. It returns the row in which
    that sum began, the row of the alarm and the column, or `None`. A gap leaves a sum as it is, and
    no step counts for more than a third of the limit, so that a spike raises no alarm.
    """
    steps = np.nan_to_num(steps / limit * _FEWEST_STEPS)
    walk = np.cumsum(np.pad(steps.clip(-_FEWEST_STEPS, 1.0), ((1, 0), (0, 0))), axis=0)
    sums = (walk - np.minimum.accumulate(walk))[1:]
    reached = sums >= _FEWEST_STEPS - 1e-9
    if not reached.any():
        return None
    row = int(np.argmax(reached.any(axis=1)))
    starts = [int(np.flatnonzero(np.r_[0.0, own[:row]] == 0)[-1]) for own in sums.T]
    # Several may get there at once, at the fastest pace allowed: their whole steps then decide.
    totals = [steps[start : row + 1, column].sum() for column, start in enumerate(starts)]
    column = int(np.argmax(np.where(reached[row], totals, -np.inf)))
    return starts[column], row, column
