"""Solving one snapshot after another, each starting from the flows of the last."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_water.epanet.adjoint import Adjoint
from pipewarden_water.epanet.boundary import (
    Boundary,
    BoundaryRole,
    boundary_of,
    imposable_pumps,
    role_of,
)
from pipewarden_water.epanet.codes import LinkStatus, LinkType, NodeValue
from pipewarden_water.epanet.controls import CLOSED, Command
from pipewarden_water.epanet.extended import OwnRun
from pipewarden_water.epanet.hydraulics import EpanetSolver, HydraulicState, require_supply
from pipewarden_water.epanet.model import Model
from pipewarden_water.epanet.sensors import SensorMap, locate
from pipewarden_water.epanet.switching import Switching

_SUNK = 1e4  # m, deeper than any pressure that a demand could ask for
# Rules on solved values settle in as many rounds as they form a chain; more means that they hunt.
_MOST_ROUNDS = 4


class SnapshotSolver(threading.local):
    """The engine and the caches behind a model and its copies.

    Each thread gets its own when it first needs them, and none of it is pickled.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.warm = False
        self._own_run = OwnRun(model)
        self._locate = functools.lru_cache(32)(functools.partial(locate, model))
        self._roles: dict[pw.Channel, BoundaryRole] = {}
        self._last: tuple[tuple[pw.Channel, ...], list[BoundaryRole]] = (), []
        self._levels: dict[int, float] = {}
        self._sunk: set[int] = set()

    def __reduce__(self) -> tuple[type[SnapshotSolver], tuple[Model]]:
        return SnapshotSolver, (self.model,)

    @cached_property
    def _hydraulics(self) -> EpanetSolver:
        return EpanetSolver(self.model)

    @cached_property
    def pumps(self) -> Mapping[int, frozenset[int]]:
        """The pumps whose measured flow can be imposed, and the fixed nodes that each feeds."""
        return imposable_pumps(self.model)

    @cached_property
    def adjoint(self) -> Adjoint:
        """The pattern of the network's Jacobian."""
        layout = self.model.layout
        return Adjoint(
            layout.ends, len(layout.nodes), np.flatnonzero(self.model.kinds > LinkType.PUMP)
        )

    def probes(self, channels: Sequence[pw.Channel]) -> SensorMap:
        """Return what these sensors read."""
        return self._locate(tuple([(channel.quantity, channel.at) for channel in channels]))

    def boundary(self, readings: Mapping[pw.Channel, float]) -> Boundary:
        """Return what these readings set."""
        return boundary_of(self.model, self.roles(readings), list(map(float, readings.values())))

    def roles(self, channels: Iterable[pw.Channel]) -> list[BoundaryRole]:
        """Return what each of these sensors sets."""
        # Hashing every channel would cost more than the rest; comparing identical ones is free.
        if (channels := tuple(channels)) != self._last[0]:
            self._last = channels, [self._roles.get(c) or self._role(c) for c in channels]
        return self._last[1]

    def _role(self, channel: pw.Channel) -> BoundaryRole:
        role = role_of(self.model, self.pumps, channel)
        if role is None:
            raise pw.InputError(f'sensor "{channel.id}" is not one of the boundary channels.')
        self._roles[channel] = role
        return role

    def solve(
        self,
        demands: pw.Array,
        time: float,
        boundary: Boundary,
        held: Mapping[int, Command],
        resistances: pw.Array | None,
    ) -> tuple[HydraulicState, Boundary]:
        """Return the state, and the part of `boundary` that it was solved for.

        Readings overrule the `held` links, and those the file.
        """
        self._hydraulics.set_resistances(resistances)
        failure, solved = "", []
        for reading in self._readings_of(boundary):
            try:
                state = self._settled(demands, time, held, reading)
            except pw.SolveError as error:
                # Only the text: the error would keep every caller's frame and arrays alive.
                failure = failure or str(error)
                continue
            if reading is boundary or boundary.agrees_with(state.flows):
                return state, reading
            solved.append((state, reading))
        if failure and not solved:
            raise pw.SolveError(failure)
        return solved[0]

    def _readings_of(self, boundary: Boundary) -> Iterator[Boundary]:
        """Yield the ways to take the readings, the most literal first."""
        ranges = self.model.level_ranges
        full = {node for node, level in boundary.limits.items() if level == ranges[node][1]}
        if not (full and any(q > 0 and self.pumps[k] <= full for k, q in boundary.flows.items())):
            yield boundary
        # Full tanks or a closed link can leave a running pump as all that sets a zone's head.
        if on_curves := boundary.with_pumps_on_curves():
            yield on_curves
        # Or a tank that reads full or empty, and is the only way in or out, is not quite so.
        if boundary.limits:
            yield attrs.evolve(boundary, limits={})

    def _settled(
        self, demands: pw.Array, time: float, held: Mapping[int, Command], boundary: Boundary
    ) -> HydraulicState:
        """Solve, and again while that makes a rule give another order."""
        model, hydraulics = self.model, self._hydraulics
        levels = model.source_heads(time) | boundary.tank_levels(model.level_ranges)
        if not model.tanks.keys() <= levels.keys():
            levels = self._own_run.levels(time) | levels
        drawn = demands.copy() if boundary.flows else demands
        for link, flow in boundary.flows.items():
            if flow:
                drawn[model.layout.ends[link, 0]] += flow
                drawn[model.layout.ends[link, 1]] -= flow
        if model.outflows.demand_law:
            self._sink({int(model.layout.ends[link, 0]) for link in boundary.flows})
        for node, level in levels.items():
            if level != self._levels.get(node):
                hydraulics.set_level(node, level)
        self._levels = levels
        switching = Switching(model, time, boundary, held, self._own_run)
        hydraulics.hold(switching.given.keys(), in_run=False)
        for _ in range(_MOST_ROUNDS):
            hydraulics.set_demands(drawn)
            hydraulics.set_commands(switching.commands | dict.fromkeys(boundary.flows, CLOSED))
            state = self._balanced()
            for link, flow in boundary.flows.items():
                if boundary.statuses[link]:
                    state.flows[link], state.statuses[link] = flow, int(LinkStatus.OPEN)
                    state.settings[link] = switching.commands[link].setting
            if boundary.flows:
                state = state._replace(asked=demands, delivered=state.delivered - drawn + demands)
            if not switching.respond_to(state):
                break
        return state

    def _sink(self, suctions: set[int]) -> None:
        """Lower these junctions so far that pressure-driven demand draws all of a pump's flow."""
        model = self.model
        for node in suctions ^ self._sunk:
            if not model.layout.fixed[node]:
                elevation = model.elevations[node] - _SUNK * (node in suctions)
                self._hydraulics.project.set_value(
                    NodeValue.ELEVATION, node, elevation / model.length_scale
                )
        self._sunk = suctions

    def _balanced(self) -> HydraulicState:
        hydraulics, warm, self.warm = self._hydraulics, self.warm, False
        try:
            if not warm:
                hydraulics.restart()
            state = hydraulics.rebalance() if warm else hydraulics.balance()
            require_supply(self.model, state)
        except pw.SolveError:
            if not warm:
                raise
            return self._balanced()
        self.warm = True
        return state
