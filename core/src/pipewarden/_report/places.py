"""What the ids in a finding mean, given that a pipe may bear the id of a node."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.layout import Layout, Link, Node
from pipewarden._kernel.network import Network
from pipewarden._kernel.results import Finding, Result
from pipewarden.capabilities import Graph

_ON_LINKS = ("flow", "status", "topology", "actuator")
"""Quantities and kinds of finding that mean the link, where a node has the same id."""


def layout_of(network: Network | None) -> Layout:
    """Return the model's nodes and links, of which a single pipe or no model has none."""
    return network.layout if isinstance(network, Graph) else Layout((), ())


def network_of(result: Result) -> Network | None:
    """Return the model that the result was found on."""
    return result.case.network if result.case else None


def current_place(finding: Finding) -> str | float | None:
    """Return the best place by all readings so far, which may be better than the one reported."""
    return next(
        filter(_is_place, [finding.details.get("refined_location"), finding.location]), None
    )


def _is_place(place: object) -> bool:
    return isinstance(place, str) or (isinstance(place, Real) and bool(np.isfinite(float(place))))


def current_candidates(finding: Finding) -> Sequence[str | float]:
    """Return the candidates that go with the current place."""
    refined = finding.details.get("refined_candidates")
    given = refined if isinstance(refined, list | tuple) else ()
    # The first candidates are out of date once the place has moved away from them.
    current = current_place(finding) in (None, finding.location, *finding.candidates)
    return list(filter(_is_place, given or (finding.candidates if current else ())))


def ranked_pipes(finding: Finding) -> dict[str, float]:
    """Return the probability of each pipe in the order of search, if the detector gives them."""
    pipes = finding.details.get("pipes")
    if not isinstance(pipes, list | tuple) or not all(map(_is_ranked_pipe, pipes)):
        return {}
    return {str(pipe["id"]): float(pipe["probability"]) for pipe in pipes}


def _is_ranked_pipe(pipe: object) -> bool:
    if not isinstance(pipe, Mapping) or "id" not in pipe:
        return False
    probability = pipe.get("probability")
    return isinstance(probability, Real) and bool(np.isfinite(float(probability)))


def interval(finding: Finding) -> tuple[float, float] | None:
    """Return between which metres of a single pipe the finding lies, if the detector says."""
    match finding.details.get("interval_m"):
        case [int() | float() as low, int() | float() as high] if np.isfinite(low + high):
            return float(low), float(high)
    return None


def metres_along(place: str | float | None) -> float | None:
    """Read a place on a single pipe."""
    try:
        return None if place is None or not np.isfinite(float(place)) else float(place)
    except ValueError:
        return None


def names_links(finding: Finding, layout: Layout) -> bool:
    """Tell whether an id of this finding that both a node and a link bear means the link."""
    if finding.kind in _ON_LINKS:
        return True
    ids = [current_place(finding), *current_candidates(finding)]
    return all(id_ in layout.link_index for id_ in ids) and not all(
        id_ in layout.node_index for id_ in ids
    )


def element(layout: Layout, place: str | float | None, link_first: bool) -> Node | Link | None:
    """Return the node or link with this id."""
    node, link = layout.node_index.get(str(place)), layout.link_index.get(str(place))
    if link is not None and (link_first or node is None):
        return layout.links[link]
    return None if node is None else layout.nodes[node]


def sensor_element(layout: Layout, channel: Channel) -> Node | Link | None:
    """Return the node or link at which a sensor stands."""
    return element(layout, channel.at, channel.quantity in _ON_LINKS)


def site(
    finding: Finding, layout: Layout, channels: Sequence[Channel]
) -> Node | Link | Channel | None:
    """Return where to mark a finding: at a node, on a link, or at the sensor that it names."""
    place = current_place(finding)
    if finding.kind != "sensor":
        # A ranked pipe is meant, unless the id also stands in a list of candidate nodes.
        candidates = current_candidates(finding)
        node = place in candidates and any(id_ not in layout.link_index for id_ in candidates)
        link_first = (place in ranked_pipes(finding) and not node) or names_links(finding, layout)
        if found := element(layout, place, link_first):
            return found
    named = (place, finding.details.get("sensor"))
    return next(
        (c for id_ in named for c in channels if isinstance(id_, str) and c.id == id_), None
    )


def course(layout: Layout, xy: Array, item: Node | Link) -> Array:
    """Return the points along a link, or the one point of a node, given the nodes' `xy`."""
    if isinstance(item, Node):
        return xy[[layout.node_index[item.id]]]
    start, end = layout.node_index[item.start], layout.node_index[item.end]
    return np.array([xy[start], *item.bends, xy[end]])


def halfway(points: Array) -> Array:
    """Return the point halfway along a course."""
    along = np.concatenate([[0.0], np.cumsum(np.hypot(*np.diff(points, axis=0).T))])
    return np.array([np.interp(along[-1] / 2, along, axis) for axis in points.T])
