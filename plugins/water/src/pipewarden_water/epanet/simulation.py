"""A scenario played out as an extended-period run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden import limits
from pipewarden.units import GRAVITY, conversion
from pipewarden_water.epanet.codes import NodeValue, Option
from pipewarden_water.epanet.contents import read_model
from pipewarden_water.epanet.controls import Command
from pipewarden_water.epanet.engine import MIDDLE
from pipewarden_water.epanet.extended import ExtendedRun, clock_text
from pipewarden_water.epanet.hydraulics import HydraulicState, require_supply
from pipewarden_water.epanet.model import Model
from pipewarden_water.epanet.sensors import locate

_MEMORY = 6 * 3600.0
_DISTRICTS = 8
_SHARES = np.sqrt([0.25, 0.25, 0.5])
_MOST_STEPS = 5_000_000
_EVENT_STEP = 360  # s; controls and rules cut a run into steps about this short at worst


class _DemandNoise:
    """Log-normal factors with mean 1 and relative standard deviation `spread`.

    A quarter of the variance is common to the town, a quarter to a district, and half is a node's
    own. Each part is an Ornstein-Uhlenbeck process that forgets in six hours.
    """

    def __init__(self, layout: pw.Layout, spread: float, rng: np.random.Generator) -> None:
        nodes = len(layout.nodes)
        centres = rng.choice(nodes, min(_DISTRICTS, nodes), replace=False)
        districts = layout.distances(centres).argmin(axis=0)
        self._parts = np.stack([0 * districts, 1 + districts, 1 + _DISTRICTS + np.arange(nodes)])
        self._sigma, self._rng = float(np.sqrt(np.log1p(spread**2))), rng
        self._values = rng.standard_normal(1 + _DISTRICTS + nodes)

    def after(self, seconds: float) -> pw.Array:
        """Move on in time, and return each node's factor."""
        kept = np.exp(-seconds / _MEMORY)
        fresh = self._rng.standard_normal(len(self._values))
        self._values = kept * self._values + np.sqrt(1 - kept**2) * fresh
        factors: pw.Array = np.exp(
            self._sigma * (_SHARES @ self._values[self._parts] - self._sigma / 2)
        )
        return factors


@attrs.frozen(eq=False)
class Departures:
    """How a network differs from its file: `held` links, and factors by link and by node."""

    held: Mapping[int, Command] = attrs.field(factory=dict)
    resistances: pw.Array | None = None
    demands: pw.Array | None = None


def _leaking_pipes(layout: pw.Layout, leaks: Sequence[pw.Leak]) -> tuple[str, ...]:
    """Return the pipes that leak. An id that a node and a link share means the node."""
    pipes = []
    for leak in leaks:
        if leak.at in layout.node_index:
            kind = layout.nodes[layout.node_index[leak.at]].kind
        elif leak.at in layout.link_index:
            kind = layout.links[layout.link_index[leak.at]].kind
            pipes.append(leak.at)
        else:
            hint = pw.did_you_mean(leak.at, [*layout.node_index, *layout.link_index])
            raise pw.InputError(f'no junction or pipe "{leak.at}" to put a leak at.{hint}')
        if kind not in ("junction", "pipe"):
            raise pw.InputError(f'"{leak.at}" is a {kind}. Put the leak at a junction or a pipe.')
    return tuple(dict.fromkeys(pipes))


def _with_halves(
    model: Model, pipes: tuple[str, ...], real: Departures
) -> tuple[Model, Departures]:
    if not pipes:
        return model, real
    resistances, demands = real.resistances, real.demands
    if resistances is not None:
        resistances = np.append(
            resistances, resistances[[model.layout.link_index[p] for p in pipes]]
        )
    if demands is not None:
        demands = np.insert(demands, np.sum(~model.layout.fixed), np.ones(len(pipes)))
    halved = attrs.evolve(read_model(model.source, pipes), stranded=model.stranded)
    return halved, Departures(real.held, resistances, demands)


class _Leaks:
    """A leak with a flow is an extra demand, and one with an area an emitter."""

    def __init__(self, run: ExtendedRun, leaks: Sequence[pw.Leak]) -> None:
        model = run.model
        self._run, self._leaks = run, leaks
        middles = int(np.sum(~model.layout.fixed)) - len(model.splits)
        self._nodes = [
            middles + model.splits.index(leak.at)
            if leak.at in model.splits
            else model.layout.node_index[leak.at]
            for leak in leaks
        ]
        self._flowing: set[int] = set()
        self._holes = any(leak.flow is None for leak in leaks)
        if self._holes and model.outflows.emitter_exponent != 0.5:
            if model.outflows.emitters.any():
                raise pw.InputError(
                    "a leak's area needs the emitter exponent 0.5, and the file's emitters have "
                    f"{model.outflows.emitter_exponent:g}. Give the leak a flow."
                )
            run.hydraulics.project.set_option(Option.EMITTER_EXPONENT, 0.5)
        # An emitter's coefficient is per root of a metre, or in US units of a psi.
        head = 1.0 if model.length_scale == 1 else conversion("psi", "m", model.units.density).scale
        self._per_area = float(np.sqrt(2 * GRAVITY * head)) / model.flow_scale

    def open(self, time: float) -> pw.Array:
        """Set the holes as they are at this time of the record, and return the extra demands."""
        outflows = self._run.model.outflows
        flows, emitters = np.zeros(len(outflows.emitters)), outflows.emitters.copy()
        for leak, node in zip(self._leaks, self._nodes, strict=True):
            share = float(leak.share(np.array(time)))
            flows[node] += share * (leak.flow or 0.0)
            emitters[node] += share * (leak.area or 0.0) * self._per_area
        if self._holes:
            for node in self._nodes:
                self._run.hydraulics.project.set_value(NodeValue.EMITTER, node, emitters[node])
            self._flowing = {n for n in self._nodes if emitters[n] > outflows.emitters[n]}
        return flows

    def shut_dry_holes(self, state: HydraulicState) -> bool:
        """Shut the holes under no pressure, as an emitter would draw water in; tell if any was."""
        model = self._run.model
        dry = {node for node in self._flowing if state.heads[node] < model.elevations[node]}
        for node in dry:
            filed = model.outflows.emitters[node]
            self._run.hydraulics.project.set_value(NodeValue.EMITTER, node, filed)
        self._flowing -= dry
        return bool(dry)


def simulate(
    model: Model,
    real: Departures,
    scenario: pw.Scenario,
    first: float,
    channels: Sequence[pw.Channel],
    rng: np.random.Generator,
) -> pw.Array:
    """Return the true readings of a record that begins at the model time `first`.

    The run starts where the file's own run last started over, so that the two agree.
    """
    model, real = _with_halves(model, _leaking_pipes(model.layout, scenario.leaks), real)
    origin = first // model.cycle * model.cycle
    lag = scenario.times[0] - (first - origin)
    stops = np.round(scenario.times - lag)
    steps = stops[-1] / min(model.patterns.hydraulic_step, _EVENT_STEP)
    limits.require_within(steps, _MOST_STEPS, "hydraulic steps", "Simulate a shorter record.")
    run = ExtendedRun(model, origin, real.held, real.resistances)
    leaks = _Leaks(run, scenario.leaks)
    spread = scenario.demand_noise
    noise = _DemandNoise(model.layout, spread, rng) if spread else None
    probes = locate(model, [(channel.quantity, channel.at) for channel in channels])
    own = np.flatnonzero([not node.id.startswith(MIDDLE) for node in model.layout.nodes])
    values, row, before = np.empty((len(stops), len(channels))), 0, 0
    while True:
        demands = run.expected_demands()
        demands[own] = scenario.demands_at(lag + run.elapsed, demands[own])
        demands *= 1.0 if real.demands is None else real.demands
        if noise:
            demands *= noise.after(run.elapsed - before)
        before = run.elapsed
        asked = demands + leaks.open(lag + run.elapsed) if scenario.leaks else demands
        try:
            state = run.balance(asked)
            while leaks.shut_dry_holes(state):
                state = run.balance(asked)
            require_supply(model, state)
        except pw.SolveError as error:
            raise pw.SolveError(
                f"the simulation fails at {clock_text(run.elapsed)}: {error}"
            ) from None
        while stops[row] <= run.elapsed:
            # A customer's meter does not see the leak beside it.
            served = np.divide(state.delivered, asked, out=np.ones(len(asked)), where=asked != 0)
            values[row] = probes.read(state, demands * served)
            row += 1
            if row == len(stops):
                return values
        run.advance(int(stops[row]))
