"""The states of unmeasured links along a record, which in a dead band depend on what came before.

The controls are followed from reading to reading with every state that the readings leave possible.
A level often reaches its limit and turns back between two readings, so that the controls alone
cannot say whether they acted. The other sensors then decide, by which state fits them better.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import SteadyState
from pipewarden.capabilities.operations import FULLY_OPEN
from pipewarden.capabilities.steady_state import Demands
from pipewarden_water.epanet.boundary import NOISE_BAND, Boundary, boundary_of
from pipewarden_water.epanet.codes import Mode
from pipewarden_water.epanet.controls import CLOSED, Command, Commands, Controller, Ranges, Variable
from pipewarden_water.epanet.model import Model
from pipewarden_water.epanet.sensors import gauge_of, place_of
from pipewarden_water.epanet.snapshots import SnapshotSolver
from pipewarden_water.epanet.switching import solved_value, status_range

# A variable can go this quantile of its steps beyond its readings; the rest are spikes.
_USUAL_STEP = 0.99
# A stretch in which no order can have been given, and a cycle, are judged at so many readings.
_ROWS_TRIED, _ROWS_OF_CYCLE = 3, 5
# The sigma of the real total demand about the file's, as a share, and the shares that are tried.
_LOAD_SPREAD = 0.25
_LOADS = np.linspace(-0.6, 0.6, 121)
_LOAD_STEP = 0.1
# By this log-likelihood for each reading tried, another state must beat the one the controls give.
_MARGIN = 2.0
_DECISIVE = 3 * _MARGIN
# The noise, as a share of its largest reading, of a sensor that states none.
_DEFAULT_NOISE = 1e-3
_NEVER = 1e9  # Stands for infinity: the fill time of a draining tank, the cost of no solution.

_Missing: TypeAlias = Mapping[Controller, Mapping[pw.Channel, int]]
"""The channels that each controller lacks, with the number of the link among its own."""


class _Track(NamedTuple):
    """The range of a variable at each reading, and how far beyond it can go between two."""

    low: pw.Array
    high: pw.Array
    noise: float
    reach: float


class _Stretch(NamedTuple):
    """From `row` on, until the next stretch, a controller stays in one of the `possible` states."""

    row: int
    possible: frozenset[Commands]


def _tracks(
    model: Model, readings: pw.Readings, boundaries: Sequence[Boundary], wanted: set[Variable]
) -> dict[Variable, _Track]:
    """Return those of the `wanted` variables that some sensor reads."""
    tracks = {}
    for quantity, link in wanted:
        if quantity == "status":
            known = [boundary.statuses.get(link) for boundary in boundaries]
            ranges = [
                (np.nan,) * 2 if on is None else status_range(model, link, on) for on in known
            ]
            if set(known) != {None}:
                low, high = np.array(ranges).T
                tracks[quantity, link] = _Track(low, high, 0.0, 0.0)
    for channel, values in zip(readings.channels, readings.values.T, strict=True):
        quantity, noise = channel.quantity, NOISE_BAND * (channel.sigma or 0.0)
        if quantity not in model.units.si or np.isnan(np.diff(values)).all():
            continue
        place = place_of(model.layout, quantity, channel.at)
        scale, datum = gauge_of(model, quantity, place)
        names = {"pressure": "head", "level": "head", "speed": "setting", "injection": "demand"}
        variable = (names.get(quantity, quantity), place)
        if variable in wanted and quantity != "status":
            values = np.abs(values) if quantity == "flow" else values / scale + datum
            reach = float(np.nanquantile(np.abs(np.diff(values)), _USUAL_STEP))
            tracks.setdefault(variable, _Track(values, values, noise / abs(scale), reach))
    return tracks


def _solved_tracks(
    snapshots: SnapshotSolver,
    held: Mapping[int, Command],
    demands: Demands,
    times: pw.Array,
    boundaries: Sequence[Boundary],
    wanted: Sequence[Variable],
) -> dict[Variable, _Track]:
    """Return what snapshots at the file's demands make of variables that no sensor reads."""
    values = np.full((len(times), len(wanted)), np.nan)
    for row, (time, boundary) in enumerate(zip(times.tolist(), boundaries, strict=True)):
        with contextlib.suppress(pw.SolveError):
            state, _ = snapshots.solve(demands.at(row), time, boundary, held, None)
            values[row] = [solved_value(snapshots.model, state, variable) for variable in wanted]
    tracks = {}
    for variable, column in zip(wanted, np.minimum(values, _NEVER).T, strict=True):
        spread = np.fmax.reduce(column) - np.fmin.reduce(column)
        noise = 0.0 if variable[0] in ("status", "setting") else _LOAD_SPREAD * spread
        tracks[variable] = _Track(column, column, noise, 0.0)
    return tracks


class _VariableRanges:
    """What the readings say of one controller's variables."""

    def __init__(self, model: Model, tracks: Mapping[Variable, _Track]) -> None:
        self._ranges: dict[str, dict[Variable, list[list[float]]]]
        self._ranges = {"read": {}, "between": {}, "acted on": {}}
        for variable, (low, high, noise, reach) in tracks.items():
            least = np.minimum(low, np.append(np.nan, low[:-1])) - noise
            most = np.maximum(high, np.append(np.nan, high[:-1])) + noise
            # Only a level is acted on at once. What a solve gives may have changed too lately.
            stored = variable[0] == "head" and variable[1] in model.tanks
            if stored:
                # A level moves about as fast as in the steps before and after.
                steps = np.nan_to_num(np.abs(np.diff(low, prepend=np.nan)), nan=reach)
                nearby = np.maximum(np.append(reach, steps[:-1]), np.append(steps[1:], reach))
                spare = np.minimum(reach, nearby)
            else:
                spare = np.full(len(low), reach)
            spans = {"read": (low, high), "between": (least - spare, most + spare)}
            spans["acted on"] = (low - noise, high + noise) if stored else (least, most)
            for name, span in spans.items():
                self._ranges[name][variable] = np.column_stack(span).tolist()

    def at(self, row: int, name: str) -> Ranges:
        """Return the ranges as `read`, `between` this reading and the last, or as `acted on`."""
        ranges = ((variable, rows[row]) for variable, rows in self._ranges[name].items())
        return {variable: (low, high) for variable, (low, high) in ranges if not math.isnan(low)}


def _stretches(
    controller: Controller,
    evidence: _VariableRanges,
    times: pw.Array,
    boundaries: Sequence[Boundary],
) -> Iterator[_Stretch]:
    """Yield a stretch for each reading before which the state can have changed."""
    possible, before = set(controller.states), float(times[0]) - controller.cycle
    for row, now in enumerate(times.tolist()):
        between = evidence.at(row, "between")
        steps = [(moment, between) for moment in controller.moments(before, now) if row]
        steps += [(now, between), (now, evidence.at(row, "acted on"))]
        changed, before = not row, now
        for moment, ranges in steps:
            values = {**ranges, **controller.clock(moment)}
            after = [controller.outcomes([state], values) for state in possible]
            if controller.has_timer and not 0 <= moment < controller.cycle:
                # Once the file's run is over, a timer may come round again or never act again.
                after = [new | {old} for new, old in zip(after, possible, strict=True)]
            changed |= any(new != {old} for new, old in zip(after, possible, strict=True))
            possible = set().union(*after)
        agreeing = frozenset(controller.agreeing(possible, boundaries[row].statuses))
        if changed or agreeing != possible:
            yield _Stretch(row, agreeing)
        possible = set(agreeing)


class _Fit:
    """How badly a snapshot fits the sensors that do not set it, and the tanks' rates of filling."""

    def __init__(self, network: SteadyState, model: Model, readings: pw.Readings) -> None:
        self._network, self._times = network, network.model_times(readings)
        self._per_load: dict[int, pw.Array] = {}
        self._demands = network.expected_demands(self._times)
        self._given = readings.select(network.boundary_channels(readings.channels))
        known = {*model.units.si} - {"status", "setting", "speed"}
        tests = readings.select(
            c for c in readings.channels if c.quantity in known and c not in self._given.channels
        )
        self._channels, columns = list(tests.channels), list(tests.values.T)
        largest = np.fmax.reduce(np.abs(tests.values), initial=0.0)
        sigmas = np.where(tests.sigmas > 0, tests.sigmas, _DEFAULT_NOISE * largest).tolist()
        for channel in self._given.channels:
            node = model.layout.node_index.get(channel.at, -1)
            if channel.quantity == "level" and node in model.tanks and len(readings) > 1:
                tank, steps = model.tanks[node], np.diff(readings.times, prepend=np.nan)
                area = np.ptp(tank.volumes) / np.ptp(tank.levels)
                noise = channel.sigma or _DEFAULT_NOISE * tank.levels[-1]
                self._channels.append(pw.Channel(channel.id, "demand", channel.at))
                columns.append(np.diff(tank.volume(readings[channel.id]), prepend=np.nan) / steps)
                sigmas.append(math.sqrt(2) * noise * area / readings.step)
        self._values = np.reshape(columns, (-1, len(readings))).T
        # A link may have switched in the step before a reading or after it, so either rate serves.
        self._onward = self._values.copy()
        self._onward[:-1, len(tests.channels) :] = self._values[1:, len(tests.channels) :]
        self._sigmas = np.where(np.array(sigmas) > 0, sigmas, np.inf)

    def _read(self, row: int, load: float, boundary: Mapping[pw.Channel, float]) -> pw.Array:
        demands, time = self._demands.at(row) * load, self._times[row]
        return self._network.solve(demands, time=time, boundary=boundary).read(self._channels)

    def cost(self, row: int, states: Mapping[pw.Channel, float]) -> float:
        """Return the negative log-likelihood at the best total demand.

        Errors are taken as Cauchy, so that a sensor which the model never fits has little say.
        """
        boundary = dict(zip(self._given.channels, self._given.values[row].tolist(), strict=True))
        boundary |= states
        try:
            usual = self._read(row, 1.0, boundary)
            # The response to more demand is much the same in every state, and is found once.
            if row not in self._per_load:
                raised = self._read(row, 1.0 + _LOAD_STEP, boundary)
                self._per_load[row] = (raised - usual) / _LOAD_STEP
        except pw.SolveError:
            return _NEVER
        expected = usual + _LOADS[:, None] * self._per_load[row]
        errors = np.fmin(abs(self._values[row] - expected), abs(self._onward[row] - expected))
        misfit = np.nansum(np.log1p((errors / self._sigmas) ** 2), axis=1)
        return float(np.min(misfit + (_LOADS / _LOAD_SPREAD) ** 2 / 2))

    def prefers(
        self, rows: Sequence[int], new: Mapping[pw.Channel, float], old: Mapping[pw.Channel, float]
    ) -> bool:
        """Tell whether the new states fit clearly better. A decisive middle row spares the rest."""
        gains = []
        for row in sorted(rows, key=lambda row: row != rows[len(rows) // 2]) if new != old else ():
            gains.append(self.cost(row, old) - self.cost(row, new))
            if abs(gains[0]) > _DECISIVE:
                break
        return sum(gains) > _MARGIN * len(gains)


def _missing_channels(
    model: Model, controller: Controller, boundaries: Sequence[Boundary]
) -> dict[pw.Channel, int]:
    """Return the channels that would give what no sensor does, each with its link's number."""
    channels = {}
    for number, link in enumerate(controller.links):
        name, told = model.layout.links[link].id, {state[number] for state in controller.states}
        if CLOSED in told and not any(link in b.statuses for b in boundaries):
            channels[pw.Channel(f"status of {name}", "status", name)] = number
        modulated = len(told - {CLOSED}) > 1
        if modulated and not any(link in b.settings or link in b.flows for b in boundaries):
            quantity = "speed" if link in model.pumps else "setting"
            channels[pw.Channel(f"{quantity} of {name}", quantity, name)] = number
    return channels


def _as_readings(
    model: Model, missing: _Missing, states: Mapping[Controller, Commands]
) -> dict[pw.Channel, float]:
    """Return the readings that stand for these states."""
    readings = {}
    for controller, channels in missing.items():
        for channel, number in channels.items():
            link, told = controller.links[number], states[controller][number]
            if channel.quantity == "status":
                readings[channel] = float(told != CLOSED)
                continue
            told = model.opened(link) if told == CLOSED else told
            wide = channel.quantity == "setting" and told.mode == Mode.OPEN
            readings[channel] = FULLY_OPEN if wide else told.setting * model.setting_scales[link]
    return readings


def _by_the_clock(
    network: SteadyState, model: Model, readings: pw.Readings, missing: _Missing
) -> pw.Array:
    """Return the values for links that only clocks switch.

    Each cycle of the file's run may repeat its schedule, begin from the file's initial state, or
    find its timers spent. That is decided for all links together, where the three differ.
    """
    times, fit = network.model_times(readings), _Fit(network, model, readings)
    versions: list[Callable[[Controller, float], Commands]] = [
        lambda c, time: c.scheduled(time),
        lambda c, time: c.scheduled(time % c.cycle),
        lambda c, time: c.scheduled(min(abs(time), c.cycle - 1) if c.has_timer else time),
    ]
    tables = [
        [_as_readings(model, missing, {c: version(c, time) for c in missing}) for time in times]
        for version in versions
    ]
    chosen, cycles = list(tables[0]), times // model.cycle
    for rows in np.split(np.arange(len(times)), np.flatnonzero(np.diff(cycles)) + 1):
        for table in tables[1 if rows[0] == 0 else 2 :]:
            if differing := [row for row in rows if table[row] != chosen[row]]:
                tried = _spread(differing, _ROWS_OF_CYCLE)
                gains = [fit.cost(row, chosen[row]) - fit.cost(row, table[row]) for row in tried]
                if np.mean(gains) > _MARGIN:
                    chosen[rows[0] : rows[-1] + 1] = table[rows[0] : rows[-1] + 1]
    return np.array([list(row.values()) for row in chosen])


def _spread(rows: Sequence[int], most: int) -> list[int]:
    return sorted({rows[round(n)] for n in np.linspace(0, len(rows) - 1, most).tolist()})


def _most_likely(
    network: SteadyState,
    model: Model,
    readings: pw.Readings,
    boundaries: Sequence[Boundary],
    tracks: Mapping[Variable, _Track],
    missing: _Missing,
) -> pw.Array:
    """Return the `missing` channels' values: as the controls order, unless others fit better."""
    times = network.model_times(readings)
    evidence = {c: _VariableRanges(model, {v: tracks[v] for v in c.variables}) for c in missing}
    changes: dict[int, dict[Controller, frozenset[Commands]]] = {}
    for controller in missing:
        for row, states in _stretches(controller, evidence[controller], times, boundaries):
            changes.setdefault(row, {})[controller] = states

    as_readings = functools.partial(_as_readings, model, missing)
    values = np.empty((len(readings), sum(map(len, missing.values()))))
    fit, possible = _Fit(network, model, readings), dict[Controller, frozenset[Commands]]()
    chosen = {controller: controller.scheduled(times[0]) for controller in missing}
    for first, end in itertools.pairwise([*sorted(changes), len(readings)]):
        possible |= changes[first]
        for controller in changes[first]:
            ranges = {**evidence[controller].at(first, "read"), **controller.clock(times[first])}
            options = (
                controller.advance(chosen[controller], ranges),
                chosen[controller],
                *controller.states,
            )
            chosen[controller] = next(s for s in options if s in possible[controller])
        tried = _spread(range(first, end), _ROWS_TRIED)
        for controller in missing:
            for state in controller.states:
                if state in possible[controller] and state != chosen[controller]:
                    trial = chosen | {controller: state}
                    if fit.prefers(tried, as_readings(trial), as_readings(chosen)):
                        chosen = trial
        values[first:end] = list(as_readings(chosen).values())
    return values


def link_states(
    network: SteadyState,
    snapshots: SnapshotSolver,
    held: Mapping[int, Command],
    readings: pw.Readings,
) -> pw.Readings:
    """Return readings for the unmeasured links that can be followed.

    Those run by the clock come first, then those whose controls test only what is measured. Each
    then counts as measured.
    """
    model, times, own = snapshots.model, network.model_times(readings), len(readings.channels)
    spoken_for, readings = {*held, *model.speed_patterns}, readings.rows(slice(None))
    waiting = [c for c in model.controllers if spoken_for.isdisjoint(c.links)]
    while waiting and len(readings):
        given = readings.select(network.boundary_channels(readings.channels))
        roles = snapshots.roles(given.channels)
        boundaries = [boundary_of(model, roles, row) for row in given.values.tolist()]
        tracks = _tracks(model, readings, boundaries, {v for c in waiting for v in c.variables})
        # A snapshot has only the file's own run to go by for a level without a gauge.
        ungauged = {("head", node) for node in model.tanks} - tracks.keys()
        missing = {c: _missing_channels(model, c, boundaries) for c in waiting}
        waiting = [c for c in waiting if missing[c] and ungauged.isdisjoint(c.variables)]
        timed = [c for c in waiting if not c.variables]
        ready = timed or [c for c in waiting if c.variables <= tracks.keys()] or waiting
        if not ready:
            break
        if unread := sorted({v for c in ready for v in c.variables} - tracks.keys()):
            demands = network.expected_demands(times)
            tracks |= _solved_tracks(snapshots, held, demands, times, boundaries, unread)
        missing, waiting = {c: missing[c] for c in ready}, [c for c in waiting if c not in ready]
        if timed:
            values = _by_the_clock(network, model, readings, missing)
        else:
            values = _most_likely(network, model, readings, boundaries, tracks, missing)
        readings = attrs.evolve(
            readings,
            values=np.hstack([readings.values, values]),
            channels=(*readings.channels, *itertools.chain(*missing.values())),
        )
    return attrs.evolve(readings, values=readings.values[:, own:], channels=readings.channels[own:])
