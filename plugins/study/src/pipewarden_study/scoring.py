"""Results held against the known events, and the rates over many trials."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias, TypedDict

import numpy as np
from scipy.special import betaincinv

import pipewarden as pw
from pipewarden.capabilities import Graph, SinglePipe
from pipewarden_study.design import KnownEvent, LabelledRecord

Outcome: TypeAlias = dict[str, Any]
"""Plain data: what a run measured with its `seconds`, or its `error`."""

_DAY = 86_400
_NEAR = 0.01  # The share of a single pipe within which a place counts as the same.
_KINDS = ("leak", "topology", "sensor", "actuator")


class Score(TypedDict):
    """Counts that add up over trials, and a delay (s) and a distance (m) for each event found.

    A chance is one opportunity for a false alarm: an event-free call, or for a causal detector on a
    labelled record, a day.
    """

    events: int
    detected: int
    located: int
    delays: list[float]
    distances: list[float]
    chances: int
    false_alarms: int


def _anchors(layout: pw.Layout, place: object) -> tuple[pw.Indices, float] | None:
    """Return the nodes through which a place is reached, and its distance from them."""
    if place in layout.node_index:
        return np.array([layout.node_index[str(place)]]), 0.0
    if place in layout.link_index:
        link = layout.link_index[str(place)]
        return layout.ends[link], float(layout.lengths[link]) / 2
    return None


def distance(network: pw.Network | None, finding: pw.Finding, label: KnownEvent) -> float:
    """Return the metres along the pipes from a finding to an event; NaN if there is no telling."""
    if label.place is None or finding.location is None or finding.kind == "sensor":
        return math.nan
    if isinstance(network, SinglePipe) and not isinstance(finding.location, str):
        try:
            return abs(finding.location - float(label.place))
        except ValueError:
            return math.nan
    if not isinstance(network, Graph):
        return math.nan
    found, true = (_anchors(network.layout, place) for place in (finding.location, label.place))
    if found is None or true is None:
        return math.nan
    if finding.location == label.place:
        return 0.0
    return float(network.layout.distances(found[0])[:, true[0]].min()) + found[1] + true[1]


def holds(network: pw.Network | None, finding: pw.Finding, label: KnownEvent) -> bool:
    """Tell whether the event's place is the finding's, or among its candidates."""
    places = [finding.location, *finding.candidates]
    metres = [place for place in places if isinstance(place, int | float)]
    if label.kind == "leak" and label.place and isinstance(network, SinglePipe) and metres:
        room = network.length * _NEAR
        return min(metres) - room <= float(label.place) <= max(metres) + room
    if label.kind in ("leak", None) and isinstance(network, Graph):
        ends = _anchors(network.layout, label.place)
        if ends and any(network.layout.nodes[node].id in places for node in ends[0]):
            return True
    return label.place in places


def score(result: pw.Result, record: LabelledRecord, simulated: bool) -> Score:
    """Match each event with the findings raised while it lasted."""
    assert result.case is not None
    times, network = result.case.readings.times, record.network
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
    for label, index, held in _pairs(network, result.findings, labels, timely):
        tally["detected"] += 1
        tally["located"] += held
        if result.causal:
            tally["delays"].append(float(raised[index] - max(label.start, times[0])))
        if math.isfinite(metres := distance(network, result.findings[index], label)):
            tally["distances"].append(metres)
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


def summarise(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """Sum up one method's runs. Those that failed count in no rate."""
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
    }
