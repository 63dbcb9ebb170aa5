"""The leak tests on complex spectra, for those who have their own way of getting them."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

import pipewarden as pw
from pipewarden.capabilities import FrequencyResponse
from pipewarden.capabilities.frequency_response import ComplexArray
from pipewarden_transient_leak import glrt, improvements
from pipewarden_transient_leak.fitting import PipeFamily, fit_pipe, rough_speed
from pipewarden_transient_leak.residuals import MeasuredSpectra, SensorErrors
from pipewarden_transient_leak.signatures import places_for
from pipewarden_transient_leak.traces import require_two_views

__all__ = ["Spectra", "Verdict", "judge"]

_METHODS = ("ld-pooled", "ld-scm", "ld-rscm", "rd-scm")  # All but the first are the paper's.
_FEWEST_RECORDS = 16  # With fewer, the variance of eq. 18 is too poorly known.
_FEWEST_FREQUENCIES = 8  # With fewer, the pipe's own parameters would absorb any leak.
_FELT = 0.1  # A parameter whose spread moves the spectra by fewer sigmas is not worth a dimension.


def _complex(values: ArrayLike) -> ComplexArray:
    return np.array(values, dtype=np.complex128, ndmin=2, order="C")


def _real(values: ArrayLike) -> pw.Array:
    return np.array(values, dtype=np.float64, ndmin=1)


@attrs.frozen(eq=False)
class Spectra:
    """What the tests of Yang, McKay and Wang start from, each row N complex numbers.

    `tests` are measured spectra less those of the intact pipe, `noise` the records of noise alone,
    and `signatures` what a hole of 1 m² adds at each of the `places`, in rising order. If the
    spectra were whitened, `trust` gives the degrees of freedom of that knowledge.
    """

    tests: ComplexArray = attrs.field(converter=_complex)
    noise: ComplexArray = attrs.field(converter=_complex)
    signatures: ComplexArray = attrs.field(converter=_complex)
    places: pw.Array = attrs.field(converter=_real)
    trust: float = 0.0

    def __attrs_post_init__(self) -> None:
        arrays = (self.tests, self.noise, self.signatures)
        if len({a.shape[1:] for a in arrays}) > 1 or any(a.ndim > 2 or not a.size for a in arrays):
            shapes = ", ".join(str(array.shape) for array in arrays)
            raise pw.InputError(f"tests, noise and signatures need rows of one length: {shapes}.")
        if self.places.shape != self.signatures.shape[:1] or not np.all(np.diff(self.places) > 0):
            raise pw.InputError("give one place for each signature, in rising order.")
        if not all(np.isfinite(array).all() for array in arrays):
            raise pw.InputError("spectra must be finite. Leave out the frequencies that are not.")
        if not (self.noise.any() and self.signatures.any()):
            raise pw.InputError("the noise records or the signatures are all zero. Check them.")

    @classmethod
    def measured(
        cls,
        pipe: pw.Network,
        sensors: Sequence[pw.Channel],
        s: ArrayLike,
        tests: ArrayLike,
        noise: ArrayLike,
    ) -> Spectra:
        """Fit the pipe to SI spectra at complex frequencies `s` (1/s), and take it out of them.

        `tests` and `noise` have shape (records, frequencies, sensors). The excitation is read off
        the sensors, and should be about the same in every test.
        """
        if not isinstance(pipe, FrequencyResponse):
            raise pw.CapabilityError(f"{pipe.name} does not offer a frequency response.")
        require_two_views(sensors)
        s = _complex(s).ravel()
        tests, noise = (np.array(a, dtype=np.complex128, ndmin=3) for a in (tests, noise))
        if {tests.shape[1:], noise.shape[1:]} != {(len(s), len(sensors))} or len(
            s
        ) < _FEWEST_FREQUENCIES:
            raise pw.InputError(
                f"tests {tests.shape} and noise {noise.shape} must have the shape (records, "
                f"{len(s)} frequencies, {len(sensors)} sensors), with at least "
                f"{_FEWEST_FREQUENCIES} frequencies."
            )
        if not (all(np.isfinite(a).all() for a in (s, tests, noise)) and s.all() and tests.any()):
            raise pw.InputError("spectra must be finite and hold a transient, and no s may be 0.")
        power = np.sqrt(np.mean(np.abs(noise) ** 2, axis=0) / 2) if len(noise) else 0 * s.real
        if not power.all():
            raise pw.InputError("every sensor needs noise records at every frequency.")
        whitener = (np.eye(len(sensors)) / power[:, None]).astype(np.complex128)
        none = [[np.zeros((0, len(s)), dtype=np.complex128)] * len(sensors)] * len(tests)
        straight = np.zeros_like(tests)
        measured = MeasuredSpectra(
            sensors, s, whitener, tests, none, lambda _: (straight, {}), SensorErrors()
        )
        start = PipeFamily.intact(rough_speed(pipe, sensors, s, whitener, tests)).centre
        fit = fit_pipe(measured, PipeFamily.intact(pipe), start)
        places, parity = places_for(fit, measured), fit.residuals[0].parity
        excitation = np.mean([residual.excitation for residual in fit.residuals], axis=0)
        signatures = fit.pipe.signature(sensors, s, places) * excitation[:, None]
        # Removing complex multiples of the slopes keeps noise of any covariance circular.
        slopes = (
            np.mean(fit.slopes, axis=0)[:, : fit.residuals[0].checked].copy().view(np.complex128)
        )
        _, strengths, directions = linalg.svd(slopes)
        clear = directions[np.count_nonzero(strengths > _FELT) :].conj().T
        rows = (parity(a).view(np.complex128) @ clear for a in (tests, noise, signatures))
        return cls(next(rows), next(rows), next(rows), places)


@attrs.frozen(eq=False)
class Verdict:
    """A test's answer, with the best `place` and its `area` whether or not there is an `alarm`.

    Over the `places` where a hole would show, `scores` is the statistic in standard deviations, and
    `smallest_area` what would be found nine times in ten. `rd-scm` has no `threshold` on scores.
    """

    alarm: bool
    p_value: float
    place: float
    area: float
    places: pw.Array = attrs.field(repr=False)
    scores: pw.Array = attrs.field(repr=False)
    threshold: float | None
    smallest_area: pw.Array = attrs.field(repr=False)


def judge(
    spectra: Spectra, method: str = "ld-pooled", pfa: float = 0.001, *, published: bool = False
) -> Verdict:
    """Test for a leak with `ld-pooled`, `ld-scm`, `ld-rscm` or `rd-scm`.

    The last three, if `published`, take only the tests that the paper does and ignore `trust`.
    """
    if method not in _METHODS[published:]:
        known = ", ".join(_METHODS[published:])
        raise pw.InputError(
            f'no {"published " * published}leak test "{method}". There are {known}.'
        )
    if not 0 < pfa < 1:
        raise pw.InputError(f"pfa must be above 0 and below 1, not {pfa}.")
    strength = np.linalg.norm(spectra.signatures, axis=1)
    shown = strength > 1e-9 * strength.max()
    tests, noise, g = spectra.tests, spectra.noise, spectra.signatures[shown]
    trust = 0.0 if published else spectra.trust
    if method == "ld-rscm":
        if len(tests) == 1 and len(noise) > 1 and not published:
            # The one test plus and minus a noise record are two independent ones of half the power.
            tests = (tests + np.array([[1], [-1]]) * noise[-1]) / np.sqrt(2)
            noise, g = noise[:-1], g / np.sqrt(2)
        _require_rscm_records(len(tests), len(noise), trust)
        y, tests = tests[0], tests[1:]
    tests = tests[:1] if published else tests
    # Repeated tests add up to one with the same noise and a stronger signature.
    root = np.sqrt(len(tests))
    R, z = improvements.WhitenedCovariance(noise, g * root, trust), tests.sum(axis=0) / root
    if method == "ld-rscm":
        found = (glrt.ld_rscm if published else improvements.ld_rscm_finite)(R, y, z, pfa)
    elif method == "ld-pooled":
        found = improvements.ld_pooled(R, z, pfa)
    else:
        found = (glrt.ld_scm if method == "ld-scm" else glrt.rd_scm)(R, z, pfa)
    p_value, places = float(found.p_value), spectra.places[shown]
    hole = float(places[found.best]), float(found.area)
    return Verdict(
        p_value < pfa, p_value, *hole, places, found.scores, found.threshold, found.smallest
    )


def _require_rscm_records(tests: int, noise: int, trust: float) -> None:
    if noise < _FEWEST_RECORDS and not trust:
        raise pw.InputError(
            f"ld-rscm needs at least {_FEWEST_RECORDS} noise records. Record more noise, or use "
            "ld-pooled."
        )
    if tests < 2:
        raise pw.InputError(
            "ld-rscm needs a second test or, unless run as published, a second noise record. "
            "Repeat the test, record the pipe at rest for longer, or use ld-pooled."
        )
