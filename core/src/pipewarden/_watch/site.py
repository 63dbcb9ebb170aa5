"""What is watched at one site, and how."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import attrs

from pipewarden._api.loading import Sensors
from pipewarden._api.windows import Span, When, duration_of
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.roles import Detector
from pipewarden._kernel.tasks import DEFAULT_PFA

if TYPE_CHECKING:
    import pandas as pd

DAY = 86_400.0
DEFAULT_SILENCE = "2d"

File: TypeAlias = str | os.PathLike[str]
Feed: TypeAlias = "File | Readings | pd.DataFrame"
"""A file, a folder, a pattern such as `exports/*.csv`, or readings in memory."""


def span_of(span: When, name: str) -> float:
    """Return the seconds in a setting such as `7d`."""
    if not (seconds := duration_of(span)) > 0:
        raise InputError(f"{name} must be longer than nothing, not {span}.")
    return seconds


@attrs.frozen(eq=False, kw_only=True)
class Site:
    """The arguments of one watch. Files stay names, so that a worker can be left to read them."""

    state: File
    readings: Sequence[Feed]
    name: str
    network: Network | File | None = None
    model_options: Mapping[str, Any] = attrs.field(factory=dict)
    sensors: Sensors | None = None
    dialect: Mapping[str, Any] = attrs.field(factory=dict)
    method: str | Detector | None = None
    options: Mapping[str, Any] = attrs.field(factory=dict)
    baseline: Sequence[Readings | Span | File] = ()
    start: When | None = None
    end: When | None = None
    pfa: float = DEFAULT_PFA
    seed: int = 0
    window: When | None = None
    silence: When = DEFAULT_SILENCE
    report: File | None = None
    findings: File | None = None
    crs: str | None = None

    @property
    def feed_files(self) -> list[File]:
        """The files, folders and patterns among the readings."""
        return [feed for feed in self.readings if isinstance(feed, str | os.PathLike)]

    @property
    def inputs(self) -> list[File]:
        """The files that it names, other than those of readings."""
        named = [self.network, self.sensors, *self.baseline]
        return [file for file in named if isinstance(file, str | os.PathLike)]

    @property
    def outputs(self) -> list[File]:
        """The files that a run writes."""
        return [file for file in (self.state, self.report, self.findings) if file is not None]
