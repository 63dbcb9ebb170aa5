"""Simulated records of a gas network: one steady state after another."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.units import Units
from pipewarden_gas.network.elements import Connection, Elements, Junction
from pipewarden_gas.network.hydraulics import GasSolver
from pipewarden_gas.network.solution import GasSolution

_FULLY_GAUGED = 50  # The nodes up to which a network has a gauge at each by default.
# As for water: demand noise forgets in six hours, and a quarter of its variance is common to all.
_DEMAND_MEMORY, _COMMON_VARIANCE = 6 * 3600.0, 0.25
_MOST_HOLE_STEPS = 200


def usual_channels(hydraulics: GasSolver, units: Units) -> list[pw.Channel]:
    """Meter each node with a flow. Gauge every free node, or a tenth of a large network's."""
    layout = hydraulics.layout
    fed = np.flatnonzero(hydraulics.topology(hydraulics.believed).equations.free)
    count = min(len(fed), max(_FULLY_GAUGED, len(layout.nodes) // 10))
    places = {
        ("p", "pressure"): fed[np.linspace(0, len(fed) - 1, count).round().astype(np.intp)],
        ("q", "injection"): np.flatnonzero(layout.fixed | (hydraulics.demands != 0)),
    }
    # In a sensors table these may be gauge or absolute, and a leak can make either look right.
    own = {
        q: f"{u}a" if u.casefold() in ("bar", "mbar", "psi") else u for q, u in units.own.items()
    }
    return [
        pw.Channel(f"{prefix}-{node.id}", quantity, node.id, own[quantity])
        for (prefix, quantity), nodes in places.items()
        for node in (layout.nodes[index] for index in nodes)
    ]


def _rougher(connection: Connection, factor: float) -> Connection:
    resistance, laminar = connection.resistance * factor, connection.laminar * factor
    return attrs.evolve(connection, resistance=resistance, laminar=laminar)


def perturbed(elements: Elements, error: float, rng: np.random.Generator) -> Elements:
    """Multiply each resistance by its own factor, uniform within 1 ± `error`."""
    if not 0 <= error < 1:
        raise pw.InputError(f"the model error must be at least 0 and below 1, not {error:g}.")
    factors = rng.uniform(1 - error, 1 + error, len(elements.connections)).tolist()
    return attrs.evolve(elements, connections=tuple(map(_rougher, elements.connections, factors)))


def _middle(link: str) -> str:
    return f"middle of {link}"


def _halved(elements: Elements, valves: bytes, pipes: Collection[str]) -> Elements:
    """Put a node in the middle of these pipes. The first half keeps the id, and so the meter."""
    heights = {junction.node.id: junction.node.elevation for junction in elements.junctions}
    states = zip(elements.connections, valves, strict=True)
    connections = [attrs.evolve(connection, open=bool(open_)) for connection, open_ in states]
    middles, second_halves = [], []
    for index, connection in enumerate(connections):
        link, middle = connection.link, _middle(connection.link.id)
        if link.id not in pipes:
            continue
        height = (heights[link.start] + heights[link.end]) / 2
        middles.append(Junction(pw.Node(middle, elevation=height)))
        half = _rougher(connection, 0.5)
        connections[index] = attrs.evolve(half, link=attrs.evolve(link, end=middle))
        second_halves.append(attrs.evolve(half, link=attrs.evolve(link, id=middle, start=middle)))
    return attrs.evolve(
        elements,
        junctions=(*elements.junctions, *middles),
        connections=(*connections, *second_halves),
    )


def _leaking_pipes(layout: pw.Layout, leaks: Sequence[pw.Leak]) -> set[str]:
    pipes = {leak.at for leak in leaks if leak.at not in layout.node_index}
    for pipe in sorted(pipes):
        if pipe not in layout.link_index:
            hint = pw.did_you_mean(pipe, [*layout.node_index, *layout.link_index])
            raise pw.InputError(f'no node or pipe "{pipe}" for a leak.{hint}')
        link = layout.links[layout.link_index[pipe]]
        if link.kind != "pipe":
            raise pw.InputError(
                f'"{pipe}" is a {link.kind}. Put the leak at "{link.start}" or "{link.end}".'
            )
    return pipes


def _nominated(own: pw.Array, scenario: pw.Scenario, time: float) -> pw.Array:
    """Return the scenario's demands. Entries with a set flow keep their share of what is drawn."""
    demands, exits = scenario.demands_at(time, own), own > 0
    load = demands[exits].sum() / own[exits].sum() if exits.any() else 1.0
    return np.where(exits, demands, own * load)


def _demands(own: pw.Array, scenario: pw.Scenario, rng: np.random.Generator) -> Iterator[pw.Array]:
    """Yield demands that wander as a first-order process, partly together and partly alone."""
    drift = np.zeros(len(own) + 1)
    memories = np.exp(-np.diff(scenario.times, prepend=-np.inf) / _DEMAND_MEMORY)
    for time, memory in zip(scenario.times, memories, strict=True):
        drift = memory * drift + math.sqrt(1 - memory**2) * rng.standard_normal(len(drift))
        mixed = math.sqrt(_COMMON_VARIANCE) * drift[0] + math.sqrt(1 - _COMMON_VARIANCE) * drift[1:]
        yield _nominated(own, scenario, time) * np.maximum(1 + scenario.demand_noise * mixed, 0)


def _solve(hydraulics: GasSolver, valves: bytes, demands: pw.Array) -> GasSolution:
    return GasSolution(hydraulics, *hydraulics.solve(valves, demands), demands)


def _with_holes(
    hydraulics: GasSolver, valves: bytes, demands: pw.Array, areas: pw.Array
) -> GasSolution:
    """Find the state in which each node's hole lets out what the pressure there drives."""
    solution, holes = _solve(hydraulics, valves, demands), np.flatnonzero(areas)
    escape = hydraulics.elements.mixture.escape

    def driven(solution: GasSolution) -> pw.Array:
        flows = np.zeros_like(areas)
        flows[holes] = [escape(areas[n], math.sqrt(solution.potentials[n])) for n in holes]
        return flows

    flows, stride = np.zeros_like(areas), 1.0
    for _ in range(_MOST_HOLE_STEPS):
        mismatch = driven(solution) - flows
        if np.abs(mismatch).max() <= 1e-8 * flows.max():
            return solution
        trial = flows + stride * mismatch
        try:
            moved = _solve(hydraulics, valves, demands + trial)
        except pw.SolveError:
            stride /= 2
            continue
        change = mismatch - (driven(moved) - trial)
        if np.abs(mismatch - change).max() < np.abs(mismatch).max():
            flows, solution = trial, moved
            stride = min(1.0, stride * float(mismatch @ change / (change @ change)))
        else:
            stride /= 2
    node = hydraulics.layout.nodes[holes[0]].id
    raise pw.SolveError(f'the network cannot feed a hole of this size at "{node}".')


def simulate(
    hydraulics: GasSolver,
    valves: bytes,
    scenario: pw.Scenario,
    channels: Sequence[pw.Channel],
    rng: np.random.Generator,
) -> pw.Array:
    """Return what the sensors read at each time. A meter at a node does not see a leak there."""
    leaks, times = scenario.leaks, scenario.times
    own, pipes = hydraulics.demands, _leaking_pipes(hydraulics.layout, leaks)
    if pipes:
        hydraulics = GasSolver(_halved(hydraulics.elements, valves, pipes))
        valves = hydraulics.believed
    nodes, size = hydraulics.sparsity.nodes, hydraulics.sparsity.size
    index = hydraulics.layout.node_index
    places = [index[_middle(leak.at) if leak.at in pipes else leak.at] for leak in leaks]
    for leak, place in zip(leaks, places, strict=True):
        if hydraulics.layout.fixed[place]:
            raise pw.InputError(
                f'"{leak.at}" holds its pressure, so no sensor would see a leak there. '
                "Put it in a pipe or at another node."
            )
    shares = np.array([leak.share(times) for leak in leaks]).reshape(len(leaks), len(times))
    sizes = np.array([(leak.flow or 0.0, leak.area or 0.0) for leak in leaks]).reshape(-1, 2)
    probe = hydraulics.probes(channels)
    metered = probe.places[probe.metered] - size

    values, before = np.empty((len(times), len(channels))), own
    for row, drawn in enumerate(_demands(own, scenario, rng)):
        if row and (drawn == before).all() and (shares[:, row] == shares[:, row - 1]).all():
            values[row] = values[row - 1]
            continue
        before = drawn
        demands, leaking = np.zeros(nodes), np.zeros((nodes, 2))
        demands[: len(drawn)] = drawn
        np.add.at(leaking, places, shares[:, [row]] * sizes)
        solution = _with_holes(hydraulics, valves, demands + leaking[:, 0], leaking[:, 1])
        values[row] = solution.read(channels)
        values[row, probe.metered] = -probe.signs[probe.metered] * demands[metered]
    return values
