"""The faults found along a record, each from when it first showed until it last did."""

from __future__ import annotations

from collections.abc import Iterable

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_monitor.consistency.estimator import StateEstimator
from pipewarden_monitor.consistency.hypotheses import FaultHypothesis

_FEWEST_QUIET = 3  # rows, so that a gap in the record does not end a fault
_LATELY = 6  # rows within which two sightings are taken for one fault
_MOST_SIZES = 256  # enough for a median, and it bounds the state of a fault that lasts
_ONE_WAY = 0.9  # the mean sign of its errors at which a gauge reads high, or low
_NOTES = {
    "gauge": "reads wrong",
    "curve": "off its curve",
    "leak": "an outflow explains the readings better than any one sensor",
}


@attrs.define(eq=False)
class FaultEpisode:
    """A fault that showed from the time `start` to the time `last`.

    It was `named` when it was detected, and later readings may move the blame to another
    `suspect`. Of a link in the other state, `only_status` says that its flow meter told the
    truth when it was named, and `honest_flow` that it has ever since. `sizes` is an even sample of
    the `measured` ones: every `stride`-th.
    """

    named: FaultHypothesis
    suspect: FaultHypothesis
    rivals: tuple[FaultHypothesis, ...]
    start: float
    detected: float
    last: float
    note: str = ""
    only_status: bool = False
    honest_flow: bool = False
    over: bool = False
    sizes: list[float] = attrs.Factory(list)
    measured: int = 0
    stride: int = 1

    def extend_to(self, time: float) -> None:
        """Note that the fault was there at this time."""
        self.last = max(self.last, time)

    def add_size(self, size: float) -> None:
        """Note one reading's estimate of the fault's size."""
        if self.measured % self.stride == 0:
            self.sizes.append(float(size))
        self.measured += 1
        if len(self.sizes) > _MOST_SIZES:
            self.sizes, self.stride = self.sizes[::2], 2 * self.stride


@attrs.define(eq=False)
class FaultLog:
    """The `closed` episodes, and by suspect the `open` ones, which showed within `quiet_time`.

    `recent` holds the times of the last few rows, and `sightings` when each suspect that has no
    episode yet was seen.
    """

    quiet_time: float
    closed: list[FaultEpisode] = attrs.Factory(list)
    open: dict[FaultHypothesis, FaultEpisode] = attrs.Factory(dict)
    sightings: dict[FaultHypothesis, float] = attrs.Factory(dict)
    recent: list[float] = attrs.Factory(lambda: [-np.inf] * (_LATELY + 1))

    @property
    def now(self) -> float:
        """The time of the row that is being judged."""
        return self.recent[-1]

    @property
    def episodes(self) -> list[FaultEpisode]:
        """All episodes, in order of detection."""
        return sorted([*self.closed, *self.open.values()], key=lambda episode: episode.detected)

    def advance(self, time: float) -> None:
        """Go on to the next row."""
        self.recent = [*self.recent[1:], time]
        self.sightings = {h: seen for h, seen in self.sightings.items() if seen >= self.recent[0]}

    def begin(
        self, suspect: FaultHypothesis, rivals: Iterable[FaultHypothesis], start: float
    ) -> FaultEpisode:
        """Open an episode that is detected now."""
        start = min(start, self.sightings.pop(suspect, start))
        episode = FaultEpisode(suspect, suspect, tuple(rivals), start, self.now, self.now)
        self.open[suspect] = episode
        return episode

    def move_blame(self, episode: FaultEpisode, suspect: FaultHypothesis) -> None:
        """Put an open episode down to one of its rivals."""
        self.open[suspect] = self.open.pop(episode.suspect)
        episode.suspect, episode.note, episode.sizes = suspect, "", []

    def showing(self) -> list[FaultEpisode]:
        """Return the open episodes that showed lately."""
        return [episode for episode in self.open.values() if episode.last >= self.recent[0]]

    def seen_before(self, suspect: FaultHypothesis) -> bool:
        """Note a sighting of a fault that has no episode, and tell whether it had one lately."""
        return self.sightings.setdefault(suspect, self.now) < self.now

    def close_quiet(self) -> None:
        """End the episodes that have not shown for long enough."""
        for suspect, episode in list(self.open.items()):
            quiet = self.now - episode.last > self.quiet_time
            if quiet and episode.last <= self.recent[-1 - _FEWEST_QUIET]:
                episode.over = True
                self.closed.append(self.open.pop(suspect))


def _place(estimator: StateEstimator, suspect: FaultHypothesis) -> str:
    if suspect.fault == "gauge":
        return estimator.checks.channels[suspect.index].id
    if suspect.fault == "leak":
        return estimator.model.layout.nodes[suspect.index].id
    return estimator.checks.actuators[suspect.index].id


def _lying_columns(estimator: StateEstimator, episode: FaultEpisode) -> list[int]:
    """Return the checks's columns of the real sensors that read wrong in an episode."""
    suspect, columns = episode.suspect, []
    if suspect.fault == "gauge":
        columns = [suspect.index]
    elif suspect.fault == "state":
        actuator = estimator.checks.actuators[suspect.index]
        columns = [actuator.status]
        if actuator.flow is not None and not episode.honest_flow:
            columns.append(actuator.flow)
    return [column for column in columns if column < len(estimator.checks.columns)]


def _headline(
    estimator: StateEstimator, suspect: FaultHypothesis, *, only_status: bool
) -> tuple[str, str]:
    """Return the kind and the location of a finding."""
    if suspect.fault == "state" and only_status:
        status = estimator.checks.actuators[suspect.index].status
        if status < len(estimator.checks.columns):
            return "sensor", estimator.checks.channels[status].id
    kind = {"gauge": "sensor", "leak": "leak"}.get(suspect.fault, "actuator")
    return kind, _place(estimator, suspect)


def _note(estimator: StateEstimator, episode: FaultEpisode, sizes: pw.Array) -> str:
    fault = episode.suspect.fault
    if fault == "state":
        return f"{_place(estimator, episode.suspect)} is {episode.note}, though reported otherwise"
    if fault == "gauge" and len(sizes) and abs(np.sign(sizes).mean()) > _ONE_WAY:
        return episode.note or ("reads high" if np.median(sizes) > 0 else "reads low")
    return episode.note or _NOTES[fault]


def finding(estimator: StateEstimator, episode: FaultEpisode) -> pw.Finding:
    """Describe an episode under the name that it got when it was detected."""
    suspect = episode.suspect
    kind, location = _headline(estimator, episode.named, only_status=episode.only_status)
    sizes = np.array([size for size in episode.sizes if np.isfinite(size)])
    note, unit = _note(estimator, episode, sizes), None
    liars = [estimator.checks.channels[column].id for column in _lying_columns(estimator, episode)]
    details: dict[str, object] = {"fault": suspect.fault, "wrong_readings": liars}
    if suspect != episode.named:
        details["refined_location"] = refined = _place(estimator, suspect)
        note, sizes = f"later readings put it down to {refined}: {note}", sizes[:0]
    if suspect.fault == "curve" and len(sizes):
        sizes, unit = 100 * sizes, "% of usual speed"
    return pw.Finding(
        kind,
        location,
        list(dict.fromkeys([location, *(_place(estimator, rival) for rival in episode.rivals)])),
        start=episode.start,
        detected=episode.detected,
        end=episode.last if episode.over else None,
        size=float(np.median(sizes)) if len(sizes) else None,
        size_sd=float(np.std(sizes, ddof=1)) if len(sizes) > 1 else None,
        unit=unit,
        note=note,
        details=details,
    )


def flags(estimator: StateEstimator, log: FaultLog, readings: pw.Readings) -> pw.Mask:
    """Mark the readings that lie."""
    marked = np.zeros(readings.values.shape, dtype=np.bool_)
    for episode in log.episodes:
        rows = (readings.times >= episode.start) & (readings.times <= episode.last)
        marked[np.ix_(rows, estimator.checks.columns[_lying_columns(estimator, episode)])] = True
    return marked
