"""The geometry of plots and of the timeline, ready for the template."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.clock import Clock, to_seconds
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.results import Finding
from pipewarden._report.axes import Axis
from pipewarden.figures import Band, Plot, Series

COLOURS = (
    *("#2563a8", "#d9730d", "#2f8f5b", "#8659b5", "#12919e", "#a8821a"),
    *("#c2549a", "#5f7a24", "#7b5a42", "#5468d4", "#5b6b7a", "#e0755f"),
)
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 540, 250, 66, 522, 10, 206
_MOST_POINTS = 1200


def _thinned(x: Array, y: Array) -> tuple[Array, Array]:
    """Keep the lowest and highest point of each short run, so that no peak is lost."""
    if len(x) <= _MOST_POINTS:
        return x, y
    run = -(-2 * len(x) // _MOST_POINTS)
    runs = np.pad(y, (0, -len(y) % run), constant_values=np.nan).reshape(-1, run)
    missing, starts = np.isnan(runs), run * np.arange(len(runs))
    lowest = np.where(missing, np.inf, runs).argmin(axis=1)
    highest = np.where(missing, -np.inf, runs).argmax(axis=1)
    keep = np.unique(np.concatenate([starts + lowest, starts + highest]))
    return x[keep], y[keep]


def _path(series: Series, across: Axis, up: Axis) -> str:
    steps, drawing = [], False
    for x, y in zip(*_thinned(across.pixels(series.x), up.pixels(series.y)), strict=True):
        present = bool(np.isfinite(x + y))
        if present:
            steps.append(f"L{x:.1f} {y:.1f}" if drawing else f"M{x:.1f} {y:.1f}h0")
        drawing = present and series.style != "points"
    return "".join(steps)


def _area(band: Band, across: Axis, up: Axis) -> str:
    """Outline each unbroken stretch of a band; thinning keeps its widest extent."""
    points = np.column_stack([across.pixels(band.x), up.pixels(band.low), up.pixels(band.high)])
    present = np.flatnonzero(np.isfinite(points.sum(axis=1)))
    run, outlines = max(1, -(-2 * len(points) // _MOST_POINTS)), []
    for rows in np.split(present, np.flatnonzero(np.diff(present) > run) + 1):
        if len(rows):
            x, bottom, top = points[rows].T
            starts = np.arange(0, len(rows), run)
            x = np.concatenate([x[starts], x[starts][::-1]])
            y = [np.maximum.reduceat(bottom, starts), np.minimum.reduceat(top, starts)[::-1]]
            corners = zip(x, np.concatenate(y), strict=True)
            outlines.append("M" + "L".join(f"{a:.1f} {b:.1f}" for a, b in corners) + "Z")
    return "".join(outlines)


def _bar(across: Axis, start: float, end: float) -> tuple[float, float]:
    left, right = np.clip(across.pixels(np.array([start, end])), across.first, across.last)
    return round(left, 1), round(max(right - left, 2.0), 1)


def _meets(span: tuple[float, float], xs: Array) -> bool:
    return bool((xs >= min(span)).any() and (xs <= max(span)).any())


def _colours(plot: Plot, on_map: Mapping[str, str]) -> list[str]:
    """Give a series the colour that its name has on the map, unless another has taken that."""
    chosen: list[str] = []
    for index, series in enumerate(plot.series):
        wishes = (on_map.get(series.name), *COLOURS)
        chosen.append(
            next((c for c in wishes if c and c not in chosen), COLOURS[index % len(COLOURS)])
        )
    return chosen


def chart(plot: Plot, colours: Mapping[str, str], clock: Clock) -> dict[str, Any]:
    """Lay a plot out; `colours` are those of the map's layers."""
    edges = [edge for band in plot.bands for edge in (band.low, band.high)]
    xs = np.concatenate(
        [plot.x_range or (), *(s.x for s in plot.series), *(b.x for b in plot.bands)]
    )
    ys = np.concatenate([plot.y_range or (), *(series.y for series in plot.series), *edges])
    across = Axis.around(xs, _LEFT, _RIGHT, plot.log_x)
    up = Axis.around(ys, _BOTTOM, _TOP, plot.log_y, margin=0.05)
    return {
        "plot": plot,
        "box": {"width": _WIDTH, "height": _HEIGHT, "left": _LEFT, "right": _RIGHT}
        | {"top": _TOP, "bottom": _BOTTOM},
        "x_ticks": across.ticks(7, clock if plot.dated else None),
        "y_ticks": up.ticks(6),
        "spans": [_bar(across, *span) for span in plot.spans if _meets(span, xs)],
        "bands": [(band, _area(band, across, up)) for band in plot.bands],
        "curves": [
            (series, colour, _path(series, across, up))
            for series, colour in zip(plot.series, _colours(plot, colours), strict=True)
        ],
    }


def period(finding: Finding, readings: Readings) -> tuple[float, float]:
    """Return from when to when a finding lasts within a record, in seconds."""
    start = finding.detected if finding.start is None else finding.start
    return (
        readings.times[0] if start is None else to_seconds(start),
        readings.times[-1] if finding.end is None else to_seconds(finding.end),
    )


def timeline(findings: Sequence[tuple[int, Finding]], readings: Readings) -> dict[str, Any]:
    """Lay out one bar for each numbered finding, with a mark where it was detected."""
    across = Axis.around(readings.times[[0, -1]], 210, 1080)
    bars = []
    for number, finding in findings:
        seen = None if finding.detected is None else to_seconds(finding.detected)
        mark = None if seen is None else _bar(across, seen, seen)[0]
        bars.append((number, finding, *_bar(across, *period(finding, readings)), mark))
    if readings.dated:
        return {"bars": bars, "ticks": across.ticks(12, readings.clock)}
    return {"bars": bars, "ticks": [(x, f"{label} s") for x, label in across.ticks(10)]}
