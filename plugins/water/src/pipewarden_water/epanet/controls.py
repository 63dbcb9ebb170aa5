"""The logic of controls and rules, for values that are known exactly, roughly or not at all."""

from __future__ import annotations

import bisect
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import attrs

from pipewarden_water.epanet.codes import LinkType, Mode
from pipewarden_water.epanet.patterns import DAY

Variable: TypeAlias = tuple[str, int]
"""What a premise tests, and the position of its node or link: `("head", 4)`."""

Ranges: TypeAlias = Mapping[Variable, tuple[float, float]]
"""The least and the most that each variable can be, in SI. One that is absent is unknown."""

CLOCK: Variable = ("clock", 0)
TIME: Variable = ("time", 0)
IS_CLOSED, IS_OPEN, IS_ACTIVE = 0.0, 1.0, 2.0
_UNKNOWN = (-math.inf, math.inf)


class Command(NamedTuple):
    """What a link is told. The `setting` is a pump's speed, or a valve's in the project's units."""

    mode: Mode
    setting: float = 0.0


CLOSED = Command(Mode.CLOSED)

Commands: TypeAlias = tuple[Command, ...]
"""What each link of a `Controller` is told."""


def command(kind: int, setting: float | None) -> Command:
    """Return the command that gives a link this setting, or without one opens it fully."""
    if setting is None or kind == LinkType.GPV:
        return Command(Mode.OPEN, 1.0 if kind == LinkType.PUMP else 0.0)
    if kind > LinkType.PUMP:
        return Command(Mode.REGULATING, setting)
    return Command(Mode.OPEN, setting if kind == LinkType.PUMP else 0.0) if setting > 0 else CLOSED


class Premise(NamedTuple):
    """That a variable lies from `low` to `high`, or with `inside` false that it does not.

    A level or pressure is tested as a head, and `quantity` is what the file calls it.
    """

    variable: Variable
    low: float
    high: float
    inside: bool = True
    quantity: str = ""

    def holds(self, values: Ranges) -> bool | None:
        """Tell whether it is so, or `None` if the values allow both."""
        least, most = values.get(self.variable, _UNKNOWN)
        if most < self.low or least > self.high:
            return not self.inside
        return self.inside if self.low <= least and most <= self.high else None


class Trigger(NamedTuple):
    """When a control or one branch of a rule acts: one premise of each of the `clauses` holds.

    It is the other way round for the branch `otherwise`. A simple control has no `priority`.
    """

    clauses: tuple[tuple[Premise, ...], ...]
    otherwise: bool = False
    priority: float | None = None

    def holds(self, values: Ranges) -> bool | None:
        """Tell whether it acts, or `None` if the values allow both."""
        certain = True
        for clause in self.clauses:
            truths = [premise.holds(values) for premise in clause]
            if True not in truths:
                if None not in truths:
                    return self.otherwise
                certain = False
        return not self.otherwise if certain else None


class Order(NamedTuple):
    """A trigger and what it tells each link. A rule's OPEN, `if_closed`, leaves an open link be."""

    trigger: Trigger
    told: Commands
    if_closed: tuple[bool, ...]

    def applied(self, before: Commands) -> Commands:
        """Return the commands once this order is given."""
        if True not in self.if_closed:
            return self.told
        rows = zip(before, self.told, self.if_closed, strict=True)
        return tuple(old if gentle and old != CLOSED else new for old, new, gentle in rows)


@attrs.frozen(eq=False, slots=False)
class Controller:
    """Links that the same triggers act on, so that the state of one tells that of the others.

    Of the `orders` that apply at a time the first wins, and with none the links stay as they are.
    The file's run starts over after each `cycle` of seconds, at the clock time `start_of_day`.
    """

    links: tuple[int, ...]
    initial: Commands
    orders: tuple[Order, ...]
    start_of_day: int
    cycle: int

    @cached_property
    def _premises(self) -> list[Premise]:
        return [p for order in self.orders for clause in order.trigger.clauses for p in clause]

    @cached_property
    def variables(self) -> frozenset[Variable]:
        """What the premises test, apart from the time."""
        return frozenset(premise.variable for premise in self._premises) - {CLOCK, TIME}

    @cached_property
    def has_timer(self) -> bool:
        """Whether a premise tests the time since the run began."""
        return any(premise.variable == TIME for premise in self._premises)

    @cached_property
    def states(self) -> tuple[Commands, ...]:
        """Every state that the links can be in, the initial one first."""
        states = [self.initial]
        for state in states:
            after = dict.fromkeys(order.applied(state) for order in self.orders)
            states += [new for new in after if new not in states]
        return tuple(states)

    def nearest(self, commands: Sequence[Command]) -> Commands:
        """Return the state that these commands are, but for the rounding of a setting."""

        def distance(state: Commands) -> tuple[int, float]:
            pairs = list(zip(state, commands, strict=True))
            modes = sum(a.mode != b.mode for a, b in pairs)
            return modes, sum(abs(a.setting - b.setting) for a, b in pairs)

        return min(self.states, key=distance)

    def outcomes(self, states: Collection[Commands], values: Ranges) -> set[Commands]:
        """Return every state that these values can lead to from one of the `states`."""
        found: set[Commands] = set()
        for order in self.orders:
            if (holds := order.trigger.holds(values)) is not False:
                found.update(map(order.applied, states))
            if holds:
                return found
        return found.union(states)

    def advance(self, state: Commands, values: Ranges) -> Commands:
        """Return the state after the first order that is known to apply."""
        given = (order.applied(state) for order in self.orders if order.trigger.holds(values))
        return next(given, state)

    def agreeing(
        self, states: Collection[Commands], statuses: Mapping[int, bool]
    ) -> Collection[Commands]:
        """Return the states that open and close the links as measured, if any does."""
        known = [(n, statuses[link]) for n, link in enumerate(self.links) if link in statuses]
        return [s for s in states if all((s[n] != CLOSED) == on for n, on in known)] or states

    def clock(self, time: float) -> dict[Variable, tuple[float, float]]:
        """Return the values of the two clocks, in the engine's whole seconds."""
        of_day, of_run = (time // 1 + self.start_of_day) % DAY, time // 1 % self.cycle
        return {CLOCK: (of_day, of_day), TIME: (of_run, of_run)}

    @cached_property
    def _moments(self) -> list[float]:
        """The times of a cycle at which a premise on the time can begin or cease to hold."""
        moments = {0.0}
        for premise in self._premises:
            edges = [edge for edge in (premise.low, premise.high + 1) if math.isfinite(edge)]
            if premise.variable == TIME:
                moments.update(edge for edge in edges if edge < self.cycle)
            elif premise.variable == CLOCK:
                of_run = [(edge - self.start_of_day) % DAY for edge in (*edges, 0.0)]
                moments.update(day + t for day in range(0, self.cycle, DAY) for t in of_run)
        return sorted(moments)

    def moments(self, after: float, until: float) -> Iterator[float]:
        """Yield the model times in this span, or its last cycle, at which a clock can act."""
        after, moments = max(after, until - self.cycle), self._moments
        for start in range(int(after // self.cycle * self.cycle), int(until // 1) + 1, self.cycle):
            first, last = (bisect.bisect_right(moments, time - start) for time in (after, until))
            yield from (start + moment for moment in moments[first:last])

    def _schedule(self, state: Commands) -> list[Commands]:
        return [state := self.advance(state, self.clock(moment)) for moment in self._moments]

    @cached_property
    def _first_cycle(self) -> list[Commands]:
        return self._schedule(self.initial)

    @cached_property
    def _later_cycles(self) -> list[Commands]:
        return self._schedule(self.carried_over)

    @cached_property
    def carried_over(self) -> Commands:
        """The state in which a later cycle begins: the clock's last order stands over midnight."""
        return self.initial if self.has_timer else self._first_cycle[-1]

    def scheduled(self, time: float) -> Commands:
        """Return the state that the clocks alone give at a model time."""
        schedule = self._first_cycle if 0 <= time < self.cycle else self._later_cycles
        return schedule[bisect.bisect_right(self._moments, time % self.cycle) - 1]
