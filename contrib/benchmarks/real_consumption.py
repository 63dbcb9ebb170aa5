"""Simulated towns whose consumption follows measured districts: false alarms, and leaks found.

The error model was developed on the districts' 2021, so these records use only later weeks.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from scipy import stats

import pipewarden as pw
from harness import shared, show
from pipewarden.analysis import districts, group_means
from pipewarden.capabilities import Consumers
from pipewarden.towns import KINDS, generated_town

_DAY, _BASELINE_DAYS = 86_400, 14
_RATES = (0.1, 0.01, 0.001)
_OFFSET = 3000.0  # Pa, or 0.3 m: how far a logger's height may be off


@attrs.frozen
class Site:
    """A model, its sensors if it has a table of them, and whether development used it."""

    name: str
    network: pw.Network
    sensors: Path | None
    developed_on: bool


@cache
def _inflows() -> pw.Readings:
    table = pw.load_readings(shared() / "data/field/bwdf_district_inflows.xlsx")
    return table.between(start=pw.to_seconds(datetime(2022, 1, 1)))


def _towns() -> Iterator[Site]:
    data = shared() / "data"
    for folder in sorted((data / "towns").iterdir()):
        yield Site(folder.name, pw.load_network(folder / "model.inp"), folder / "sensors.csv", True)
    for name in ("Hanoi", "ky3", "NET1emit", "02-us-style"):
        yield Site(name, pw.load_network(data / f"epanet/{name}.inp"), None, True)
    with tempfile.TemporaryDirectory() as scratch:
        for kind in KINDS:
            path = generated_town(kind, seed=5, side=8).write(Path(scratch) / f"{kind}.inp")
            yield Site(f"Generated, {kind}", pw.load_network(path), None, False)


def _record(town: Site, seed: int, **events: Any) -> pw.Readings:
    """Simulate three weeks with resistances and demands up to 30 % off, and loggers' offsets."""
    rng = np.random.default_rng(seed)
    readings = pw.simulate(
        town.network,
        town.sensors,
        start="2025-03-03",
        duration="21 d",
        step="30 min",
        inflows=_inflows(),
        regions=int(rng.integers(3, 11)),
        model_error=0.3,
        seed=seed,
        model_seed=seed,
        **events,
    ).in_si(town.network)
    offsets = [
        rng.uniform(-_OFFSET, _OFFSET) * (c.quantity == "pressure") for c in readings.channels
    ]
    return attrs.evolve(readings, values=readings.values + offsets)


def _night_balance(town: Site, readings: pw.Readings) -> float:
    """Return the plain baseline's p-value: Student's test of the consumption from 1 to 5 am."""
    assert isinstance(town.network, Consumers)
    closed = [d for d in districts(town.network, readings.channels) if d.closed]
    total = np.sum([district.consumption(readings) for district in closed], axis=0)
    days, seconds = np.divmod(readings.times - readings.times[0], _DAY)
    nights = group_means(total, np.where(abs(seconds / 3600 - 3) < 2, days, -1).astype(np.intp))
    after, before = nights[_BASELINE_DAYS + 1 :], nights[:_BASELINE_DAYS]
    return float(stats.ttest_ind(after, before, alternative="greater").pvalue)


def _detect(town: Site, readings: pw.Readings, pfa: float) -> pw.Result:
    return pw.detect(town.network, readings, baseline=f"0d..{_BASELINE_DAYS}d", pfa=pfa)


def _quiet_table(title: str, records: int, first_seed: int, **events: Any) -> None:
    """Count alarms. A finding without a p-value counts at every rate."""
    rows = []
    for number, town in enumerate(_towns()):
        p_values, unpromised = np.ones((records, 2)), 0
        for trial in range(records):
            readings = _record(town, first_seed + 100 * number + trial, **events)
            result = _detect(town, readings, max(_RATES))
            least = min((finding.p_value or 0.0 for finding in result.findings), default=1.0)
            p_values[trial] = least, _night_balance(town, readings)
            unpromised += result.pfa is None
        counts = [int(np.sum(column <= rate)) for column in p_values.T for rate in _RATES]
        rows.append([town.name, records, *counts, unpromised])
    rows.append(["All", *(sum(column) for column in list(zip(*rows, strict=True))[1:])])
    rates = [f"{who} at {rate:g}" for who in ("Ours", "Night balance") for rate in _RATES]
    show(title, ("Network", "Records", *rates, "No promise"), rows)


def false_alarms() -> None:
    """Count the leak-free records that have any finding."""
    _quiet_table("Leak-free records with an alarm", 21, 50_000)


def rise() -> None:
    """Count the alarms when everyone draws 10 % more in the judged week."""
    shifts = [f"10%,start={_BASELINE_DAYS}d"]
    _quiet_table("Records with 10 % more demand and an alarm", 4, 20_000, demand_shifts=shifts)


def leaks() -> None:
    """Put leaks of 3, 6 and 12 % of the demand into the towns that development did not use."""
    rows = []
    for number, town in enumerate(t for t in _towns() if not t.developed_on):
        assert isinstance(town.network, Consumers)
        layout, demands = town.network.layout, np.maximum(town.network.mean_demands(), 0.0)
        rng, found, plain = np.random.default_rng(number), [], 0
        for trial, share in enumerate((0.03, 0.06, 0.12) * 3):
            at, flow = layout.nodes[rng.choice(np.flatnonzero(demands))].id, share * demands.sum()
            leak = f"{at}={1000 * flow} L/s,start={24 * _BASELINE_DAYS + rng.integers(12)}h"
            readings = _record(town, 30_000 + 100 * number + trial, leaks=[leak])
            result, plain = (
                _detect(town, readings, 0.001),
                plain + (_night_balance(town, readings) <= 0.001),
            )
            assert result.case
            for first in [f for f in result.findings if f.kind == "leak"][:1]:
                pipes = [layout.link_index[pipe["id"]] for pipe in first.details["pipes"]]
                named = layout.lengths[pipes].sum() / layout.lengths.sum()
                error = abs((first.size or 0.0) * result.case.flow.scale / flow - 1)
                found.append((at in first.candidates, named, error, len(result.findings) - 1))
        held, named, errors, wrong = np.array(found).reshape(-1, 4).T
        medians = (f"{np.median(column):.0%}" for column in (named, errors))
        rows.append((town.name, 9, len(found), int(held.sum()), *medians, int(wrong.sum()), plain))
    columns = ("Leaks", "Found", "Held", "Pipes named", "Size error", "Wrong", "Night balance")
    show("Leaks in towns that were held out", ("Network", *columns), rows)
