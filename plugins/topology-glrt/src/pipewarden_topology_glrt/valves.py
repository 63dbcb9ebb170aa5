"""The valves in question, and what each setting of them does to the graph."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import compress
from typing import TypeAlias, cast

import attrs
import networkx as nx
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import pipewarden as pw
from pipewarden.capabilities import SteadyState, Switchable

Changes: TypeAlias = frozenset[int]
"""A topology, as the positions of the links that stand otherwise than believed."""

BELIEVED: Changes = frozenset()

_REMEMBERED = 256  # Topologies; each snapshot of each step of a fit asks for the same ones.


@attrs.frozen(eq=False, slots=False)
class Valves:
    """A network as believed: which links are `open`, and the `suspects` that may not be."""

    network: SteadyState
    open: pw.Mask
    suspects: pw.Indices

    @classmethod
    def of(
        cls, network: SteadyState, names: Sequence[str] = (), reported: Mapping[str, bool] = {}
    ) -> Valves:
        """Suspect the named switches, or else all; `reported` states override the model's."""
        switches = cast("Switchable", network).switches
        if not switches:
            raise pw.InputError(
                f"{cast('pw.Network', network).name} has no valve, so there is no topology to "
                "verify. Mark the links that can be closed as valves."
            )
        for name in names:
            if name not in switches:
                raise pw.InputError(
                    f'option valves: no valve "{name}".{pw.did_you_mean(name, switches)}'
                )
        index = network.layout.link_index
        is_open = np.ones(len(index), dtype=bool)
        is_open[[index[name] for name, on in {**switches, **reported}.items() if not on]] = False
        suspects = np.unique([index[name] for name in names or switches])
        return cls(_switch(network, reported), is_open, suspects)

    @property
    def layout(self) -> pw.Layout:
        """The nodes and links."""
        return self.network.layout

    def name(self, link: int) -> str:
        """Return a link's id."""
        return self.layout.links[link].id

    def states(self, changes: Changes) -> pw.Mask:
        """Return which links are open after these changes."""
        states = self.open.copy()
        states[list(changes)] ^= True
        return states

    @cached_property
    def model(self) -> Callable[[Changes], SteadyState]:
        """Gives the network after some changes."""
        return lru_cache(_REMEMBERED)(
            lambda changes: _switch(self.network, {self.name(k): not self.open[k] for k in changes})
        )

    @cached_property
    def cut_off(self) -> Callable[[Changes], pw.Mask]:
        """Gives the nodes that some changes leave without a path to a supply."""
        return lru_cache(_REMEMBERED)(self._cut_off)

    @cached_property
    def bridges(self) -> Callable[[Changes], pw.Mask]:
        """Gives the open links that are the only way to some node, after some changes."""
        return lru_cache(_REMEMBERED)(self._bridges)

    def _cut_off(self, changes: Changes) -> pw.Mask:
        (start, end), size = self._ends[self.states(changes)].T, len(self.layout.nodes) + 1
        graph = coo_array((np.ones(len(start)), (start, end)), shape=(size, size))
        parts = connected_components(graph, directed=False)[1]
        return np.asarray((parts[:-1] != parts[-1]) & ~self.layout.fixed)

    def _bridges(self, changes: Changes) -> pw.Mask:
        live = self.states(changes) & ~self.cut_off(changes)[self.layout.ends[:, 0]]
        ends = [(min(pair), max(pair)) for pair in self._ends.tolist()]
        counts = Counter(compress(ends, live))
        single = {(min(p), max(p)) for p in nx.bridges(nx.Graph(list(counts)))}
        return np.asarray(live & [pair in single and counts[pair] == 1 for pair in ends])

    @cached_property
    def _ends(self) -> pw.Indices:
        """The links' ends, with all supplies merged into one further node."""
        ends = self.layout.ends
        return np.where(self.layout.fixed[ends], len(self.layout.nodes), ends)


def _switch(network: SteadyState, states: Mapping[str, bool]) -> SteadyState:
    return cast("SteadyState", cast("Switchable", network).switched(states)) if states else network
