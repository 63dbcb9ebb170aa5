"""`watch`: the replica day by day, the cost of a day, kills and full disks, and fleets."""

from __future__ import annotations

import functools
import json
import math
import multiprocessing
import os
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise, starmap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pipewarden as pw
from harness import in_fresh_process, shared, show, timed

FIRST_WEEK = "..7d"
KILLS, FULL_DISKS, SITES, PIECES = 200, 40, 50, 20
_COMPARED = [
    "findings of one run",
    "in pieces",
    "alike in kind, place and times",
    "sizes differ by",
]


@contextmanager
def _folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


@functools.cache
def _replica() -> pd.DataFrame:
    folder = shared() / "data" / "ltown-replica"
    tables = [
        pd.concat(
            pd.read_csv(folder / f"{kind}_{year}.csv.gz", index_col=0, parse_dates=True)
            for year in (2018, 2019)
        )
        for kind in ("scada", "meters")
    ]
    return pd.concat(tables, axis=1)


def _land(frame: pd.DataFrame, folder: Path, days: range) -> None:
    """Write an export for each of these days, the first being day 1."""
    (folder / "exports").mkdir(exist_ok=True)
    numbers = (frame.index - frame.index[0]).days + 1
    for day in days:
        frame[numbers == day].to_csv(folder / "exports" / f"{day:03}.csv")


@functools.cache
def _ltown() -> tuple[pw.Network, Path]:
    data = shared() / "data"
    return pw.load_network(data / "battledim/L-TOWN.inp"), data / "ltown-replica/sensors.csv"


def _watch_ltown(folder: Path, method: str, state: str = "state") -> pw.Update:
    model, sensors = _ltown()
    return pw.watch(
        model,
        folder / "exports",
        method,
        state=folder / state,
        sensors=sensors,
        baseline=FIRST_WEEK,
    )


def _named(result: pw.Result) -> dict[tuple[object, ...], float]:
    return {
        (one.kind, one.location, one.start, one.detected, one.end): one.size or 0.0
        for one in result.findings
    }


def _compared(whole: dict[Any, float], pieced: dict[Any, float]) -> list[object]:
    same = whole.keys() & pieced.keys()
    worst = max((abs(pieced[key] / whole[key] - 1) for key in same if whole[key]), default=0.0)
    return [len(whole), len(pieced), len(same), worst]


def _year(method: str) -> list[object]:
    with _folder() as folder:
        events, seconds = list[pw.Event](), 0.0
        for day in range(1, 366):
            _land(_replica(), folder, range(day, day + 1))
            took, update = timed(lambda: _watch_ltown(folder, method))
            events += update.events
            seconds += took
        model, sensors = _ltown()
        readings = pw.load_readings(sorted((folder / "exports").iterdir()), sensors)
        once, result = timed(lambda: pw.detect(model, readings, method, baseline=FIRST_WEEK))
    changes = [[event.change for event in events].count(c) for c in ("new", "updated", "closed")]
    return [method, *_compared(_named(result), _named(update.result)), changes, once, seconds / 365]


def year() -> None:
    """Feed the replica's first year as 365 daily files, beside one run of `detect`."""
    columns = ["method", *_COMPARED, "new, updated, closed", "one run (s)", "a day (s)"]
    show("A year day by day", columns, map(_year, _methods()))


def _methods() -> list[str]:
    return os.environ.get("METHODS", "leak-tracker water-balance").split()


def _in_pieces(example: str, model: str, method: str, baseline: str | None) -> list[object]:
    with _folder() as folder:
        pw.examples()[example].write(folder)
        network = pw.load_network(folder / model)
        readings = pw.load_readings(folder / "readings.csv", folder / "sensors.csv")
        whole, rng = (
            _named(pw.detect(network, readings, method, baseline=baseline)),
            np.random.default_rng(0),
        )
        ends = [*np.sort(rng.choice(len(readings), PIECES - 1, replace=False)), len(readings)]
        for start, end in pairwise([0, *ends]):
            piece = readings.rows(slice(max(start - rng.integers(5), 0), end))
            update = pw.watch(network, piece, method, state=folder / "state", baseline=baseline)
    return [method, example, *_compared(whole, _named(update.result))]


def pieces() -> None:
    """Feed the examples in random, overlapping pieces, beside one run of `detect`."""
    cases = [
        ("leak-tracking", "suburb.inp", "leak-tracker", FIRST_WEEK),
        ("tampering", "village.inp", "consistency", FIRST_WEEK),
        ("sensor-faults", "pipeline.toml", "innovation", None),
    ]
    show(f"{PIECES} random pieces", ["method", "example", *_COMPARED], starmap(_in_pieces, cases))


def _day_after_warming_up(folder: Path, method: str) -> float:
    """Return the time of the next run, without that of imports and compiling."""
    times = []
    for _ in range(3):
        shutil.copy(folder / "state", folder / "trial")
        times.append(timed(lambda: _watch_ltown(folder, method, "trial"))[0])
    return min(times)


def _cost(method: str) -> list[object]:
    costs, done = [], 0
    with _folder() as folder:
        for day in (30, 700):
            _land(_replica(), folder, range(done + 1, day))
            _watch_ltown(folder, method)
            _land(_replica(), folder, range(day, day + 1))
            work = functools.partial(_day_after_warming_up, folder, method)
            _, peak, seconds = in_fresh_process(work)
            costs.append([seconds, peak, (folder / "trial").stat().st_size / 1e6])
            done = day
    cells = (f"{a:.3g} → {b:.3g} ({b / a:.2f}×)" for a, b in zip(*costs, strict=True))
    return [method, *cells]


def cost() -> None:
    """Compare the run of day 700 with that of day 30, with every export still in the folder."""
    columns = ["method", "processor seconds", "peak memory (MB)", "state (MB)"]
    show("Day 30 → day 700", columns, map(_cost, _methods()))


def _suburb(folder: Path) -> pd.DataFrame:
    pw.examples()["leak-tracking"].write(folder)
    return pd.read_csv(folder / "readings.csv", index_col=0, parse_dates=True)


def _watch_suburb(folder: Path, name: str, most_bytes: int | None = None) -> None:
    """Run once, and append each event that is delivered to a file."""

    def note(event: pw.Event) -> None:
        with (folder / f"{name}.jsonl").open("a") as file:
            file.write(json.dumps(event.to_dict() | {"site": ""}) + "\n")
        time.sleep(0.05)  # A handler takes its time, and some kills are to fall into that.

    if most_bytes:
        import resource

        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
    files: dict[str, Any] = {"state": folder / name, "sensors": folder / "sensors.csv"}
    try:
        update = pw.watch(
            folder / "suburb.inp", folder / "exports", baseline=FIRST_WEEK, on_event=note, **files
        )
    except pw.InputError as error:
        os._exit(2 if "Nothing is lost" in str(error) else 3)
    (folder / f"{name}.json").write_text(json.dumps(update.result.to_dict()["findings"]))


def kills() -> None:
    """Kill runs at random moments, and let their writes fail, beside an undisturbed twin."""
    rng, context = np.random.default_rng(0), multiprocessing.get_context("fork")
    counts = dict.fromkeys(
        ["kills", "of these while writing", "failed writes", "other failures"], 0
    )

    def run(
        after: float | None = None, most_bytes: int | None = None, aim: bool = False
    ) -> int | None:
        process = context.Process(target=_watch_suburb, args=(folder, "struck", most_bytes))
        state = folder / "struck"
        written = state.stat().st_mtime_ns if aim else 0
        process.start()
        while aim and process.is_alive() and state.stat().st_mtime_ns == written:
            time.sleep(1e-4)
        process.join(after)
        process.kill()
        process.join()
        counts["other failures"] += process.exitcode not in (0, 2, -signal.SIGKILL)
        return process.exitcode

    with _folder() as folder:
        frame, alike, days, last = _suburb(folder), 0, 70, 0
        for day in range(1, days + 1):
            _land(frame, folder, range(day, day + 1))
            started = time.perf_counter()
            _watch_suburb(folder, "calm")
            span, journal = time.perf_counter() - started, folder / "struck-journal"
            while counts["failed writes"] < FULL_DISKS * (day - 1) / (days - 1):
                room = rng.uniform(0.2, 0.7) * (folder / "struck").stat().st_size
                if run(most_bytes=int(room)) != 2:
                    break
                counts["failed writes"] += 1
            goal = math.ceil(KILLS * day / days)
            while counts["kills"] < goal:
                # Few random moments fall into a commit, so one a day counts from its first write.
                aim = day > 1 and counts["kills"] == goal - 1 and last != goal
                last = goal if aim else last
                status = run(10 ** rng.uniform(-4, -1) if aim else rng.uniform(0, span), aim=aim)
                if status == -signal.SIGKILL:
                    counts["kills"] += 1
                    counts["of these while writing"] += journal.exists() and any(
                        journal.read_bytes()[:28]
                    )
            run()
            alike += (folder / "calm.json").read_text() == (folder / "struck.json").read_text()
        calm, struck = (
            (folder / f"{n}.jsonl").read_text().splitlines() for n in ("calm", "struck")
        )
    outcome = {
        "days with the twin's findings": f"{alike} of {days}",
        "events": len(calm),
        "lost": len(set(calm) - set(struck)),
        "not the twin's": len(set(struck) - set(calm)),
        "delivered again": len(struck) - len(set(struck)),
    }
    show("Kills and full disks", [*counts, *outcome], [[*counts.values(), *outcome.values()]])


def _kill_a_worker(states: Path, killed: list[int]) -> None:
    while len(list(states.glob("*.sqlite"))) < SITES // 3:
        time.sleep(0.05)
    worker = multiprocessing.active_children()[0]
    worker.kill()
    killed.append(worker.pid or 0)


def _fleet(folder: Path, lose: bool = False, **where: Any) -> tuple[float, list[object], int]:
    """Return the seconds on the wall clock, the events, and the number of workers killed."""
    shutil.rmtree(folder / "states", ignore_errors=True)
    killed: list[int] = []
    if lose:
        threading.Thread(
            target=_kill_a_worker, args=(folder / "states", killed), daemon=True
        ).start()
    started = time.perf_counter()
    update = pw.watch_fleet(folder / "fleet.toml", **where)
    return time.perf_counter() - started, [*update.events, *update.errors], len(killed)


def _write_fleet(folder: Path) -> None:
    frame, rng = _suburb(folder).loc[:"2025-03-30"], np.random.default_rng(0)
    lines = ["format = 1", "[defaults]", 'network = "suburb.inp"', 'sensors = "sensors.csv"']
    lines += [
        'readings = "{name}.csv"',
        'state = "states/{name}.sqlite"',
        f'baseline = "{FIRST_WEEK}"',
    ]
    for number in range(SITES):
        (frame + rng.normal(0, 0.005, frame.shape)).to_csv(folder / f"site-{number}.csv")
        lines += ["[[sites]]", f'name = "site-{number}"']
    (folder / "fleet.toml").write_text("\n".join(lines))


def fleet() -> None:
    """Run 50 sites of four weeks each on one worker and on two. This needs two free cores."""
    with _folder() as folder:
        _write_fleet(folder)
        (one, events, _), (two, again, _) = (_fleet(folder, workers=n) for n in (1, 2))
    columns = ["sites", "one worker (s)", "two (s)", "speed-up", "events", "the same"]
    show("A fleet", columns, [[SITES, one, two, one / two, len(events), events == again]])


def lost_worker() -> None:
    """Kill one of two workers a third of the way through, locally and on a Dask cluster."""
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with _folder() as folder:
        _write_fleet(folder)
        _, events, _ = _fleet(folder, workers=2)
        runs = {"local": _fleet(folder, lose=True, workers=2)}
        with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
            runs["Dask"] = _fleet(folder, lose=True, scheduler=cluster.scheduler_address)
    rows = [[name, killed, len(told), told == events] for name, (_, told, killed) in runs.items()]
    show("A lost worker", ["pool", "workers killed", "events", "those of a calm run"], rows)


PARTS = {
    "pieces": pieces,
    "year": year,
    "cost": cost,
    "kills": kills,
    "fleet": fleet,
    "lost-worker": lost_worker,
}
