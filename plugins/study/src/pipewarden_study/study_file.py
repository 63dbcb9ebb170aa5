"""Reading a study file: its methods, scenarios, sweeps, and records with their labels."""

from __future__ import annotations

import glob
import hashlib
import inspect
import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import attrs
import numpy as np

import pipewarden as pw
from pipewarden import limits
from pipewarden.capabilities import Graph, SinglePipe, Switchable
from pipewarden.files import TomlTable, is_range, read_bytes, read_table, read_toml
from pipewarden_study.design import (
    KnownEvent,
    LabelledRecord,
    MethodEntry,
    ScenarioEvents,
    SimulationSetup,
    Study,
    StudySetting,
    fingerprint,
)

MOST_SETTINGS, MOST_TRIALS = 10_000, 10_000_000

_CLOCK = ("start", "duration", "step")
_SHARES = ("model_error", "demand_noise")
_DEMAND = ("inflows", "inflows_from", "regions", "demand_shifts")
_SHARED = ("network", "model", "sensors", "pfa")
_STAGE = (*_SHARED, *_CLOCK, *_SHARES, *_DEMAND, "believed", "baseline", "tests")
_RECORD = (*_SHARED, "name", "readings", "baseline", "from", "to", "labels", "reach", "read")
_TOP = (*_STAGE, "title", "seed", "trials", "roc", "sweep")
_LISTS = ("methods", "placements", "scenarios", "records")
_PLACES = ("location", "at", "pipe", "sensor", "valve")


@contextmanager
def _at(table: TomlTable, key: str | None = None) -> Iterator[None]:
    """Give an error that names no file the place in the study."""
    try:
        yield
    except pw.InputError as error:
        raise error if error.file else table.error(error.cause, key) from None


def _whole(table: TomlTable, key: str, default: int, minimum: int, maximum: float) -> int:
    value = table.number(key, default=default, minimum=minimum, maximum=maximum)
    if not value.is_integer():
        raise table.error(f"{key} must be a whole number, not {value:g}.", key)
    return int(value)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _variables(value: object) -> set[str]:
    if isinstance(value, dict | list):
        return set().union(*map(_variables, value.values() if isinstance(value, dict) else value))
    return {value[1:]} if isinstance(value, str) and re.fullmatch(r"\$\w+", value) else set()


def _substitute(value: Any, point: Mapping[str, Any]) -> Any:
    if isinstance(value, dict):
        return {key: _substitute(item, point) for key, item in value.items()}
    if isinstance(value, list):
        return [_substitute(item, point) for item in value]
    return point[value[1:]] if _variables(value) else value


def _method_entries(top: TomlTable, key: str, role: type[pw.Method]) -> list[MethodEntry]:
    entries = [{"name": e} if isinstance(e, str) else e for e in _as_list(top.entries.get(key, []))]
    entries_by_label: dict[str, MethodEntry] = {}
    for table in attrs.evolve(top, entries={key: entries}).tables(key):
        table.allow(["name", "label", "options", *["budget"] * (role is pw.Placement)])
        name, options = table.text("name"), table.table("options").entries
        with _at(table):
            method = pw.method(name, **options)
        if not isinstance(method, role):
            raise table.error(f"{name} is a {method.role}, but a {role.role} is needed here.")
        label = table.text("label", name)
        if label in entries_by_label:
            raise table.error(f'"{label}" comes twice. Tell them apart with label = "...".')
        budget = _whole(table, "budget", 0, 0, limits.ELEMENTS) if "budget" in table else None
        source = Path(inspect.getfile(type(method)))
        code = fingerprint(source.read_bytes() if source.is_file() else b"")
        entries_by_label[label] = MethodEntry(
            label, method, fingerprint(name, options, budget), code, budget
        )
    return list(entries_by_label.values())


@attrs.define
class _Files:
    """The files that a study names, relative to its folder; each model is loaded once."""

    folder: Path
    digests: dict[Path, str] = attrs.field(factory=dict)
    networks: dict[str, pw.Network] = attrs.field(factory=dict)
    inflows: dict[Path, pw.Readings] = attrs.field(factory=dict)

    def path(self, name: object) -> Path:
        path = self.folder / str(name)
        if path not in self.digests:
            self.digests[path] = hashlib.sha256(read_bytes(path, limits.TABLE_BYTES)).hexdigest()
        return path

    def key(self, *names: object) -> list[str]:
        return [self.digests[self.path(name)] for name in names if name is not None]

    def network(self, table: TomlTable) -> tuple[pw.Network, str]:
        name, options = table.text("network"), table.table("model").entries
        # A network may have files beside it, as GasLib's has its nomination.
        beside = self.path(name).parent.glob(f"{glob.escape(Path(name).stem)}.scn")
        key = fingerprint(self.key(name, *(path.absolute() for path in beside)), options)
        if key not in self.networks:
            with _at(table, "model"):
                self.networks[key] = pw.load_network(self.path(name), **options)
        return self.networks[key], key


def _simulation_setup(table: TomlTable, files: _Files) -> SimulationSetup:
    network, key = files.network(table)
    believed = table.table("believed")
    states = {v: believed.text(v, choices=("open", "closed")) == "open" for v in believed.entries}
    if states:
        if not isinstance(network, Switchable) or not states.keys() <= network.switches.keys():
            raise believed.error(f"{network.name} does not have all the valves {list(states)}.")
        network = network.switched(states)
    sensors = table.text("sensors") if "sensors" in table else None
    simulation = {name: table.entries[name] for name in _CLOCK if name in table}
    simulation |= {name: table.number(name, default=0.0, minimum=0) for name in _SHARES}
    baseline = table.number("baseline", "s", above=0) if "baseline" in table else None
    tests = _whole(table, "tests", 1, 1, 1000)
    simulation |= {"inflows_from": table.entries["inflows_from"]} if "inflows_from" in table else {}
    simulation |= {"regions": _whole(table, "regions", 1, 1, 10_000)} if "regions" in table else {}
    inflows = files.path(table.text("inflows")) if "inflows" in table else None
    if inflows and tests > 1:
        raise table.error("each repeated test would get another week of the inflows.", "tests")
    if inflows and inflows not in files.inflows:
        files.inflows[inflows] = pw.load_readings(inflows)
    shifts = _event_fields(table, "demand_shifts", pw.DemandShift)
    # What a study does not use stays out of its key, so that stored checkpoints still match.
    demand = [inflows and files.digests[inflows], shifts] if inflows or shifts else []
    return SimulationSetup(
        fingerprint(key, states, files.key(sensors), simulation, baseline, tests, *demand),
        network,
        pw.load_sensors(files.path(sensors)) if sensors else None,
        simulation,
        baseline,
        tests,
        files.inflows[inflows] if inflows else None,
        shifts,
    )


def _event_fields(table: TomlTable, name: str, kind: type[Any]) -> list[Mapping[str, Any]]:
    events = table.tables(name)
    for event in events:
        event.allow(attrs.fields_dict(kind))
        for key, value in event.entries.items():
            if value == [] or any(isinstance(one, dict | list) for one in _as_list(value)):
                raise event.error(f"{key} must be a value, or a list to choose from.", key)
    return [event.entries for event in events]


def _events(table: TomlTable) -> ScenarioEvents:
    leaks = _event_fields(table, "leaks", pw.Leak)
    valves = "random" if table.entries.get("valves") == "random" else table.table("valves").entries
    return ScenarioEvents(leaks, valves, _event_fields(table, "faults", pw.SensorFault))


def _record(table: TomlTable, files: _Files) -> LabelledRecord:
    network, key = files.network(table) if "network" in table else (None, "")
    sensors = files.path(table.text("sensors")) if "sensors" in table else None
    dialect = table.table("read").entries
    if "sensors" in dialect:
        raise table.error("sensors belongs beside read, not in it.", "read")
    names = _as_list(table.entries.get("readings") or table.text("readings"))
    baselines = [str(one) for one in _as_list(table.entries.get("baseline", []))]
    ranges = [one for one in baselines if is_range(one)]
    normal = [one for one in baselines if one not in ranges]

    def load(names: list[str]) -> pw.Readings:
        with _at(table):
            return pw.load_readings([files.path(name) for name in names], sensors, **dialect)

    readings = load(names)
    window = {"start": table.entries.get("from"), "end": table.entries.get("to")}
    window["baseline"] = [*ranges, *([load(normal)] if normal else [])]
    labels = table.text("labels") if "labels" in table else None
    contents = files.key(*names, *normal, labels, table.entries.get("sensors"))
    return LabelledRecord(
        fingerprint(key, contents, table.entries),
        network,
        readings,
        window,
        read_labels(files.path(labels), network, readings, dialect.get("dates")) if labels else (),
        table.number("reach", "m", above=0) if "reach" in table else math.inf,
    )


def _settings(
    top: TomlTable, own: TomlTable, is_record: bool, files: _Files
) -> Iterator[StudySetting]:
    """Unroll one scenario or record over the sweep variables that bear on it."""
    inherited = _SHARED if is_record else _STAGE
    entries = {key: top.entries[key] for key in inherited if key in top} | dict(own.entries)
    methods = {key: top.entries.get(key, []) for key in ("methods", "placements")}
    sweep = top.table("sweep")
    used = _variables([entries, methods])
    for name in used - sweep.entries.keys():
        raise own.error(f'"${name}" is not in [sweep].{pw.did_you_mean(name, sweep.entries)}')
    axes = {name: _as_list(values) for name, values in sweep.entries.items() if name in used}
    count = math.prod(map(len, axes.values()))
    if not 0 < count <= MOST_SETTINGS:
        raise sweep.error(f"the sweep has {count} points; it may have 1 to {MOST_SETTINGS:,}.")
    for values in itertools.product(*axes.values()):
        point = dict(zip(axes, values, strict=True))
        table = attrs.evolve(own, entries=_substitute(entries, point))
        listing = attrs.evolve(top, entries=_substitute(methods, point))
        setting = StudySetting(
            name=table.text("name", "record" if is_record else "scenario"),
            point=point,
            source=_record(table, files) if is_record else _simulation_setup(table, files),
            detectors=_method_entries(listing, "methods", pw.Detector),
            pfa=table.number("pfa", default=0.001, above=0, maximum=0.999),
            events=_events(table),
        )
        placements = [] if is_record else _method_entries(listing, "placements", pw.Placement)
        yield from [attrs.evolve(setting, placement=one) for one in placements] or [setting]


def read_study(
    path: str | os.PathLike[str],
    *,
    trials: int | None = None,
    seed: int | None = None,
    methods: Sequence[str] = (),
) -> Study:
    """Read a study file and all that it names; `trials` and `seed` replace its own.

    The detectors named in `methods` take part beside the study's own.
    """
    top = read_toml(path)
    for name in methods:
        if not isinstance(method := pw.method(name), pw.Detector):
            raise pw.InputError(f"{name} is a {method.role}, but a detector is needed here.")
        own = _as_list(top.entries.get("methods", []))
        if name not in [e.get("label", e.get("name")) if isinstance(e, dict) else e for e in own]:
            top = attrs.evolve(top, entries={**top.entries, "methods": [*own, name]})
    top.allow([*_TOP, *_LISTS])
    top.text("kind", "study", ["study"])
    if not (top.entries.get("methods") or top.entries.get("placements")):
        raise top.error('there is nothing to compare. Add methods = ["NAME", ...].')
    files = _Files(top.path.parent)
    scenarios, records = top.tables("scenarios"), top.tables("records")
    if not scenarios and not records:
        scenarios = [attrs.evolve(top, entries={"name": "healthy"})]
    settings: list[StudySetting] = []
    for scenario in scenarios:
        scenario.allow([*_STAGE, "name", "leaks", "valves", "faults"])
        settings += _settings(top, scenario, False, files)
    for record in records:
        record.allow(_RECORD)
        settings += _settings(top, record, True, files)
    for name in top.table("sweep").entries.keys() - _variables(dict(top.entries)):
        raise top.table("sweep").error(f'nothing uses {name}. Write "${name}" where it goes.', name)
    roc = _as_list(top.entries.get("roc", [0.01, 0.1, 0.3]))
    if not all(isinstance(pfa, float) and 0 < pfa < 1 for pfa in roc):
        raise top.error("roc must be a list of values of pfa, each above 0 and below 1.", "roc")
    trials = trials or _whole(top, "trials", 100, 1, MOST_TRIALS)
    limits.require_within(trials * len(settings), MOST_TRIALS, "trials", "Split the study.", path)
    return Study(
        path=top.path,
        title=top.text("title", top.path.name),
        seed=_whole(top, "seed", 0, 0, 2**53) if seed is None else seed,
        trials=trials,
        roc=tuple(roc),
        settings=settings,
        files=[top.path, *files.digests],
    )


def _is_place(place: str, network: pw.Network | None, readings: pw.Readings) -> bool:
    if isinstance(network, Graph):
        return any(
            place in ids
            for ids in (network.layout.node_index, network.layout.link_index, readings.ids)
        )
    return place in readings.ids or (
        isinstance(network, SinglePipe) and place.replace(".", "", 1).isdecimal()
    )


def read_labels(
    path: Path, network: pw.Network | None, readings: pw.Readings, dates: object = None
) -> list[KnownEvent]:
    """Read `start` and `end`, and where they are given, each event's `location` and `kind`."""
    table = read_table(path, ["start", "end", "kind", *_PLACES], dates=dates)
    kinds, places = (
        [""] * len(table) if column is None else table.texts(column)
        for column in (table.find("kind"), table.find(*_PLACES))
    )
    starts, ends = (table.times(table.require(name)) for name in ("start", "end"))
    starts, ends = (
        np.where(np.isnan(starts), -np.inf, starts),
        np.where(np.isnan(ends), np.inf, ends),
    )
    for times in (starts, ends) if readings.dated else ():  # Labels are on the wall clock.
        dates_given = [pw.EPOCH + timedelta(seconds=time) for time in times[np.isfinite(times)]]
        times[np.isfinite(times)] = [readings.clock.seconds(date) for date in dates_given]
    for row, place in enumerate(places):
        if ends[row] < starts[row]:
            raise table.error("the event ends before it starts.", row)
        if place and not _is_place(place, network, readings):
            raise table.error(f'"{place}" is neither a sensor nor a place of the network.', row)
    return [
        KnownEvent(kind.casefold() or None, place or None, start, end)
        for kind, place, start, end in zip(kinds, places, starts, ends, strict=True)
    ]
