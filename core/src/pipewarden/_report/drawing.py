"""The geometry of the map: links, layers, sensors and findings."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.layout import Layout
from pipewarden._kernel.network import Network
from pipewarden._kernel.results import Finding
from pipewarden._report.charts import COLOURS
from pipewarden._report.positions import node_positions
from pipewarden.capabilities import Graph, SinglePipe
from pipewarden.figures import MapLayer

_WIDTH, _TALLEST, _MARGIN = 1100.0, 620.0, 36.0
_ON_LINKS = ("flow", "status", "topology", "actuator")
"""Quantities and kinds of finding that mean the link, where a node has the same id."""


@attrs.frozen(eq=False)
class _Canvas:
    """Pixels of each node and of each link's course; `length` is set for a single pipe."""

    nodes: dict[str, Array]
    links: dict[str, Array]
    height: float
    length: float | None = None

    def point(self, place: str | float | None, kind: str = "") -> Array | None:
        if self.length is not None:
            try:
                share = float(place if place is not None else "") / self.length
            except ValueError:
                return None
            return np.array([_MARGIN + share * (_WIDTH - 2 * _MARGIN), self.height / 2])
        if place in self.links and (kind in _ON_LINKS or place not in self.nodes):
            course = self.links[str(place)]
            middle: Array = (course[(len(course) - 1) // 2] + course[len(course) // 2]) / 2
            return middle
        return self.nodes.get(str(place))

    def lines(self, links: Iterable[str | float]) -> str:
        courses = (self.links[str(link)] for link in links if link in self.links)
        return "".join("M" + "L".join(f"{x:.2f} {y:.2f}" for x, y in c) for c in courses)


def _dots(points: Iterable[Array | None]) -> str:
    return "".join(f"M{p[0]:.2f} {p[1]:.2f}h0" for p in points if p is not None)


def _network_canvas(layout: Layout) -> _Canvas:
    xy = node_positions(layout)
    low, size = xy.min(axis=0), np.ptp(xy, axis=0)
    scale = np.min((np.array([_WIDTH, _TALLEST]) - 2 * _MARGIN) / np.maximum(size, 1e-12))
    height = float(size[1] * scale + 2 * _MARGIN)

    def pixels(points: Array) -> Array:
        placed: Array = (points - low - size / 2) * (scale, -scale) + (_WIDTH / 2, height / 2)
        return placed

    links = {
        link.id: pixels(np.array([xy[start], *link.bends, xy[end]]))
        for link, (start, end) in zip(layout.links, layout.ends, strict=True)
    }
    return _Canvas(dict(zip(layout.node_index, pixels(xy), strict=True)), links, height)


def _layers(canvas: _Canvas, layout: Layout, layers: Sequence[MapLayer]) -> list[dict[str, Any]]:
    # Orange is for warnings where there are any.
    warns = any(layer.style == "warning" for layer in layers)
    colours, drawn = cycle(COLOURS[:1] + COLOURS[1 + warns :]), []
    for layer in layers:
        nodes = set(layer.nodes)
        inside = [link.id for link in layout.links if link.start in nodes and link.end in nodes]
        drawn.append(
            {
                "name": layer.name,
                "style": layer.style,
                "colour": {"warning": "#e08a00", "muted": "#55606b"}.get(layer.style)
                or next(colours),
                "lines": canvas.lines(layer.links or inside),
                "dots": _dots(canvas.nodes.get(node) for node in layer.nodes),
            }
        )
    return drawn


def drawing(
    network: Network,
    channels: Sequence[Channel],
    findings: Sequence[Finding],
    layers: Sequence[MapLayer],
) -> dict[str, Any] | None:
    """Lay the map out, if the model has a shape."""
    if isinstance(network, Graph):
        layout = network.layout
        canvas = _network_canvas(layout)
    elif isinstance(network, SinglePipe):
        layout = Layout((), ())
        course = np.array([[_MARGIN, 50.0], [_WIDTH - _MARGIN, 50.0]])
        canvas = _Canvas({}, {"": course}, 100.0, network.length)
    else:
        return None
    sensors = {c.id: canvas.point(c.at, c.quantity) for c in channels}
    marks = []
    for number, finding in enumerate(findings, start=1):
        at_sensor = finding.kind == "sensor"
        places = [finding.location, *finding.candidates]
        first, *others = (
            sensors.get(str(place)) if at_sensor else canvas.point(place, finding.kind)
            for place in places
        )
        lines = (
            ""
            if at_sensor
            else canvas.lines(p for p in finding.candidates if p not in canvas.nodes)
        )
        marks.append((number, finding, first, lines + _dots(others)))
    return {
        "width": _WIDTH,
        "height": round(canvas.height),
        "lines": canvas.lines(canvas.links),
        "layers": _layers(canvas, layout, layers),
        "nodes": [(id_, _dots([xy])) for id_, xy in canvas.nodes.items()][:3000],
        "supplies": [(n, _dots([canvas.nodes[n.id]])) for n in layout.nodes if n.fixed],
        "sensors": [(c, _dots([sensors[c.id]])) for c in channels],
        "findings": marks,
    }
