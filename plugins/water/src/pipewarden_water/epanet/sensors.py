"""Which of a network's numbers each sensor reads, and the sensors that a utility would have."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities.operations import FULLY_OPEN
from pipewarden_water.epanet.adjoint import Terms
from pipewarden_water.epanet.codes import LinkStatus, LinkType
from pipewarden_water.epanet.hydraulics import HydraulicState
from pipewarden_water.epanet.model import Model

HEAD, DEMAND, FLOW, STATUS, SPEED, SETTING = range(6)
_SOURCES = {"pressure": HEAD, "head": HEAD, "level": HEAD, "demand": DEMAND, "injection": DEMAND}
_SOURCES |= {"flow": FLOW, "status": STATUS, "speed": SPEED, "setting": SETTING}
_LOGGERS = (3, 40)  # The fewest and most by default; between them, the root of the nodes.


@attrs.frozen(eq=False, slots=False)
class SensorMap:
    """Each reading is `scale * (value - datum)`, for the value of a `source` at a `place`.

    `meters` are the rows that read what flows into a reservoir or tank, and `inflows` (meters,
    links) holds the sign with which each link counts in that.
    """

    sources: pw.Indices
    places: pw.Indices
    scales: pw.Array
    datums: pw.Array
    meters: pw.Indices
    inflows: pw.Array

    @cached_property
    def _groups(self) -> list[tuple[int, pw.Indices, pw.Indices]]:
        rows = {s: np.flatnonzero(self.sources == s) for s in set(self.sources.tolist())}
        return [(source, its, self.places[its]) for source, its in rows.items()]

    @cached_property
    def customers(self) -> pw.Indices:
        """The rows that meter a junction's demand."""
        return np.setdiff1d(np.flatnonzero(self.sources == DEMAND), self.meters)

    @cached_property
    def head_terms(self) -> Terms:
        """The readings of a head."""
        rows = np.flatnonzero(self.sources == HEAD)
        return Terms(rows, self.places[rows], self.scales[rows])

    @cached_property
    def flow_terms(self) -> Terms:
        """The readings that are sums of flows."""
        direct, (meters, links) = np.flatnonzero(self.sources == FLOW), np.nonzero(self.inflows)
        rows = np.concatenate([direct, self.meters[meters]])
        signs = np.concatenate([np.ones(len(direct)), self.inflows[meters, links]])
        return Terms(rows, np.concatenate([self.places[direct], links]), self.scales[rows] * signs)

    @cached_property
    def flow_links(self) -> frozenset[int]:
        """The links whose flow some reading holds."""
        return frozenset(self.flow_terms.places.tolist())

    def read(self, state: HydraulicState, consumed: pw.Array) -> pw.Array:
        """Return the readings, where the junctions' customers take `consumed`."""
        values = np.empty(len(self.sources))
        for source, rows, places in self._groups:
            if source == HEAD:
                values[rows] = np.where(state.cut_off[places], np.nan, state.heads[places])
            elif source <= FLOW:
                values[rows] = (consumed if source == DEMAND else state.flows)[places]
            elif source == STATUS:
                values[rows] = state.statuses[places] > int(LinkStatus.CLOSED)
            elif source == SPEED:
                values[rows] = state.settings[places] * (
                    state.statuses[places] != LinkStatus.CLOSED
                )
            else:
                settings, statuses = state.settings[places], state.statuses[places]
                idle = np.where(
                    statuses > LinkStatus.CLOSED, FULLY_OPEN / self.scales[rows], np.nan
                )
                values[rows] = np.where(
                    (settings != 0) | (statuses == LinkStatus.ACTIVE), settings, idle
                )
        if len(self.meters):
            values[self.meters] = self.inflows @ state.flows
        return self.scales * (values - self.datums)


def gauge_of(model: Model, quantity: str, place: int) -> tuple[float, float]:
    """Return the scale and the datum by which a sensor reads the value of its source."""
    if quantity in ("pressure", "level"):
        scale = model.pascals_per_metre if quantity == "pressure" else 1.0
        return scale, float(model.elevations[place])
    if quantity == "setting":
        return float(model.setting_scales[place]), 0.0
    return -1.0 if quantity == "injection" else 1.0, 0.0


def place_of(layout: pw.Layout, quantity: str, at: str) -> int:
    """Return the position of the node or link at which a sensor stands."""
    if quantity not in _SOURCES:
        raise pw.InputError(f'an EPANET network has no "{quantity}". It has {", ".join(_SOURCES)}.')
    on_link = _SOURCES[quantity] >= FLOW
    index = layout.link_index if on_link else layout.node_index
    if at not in index:
        raise pw.InputError(
            f'no {"link" if on_link else "node"} "{at}".{pw.did_you_mean(at, index)}'
        )
    return index[at]


def locate(model: Model, sensors: Sequence[tuple[str, str]]) -> SensorMap:
    """Return the probes for these quantities and places."""
    layout = model.layout
    places = np.array([place_of(layout, *sensor) for sensor in sensors], dtype=np.intp)
    sources = np.array([_SOURCES[quantity] for quantity, _ in sensors], dtype=np.intp)
    gauges = [gauge_of(model, s[0], place) for s, place in zip(sensors, places, strict=True)]
    scales, datums = np.reshape(gauges, (-1, 2)).T
    demands = np.flatnonzero(sources == DEMAND)
    meters = demands[layout.fixed[places[demands]]]
    start, end = layout.ends.T
    return SensorMap(
        sources=sources,
        places=places,
        scales=scales,
        datums=datums,
        meters=meters,
        inflows=(end == places[meters, None]) * 1.0 - (start == places[meters, None]),
    )


def _spread_out(layout: pw.Layout, eligible: pw.Mask, count: int) -> list[int]:
    """Pick nodes one by one, each the farthest from the supplies and from those picked before."""
    distance = layout.distances(np.flatnonzero(layout.fixed)).min(axis=0)
    chosen: list[int] = []
    for _ in range(min(count, int(eligible.sum()))):
        distance[chosen] = -1
        chosen.append(int(np.where(eligible, distance, -2).argmax()))
        distance = np.minimum(distance, layout.distances(np.array(chosen[-1:]))[0])
    return sorted(chosen)


def usual_sensors(model: Model) -> list[pw.Channel]:
    """Return levels, supply and pump flows, the statuses of operated links, and some loggers."""
    layout = model.layout
    consumers = model.consumers
    count = min(max(round(math.sqrt(len(layout.nodes))), _LOGGERS[0]), _LOGGERS[1])
    loggers = _spread_out(layout, consumers if consumers.any() else ~layout.fixed, count)
    pumps = model.kinds == LinkType.PUMP
    metered = pumps | np.isin(layout.ends, model.reservoirs).any(axis=1)
    places = {
        "pressure": [layout.nodes[node].id for node in loggers],
        "flow": [layout.links[link].id for link in np.flatnonzero(metered)],
        "level": [tank.node for tank in model.tanks.values()],
        "status": [layout.links[link].id for link in model.operated],
    }
    return [
        pw.Channel(f"{quantity[0].upper()}_{at}", quantity, at, model.units.own.get(quantity))
        for quantity, ids in places.items()
        for at in ids
    ]
