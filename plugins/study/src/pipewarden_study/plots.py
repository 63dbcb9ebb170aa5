"""A study's ROC curves, and its results along each sweep."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from pipewarden.figures import Plot, Series

Row: TypeAlias = Mapping[str, Any]
_MOST_PLOTS = 24


def point_text(point: Row, without: str = "") -> str:
    """Write a point of the sweep."""
    return ", ".join(f"{name} = {value}" for name, value in point.items() if name != without)


def _join(*parts: str | None) -> str:
    return ", ".join(filter(None, parts))


def _group(rows: Sequence[Row], key: Callable[[Row], str]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def _entry_name(row: Row) -> str:
    return _join(row.get("method"), row["placement"])


def _curve(name: str, points: Sequence[tuple[float | None, float | None]]) -> Series:
    known = sorted((x, y) for x, y in points if x is not None and y is not None)
    x, y = np.array(known, dtype=np.float64).reshape(-1, 2).T
    return Series(name, x, y, "marked")


def roc_plots(rows: Sequence[Row]) -> list[Plot]:
    """Plot, for each setting, the measured rates at each `pfa` that was run."""
    drawn = [row for row in rows if len(row["roc"]) > 1 and row["events"] and row["chances"]]
    settings = _group(drawn, lambda row: _join(row["scenario"], point_text(row["sweep"])))
    return [
        Plot(
            f"ROC: {title}",
            [
                _curve(
                    _entry_name(row),
                    [(p["false_alarm_rate"], p["detection_rate"]) for p in row["roc"]],
                )
                for row in group
            ],
            "Measured false alarm rate",
            "Detection rate",
            caption=f"One point for each pfa: {', '.join(str(p['pfa']) for p in group[0]['roc'])}.",
            x_range=(0, 1),
            y_range=(0, 1),
        )
        for title, group in list(settings.items())[:_MOST_PLOTS]
    ]


def _axis(values: Sequence[object]) -> str | None:
    """Return the unit that all the values are numbers of, which may be empty, or else `None`."""
    parts = [re.fullmatch(r"[-+]?\d*\.?\d+(?:e[-+]?\d+)?\s*(.*)", str(value)) for value in values]
    units = {part[1] if part else None for part in parts}
    return units.pop() if len(units) == 1 and len(set(map(str, values))) > 1 else None


def _along(rows: Sequence[Row], name: str, measure: str, label: str) -> Iterator[Plot]:
    rows = [row for row in rows if name in row["sweep"] and row.get(measure) is not None]
    unit = _axis([row["sweep"][name] for row in rows])
    if unit is None:
        return
    groups = _group(rows, lambda row: _join(row.get("scenario"), point_text(row["sweep"], name)))
    for title, group in groups.items():
        curves = [
            _curve(
                entry,
                [(float(str(r["sweep"][name]).removesuffix(unit)), r[measure]) for r in own],
            )
            for entry, own in _group(group, _entry_name).items()
        ]
        yield Plot(
            _join(f"{label} against {name}", title),
            curves,
            f"{name} ({unit})" if unit else name,
            label,
            y_range=(0, 1) if measure == "detection_rate" else None,
        )


def sweep_plots(detectors: Sequence[Row], placements: Sequence[Row]) -> list[Plot]:
    """Plot detection rates, walks and the placements' metrics against each numeric variable."""
    layouts = [
        {key: value for key, value in row.get("metrics", {}).items() if isinstance(value, float)}
        | {"sweep": row["sweep"], "placement": row["placement"]}
        for row in placements
    ]
    metrics = [key for row in layouts for key in row if key not in ("sweep", "placement")]
    plots: list[Plot] = []
    for name in dict.fromkeys(name for row in [*detectors, *placements] for name in row["sweep"]):
        plots += _along(detectors, name, "detection_rate", "Detection rate")
        plots += _along(detectors, name, "mean_walk", "Mean walk")
        for metric in list(dict.fromkeys(metrics))[:4]:
            plots += _along(layouts, name, metric, metric.replace("_", " ").capitalize())
    return plots[:_MOST_PLOTS]
