"""The readings that set a snapshot: levels, reservoir heads, pump flows, statuses and settings."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities.operations import AT_LIMIT
from pipewarden_water.epanet.codes import LinkType
from pipewarden_water.epanet.controls import CLOSED
from pipewarden_water.epanet.model import Model, reached
from pipewarden_water.epanet.sensors import gauge_of, place_of

NOISE_BAND = 3.0
"""The sigmas by which noise is taken to move a reading at most."""

# However noisy its gauge, a tank counts as full or empty only within this share of its depth.
_LEVEL_BAND = 0.01
# Shares of a pump's usual flow: one below the first is always idle, one above the second never.
_IDLE_BAND = (0.005, 0.1)
# A pump on its curve agrees with its meter within this share; worn pumps are that far off.
_AGREEMENT = 0.25
_ROUNDING = 1e-7  # m
_CLEARANCE = 1e-4  # m, enough for the engine to tell a tank from a full one


class BoundaryRole(NamedTuple):
    """What a reading sets: a node's `level` or `limit`, a link's `flow`, `status` or `setting`.

    The value set is `reading * scale - datum`, and the level of a reservoir is its head. Noise
    cannot tell the value from another within `band` of it.
    """

    sets: str
    place: int
    scale: float = 1.0
    datum: float = 0.0
    band: float = 0.0


def role_of(model: Model, pumps: Collection[int], channel: pw.Channel) -> BoundaryRole | None:
    """Return what the sensor would set, if anything. The flows of `pumps` can be imposed."""
    quantity, noise = channel.quantity, NOISE_BAND * (channel.sigma or 0.0)
    if quantity == AT_LIMIT:
        place = place_of(model.layout, "level", channel.at)
        return BoundaryRole("limit", place) if place in model.tanks else None
    if quantity not in ("status", "setting", "speed", "flow", "level", "head", "pressure"):
        return None
    place = place_of(model.layout, quantity, channel.at)
    if quantity == "status":
        return BoundaryRole("status", place)
    if quantity in ("setting", "speed"):
        return BoundaryRole("setting", place) if model.kinds[place] >= LinkType.PUMP else None
    if quantity == "flow":
        if place not in pumps and not (place in model.pumps and place in model.operated):
            return None
        usual = float(np.median(model.curves[place].points[:, 0]))
        band = min(max(noise, _IDLE_BAND[0] * usual), _IDLE_BAND[1] * usual)
        if place in pumps:
            return BoundaryRole("flow", place, band=band)
        # The zone's demand sets the flow of this pump, and the reading only says whether it runs.
        return BoundaryRole("status", place, scale=0.5 / band)
    scale, datum = gauge_of(model, quantity, place)
    if place in model.tanks:
        above_floor = float(model.elevations[place]) - datum
        return BoundaryRole("level", place, 1 / scale, above_floor, noise / scale + _ROUNDING)
    if model.layout.fixed[place] and (quantity == "head" or place in model.initial_levels):
        return BoundaryRole("level", place, 1 / scale, -datum, noise / scale + _ROUNDING)
    return None


@attrs.frozen(eq=False)
class Boundary:
    """The readings of one snapshot by position. `roles` is `None` for one that set nothing.

    `levels` are as read, and `limits` has the level of each tank that is taken as full or empty.
    `statuses` tells of every link of which any reading says whether it is open.
    """

    roles: tuple[BoundaryRole | None, ...]
    levels: dict[int, float]
    limits: dict[int, float]
    flows: dict[int, float]
    statuses: dict[int, bool]
    settings: dict[int, float]

    def tank_levels(self, ranges: Mapping[int, tuple[float, float]]) -> dict[int, float]:
        """Return the levels to solve with: a tank that is at no limit stays just clear of both."""
        levels = dict(self.levels)
        for node, (empty, full) in ranges.items():
            if node in levels and not empty + _CLEARANCE < levels[node] < full - _CLEARANCE:
                levels[node] = min(max(levels[node], empty + _CLEARANCE), full - _CLEARANCE)
        return levels | self.limits

    def with_pumps_on_curves(self) -> Boundary | None:
        """Return these readings with running pumps merely on, or `None` if there are none."""
        idle = {link: flow for link, flow in self.flows.items() if not flow}
        roles = [None if r and r.sets == "flow" and r.place not in idle else r for r in self.roles]
        return attrs.evolve(self, roles=tuple(roles), flows=idle) if idle != self.flows else None

    def agrees_with(self, flows: pw.Array) -> bool:
        """Tell whether the pumps carry about what they were read to."""
        return all(
            math.isclose(flows[k], flow, rel_tol=_AGREEMENT) for k, flow in self.flows.items()
        )


def boundary_of(model: Model, roles: Sequence[BoundaryRole], readings: Sequence[float]) -> Boundary:
    """Sort the readings that are there. A pump that is said to be off carries nothing."""
    given: dict[str, dict[int, float]]
    given = {"level": {}, "limit": {}, "flow": {}, "status": {}, "setting": {}}
    used: list[BoundaryRole | None] = []
    for role, reading in zip(roles, readings, strict=True):
        values = given[role.sets]
        if not math.isfinite(reading) or role.place in values:
            used.append(None)
            continue
        used.append(role)
        value = reading * role.scale - role.datum
        values[role.place] = 0.0 if role.sets == "flow" and value <= role.band else value
    limits = {}
    for role in filter(None, used):
        if role.sets == "level" and role.place in model.tanks:
            level, (empty, full) = given["level"][role.place], model.level_ranges[role.place]
            band = min(role.band, _LEVEL_BAND * (full - empty))
            if given["limit"].get(role.place, not empty + band < level < full - band) >= 0.5:
                limits[role.place] = full if 2 * level > empty + full else empty
    statuses = {k: speed > 0 for k, speed in given["setting"].items() if k in model.pumps}
    statuses |= {link: flow > 0 for link, flow in given["flow"].items()}
    statuses |= {link: value >= 0.5 for link, value in given["status"].items()}
    flows = {link: flow * statuses[link] for link, flow in given["flow"].items()}
    return Boundary(tuple(used), given["level"], limits, flows, statuses, given["setting"])


def imposable_pumps(model: Model) -> dict[int, frozenset[int]]:
    """Return the pumps whose flow can be given, each with the tanks and reservoirs that it feeds.

    Both sides of such a pump get their heads from elsewhere. A booster into a zone without a tank
    is not one, as that zone's demand sets its flow; nor is a second stage behind check valves.
    """
    layout, kinds, fixed = model.layout, model.kinds, np.flatnonzero(model.layout.fixed)
    suction, discharge = layout.ends.T
    usable = np.array([told != CLOSED for told in model.initial], dtype=np.bool_)
    usable[list(model.operated)] = True
    pumps = kinds == LinkType.PUMP
    passable = ~pumps & usable
    two_way = passable & (kinds != LinkType.CHECK_PIPE)
    anchored = reached(layout, passable, passable & (kinds != LinkType.PRV), fixed)
    loose = ~reached(layout, two_way, two_way, fixed)
    staged = loose & reached(layout, passable & loose[suction], two_way, discharge[pumps])
    pumps &= anchored[suction] & anchored[discharge] & ~staged[suction]
    if model.outflows.demand_law:
        # The flow is passed on as demands at the two ends, which must not depend on pressure.
        by_pressure = (model.outflows.emitters > 0) | (model.outflows.leak_growth is not None)
        by_pressure[layout.ends[np.isin(kinds, (LinkType.PRV, LinkType.PSV))]] = True
        by_pressure = (by_pressure | model.consumers) & ~layout.fixed
        pumps &= ~by_pressure[suction] & ~model.consumers[discharge]
    onward, back = passable & ~layout.fixed[suction], two_way & ~layout.fixed[discharge]
    return {
        pump: frozenset(fixed[reached(layout, onward, back, discharge[[pump]])[fixed]].tolist())
        for pump in np.flatnonzero(pumps).tolist()
    }
