"""From the accounts of leaks and faults to findings, warnings and the readings to repair."""

from __future__ import annotations

from typing import Any

import numpy as np

import pipewarden as pw
from pipewarden_water_balance import robust
from pipewarden_water_balance.bursts import SHORT_RUN
from pipewarden_water_balance.districts import Balances
from pipewarden_water_balance.figures import figures, volume_unit
from pipewarden_water_balance.leaks import DistrictLeak
from pipewarden_water_balance.meters import NOTES
from pipewarden_water_balance.pattern import DAY, FEWEST_DAYS, WEEK
from pipewarden_water_balance.walk import BalanceState, DistrictSeries

_NO_RATE = (
    "No false alarm rate is promised: from flows alone, new use that lasts cannot be told from a "
    "leak. A lower --pfa gives fewer findings."
)
_ONSETS = {"burst": "burst", "step": "step", "growth": "slow growth"}
_STEP_DAYS = 2


def result_of(
    case: pw.Case,
    balances: Balances,
    readings: pw.Readings,
    state: BalanceState,
    trace: DistrictSeries,
) -> pw.Result:
    """Return every finding so far, with the estimates and figures of the latest `readings`."""
    now = float(readings.times[-1])
    findings = [
        _leak_finding(case, balances, district, leak, state.first, now)
        for district, account in enumerate(state.monitor.accounts)
        for leak in account.leaks
    ]
    findings += _sensor_findings(readings, state)
    findings.sort(key=lambda finding: pw.to_seconds(finding.detected or 0.0))

    for episode in state.meters.faults["frozen"]:
        first, stop = np.searchsorted(readings.times, [episode.start, episode.last], side="right")
        trace.flags[first:stop, episode.subject] = True
    known = {id_: column for column, id_ in enumerate(case.readings.ids)}
    columns = np.array([known[id_] for id_ in balances.sensors])
    flags = _in_columns(trace.flags & np.isfinite(readings.values), columns, len(known), False)
    expected = trace.expected[:, balances.sole] if balances.compound else trace.expected
    estimate = _in_columns(expected * balances.signs, columns[balances.inlets], len(known), np.nan)

    inconclusive, warnings = _limits_of_sight(balances, state, now)
    if inconclusive and findings:
        inconclusive, warnings = "", [inconclusive, *warnings]
    return pw.Result(
        findings,
        None,
        [*balances.warnings, *warnings, _NO_RATE],
        details={"districts": _districts(balances, state)},
        figures=figures(case, balances, state, trace),
        estimate=estimate,
        flags=flags,
        inconclusive=inconclusive,
    )


def _in_columns(values: Any, columns: pw.Indices, width: int, fill: float) -> Any:
    """Return a table of this width, with the values in these of its columns."""
    if np.array_equal(columns, np.arange(width)):
        return values
    table = np.full((len(values), width), fill, dtype=values.dtype)
    table[:, columns] = values
    return table


def _leak_finding(
    case: pw.Case, balances: Balances, district: int, leak: DistrictLeak, first: float, now: float
) -> pw.Finding:
    border, place = balances.districts[district], balances.places[district]
    notes = [_ONSETS[leak.onset] + f" in {border.name}" * (border.name != place)]
    return pw.Finding(
        "leak",
        place,
        candidates=balances.pipes[district],
        start=max(leak.start, first),
        detected=leak.detected,
        end=leak.end,
        size=float(leak.size),
        size_sd=float(leak.size_sd),
        note=", ".join(notes + ["ended"] * (leak.end is not None)),
        details={
            "district": border.name,
            "sensor": next(iter([*border.meters, *border.tanks])),
            "onset": leak.onset,
            "volume_lost": float(leak.lost(now)),
            "volume_unit": volume_unit(case),
        },
    )


def _sensor_findings(readings: pw.Readings, state: BalanceState) -> list[pw.Finding]:
    """Return one finding for each fault, or for those of a sensor that show at the same moment."""
    findings: dict[tuple[int, float], pw.Finding] = {}
    last_sound = state.meters.tail[0, -1]
    for kind, episodes in state.meters.faults.items():
        for episode in episodes:
            # A freeze that runs on from the baseline is reported at the first reading.
            start, detected = max(episode.start, state.first), max(episode.detected, state.first)
            if start > readings.times[-1] or detected > readings.times[-1]:
                start = detected = state.first
            over = episode.over or last_sound[episode.subject] > episode.last
            findings.setdefault(
                (episode.subject, detected),
                pw.Finding(
                    "sensor",
                    readings.channels[episode.subject].id,
                    start=start,
                    detected=detected,
                    end=max(episode.last, start) if over else None,
                    note=NOTES[kind],
                    details={"fault": kind},
                ),
            )
    return list(findings.values())


def _limits_of_sight(balances: Balances, state: BalanceState, now: float) -> tuple[str, list[str]]:
    """Say why no leak could have been found, or else where and when none could."""
    names = np.array([district.name for district in balances.districts])
    if state.judged.max() < SHORT_RUN.readings:
        return (
            f"No leak could have been found: a district's pattern is learnt from {FEWEST_DAYS} "
            "days of sound readings, and a burst takes three readings more. Give a longer record, "
            "or normal days with --baseline."
        ), []
    history, warnings = state.monitor.history, []
    backwards = robust.mean(robust.mean(history.hours[-WEEK:])) < -history.typical / 2
    if turned := names[backwards].tolist():
        warnings.append(
            f"No leak could have been found in {pw.listed(turned)}, whose inflow is negative. "
            "If a meter counts backwards, turn it with --set districts=NAME:-METER."
        )
        if backwards.all():
            return warnings[0], []
    if blind := names[state.judged == 0].tolist():
        warnings.append(
            f"No leak could have been found in {pw.listed(blind)}, which needs {FEWEST_DAYS} days "
            "of sound readings to learn from, and more to judge."
        )
    if now - state.judging_from < _STEP_DAYS * DAY:
        warnings.append("Only a burst could have been found: a smaller leak takes two nights.")
    if state.judging_from > state.first + DAY:
        days = round((state.judging_from - state.first) / DAY)
        warnings.append(f"The first {days} days were taken as normal, to learn from.")
    lost = np.isnan(history.nights[-_STEP_DAYS - 1 :]).all(axis=0)
    if silent := names[lost & (state.judged > 0)].tolist():
        warnings.append(f"The last days of {pw.listed(silent)} have too few readings to be judged.")
    return "", warnings


def _districts(balances: Balances, state: BalanceState) -> list[dict[str, object]]:
    return [
        {"name": d.name, "meters": dict(d.meters), "tanks": list(d.tanks), "readings_judged": count}
        for d, count in zip(balances.districts, state.judged.tolist(), strict=True)
    ]
