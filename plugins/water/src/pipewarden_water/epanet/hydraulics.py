"""The engine with its patterns taken out, so that demands, heads and commands can be given."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

import pipewarden as pw
from pipewarden_water.epanet.codes import (
    Count,
    LinkStatus,
    LinkType,
    LinkValue,
    Mode,
    NodeValue,
    Option,
)
from pipewarden_water.epanet.controls import CLOSED, Command
from pipewarden_water.epanet.engine import Project
from pipewarden_water.epanet.model import Model, reached

_ITERATIONS, _FRESH_FLOWS = 0, 10  # The toolkit's codes for a statistic and for EN_initH.
# Files ask for 40 trials at an accuracy of 1e-3, and ours take more. The most bounds the time.
_TRIALS = (60, 1000)
# Tried in turn: sensitivities want the first, and rounding keeps some networks from it.
_ACCURACIES = (1e-6, 1e-5, 1e-4)
_AT_ONCE = 3  # So few trials at a looser accuracy mean that the closer one failed by rounding.
# In the file's unit of length: a tank's limits move in by the first, and the second is at a limit.
_MARGIN, _AT_LIMIT = 1e-9, 1e-7
_ABSURD_HEAD = 1e5  # m; only water that the engine forces through a shut link gives as much
_NO_FLOW = 1e-12  # m³/s, which is rounding


class HydraulicState(NamedTuple):
    """A balanced network in SI, but for the `settings`, which are as in a `Command`.

    `asked` are the demands as given and `delivered` what the pressure allows of them. `emitted`
    and `leaked` leave through emitters and pipe walls, and are `None` in a file without.
    """

    heads: pw.Array
    flows: pw.Array
    statuses: pw.Array
    settings: pw.Array
    cut_off: pw.Mask
    asked: pw.Array
    delivered: pw.Array
    emitted: pw.Array | None
    leaked: pw.Array | None

    @property
    def open(self) -> pw.Mask:
        """Which links let flow through."""
        return self.statuses > int(LinkStatus.CLOSED)


def _cut_off(layout: pw.Layout, open_links: bytes) -> pw.Mask:
    passable = np.frombuffer(open_links, dtype=np.bool_)
    return ~reached(layout, passable, passable, np.flatnonzero(layout.fixed))


def require_supply(model: Model, state: HydraulicState) -> None:
    """Raise unless every consumer is supplied, which the engine leaves to a warning."""
    layout = model.layout
    (stranded,) = state.cut_off.nonzero()
    if len(stranded) and len(stranded := stranded[np.abs(state.asked[stranded]) > _NO_FLOW]):
        others = f" and {len(stranded) - 1} more are" if len(stranded) > 1 else " is"
        raise pw.SolveError(
            f"junction {layout.nodes[stranded[0]].id}{others} cut off from every reservoir and "
            "tank by closed links or an empty tank."
        )
    heads = np.abs(state.heads)
    heads[state.cut_off] = 0.0
    if not heads.max() < _ABSURD_HEAD:
        border = (heads < _ABSURD_HEAD)[layout.ends].sum(axis=1) == 1
        feeds = [f"{layout.links[k].kind} {layout.links[k].id}" for k in np.flatnonzero(border)]
        raise pw.SolveError(
            f"the demand around junction {layout.nodes[int(heads.argmax())].id} cannot be met at "
            f"any pressure. Check what feeds it: {pw.listed(feeds)}."
        )


class EpanetSolver:
    """One project, and what it was last told, so that only changes are passed on."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.project = project = Project(model.source, model.splits)
        self._nodes, self._links = len(model.layout.nodes), len(model.layout.links)
        self._cut_off = functools.lru_cache(64)(functools.partial(_cut_off, model.layout))
        self._take_out_patterns()
        self._limits = {node: self._pin_limits(node) for node in model.tanks}
        scaled = [LinkValue.LENGTH, LinkValue.MINOR_LOSS]
        if model.outflows.leak_growth is not None:
            scaled += [LinkValue.LEAK_AREA, LinkValue.LEAK_EXPANSION]
        self._as_filed = {what: project.values(what, self._links) for what in scaled}
        self._throttles = np.flatnonzero(model.kinds == LinkType.TCV).tolist()
        self._sustaining = np.flatnonzero(model.kinds == LinkType.PSV).tolist()
        self._resistances: pw.Array | None = None
        self._commands: dict[int, Command] = {}
        self._stale = True
        self._past_one_way = model.layout.ends[
            np.isin(model.kinds, (LinkType.CHECK_PIPE, LinkType.PRV)), 1
        ]
        self._demands = np.zeros(self._nodes)
        filed = project.option(Option.ACCURACY)
        self._accuracies = _ACCURACIES + (filed,) * (filed > _ACCURACIES[-1])
        self._rung, self._accuracy = 0, filed
        self._trials = min(max(project.option(Option.TRIALS), _TRIALS[0]), _TRIALS[1])
        project.set_option(Option.TRIALS, self._trials)
        project.set_option(Option.EXTRA_TRIALS, 0)
        self._enabled = set(project.indices(Count.CONTROLS))
        self._released: tuple[frozenset[int], bool] | None = None

    def _take_out_patterns(self) -> None:
        project = self.project
        project.set_option(Option.DEFAULT_PATTERN, 0)
        project.set_option(Option.DEMAND_MULTIPLIER, 1)
        for node in range(1, int(np.sum(~self.model.layout.fixed)) + 1):
            count = project.integer("getnumdemands", node)
            if not count:
                project.call("adddemand", node, 0.0, "", "")
            for index in range(count, 1, -1):
                project.call("deletedemand", node, index)
        project.set_values(NodeValue.PATTERN, np.zeros(self._nodes))
        project.set_values(LinkValue.PATTERN, np.zeros(self._links))

    def _pin_limits(self, node: int) -> tuple[float, float] | None:
        """Restate a tank's limits, as the engine tells full and empty by the last bit."""
        low, high = (level / self.model.length_scale for level in self.model.level_ranges[node])
        if high - low < 4 * _MARGIN:
            return None
        self.project.set_value(NodeValue.LEVEL, node, (low + high) / 2)
        self.project.set_value(NodeValue.MIN_LEVEL, node, low + _MARGIN)
        self.project.set_value(NodeValue.MAX_LEVEL, node, high - _MARGIN)
        return low + _MARGIN, high - _MARGIN

    def set_demands(self, demands: pw.Array) -> None:
        """Set each junction's demand."""
        self._demands = demands
        self.project.set_values(NodeValue.BASE_DEMAND, demands / self.model.flow_scale)

    def set_level(self, node: int, level: float) -> None:
        """Set a tank's level, kept between empty and full, or a reservoir's head."""
        level /= self.model.length_scale
        if node in self._limits:
            if (limits := self._limits[node]) is None:
                return
            low, high = limits
            level = high if level > high - _AT_LIMIT else low if level < low + _AT_LIMIT else level
        self.project.set_value(NodeValue.LEVEL, node, level)

    def set_resistances(self, factors: pw.Array | None) -> None:
        """Multiply the losses of pipes and open valves. Call `set_commands` after this."""
        known = self._resistances
        if factors is known or (
            not (factors is None or known is None) and (factors == known).all()
        ):
            return
        self._resistances, self._stale = factors, True
        scale = np.ones(self._links) if factors is None else factors
        for what, values in self._as_filed.items():
            # A pipe is made more resistant by making it longer, which must not make it leak more.
            by_length = what in (LinkValue.LEAK_AREA, LinkValue.LEAK_EXPANSION)
            self.project.set_values(what, values / scale if by_length else values * scale)

    def set_commands(self, commands: Mapping[int, Command]) -> None:
        """Set what the links are told at the start; those left out are as in the file."""
        initial, wanted = self.model.initial, dict(commands)
        if self._resistances is not None:
            for link in self._throttles:
                told = wanted.get(link, initial[link])
                wanted[link] = Command(told.mode, told.setting * float(self._resistances[link]))
        if wanted == self._commands:
            return
        for link in wanted.keys() | self._commands.keys():
            told = wanted.get(link, initial[link])
            if told != self._commands.get(link, initial[link]):
                self._tell(link, told)
        self._commands, self._stale = wanted, True

    def _tell(self, link: int, told: Command) -> None:
        project, kind = self.project, int(self.model.kinds[link])
        if kind == LinkType.CHECK_PIPE and told == CLOSED:
            self._retype(link, LinkType.PIPE)
        if told.mode == Mode.REGULATING or kind == LinkType.PUMP:
            project.set_value(LinkValue.INITIAL_SETTING, link, told.setting)
        if told.mode != Mode.REGULATING:
            project.set_value(LinkValue.INITIAL_MODE, link, told.mode)
        if kind == LinkType.CHECK_PIPE and told != CLOSED:
            self._retype(link, LinkType.CHECK_PIPE)

    def _retype(self, link: int, kind: LinkType) -> None:
        """Take a check valve out or put it back: the engine will not close a pipe that has one."""
        self.project.call("closeH")
        self.project.call("setlinktype", ctypes.byref(ctypes.c_int(link + 1)), kind, 0)
        self.project.call("openH")

    def hold(self, links: Collection[int], *, in_run: bool) -> None:
        """Keep the simple controls off these links. Only those on pressure act outside a run."""
        key = (frozenset(links), in_run)
        if key == self._released:
            return
        self._released, simple = key, self.model.rules.simple
        wanted = {
            index
            for index, control in simple.items()
            if control.link - 1 not in links
            and (in_run or (control.node and not self.model.layout.fixed[control.node - 1]))
        }
        # A control without a link is off. A disabled one would still act on a junction's pressure.
        for index in self._enabled - wanted:
            self.project.call("setcontrol", index, 0, 0, 0.0, 0, 0.0)
        for index in wanted - self._enabled:
            self.project.call("setcontrol", index, *simple[index])
        self._enabled, self._stale = wanted, self._stale or wanted != self._enabled

    def restart(self) -> None:
        """Go back to the start, and to the engine's first guess of the flows."""
        self.project.call("initH", _FRESH_FLOWS)
        self._rung, self._stale = 0, False

    def rebalance(self) -> HydraulicState:
        """Solve from the last flows, and from the last statuses if they cannot sway the result.

        With its check valves and regulators already right, the engine needs a third of the trials.
        """
        if not (self._stale or self._sustaining or self._enabled):
            state = self.balance()
            if not self._stale:
                return state
        self.project.call("initH", 0)
        self._stale = False
        return self.balance()

    def balance(self) -> HydraulicState:
        """Solve, and again without those of the model's `stranded` consumers that are cut off."""
        state = self._solved()
        unserved = [node for node in self.model.stranded if state.cut_off[node]]
        if not unserved:
            return state
        served = self._demands.copy()
        served[unserved] = 0.0
        self.set_demands(served)
        return self._solved()

    def _solved(self) -> HydraulicState:
        """Solve, with each sustaining valve open that would starve a zone with no other source.

        So does EPANET 2.2. The 2.3 engine keeps the valve active, and the zone's heads sink.
        """
        self._iterate()
        state, settings = self._state(), {}
        while starving := [k for k in self._sustaining if self._starves(k, state)]:
            if starving[0] in settings:
                break
            settings[starving[0]] = float(state.settings[starving[0]])
            self.project.set_value(LinkValue.STATUS, starving[0], Mode.OPEN)
            self._iterate()
            state = self._state()
        for link, setting in settings.items():
            self.project.set_value(LinkValue.SETTING, link, setting)
            state.statuses[link], state.settings[link] = LinkStatus.SHORT_OF_PRESSURE, setting
        return state

    def _starves(self, valve: int, state: HydraulicState) -> bool:
        behind = self.model.layout.ends[valve, 1]
        if state.heads[behind] >= self.model.elevations[behind]:
            return False
        others = state.open & (np.arange(self._links) != valve)
        active = state.statuses[valve] == LinkStatus.ACTIVE
        return bool(active and self._cut_off(others.tobytes())[behind])

    def _run(self) -> None:
        try:
            self.project.get("runH", "l")
        except pw.SolveError:
            model = self.model
            detached = np.flatnonzero(self._cut_off(np.ones(self._links, np.bool_).tobytes()))
            if not len(detached):
                raise
            raise pw.SolveError(
                f"{model.source.path.name}: no link joins "
                f"{pw.listed([model.layout.nodes[node].id for node in detached])} to a reservoir "
                "or tank, so EPANET cannot solve the network. Connect or delete them."
            ) from None

    def _iterate(self) -> None:
        """Solve as closely as rounding allows, and at least to the file's accuracy, or raise."""
        for rung, accuracy in enumerate(self._accuracies[self._rung :], self._rung):
            if accuracy != self._accuracy:
                self.project.set_option(Option.ACCURACY, accuracy)
                self._accuracy = accuracy
            self._run()
            iterations = self.project.number("getstatistic", _ITERATIONS)
            if iterations <= _AT_ONCE and rung < len(_ACCURACIES):
                # If a closer accuracy was missed, rounding was in its way, and will be again.
                self._rung = rung
            if iterations <= self._trials:
                return
        raise pw.SolveError(
            f"EPANET cannot balance the network in {self._trials:.0f} trials. Look for valves, "
            "pumps or controls that work against each other."
        )

    def _state(self) -> HydraulicState:
        model, values, outflows = self.model, self.project.values, self.model.outflows

        def outflow(what: NodeValue) -> pw.Array:
            return values(what, self._nodes) * model.flow_scale

        statuses = values(LinkValue.STATE, self._links)
        cut_off = self._cut_off((statuses > int(LinkStatus.CLOSED)).tobytes())
        # The engine never revisits a valve that failed to regulate, or that shuts off a dead end.
        if statuses.max() >= int(LinkStatus.SHORT_OF_FLOW) or cut_off[self._past_one_way].any():
            self._stale = True
        return HydraulicState(
            heads=values(NodeValue.HEAD, self._nodes) * model.length_scale,
            flows=values(LinkValue.FLOW, self._links) * model.flow_scale,
            statuses=statuses,
            settings=values(LinkValue.SETTING, self._links),
            cut_off=cut_off,
            asked=self._demands,
            delivered=outflow(NodeValue.DEMAND_FLOW) if outflows.demand_law else self._demands,
            emitted=outflow(NodeValue.EMITTER_FLOW) if outflows.emitters.any() else None,
            leaked=None if outflows.leak_growth is None else outflow(NodeValue.LEAKAGE_FLOW),
        )
