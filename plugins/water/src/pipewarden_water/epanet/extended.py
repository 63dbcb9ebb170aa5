"""Extended-period runs: the engine fills the tanks and follows the controls and rules."""

from __future__ import annotations

import bisect
from collections.abc import Mapping

import numpy as np

import pipewarden as pw
from pipewarden import limits
from pipewarden_water.epanet.codes import LinkStatus, LinkType, LinkValue, Mode, TimeParameter
from pipewarden_water.epanet.controls import CLOSED, Command, command
from pipewarden_water.epanet.hydraulics import EpanetSolver, HydraulicState
from pipewarden_water.epanet.model import Model
from pipewarden_water.epanet.rules import NO_SETTING, RULE_CLOSED, RULE_OPEN

_LONGEST_RUN = 2**31 - 1  # The seconds that the engine can count on Windows.
_MOST_STEPS = 100_000  # Four weeks at steps of half a minute.


def clock_text(seconds: float) -> str:
    """Write a time into a run as EPANET does."""
    return f"{int(seconds // 3600)}:{int(seconds % 3600 // 60):02} h"


class ExtendedRun:
    """A run from the file's initial state at the model time `origin`, with `held` links untouched.

    At any origin but 0, a link begins as the clock left it the evening before.
    `elapsed` counts whole seconds. Each step is a call of `balance` and then of `advance`.
    """

    def __init__(
        self,
        model: Model,
        origin: float = 0.0,
        held: Mapping[int, Command] | None = None,
        resistances: pw.Array | None = None,
    ) -> None:
        held = held or {}
        self.model, self.origin, self.elapsed = model, origin, 0
        self.hydraulics = hydraulics = EpanetSolver(model)
        self._speed_patterns = {k: p for k, p in model.speed_patterns.items() if k not in held}
        self._bases = model.base_demands.T.tocsr()
        for node in model.tanks:
            hydraulics.set_level(node, model.initial_levels[node])
        hydraulics.set_resistances(resistances)
        hydraulics.set_commands({**model.carried_over, **held} if origin else held)
        hydraulics.hold(held, in_run=True)
        self._hold_against_rules(held)
        hydraulics.project.set_time(TimeParameter.DURATION, _LONGEST_RUN)
        hydraulics.project.set_time(TimeParameter.REPORT_STEP, _LONGEST_RUN)
        # Without this the engine would cut its steps at its own idea of the patterns' periods.
        hydraulics.project.set_time(TimeParameter.PATTERN_START, 0)
        hydraulics.project.set_time(TimeParameter.PATTERN_STEP, _LONGEST_RUN)
        hydraulics.restart()

    def _hold_against_rules(self, held: Mapping[int, Command]) -> None:
        for action in self.model.rules.actions:
            if action.address and (told := held.get(action.link)):
                status = RULE_CLOSED if told == CLOSED else RULE_OPEN
                order = (0, told.setting) if told.mode == Mode.REGULATING else (status, -NO_SETTING)
                branch, *numbers = action.address
                self.hydraulics.project.call(
                    f"set{branch}action", *numbers, action.link + 1, *order
                )

    def expected_demands(self) -> pw.Array:
        """Return the file's demands now."""
        model = self.model
        factors = model.patterns.factors(model.demand_patterns, self.origin + self.elapsed)
        return np.asarray(self._bases @ factors)

    def balance(self, demands: pw.Array) -> HydraulicState:
        """Solve the network now."""
        model, hydraulics, now = self.model, self.hydraulics, self.origin + self.elapsed
        hydraulics.set_demands(demands)
        if model.head_patterns:
            heads = model.source_heads(now)
            for node in model.head_patterns:
                hydraulics.set_level(node, heads[node])
        for link, pattern in self._speed_patterns.items():
            hydraulics.project.set_value(LinkValue.SETTING, link, model.factor(pattern, now))
        return hydraulics.balance()

    def advance(self, until: int = _LONGEST_RUN) -> None:
        """Go on to the next event, hydraulic step or pattern period, but not beyond `until`."""
        patterns, project = self.model.patterns, self.hydraulics.project
        period_left = (
            patterns.step - int(self.origin + self.elapsed + patterns.start) % patterns.step
        )
        step_left = patterns.hydraulic_step - self.elapsed % patterns.hydraulic_step
        project.set_time(
            TimeParameter.HYDRAULIC_STEP, min(period_left, step_left, until - self.elapsed)
        )
        self.elapsed += project.get("nextH", "l")[0]


def _command(model: Model, state: HydraulicState, link: int) -> Command:
    """Return what a link was last told, which for a valve that shut by itself is to regulate."""
    kind, status = int(model.kinds[link]), int(state.statuses[link])
    setting = float(state.settings[link])
    if (
        kind > LinkType.PUMP
        and kind != LinkType.GPV
        and (setting != 0 or status == LinkStatus.ACTIVE)
    ):
        return command(kind, setting)
    if status == LinkStatus.CLOSED:
        return CLOSED
    return command(kind, setting if kind == LinkType.PUMP else None)


class OwnRun:
    """The file's own run, which stands in for levels and commands that no sensor gives.

    It goes only as far as it was asked for, and starts over after the model's `cycle`.
    """

    def __init__(self, model: Model, origin: float = 0.0) -> None:
        self._model, self._origin = model, origin
        self._run: ExtendedRun | None = None
        self._times: list[int] = []
        self._levels: list[pw.Array] = []
        self._commands: list[dict[int, Command]] = []
        self._later = OwnRun(model, model.cycle) if not origin and model.carried_over else self

    def levels(self, time: float) -> dict[int, float]:
        """Return the level of each tank."""
        model = self._model
        if time % model.cycle == 0:
            return {node: model.initial_levels[node] for node in model.tanks}
        run, row = self._reaching(time)
        (first, last), (before, after) = run._times[row : row + 2], run._levels[row : row + 2]
        levels = before + (time % model.cycle - first) / (last - first) * (after - before)
        return dict(zip(model.tanks, levels.tolist(), strict=True))

    def commands(self, time: float) -> Mapping[int, Command]:
        """Return the command of each operated link."""
        run, row = self._reaching(time)
        return run._commands[row]

    def _reaching(self, time: float) -> tuple[OwnRun, int]:
        cycles, time = divmod(time, self._model.cycle)
        run = self._later if cycles else self
        while not run._times or run._times[-1] <= time:
            run._extend()
        return run, bisect.bisect_right(run._times, time) - 1

    def _extend(self) -> None:
        model = self._model
        self._run = run = self._run or ExtendedRun(model, self._origin)
        remedy = "Lengthen the file's hydraulic time step, or measure every tank and switched link."
        limits.require_within(len(self._times), _MOST_STEPS, "steps of the own run", remedy)
        try:
            state = run.balance(run.expected_demands())
        except pw.SolveError as error:
            raise pw.SolveError(
                f"the model's own run stands in for levels and pumps without a sensor, and fails "
                f"at {clock_text(run.elapsed)}: {error}"
            ) from None
        tanks = np.array(list(model.tanks), dtype=np.intp)
        self._times.append(run.elapsed)
        self._levels.append(state.heads[tanks] - model.elevations[tanks])
        self._commands.append({link: _command(model, state, link) for link in model.operated})
        run.advance()


def stranded_at_start(model: Model) -> tuple[int, ...]:
    """Return the consumers that the file itself cuts off as its run begins."""
    run = ExtendedRun(model)
    try:
        state = run.balance(run.expected_demands())
    except pw.SolveError:
        return ()
    return tuple(np.flatnonzero(state.cut_off & model.consumers).tolist())
