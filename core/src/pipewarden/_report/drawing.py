"""The geometry of a network's map: links, layers, sensors, findings and the pipes to search."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import cycle, pairwise
from typing import Any

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.layout import Layout, Link, Node
from pipewarden._kernel.results import Finding
from pipewarden._report import places
from pipewarden._report.charts import COLOURS
from pipewarden._report.positions import positions
from pipewarden._report.survey import SearchPipe, by_urgency, candidate_links, search_list
from pipewarden.figures import MapLayer

_SIDE, _MARGIN = 100_000, 6_000
"""The map's longer side and its margin, in units that are whole to keep the page small."""
_METERS = ("demand", "injection")
SHADES = (25, 50, 75, 90, 100)
"""A ranked pipe is shaded by the first of these chances, in per cent, that it is needed for."""


def shade(pipe: SearchPipe) -> int | None:
    """Return which of `SHADES` a pipe has, or `None` if it is unranked."""
    if pipe.probability is None or pipe.cumulative_probability is None:
        return None
    before = round(100 * (pipe.cumulative_probability - pipe.probability), 9)
    return next((percent for percent in SHADES if before < percent), SHADES[-1])


@attrs.frozen(eq=False)
class _Canvas:
    """The nodes and the links' courses in the map's units, with y downwards."""

    layout: Layout
    xy: Array
    courses: Sequence[Array]
    paths: Sequence[str]

    def point(self, item: Node | Link | Channel | None) -> list[int] | None:
        if isinstance(item, Channel):
            return self.point(places.sensor_element(self.layout, item))
        if isinstance(item, Link):
            point = places.halfway(self.courses[self.layout.link_index[item.id]])
        elif item:
            point = self.xy[self.layout.node_index[item.id]]
        return None if item is None else [round(value) for value in point.tolist()]

    def lines(self, links: Iterable[str]) -> str:
        index = self.layout.link_index
        return "".join(self.paths[index[link]] for link in links if link in index)

    def dots(self, items: Iterable[Node | Link | Channel | None]) -> str:
        # A line of no length would be left out of a PDF.
        return "".join(f"M{p[0]} {p[1]}h.1" for p in map(self.point, items) if p)


def _path(course: Array) -> str:
    points = course.astype(np.int64).tolist()
    steps = (f"l{x - x0} {y - y0}" for (x0, y0), (x, y) in pairwise(points))
    return f"M{points[0][0]} {points[0][1]}{''.join(steps)}"


def _layers(canvas: _Canvas, layers: Sequence[MapLayer]) -> list[dict[str, Any]]:
    # Orange is for warnings where there are any.
    warns = any(layer.style == "warning" for layer in layers)
    colours, drawn, layout = cycle(COLOURS[:1] + COLOURS[1 + warns :]), [], canvas.layout
    for layer in layers:
        nodes = [layout.node_index[node] for node in layer.nodes if node in layout.node_index]
        inside = np.flatnonzero(np.isin(layout.ends, nodes).all(axis=1))
        alone = np.setdiff1d(nodes, layout.ends[inside]).astype(np.intp)
        drawn.append(
            {
                "name": layer.name,
                "style": layer.style,
                "colour": {"warning": "#e08a00", "muted": "#55606b"}.get(layer.style)
                or next(colours),
                "lines": canvas.lines(layer.links or [layout.links[k].id for k in inside]),
                "dots": canvas.dots(layout.nodes[k] for k in alone),
            }
        )
    return drawn


def _area(canvas: _Canvas, finding: Finding, channels: Sequence[Channel]) -> list[tuple[str, str]]:
    """Return the class and the path of each part of where a finding may be, the best on top."""
    search = search_list(finding, canvas.layout)
    if search.ranked:
        return [
            (f"ranked s{percent}", canvas.lines(p.id for p in search.pipes if shade(p) == percent))
            for percent in reversed(SHADES)
        ]
    if finding.kind != "leak" and len(finding.candidates) < 2:
        return []
    if finding.kind == "sensor":
        path = canvas.dots(channel for channel in channels if channel.id in finding.candidates)
    else:
        path = canvas.lines(link.id for link in candidate_links(finding, canvas.layout))
    return [("candidates", path)] if path else []


def network_map(
    layout: Layout,
    channels: Sequence[Channel],
    findings: Sequence[Finding],
    layers: Sequence[MapLayer],
) -> dict[str, Any]:
    """Lay the map out. Its script reads the geometry from the paths, and the rest from `index`."""
    placed = positions(layout)
    everything = np.concatenate([placed.xy, *placed.courses])
    low, high = everything.min(axis=0), everything.max(axis=0)
    scale = _SIDE / (float(np.max(high - low)) or 1.0)

    def units(points: Array) -> Array:
        whole: Array = np.rint((points - (low[0], high[1])) * (scale, -scale) + _MARGIN)
        return whole

    courses = [units(points) for points in placed.courses]
    canvas = _Canvas(layout, units(placed.xy), courses, [_path(points) for points in courses])
    width, height = np.rint((high - low) * scale + 2 * _MARGIN).astype(np.int64).tolist()
    marks: list[dict[str, Any]] = [
        {
            "number": number,
            "finding": finding,
            "point": canvas.point(places.site(finding, layout, channels)),
            "area": _area(canvas, finding, channels),
        }
        for number, finding in by_urgency(findings)
    ]
    styles = {style.split()[0] for mark in marks for style, _ in mark["area"]}
    return {
        "width": width,
        "height": height,
        "links": "".join(canvas.paths),
        "nodes": canvas.dots(layout.nodes),
        "layers": _layers(canvas, layers),
        "supplies": canvas.dots(node for node in layout.nodes if node.fixed),
        "sensors": canvas.dots(c for c in channels if c.quantity not in _METERS),
        "meters": canvas.dots(c for c in channels if c.quantity in _METERS),
        "marks": marks,
        "styles": styles,
        "shades": SHADES,
        "invented": placed.invented,
        "index": {
            "metres": placed.metres and placed.metres / scale,
            "rough": placed.rough,
            "links": [link.id for link in layout.links],
            "lengths": [round(link.length) for link in layout.links],
            "linkKinds": {k: x.kind for k, x in enumerate(layout.links) if x.kind != "pipe"},
            "nodes": [node.id for node in layout.nodes],
            "nodeKinds": {k: x.kind for k, x in enumerate(layout.nodes) if x.kind != "junction"},
            "sensors": [
                [channel.id, f"{channel.quantity} at {channel.at}", point]
                for channel in channels
                if (point := canvas.point(channel))
            ],
        },
    }
