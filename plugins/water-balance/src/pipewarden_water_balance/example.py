"""Twelve simulated weeks of the inflow of five districts."""

from __future__ import annotations

from datetime import datetime
from pathlib import Path

import numpy as np

import pipewarden as pw

_MEAN_FLOWS = {"Harbour": 14.0, "Hill": 6.0, "Market": 22.0, "Meadows": 9.0, "Station": 17.0}


def _write(folder: Path) -> None:
    rng, days = np.random.default_rng(0), np.arange(84 * 96)[:, None] / 96
    hours = 24 * (days % 1) - 1.5 * (days % 7 >= 5)  # weekends begin later
    use = 0.35 + sum(
        height * np.exp(-(((hours - peak) / width) ** 2))
        for height, peak, width in ((0.9, 8, 2), (0.7, 13, 4), (0.9, 19.5, 2.5))
    )
    heat_wave = 1 + 0.25 * ((days >= 35) & (days < 41))
    each_day = np.repeat(rng.normal(1, 0.015, (84, 5)), 96, axis=0)
    flows = use * heat_wave * each_day * rng.normal(1, 0.05, each_day.shape)
    flows *= list(_MEAN_FLOWS.values())
    days = days[:, 0]
    flows[:, 0] += 1.5 * ((days >= 50.5) & (days < 71.4))
    flows[:, 2] += 25.0 * ((days >= 24.6) & (days < 24.85))
    flows[60 * 96 + 30 : 60 * 96 + 70, 3] = flows[60 * 96 + 29, 3]
    times = pw.to_seconds(datetime(2024, 5, 6)) + 900 * np.arange(len(days))
    columns = [pw.Channel(f"{name} (L/s)", "flow", name) for name in _MEAN_FLOWS]
    pw.save_readings(
        pw.Readings(times, flows.round(2), columns, dated=True), folder / "inflows.csv"
    )


EXAMPLE = pw.Example(
    "district-inflows",
    "Twelve simulated weeks of five districts, with a heat wave in June. Market has a burst of "
    "25 L/s on 30 May, Harbour leaks 1.5 L/s from 25 June to 16 July, and the meter of Meadows "
    "sticks on 5 July.",
    _write,
    ["detect", "inflows.csv"],
)
