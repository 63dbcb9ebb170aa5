"""What an input file says, in SI arrays."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import breadth_first_order

import pipewarden as pw
from pipewarden.capabilities.operations import Tank
from pipewarden.units import GRAVITY, Units
from pipewarden_water.epanet import head_loss
from pipewarden_water.epanet.codes import LinkType
from pipewarden_water.epanet.controls import CLOSED, Command, Controller, command
from pipewarden_water.epanet.patterns import Patterns
from pipewarden_water.epanet.rules import Action, Rules, controllers
from pipewarden_water.epanet.source import InputFile


@attrs.frozen(eq=False)
class Outflows:
    """What makes a junction's outflow depend on its pressure head, in metres.

    `demand_law` is the least head, the head for the full demand and the exponent between them.
    `leak_growth` is the relative growth per metre of the leaks in the pipes around each node.
    """

    emitters: pw.Array
    emitter_exponent: float
    demand_law: tuple[float, float, float] | None
    leak_growth: pw.Array | None


@attrs.frozen(eq=False, slots=False, repr=False)
class Model:
    """A file's content. Junctions come first among the nodes, and arrays follow the `layout`.

    `splits` are the pipes that were halved by a junction. `base_demands` has a row for each of
    `demand_patterns`. `initial` is what each link is told at the start. `head_patterns` and
    `speed_patterns` give the pattern of a reservoir or pump by its position, and `tanks` and
    `curves` go by position too. A tank of diameter 0 is a reservoir with one of the
    `initial_levels`. The file itself cuts off the `stranded` consumers.
    """

    source: InputFile
    splits: tuple[str, ...]
    layout: pw.Layout
    units: Units
    formula: str
    kinds: pw.Indices
    friction: head_loss.PipeFriction
    curves: Mapping[int, head_loss.Curve]
    tanks: Mapping[int, Tank]
    initial_levels: Mapping[int, float]
    initial: tuple[Command, ...]
    valve_settings: pw.Array
    patterns: Patterns
    demand_patterns: pw.Indices
    base_demands: csr_array[np.float64]
    head_patterns: Mapping[int, int]
    speed_patterns: Mapping[int, int]
    outflows: Outflows
    rules: Rules
    stranded: tuple[int, ...] = ()

    @cached_property
    def flow_scale(self) -> float:
        """The file's unit of flow in m³/s."""
        return self.units.conversion("flow").scale

    @cached_property
    def length_scale(self) -> float:
        """The file's unit of length and head in metres."""
        return self.units.conversion("head").scale

    @cached_property
    def pascals_per_metre(self) -> float:
        """The pressure under a metre of the liquid."""
        return (self.units.density or 0.0) * GRAVITY

    @cached_property
    def elevations(self) -> pw.Array:
        """Each node's elevation; that of a reservoir is its head."""
        return np.array([node.elevation for node in self.layout.nodes])

    @cached_property
    def consumers(self) -> pw.Mask:
        """Which nodes have a demand."""
        return np.asarray(abs(self.base_demands).sum(axis=0) > 0)

    @cached_property
    def mean_demands(self) -> pw.Array:
        """Each node's demand, averaged over the file's run."""
        times = np.arange(0.0, self.cycle, max(self.patterns.step, 60))
        factors = self.patterns.factors(self.demand_patterns, times).mean(axis=0)
        return np.asarray(factors @ self.base_demands)

    @cached_property
    def pumps(self) -> frozenset[int]:
        """The links that are pumps."""
        return frozenset(np.flatnonzero(self.kinds == LinkType.PUMP).tolist())

    @cached_property
    def valves(self) -> frozenset[int]:
        """The links that are valves."""
        return frozenset(np.flatnonzero(self.kinds > LinkType.PUMP).tolist())

    @cached_property
    def level_ranges(self) -> dict[int, tuple[float, float]]:
        """Each tank's level when it is empty, and when it is full."""
        return {n: (float(t.levels[0]), float(t.levels[-1])) for n, t in self.tanks.items()}

    @cached_property
    def reservoirs(self) -> tuple[int, ...]:
        """The fixed nodes that store nothing."""
        return tuple(n for n in np.flatnonzero(self.layout.fixed).tolist() if n not in self.tanks)

    @cached_property
    def used_patterns(self) -> pw.Indices:
        """The patterns that bear on the hydraulics."""
        others = [*self.head_patterns.values(), *self.speed_patterns.values()]
        return np.union1d(self.demand_patterns, np.array(others, dtype=np.intp))

    @cached_property
    def cycle(self) -> int:
        """The seconds after which the file's own run starts over."""
        return self.patterns.cycle(self.used_patterns)

    @cached_property
    def setting_scales(self) -> pw.Array:
        """The SI size of the unit in which a `Command` has each link's setting."""
        scales = dict.fromkeys((LinkType.PRV, LinkType.PSV, LinkType.PBV), self.pascals_per_metre)
        scales |= {LinkType.FCV: self.flow_scale, LinkType.PCV: 0.01}
        return np.array([scales.get(kind, 1.0) for kind in self.kinds.tolist()])

    @cached_property
    def actions(self) -> list[Action]:
        """The actions that have an effect: a speed pattern undoes a rule's before each solve."""
        return [a for a in self.rules.actions if not (a.address and a.link in self.speed_patterns)]

    @cached_property
    def controllers(self) -> tuple[Controller, ...]:
        """The controls and rules, by the links that they act on."""
        return tuple(
            controllers(self.actions, self.initial, self.patterns.start_of_day, self.cycle)
        )

    @cached_property
    def carried_over(self) -> dict[int, Command]:
        """The links that a cycle after the first begins with otherwise than the file does."""
        pairs = (p for c in self.controllers for p in zip(c.links, c.carried_over, strict=True))
        return {link: told for link, told in pairs if told != self.initial[link]}

    @cached_property
    def operated(self) -> tuple[int, ...]:
        """The links that a control, a rule or a speed pattern acts on."""
        return tuple(sorted({*(a.link for a in self.rules.actions), *self.speed_patterns}))

    @cached_property
    def _ways_open(self) -> dict[int, list[Command]]:
        ways = {link: [self.initial[link]] for link in self.operated}
        for action in self.rules.actions:
            ways[action.link].append(action.told)
        return {link: [way for way in told if way != CLOSED] for link, told in ways.items()}

    @cached_property
    def modulated(self) -> frozenset[int]:
        """The operated links that have more than one way to be open."""
        several = (link for link, ways in self._ways_open.items() if len(set(ways)) > 1)
        return frozenset((*several, *self.speed_patterns))

    def opened(self, link: int) -> Command:
        """Return what "open" means for a link: as the file opens it, or else at its setting."""
        told = (self._ways_open.get(link) or [self.initial[link]])[0]
        if told != CLOSED:
            return told
        kind = int(self.kinds[link])
        return command(kind, float(self.valve_settings[link]) if kind > LinkType.PUMP else None)

    def factor(self, pattern: int, time: float) -> float:
        """Return one pattern's factor at one time."""
        if not pattern:
            return 1.0
        patterns = self.patterns
        period = int((time + patterns.start) // patterns.step) % patterns.lengths[pattern]
        return float(patterns.values[patterns.offsets[pattern] + period])

    def source_heads(self, time: float) -> dict[int, float]:
        """Return the head of each reservoir at a model time."""
        return {
            node: (self.layout.nodes[node].elevation + self.initial_levels.get(node, 0.0))
            * self.factor(self.head_patterns.get(node, 0), time)
            for node in self.reservoirs
        }


def reached(layout: pw.Layout, forward: pw.Mask, backward: pw.Mask, starts: pw.Indices) -> pw.Mask:
    """Mark the nodes that are reached along `forward` links and against `backward` ones."""
    size = len(layout.nodes)
    entries = np.column_stack([np.full(len(starts), size), starts])
    tails, heads = np.concatenate([entries, layout.ends[forward], layout.ends[backward, ::-1]]).T
    graph = coo_array((np.ones(len(tails)), (tails, heads)), shape=(size + 1, size + 1))
    reached = np.zeros(size + 1, dtype=np.bool_)
    reached[breadth_first_order(graph.tocsr(), size, return_predecessors=False)] = True
    return reached[:size]
