"""The seven towns' simulated records, written again as an untidy historian would export them."""

from __future__ import annotations

import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import pipewarden as pw
from harness import shared, show

_ZONE = "Europe/Rome"
_BAD_SHARE = 0.002
_SKEW_SECONDS = 40


def _scada(tidy: pd.DataFrame, bad: pd.DataFrame, rng: np.random.Generator, path: Path) -> None:
    """Write a long table in UTC, with OPC codes, zeros where bad, and a clock for each tag."""
    parts = []
    for tag in tidy:
        late = rng.integers(-_SKEW_SECONDS, _SKEW_SECONDS) + rng.uniform(-2, 2, len(tidy)).round(3)
        times = pd.DatetimeIndex(tidy.index).tz_convert("UTC") + pd.to_timedelta(late, "s")
        columns = {
            "TagName": tag,
            "DateTime": times,
            "Value": tidy[tag].mask(bad[tag], 0).to_numpy(),
            "OPCQuality": np.where(bad[tag], rng.choice([0, 8, 24, 68], len(tidy)), 192),
        }
        parts.append(pd.DataFrame(columns))
    rows = pd.concat(parts).sort_values("DateTime")
    pd.concat([rows, rows.tail(50)]).to_csv(path, index=False, date_format="%Y-%m-%dT%H:%M:%S.%fZ")


def _loggers(tidy: pd.DataFrame, bad: pd.DataFrame, rng: np.random.Generator, path: Path) -> None:
    """Zip a file for each logger: local time, day first, decimal commas, and the id in a title."""
    with zipfile.ZipFile(path, "w") as archive:
        for number, tag in enumerate(tidy):
            times = pd.DatetimeIndex(tidy.index) + pd.Timedelta(
                seconds=int(rng.integers(_SKEW_SECONDS))
            )
            columns = {
                "Date": times.strftime("%d.%m.%Y"),
                "Time": times.strftime("%H:%M:%S"),
                "Value": tidy[tag].mask(bad[tag]).to_numpy(),
            }
            text = pd.DataFrame(columns).to_csv(sep=";", decimal=",", index=False, na_rep="Bad")
            archive.writestr(f"logger{number:03}.csv", f"Site:;{tag}\n\n{text}".encode("utf-16"))


def _export(
    tidy: pd.DataFrame, sensors: pd.DataFrame, folder: Path, rng: np.random.Generator
) -> tuple[pw.Readings, pd.DataFrame]:
    """Return the export as it is read, and where it was given bad values."""
    table, logged = sensors.set_index("id"), tidy.copy()
    bad = pd.DataFrame(rng.random(tidy.shape) < _BAD_SHARE, tidy.index, tidy.columns)
    for tag in table.index[table["quantity"] == "level"]:
        # Levels come as the milliamperes of a 4 to 20 mA loop.
        span = float(np.ceil(tidy[tag].max() + 1)) / 16
        table.loc[tag, ["scale", "offset"]] = span, -4 * span
        logged[tag] = tidy[tag] / span + 4
    loggers = list(table.index[table["quantity"] == "pressure"])
    _loggers(logged[loggers], bad, rng, folder / "loggers.zip")
    _scada(logged.drop(columns=loggers), bad, rng, folder / "scada.csv")
    files = [folder / "scada.csv", folder / "loggers.zip"]
    return pw.load_readings(files, table.reset_index(), timezone=_ZONE), bad


def _findings(network: pw.Network, readings: pw.Readings, start: str) -> list[tuple[str, object]]:
    result = pw.detect(network, readings, baseline=f"..{start}")
    return [(finding.kind, finding.location) for finding in result.findings]


def _tidy(path: Path) -> pd.DataFrame:
    """Read a record, whose times run evenly, as if it had been taken in a zone with summer time."""
    tidy = pd.read_csv(path, index_col="time", parse_dates=True)
    first = tidy.index[0].tz_localize(_ZONE)
    return tidy.set_axis(
        pd.date_range(first, periods=len(tidy), freq=tidy.index[1] - tidy.index[0])
    )


def towns() -> None:
    """Compare values, and the default detector's findings, with those of the tidy records."""
    rows = []
    for town in sorted(path for path in (shared() / "data/towns").iterdir() if path.is_dir()):
        network, sensors = pw.load_network(town / "model.inp"), pd.read_csv(town / "sensors.csv")
        counts = np.zeros(5, dtype=np.intp)
        for seed, (name, start) in enumerate(
            pd.read_csv(town / "truth.csv")[["record", "baseline_ends"]].to_numpy()
        ):
            tidy = _tidy(town / name)
            with tempfile.TemporaryDirectory() as folder:
                untidy, bad = _export(tidy, sensors, Path(folder), np.random.default_rng(seed))
            expected = pw.load_readings(tidy.mask(bad), sensors, timezone=_ZONE)
            same = np.array_equal(untidy.wall_times, expected.wall_times) and np.allclose(
                untidy.values, expected.values, rtol=0, atol=1e-9, equal_nan=True
            )
            whole = pw.load_readings(tidy, sensors, timezone=_ZONE)
            wanted, found = (_findings(network, one, start) for one in (whole, untidy))
            kinds = [kind for kind, _ in wanted] == [kind for kind, _ in found]
            counts += [1, same, bool(wanted), kinds, wanted == found]
        rows.append([town.name, *counts])
    columns = ["Town", "Records", "Same values", "With a finding", "Same kinds", "Same places"]
    show("Untidy exports against the tidy records", columns, rows)


PARTS = {"towns": towns}
