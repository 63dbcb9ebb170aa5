"""The detector `water-balance`."""

from __future__ import annotations

from collections.abc import Mapping
from statistics import NormalDist
from typing import ClassVar

import attrs

import pipewarden as pw
from pipewarden.analysis import Episode
from pipewarden_water_balance.bursts import Runs
from pipewarden_water_balance.changes import Wander
from pipewarden_water_balance.districts import choose_districts
from pipewarden_water_balance.history import History
from pipewarden_water_balance.leaks import Account, DistrictLeak
from pipewarden_water_balance.meters import MeterCheck
from pipewarden_water_balance.monitor import Monitor
from pipewarden_water_balance.pattern import Pattern
from pipewarden_water_balance.results import result_of
from pipewarden_water_balance.walk import BalanceState, judge, learn_baseline

_LOOSEST = 0.1  # a pfa above this would call every other day a leak


@attrs.frozen
class WaterBalance(pw.ResumableDetector):
    """Finds bursts, new leaks and slow growth in each district's inflow; needs no model."""

    name: ClassVar[str] = "water-balance"
    weighs_leaks: ClassVar[bool] = True
    default_accommodator: ClassVar[str] = "daily-pattern"
    state_format: ClassVar[int] = 2
    state_classes: ClassVar[tuple[type, ...]] = (
        *(BalanceState, Monitor, History, Pattern, Wander),
        *(Runs, Account, DistrictLeak, MeterCheck, Episode),
    )

    districts: Mapping[str, str] = pw.option(
        {},
        "Each district's inlets, outlets and tank levels, as North:A+B-C+T1. By default those "
        "that the network's meters enclose, or without a network one for each flow meter.",
    )
    tanks: Mapping[str, float] = pw.option(
        {}, "The area in m2 of the tank of each level sensor in `districts`.", above=0
    )
    smallest: float = pw.option(
        0.02, "The smallest leak to report, as a share of the district's mean flow.", minimum=0
    )

    def resume(self, case: pw.Case, state: BalanceState | None) -> tuple[pw.Result, pw.Checkpoint]:
        """Judge the next readings, and ask to see the last day again until it is whole."""
        balances = choose_districts(case, self.districts, self.tanks)

        def bordering(readings: pw.Readings) -> pw.Readings:
            whole = list(readings.ids) == balances.sensors
            return readings if whole else readings.select(balances.sensors)

        if state is None:
            state = learn_baseline(balances, case.baseline and bordering(case.baseline))
        score = -NormalDist().inv_cdf(min(case.pfa, _LOOSEST))
        readings = bordering(case.readings)
        latest, last_day, trace = judge(state, balances, readings, score, self.smallest)
        result = result_of(case, balances, readings, latest, trace)
        return result, pw.Checkpoint(state, reread_from=last_day)
