"""Filling gaps from the readings before and after, and from the sensors on either side."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

import pipewarden as pw


def in_time(times: pw.Array, values: pw.Array) -> pw.Array:
    """Join one sensor's readings by straight lines, and hold its first and last beyond them."""
    known = ~np.isnan(values)
    return np.interp(times, times[known], values[known]) if known.any() else values.copy()


def hold_last(values: pw.Array) -> pw.Array:
    """Fill each gap with the reading before it, or with the first; for a status."""
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return values.copy()
    before = np.searchsorted(known, np.arange(len(values)), side="right") - 1
    return values[known[np.maximum(before, 0)]]


def along_pipe(channels: Sequence[pw.Channel], values: pw.Array) -> pw.Array:
    """Interpolate every reading between the nearest others of its quantity on both sides.

    `values` has the shape (times, sensors). The result is NaN where one side has no reading.
    """
    places = np.array([float(channel.at) for channel in channels])
    quantities = np.array([channel.quantity for channel in channels])
    result = np.full(values.shape, np.nan)
    for k in np.flatnonzero(np.isnan(values).any(axis=0)):
        kin = np.flatnonzero((quantities == quantities[k]) & (np.arange(len(places)) != k))
        kin = kin[np.argsort(np.abs(places[kin] - places[k]), kind="stable")]
        upstream, downstream = kin[places[kin] <= places[k]], kin[places[kin] >= places[k]]
        if len(upstream) and len(downstream):
            rows = np.arange(len(values))
            up, down = (
                side[np.isnan(values[:, side]).argmin(axis=1)] for side in (upstream, downstream)
            )
            share = (places[k] - places[up]) / np.maximum(places[down] - places[up], 1e-9)
            result[:, k] = (1 - share) * values[rows, up] + share * values[rows, down]
    return result


def anchor_to_readings(
    times: pw.Array, values: pw.Array, guide: pw.Array, reach: int = 15
) -> pw.Array:
    """Shift a `guide` to meet one sensor's own readings, averaged over `reach` on either side."""
    misses = values - guide
    known = np.flatnonzero(~np.isnan(misses))
    if not len(known):
        return guide
    sums = np.concatenate([[0.0], np.cumsum(misses[known])])
    after = np.searchsorted(known, np.arange(len(times)))
    low, high = np.maximum(after - reach, 0), np.minimum(after + reach, len(known))
    earlier = (sums[after] - sums[low]) / np.maximum(after - low, 1)
    later = (sums[high] - sums[after]) / np.maximum(high - after, 1)
    share = np.interp(times, times[known], np.arange(len(known))) - (after - 1)
    share[after == len(known)] = 0.0
    return np.asarray(guide + (1 - share) * earlier + share * later)
