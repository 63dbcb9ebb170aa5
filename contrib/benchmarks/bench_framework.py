"""The framework itself: start-up, long records, and studies on several workers."""

from __future__ import annotations

import gzip
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pipewarden as pw
from harness import in_fresh_process, shared, show, timed


def _wall_seconds(*arguments: object, repeats: int = 1) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def startup() -> None:
    """Time `pipewarden --help` against importing numpy."""
    numpy = _wall_seconds("-c", "import numpy", repeats=15)
    rows = [
        [f"pipewarden {word}", seconds, numpy, seconds / numpy]
        for word in ("--help", "plugins")
        for seconds in [_wall_seconds("-m", "pipewarden", word, repeats=15)]
    ]
    show("Start-up, best of 15", ["Command", "Seconds", "import numpy", "Ratio"], rows)


def loading() -> None:
    """Load a year of 50 sensors at 15 minutes in several forms, against pandas reading its CSV."""
    times = pd.date_range("2023-01-01", periods=35_040, freq="15min", name="time")
    values = np.random.default_rng(0).normal(50, 5, (len(times), 50)).round(3)
    frame = pd.DataFrame(values, times, [f"P{k}" for k in range(50)])
    with tempfile.TemporaryDirectory() as name:
        wide, parquet, german, long = (
            Path(name) / file for file in ["a.csv", "b.parquet", "c.csv", "d.csv"]
        )
        frame.to_csv(wide)
        gappy = frame.mask(np.random.default_rng(1).random(frame.shape) < 0.03)
        gappy.to_csv(gaps := Path(name) / "e.csv")
        frame.to_parquet(parquet)
        frame.to_csv(german, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
        frame.melt(var_name="tag", ignore_index=False).to_csv(long)
        forms: dict[str, tuple[pd.DataFrame | Path, Path, dict[str, Any]]] = {
            "Typed frame": (frame, wide, {}),
            "Parquet": (parquet, wide, {}),
            "Clean CSV": (wide, wide, {}),
            "CSV with 3 % gaps": (gaps, gaps, {}),
            "Decimal commas, day first": (german, german, {"sep": ";", "decimal": ","}),
            "Long form": (long, long, {}),
        }
        rows = []
        for form, (source, csv, options) in forms.items():
            ours, readings = timed(partial(pw.load_readings, source), repeats=5)
            theirs, _ = timed(partial(pd.read_csv, csv, **options), repeats=5)
            assert np.array_equal(
                readings.values, gappy if source is gaps else values, equal_nan=True
            )
            rows.append([form, ours, theirs, ours / theirs])
    show("Loading 35,040 by 50, best of 5", ["Form", "Seconds", "pandas.read_csv", "Ratio"], rows)


def _write_years(folder: Path, years: int) -> list[Path]:
    """Write the replica's two years over and over, each time 104 weeks later."""
    replica, paths = shared() / "data/ltown-replica", []
    for kind in ("scada", "meters"):
        lines = [
            line
            for year in (2018, 2019)
            for line in gzip.decompress((replica / f"{kind}_{year}.csv.gz").read_bytes())
            .decode()
            .splitlines()
        ]
        rows = [line.partition(",")[2] for line in lines if line[0].isdigit()][: 104 * 7 * 96]
        times = pd.date_range("2018-01-01", periods=len(rows) * years // 2, freq="15min")
        paths.append(folder / f"{kind}_{years}.csv")
        with paths[-1].open("w") as file:
            file.write(f"{lines[0]}\n")
            file.writelines(f"{t},{rows[k % len(rows)]}\n" for k, t in enumerate(times.astype(str)))
    return paths


def _check(paths: list[Path]) -> None:
    data = shared() / "data"
    network = pw.load_network(data / "battledim/L-TOWN.inp")
    pw.check(network, pw.load_readings(paths, data / "ltown-replica/sensors.csv"))


def long_records() -> None:
    """Read and check 2 and 20 years of L-Town. The tracker's own benchmark analyses as many."""
    with tempfile.TemporaryDirectory() as folder:
        short, long = (
            in_fresh_process(partial(_check, _write_years(Path(folder), n)))[:2] for n in (2, 20)
        )
    rows = [["2", *short], ["20", *long], ["ratio", long[0] / short[0], long[1] / short[1]]]
    show("Reading and checking L-Town's 119 sensors", ["Years", "Seconds", "Peak MB"], rows)


def workers() -> None:
    """Time one study by the wall clock, start-up included, on one worker and on two."""
    from distributed import LocalCluster

    with tempfile.TemporaryDirectory() as folder:
        pw.examples()["study-bad-data"].write(Path(folder))
        command = ("-m", "pipewarden", "compare", Path(folder) / "study.toml", "--trials", 6)
        local = [_wall_seconds(*command, "--workers", count) for count in (1, 2)]
        dask = []
        for count in (1, 2):
            with LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
            ) as cluster:
                dask.append(_wall_seconds(*command, "--scheduler", cluster.scheduler_address))
    rows = [[name, one, two, one / two] for name, (one, two) in (("local", local), ("Dask", dask))]
    show("Workers", ["", "One worker, s", "Two workers, s", "Ratio"], rows)


PARTS = {"startup": startup, "loading": loading, "long-records": long_records, "workers": workers}
