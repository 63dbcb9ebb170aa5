"""The walk along a record: each fault is named, allowed for, and followed to its end."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_monitor.consistency.alarms import RunningChecks
from pipewarden_monitor.consistency.estimator import (
    SUSPICIOUS,
    Exclusions,
    StateEstimator,
    StateFit,
)
from pipewarden_monitor.consistency.faults import FaultEpisode, FaultLog
from pipewarden_monitor.consistency.hypotheses import (
    Explanation,
    FaultHypothesis,
    allow_for,
    apparent_speed,
    best_of,
    explanations,
    flow_agrees,
    look_alikes,
)
from pipewarden_monitor.consistency.rules import RuleBreach
from pipewarden_monitor.consistency.scans import ScanSeries

_MOST_NEW = 3  # faults in one row; more at once are guesses
_BALANCE_WEIGHT = 8.0  # the most that a tank's balance adds to a misfit: less than a tie
_RIVAL_RATIO = 0.5  # of its alarm level, from which another tank's imbalance makes it a candidate


class FaultIsolator:
    """Judges rows in order. `worst` holds each row's largest check over its alarm level.

    `alarms` and `log` carry on from earlier rows, and are updated in place.
    """

    def __init__(
        self,
        estimator: StateEstimator,
        record: ScanSeries,
        breaches: Sequence[RuleBreach],
        alarms: RunningChecks,
        log: FaultLog,
    ) -> None:
        self.estimator, self.record, self.checks = estimator, record, estimator.checks
        self.estimates = np.full(record.values.shape, np.nan)
        self.worst = np.full(len(record.times), np.nan)
        self.log, self._breaches, self._alarms, self._open = log, breaches, alarms, log.open
        self._snapshot = len(self.checks.gauges) + len(self.checks.actuators)

    def judge(self, row: int) -> None:
        """Take in one row. One that the model cannot solve is checked against the rules only."""
        self.log.advance(float(self.record.times[row]))
        with contextlib.suppress(pw.SolveError):
            fit = self._explain(row, *self._allowing_for_open(row))
            statistics = self.record.statistics(self.estimator, row, fit)
            ratios = self._alarms.ratios(statistics)
            self._alarms.record(self.log.now, statistics)
            self.estimates[row], self.worst[row] = fit.estimates, max(self.worst[row], ratios.max())
            self._follow(row, fit, ratios)
            self._balance_tanks(ratios[self._snapshot :].reshape(2, -1).max(axis=0))
            self.record.settle(row, fit)
        self._apply_rules(row)
        self.log.close_quiet()

    def _standing_exclusions(self, *, but: FaultHypothesis | None = None) -> Exclusions:
        excluded = Exclusions()
        for suspect in self._open:
            if suspect.fault != "curve" and suspect != but:
                excluded |= suspect.exclusions(self.checks)
        return excluded

    def _allowing_for_open(self, row: int) -> tuple[StateFit, Exclusions, set[FaultHypothesis]]:
        """Fit without the gauges in doubt, and with each actuator at fault if that fits better."""
        excluded = self._standing_exclusions()
        fit = self.estimator.fit(self.record.scan(row), excluded)
        applied = {suspect for suspect in self._open if suspect.fault in ("gauge", "leak")}
        waiting = [suspect for suspect in self._open if suspect.fault in ("curve", "state")]
        while waiting and fit.worst > SUSPICIOUS:
            tried = [allow_for(self.estimator, fit.scan, excluded, suspect) for suspect in waiting]
            if not (best := best_of(filter(None, tried))):
                break
            needed = self._alarms.showing_level(len(self.checks.gauges) + best.suspect.index)
            if fit.misfit - best.cost < needed**2:
                break
            fit, excluded = best.fit, best.excluded
            self._open[best.suspect].extend_to(self.log.now)
            applied.add(best.suspect)
            waiting = [suspect for suspect in waiting if suspect.index != best.suspect.index]
        return fit, excluded, applied

    def _unexplained(self, fit: StateFit, excluded: Exclusions) -> pw.Array:
        ratios = self._alarms.ratios(fit.statistics)
        ratios[[self.checks.check_of(column) for column in excluded.gauges]] = 0.0
        return ratios

    def _explain(
        self, row: int, fit: StateFit, excluded: Exclusions, applied: set[FaultHypothesis]
    ) -> StateFit:
        """Find the further faults that it takes to bring the checks down."""
        ratios = self._unexplained(fit, excluded)
        self.worst[row] = ratios.max()
        found: list[tuple[Explanation, float]] = []
        while ratios.max() > 1 and len(found) < _MOST_NEW:
            check = int(ratios.argmax())
            if (self._alarms.sudden(fit.statistics) & (ratios > 1)).any():
                tried = explanations(self.estimator, fit, excluded, applied)
                best = best_of(self._with_balance(row, explanation) for explanation in tried)
            else:
                best = self._lasting_explanation(fit, excluded, check)
            if best is None:
                break
            found.append((best, self._alarms.onset(check, fit.statistics[check], self.log.now)))
            fit, excluded, applied = best.fit, best.excluded, applied | {best.suspect}
            self._alarms.forget(self._snapshot, but=best.suspect.check(self.checks))
            ratios = self._unexplained(fit, excluded)
        for best, onset in found:
            self._enter(best, onset, row, complete=ratios.max() <= 1)
        return fit

    def _with_balance(self, row: int, explanation: Explanation) -> Explanation:
        """Favour a level, or not, by whether its error appeared as a jump in the tank's balance."""
        suspect, fit = explanation.suspect, explanation.fit
        if suspect.fault != "gauge" or suspect.index not in self.checks.tanks:
            return explanation
        tank = list(self.checks.tanks).index(suspect.index)
        scales = self._alarms.levels.scale[self._snapshot :].reshape(2, -1)[:, tank]
        jump = self.record.imbalances(self.estimator, row, fit).reshape(2, -1)[:, tank] / scales
        error = (fit.scan.values - fit.estimates)[suspect.index]
        error /= np.sqrt(2) * self.checks.noise[suspect.index] * scales
        weight = np.clip(
            np.nansum((jump - error) ** 2 - jump**2), -_BALANCE_WEIGHT, _BALANCE_WEIGHT
        )
        return attrs.evolve(explanation, cost=explanation.cost + weight)

    def _lasting_explanation(
        self, fit: StateFit, excluded: Exclusions, check: int
    ) -> Explanation | None:
        """Name a fault that is too small for one snapshot by the largest running mean."""
        alike = look_alikes(self.checks, fit, check)
        first, *rivals = sorted(alike, key=lambda suspect: -abs(self._alarms.mean[alike[suspect]]))
        for suspect in (first, *rivals):
            if suspect in self._open:
                self._open[suspect].extend_to(self.log.now)
                return None
        found = allow_for(self.estimator, fit.scan, excluded, first)
        return attrs.evolve(found, rivals=tuple(rivals)) if found else None

    def _enter(self, best: Explanation, onset: float, row: int, *, complete: bool) -> None:
        """Put a fault in the log; `complete` says that nothing else is left to explain.

        Beside a fault that is already showing, a wrong guess is easily made. So a further one gets
        an episode only if the explanation is complete, and not for the first time.
        """
        suspect = best.suspect
        showing = [other for other in self.log.showing() if other.suspect.fault != "rule"]
        if suspect in self._open:
            episode = self._open[suspect]
        elif mistaken := self._mistaken_for(suspect, row):
            self.log.move_blame(episode := mistaken, suspect)
        elif not showing or (complete and self.log.seen_before(suspect)):
            episode = self.log.begin(suspect, best.rivals, onset)
        else:
            episode = max(showing, key=lambda other: other.last)
        episode.extend_to(self.log.now)
        if suspect.fault == "state" and episode.suspect == suspect and not episode.note:
            actuator = self.checks.actuators[suspect.index]
            episode.honest_flow = flow_agrees(self.checks, actuator, best.fit)
            episode.only_status |= episode.honest_flow and episode.detected == self.log.now
            episode.note = actuator.state(bool(best.fit.estimates[actuator.status]))

    def _mistaken_for(self, suspect: FaultHypothesis, row: int) -> FaultEpisode | None:
        """Return the open episode that this rival of it explains all by itself."""
        for episode in self._open.values():
            if suspect in (episode.named, *episode.rivals) and episode.suspect.fault != "rule":
                excluded = self._standing_exclusions(but=episode.suspect)
                alone = allow_for(self.estimator, self.record.scan(row), excluded, suspect)
                if alone and alone.fit.worst < SUSPICIOUS:
                    return episode
        return None

    def _follow(self, row: int, fit: StateFit, ratios: pw.Array) -> None:
        """Note the open faults that show in this row, and their sizes."""
        checks = self.checks
        for suspect, episode in self._open.items():
            if suspect.fault == "gauge":
                check = checks.check_of(suspect.index)
                if (
                    abs(fit.statistics[check]) > self._alarms.showing_level(check)
                    or ratios[check] > 1
                ):
                    episode.extend_to(self.log.now)
                    episode.add_size((self.record.values[row] - fit.estimates)[suspect.index])
            elif suspect.fault == "leak":
                flow, statistic = fit.leaks.get(suspect.index, (0.0, 0.0))
                if statistic > SUSPICIOUS:
                    episode.extend_to(self.log.now)
                    episode.add_size(flow)
            elif suspect.fault == "state":
                meter = checks.actuators[suspect.index].flow
                if meter is not None and ratios[checks.check_of(meter)] > 1:
                    episode.last, episode.honest_flow = self.log.now, False
            elif suspect.fault == "curve" and episode.last == self.log.now:
                episode.add_size(
                    apparent_speed(self.estimator, checks.actuators[suspect.index], fit)
                )

    def _balance_tanks(self, ratios: pw.Array) -> None:
        """Blame a tank's level for its imbalance, unless a fault may have misled the inflow."""
        levels = {
            FaultHypothesis("gauge", c): r for c, r in zip(self.checks.tanks, ratios, strict=True)
        }
        for suspect in sorted((s for s in levels if levels[s] > 1), key=lambda s: -levels[s]):
            showing = [episode.suspect for episode in self.log.showing()]
            misled = any(s.fault != "gauge" or s.index in self.checks.settings for s in showing)
            ruled = [e.rivals for e in self._open.values() if e.suspect.fault == "rule"]
            if suspect in self._open:
                # The step back to the truth is out of balance too, so only its start is sure.
                self._open[suspect].extend_to(self.log.recent[-2])
            elif not misled or any(suspect in rivals for rivals in ruled):
                rivals = [
                    level for level in levels if levels[level] > _RIVAL_RATIO and level != suspect
                ]
                episode = self.log.begin(suspect, rivals, self.log.now)
                episode.note = "does not follow the tank's inflow"

    def _apply_rules(self, row: int) -> None:
        """Put a broken rule down to a sensor or link that is known to lie, else to the actuator."""
        for breach in self._breaches:
            if breach.rows[row]:
                index = self.checks.actuators.index(breach.actuator)
                gauges = [
                    FaultHypothesis("gauge", c)
                    for c in breach.columns
                    if c < len(self.checks.columns) and c in self.checks.gauges
                ]
                causes = [*gauges, FaultHypothesis("state", index), FaultHypothesis("rule", index)]
                episode = next((self._open[s] for s in causes if s in self._open), None)
                if episode is None:
                    episode = self.log.begin(causes[-1], gauges, self.log.now)
                    episode.note = breach.note
                episode.extend_to(self.log.now)
