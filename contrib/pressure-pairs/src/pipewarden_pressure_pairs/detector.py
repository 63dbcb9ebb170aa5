"""Regression between pairs of pressure loggers, and a CUSUM, after Daniel et al. (2022)."""

from itertools import permutations
from typing import ClassVar

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import SteadyState

DAY = 86_400.0
_FEWEST_DAYS = 3  # of baseline, to show any day-to-day scatter
_NO_RATE = "The CUSUM's limit is an option, not a rate, so no false alarm rate is promised."


@attrs.frozen
class PressurePairs(pw.Detector):
    """Find the first logger whose pressure stays below what the other loggers predict."""

    name: ClassVar[str] = "pressure-pairs"
    needs: ClassVar[tuple[type, ...]] = (SteadyState,)
    causal: ClassVar[bool] = True

    slack: float = pw.option(3.0, "Ignore drops below this many day-to-day deviations.", minimum=0)
    limit: float = pw.option(3.0, "Raise the alarm at this sum, in deviations times days.", above=0)

    def detect(self, case: pw.Case) -> pw.Result:
        """Learn the pairs from the baseline, and follow the readings up to the first alarm."""
        from pipewarden.analysis import SensorRoles, cusum, group_means, known_mean, regression

        model, now = case.model(SteadyState), case.readings
        normal = case.required_baseline("to learn how the pressures go together")
        roles = SensorRoles.of(model, now.channels)
        loggers = [k for k in roles.gauges if now.channels[k].quantity in ("pressure", "head")]
        days = np.unique((normal.times - normal.times[0]) // DAY, return_inverse=True)[1]
        if len(loggers) < 2 or days[-1] + 1 < _FEWEST_DAYS:
            return pw.Result(inconclusive="It takes two loggers and three days of baseline.")

        values, learnt = np.vstack([normal.values, now.values]), len(normal)
        operation = np.hstack([values[:, roles.boundary], values[:, roles.boundary] ** 2])
        drops = np.full((len(loggers), len(values), len(loggers)), np.nan)
        for (i, own), (j, other) in permutations(enumerate(loggers), 2):
            inputs = np.column_stack([values[:, other], operation])
            drops[j, :, i] = -regression(values[:, own], inputs, slice(learnt))
        drop = known_mean(drops)
        scatter = np.sqrt(known_mean(group_means(drop[:learnt], days) ** 2))
        scores = drop[learnt:] / np.maximum(scatter, 1e-9)
        if np.isnan(scores).all():
            return pw.Result(inconclusive="No two loggers have readings at the same times.")

        alarm = cusum((scores - self.slack) * normal.step / DAY, self.limit)
        if alarm is None:
            return pw.Result(warnings=[_NO_RATE])
        start, detected, logger = alarm
        nodes = np.array([model.layout.node_index[now.channels[k].at] for k in loggers])
        nearest = np.flatnonzero(model.layout.distances(nodes).argmin(axis=0) == logger)
        around = [model.layout.nodes[node].id for node in nearest]
        at = now.channels[loggers[logger]].at
        leak = pw.Finding("leak", at, around, now.times[start], now.times[detected])
        return pw.Result([leak], warnings=[_NO_RATE])
