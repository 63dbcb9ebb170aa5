"""The file's clock and its time patterns."""

from __future__ import annotations

import math

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_water.epanet.codes import Count, TimeParameter
from pipewarden_water.epanet.engine import Project

DAY = 86_400
WEEK = 7 * DAY


@attrs.frozen(eq=False)
class Patterns:
    """Repeating factors, laid end to end in `values`. Pattern 0 is the constant 1.

    Model time is the engine's elapsed time: at 0 the patterns are `start` seconds in, and the wall
    clock shows `start_of_day`.
    """

    values: pw.Array
    offsets: pw.Indices
    lengths: pw.Indices
    step: int
    start: int
    start_of_day: int
    hydraulic_step: int
    rule_step: int
    duration: int

    def factors(self, patterns: pw.Indices, times: pw.Array | float) -> pw.Array:
        """Return the factors of these patterns, shape (times, patterns)."""
        periods = np.floor_divide(np.add(times, self.start), self.step).astype(np.intp)
        return self.values[self.offsets[patterns] + periods[..., None] % self.lengths[patterns]]

    def repeat_within(self, patterns: pw.Indices, seconds: int) -> bool:
        """Tell whether these patterns are all back at their start after `seconds`."""
        varying = [p for p in patterns if np.ptp(self.values[self.offsets[p] :][: self.lengths[p]])]
        return all(seconds % (self.lengths[p] * self.step) == 0 for p in varying)

    def cycle(self, patterns: pw.Indices) -> int:
        """Return the whole days or weeks after which the file's own run is taken to start over."""
        unit = DAY if self.repeat_within(patterns, DAY) else WEEK
        return unit * max(1, math.ceil(min(self.duration, 4 * WEEK) / unit))


def read_patterns(project: Project) -> Patterns:
    """Copy the patterns and times out of the engine."""
    series = [[1.0]]
    for index in project.indices(Count.PATTERNS):
        periods = range(1, project.integer("getpatternlen", index) + 1)
        series.append([project.number("getpatternvalue", index, n) for n in periods] or [1.0])
    lengths = np.array([len(factors) for factors in series], dtype=np.intp)
    times = {clock: project.get("gettimeparam", "l", clock)[0] for clock in TimeParameter}
    return Patterns(
        values=np.concatenate(series),
        offsets=np.cumsum(lengths) - lengths,
        lengths=lengths,
        step=times[TimeParameter.PATTERN_STEP],
        start=times[TimeParameter.PATTERN_START],
        start_of_day=times[TimeParameter.START_OF_DAY],
        hydraulic_step=times[TimeParameter.HYDRAULIC_STEP],
        rule_step=times[TimeParameter.RULE_STEP],
        duration=times[TimeParameter.DURATION],
    )
