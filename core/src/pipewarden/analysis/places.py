"""Where a leak is: the probability of each pipe, the candidates, and the order for a crew."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices
from pipewarden._kernel.layout import Layout

CONFIDENCE = 0.95
"""The probability that the candidates hold the leak."""
_MOST_WEIGHED = 200  # nodes, when choosing the central one


@attrs.frozen(eq=False, slots=False)
class Places:
    """The `probabilities` that a leak lies on each link of a layout.

    `positions` is where along each link it is expected, from 0 at the start to 1 at the end.
    """

    layout: Layout
    probabilities: Array
    positions: Array | float = 0.5

    @classmethod
    def of(cls, layout: Layout, at_nodes: Array, at_middles: Array | None = None) -> Places:
        """Weigh the pipes by the log likelihood of a leak at each node and each link's middle.

        Beforehand, half of the probability goes by length and half by number: joints fail too.
        """
        start, end = at_nodes[layout.ends].T
        middle = (start + end) / 2 if at_middles is None else at_middles
        logs = np.stack([start, middle, end])
        pipes = np.array([link.kind == "pipe" for link in layout.links], dtype=np.bool_)
        if not np.isfinite(logs[:, pipes]).any():
            pipes[:] = True
        likelihoods = np.exp(np.minimum(logs - logs[:, pipes].max(), 0.0))
        prior = pipes * (layout.lengths + (layout.lengths[pipes].mean() or 1.0))
        along = [0.25, 0.5, 0.25] @ likelihoods
        positions = [0.0, 0.25, 0.25] @ likelihoods / np.maximum(along, 1e-300)
        return cls(layout, prior * along / (prior @ along), positions)

    @cached_property
    def ranked(self) -> Indices:
        """The links of some probability, in the order that finds the leak in the fewest metres."""
        density = self.probabilities / np.maximum(self.layout.lengths, 1.0)
        return np.argsort(-density, kind="stable")[: np.count_nonzero(density)]

    def holding(self, probability: float = CONFIDENCE) -> Indices:
        """Return the first `ranked` links, as many as hold the leak with this probability."""
        held = np.cumsum(self.probabilities[self.ranked])
        return self.ranked[: np.searchsorted(held, probability) + 1]

    @property
    def centre(self) -> int:
        """The node from which a crew that works outwards can expect to search the least pipe."""
        layout = self.layout
        by_node = np.bincount(layout.ends.ravel(), self.probabilities.repeat(2), len(layout.nodes))
        nodes = np.argsort(-by_node, kind="stable")[: min(np.count_nonzero(by_node), _MOST_WEIGHED)]
        start, end = np.minimum(layout.distances(nodes), layout.lengths.sum())[
            :, layout.ends
        ].transpose(2, 0, 1)
        distances = start + (end - start) * self.positions
        outwards = np.argsort(distances, axis=1)
        searched = np.cumsum(layout.lengths[outwards], axis=1) * self.probabilities[outwards]
        return int(nodes[np.argmin(searched.sum(axis=1) + distances @ self.probabilities)])

    def nodes(self, probability: float = CONFIDENCE) -> list[str]:
        """List the ends of the links `holding` the leak, those of the first link first."""
        ends = self.layout.ends[self.holding(probability)].ravel().tolist()
        return [self.layout.nodes[node].id for node in dict.fromkeys(ends)]

    @property
    def candidates(self) -> list[str]:
        """The ends of the pipes that hold the leak with 95 % probability, then those pipes."""
        # EPANET lets a pipe bear the id of a node, which would then be read as that node.
        pipes = (self.layout.links[link].id for link in self.holding())
        return self.nodes() + [id_ for id_ in pipes if id_ not in self.layout.node_index]

    @property
    def details(self) -> dict[str, Any]:
        """A finding's `pipes` in the order to search, and its `survey_length` in metres."""
        links, lengths = self.layout.links, self.layout.lengths
        return {
            "pipes": [
                {"id": links[link].id, "probability": float(f"{self.probabilities[link]:.4g}")}
                for link in self.holding()
            ],
            "survey_length": {
                str(percent): round(float(lengths[self.holding(percent / 100)].sum()), 1)
                for percent in (50, 90)
            },
        }
