"""What each sensor says of a burst in each pipe: by distance, or by a simulator's table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array, vstack

import pipewarden as pw
from pipewarden import limits
from pipewarden.files import Grid, read_table
from pipewarden_multicover.distances import Outputs
from pipewarden_multicover.options import MOST_OUTPUTS, SensingModel, instrument

_MOST_HEARD = limits.CELLS // 25
_BLOCK = 2**21
Bands: TypeAlias = tuple[tuple[str, tuple[float, ...]], ...]


def pipes_of(layout: pw.Layout) -> pw.Indices:
    """Return the links that can burst."""
    return np.flatnonzero([link.kind == "pipe" for link in layout.links])


def outputs_of(layout: pw.Layout, channels: Sequence[pw.Channel]) -> tuple[Outputs, pw.Indices]:
    """Return these sensors' outputs for every pipe, and the highest that each can give."""
    alike: dict[int, tuple[SensingModel, list[int]]] = {}
    for row, channel in enumerate(channels):
        sensor = instrument(channel)
        alike.setdefault(id(sensor), (sensor, []))[1].append(row)
    nodes = np.array([layout.node_index[channel.at] for channel in channels], dtype=np.intp)
    pipes, tops, blocks = pipes_of(layout), np.empty_like(nodes), []
    for sensing, rows in alike.values():
        block, tops[rows] = heard_from(layout, sensing, nodes[rows], pipes)
        blocks.append(block)
    order = np.argsort(np.concatenate([rows for _, rows in alike.values()]))
    return csr_array(vstack(blocks))[order], tops


def heard_from(
    layout: pw.Layout, sensing: SensingModel, nodes: pw.Indices, links: pw.Indices
) -> tuple[Outputs, int]:
    """Return the outputs at `nodes` for a burst in the middle of `links`, and the highest one."""
    if sensing.signatures:
        table, top = read_signatures(sensing.signatures, sensing.bands, layout)
        return table[nodes][:, links], top
    points = (layout.links[link] for link in np.flatnonzero(layout.lengths == 0))
    if bare := [link.id for link in points if link.kind == "pipe"]:
        raise pw.InputError(
            f"burst sensors hear by distance, but the model gives no length for {pw.listed(bare)}. "
            "Add the lengths, or bring a table with the option signatures."
        )
    ends, offsets = layout.ends[links], layout.lengths[links] / 2
    return _by_distance(layout, sensing.distances, nodes, ends, offsets), len(sensing.distances)


def outputs_at(
    layout: pw.Layout, channel: pw.Channel, places: Sequence[str]
) -> tuple[list[int], int]:
    """Return one sensor's outputs for bursts at links or nodes, and the highest it can give."""
    sensor, node = instrument(channel), np.array([layout.node_index[channel.at]])
    links = [layout.link_index[place] for place in places if place in layout.link_index]
    heard, top = heard_from(layout, sensor, node, np.array(links, dtype=np.intp))
    said = dict(zip((layout.links[link].id for link in links), heard.toarray()[0], strict=True))
    for place in set(places) - said.keys():
        if sensor.signatures:
            raise pw.InputError(f'signatures are of bursts in pipes, but "{place}" is a node.')
        ends = np.full((1, 2), layout.node_index[place])
        said[place] = _by_distance(layout, sensor.distances, node, ends, np.zeros(1)).sum()
    return [int(said[place]) for place in places], top


def _by_distance(
    layout: pw.Layout,
    thresholds: Sequence[float],
    nodes: pw.Indices,
    ends: pw.Indices,
    offsets: pw.Array,
) -> Outputs:
    """Band the distance from each node to each burst, which is `offsets` from both its `ends`."""
    # A burst right on a threshold belongs to the nearer band, however the lengths were rounded.
    edges = np.array(thresholds) * (1 + 1e-9)
    step = max(1, _BLOCK // max(len(layout.nodes), len(ends)))
    blocks, count = [], 0
    for first in range(0, len(nodes), step):
        to_nodes = layout.distances(nodes[first : first + step], edges[-1])
        near = np.flatnonzero(np.isfinite(to_nodes.min(axis=0)[ends]).any(axis=1))
        metres = np.minimum(to_nodes[:, ends[near, 0]], to_nodes[:, ends[near, 1]]) + offsets[near]
        rows, columns = np.nonzero(metres <= edges[-1])
        said = (np.searchsorted(edges, metres[rows, columns]) + 1).astype(np.int16)
        places = (rows.astype(np.int32), near[columns].astype(np.int32))
        blocks.append(csr_array((said, places), shape=(len(metres), len(ends))))
        count += len(said)
        remedy = "Shorten the thresholds, or list fewer sites with --candidates."
        limits.require_within(count, _MOST_HEARD, "pairs of a site and a pipe it hears", remedy)
    return csr_array(vstack(blocks))


def read_signatures(path: Path, bands: Bands, layout: pw.Layout) -> tuple[Outputs, int]:
    """Return the output at each node for a burst in each link, and the highest possible one.

    The features' levels are the digits of the output, the first being the lowest (Abbas et al.
    2017, eq. 5). A pair of pipe and node that is not listed is silent.
    """
    try:
        version = (path.stat().st_mtime_ns, path.stat().st_size)
    except (OSError, ValueError):
        version = None
    return _read(path.absolute(), version, bands, layout)


@lru_cache(maxsize=2)  # A simulation asks once for each sensor.
def _read(path: Path, _version: object, bands: Bands, layout: pw.Layout) -> tuple[Outputs, int]:
    table = read_table(path, ("pipe", "node"))
    keys = (table.require("pipe"), table.require("node"))
    pipes = {link.id: index for index, link in enumerate(layout.links) if link.kind == "pipe"}
    links = _places(table, keys[0], pipes, "pipe")
    nodes = _places(table, keys[1], layout.node_index, "node")
    _, first = np.unique(nodes * len(layout.links) + links, return_index=True)
    if len(first) < len(table):
        again = int(np.setdiff1d(np.arange(len(table)), first)[0])
        raise table.error("this pipe and node are listed twice. Keep one of the rows.", again)
    features = [_band_levels(table, name, edges) for name, edges in bands] or [
        _whole_levels(table, column) for column in range(len(table.names)) if column not in keys
    ]
    if not features:
        raise table.error("there is no column besides pipe and node. Add one for each feature.")
    said, count = np.zeros(len(table), dtype=np.intp), 1
    for levels, top in features:
        said, count = said + count * levels, count * (top + 1)
        if count - 1 > MOST_OUTPUTS:
            raise table.error(
                f"the features give more than {MOST_OUTPUTS} different outputs. "
                "Choose fewer features or bands with the option features."
            )
    shape = (len(layout.nodes), len(layout.links))
    outputs = csr_array((said.astype(np.int16), (nodes, links)), shape=shape)
    outputs.eliminate_zeros()
    return outputs, max(count - 1, 1)


def _places(table: Grid, column: int, index: Mapping[str, int], kind: str) -> pw.Indices:
    names = table.texts(column)
    for row, name in enumerate(names):
        if name not in index:
            hint = pw.did_you_mean(name, index)
            raise table.error(f'no {kind} "{name}" in the network.{hint}', row)
    return np.array([index[name] for name in names], dtype=np.intp)


def _band_levels(table: Grid, name: str, edges: tuple[float, ...]) -> tuple[pw.Indices, int]:
    """Apply eq. 4: a band includes its upper edge, the first its lower one too; outside is 0."""
    values = table.numbers(table.require(name))
    inside = (values >= edges[0]) & (values <= edges[-1])
    if not inside.any():
        raise table.error(
            f'no value of "{name}" lies in its bands, from {edges[0]:g} to {edges[-1]:g}. '
            "Give their edges in the column's own unit."
        )
    return np.where(inside, np.searchsorted(edges[1:], values) + 1, 0), len(edges) - 1


def _whole_levels(table: Grid, column: int) -> tuple[pw.Indices, int]:
    values, name = np.nan_to_num(table.numbers(column)), table.names[column]
    for row in np.flatnonzero(~np.isin(values, np.arange(MOST_OUTPUTS + 1)))[:1]:
        raise table.error(
            f'"{name}" is {values[row]:g}, not a level from 0 to {MOST_OUTPUTS}. For measured '
            f"values, give the edges of their bands, as in features={name}:0 0.75 1.5.",
            int(row),
        )
    return values.astype(np.intp), int(values.max())
