"""When an event in the model is reported, when a leak has stopped growing, and when it is over."""

from __future__ import annotations

import attrs
import numpy as np

from pipewarden_monitor.tracker.events import PLAUSIBLE, LeakTrack, SensorTrack, recent
from pipewarden_monitor.tracker.periods import DAY
from pipewarden_monitor.tracker.places import plan_search
from pipewarden_monitor.tracker.states import StateSpace, TrackerEstimate

OFFSET_SIGMAS = 3.0
"""A sensor's error within so many sigmas is an offset, not a fault."""
_SURE = 0.9  # the chance that a crew finds the leak, at which it is reported at once
_SIGNIFICANT = 3.0  # standard deviations by which a flow or an error differs from none
_PROBATION = 2  # periods that a new leak is given to show its size
_SMALL = 0.03  # of the load; a larger leak shows its place sooner, and is reported sooner
_STEADY = 0.005  # the relative growth in a day below which a leak has stopped growing
_SETTLING = 4  # periods after a burst, by which its place is about as sure as it will get
_REMAINDER = 0.25  # of its peak, below which a leak is repaired or a sensor's error gone
_RECOVERY = 5  # periods in which a sensor must agree with the model to be believed again


@attrs.frozen
class ReportPolicy:
    """The user's wishes: `period` in seconds, `radius` in metres, `patience` in periods.

    `smallest` is the least flow to report, as a share of the network's load.
    """

    period: float
    radius: float
    patience: int
    smallest: float

    def follow_leak(
        self, track: LeakTrack, space: StateSpace, estimate: TrackerEstimate, now: int
    ) -> None:
        """Bring a leak's status up to date at the end of a period."""
        layout, load = space.network.layout, space.normal.load
        size = estimate.mean[estimate.blocks[track.number]]
        growth, growth_sd = estimate.value(estimate.blocks[track.number] + 1)
        steady = _STEADY * self.period / DAY * abs(size)
        if track.settled is None and abs(growth) + growth_sd < steady:
            track.settled = now + 1
        flow, sd, time = track.flows[now]
        faded = track.sign * flow + sd < _REMAINDER * track.peak(now)
        doubtful = track.report is None and track.sign * flow < PLAUSIBLE * sd
        if (faded or doubtful) and now > track.entered + _PROBATION * (track.report is None):
            track.closed = now + 1
        elif track.report is None and flow > max(_SIGNIFICANT * sd, self.smallest * load):
            search = plan_search(layout, track.by_link(layout), self.radius)
            waited = (now - track.entered) * max(1.0, flow / (_SMALL * load)) ** 2
            burst = track.changes[min(track.changes)].sudden and growth < PLAUSIBLE * growth_sd
            located = search.chance > _SURE and now > track.entered
            if located or (burst and now - track.onset >= _SETTLING) or waited >= self.patience:
                track.report, track.detected = search, time

    def follow_sensor(self, track: SensorTrack, sigma: float, now: int) -> None:
        """Bring a fault up to date. An error still small after `patience` periods is an offset."""
        if track.closed is not None or now not in track.errors:
            return
        errors, sds, _ = np.abs(recent(track.errors, now))
        latest = slice(_RECOVERY)
        faded = errors[latest].mean() < _REMAINDER * errors.max()
        if len(errors) > _RECOVERY and faded and (errors < _SIGNIFICANT * sds)[latest].all():
            track.last, track.closed = max(now - _RECOVERY, track.onset), now + 1
        elif track.detected is None and now > track.entered:
            if errors[0] > max(_SIGNIFICANT * sds[0], OFFSET_SIGMAS * sigma):
                track.detected = track.errors[now][2]
            elif now - track.entered > self.patience:
                track.closed = now + 1
