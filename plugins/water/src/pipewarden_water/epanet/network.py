"""An EPANET network, and the capabilities it offers."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar, Self

import attrs
import numpy as np

import pipewarden as pw
from pipewarden import limits
from pipewarden.capabilities.adjustable import Adjusted, Adjustment
from pipewarden.capabilities.operations import Control, Pump, Tank
from pipewarden.capabilities.steady_state import Demands
from pipewarden.units import Units
from pipewarden_water.epanet import adjusting, checking
from pipewarden_water.epanet.boundary import role_of
from pipewarden_water.epanet.codes import LinkType
from pipewarden_water.epanet.controls import CLOSED
from pipewarden_water.epanet.history import link_states
from pipewarden_water.epanet.model import Model
from pipewarden_water.epanet.operations import checkable_controls
from pipewarden_water.epanet.patterns import WEEK
from pipewarden_water.epanet.sensors import place_of, usual_sensors
from pipewarden_water.epanet.simulation import Departures, simulate
from pipewarden_water.epanet.snapshots import SnapshotSolver
from pipewarden_water.epanet.solution import Snapshot

_SETTINGS = dict.fromkeys((LinkType.PRV, LinkType.PSV, LinkType.PBV), "pressure") | {
    LinkType.FCV: "flow"
}


@attrs.frozen(eq=False)
class EpanetNetwork(pw.Network):
    """A water network that the EPANET engine solves.

    `start_date` is the model's time 0 in seconds since `pipewarden.EPOCH`, if the user gave it.
    """

    default_detector: ClassVar[str | None] = "bad-data"
    default_placement: ClassVar[str | None] = "multicover"

    name: str
    units: Units = attrs.field(repr=False)
    start_date: float | None
    _snapshots: SnapshotSolver = attrs.field(repr=False)
    _departures: Departures = attrs.field(factory=Departures, repr=False)

    @property
    def _model(self) -> Model:
        return self._snapshots.model

    def describe(self) -> Mapping[str, str]:
        """Say how the file was understood."""
        return checking.describe(self._model)

    def assumptions(self) -> Sequence[str]:
        """List what had to be assumed about the file."""
        return checking.assumptions(self._model, dated=self.start_date is not None)

    def check(self) -> Sequence[str]:
        """Run the model for up to a day and list what is amiss."""
        return checking.trial_run(self._model)

    def objection(self, channel: pw.Channel) -> str | None:
        """Object to a level, a speed or a setting where there is none."""
        model, quantity, at = self._model, channel.quantity, channel.at
        if quantity == "level" and (node := self.layout.node_index[at]) not in model.initial_levels:
            kind = self.layout.nodes[node].kind
            other = "head" if kind == "reservoir" else "pressure"
            return f'"{at}" is a {kind}, and only a tank has a level. Use "{other}".'
        if quantity not in ("speed", "setting"):
            return None
        link = LinkType(model.kinds[self.layout.link_index[at]])
        if link <= LinkType.PIPE or link == LinkType.GPV:
            return f'"{at}" has no {quantity}. Use "status" for whether it is open.'
        if (link == LinkType.PUMP) != (quantity == "speed"):
            return f'a pump has a "speed" and a valve a "setting", and "{at}" is a {link.name}.'
        like, unit = _SETTINGS.get(link, "speed"), channel.unit or "1"
        try:
            self.units.conversion(like, unit)
        except pw.InputError:
            usual = self.units.own.get(like, "1 or %")
            return f'the setting of {link.name} "{at}" needs a unit such as {usual}.'
        return None

    @property
    def layout(self) -> pw.Layout:
        """The nodes and links."""
        return self._model.layout

    def model_times(self, readings: pw.Readings) -> pw.Array:
        """Return the wall clock's times as seconds into the model's run."""
        return readings.wall_times - self._origin(dated=readings.dated)

    def _origin(self, *, dated: bool) -> float:
        if not dated:
            return 0.0
        return self._model.patterns.start_of_day if self.start_date is None else self.start_date

    def expected_demands(self, times: pw.Array) -> Demands:
        """Return the file's demands, in one group for each pattern."""
        # Every analysis begins here. Starting the engine afresh makes its last digits repeatable.
        self._snapshots.warm = False
        model, factors = self._model, self._departures.demands
        cells = len(model.demand_patterns) * max(len(times), len(self.layout.nodes))
        limits.require_within(cells, limits.CELLS, "demand factors", "Use fewer patterns.")
        bases = model.base_demands.toarray() * (1.0 if factors is None else factors)
        return Demands(model.patterns.factors(model.demand_patterns, times), bases)

    def boundary_channels(self, channels: Sequence[pw.Channel]) -> tuple[pw.Channel, ...]:
        """Pick the first sensor of each level, source head, status, setting and imposable flow."""
        first: dict[tuple[str, int], pw.Channel] = {}
        for channel in sorted(channels, key=lambda channel: channel.quantity != "status"):
            if role := role_of(self._model, self._snapshots.pumps, channel):
                first.setdefault((role.sets, role.place), channel)
        picked = set(first.values())
        return tuple(channel for channel in channels if channel in picked)

    def solve(
        self,
        demands: pw.Array,
        *,
        time: float = 0.0,
        boundary: Mapping[pw.Channel, float] | None = None,
        resistances: pw.Array | None = None,
    ) -> Snapshot:
        """Solve one snapshot, or raise `SolveError`."""
        layout, snapshots, real = self.layout, self._snapshots, self._departures
        demands = _checked(demands, len(layout.nodes), "demand", "node")
        demands[layout.fixed] = 0.0
        if resistances is None:
            resistances = real.resistances
        else:
            resistances = _checked(resistances, len(layout.links), "resistance", "link")
            if resistances.min() <= 0:
                raise pw.SolveError("every resistance must be above zero.")
            resistances *= 1.0 if real.resistances is None else real.resistances
        given = snapshots.boundary(boundary or {})
        state, given = snapshots.solve(demands, float(time), given, real.held, resistances)
        return Snapshot(snapshots, state, given, resistances)

    def link_states(self, readings: pw.Readings) -> pw.Readings:
        """Return the statuses and settings that the controls give to links without a sensor."""
        return link_states(self, self._snapshots, self._departures.held, readings)

    @property
    def switches(self) -> Mapping[str, bool]:
        """Every pipe and valve, and whether it is open at the start of the run."""
        model, held = self._model, self._departures.held
        return {
            link.id: held.get(position, model.initial[position]) != CLOSED
            for position, link in enumerate(self.layout.links)
            if link.kind != "pump"
        }

    def switched(self, states: Mapping[str, bool]) -> Self:
        """Return a copy in which these links stay open or closed, whatever the controls say."""
        held = dict(self._departures.held)
        for name, is_open in states.items():
            link = place_of(self.layout, "status", name)
            held[link] = self._model.opened(link) if is_open else CLOSED
        return attrs.evolve(self, departures=attrs.evolve(self._departures, held=held))

    def usual_record(self) -> tuple[float, float]:
        """Return the file's run in whole days, up to a week, in hourly readings."""
        return float(min(self._model.cycle, WEEK)), 3600.0

    def usual_channels(self) -> Sequence[pw.Channel]:
        """Return levels, supply and pump flows, statuses, and loggers spread over the network."""
        return usual_sensors(self._model)

    def perturbed(self, error: float, rng: np.random.Generator) -> Self:
        """Return a copy with each pipe's resistance and each node's demand up to `error` off."""
        if not 0 <= error < 1:
            raise pw.InputError(f"the model error must be at least 0 and below 1, not {error}.")
        real, kinds = self._departures, self._model.kinds
        resistances = 1 + rng.uniform(-error, error, len(kinds)) * (kinds <= LinkType.PIPE)
        demands = 1 + rng.uniform(-error, error, len(self.layout.nodes))
        if real.resistances is not None and real.demands is not None:
            resistances, demands = resistances * real.resistances, demands * real.demands
        return attrs.evolve(self, departures=Departures(real.held, resistances, demands))

    def mean_demands(self) -> pw.Array:
        """Return each node's demand in the file, averaged over its patterns."""
        return self._model.mean_demands

    def simulate(
        self, scenario: pw.Scenario, channels: Sequence[pw.Channel], rng: np.random.Generator
    ) -> pw.Array:
        """Return the true readings of an extended-period run."""
        first = float(scenario.times[0]) - self._origin(dated=scenario.dated)
        real = self.switched(scenario.valves)._departures
        return simulate(self._model, real, scenario, first, channels, rng)

    @property
    def tanks(self) -> Sequence[Tank]:
        """The tanks."""
        return tuple(self._model.tanks.values())

    @property
    def pumps(self) -> Sequence[Pump]:
        """The pumps, with their curves scaled to their usual speed by the affinity laws."""
        model, pumps = self._model, []
        for link in np.flatnonzero(model.kinds == LinkType.PUMP).tolist():
            speed, (flows, heads) = model.opened(link).setting, model.curves[link].points.T
            name = self.layout.links[link].id
            pumps.append(Pump(name, flows * speed, heads * speed**2, link in model.modulated))
        return pumps

    @property
    def controls(self) -> Sequence[Control]:
        """The controls and rules on levels, pressures, flows, statuses and spans of the day."""
        held = {self.layout.links[link].id for link in self._departures.held}
        return [
            control for control in checkable_controls(self._model)[0] if control.link not in held
        ]

    @property
    def scheduled(self) -> Collection[str]:
        """The links that timers, speed patterns or rules on other things act on."""
        return {self.layout.links[link].id for link in checkable_controls(self._model)[1]}

    def pipe_groups(self) -> Sequence[str]:
        """Group the pipes by their roughness in the file and by their diameter."""
        return adjusting.pipe_groups(self._model)

    def adjusted(self, adjustment: Adjustment) -> Adjusted:
        """Return the file with other roughness, base demands and demand patterns."""
        return adjusting.adjusted(
            self._model,
            adjustment,
            lambda model: attrs.evolve(self, snapshots=SnapshotSolver(model)),
        )


def _checked(values: pw.Array, size: int, what: str, place: str) -> pw.Array:
    copy = np.array(values, dtype=np.float64)
    if copy.shape != (size,):
        raise pw.InputError(f"one {what} is needed for each of {size} {place}s, not {copy.shape}.")
    if not np.isfinite(copy).all():
        raise pw.SolveError(f"a {what} is not a finite number.")
    return copy
