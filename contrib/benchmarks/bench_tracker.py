"""The leak tracker in towns with measured consumption, and on L-Town over years."""

from __future__ import annotations

import functools
import importlib
import os
import pickle
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pipewarden as pw
from epanet_reference import simulation_seconds
from harness import in_fresh_process, shared, show
from pipewarden.towns import KINDS
from tracker_records import (
    DAY,
    FIRST_DAY,
    flows_of,
    ltown,
    record,
    repeated,
    schedule,
    sensors,
    town_record,
)

FIRST_WEEK = "2018-01-01..2018-01-08"
SCORES = ["euros", "perfect", "found of new", "found of all", "false", "findings", "median m"]


def _score(result: dict[str, Any], leaks: Path, flows: Path) -> list[object]:
    """Score a result's JSON for 2019 by the contest's rule, beside a perfect answer."""
    sys.path.append(str(shared() / "tools"))
    rule = importlib.import_module("score_leaks")
    got = rule.score(rule.reports_of(result["findings"]), leaks, flows)
    truth = pd.read_csv(leaks, parse_dates=["start"])
    perfect = sorted(zip(truth["start"].clip(lower=rule.YEAR), truth["pipe"], strict=True))
    ended = pd.read_csv(leaks, parse_dates=["end"]).set_index("pipe")["end"] < rule.YEAR
    best = rule.score([report for report in perfect if not ended[report[1]]], leaks, flows)
    count = sum(f["kind"] == "leak" and f["detected"] >= "2019" for f in result["findings"])
    found = [f"{got['found_new']} of {got['of_new']}", f"{got['found']} of {got['of']}"]
    return [f"{got['euros']:,}", f"{best['euros']:,}", *found, got["false"], count, got["median_m"]]


def _track_replica() -> dict[str, Any]:
    folder = shared() / "data" / "ltown-replica"
    files = [
        folder / f"{kind}_{year}.csv.gz" for kind in ("scada", "meters") for year in (2018, 2019)
    ]
    readings = pw.load_readings(files, sensors=sensors())
    return pw.detect(ltown(), readings, "leak-tracker", baseline=FIRST_WEEK).to_dict()


def replica() -> None:
    """Score two simulated years that follow the contest's leak schedule, and time them."""
    folder = shared() / "data" / "ltown-replica"
    seconds, megabytes, result = in_fresh_process(_track_replica)
    score = _score(result, folder / "leaks.csv", folder / "leak_flows.csv.gz")
    faults = sum(finding["kind"] == "sensor" for finding in result["findings"])
    show("L-Town replica (simulated), 2019", [*SCORES, "sensor findings"], [[*score, faults]])
    yardstick = simulation_seconds(shared() / "data" / "battledim" / "L-TOWN.inp", 730)
    columns = ["leak-tracker, s", "EPANET, s", "ratio", "peak MB"]
    show("Two years, files read", columns, [[seconds, yardstick, seconds / yardstick, megabytes]])


def contest() -> None:
    """Score the contest's own record, from the folder named by BATTLEDIM."""
    truth = shared() / "data" / "battledim"
    folder, years = Path(os.environ.get("BATTLEDIM", truth)), []
    for year in (2018, 2019):
        tables = []
        for kind in ("Pressures", "Flows", "Levels", "Demands"):
            path = next(folder.glob(f"{year}_SCADA_{kind}.csv*"), None)
            if path is None:
                print(f"\nNo {year}_SCADA_{kind}.csv in {folder}: set BATTLEDIM to its folder.")
                return
            table = pd.read_csv(path, sep=";", decimal=",", index_col=0, parse_dates=True)
            tables.append(table.add_prefix("amr_" if kind == "Demands" else ""))
        years.append(pd.concat(tables, axis=1))
    readings = pw.load_readings(pd.concat(years).copy(), sensors=sensors())
    result = pw.detect(ltown(), readings, "leak-tracker", baseline=FIRST_WEEK).to_dict()
    score = _score(result, truth / "leaks.csv", truth / "leak_flows_2019.csv.gz")
    show("BattLeDIM, 2019", SCORES, [score])


def _track(readings: pw.Readings) -> pw.Result:
    return pw.detect(ltown(), readings, "leak-tracker", baseline="0d..7d")


def others() -> None:
    """Score half years with other leaks, hidden models and demands."""
    rows, days = [], 190
    for seed in (11, 12):
        leaks = schedule(seed, days, count=11)
        result = _track(record(seed, days, leaks)).to_dict()
        flows = flows_of(leaks, days)
        lives = [(leak.at, flows[leak.at][flows[leak.at] > 0].index) for leak in leaks]
        truth = pd.DataFrame(
            [(at, t[0], t[-1]) for at, t in lives], columns=["pipe", "start", "end"]
        )
        with tempfile.TemporaryDirectory() as name:
            truth.to_csv(Path(name, "leaks.csv"))
            flows.to_csv(Path(name, "flows.csv"))
            rows.append([seed, *_score(result, Path(name, "leaks.csv"), Path(name, "flows.csv"))])
    show("Other leaks (simulated), half a year each", ["seed", *SCORES], rows)


def quiet() -> None:
    """Count the findings in a year without leaks, and in half a year with faulty sensors."""
    found = _track(record(13, 372, [])).findings
    show("No leak (simulated), one year", ["findings"], [[len(found)]])
    faults = {
        "n429": (30, "n429=drift,size=0.75,start=30d"),
        "n215": (70, "n215=bias,size=-0.2,start=70d,end=100d"),
        "p235": (115, "p235=bias,size=5,start=115d,end=135d"),
        "n752": (150, "n752=freeze,start=150d,end=160d"),
    }
    rows = []
    for finding in _track(record(14, 180, [], [text for _, text in faults.values()])).findings:
        day, text = faults.get(str(finding.location), (np.nan, "none"))
        late = (pw.to_seconds(finding.detected or 0.0) - FIRST_DAY) / DAY - day
        rows.append([finding.kind, finding.location, finding.note, text, round(late, 1)])
    show("Faulty sensors (simulated)", ["kind", "at", "note", "fault", "days to report"], rows)


def _track_years(path: Path, copies: int) -> int:
    return len(_track(repeated(pickle.loads(path.read_bytes()), copies)).findings)


def scaling() -> None:
    """Compare 2 years with 20, both made of one half year with three leaks laid end to end."""
    days = 182
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "record.pickle")
        leaks = schedule(15, days, count=3, all_repaired=True)
        path.write_bytes(pickle.dumps(record(15, days, leaks)))
        runs = [in_fresh_process(functools.partial(_track_years, path, n)) for n in (4, 40)]
    rows: list[list[object]] = [[years, *run] for years, run in zip((2, 20), runs, strict=True)]
    rows.append(["ratio", *(many / few for few, many in zip(*runs, strict=True))])
    show("Length of the record (simulated)", ["years", "seconds", "peak MB", "findings"], rows)


def towns() -> None:
    """Score the seven public towns' records with their own scorer."""
    sys.path.append(str(shared() / "tools"))
    scorer = importlib.import_module("score_towns")
    folders = sorted(path for path in (shared() / "data/towns").iterdir() if path.is_dir())
    score = scorer.summary(pd.concat([scorer.judge("leak-tracker", path) for path in folders]))
    show("Seven towns (simulated)", list(score), [list(score.values())])


def elsewhere() -> None:
    """Judge generated towns: four weeks without a leak at a large `pfa`, and a week with one."""
    rows, pfa, clean, shares = [], 0.01, 5, (0.03, 0.06, 0.12) * 2
    for number, kind in enumerate(KINDS):
        false = found = held = wrong = 0
        for seed, share in enumerate((0.0,) * clean + shares, start=100 * number):
            network, readings, pipe = town_record(kind, seed, 21 if share else 42, share)
            rate = 0.001 if share else pfa
            result = pw.detect(network, readings, "leak-tracker", baseline="0d..14d", pfa=rate)
            leaks = [finding for finding in result.findings if finding.kind == "leak"][:1]
            if share:
                found, wrong = found + len(leaks), wrong + len(result.findings) - len(leaks)
                held += any(pipe in leak.candidates for leak in leaks)
            else:
                false += len(result.findings)
        rows.append([kind, false, pfa * 28 * clean, f"{found} of {len(shares)}", held, wrong])
    columns = ["town", "false findings", "allowed", "leaks found", "among candidates", "wrong"]
    show("Generated towns with measured consumption (simulated)", columns, rows)


PARTS = {
    "towns": towns,
    "elsewhere": elsewhere,
    "replica": replica,
    "contest": contest,
    "others": others,
    "quiet": quiet,
    "scaling": scaling,
}
