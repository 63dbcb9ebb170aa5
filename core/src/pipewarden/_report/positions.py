"""Where each node and link is drawn, also for a model that has no coordinates."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.layout import Layout
from pipewarden._report.places import course

_PIVOTS = 50
_STRETCHES = np.geomspace(1 / 3, 3, 111)
"""By how much x may have to be stretched against y, as degrees of longitude have to be."""
_MOST_PIPES = 70
_TRUE, _ROUGH = 1.25, 2.0
"""The factors within which that per cent of the pipes fit a true scale, and a rough one."""


@attrs.frozen(eq=False)
class Positions:
    """The (nodes, 2) coordinates and each link's course, with `metres` in a unit if to scale."""

    xy: Array
    courses: list[Array]
    metres: float | None = None
    rough: bool = False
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
    stretch, metres, misfit = _fit_scale(layout.lengths, courses)
    if misfit > _ROUGH:
        return Positions(xy, courses)
    stretched = [points * (stretch, 1.0) for points in courses]
    return Positions(xy * (stretch, 1.0), stretched, metres, rough=misfit > _TRUE)


def _fit_scale(lengths: Array, courses: Sequence[Array]) -> tuple[float, float, float]:
    """Return the stretch of x, the metres in a unit, and the factor by which most pipes fit."""
    steps = [points[1:] - points[:-1] for points in courses]
    dx, dy = np.concatenate([np.empty((0, 2)), *steps]).T
    link = np.repeat(np.arange(len(steps)), [len(step) for step in steps])

    def fit(stretch: float) -> tuple[float, float, float]:
        drawn = np.bincount(link, np.hypot(stretch * dx, dy), len(lengths))
        if not (pipes := (drawn > 0) & (lengths > 0)).any():
            return stretch, np.nan, np.inf
        ratios = np.log(lengths[pipes] / drawn[pipes])
        middle = np.median(ratios)
        misfit = np.percentile(np.abs(ratios - middle), _MOST_PIPES)
        return stretch, float(np.exp(middle)), float(np.exp(misfit))

    plain, best = fit(1.0), min(map(fit, _STRETCHES.tolist()), key=lambda found: found[2])
    # A schematic drawing also gains a little by some stretch, and is left as it was drawn.
    return best if best[2] <= _TRUE and best[2] ** 2 < plain[2] else plain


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
