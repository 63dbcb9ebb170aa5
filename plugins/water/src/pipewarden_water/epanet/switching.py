"""What each link is told in one snapshot: by readings, and else by the controls and rules."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from pipewarden.capabilities.operations import FULLY_OPEN
from pipewarden_water.epanet.boundary import Boundary
from pipewarden_water.epanet.codes import LinkStatus, LinkType
from pipewarden_water.epanet.controls import (
    CLOSED,
    IS_ACTIVE,
    IS_CLOSED,
    IS_OPEN,
    Command,
    Commands,
    Controller,
    Variable,
    command,
)
from pipewarden_water.epanet.extended import OwnRun
from pipewarden_water.epanet.hydraulics import HydraulicState
from pipewarden_water.epanet.model import Model


def measured_commands(model: Model, boundary: Boundary) -> dict[int, Command]:
    """Return the commands that readings leave no doubt about."""
    commands = {}
    for link, value in boundary.settings.items():
        fully_open = math.isclose(value, FULLY_OPEN, rel_tol=0.1)  # A file has rounded it.
        setting = None if fully_open else max(value, 0.0) / model.setting_scales[link]
        commands[link] = command(model.kinds[link], setting)
    for link, is_open in boundary.statuses.items():
        by_controls = link in model.modulated and link not in boundary.flows
        if not is_open:
            commands[link] = CLOSED
        elif commands.get(link) == CLOSED or not (link in commands or by_controls):
            commands[link] = model.opened(link)
    return commands


def status_range(model: Model, link: int, is_open: bool) -> tuple[float, float]:
    """Return the statuses that a reading leaves possible: an open valve may be active."""
    most = IS_ACTIVE if link in model.valves else IS_OPEN
    return (IS_OPEN, most) if is_open else (IS_CLOSED, IS_CLOSED)


def _measured(
    model: Model, boundary: Boundary, wanted: Iterable[Variable]
) -> tuple[dict[Variable, tuple[float, float]], dict[Variable, tuple[float, float]]]:
    """Return the ranges that boundary readings give to variables: as read, and with their noise."""
    read, rough = {}, {}
    for variable in wanted:
        quantity, place = variable
        if quantity == "status" and place in boundary.statuses:
            read[variable] = rough[variable] = status_range(model, place, boundary.statuses[place])
        sets, values = (
            ("flow", boundary.flows) if quantity == "flow" else ("level", boundary.levels)
        )
        if quantity in ("flow", "head") and place in values:
            band = next(r.band for r in boundary.roles if r and r[:2] == (sets, place))
            value = values[place]
            if quantity == "head" and place in model.tanks:
                value += model.layout.nodes[place].elevation
            read[variable], rough[variable] = (value, value), (value - band, value + band)
    return read, rough


def solved_value(model: Model, state: HydraulicState, variable: Variable) -> float:
    """Return a variable as the engine's rules see it; one that has no value is infinite."""
    quantity, place = variable
    match quantity:
        case "head":
            return float(state.heads[place])
        case "flow":
            return abs(float(state.flows[place]))
        case "status":
            active = state.statuses[place] == LinkStatus.ACTIVE
            return IS_ACTIVE if active else IS_OPEN if state.open[place] else IS_CLOSED
        case "setting":
            return float(state.settings[place])
        case "total demand":
            return float(state.asked[state.asked > 0].sum())
        case "power":
            return math.inf
    start, end = model.layout.ends.T
    inflow = float(state.flows[end == place].sum() - state.flows[start == place].sum())
    if quantity == "demand":
        return inflow
    if place not in model.tanks or not inflow or (inflow > 0) != (quantity == "fill time"):
        return math.inf
    tank = model.tanks[place]
    stored = tank.volume(state.heads[place] - model.elevations[place])
    return float((tank.volumes[-1 if inflow > 0 else 0] - stored) / inflow)


class Switching:
    """The `commands` of one snapshot. The `given` links are open or closed whatever the rules say.

    A link that nothing measures does what its controls order at the measured values and the time.
    In a dead band it follows a measured link with the same triggers, and else the file's own run.
    """

    def __init__(
        self,
        model: Model,
        time: float,
        boundary: Boundary,
        held: Mapping[int, Command],
        own_run: OwnRun,
    ) -> None:
        self._model, self._time, self._own_run = model, time, own_run
        self._fixed = {**held, **measured_commands(model, boundary)}
        self.given = {link: told != CLOSED for link, told in self._fixed.items()}
        self.given |= boundary.statuses
        self.commands = dict(self._fixed)
        self._speeds = {
            link: command(LinkType.PUMP, model.factor(pattern, time))
            for link, pattern in model.speed_patterns.items()
        }
        for link, told in self._speeds.items():
            self._tell(link, told)
        self._states: dict[Controller, Commands] = {}
        fixed = set(self._fixed)
        free = [c for c in model.controllers if not fixed.issuperset(c.links)]
        self._read, self._rough = _measured(model, boundary, (v for c in free for v in c.variables))
        for controller in free:
            self._set(controller, self._first_guess(controller))

    def _tell(self, link: int, told: Command) -> None:
        if link not in self._fixed:
            reopened = told == CLOSED and link in self.given
            self.commands[link] = self._model.opened(link) if reopened else told

    def _set(self, controller: Controller, state: Commands) -> None:
        self._states[controller] = state
        for link, told in zip(controller.links, state, strict=True):
            self._tell(link, told)

    def _first_guess(self, controller: Controller) -> Commands:
        time, clock = self._time, controller.clock(self._time)
        if self._speeds.keys() & controller.links:
            # A pattern sets a pump's speed anew at every step, so that no order is remembered.
            usual = zip(controller.links, controller.scheduled(time), strict=True)
            before = tuple(self._speeds.get(link, told) for link, told in usual)
            return controller.advance(before, self._read | clock)
        if not controller.variables:
            return controller.scheduled(time)
        possible = controller.outcomes(controller.states, self._rough | clock)
        possible = set(controller.agreeing(possible, self.given))
        if len(possible) == 1:
            return possible.pop()
        own = self._own_run.commands(time)
        before = controller.nearest([own[link] for link in controller.links])
        state = controller.advance(before, self._read | clock)
        return next(s for s in (state, *controller.states) if s in possible)

    def respond_to(self, solved: HydraulicState) -> bool:
        """Let the rules act on values that only a solve gives; tell whether a command changed."""
        before = self.commands.copy() if self._states else self.commands
        for controller, state in self._states.items():
            if unread := [v for v in controller.variables if not self._is_read(v)]:
                values = self._read | controller.clock(self._time)
                values |= {v: (x := solved_value(self._model, solved, v), x) for v in unread}
                new = controller.advance(state, values)
                if new in controller.agreeing((state, new), self.given):
                    self._set(controller, new)
        return self.commands != before

    def _is_read(self, variable: Variable) -> bool:
        return variable in self._read and self._read[variable][0] == self._read[variable][1]
