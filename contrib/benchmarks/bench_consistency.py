"""The consistency detector on C-Town: the contest's record, quiet months, and simulated attacks.

The contest's own files can stand in for ours: name them in `BATADAL_NORMAL`, `BATADAL_ATTACKED`
and `BATADAL_ATTACKS` (a table of `start` and `end`).
"""

from __future__ import annotations

import copy
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import attrs

import pipewarden as pw
from harness import shared, show, timed
from pipewarden_monitor.consistency.detector import Consistency
from pipewarden_monitor.consistency.example import TAMPERING
from pipewarden_monitor.consistency.monitoring import judge_readings, learn_baseline

DAY = 86_400.0
_SIGMAS = {"level": 0.01, "pressure": 0.05, "flow": 0.2, "status": 0.01}


def _file(variable: str, name: str) -> Path:
    return Path(os.environ.get(f"BATADAL_{variable}", shared() / "data/batadal" / name))


def _network() -> pw.Network:
    return pw.load_network(shared() / "data/batadal/CTOWN.INP")


def _readings(path: Path) -> pw.Readings:
    return pw.load_readings(path, sensors=shared() / "data/batadal/sensors.csv")


def _extent(readings: pw.Readings) -> list[str]:
    return [str(readings.stamp(time)) for time in readings.times[[0, -1]]]


def contest() -> None:
    """Score the attacked record."""
    normal = _readings(_file("NORMAL", "normal_2014.csv.gz"))
    attacked = _readings(_file("ATTACKED", "attacked_2016.csv.gz"))
    seconds, result = timed(lambda: pw.detect(_network(), attacked, "consistency", baseline=normal))
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.json")
        report.write_text(json.dumps(result.to_dict()))
        scorer, attacks = shared() / "tools/score_attacks.py", _file("ATTACKS", "attacks_2016.csv")
        command = [sys.executable, str(scorer), str(report), str(attacks), *_extent(attacked)]
        score = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    show(
        "BATADAL",
        [*score, "findings", "seconds"],
        [[*score.values(), len(result.findings), seconds]],
    )
    rows = [[f.detected, f.end, f.kind, f.location, f.note] for f in result.findings]
    show("Findings", ["detected", "end", "kind", "location", "note"], rows)


def quiet() -> None:
    """Count false alarms on the part of the normal year that the baseline leaves."""
    year, rows = _readings(_file("NORMAL", "normal_2014.csv.gz")), []
    for days in (182, 28):
        cut = year.times[0] + days * DAY
        test = year.between(cut, cut + 183 * DAY)
        result = pw.detect(_network(), test, "consistency", baseline=year.between(end=cut))
        rows.append([days, len(test) // 24, len(result.findings), 0.001 * len(test) / 24])
    show(
        "Held-out normal readings",
        ["baseline days", "days judged", "findings", "allowed on average"],
        rows,
    )


@attrs.frozen
class Attack:
    """`edits` to the input file change the operation; `replayed` sensors read as on other days."""

    name: str
    targets: tuple[str, ...]
    edits: Mapping[str, str] = attrs.field(factory=dict)
    replayed: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()


ATTACKS = (
    Attack("none", ()),
    Attack("T2 level 0.5 m high", ("L_T2",), faults=("L_T2=bias,size=0.5,start=12h",)),
    Attack("T5 level frozen", ("L_T5",), faults=("L_T5=freeze,start=12h",)),
    Attack("J14 pressure 1 m low", ("P_J14",), faults=("P_J14=bias,size=-1,start=12h",)),
    Attack(
        "PU4 limits lowered",
        ("PU4",),
        {"T3 BELOW 3 ": "T3 BELOW 1.5 ", "T3 ABOVE 5.3": "T3 ABOVE 3"},
    ),
    Attack(
        "the same, with level, flow and status replayed",
        ("PU4", "L_T3"),
        {"T3 BELOW 3 ": "T3 BELOW 1.5 ", "T3 ABOVE 5.3": "T3 ABOVE 3"},
        ("L_T3", "F_PU4", "S_PU4"),
    ),
    Attack("PU3 switched on", ("PU3",), {"PU3 Closed": "PU3 Open"}),
    Attack("the same, concealed", ("PU3",), {"PU3 Closed": "PU3 Open"}, ("F_PU3", "S_PU3")),
    Attack(
        "V2 closes early, with level, flow and status replayed",
        ("V2", "L_T2"),
        {"T2 ABOVE 5.5": "T2 ABOVE 2"},
        ("L_T2", "F_V2", "S_V2"),
    ),
    Attack("PU8 at 95 % speed", ("PU8",), {"PU8 OPEN IF": "PU8 0.95 IF"}),
)


def _simulated(attack: Attack, days: int, seed: int) -> pw.Readings:
    lines = (shared() / "data/batadal/CTOWN.INP").read_text().splitlines()
    text = "\n".join(" ".join(line.split()) + " " for line in lines)
    for old, new in attack.edits.items():
        assert old in text, old
        text = text.replace(old, new)
    listed = pw.load_sensors(shared() / "data/batadal/sensors.csv")
    sensors = [attrs.evolve(channel, sigma=_SIGMAS[channel.quantity]) for channel in listed]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "town.inp").write_text(text)
        real = pw.load_network(Path(folder, "town.inp"))
    return pw.simulate(
        real,
        sensors,
        duration=days * DAY,
        faults=attack.faults,
        model_error=0.1,
        demand_noise=0.15,
        seed=seed,
        model_seed=0,
    )


def simulated() -> None:
    """Other attacks, on a simulated town with noisy sensors and a model that is up to 10 % off."""
    network, options = _network(), Consistency()
    normal = _simulated(ATTACKS[0], 28, seed=0).in_si(network)
    case = pw.Case(network, normal, normal)
    learnt, rows = learn_baseline(case, options.model_error, options.quiet_time), []
    for seed, attack in enumerate(ATTACKS, 1):
        readings = _simulated(attack, 3, seed).in_si(network)
        values, columns = readings.values.copy(), [readings.index(id_) for id_ in attack.replayed]
        values[:, columns] = normal.values[168 : 168 + len(values), columns]
        record = attrs.evolve(case, readings=attrs.evolve(readings, values=values))
        findings = judge_readings(record, copy.deepcopy(learnt)).findings
        start = 12 * 3600 * bool(attack.faults)
        first = findings[0].detected if findings else None
        hours = (first - start) / 3600 if isinstance(first, float) else "none"
        named = ", ".join(dict.fromkeys(str(finding.location) for finding in findings))
        rows.append([attack.name, hours, ", ".join(attack.targets), named])
    show("Simulated attacks", ["attack", "hours to alarm", "at fault", "named"], rows)


def _false_alarms(network: pw.Network, sensors: Path | None, days: int) -> list[object]:
    alarms, pfa, trials, judged = 0, 0.05, 12, 5
    for seed in range(trials):
        record = pw.simulate(
            network,
            sensors,
            duration=(days + judged) * DAY,
            step=3600,
            model_error=0.1,
            demand_noise=0.1,
            seed=seed,
        )
        result = pw.detect(network, record, "consistency", baseline=(0, days * DAY), pfa=pfa)
        alarms += len(result.findings)
    return [network.name, days, trials * judged, alarms, pfa * trials * judged]


def promise() -> None:
    """Count false alarms at a large `pfa` after short baselines, on simulated water and gas."""
    with tempfile.TemporaryDirectory() as name:
        TAMPERING.write(folder := Path(name))
        village = pw.load_network(folder / "village.inp")
        rows = [_false_alarms(village, folder / "sensors.csv", days) for days in (1, 2, 7)]
    rows.append(_false_alarms(pw.load_network(shared() / "data/gaslib/GasLib-40.net"), None, 2))
    columns = ["network", "baseline days", "days judged", "findings", "allowed on average"]
    show("Simulated healthy records at pfa 0.05", columns, rows)


PARTS = {"contest": contest, "promise": promise, "quiet": quiet, "simulated": simulated}
