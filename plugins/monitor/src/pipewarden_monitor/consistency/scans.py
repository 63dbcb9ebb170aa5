"""A record's rows one after another, with what each row hands on to the next."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Operations, SteadyState
from pipewarden.capabilities.operations import Condition
from pipewarden_monitor.consistency.checks import Checks
from pipewarden_monitor.consistency.estimator import (
    SUSPICIOUS,
    Exclusions,
    Scan,
    StateEstimator,
    StateFit,
)

STEP_SLACK = 1.5
"""Rows further apart than this many steps have a row missing between them."""
_MOST_GROUPS = 12  # demand patterns that get a variance each; more could not be told apart
_DAY = 86_400.0


@attrs.frozen(eq=False)
class SettledScan:
    """What a row hands on to the next: its `estimates`, tank `inflows` and `open` links."""

    time: float
    estimates: pw.Array
    inflows: pw.Array
    open: pw.Mask


class ScanSeries:
    """Readings in the checks's columns. Rows much further apart than `step` are not related.

    `filled` lists the rows that have any reading.
    """

    def __init__(
        self, model: SteadyState, checks: Checks, readings: pw.Readings, step: float | None = None
    ) -> None:
        self.checks, self.times, self.values = checks, readings.times, checks.values(readings)
        self.model_times, self.step = model.model_times(readings), step or readings.step
        self.filled = np.flatnonzero(~np.isnan(readings.values).all(axis=1))
        self.longest_step = STEP_SLACK * self.step
        self._demands = model.expected_demands(self.model_times)
        patterns = len(self._demands.bases)
        self.groups = patterns if patterns <= _MOST_GROUPS else 1
        self._inflows = [
            pw.Channel(tank.node, "demand", tank.node) for tank in checks.tanks.values()
        ]
        areas = [np.ptp(tank.volumes) / np.ptp(tank.levels) for tank in checks.tanks.values()]
        self._gain_noise = np.sqrt(2) * checks.noise[list(checks.tanks)] * areas
        self.last: SettledScan | None = None
        self._controls = model.controls if isinstance(model, Operations) else ()
        self._scheduled = model.scheduled if isinstance(model, Operations) else ()

    def _step_to(self, row: int) -> float | None:
        if self.last is None or not row or self.last.time != self.times[row - 1]:
            return None
        step = float(self.times[row] - self.times[row - 1])
        return step if step <= self.longest_step else None

    def scan(self, row: int) -> Scan:
        """Return a row. What is missing is guessed from the last estimates and tank inflows."""
        demands, guesses = self._demands, self.checks.usual
        if self.last and (step := self._step_to(row)):
            estimates, inflows = self.last.estimates, self.last.inflows
            guesses = np.where(np.isnan(estimates), guesses, estimates)
            for (column, tank), inflow in zip(self.checks.tanks.items(), inflows, strict=True):
                margin = self.checks.noise[column]
                level = np.interp(
                    tank.volume(guesses[column]) + inflow * step, tank.volumes, tank.levels
                )
                guesses[column] = min(max(level, tank.levels[0] + margin), tank.levels[-1] - margin)
        values, margin = self.values[row], self.checks.noise
        inside = np.clip(values, self.checks.limits[0] + margin, self.checks.limits[1] - margin)
        guesses = np.where(np.isnan(values), guesses, inside)
        groups = (
            demands.factors[row, :, None] * demands.bases
            if self.groups > 1
            else demands.at(row)[None]
        )
        return Scan(float(self.model_times[row]), groups, values, guesses)

    def imbalances(self, estimator: StateEstimator, row: int, fit: StateFit) -> pw.Array:
        """Return each tank's gain since the last row beyond its inflow, over the level's noise.

        The mean inflow is taken to lie between those at the two ends, which is less sure in a step
        in which a link switched. So each tank has two checks, for calm steps and for the others.
        """
        imbalances = np.full((2, len(self._inflows)), np.nan)
        if self.last and self._inflows and (step := self._step_to(row)):
            last, inflows = self.last, fit.solution.read(self._inflows)
            gains = np.array(
                [
                    np.diff(tank.volume(self.values[row - 1 : row + 1, column]))[0]
                    for column, tank in self.checks.tanks.items()
                ]
            )
            stored = np.array([last.inflows, inflows]) * step
            excess = np.abs(gains - np.clip(gains, stored.min(axis=0), stored.max(axis=0)))
            if (excess > SUSPICIOUS * self._gain_noise).any():
                stored = np.vstack([stored, *self._unseen_spells(estimator, row, fit, stored)])
            least, most = stored.min(axis=0), stored.max(axis=0)
            switched = not np.array_equal(last.open, fit.solution.open)
            imbalances[int(switched)] = (gains - np.clip(gains, least, most)) / self._gain_noise
        return imbalances.ravel()

    def _unseen_spells(
        self, estimator: StateEstimator, row: int, fit: StateFit, stored: pw.Array
    ) -> Iterator[pw.Array]:
        """Yield what the tanks would have gained in this step with one link in its other state.

        Only links that their controls can have switched and switched back since the last row count.
        A link that is also on a schedule may have made one of the two switches by that.
        """
        step = self.times[row] - self.times[row - 1]
        for actuator in self.checks.actuators:
            state = bool(fit.solution.open[actuator.link])
            if self.last is None or self.last.open[actuator.link] != state:
                continue
            away = self._may_switch(actuator.id, row, stored, opens=not state)
            scheduled = actuator.id in self._scheduled
            if away or scheduled:
                scan = fit.scan.with_value(actuator.status, float(not state), Exclusions())
                with contextlib.suppress(pw.SolveError):
                    other = estimator.solve(scan).read(self._inflows) * step
                    either = np.vstack([stored, other])
                    if (away and scheduled) or self._may_switch(
                        actuator.id, row, either, opens=state
                    ):
                        yield other

    def _may_switch(self, link: str, row: int, stored: pw.Array, *, opens: bool) -> bool:
        return any(
            all(self._may_hold(condition, row, stored) for condition in control.conditions)
            for control in self._controls
            if control.link == link and control.open == opens
        )

    def _may_hold(self, condition: Condition, row: int, stored: pw.Array) -> bool:
        """Tell whether a condition can have held since the last row, given the tanks' gains."""
        rows, column = slice(row - 1, row + 1), self.checks.column_of(condition)
        if condition.quantity == "clock":
            reach = self.model_times[rows] % _DAY
            reach = reach if reach[0] < reach[1] else np.array([0.0, _DAY])
        elif column is None:
            return True
        else:
            reach = self.values[rows, column]
            if tank := self.checks.tanks.get(column):
                gains = stored[:, list(self.checks.tanks).index(column)]
                before, after = tank.volume(reach)
                volumes = np.concatenate([[before, after], before + gains, after - gains])
                reach = np.interp(volumes, tank.volumes, tank.levels)
        fails = reach < condition.value if condition.above else reach > condition.value
        return not fails.all()

    def statistics(self, estimator: StateEstimator, row: int, fit: StateFit) -> pw.Array:
        """Return the snapshot's checks, and then the tanks'."""
        return np.concatenate([fit.statistics, self.imbalances(estimator, row, fit)])

    def fits(
        self, estimator: StateEstimator, rows: Iterable[int]
    ) -> Iterator[tuple[int, StateFit]]:
        """Fit those of the rows that can be solved, with nothing in doubt."""
        for row in rows:
            try:
                fit = estimator.fit(self.scan(row), Exclusions())
            except pw.SolveError:
                continue
            yield row, fit
            self.settle(row, fit)

    def settle(self, row: int, fit: StateFit) -> None:
        """Take this fit as the row's state."""
        self.last = SettledScan(
            float(self.times[row]),
            fit.estimates,
            fit.solution.read(self._inflows),
            fit.solution.open,
        )
