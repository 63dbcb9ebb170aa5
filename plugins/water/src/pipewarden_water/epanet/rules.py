"""The file's simple controls and rules, as the engine has read them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs

import pipewarden as pw
from pipewarden_water.epanet.codes import ControlType, Count
from pipewarden_water.epanet.controls import (
    CLOCK,
    CLOSED,
    IS_ACTIVE,
    IS_CLOSED,
    IS_OPEN,
    TIME,
    Command,
    Controller,
    Order,
    Premise,
    Trigger,
    command,
)
from pipewarden_water.epanet.engine import Project

NO_SETTING = 1e10  # Stands for OPEN in a control, and its negative for CLOSED.
RULE_OPEN, RULE_CLOSED = 1, 2
_STATUSES = {RULE_OPEN: IS_OPEN, RULE_CLOSED: IS_CLOSED, 3: IS_ACTIVE}
_OR, _SYSTEM = 3, 8
_QUANTITIES = ("demand", "head", "head", "level", "pressure", "flow", "status", "setting", "power")
_TIMES = ("time", "clock", "fill time", "drain time")
_RELATIONS = ("=", "<>", "<=", ">=", "<", ">", "=", "<>", "<", ">")
_LAST_TIMER = 366 * 86_400  # A later one is a way of saying never.
_TOLERANCE = 1e-3  # The engine's, in the file's units, when a rule compares two values.


class SimpleControl(NamedTuple):
    """A line of [CONTROLS], as the toolkit passes it: `link` and `node` count from 1."""

    type: int
    link: int
    setting: float
    node: int
    level: float


class Action(NamedTuple):
    """What a link is told, and when. `address` is a rule's branch, number and action's number."""

    link: int
    told: Command
    trigger: Trigger
    if_closed: bool = False
    address: tuple[str, int, int] | None = None


@attrs.frozen(eq=False)
class Rules:
    """The `simple` controls by their number, and the `actions` of these and then of the rules."""

    simple: Mapping[int, SimpleControl]
    actions: tuple[Action, ...]


def controllers(
    actions: Sequence[Action], initial: Sequence[Command], start_of_day: int, cycle: int
) -> Iterator[Controller]:
    """Group the links by their triggers, which are put in the engine's order of precedence."""
    # Controls act after the rules, and the last has its way. Of equal rules the first has.
    controls = [action for action in actions if action.address is None]
    rules = [action for action in actions if action.address is not None]
    rules.sort(key=lambda action: -(action.trigger.priority or 0.0))
    by_link: dict[int, dict[Trigger, Action]] = {}
    for action in (*reversed(controls), *rules):
        by_link.setdefault(action.link, {}).setdefault(action.trigger, action)
    groups: dict[frozenset[Trigger], list[int]] = {}
    for link, triggers in by_link.items():
        groups.setdefault(frozenset(triggers), []).append(link)
    for triggers_of_all, links in groups.items():
        orders = []
        for trigger in by_link[links[0]]:
            given = [by_link[link][trigger] for link in links]
            told, if_closed = tuple(a.told for a in given), tuple(a.if_closed for a in given)
            orders.append(Order(trigger, told, if_closed))
        # Timers that go on beyond the file's run start over only after the last of them.
        premises = [p for trigger in triggers_of_all for clause in trigger.clauses for p in clause]
        timers = [t for p in premises if p.variable == TIME for t in p[1:3] if t < _LAST_TIMER]
        cycles = math.ceil((max([cycle, *timers]) - 1) / cycle)
        start = tuple(initial[link] for link in links)
        yield Controller(tuple(links), start, tuple(orders), start_of_day, cycles * cycle)


@attrs.frozen(eq=False)
class RuleReader:
    """Reads a project's rules. `length` and `flow` are the SI sizes of the file's units."""

    project: Project
    layout: pw.Layout
    kinds: pw.Indices
    length: float
    flow: float

    def read(self) -> Rules:
        """Return the controls and rules that are enabled."""
        project = self.project
        simple = {
            index: SimpleControl(*project.get("getcontrol", "iidid", index))
            for index in project.indices(Count.CONTROLS)
            if project.integer("getcontrolenabled", index)
        }
        actions = [self._control_action(control) for control in simple.values()]
        for rule in project.indices(Count.RULES):
            if project.integer("getruleenabled", rule):
                actions += self._rule_actions(rule)
        return Rules(simple, tuple(actions))

    def _control_action(self, control: SimpleControl) -> Action:
        link, node = control.link - 1, control.node - 1
        setting = None if control.setting >= NO_SETTING else control.setting
        told = CLOSED if control.setting <= -NO_SETTING else command(self.kinds[link], setting)
        if control.type in (ControlType.TIMER, ControlType.CLOCK):
            clock = TIME if control.type == ControlType.TIMER else CLOCK
            premise = Premise(clock, control.level, control.level)
        else:
            quantity = "level" if self.layout.nodes[node].fixed else "pressure"
            relation = ">=" if control.type == ControlType.ABOVE else "<="
            premise = self._premise(quantity, node, relation, control.level)
        return Action(link, told, Trigger(((premise,),)))

    def _rule_actions(self, rule: int) -> Iterator[Action]:
        premises, thens, elses, priority = self.project.get("getrule", "iiid", rule)
        # The engine reads "A OR B AND C" as "(A OR B) AND C".
        clauses: list[tuple[Premise, ...]] = []
        for number in range(1, premises + 1):
            joint, holder, index, variable, relation, status, value = self.project.get(
                "getpremise", "iiiiiid", rule, number
            )
            quantity = (*_QUANTITIES, *_TIMES)[variable]
            if holder == _SYSTEM:
                quantity, index = "total demand" if quantity == "demand" else quantity, 1
            value = _STATUSES.get(status, value)
            premise = self._premise(quantity, index - 1, _RELATIONS[relation], value)
            clauses.append((*clauses.pop(), premise) if joint == _OR and clauses else (premise,))
        for branch, count in (("then", thens), ("else", elses)):
            trigger = Trigger(tuple(clauses), branch == "else", priority)
            for index in range(1, count + 1):
                link, status, setting = self.project.get(f"get{branch}action", "iid", rule, index)
                bare = setting <= -NO_SETTING
                if bare and status not in (RULE_OPEN, RULE_CLOSED):
                    continue  # The engine accepts STATUS IS ACTIVE, and does nothing.
                told = command(self.kinds[link - 1], None if bare else setting)
                told = CLOSED if status == RULE_CLOSED else told
                if_closed = bare and told != CLOSED
                yield Action(link - 1, told, trigger, if_closed, (branch, rule, index))

    def _premise(self, quantity: str, place: int, relation: str, value: float) -> Premise:
        """Put a comparison in SI, but for a setting, which stays in the units of a `Command`."""
        variable, slack = (quantity, place), _TOLERANCE * (relation in ("=", "<>"))
        scale = self.length if quantity in ("head", "level") else 1.0
        scale = self.flow if quantity in ("flow", "demand", "total demand") else scale
        if variable in (CLOCK, TIME):
            value, slack = value // 1 + {"<": -1, ">": 1}.get(relation, 0), 0.0
        value, slack = value * scale, slack * scale
        if quantity in ("level", "pressure"):
            variable, value = ("head", place), value + self.layout.nodes[place].elevation
        low = -math.inf if relation in ("<", "<=") else value - slack
        high = math.inf if relation in (">", ">=") else value + slack
        return Premise(variable, low, high, relation != "<>", quantity)
