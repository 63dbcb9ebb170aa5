"""Controls and rules put in terms of readings, so that a detector can check them."""

from __future__ import annotations

import itertools
import math
from typing import TypeAlias

import attrs

from pipewarden.capabilities.operations import Condition, Control
from pipewarden_water.epanet.codes import LinkType
from pipewarden_water.epanet.controls import CLOCK, CLOSED, IS_ACTIVE, IS_CLOSED, Premise, Trigger
from pipewarden_water.epanet.model import Model
from pipewarden_water.epanet.patterns import DAY
from pipewarden_water.epanet.sensors import gauge_of

_MOST_ALTERNATIVES = 64  # Each OR multiplies them; a rule with more is checked in part.

_Alternatives: TypeAlias = list[tuple[Condition, ...]]


def checkable_controls(model: Model) -> tuple[list[Control], set[int]]:
    """Return what readings can check of the rules, and the links of which that is not all."""
    controls, unchecked = [], set(model.speed_patterns)
    for action in model.actions:
        trigger, name = action.trigger, model.layout.links[action.link].id
        alternatives, complete = _alternatives(model, trigger)
        # The engine tests a rule on the last solve, once its rule time step has passed.
        delay = 0.0 if trigger.priority is None else float(model.patterns.rule_step)
        opens, priority = action.told != CLOSED, trigger.priority or 0.0
        controls += [Control(name, opens, when, priority, delay) for when in alternatives]
        if not complete:
            unchecked.add(action.link)
    return controls, unchecked


def _all_of(parts: list[_Alternatives]) -> _Alternatives:
    choices = itertools.islice(itertools.product(*parts), _MOST_ALTERNATIVES)
    return [sum(choice, ()) for choice in choices]


def _alternatives(model: Model, trigger: Trigger) -> tuple[_Alternatives, bool]:
    """Return sets of conditions under which it acts, and whether there are no others."""
    clauses = [
        [_conditions(model, premise, premise.inside != trigger.otherwise) for premise in clause]
        for clause in trigger.clauses
    ]
    if trigger.otherwise:
        found = [when for clause in clauses for when in _all_of(clause)]
    else:
        found = _all_of([list(itertools.chain(*clause)) for clause in clauses])
    return found, all(map(all, clauses)) and len(found) < _MOST_ALTERNATIVES


def _conditions(model: Model, premise: Premise, inside: bool) -> _Alternatives:
    """Return the conditions for a variable to be inside a premise's range, or outside; if any."""
    (variable, place), low, high = premise[:3]
    if variable == "status":
        status = round(low)
        # The engine tells an open valve from an active one, which a status reading cannot.
        if status == IS_ACTIVE or (status != IS_CLOSED and model.kinds[place] > LinkType.PUMP):
            return []
        at = model.layout.links[place].id
        return [(Condition("status", at, inside != (status == IS_CLOSED), 0.5),)]
    if math.isfinite(low) == math.isfinite(high):
        return []
    above, value = math.isfinite(low) == inside, low if math.isfinite(low) else high
    if premise.variable == CLOCK:
        value += not math.isfinite(low)  # The range includes its last second.
        first, last = (value, DAY) if above else (0.0, value)
        return _spans_of_day(first, last, model.patterns.start_of_day)
    if variable == "head":
        scale, datum = gauge_of(model, premise.quantity, place)
        at = model.layout.nodes[place].id
        return [(Condition(premise.quantity, at, above, scale * (value - datum)),)]
    if variable == "flow":
        # A rule tests the size of a flow, whichever way it runs.
        forward = Condition("flow", model.layout.links[place].id, above, value)
        backward = attrs.evolve(forward, above=not above, value=-value)
        return [(forward,), (backward,)] if above else [(forward, backward)]
    return []


def _spans_of_day(first: float, last: float, start_of_day: float) -> _Alternatives:
    """Put a span of the wall clock in model time, in two parts if the run starts inside it."""
    begin = (first - start_of_day) % DAY
    end = begin + last - first
    spans = [(begin, end)] + [(0.0, end - DAY)] * (end > DAY)
    return [
        tuple(Condition("clock", "", up, t) for up, t in ((True, a), (False, b)) if 0 < t < DAY)
        for a, b in spans
    ]
