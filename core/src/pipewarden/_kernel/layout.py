"""Nodes and links, as the graph capability hands them out."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden._kernel.services import service

if TYPE_CHECKING:
    import networkx as nx


@attrs.frozen
class Node:
    """A place where links meet.

    `kind` is `junction` for an ordinary node, else the model's word (`tank`, `reservoir`,
    `source`). A `fixed` node has its pressure held and supplies whatever the rest draws.
    """

    id: str
    kind: str = "junction"
    fixed: bool = False
    elevation: float = 0.0
    xy: tuple[float, float] | None = None


@attrs.frozen
class Link:
    """A connection whose flow counts positive from `start` to `end`.

    `kind` is `pipe`, or the model's word (`pump`, `valve`, `compressor`). `length` is in metres,
    and 0 for what has none. `bends` are the map coordinates between the two ends.
    """

    id: str
    start: str
    end: str
    kind: str = "pipe"
    length: float = 0.0
    diameter: float | None = None
    bends: tuple[tuple[float, float], ...] = ()


@attrs.frozen(slots=False, eq=False, repr=False)
class Layout:
    """The nodes and links of a network. Every array over nodes or links follows this order."""

    nodes: tuple[Node, ...]
    links: tuple[Link, ...]

    @cached_property
    def node_index(self) -> Mapping[str, int]:
        """The position of each node id."""
        return {node.id: index for index, node in enumerate(self.nodes)}

    @cached_property
    def link_index(self) -> Mapping[str, int]:
        """The position of each link id."""
        return {link.id: index for index, link in enumerate(self.links)}

    @cached_property
    def ends(self) -> Indices:
        """The start and end node of each link, shape (links, 2)."""
        pairs = [(self.node_index[link.start], self.node_index[link.end]) for link in self.links]
        return np.array(pairs, dtype=np.intp).reshape(-1, 2)

    @cached_property
    def lengths(self) -> Array:
        """Each link's length in metres."""
        return np.array([link.length for link in self.links], dtype=np.float64)

    @cached_property
    def fixed(self) -> Mask:
        """Which nodes have their pressure held."""
        return np.array([node.fixed for node in self.nodes], dtype=np.bool_)

    @cached_property
    def _shortest_links(self) -> object:
        # A sparse matrix would add parallel links up, so keep only the shortest of them.
        by_length = np.argsort(self.lengths, kind="stable")
        pairs, first = np.unique(np.sort(self.ends[by_length]), axis=0, return_index=True)
        rows, columns = pairs.astype(np.int32).T
        size = len(self.nodes)
        entries = (self.lengths[by_length][first], (rows, columns))
        return service("sparse_matrix")(entries, shape=(size, size))

    def distances(self, sources: Indices, limit: float = np.inf) -> Array:
        """Return metres along links from each source node to every node; inf beyond `limit`."""
        dijkstra = service("shortest_paths")
        found = dijkstra(self._shortest_links, directed=False, indices=sources, limit=limit)
        return np.asarray(found, dtype=np.float64)

    def to_networkx(self) -> nx.MultiGraph[str]:
        """Return an undirected multigraph whose edge keys are the link ids."""
        graph: nx.MultiGraph[str] = service("multigraph")()
        for node in self.nodes:
            graph.add_node(node.id, kind=node.kind, elevation=node.elevation, xy=node.xy)
        for link in self.links:
            graph.add_edge(link.start, link.end, key=link.id, kind=link.kind, length=link.length)
        return graph
