"""What an input file says, in SI arrays."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np
from scipy.sparse import csr_array

import pipewarden as pw
from pipewarden.capabilities.operations import Tank
from pipewarden.units import Units
from pipewarden_water.epanet import head_loss
from pipewarden_water.epanet.codes import (
    Kind,
)
from pipewarden_water.epanet.patterns import Patterns
from pipewarden_water.epanet.rules import CLOSED, Command, Rules, command
from pipewarden_water.epanet.source import Source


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
    `curves` go by position too. The file itself cuts off the `stranded` consumers.
    """

    source: Source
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
    def operated(self) -> tuple[int, ...]:
        """The links that a control, a rule or a speed pattern acts on."""
        return tuple(sorted({*self.rules.commands, *self.speed_patterns}))

    @cached_property
    def modulated(self) -> frozenset[int]:
        """The operated links that have more than one way to be open."""
        return frozenset(
            link
            for link in self.operated
            if link in self.speed_patterns or len(set(self._ways_open(link))) > 1
        )

    def _ways_open(self, link: int) -> list[Command]:
        told = [self.initial[link], *self.rules.commands.get(link, ())]
        return [way for way in told if way != CLOSED]

    @cached_property
    def _opened(self) -> dict[int, Command]:
        return {}

    def opened(self, link: int) -> Command:
        """Return what "open" means for a link: as the file opens it, or else at its setting."""
        if link not in self._opened:
            kind = int(self.kinds[link])
            setting = float(self.valve_settings[link]) if kind > Kind.PUMP else None
            self._opened[link] = next(iter(self._ways_open(link)), command(kind, setting))
        return self._opened[link]

    def factor(self, pattern: int, time: float) -> float:
        """Return one pattern's factor at one time."""
        return float(self.patterns.factors(np.array([pattern]), time)[0])
