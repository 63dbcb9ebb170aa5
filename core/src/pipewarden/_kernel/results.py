"""What detectors and placements return."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import attrs

from pipewarden._kernel.arrays import Array, Mask
from pipewarden._kernel.channel import Channel, sensor_rows
from pipewarden._kernel.clock import Time
from pipewarden._kernel.figures import Figure
from pipewarden._kernel.json import plain
from pipewarden._kernel.network import Network
from pipewarden._kernel.services import service
from pipewarden._kernel.tasks import Case

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1


def _places(places: Iterable[str | float]) -> tuple[str | float, ...]:
    return tuple(places)


@attrs.frozen
class Finding:
    """One event, however long it lasts.

    `kind` is `leak`, `topology`, `sensor`, `actuator` or a plugin's own. `location` is the best
    single place: an id, or metres along a pipe. `candidates` holds all that the data cannot tell
    from it. `start` is the estimated onset, `detected` the time of the last reading used to raise
    the alarm, and `end` the time of the last reading affected, if the event is over.

    A detector gives times in the readings' seconds, and `detect` turns them into dates. Without a
    `unit`, the size of a leak or of a sensor's error is SI, and `detect` converts it. `note` is a
    few words for people, such as "closed, believed open"; `details` is passed on as it is.
    """

    kind: str
    location: str | float | None = None
    candidates: Sequence[str | float] = attrs.field(default=(), converter=_places)
    start: Time | None = None
    detected: Time | None = None
    end: Time | None = None
    size: float | None = None
    size_sd: float | None = None
    unit: str | None = None
    p_value: float | None = None
    note: str = ""
    details: Mapping[str, Any] = attrs.field(factory=dict)


def _findings(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(findings)


@attrs.frozen(eq=False)
class Result:
    """A detector's answer. A one-shot test lists the strongest finding first.

    `pfa` is the false alarm rate that was kept, or `None`, with a warning, if none can be promised.
    `estimate` is what the model says each reading should have been, in SI and in the shape of the
    case's readings, NaN where it has no view; the report plots the two together. `flags` marks, in
    that shape, the single readings judged faulty. `note` is a sentence to follow the verdict.
    `inconclusive` says why nothing could have been found, such as too few readings; the verdict
    then gives that reason. `detect` fills in the remaining fields.
    """

    findings: tuple[Finding, ...] = attrs.field(default=(), converter=_findings)
    pfa: float | None = None
    warnings: Sequence[str] = ()
    details: Mapping[str, Any] = attrs.field(factory=dict, repr=False)
    figures: Sequence[Figure] = attrs.field(default=(), repr=False)
    estimate: Array | None = attrs.field(default=None, repr=False)
    flags: Mask | None = attrs.field(default=None, repr=False)
    note: str = ""
    method: str = ""
    options: Mapping[str, Any] = attrs.field(factory=dict)
    causal: bool = False
    case: Case | None = attrs.field(default=None, repr=False)
    inconclusive: str = ""

    @property
    def alarm(self) -> bool:
        """Whether anything was found."""
        return bool(self.findings)

    def to_dict(self) -> dict[str, Any]:
        """Return what `detect --json` prints."""
        return {
            "format": FORMAT,
            "method": self.method,
            "options": plain(self.options),
            "alarm": self.alarm,
            "pfa": plain(self.pfa),
            "note": self.note,
            "inconclusive": self.inconclusive,
            "warnings": list(self.warnings),
            "details": plain(self.details),
            "findings": plain(self.findings),
        }

    def to_frame(self) -> pd.DataFrame:
        """Return the findings, one to a row."""
        rows = [attrs.asdict(finding, recurse=False) for finding in self.findings]
        return cast(
            "pd.DataFrame", service("frame")(rows, columns=list(attrs.fields_dict(Finding)))
        )

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write the report: one page that works offline."""
        service("write_result")(path, self)

    def _repr_html_(self) -> str:
        return str(service("notebook_html")(self))


@attrs.frozen(eq=False)
class Plan:
    """A placement's answer: every sensor of the layout, those already installed included.

    A method gives `sigma` in SI, and `place` converts it to the channel's `unit`, by default the
    model's own. `meanings` explains each of the `metrics` in a few words, for the terminal and the
    report. `place` fills in `method`, `options` and `network`.
    """

    sensors: Sequence[Channel]
    metrics: Mapping[str, Any] = attrs.field(factory=dict)
    warnings: Sequence[str] = ()
    details: Mapping[str, Any] = attrs.field(factory=dict, repr=False)
    figures: Sequence[Figure] = attrs.field(default=(), repr=False)
    method: str = ""
    options: Mapping[str, Any] = attrs.field(factory=dict)
    network: Network | None = attrs.field(default=None, repr=False)
    meanings: Mapping[str, str] = attrs.field(factory=dict, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return what `place --json` prints."""
        return {
            "format": FORMAT,
            "method": self.method,
            "options": plain(self.options),
            "sensors": plain(sensor_rows(self.sensors)),
            "metrics": plain(self.metrics),
            "warnings": list(self.warnings),
            "details": plain(self.details),
        }

    def to_frame(self) -> pd.DataFrame:
        """Return the sensors table."""
        return cast("pd.DataFrame", service("frame")(sensor_rows(self.sensors)))

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write the report: one page that works offline."""
        service("write_plan")(path, self)

    def _repr_html_(self) -> str:
        return str(service("notebook_html")(self))
