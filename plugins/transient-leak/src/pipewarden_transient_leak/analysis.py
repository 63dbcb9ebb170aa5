"""The whole of a leak test on traces: fit the intact pipe, try a hole, and judge."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import attrs
import numpy as np
from scipy import ndimage

import pipewarden as pw
from pipewarden.analysis import runs
from pipewarden.capabilities import FrequencyResponse, SinglePipe
from pipewarden_transient_leak.fitting import PipeFamily, PipeFit, fit_pipe, rough_speed
from pipewarden_transient_leak.glrt import TooFewRecordsError
from pipewarden_transient_leak.improvements import is_asymptotic
from pipewarden_transient_leak.noise import Autoregression
from pipewarden_transient_leak.residuals import MeasuredSpectra, SensorErrors
from pipewarden_transient_leak.sampling import sharpness
from pipewarden_transient_leak.signatures import LeakSignatures
from pipewarden_transient_leak.spectra import Spectra, Verdict, judge
from pipewarden_transient_leak.traces import Traces, prepare
from pipewarden_transient_leak.transform import Transform, noise_records, transform_tests

RIVAL = 9.0  # A place whose χ² trails the best by less, three sigmas, is a candidate too.
_MOST_TRUST = 200.0  # An autoregression may miss a hum, so a long baseline's records outweigh it.
_SUSPICIOUS = 4.0  # Above this score a hole is fitted first, lest its echo count as misfit.
_PEAK_SLACK, _MOST_PEAKS = 0.85, 4  # Scores hold for small holes, and may misorder a large one's.
_LONG_GAP, _FEW_GAPS = 8, 0.05  # Readings, and their share, from which bridging would bend fronts.
_MODEL_SLACK, _CHANCE = 1.1, 4  # Residual power within 10 % plus four sigmas of noise is noise.
_FEWEST_CHECKS = 8  # With fewer degrees of freedom, a misfit could not be told from chance.
_UNLIKE = 0.01  # A fit that leaves this share of the transient's power is of another pipe.


@attrs.frozen(eq=False)
class TraceAnalysis:
    """All that was learnt. `holes` are the fits with a leak that the data allow, best first.

    `misfit` is the best fit's residual power over that of noise, if it is clearly above 1.
    """

    traces: Traces
    transform: Transform
    measured: MeasuredSpectra
    spectra: Spectra
    verdict: Verdict
    intact: PipeFit
    holes: Sequence[PipeFit]
    misfit: float | None


def analyse(
    case: pw.Case, method: str, max_frequency: float | None, errors: SensorErrors, published: bool
) -> TraceAnalysis:
    """Run one of the four tests on a case."""
    pipe, length = case.model(FrequencyResponse), case.model(SinglePipe).length
    travel = length / pipe.parameters["wave_speed"].value
    traces = prepare(case, travel, max_frequency)
    model = Autoregression.fitted(traces.quiet)
    transform, start = _guess_wave_speed(traces, model, pipe, length)
    if max_frequency is None:
        transform = transform.audible(traces, model, travel)
    noise = noise_records(traces, transform)
    errors = _widen_for_aliases(errors, traces, pipe)
    measured = transform_tests(traces, transform, model, errors)
    intact = fit_pipe(measured, PipeFamily.intact(pipe), start)
    if any(test.gap_sd.any() for test in traces.tests):
        traces = _fill_gaps(traces, transform, measured, intact)
        measured = transform_tests(traces, transform, model, errors)
        intact = fit_pipe(measured, intact.family, intact.values)
    leaks = LeakSignatures.of(intact, measured)
    holes = _fit_holes(measured, intact, leaks) if leaks.scores.max() > _SUSPICIOUS else []
    best = min([intact, *holes], key=lambda fit: fit.cost)
    if misfit := _misfit_ratio(best, model.freedom):
        _require_likeness(best, measured, misfit)
        excess = _excess_by_frequency(best)[:, None]
        measured = attrs.evolve(measured, whitener=measured.whitener / excess[..., None])
        noise, holes = noise * excess, []
        intact = fit_pipe(measured, intact.family, intact.values)
        leaks = LeakSignatures.of(intact, measured)
    tests, records, signatures = leaks.reduced(noise, case.rng)
    spectra = Spectra(tests, records, signatures, leaks.places, min(model.freedom, _MOST_TRUST))
    if misfit:
        spectra = _discount_misfit(spectra)
    try:
        verdict = judge(spectra, method, case.pfa, published=published)
    except TooFewRecordsError:
        raise _short_baseline(method, spectra, traces) from None
    if published and method == "ld-rscm" and not is_asymptotic(*records.shape):
        few = f"The published threshold is a limit that {len(records)} noise records do not reach."
        traces = attrs.evolve(traces, violations=[*traces.violations, few])
    if verdict.alarm and not holes:
        holes = _fit_holes(measured, intact, leaks)
    return TraceAnalysis(traces, transform, measured, spectra, verdict, intact, holes, misfit)


def _guess_wave_speed(
    traces: Traces, model: Autoregression, pipe: FrequencyResponse, length: float
) -> tuple[Transform, pw.Array]:
    """Return a transform whose pause suits the real wave speed, and where to start the fit."""
    transform = Transform.covering(traces, length / pipe.parameters["wave_speed"].value)
    kept, tapered = _taper_gaps(traces)
    s, whitener = 2j * np.pi * transform.cycles / traces.step, model.whitener(transform.cycles)
    channels, spectra = [traces.channels[k] for k in kept], np.array([*map(transform, tapered)])
    rough = rough_speed(pipe, channels, s, whitener[..., kept], spectra)
    travel = length / rough.parameters["wave_speed"].value
    return Transform.covering(traces, travel), PipeFamily.intact(rough).centre


def _taper_gaps(traces: Traces) -> tuple[pw.Indices, list[pw.Array]]:
    """Return the sensors with few long gaps, and their tests faded out at those and at the ends."""
    lost = [
        ndimage.binary_opening(t.gap_sd > 0, np.ones((_LONG_GAP, 1), np.bool_))
        for t in traces.tests
    ]
    shares = np.vstack(lost).mean(axis=0)
    kept = np.flatnonzero(shares <= max(np.sort(shares)[1], _FEW_GAPS))
    tapered = []
    for test, gaps in zip(traces.tests, lost, strict=True):
        taper = np.zeros((len(gaps), 1))
        for first, stop in runs(np.asarray(~gaps[:, kept].any(axis=1))):
            taper[first:stop, 0] = np.hanning(stop - first)
        tapered.append(test.values[:, kept] * taper)
    return kept, tapered


def _widen_for_aliases(
    errors: SensorErrors, traces: Traces, pipe: FrequencyResponse
) -> SensorErrors:
    """Allow for aliases, which shift the fronts that pass a sensor each way by part of a step."""
    sharpest = max(sharpness(test.values, max(traces.quiet, key=len)) for test in traces.tests)
    shift, speed = sharpest * traces.step / 2, pipe.parameters["wave_speed"].value
    position, clock = math.hypot(errors.position, speed * shift), math.hypot(errors.clock, shift)
    return SensorErrors(errors.gain, position, clock, traces.logged_step)


def _fill_gaps(
    traces: Traces, transform: Transform, measured: MeasuredSpectra, fit: PipeFit
) -> Traces:
    """Put the fitted waves into the gaps, since quadratic friction depends on all that went before.

    The values stay as doubtful as they were, so the linear part of the test does not trust them.
    """
    response, tests = fit.pipe.response(traces.channels, measured.s), []
    for test, residual in zip(traces.tests, fit.residuals, strict=True):
        waves = transform.inverse(response * residual.excitation[:, None])[: len(test.values)]
        waves += np.average(test.values - waves, axis=0, weights=(test.gap_sd == 0) + 1e-12)
        waves[: test.waiting] = 0
        tests.append(attrs.evolve(test, values=np.where(test.gap_sd > 0, waves, test.values)))
    return attrs.evolve(traces, tests=tests)


def _fit_holes(measured: MeasuredSpectra, intact: PipeFit, leaks: LeakSignatures) -> list[PipeFit]:
    """Fit a hole at each high peak, and keep the distinct ones that rival the best."""
    scores = leaks.scores
    peaks = np.flatnonzero((scores == ndimage.maximum_filter1d(scores, 5)) & (scores > 0))
    peaks = peaks[scores[peaks] ** 2 > _PEAK_SLACK * scores.max() ** 2 - RIVAL]
    last = max(float(channel.at) for channel in measured.channels)
    fits = []
    for peak in peaks[np.argsort(-scores[peaks])][:_MOST_PEAKS]:
        hole = float(leaks.places[peak]), float(scores[peak] / leaks.strength[peak])
        with contextlib.suppress(pw.SolveError):  # The reservoir could not feed such a hole.
            family = intact.family.holed(*hole, last)
            fits.append(fit_pipe(measured, family, np.append(intact.values, hole)))
    rivals: list[PipeFit] = []
    for fit in sorted(fits, key=lambda fit: fit.cost):
        apart = all(abs(fit["place"] - r["place"]) > last / len(scores) for r in rivals)
        if apart and (not rivals or fit.cost < rivals[0].cost + RIVAL):
            rivals.append(fit)
    return rivals


def _short_baseline(method: str, spectra: Spectra, traces: Traces) -> pw.InputError:
    records, size = spectra.noise.shape
    seconds = max(len(test.values) for test in traces.tests) * traces.step
    return pw.InputError(
        f"{method} needs at least {size} noise records of {seconds:.3g} s, and the baseline gives "
        f"{records}. Record the pipe at rest for {2 * size * seconds:.0f} s, or use ld-pooled, "
        "which works with fewer."
    )


def _misfit_ratio(fit: PipeFit, known: float) -> float | None:
    """Return the residual power over that of noise, unless chance can explain it.

    The noise's own power is `known` with that many degrees of freedom.
    """
    freedom = sum(residual.freedom for residual in fit.residuals) - len(fit.values)
    if freedom < _FEWEST_CHECKS:
        raise pw.InputError(
            "the gaps leave too few readings to test. Repeat the test, or record for longer."
        )
    ratio = fit.cost / freedom
    return ratio if ratio > _MODEL_SLACK + _CHANCE * np.sqrt(2 / freedom + 1 / known) else None


def _require_likeness(fit: PipeFit, measured: MeasuredSpectra, misfit: float) -> None:
    """Refuse traces of which the best pipe explains too little for any test to mean something."""
    colour = np.linalg.norm(measured.whitener, axis=(1, 2))[:, None] ** 2
    left = sum(np.sum(v.by_frequency**2 / colour) for v in fit.residuals)
    whole = np.sum(np.abs(measured.whitener @ measured.spectra[..., None])[..., 0] ** 2 / colour)
    if left * (1 - 1 / misfit) > _UNLIKE * whole:
        raise pw.InputError(
            "the traces do not fit this pipe at any wave speed near the model's. Check the wave "
            "speed, and each sensor's position, unit and clock."
        )


def _excess_by_frequency(fit: PipeFit) -> pw.Array:
    """Return by frequency how many times the noise the residuals are, and at least 1."""
    power = [np.mean(v.by_frequency**2, axis=1) * v.checked / v.freedom for v in fit.residuals]
    return np.asarray(np.sqrt(np.maximum(ndimage.uniform_filter1d(np.mean(power, axis=0), 5), 1)))


def _discount_misfit(spectra: Spectra) -> Spectra:
    """Scale the tests down until what no single hole explains is as small as noise.

    Errors of the model crowd into the same few dimensions as leaks do.
    """
    pooled = spectra.tests.sum(axis=0).view(np.float64)
    shapes = spectra.signatures.view(np.float64)
    explained = np.max(np.maximum(shapes @ pooled, 0) ** 2 / np.sum(shapes**2, axis=1))
    left = 2 * (pooled @ pooled - explained) / (len(spectra.tests) * max(len(pooled) - 2, 1))
    scale = float(np.sqrt(max(left, 1.0)))
    return attrs.evolve(spectra, tests=spectra.tests / scale, signatures=spectra.signatures / scale)
