"""Results held against the known events, and the rates over many trials."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, TypeAlias, TypedDict

import numpy as np
from scipy.special import betaincinv

import pipewarden as pw
from pipewarden_study.design import KnownEvent, LabelledRecord
from pipewarden_study.places import distance, holds, is_searched_for, share_named, walk

Outcome: TypeAlias = dict[str, Any]
"""Plain data: what a run measured with its `seconds`, or its `error`."""

_DAY = 86_400
_BLIND_WALK = 0.5  # With no place to start from, a crew searches half the network on average.
_KINDS = ("leak", "topology", "sensor", "actuator")


class Score(TypedDict):
    """Counts that add up over trials, and a delay (s) and a distance (m) for each event found.

    A chance is one opportunity for a false alarm: an event-free call, or for a causal detector on a
    labelled record, a day. `days` is the length of a chance, for a detector whose `pfa` is per day.
    Of the events, `searches` lie along pipes. `wrong` findings come beside events and meet none.
    """

    events: int
    detected: int
    located: int
    delays: list[float]
    distances: list[float]
    chances: int
    false_alarms: int
    days: float | None
    searches: int
    walks: list[float]
    named: list[float]
    wrong: int
    inconclusive: bool


def score(result: pw.Result, record: LabelledRecord, simulated: bool) -> Score:
    """Match each event with the findings raised while it lasted."""
    assert result.case is not None
    times, step, network = result.case.readings.times, result.case.readings.step, record.network
    labels = [one for one in record.labels if one.start <= times[-1] and one.end >= times[0]]
    raised = [
        times[-1] if finding.detected is None else pw.to_seconds(finding.detected)
        for finding in result.findings
    ]
    tally = Score(
        events=len(labels),
        detected=0,
        located=0,
        delays=[],
        distances=[],
        chances=0,
        false_alarms=0,
        days=(float(np.ptp(times) + step) / _DAY if simulated else 1.0) if result.causal else None,
        searches=sum(is_searched_for(network, label) for label in labels),
        walks=[],
        named=[],
        wrong=0,
        inconclusive=bool(result.inconclusive),
    )
    timely = [
        [
            index
            for index, finding in enumerate(result.findings)
            if raised[index] >= label.start
            and (raised[index] <= label.end or not result.causal or simulated)
            and _may_be(finding, label)
            and not distance(network, finding, label) > record.reach
        ]
        for label in labels
    ]
    right = {
        index
        for label, indices in zip(labels, timely, strict=True)
        for index in indices
        if holds(network, result.findings[index], label)
    }
    paired = list(_pairs(network, result.findings, labels, timely))
    for label, index, held in paired:
        finding = result.findings[index]
        right.add(index)
        tally["detected"] += 1
        tally["located"] += held
        if result.causal:
            tally["delays"].append(float(raised[index] - max(label.start, times[0])))
        if math.isfinite(metres := distance(network, finding, label)):
            tally["distances"].append(metres)
        if is_searched_for(network, label):
            # A crew starts at the first finding that no other event explains, right or wrong.
            others = {other for _, other, _ in paired} - {index}
            leads = (result.findings[k] for k in timely[labels.index(label)] if k not in others)
            walks = (walk(network, lead, label) for lead in leads)
            tally["walks"] += islice(filter(math.isfinite, walks), 1)
            tally["named"] += filter(math.isfinite, [share_named(network, finding)])
    tally["wrong"] = len(result.findings) - len(right) if labels else 0
    stray = [time for index, time in enumerate(raised) if not any(index in one for one in timely)]
    tally["chances"], tally["false_alarms"] = _false_alarms(
        stray, times, labels, result.causal and not simulated, record.reach
    )
    return tally


def _pairs(
    network: pw.Network | None,
    findings: Sequence[pw.Finding],
    labels: Sequence[KnownEvent],
    timely: Sequence[Sequence[int]],
) -> Iterator[tuple[KnownEvent, int, bool]]:
    """Give each event the first finding that holds its place, or else one that serves no other."""
    holding = [
        next((index for index in indices if holds(network, findings[index], label)), None)
        for label, indices in zip(labels, timely, strict=True)
    ]
    used = set(holding)
    for label, indices, index in zip(labels, timely, holding, strict=True):
        if index is not None:
            yield label, index, True
        elif free := [index for index in indices if index not in used]:
            used.add(free[0])
            yield label, free[0], False


def _may_be(finding: pw.Finding, label: KnownEvent) -> bool:
    """Tell whether the kinds agree. One of a plugin's own, such as an anomaly, meets any event."""
    if label.kind == "sensor" and finding.kind == "sensor":
        return label.place is None or label.place in (finding.location, *finding.candidates)
    return label.kind in (None, finding.kind) or finding.kind not in _KINDS


def _false_alarms(
    raised: Sequence[float],
    times: pw.Array,
    labels: Sequence[KnownEvent],
    by_day: bool,
    reach: float,
) -> tuple[int, int]:
    """Count the chances of a false alarm, and those taken."""
    if not by_day:
        return (0, 0) if labels else (1, int(bool(raised)))
    # Within a reach, a finding can be false while an event is under way somewhere else.
    busy = np.zeros(len(times), dtype=np.bool_)
    for label in labels if math.isinf(reach) else ():
        busy |= (times >= label.start) & (times <= label.end)
    days = set((times[~busy] // _DAY).tolist())
    return len(days), len(days & {time // _DAY for time in raised})


def interval(count: int, total: int) -> tuple[float, float]:
    """Return the exact 95 % interval of a binomial rate (Clopper and Pearson, 1934)."""
    low = betaincinv(count, total - count + 1, 0.025) if count else 0.0
    high = betaincinv(count + 1, total - count, 0.975) if count < total else 1.0
    return float(low), float(high)


def _rate(name: str, count: int, total: int) -> dict[str, float | None]:
    values = (count / total, *interval(count, total)) if total else (None, None, None)
    return dict(zip((f"{name}_rate", f"{name}_low", f"{name}_high"), values, strict=True))


def _median(values: Sequence[float]) -> float | None:
    return float(np.median(values)) if values else None


def summarise(outcomes: Sequence[Outcome], pfas: Sequence[float]) -> dict[str, Any]:
    """Sum up one method's runs, each made at one of `pfas`. Those that failed count in no rate."""
    runs = [outcome for outcome in outcomes if "error" not in outcome]
    errors = Counter(outcome["error"] for outcome in outcomes if "error" in outcome)
    events, detected, located, chances, false_alarms = (
        sum(run[key] for run in runs)
        for key in ("events", "detected", "located", "chances", "false_alarms")
    )
    return {
        "runs": len(outcomes),
        "failed": errors.total(),
        "error": errors.most_common(1)[0][0] if errors else None,
        "events": events,
        **_rate("detection", detected, events),
        "chances": chances,
        **_rate("false_alarm", false_alarms, chances),
        "promises_pfa": all(run["promised"] for run in runs) if runs else None,
        "located_rate": located / events if events else None,
        "delay_s": _median([delay for run in runs for delay in run["delays"]]),
        "location_error_m": _median([metres for run in runs for metres in run["distances"]]),
        "seconds": _median([run["seconds"] for run in runs]),
        **_summarise_searches([run for run in runs if "walks" in run]),
        **_summarise_promises([(o, p) for o, p in zip(outcomes, pfas, strict=True) if "days" in o]),
    }


def _summarise_searches(runs: Sequence[Outcome]) -> dict[str, Any]:
    """Sum up what a crew would meet. Runs from a checkpoint of the first release lack this."""
    walks, searches = [w for run in runs for w in run["walks"]], sum(r["searches"] for r in runs)
    eventful = [run for run in runs if run["events"]]
    blind = _BLIND_WALK * (searches - len(walks))
    return {
        "walk": _median(walks),
        "mean_walk": (sum(walks) + blind) / searches if searches else None,
        "share_named": _median([share for run in runs for share in run["named"]]),
        "wrong_findings": sum(run["wrong"] for run in eventful) if eventful else None,
        **_rate("wrong", sum(run["wrong"] > 0 for run in eventful), len(eventful)),
        "inconclusive": sum(run["inconclusive"] for run in runs),
    }


def _summarise_promises(runs: Sequence[tuple[Outcome, float]]) -> dict[str, Any]:
    """Say what `pfa` is per, and which share of the chances it allows to be false alarms."""
    allowed = [1 - (1 - pfa) ** (run["days"] or 1) for run, pfa in runs]
    chances = [run["chances"] for run, _ in runs]
    return {
        "pfa_per": ("day" if runs[0][0]["days"] else "call") if runs else None,
        "allowed_false_alarm_rate": float(np.average(allowed, weights=chances))
        if any(chances)
        else None,
    }
