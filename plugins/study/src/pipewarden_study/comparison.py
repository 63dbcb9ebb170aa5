"""A finished study, as JSON, tables, CSV and a page."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from pipewarden.figures import Plot, Table, write_report
from pipewarden.files import write_csv
from pipewarden_study.plots import point_text, roc_plots, sweep_plots

FORMAT = 1


def _percent(row: Mapping[str, Any], name: str) -> str:
    if row[f"{name}_rate"] is None:
        return ""
    rate, low, high = (100 * row[f"{name}_{part}"] for part in ("rate", "low", "high"))
    return f"{rate:.3g} % ({low:.3g}–{high:.3g})"


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    units = ((172_800, 86_400, "d"), (7200, 3600, "h"), (120, 60, "min"), (1, 1, "s"))
    size, unit = next(((s, u) for least, s, u in units if seconds >= least), (1e-3, "ms"))
    return f"{seconds / size:.3g} {unit}" if seconds else "0 s"


def _share(value: float | None) -> str:
    return "" if value is None else f"{100 * value:.3g} %"


def _cells(row: Mapping[str, Any], pooled: bool = False) -> dict[str, Any]:
    """Return the columns of a detector's row; one that is `pooled` over settings has fewer."""
    allowed = _share(row["allowed_false_alarm_rate"])
    promise = f"{_share(row.get('pfa'))} a {row['pfa_per']}" if row["pfa_per"] else ""
    cells = {
        "Placement": row["placement"],
        "Method": row["method"],
        "Detected": _percent(row, "detection"),
        "False alarms": _percent(row, "false_alarm"),
        **({"Allowed": allowed} if pooled else {"pfa": promise}),
        "Wrong": row["wrong_findings"],
        "Located": _share(row["located_rate"]),
        "Named": _share(row["share_named"]),
        **({"Mean walk": _share(row["mean_walk"])} if pooled else {"Walk": _share(row["walk"])}),
    }
    if not pooled:
        metres = row["location_error_m"]
        cells["Off by"] = "" if metres is None else f"{metres:.0f} m"
        cells["Delay"] = _duration(row["delay_s"])
    return cells | {"Time": _duration(row["seconds"]), "Failed": row["failed"] or None}


def _table(title: str, rows: Sequence[Mapping[str, Any]], caption: str = "") -> Table:
    keys = dict.fromkeys(key for row in rows for key in row)
    columns = [key for key in keys if any(row.get(key) not in (None, "") for row in rows)]
    return Table(title, columns, [[row.get(key) for key in columns] for row in rows], caption)


def _flat(row: Mapping[str, Any]) -> dict[str, Any]:
    """Return a row's single values, with a column for each sweep variable and metric."""
    flat: dict[str, Any] = {f"sweep.{name}": str(value) for name, value in row["sweep"].items()}
    flat = {**row, **flat, **row.get("metrics", {})}
    if "sensors" in row:
        flat["sensors"] = len(row["sensors"])
    return {key: value for key, value in flat.items() if not isinstance(value, dict | list)}


@attrs.frozen
class Comparison:
    """A row for each detector in each setting, one for each placement, and a pooled ranking."""

    title: str
    seed: int
    trials: int
    detectors: Sequence[Mapping[str, Any]]
    placements: Sequence[Mapping[str, Any]]
    ranking: Sequence[Mapping[str, Any]] = ()

    @property
    def subline(self) -> str:
        """What the figures rest on."""
        if not any(row["simulated"] for row in self.detectors):
            return f"Seed {self.seed}."
        return f"Simulated {self.trials} times with and without the events; seed {self.seed}."

    @property
    def warnings(self) -> list[str]:
        """A line for each method that failed, has changed, or keeps or promises no `pfa`."""
        lines = [
            f"{row['method']} failed in {row['failed']} of {row['runs']} runs of "
            f"{row['scenario']}: {row['error']}"
            for row in self.detectors
            if row["failed"]
        ]
        lines += [f"{r['placement']} failed: {r['error']}" for r in self.placements if "error" in r]
        lines += [
            f"Some trials of {row['method']} ran before its code changed. "
            "Delete the checkpoint to run them again."
            for row in self.detectors
            if row["older_code"]
        ]
        lines += [
            f"{row['method']} could judge nothing in {row['inconclusive']} of {row['runs']} runs, "
            "which count as silent."
            for row in self.ranking
            if row["inconclusive"]
        ]
        lines += [
            f"{row['method']} gives more false alarms than pfa allows."
            for row in self.ranking
            if row["exceeds_pfa"]
        ]
        loose = [row["method"] for row in self.detectors if row["promises_pfa"] is False]
        return list(dict.fromkeys([*lines, *(f"{m} promises no false alarm rate." for m in loose)]))

    def to_dict(self) -> dict[str, Any]:
        """Return what `compare --json` prints."""
        return {"format": FORMAT, **attrs.asdict(self), "warnings": self.warnings}

    def tables(self) -> list[Table]:
        """Return the tables of detectors, ranking and placements, for people."""
        detectors = [
            {"Scenario": row["scenario"], "Sweep": point_text(row["sweep"])} | _cells(row)
            for row in self.detectors
        ]
        ranking = [{"Rank": row["rank"]} | _cells(row, pooled=True) for row in self.ranking]
        caption = (
            "Rates with 95 % intervals. Walk is the share of the pipe length that a crew searches, "
            "and Named the share among the candidates. These, distance, delay and time are medians."
        )
        order = (
            "Over all settings, by the mean walk, in which a missed event counts as 50 %. "
            "A method that clearly exceeds its false alarm rate, or often fails, comes last."
        )
        own = "Each row's metrics are its method's own, under its own options."
        tables = [
            _table("Detectors", detectors, caption),
            _table("Ranking", ranking if len(self.detectors) > len(ranking) > 1 else [], order),
            _table("Placements", [_flat(row) for row in self.placements], own),
        ]
        return [table for table in tables if table.rows]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write every row, with rates as shares and the rest in SI."""
        table = _table("", [_flat(row) for row in [*self.detectors, *self.placements]])
        write_csv(path, table.columns, table.rows)

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write the tables, the sweeps and the ROC curves as one page."""
        figures: list[Table | Plot] = [
            *self.tables(),
            *sweep_plots(self.detectors, self.placements),
            *roc_plots(self.detectors),
        ]
        write_report(path, self.title, figures, self.subline, self.warnings)
