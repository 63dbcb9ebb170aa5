"""The placement and its options."""

from __future__ import annotations

from typing import ClassVar

import attrs

import pipewarden as pw
from pipewarden.capabilities import Consumers


@attrs.frozen
class LeakLoggers(pw.Placement):
    """Place pressure loggers so that a crew has the least pipe to search for a leak."""

    name: ClassVar[str] = "leak-loggers"
    needs: ClassVar[tuple[type, ...]] = (Consumers,)

    leak: float = pw.option(
        0.05, "The leak to plan for, as a share of the mean consumption.", above=0, maximum=1
    )
    allow_failure: bool = pw.option(
        False, "Plan for the worst case that any one logger, new or installed, fails."
    )
    max_cost: float | None = pw.option(
        None, "The most that new loggers may cost together, by the candidates' cost.", above=0
    )
    sigma: float | None = pw.option(
        None,
        "A new logger's noise, in the model's unit of pressure. By default it is that of the "
        "installed loggers, or else a pressure sensor's usual one.",
        above=0,
    )
    window: float = pw.option(
        7 * 86400.0, "How long a leak runs before it is searched for.", unit="s", minimum=86400
    )
    baseline_length: float = pw.option(
        14 * 86400.0, "The length of the detector's baseline.", unit="s", minimum=86400
    )
    demand_error: float = pw.option(0.1, "As in the detector bad-data.", above=0, maximum=10)
    sites: int = pw.option(
        400,
        "The most sites to weigh, or four for each logger if that is more. Of more candidates, "
        "those are kept that lie farthest apart.",
        minimum=1,
        maximum=2000,
    )

    def place(self, survey: pw.Survey) -> pw.Plan:
        """Choose the loggers, and work out what they will find."""
        from pipewarden_leak_loggers.planning import plan

        return plan(survey, **attrs.asdict(self))
