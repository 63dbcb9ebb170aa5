"""Where each node and link is drawn, also for a model that has no coordinates."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.layout import Layout
from pipewarden._report.places import course

_PIVOTS = 50
_METRES_PER_DEGREE = 111_200.0
_TOLERANCE, _AGREEING = 1.25, 0.7
"""A map is to scale if that share of its pipes is drawn within that factor of their length."""


@attrs.frozen(eq=False)
class Positions:
    """The (nodes, 2) coordinates and each link's course, with `metres` in a unit if to scale."""

    xy: Array
    courses: list[Array]
    metres: float | None = None
    invented: bool = False


def node_coordinates(layout: Layout) -> Array:
    """Return (nodes, 2) coordinates as the model gives them, NaN where it gives none."""
    xy = [node.xy or (np.nan, np.nan) for node in layout.nodes]
    return np.array(xy, dtype=np.float64).reshape(-1, 2)


def positions(layout: Layout) -> Positions:
    """Place every node and link; a node without coordinates goes beside a neighbour."""
    xy = node_coordinates(layout)
    known = np.isfinite(xy.sum(axis=1))
    if known.mean() < 0.5 or not np.ptp(xy[known], axis=0).any():
        xy = _invented(layout)
        return Positions(xy, list(xy[layout.ends]), invented=True)
    pairs = np.concatenate([layout.ends, layout.ends[:, ::-1]])
    while len(edge := pairs[known[pairs[:, 0]] & ~known[pairs[:, 1]]]):
        xy[edge[:, 1]], known[edge[:, 1]] = xy[edge[:, 0]], True
    xy[~known] = xy[known].min(axis=0)
    courses = [course(layout, xy, link) for link in layout.links]
    if (np.abs(xy) <= (180, 90)).all():
        # These are degrees if, with the meridians drawn closer, a unit is as long as a degree.
        squeeze = np.array([np.cos(np.radians(np.median(xy[:, 1]))), 1.0])
        squeezed = [points * squeeze for points in courses]
        if 0.5 < np.median(_metres_per_unit(layout, squeezed)) / _METRES_PER_DEGREE < 2:
            return Positions(xy * squeeze, squeezed, _METRES_PER_DEGREE)
    ratios = _metres_per_unit(layout, courses)
    metres = float(np.median(ratios))
    agreeing = np.mean((ratios < metres * _TOLERANCE) & (ratios > metres / _TOLERANCE))
    return Positions(xy, courses, metres if agreeing >= _AGREEING else None)


def _metres_per_unit(layout: Layout, courses: Sequence[Array]) -> Array:
    """Return each pipe's length over its drawn length, or one NaN if there is no pipe."""
    drawn = np.array([np.hypot(*(points[1:] - points[:-1]).T).sum() for points in courses])
    both = (drawn > 0) & (layout.lengths > 0)
    return layout.lengths[both] / drawn[both] if both.any() else np.array([np.nan])


def _invented(layout: Layout) -> Array:
    """Lay the graph out by pivot scaling (Brandes and Pich, 2007), and relax a small one."""
    import networkx as nx

    graph = nx.Graph(layout.to_networkx())
    ids = [node.id for node in layout.nodes]
    if len(ids) < 3:
        return np.column_stack([np.arange(len(ids), dtype=np.float64), np.zeros(len(ids))])
    graph.add_edges_from((ids[0], min(part)) for part in list(nx.connected_components(graph)))
    pivots = ids[:: max(1, len(ids) // _PIVOTS)]
    hops = [nx.single_source_shortest_path_length(graph, pivot) for pivot in pivots]
    squares = np.array([[hop[id_] for hop in hops] for id_ in ids], dtype=np.float64) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    left, weights, _ = np.linalg.svd(squares, full_matrices=False)
    xy: Array = left[:, :2] * np.sqrt(weights[:2])
    if len(ids) > 200:
        return xy
    xy += 1e-2 * np.ptp(xy) * np.random.default_rng(0).standard_normal(xy.shape)
    relaxed = nx.kamada_kawai_layout(graph, pos=dict(zip(ids, xy, strict=True)))
    return np.array([relaxed[id_] for id_ in ids], dtype=np.float64)
