"""Pumps and valves against the rules that the model says they are run by."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Operations
from pipewarden.capabilities.operations import Control
from pipewarden_monitor.consistency.checks import Actuator
from pipewarden_monitor.consistency.scans import ScanSeries

_DAY = 86_400.0
_CLOCK_NOISE = 60.0  # seconds by which the clocks of a logger and a controller differ
_ALLOWANCE = 1.25  # times the slack that a control needed in the baseline
_UNRULY = 3.0  # margins of slack, beyond which the control is not how the link is really run


@attrs.frozen(eq=False)
class RuleBreach:
    """The `rows` in which an actuator breaks a rule, if the gauges in `columns` are right."""

    actuator: Actuator
    columns: tuple[int, ...]
    rows: pw.Mask
    note: str


@attrs.frozen(eq=False)
class RuleCheck:
    """Judges a record by the model's controls, with as much slack as the `normal` record needed.

    `noise` is each column's, and `margin` the number of those by which a rule must be broken.
    """

    model: Operations
    normal: ScanSeries
    noise: pw.Array
    margin: float

    def breaches(self, record: ScanSeries) -> tuple[list[RuleBreach], list[str]]:
        """Return the rules that are broken, and the links that break theirs in the baseline too."""
        breaches, unruly = [], []
        for actuator in record.checks.actuators:
            controls = [control for control in self.model.controls if control.link == actuator.id]
            for control in controls:
                usual = np.fmax.reduce(
                    self._defiance(self.normal, actuator, control, controls), initial=0
                )
                if usual > _UNRULY * self.margin:
                    unruly.append(actuator.id)
                rows = (
                    self._defiance(record, actuator, control, controls)
                    > self.margin + _ALLOWANCE * usual
                )
                note = f"{actuator.state(not control.open)} against its control"
                breaches.append(RuleBreach(actuator, self._columns([control]), rows, note))
            if actuator.id not in self.model.scheduled:
                breaches += self._uncalled_for(record, actuator, controls)
        return [breach for breach in breaches if breach.rows.any()], list(dict.fromkeys(unruly))

    def _columns(self, controls: Sequence[Control]) -> tuple[int, ...]:
        found = (
            self.normal.checks.column_of(condition)
            for control in controls
            for condition in control.conditions
        )
        return tuple(dict.fromkeys(column for column in found if column is not None))

    def _depth(self, record: ScanSeries, control: Control) -> pw.Array:
        """Return by how many times their noise the conditions all hold; NaN where it is unknown."""
        depth = np.full(len(record.times), np.inf)
        for condition in control.conditions:
            column = self.normal.checks.column_of(condition)
            if condition.quantity == "clock":
                excess = (record.model_times % _DAY - condition.value) / _CLOCK_NOISE
            elif column is None:
                excess = np.full(len(depth), np.nan)
            else:
                excess = (record.values[:, column] - condition.value) / self.noise[column]
            excess = excess if condition.above else -excess
            fails = np.fmin(depth, excess) < 0
            depth = np.where(fails, np.fmin(depth, excess), np.minimum(depth, excess))
        return depth

    def _defiance(
        self, record: ScanSeries, actuator: Actuator, control: Control, controls: Sequence[Control]
    ) -> pw.Array:
        """Return the control's depth where the link defies it and no other control may be why.

        A control with a delay must have applied at a reading that much earlier too.
        """
        earlier = np.searchsorted(record.times, record.times - control.delay, side="right") - 1
        defies = (record.values[:, actuator.status] == (not control.open)) & (earlier >= 0)
        for other in controls:
            if other.open != control.open and other.priority >= control.priority:
                idle = self._depth(record, other) < -self.margin
                defies &= idle & idle[earlier]
        depth = self._depth(record, control)
        return np.where(defies, np.minimum(depth, depth[earlier]), np.nan)

    def _uncalled_for(
        self, record: ScanSeries, actuator: Actuator, controls: Sequence[Control]
    ) -> Iterator[RuleBreach]:
        """Find links that switch though no control can have told them to."""
        statuses = self.normal.values[:, actuator.status]
        states = np.unique(statuses[~np.isnan(statuses)])
        if not controls and len(states) == 1:
            rows = record.values[:, actuator.status] == 1 - states[0]
            yield RuleBreach(
                actuator, (), rows, f"{actuator.state(not states[0])} with no control for it"
            )
        columns = self._columns(controls)
        if len(columns) != 1 or columns[0] not in record.checks.tanks:
            return
        # Between two readings a level can have gone to a control's limit and back only so far.
        moves = np.abs(np.diff(self.normal.values[:, columns[0]])) / self.noise[columns[0]]
        reach = np.fmax.reduce(moves[np.diff(self.normal.times) <= record.longest_step], initial=0)
        for opens in (True, False):
            calls = [control for control in controls if control.open == opens]
            usual = np.fmax.reduce(self._detour(self.normal, actuator, calls, opens), initial=reach)
            rows = (
                self._detour(record, actuator, calls, opens) > 2 * self.margin + _ALLOWANCE * usual
            )
            verb = ("started", "stopped") if actuator.pump else ("opened", "closed")
            yield RuleBreach(
                actuator, columns, rows, f"{verb[not opens]} before its control called for it"
            )

    def _detour(
        self, record: ScanSeries, actuator: Actuator, calls: Sequence[Control], opens: bool
    ) -> pw.Array:
        """Return how far the level went out of its way, if a control explains each such switch."""
        detour = np.full(len(record.times) - 1, np.inf)
        for control in calls:
            short = -self._depth(record, control)
            reached = np.minimum(short[1:], short[:-1]) <= 0
            detour = np.minimum(detour, np.where(reached, 0.0, short[1:] + short[:-1]))
        switched = np.diff(record.values[:, actuator.status]) == (1 if opens else -1)
        switched &= np.diff(record.times) <= record.longest_step
        return np.concatenate([[np.nan], np.where(switched, detour, np.nan)])
