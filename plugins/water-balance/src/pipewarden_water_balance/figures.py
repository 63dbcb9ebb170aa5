"""The report's figures: the districts ranked by loss, and each one's flow and night flow."""

from __future__ import annotations

import numpy as np

import pipewarden as pw
from pipewarden.figures import Band, Figure, MapLayer, Plot, Series, Table
from pipewarden_water_balance.districts import Balances
from pipewarden_water_balance.leaks import DistrictLeak
from pipewarden_water_balance.pattern import DAY
from pipewarden_water_balance.walk import BalanceState, DistrictSeries

_MOST_PLOTTED = 30
_BAND = 3.0  # spreads
_DAYS_AROUND = 7  # a longer stretch of daily cycles is only a blur


def volume_unit(case: pw.Case) -> str:
    """Return the unit of what a leak has lost: that of the SI flow, times a second."""
    return case.network.units.si["flow"].removesuffix("/s")


def figures(
    case: pw.Case, balances: Balances, state: BalanceState, trace: DistrictSeries
) -> list[Figure]:
    """Return the ranking, and two plots for each district in its order."""
    now, accounts = float(case.readings.times[-1]), state.monitor.accounts
    running = [sum(leak.size for leak in account.running) for account in accounts]
    lost = [sum(leak.lost(now) for leak in account.leaks) for account in accounts]
    order = sorted(range(len(accounts)), key=lambda k: (-lost[k], -running[k]))
    unit, scale, typical = case.flow.unit, case.flow.scale, state.monitor.history.typical
    rows: list[list[str | float | None]] = []
    for k in order:
        mean = None if np.isnan(typical[k]) else float(typical[k] / scale)
        loss = round(lost[k]), running[k] / scale, len(accounts[k].leaks)
        name = balances.districts[k].name
        rows.append([name, *(loss if state.judged[k] else (None, None, "not judged")), mean])
    columns = ["District", f"Lost ({volume_unit(case)})", f"Leaking now ({unit})", "Leaks"]
    caption = "Leakage that was there before the record began is not counted."
    shown: list[Figure] = [
        Table("Districts by loss", [*columns, f"Mean flow ({unit})"], rows, caption)
    ]
    for k in [k for k in order if state.judged[k]][:_MOST_PLOTTED]:
        shown += _plots(case, balances.districts[k].name, k, accounts[k].leaks, trace)
    return shown + [
        MapLayer(district.name, links=pipes)
        for district, pipes in zip(balances.districts, balances.pipes, strict=True)
        if pipes
    ]


def _plots(
    case: pw.Case, name: str, district: int, leaks: list[DistrictLeak], trace: DistrictSeries
) -> list[Plot]:
    times, scale = case.readings.times, case.flow.scale

    def plot(title: str, curve: Series, caption: str, bands: tuple[Band, ...] = ()) -> Plot:
        first, last = curve.x[[0, -1]]
        spans = [(max(leak.start, first), min(leak.end or last, last)) for leak in leaks]
        return Plot(
            title,
            [curve],
            x_label="" if case.readings.dated else "Time (s)",
            y_label=case.flow.unit,
            dated=case.readings.dated,
            spans=[(start, end) for start, end in spans if start <= end],
            caption=caption,
            bands=bands,
        )

    recent = [leak for leak in leaks if leak.detected >= times[0]]
    worst = max(recent, key=lambda leak: leak.lost(times[-1]), default=None)
    end = times[-1]
    if worst:
        end = min(max(worst.start + _DAYS_AROUND * DAY, worst.detected + DAY), end)
    rows = np.flatnonzero((times > end - 2 * _DAYS_AROUND * DAY) & (times <= end))
    flows = trace.flows[rows, district] / scale
    if np.sum(np.isfinite(flows[1:] + flows[:-1])) < np.isfinite(flows).sum() / 2:
        rows, flows = rows[np.isfinite(flows)], flows[np.isfinite(flows)]  # read less often
    plots = []
    if np.isfinite(flows).any():
        expected, margin = trace.expected[rows, district], _BAND * trace.spread[rows, district]
        band = Band(
            "expected", times[rows], (expected - margin) / scale, (expected + margin) / scale
        )
        when = "Around the leak that lost most." if worst else "The last days."
        caption = f"{when} The band follows a lasting change within two days."
        plots.append(
            plot(f"Flow into {name}", Series("flow", times[rows], flows), caption, (band,))
        )
    nights = np.array([(time, flows[district] / scale) for time, flows in trace.days])
    if len(nights) and np.isfinite(nights[:, 1]).sum() > 1:
        curve = Series("night flow", nights[:, 0], nights[:, 1])
        plots.append(plot(f"Night flow of {name}", curve, "Corrected for the day of the week."))
    return plots
