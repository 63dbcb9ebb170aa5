"""Where each node and link is drawn, also for a model that has no coordinates."""

from __future__ import annotations

import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.layout import Layout

_PIVOTS = 50


def node_positions(layout: Layout) -> Array:
    """Return (nodes, 2) coordinates; a node without any goes beside a neighbour."""
    xy = np.array([node.xy or (np.nan, np.nan) for node in layout.nodes], dtype=np.float64)
    known = np.isfinite(xy.sum(axis=1))
    if known.mean() < 0.5 or not np.ptp(xy[known], axis=0).any():
        return _invented(layout)
    pairs = np.concatenate([layout.ends, layout.ends[:, ::-1]])
    while len(edge := pairs[known[pairs[:, 0]] & ~known[pairs[:, 1]]]):
        xy[edge[:, 1]], known[edge[:, 1]] = xy[edge[:, 0]], True
    xy[~known] = xy[known].min(axis=0)
    return xy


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
