"""What `check` says about a file."""

from __future__ import annotations

from collections import Counter

import numpy as np

import pipewarden as pw
from pipewarden_water.epanet.codes import LinkStatus, LinkType
from pipewarden_water.epanet.extended import ExtendedRun, clock_text
from pipewarden_water.epanet.hydraulics import HydraulicState, require_supply
from pipewarden_water.epanet.model import Model
from pipewarden_water.epanet.patterns import DAY, WEEK

_COMPLAINTS = {
    LinkStatus.CANNOT_LIFT: "cannot deliver the head asked",
    LinkStatus.PAST_CURVE: "runs beyond its curve",
    LinkStatus.SHORT_OF_FLOW: "cannot deliver its set flow",
    LinkStatus.SHORT_OF_PRESSURE: "cannot hold its set pressure",
}
_MOST_STEPS = 1500  # A day at steps of a minute; a finer model is checked for a shorter time.


def _counted(kinds: list[str]) -> str:
    return ", ".join(f"{n:,} {kind}{'s' * (n > 1)}" for kind, n in Counter(kinds).items())


def describe(model: Model) -> dict[str, str]:
    """Say how the file was understood."""
    layout, patterns, outflows, own = model.layout, model.patterns, model.outflows, model.units.own
    total = model.mean_demands.sum() / model.flow_scale
    demand = f"{total:.4g} {own['flow']} on average"
    demand += ", pressure-driven" * bool(outflows.demand_law)
    demand += f", {np.count_nonzero(outflows.emitters)} emitters" * bool(outflows.emitters.any())
    in_use = np.count_nonzero(model.used_patterns)
    rules = len({action.address[1] for action in model.rules.actions if action.address})
    return {
        "model": f"EPANET network, {model.formula} head loss",
        "nodes": _counted([node.kind for node in layout.nodes]),
        "links": _counted([link.kind for link in layout.links]),
        "pipe length": f"{layout.lengths.sum() / 1000:,.1f} km",
        "units": f"flow {own['flow']}, pressure {own['pressure']}, level {own['level']}",
        "demand": demand,
        "patterns": f"{in_use} in use, in steps of {clock_text(patterns.step)}",
        "operation": _counted(["control"] * len(model.rules.simple) + ["rule"] * rules) or "fixed",
    }


def assumptions(model: Model, *, dated: bool) -> list[str]:
    """List what had to be assumed; `dated` says whether the user gave the date of the start."""
    notes, name = list(model.source.notes), model.source.path.name
    if not dated and not model.patterns.repeat_within(model.used_patterns, WEEK):
        notes.append(
            f"the patterns of {name} do not repeat weekly. If the readings have dates, say when "
            "the patterns begin with --model-set start_date=YYYY-MM-DD."
        )
    if model.stranded:
        names = pw.listed([model.layout.nodes[node].id for node in model.stranded])
        notes.append(
            f"as its run begins, {name} cuts {names} off from every reservoir and tank. Their "
            "demand is left out whenever that is so."
        )
    return notes


def _complaints(model: Model, state: HydraulicState) -> dict[str, str]:
    """Return what is amiss by its kind, with the elements concerned."""
    layout, found = model.layout, {}
    try:
        require_supply(model, state)
    except pw.SolveError as error:
        return {"supply": str(error)}
    low = np.flatnonzero((state.heads < model.elevations) & (state.asked > 0) & ~layout.fixed)
    if len(low) and not model.outflows.demand_law:
        found["pressure"] = f"negative pressure at {pw.listed([layout.nodes[n].id for n in low])}."
    for status, words in _COMPLAINTS.items():
        links = np.flatnonzero((state.statuses == status) & (model.kinds >= LinkType.PUMP))
        if len(links):
            names = pw.listed([layout.links[link].id for link in links])
            found[words] = f"{layout.links[links[0]].kind} {names} {words}."
    return found


def trial_run(model: Model) -> list[str]:
    """Run the file for up to a day, and return the first warning of each kind.

    A file that cannot be balanced even at its start is of no use, and raises `SolveError`.
    """
    run, warnings = ExtendedRun(model), dict[str, str]()
    for _ in range(_MOST_STEPS):
        when = f"at {clock_text(run.elapsed)} of the model's own run"
        try:
            state = run.balance(run.expected_demands())
        except pw.SolveError as error:
            if not run.elapsed:
                raise
            return [*warnings.values(), f"{when}, {error}"]
        for kind, words in _complaints(model, state).items():
            warnings.setdefault(kind, f"{when}, {words}")
        if run.elapsed >= min(model.patterns.duration, DAY):
            break
        run.advance()
    return list(warnings.values())
