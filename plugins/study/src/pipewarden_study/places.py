"""How near a finding comes to an event, and how much of the network it leaves to search."""

from __future__ import annotations

import math

import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Graph, SinglePipe
from pipewarden_study.design import KnownEvent

_NEAR = 0.01  # The share of a single pipe within which a place counts as the same.


def _anchors(layout: pw.Layout, place: object) -> tuple[pw.Indices, float] | None:
    """Return the nodes through which a place is reached, and its distance from them."""
    if place in layout.node_index:
        return np.array([layout.node_index[str(place)]]), 0.0
    if place in layout.link_index:
        link = layout.link_index[str(place)]
        return layout.ends[link], float(layout.lengths[link]) / 2
    return None


def distance(network: pw.Network | None, finding: pw.Finding, label: KnownEvent) -> float:
    """Return the metres along the pipes from a finding to an event; NaN if there is no telling."""
    if label.place is None or finding.location is None or finding.kind == "sensor":
        return math.nan
    if isinstance(network, SinglePipe) and not isinstance(finding.location, str):
        try:
            return abs(finding.location - float(label.place))
        except ValueError:
            return math.nan
    if not isinstance(network, Graph):
        return math.nan
    found, true = (_anchors(network.layout, place) for place in (finding.location, label.place))
    if found is None or true is None:
        return math.nan
    if finding.location == label.place:
        return 0.0
    return float(network.layout.distances(found[0])[:, true[0]].min()) + found[1] + true[1]


def holds(network: pw.Network | None, finding: pw.Finding, label: KnownEvent) -> bool:
    """Tell whether the event's place is the finding's, or among its candidates."""
    places = [finding.location, *finding.candidates]
    metres = [place for place in places if isinstance(place, int | float)]
    if label.kind == "leak" and label.place and isinstance(network, SinglePipe) and metres:
        room = network.length * _NEAR
        return min(metres) - room <= float(label.place) <= max(metres) + room
    if label.kind in ("leak", None) and isinstance(network, Graph):
        ends = _anchors(network.layout, label.place)
        if ends and any(network.layout.nodes[node].id in places for node in ends[0]):
            return True
    return label.place in places


def is_searched_for(network: pw.Network | None, label: KnownEvent) -> bool:
    """Tell whether an event lies along pipes of known length."""
    if label.kind == "sensor" or label.place is None:
        return False
    if isinstance(network, Graph):
        return bool(network.layout.lengths.any()) and bool(_anchors(network.layout, label.place))
    return isinstance(network, SinglePipe) and label.place.replace(".", "", 1).isdecimal()


def walk(network: pw.Network | None, finding: pw.Finding, label: KnownEvent) -> float:
    """Return the share of the pipe length that a crew searches, outwards from the finding."""
    metres = distance(network, finding, label)
    if math.isnan(metres):
        return math.nan
    if isinstance(network, SinglePipe) and isinstance(at := finding.location, int | float):
        return (min(at + metres, network.length) - max(at - metres, 0)) / network.length
    assert isinstance(network, Graph)
    layout, start = network.layout, _anchors(network.layout, finding.location)
    assert start is not None
    to_nodes = layout.distances(start[0]).min(axis=0) + start[1]
    to_middles = to_nodes[layout.ends].min(axis=1) + layout.lengths / 2
    if finding.location not in layout.node_index:
        to_middles[layout.link_index[str(finding.location)]] = 0.0
    return float(layout.lengths @ (to_middles <= metres * (1 + 1e-9)) / layout.lengths.sum())


def share_named(network: pw.Network | None, finding: pw.Finding) -> float:
    """Return the share of the pipe length among the candidates; a node has half of each pipe."""
    places = {finding.location, *finding.candidates} - {None}
    metres = [place for place in places if isinstance(place, int | float)]
    if isinstance(network, SinglePipe) and metres:
        return (max(metres) - min(metres)) / network.length
    if not isinstance(network, Graph):
        return math.nan
    layout = network.layout
    nodes = np.array([node.id in places for node in layout.nodes])
    links = [link.id in places and link.id not in layout.node_index for link in layout.links]
    named = np.maximum(links, nodes[layout.ends].mean(axis=1))
    return float(layout.lengths @ named / layout.lengths.sum()) if named.any() else math.nan
