"""What a result says of leaks: the findings, two plots, and the smallest that would have shown."""

from __future__ import annotations

from typing import cast

import attrs
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri

import pipewarden as pw
from pipewarden.figures import Figure, Plot, Series
from pipewarden_enkf_fdia.innovation.isolation import InnovationFilter
from pipewarden_enkf_fdia.innovation.leaks import HORIZONS, HOUR, NEAR_ZERO, LeakEpisode, LeakSearch

_CONFIDENCE = 0.95
"""Of the interval that holds the place, and of finding the smallest leak that is stated."""
_GRID_ERROR = 0.2
"""The standard deviation that the model's grid adds to a place, as a share of a cell."""
_PLAIN_JUMP = 10.0
"""Sigmas by which the last meter falls at once only if it is wrong: the pressure would show it."""
_SMOOTHING = HOUR / 2
"""Seconds over which the imbalance is averaged: about as long as a small leak takes to show."""


def with_leaks(result: pw.Result, estimator: InnovationFilter, case: pw.Case) -> pw.Result:
    """Add to the result on the sensors what the filter knows of leaks."""
    search = estimator.leaks
    if search is None or estimator.state is None:
        return attrs.evolve(result, findings=[_mark_leak_like(f, None) for f in result.findings])
    leaks = [_blur(leak, search) for leak in search.found]
    findings = [_leak_finding(leak, search, estimator, case) for leak in leaks]
    signs = dict(zip(case.readings.ids, (estimator.signs / estimator.sigmas).tolist(), strict=True))
    findings += [_mark_leak_like(fault, signs[str(fault.location)]) for fault in result.findings]
    findings.sort(key=lambda finding: cast("float", finding.detected))
    figures: list[Figure] = [_place_plot(leaks, search, case)] if leaks else []
    if estimator.imbalance:
        figures.append(_imbalance_plot(np.array(estimator.imbalance), leaks, case))
    smallest = _smallest_leaks(search, estimator)
    hour, day = (None if size is None else size / case.flow.scale for size in smallest)
    details = {"smallest_leak": {"hour": hour, "day": day, "unit": case.flow.unit}}
    note = "" if leaks else _sensitivity_note(hour, day, case.flow.unit, estimator)
    if doubt := _open_question(search, estimator, case):
        warnings = [*result.warnings, doubt] if findings else result.warnings
        result = attrs.evolve(result, warnings=warnings, inconclusive="" if findings else doubt)
        note = ""
    return attrs.evolve(
        result,
        findings=findings,
        figures=[*figures, *result.figures],
        details=details,
        note=note,
    )


def _open_question(search: LeakSearch, estimator: InnovationFilter, case: pw.Case) -> str:
    """Say so if the record ends with an imbalance that has not yet been put down to anything."""
    leak = search.current
    if leak and leak.detected is None and leak.size > search.smallest + NEAR_ZERO * leak.deviation:
        start = leak.start
    elif search.undecided and search.undecided[1] == estimator.progress.time:
        start = search.undecided[0]
    else:
        return ""
    when = case.readings.stamp(start)
    return (
        f"An imbalance since {f'{when:g} s' if isinstance(when, float) else when} may be a leak or "
        "a meter's error. Further readings will tell."
    )


def _blur(leak: LeakEpisode, search: LeakSearch) -> LeakEpisode:
    spread = _GRID_ERROR * len(leak.probability) / (len(search.places) - 1)
    return attrs.evolve(leak, probability=gaussian_filter1d(leak.probability, spread))


def _leak_finding(
    leak: LeakEpisode, search: LeakSearch, estimator: InnovationFilter, case: pw.Case
) -> pw.Finding:
    tail = (1 - _CONFIDENCE) / 2
    low, middle, high = search.quantiles(leak, [tail, 0.5, 1 - tail])
    # Quantiles never reach an end of the line, though the likeliest place may be there.
    likely = leak.probability > leak.probability.max() * np.exp(-(ndtri(tail) ** 2) / 2)
    low, high = search.places[0] if likely[0] else low, search.places[-1] if likely[-1] else high
    meters = [
        channel.id
        for channel, sign in zip(estimator.channels, estimator.signs, strict=True)
        if (sign > 0 and low <= float(channel.at)) or (sign < 0 and high >= float(channel.at))
    ]
    note = f"between {low / 1e3:.1f} and {high / 1e3:.1f} km"
    location, refined = float(round(leak.location)), float(round(middle))
    return pw.Finding(
        "leak",
        location,
        [refined, *meters],
        start=leak.start,
        detected=leak.detected,
        end=leak.end,
        size=leak.size,
        size_sd=leak.deviation,
        p_value=max(leak.p_value, 1e-300),
        note=f"{note}, or an error of {' or '.join(meters)}" if meters else note,
        details={
            "refined_location": refined,
            "interval_m": [float(round(low)), float(round(high))],
            "confidence": _CONFIDENCE,
            "meters": meters,
            "volume_lost": leak.volume,
            "volume_unit": case.network.units.si.get("flow", "").removesuffix("/s"),
        },
    )


def _mark_leak_like(fault: pw.Finding, sign: float | None) -> pw.Finding:
    """Mark a fault that goes on and may be a leak, which moves this meter in the direction `sign`.

    A leak that grows close to a meter looks like its drift. `sign` is ±1 / sigma, 0 for any other
    sensor, or None on a model that knows no leaks.
    """
    alike = fault.note in ("bias", "drift")
    if sign is not None:
        lost = sign * (fault.size or 0.0)
        alike &= lost > 0 and (fault.note == "drift" or sign > 0 or lost < _PLAIN_JUMP)
    if alike and fault.end is None:
        return attrs.evolve(fault, details={**fault.details, "may_be_leak": True})
    return fault


def _smallest_leaks(search: LeakSearch, estimator: InnovationFilter) -> list[float | None]:
    """Return the leak at the worst place that would have shown within each horizon, if any."""
    assert estimator.state
    sizes: list[float | None] = []
    for k, (count, total, latest) in enumerate(search.resolution):
        elapsed = ((estimator.progress.time or 0.0) - search.onsets[k]) / HORIZONS[k]
        deviation = (
            max(total / max(count - 1, 1), latest)
            if count
            else search.deviation(estimator.state.sums, k, elapsed)
        )
        least = max(search.threshold * deviation, search.smallest + NEAR_ZERO * deviation)
        size = float(least + ndtri(_CONFIDENCE) * deviation)
        sizes.append(size if size < search.largest and estimator.signs.any() else None)
    return sizes


def _sensitivity_note(
    hour: float | None, day: float | None, unit: str, estimator: InnovationFilter
) -> str:
    if hour is None or day is None:
        return "A leak could have gone unseen: that takes a working flow meter near each end."
    first, last = (estimator.channels[k] for k in np.argsort(-estimator.signs)[[0, -1]])
    return (
        f"A leak of {hour:.2g} {unit} between {first.id} and {last.id} would have shown within an "
        f"hour, and one of {day:.2g} {unit} within a day."
    )


def _place_plot(leaks: list[LeakEpisode], search: LeakSearch, case: pw.Case) -> Plot:
    km = search.points / 1e3
    return Plot(
        "Where the leak is",
        [
            Series(f"Leak {k}", km, 100 * leak.probability / (km[1] - km[0]))
            for k, leak in enumerate(leaks, start=1)
        ],
        "Distance from the inlet (km)",
        "Probability (% per km)",
        caption="The probability of each place, given all readings so far.",
    )


def _imbalance_plot(rows: pw.Array, leaks: list[LeakEpisode], case: pw.Case) -> Plot:
    times, totals = rows[:, 0], np.r_[0, np.cumsum(rows[:, 1])]
    first, stop = np.searchsorted(times, times - _SMOOTHING, "right"), np.arange(len(times)) + 1
    # The filter is still finding the line pack in its first rows.
    mean = np.where(times > times[0] + 2 * _SMOOTHING, totals[stop] - totals[first], np.nan)
    series = [Series("Imbalance", times, mean / (stop - first) / case.flow.scale)]
    spans = [(max(x.start, times[0]), x.end or times[-1]) for x in leaks]
    return Plot(
        "Imbalance, corrected for line pack",
        series,
        "" if case.readings.dated else "Time (s)",
        f"Flow ({case.flow.unit})",
        dated=case.readings.dated,
        spans=[(start, end) for start, end in spans if start < end],
        caption="What enters, less what leaves and what the line stores, over the last half hour. "
        "A leak, or a meter that is wrong, moves it away from zero.",
    )
