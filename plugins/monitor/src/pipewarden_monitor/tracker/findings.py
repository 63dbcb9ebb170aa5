"""The tracker's events as findings, with the figures and warnings that go with them."""

from __future__ import annotations

from typing import Any

import numpy as np

import pipewarden as pw
from pipewarden.analysis import Episode, Places
from pipewarden.figures import Figure, Plot, Series, Table
from pipewarden_monitor.tracker.events import LeakTrack, SensorTrack
from pipewarden_monitor.tracker.places import SearchArea, plan_search
from pipewarden_monitor.tracker.states import WORST_FIT
from pipewarden_monitor.tracker.tracking import Tracker

_BEFORE_REPAIR = 7  # periods whose median flow is the size of a repaired leak


def collect(case: pw.Case, tracker: Tracker, warnings: list[str]) -> pw.Result:
    """Return all that has been found, and keep only the findings of the events long over."""
    state, space, findings = tracker.state, tracker.space, list(tracker.state.findings)
    described = [_leak(case, tracker, t, t.report) if t.report else None for t in state.leaks]
    described += [_sensor(tracker, t) if t.detected is not None else None for t in state.sensors]
    events: list[LeakTrack | SensorTrack] = [*state.leaks, *state.sensors]
    past = [event for event in events if event.closed is not None and event.closed < state.first]
    for event, finding in zip(events, described, strict=True):
        if finding:
            findings.append(finding)
            state.findings += [finding] * (event in past)
    state.leaks = [track for track in state.leaks if track not in past]
    state.sensors = [track for track in state.sensors if track not in past]
    findings += [_freeze(tracker, episode) for episode in state.freezes]
    findings.sort(key=lambda found: (pw.to_seconds(found.detected or 0.0), str(found.location)))

    judged = state.upcoming - state.start
    if state.failures:
        count = f"{state.failures} of {judged} periods"
        warnings = [*warnings, f"{count} could not be judged. In the first, {state.first_failure}"]
    doubts, sensors = _doubts(tracker), space.measurements.roles.pick(space.sensors)
    offsets = {c.id: float(x / c.scale) for c, x in zip(sensors, state.offsets, strict=True)}
    unjudged = f"No period could be judged. In the first, {state.first_failure}"
    return pw.Result(
        findings,
        pfa=None if doubts else case.pfa,
        warnings=[*warnings, *_silent(tracker), *doubts],
        details={"suspects": _suspects(case, tracker), "offsets": offsets},
        figures=_figures(case, [finding for finding in findings if finding.kind == "leak"]),
        estimate=tracker.estimate,
        inconclusive=unjudged if state.failures == judged else "",
    )


def _leak(case: pw.Case, tracker: Tracker, track: LeakTrack, report: SearchArea) -> pw.Finding:
    """Describe a reported leak. What was learnt of its place since goes into the details only."""
    layout, stamp = tracker.space.network.layout, case.readings.stamp
    length, links = tracker.policy.period, layout.links
    latest = plan_search(layout, track.by_link(layout), tracker.policy.radius)
    start, end = _onset(track, length), _repair(track, length)
    numbers = [n for n in sorted(track.flows) if n >= min(track.changes)]
    numbers = [n for n in numbers if end is None or n * length <= end] or numbers[:1]
    flows, sds, times = np.array([track.flows[number] for number in numbers]).T
    # A period in which a leak jumps says little of its flow, so the neighbours speak for it.
    calm = [k for k, n in enumerate(numbers) if n not in track.rows] or [len(numbers) - 1]
    flows = np.maximum(np.interp(times, times[calm], flows[calm]), 0.0)
    edges = np.concatenate([[start], times[:-1], [times[-1] if end is None else end]])
    last = sorted(calm[-1 if end is None else -_BEFORE_REPAIR :], key=lambda k: flows[k])
    shown = last[len(last) // 2]
    details: dict[str, Any] = {
        "suspected": stamp(track.suspected),
        "chance_within_radius": report.chance,
        "refined_location": links[latest.link].id,
        "refined_candidates": [links[link].id for link in latest.candidates],
        **Places(layout, track.by_link(layout)).details,
        "volume_lost": float(flows @ np.maximum(np.diff(edges), 0.0)),
        "volume_unit": case.network.units.si["flow"].removesuffix("/s"),
        "times": [stamp(time) for time in times],
        "flows": case.flow.from_si(flows),
    }
    return pw.Finding(
        "leak",
        links[report.link].id,
        [links[link].id for link in report.candidates],
        start=start,
        detected=track.detected,
        end=end,
        size=float(flows[shown]),
        size_sd=float(sds[shown]),
        p_value=track.p_value,
        note="" if end is None else "repaired",
        details=details,
    )


def _around(track: LeakTrack, period: int, flow: float) -> tuple[pw.Array, pw.Array]:
    """Return the times about a jump, and by how much each is above half of the leak's flow."""
    times, flows = np.hstack([track.rows[n] for n in (period - 1, period) if n in track.rows])
    return times, np.nan_to_num(np.clip(flows / flow - 0.5, -1, 1))


def _onset(track: LeakTrack, length: float) -> float:
    """Return when a leak began: for a burst, at the reading that best parts low from high."""
    entry = min(track.changes)
    if entry not in track.rows or entry + 1 not in track.flows or track.flows[entry + 1][0] <= 0:
        return track.onset * length
    times, above = _around(track, entry, track.flows[entry + 1][0])
    return float(times[np.argmin(np.cumsum(above) - above)])


def _repair(track: LeakTrack, length: float) -> float | None:
    """Return when a leak ended: at its largest sudden fall, if it had one lately."""
    if track.closed is None:
        return None
    falls = [n for n in range(track.closed - _BEFORE_REPAIR, track.closed) if n in track.changes]
    fall = min(falls, key=lambda n: track.changes[n].size, default=track.closed)
    if fall not in track.rows or track.flows.get(fall - 2, (0.0,))[0] <= 0:
        return track.flows[max(track.flows)][2]
    times, above = _around(track, fall, track.flows[fall - 2][0])
    return float(times[np.argmax(np.cumsum(above))])


def _sensor(tracker: Tracker, track: SensorTrack) -> pw.Finding:
    """Describe a faulty sensor; its size is the latest error, or the largest if it is over."""
    sensor = tracker.readings.ids[tracker.space.sensors[track.sensor]]
    errors, length = [track.errors[n] for n in sorted(track.errors)], tracker.policy.period
    size, sd, _ = errors[-1] if track.last is None else max(errors, key=lambda e: abs(e[0]))
    return pw.Finding(
        "sensor",
        sensor,
        [sensor],
        start=track.onset * length,
        detected=track.detected,
        end=None if track.last is None else (track.last + 1) * length - tracker.state.step,
        size=size,
        size_sd=sd,
        p_value=track.p_value,
        note=track.note,
    )


def _freeze(tracker: Tracker, episode: Episode) -> pw.Finding:
    sensor = tracker.readings.ids[tracker.space.sensors[episode.subject]]
    times = episode.start, episode.detected, episode.end
    return pw.Finding("sensor", sensor, [sensor], *times, p_value=episode.p_value, note="stuck")


def _figures(case: pw.Case, leaks: list[pw.Finding]) -> list[Figure]:
    """Return the leaks' flows over time, and their account."""
    if not leaks:
        return []
    curves, rows = [], []
    for leak in leaks:
        told, state = leak.details, "running" if leak.end is None else "repaired"
        times = [pw.to_seconds(time) for time in told["times"]]
        curves.append(Series(str(leak.location), times, told["flows"]))
        lost = round(told["volume_lost"])
        rows.append([leak.location, told["refined_location"], state, max(told["flows"]), lost])
    unit, amount = case.flow.unit, leaks[0].details["volume_unit"]
    columns = ["Reported at", "Now placed at", "State", f"Peak flow ({unit})", f"Lost ({amount})"]
    return [
        Plot("Flow of each leak", curves, y_label=unit, dated=case.readings.dated),
        Table("Losses", columns, rows),
    ]


def _silent(tracker: Tracker) -> list[str]:
    """Name the sensors that read nothing in the last period, though others did."""
    length, end = tracker.policy.period, tracker.state.upcoming
    last = tracker.readings.between((end - 1) * length, end * length)
    silent = [last.ids[k] for k in tracker.space.sensors if np.isnan(last.values[:, k]).all()]
    told = f"The last period has no reading of {pw.listed(silent)}, so a leak there may be missed."
    return [told] if 0 < len(silent) < len(tracker.space.sensors) else []


def _doubts(tracker: Tracker) -> list[str]:
    """List the reasons why the false alarm rate cannot be promised."""
    roles, doubts = tracker.space.measurements.roles, []
    if missed := [channel.id for channel in roles.pick(roles.gauges[tracker.state.missed])]:
        doubts.append(f"The model misses {pw.listed(missed)} by over {WORST_FIT} times the noise")
    if tracker.state.crowded:
        doubts.append("More leaks are open than the sensors can tell apart")
    advice = "Check the model's valves and tanks, and the sensors' sigmas."
    return [f"{doubt}, so no false alarm rate is promised. {advice}" for doubt in doubts]


def _suspects(case: pw.Case, tracker: Tracker) -> list[dict[str, Any]]:
    """List the leaks that are in the model but too small, new or vague to be reported yet."""
    layout, radius = tracker.space.network.layout, tracker.policy.radius
    return [
        {
            "suspected": case.readings.stamp(track.suspected),
            "location": layout.links[plan_search(layout, track.by_link(layout), radius).link].id,
            "size": track.flows[max(track.flows)][0] / case.flow.scale,
        }
        for track in tracker.state.leaks
        if track.sign > 0 and track.flows and track.report is None and track.closed is None
    ]
