"""An analysis as a result: the finding, the figures behind it, and what could have been found."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

import pipewarden as pw
from pipewarden.capabilities import FrequencyResponse, SinglePipe
from pipewarden.figures import Plot, Series
from pipewarden_transient_leak.analysis import RIVAL, TraceAnalysis
from pipewarden_transient_leak.fitting import PipeFit
from pipewarden_transient_leak.spectra import Verdict

_ALONG = "metres along the pipe"
_AT_THE_END = 0.98  # A sensor this far along leaves too little pipe unwatched to mention.
_ODD_SPEED = 0.1  # Tables give wave speeds to about this share; more suggests a misplaced sensor.
_BLIND = (
    "With so little known of the noise, no leak could have been found at this pfa. Record the pipe "
    "at rest for longer, or raise pfa."
)


def result_of(case: pw.Case, analysis: TraceAnalysis) -> pw.Result:
    """Report the analysis in the user's units."""
    verdict, traces = analysis.verdict, analysis.traces
    fit = analysis.holes[0] if verdict.alarm and analysis.holes else analysis.intact
    pipe, smallest = fit.pipe, zip(verdict.places, verdict.smallest_area, strict=True)
    flows = np.array([pipe.leak_flow(*hole) for hole in smallest]) / case.flow.scale
    blind = not verdict.alarm and _is_blind(verdict, pipe)
    violations = list(traces.violations)
    if analysis.misfit:
        violations.append(
            f"The best fit leaves {np.sqrt(analysis.misfit):.3g} times the noise of the baseline, "
            "and the test was made that much less sensitive. Look for a second leak, a branch, "
            "trapped air, a sensor that is misplaced, drifts or saturates, or fronts too sharp for "
            "the sampling rate."
        )
    details = {
        "tests": len(traces.tests),
        "noise_records": len(analysis.spectra.noise),
        "dimensions": analysis.spectra.noise.shape[1],
        "max_frequency_hz": float(analysis.transform.cycles[-1] / traces.step),
        **{name: fit[name] for name in analysis.intact.family.names},
        "p_value": verdict.p_value,
        "searched_m": [float(verdict.places[0]), float(verdict.places[-1])],
        "smallest_area_m2": float(np.median(verdict.smallest_area)),
        "smallest_flow": float(np.median(flows)),
        "flow_unit": case.flow.unit,
    }
    return pw.Result(
        findings=[_finding(analysis)] if verdict.alarm else [],
        pfa=None if violations else case.pfa,
        warnings=[*traces.remarks, *violations, *_model_warnings(case, traces.channels, fit)],
        details=details,
        figures=[_scores(analysis), _smallest(verdict.places, flows, case.flow.unit)],
        estimate=_estimate(case, analysis),
        note="" if verdict.alarm or blind else _detection_limit(verdict, flows, case.flow.unit),
        inconclusive=_BLIND if blind else "",
    )


def _is_blind(verdict: Verdict, pipe: FrequencyResponse) -> bool:
    """Tell whether the smallest hole to be found is no leak but a break, which needs no test.

    A leak's flow is proportional to its area and a break's is limited by the pipe alone. The line
    is drawn halfway, where the flow grows with the root of the area.
    """
    place, area = float(np.median(verdict.places)), float(np.median(verdict.smallest_area))
    if not np.isfinite(area):
        return True
    return pipe.leak_flow(place, 4 * area) < 2 * pipe.leak_flow(place, area)


def _round_digits(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"


def _detection_limit(verdict: Verdict, flows: pw.Array, unit: str) -> str:
    area = float(np.median(verdict.smallest_area))
    return (
        f"A leak of {_round_digits(float(np.median(flows)), 2)} {unit} (a hole of "
        f"{_round_digits(1e6 * area, 2)} mm²) would have been found nine times in ten at a typical "
        f"place from {verdict.places[0]:.0f} to {verdict.places[-1]:.0f} m; near either end, only "
        "a larger one."
    )


def _model_warnings(case: pw.Case, channels: Sequence[pw.Channel], fit: PipeFit) -> list[str]:
    remarks = []
    last = max(float(channel.at) for channel in channels)
    if last < _AT_THE_END * case.model(SinglePipe).length:
        remarks.append(f"A leak beyond the last sensor, at {last:g} m, cannot be seen.")
    given = fit.family.pipe.parameters["wave_speed"].value
    if abs(fit["wave_speed"] / given - 1) > _ODD_SPEED:
        remarks.append(
            f"The waves travel at {fit['wave_speed']:.0f} m/s, not the model's {given:g} m/s. "
            "Check the sensors' positions."
        )
    return remarks


def _interval(fit: PipeFit, verdict: Verdict) -> tuple[float, float]:
    """Return where the hole lies with 95 % confidence."""
    place, reach = fit["place"], 1.96 * fit.sd("place")
    # A flat-topped peak has no curvature to go by, but its flanks still bound the place.
    own = verdict.scores[np.argmin(np.abs(verdict.places - place))]
    ruled_out = verdict.places[np.maximum(verdict.scores, 0) ** 2 < own**2 - RIVAL]
    last = fit.family.highest[fit.family.names.index("place")]
    cell = np.diff(verdict.places).min(initial=last)
    low = max(place - reach, ruled_out[ruled_out < place].max(initial=0) - cell, 0)
    high = min(place + reach, ruled_out[ruled_out > place].min(initial=last) + cell, last)
    return float(low), float(high)


def _finding(analysis: TraceAnalysis) -> pw.Finding:
    verdict, traces = analysis.verdict, analysis.traces
    detected = max(t.start + (len(t.values) - 1) * traces.step for t in traces.tests)
    if not analysis.holes:
        note = "the traces depart from an intact pipe, but not as those of a leak do"
        return pw.Finding("leak", detected=detected, p_value=verdict.p_value, note=note)
    fit, *rivals = analysis.holes
    place, area = fit["place"], fit["area"]
    flow, (low, high) = fit.pipe.leak_flow(place, area), _interval(fit, verdict)
    note = f"a hole of {_round_digits(1e6 * area, 3)} mm², between {low:.1f} and {high:.1f} m"
    return pw.Finding(
        "leak",
        round(place, 2),
        candidates=[round(hole["place"], 2) for hole in analysis.holes],
        detected=detected,
        size=flow,
        size_sd=flow * fit.sd("area") / area,
        p_value=verdict.p_value,
        note=note + "".join(f", or near {rival['place']:.0f} m" for rival in rivals),
        details={"area_m2": area, "area_sd_m2": fit.sd("area"), "interval_m": [low, high]},
    )


def _scores(analysis: TraceAnalysis) -> Plot:
    verdict = analysis.verdict
    series = [Series("score", verdict.places, verdict.scores)]
    if verdict.threshold is not None and np.isfinite(verdict.threshold):
        ends = verdict.places[[0, -1]]
        series.append(Series("threshold", ends, [verdict.threshold] * 2, "dashed"))
    return Plot(
        "Evidence for a leak along the pipe",
        series,
        _ALONG,
        "standard deviations",
        spans=[_interval(hole, verdict) for hole in analysis.holes if verdict.alarm],
        caption="How well a hole at each place explains what the intact pipe does not. "
        "One leak also raises lower peaks at other places.",
    )


def _smallest(places: pw.Array, flows: pw.Array, unit: str) -> Plot:
    return Plot(
        "The smallest leak this test would have found",
        [Series("found nine times in ten", places, flows)],
        _ALONG,
        f"lost flow ({unit})",
        log_y=True,
    )


def _estimate(case: pw.Case, analysis: TraceAnalysis) -> pw.Array:
    """Return the readings less what the intact pipe cannot explain at the frequencies used."""
    readings, traces, whitener = case.readings, analysis.traces, analysis.measured.whitener
    covariance = np.linalg.inv(whitener.conj().swapaxes(1, 2) @ whitener)
    estimate = np.full(readings.values.shape, np.nan)
    tests = list(zip(traces.tests, analysis.intact.residuals, strict=True))
    for trace, residual in tests[:1] if readings.repeats else tests:
        checks = residual.parity.checks.conj().swapaxes(1, 2)
        parity = residual.by_frequency.copy().view(np.complex128)
        left = analysis.transform.inverse((covariance @ checks @ parity[..., None])[..., 0])
        explained = trace.rest + trace.values - left[: len(trace.values)]
        times = trace.start + traces.step * np.arange(len(explained))
        rows = np.abs(readings.times - times.mean()) < (np.ptp(times) + traces.step) / 2
        for channel, values in zip(traces.channels, explained.T, strict=True):
            estimate[rows, readings.index(channel.id)] = np.interp(
                readings.times[rows], times, values
            )
    return estimate
