"""Statistics along the first axis that pass over gaps, fast and without warnings."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import pipewarden as pw

_SHORT, _WIDE = 16, 2000

SINGLE: Any = np.float32
"""Ample for flows, and it halves the time and the saved state. Times stay in double precision."""


def count(values: pw.Array) -> pw.Indices:
    """Count the values that are there."""
    return np.asarray(np.add.reduce(values == values, axis=0, dtype=np.int32))


def mean(values: pw.Array) -> pw.Array:
    """Return the mean, or NaN of no values."""
    return ratio(np.asarray(np.where(np.isnan(values), 0, values).sum(axis=0)), count(values))


def ratio(above: pw.Array, below: pw.Array | pw.Indices) -> pw.Array:
    """Divide, with NaN where the divisor is not positive."""
    return np.asarray(above / np.where(below > 0, below, np.nan).astype(above.dtype, copy=False))


def quantile(values: pw.Array, share: float) -> pw.Array:
    """Return an interpolated quantile, many times faster than `np.nanquantile`."""
    if values.ndim == 1:
        known = sorted(value for value in values.tolist() if not math.isnan(value)) or [math.nan]
        whole, rest = divmod(share * (len(known) - 1), 1)
        below, above = known[int(whole)], known[int(whole) + (rest > 0)]
        return np.asarray(below + rest * (above - below))
    table = values.reshape(len(values), -1)
    position = share * np.maximum(count(table) - 1, 0)
    lower, width = position.astype(np.intp), table.shape[1]
    part = (position - lower).astype(table.dtype)
    ordered, cells = _sorted(table).ravel(), lower * width + np.arange(width)
    low, high = ordered.take(cells), ordered.take(cells + width * (part > 0))
    return np.asarray(low + part * (high - low)).reshape(values.shape[1:])


def _sorted(table: pw.Array) -> pw.Array:
    """Sort each column, gaps last. Many short columns go fastest by swaps of whole rows."""
    if len(table) > _SHORT or table.shape[1] < _WIDE:
        return np.sort(table, axis=0)
    table = table.copy()
    for turn in range(len(table)):  # an odd-even transposition sort
        upper, lower = table[turn % 2 : -1 : 2], table[turn % 2 + 1 :: 2]
        upper[:], lower[:] = np.fmin(upper, lower), np.maximum(upper, lower)
    return table


def median(values: pw.Array) -> pw.Array:
    """Return the median."""
    return quantile(values, 0.5)


def running_median(values: pw.Array, width: int) -> pw.Array:
    """Return the median of the rows around each; at either end it is that of the end's rows."""
    width = min(width, len(values))
    medians = median(np.moveaxis(sliding_window_view(values, width, axis=0), 2, 0))
    return np.pad(medians, ((width // 2, (width - 1) // 2), (0, 0)), mode="edge")


def spread(errors: pw.Array, share: float = 0.85) -> pw.Array:
    """Return the standard deviation of the Gaussian that has this share within the same bounds."""
    return quantile(np.abs(errors), share) / NormalDist().inv_cdf((1 + share) / 2)


def latest(values: pw.Array, most: int) -> pw.Array:
    """Return the mean of the last values that are there, at most so many."""
    later = np.cumsum(np.isfinite(values[::-1]), axis=0)[::-1]
    return mean(np.where(later <= most, values, np.nan))
