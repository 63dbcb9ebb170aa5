"""Where things are: in a network of nodes and links, or along one pipe."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

from pipewarden._kernel.layout import Layout


@runtime_checkable
class Graph(Protocol):
    """Nodes and links with lengths and coordinates. A sensor stands at a node or link id."""

    @property
    def layout(self) -> Layout:
        """The nodes and links."""


@runtime_checkable
class SinglePipe(Protocol):
    """One pipe. A sensor stands at `float(channel.at)` metres from its upstream end."""

    @property
    def length(self) -> float:
        """The pipe's length in metres."""
