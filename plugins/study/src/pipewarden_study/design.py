"""What a study consists of, once its file is read. All of it can be sent to a worker."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

import pipewarden as pw


def fingerprint(*parts: object) -> str:
    """Return a short name for some plain data, the same on every machine."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:20]


@attrs.frozen
class MethodEntry:
    """A method with its options, which `key` names; `code` names the source of its class."""

    label: str
    method: Any
    key: str
    code: str
    budget: int | None = None


@attrs.frozen
class ScenarioEvents:
    """What goes wrong, as the file says it; what is left to chance is drawn in each trial."""

    leaks: Sequence[Mapping[str, Any]] = ()
    valves: Mapping[str, str] | str = attrs.field(factory=dict)
    faults: Sequence[Mapping[str, Any]] = ()

    def __bool__(self) -> bool:
        return bool(self.leaks or self.valves or self.faults)


@attrs.frozen(eq=False)
class SimulationSetup:
    """A network with sensors, and how records are simulated on it; `key` names all of that."""

    key: str
    network: pw.Network
    sensors: Sequence[pw.Channel] | None
    simulation: Mapping[str, Any]
    baseline: float | None
    tests: int
    inflows: pw.Readings | None = None
    demand_shifts: Sequence[Mapping[str, Any]] = ()


@attrs.frozen
class KnownEvent:
    """A known event, in the record's seconds. A `kind` of `None` is met by any finding."""

    kind: str | None
    place: str | None
    start: float
    end: float


@attrs.frozen(eq=False)
class LabelledRecord:
    """Readings with their known events. A finding counts within `reach` metres of one."""

    key: str
    network: pw.Network | None
    readings: pw.Readings
    window: Mapping[str, Any]
    labels: Sequence[KnownEvent]
    reach: float


@attrs.frozen(eq=False)
class StudySetting:
    """One scenario or record at one point of the sweep: a row of the table for each detector."""

    name: str
    point: Mapping[str, Any]
    source: SimulationSetup | LabelledRecord
    detectors: Sequence[MethodEntry]
    pfa: float
    events: ScenarioEvents = attrs.field(factory=ScenarioEvents)
    placement: MethodEntry | None = None


@attrs.frozen(eq=False)
class Study:
    """A study file, with every sweep unrolled. `files` are all those that it reads."""

    path: Path
    title: str
    seed: int
    trials: int
    roc: tuple[float, ...]
    settings: Sequence[StudySetting]
    files: Sequence[Path]
