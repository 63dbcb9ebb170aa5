"""The events that the filter is told of: leaks and sensor faults, in period numbers."""

from __future__ import annotations

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_monitor.tracker.places import LeakPlace, SearchArea

PLAUSIBLE = 2.0
"""Standard deviations by which an estimate may well be wrong."""
_YOUNG_PERIODS = 6  # in which a leak may still rise by any amount
_RECENT_PERIODS = 60
_TRUST = 0.6  # a power on the likelihood of places: errors of linearisation do not average out
_ONSET_DOUBT = 4.0  # periods by which a ramp's onset may be off
_STEP_GROWTH = 0.1  # of a step, by which it may go on growing in each period


def recent(history: dict[int, tuple[float, ...]], now: int) -> pw.Array:
    """Return the columns of a history's last two months or so, newest first."""
    periods = range(now, now - _RECENT_PERIODS, -1)
    return np.array([history[period] for period in periods if period in history]).T


@attrs.frozen
class SizeChange:
    """A jump in a leak's size and in its growth in a period, each known only roughly.

    It is not `sudden` if it only catches up with what began long before.
    """

    size: float
    growth: float = 0.0
    sudden: bool = True

    @property
    def variances(self) -> tuple[float, float]:
        """The variances of both."""
        size = self.size**2 + (_ONSET_DOUBT * self.growth) ** 2
        return size, self.growth**2 + (_STEP_GROWTH * self.size) ** 2


@attrs.define(eq=False)
class LeakTrack:
    """An outflow that began in period `onset`, and is modelled from `opened` to before `closed`.

    Its test fired at the time `suspected`, in period `entered`. It is a finding once it has a
    `report`, made at the time `detected`. One of negative `sign`, such as the repair of a leak
    older than the record, never gets one. From `settled` on it no longer grows. By period, `flows`
    holds the flow, its standard deviation and the period's last time, and `rows` the times and
    sizes within periods in which it jumped. `chances` is the latest probability of each point.
    """

    number: int
    place: LeakPlace
    sign: float
    onset: int
    opened: int
    entered: int
    suspected: float
    p_value: float
    chances: pw.Array
    settled: int | None = None
    closed: int | None = None
    report: SearchArea | None = None
    detected: float | None = None
    changes: dict[int, SizeChange] = attrs.Factory(dict)
    flows: dict[int, tuple[float, ...]] = attrs.Factory(dict)
    rows: dict[int, pw.Array] = attrs.Factory(dict)

    @property
    def width(self) -> int:
        """The number of its states: size, growth and place."""
        return 2 + len(self.place.stretch)

    @property
    def scale(self) -> float:
        """Its flow per unit of size."""
        return float(self.chances @ self.place.draws.sum(axis=1))

    def peak(self, now: int) -> float:
        """Return the most that it has surely flowed lately, in either direction."""
        flows, sds, _ = recent(self.flows, now).reshape(3, -1)
        return float(np.max(np.abs(flows) - PLAUSIBLE * sds, initial=0.0))

    def steady(self, period: int) -> bool:
        """Return whether it has stopped growing, so that any rise is another leak."""
        return self.settled is not None and self.settled <= period

    def young(self, period: int) -> bool:
        """Return whether it began so lately that little is known of its size and place."""
        return period - self.onset < _YOUNG_PERIODS

    def jump(self, period: int) -> float:
        """Return the size of any step that may fall within this period."""
        near = [self.changes[k] for k in (period, period + 1) if k in self.changes]
        return sum(abs(change.size) for change in near if change.sudden)

    def live(self, period: int) -> bool:
        """Return whether it is in the model in this period."""
        return self.opened <= period and (self.closed is None or period < self.closed)

    def by_link(self, layout: pw.Layout) -> pw.Array:
        """Return the probability that it is on each link."""
        weights = np.bincount(self.place.links, self.chances**_TRUST, len(layout.links))
        return np.asarray(weights / weights.sum())


@attrs.define(eq=False)
class SensorTrack:
    """A sensor, by its place among the filter's, that is wrong from period `onset` to `last`.

    It is disbelieved from period `opened` to before `closed`, which lie a little wider. Its test
    fired in period `entered`, and it is a finding once it is `detected`. By period, `errors` holds
    its reading less the model's value, that figure's standard deviation, and the last time.
    """

    sensor: int
    onset: int
    opened: int
    entered: int
    p_value: float
    note: str
    detected: float | None = None
    last: int | None = None
    closed: int | None = None
    errors: dict[int, tuple[float, ...]] = attrs.Factory(dict)

    def live(self, period: int) -> bool:
        """Return whether the sensor is disbelieved in this period."""
        return self.opened <= period and (self.closed is None or period < self.closed)
