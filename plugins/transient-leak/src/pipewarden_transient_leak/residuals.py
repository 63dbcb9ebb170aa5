"""What is left of a test once everything that is not a leak has had its say.

At each frequency, M sensors read one unknown excitation, which leaves M − 1 numbers that are noise
in an intact pipe. The other unknowns (gaps, sensor errors, the pipe's parameters) are real, and
enter linearly with known spreads. Residuals are real vectors, scaled so that noise is white.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np
from scipy import linalg

import pipewarden as pw
from pipewarden.capabilities import FrequencyResponse
from pipewarden.capabilities.frequency_response import ComplexArray

_NODE = 0.02  # Below this share of their peak, all sensors sit on nodes and cannot read the valve.


@attrs.frozen
class SensorErrors:
    """The spread of each sensor's `gain` (a share), `position` (m) and `clock` (s).

    Readings taken every `step` seconds also have aliases; 0 means none.
    """

    gain: float = 0.0
    position: float = 0.0
    clock: float = 0.0
    step: float = 0.0


@attrs.frozen(eq=False)
class MeasuredSpectra:
    """The `spectra` (tests, frequencies, sensors), with what blurs them.

    `whitener` (frequencies, sensors, sensors) makes the noise white. `unknowns[test][sensor]` holds
    spectra of which unknown multiples, of spread 1, were added to that sensor. `distortion` gives
    the part of the spectra that a pipe's linear model leaves out, and its derivatives.
    """

    channels: Sequence[pw.Channel]
    s: ComplexArray
    whitener: ComplexArray
    spectra: ComplexArray
    unknowns: Sequence[Sequence[ComplexArray]]
    distortion: Callable[[FrequencyResponse], tuple[ComplexArray, Mapping[str, ComplexArray]]]
    errors: SensorErrors


@attrs.frozen(eq=False)
class Nuisance:
    """Directions (count, length) in which a vector may have been shifted, each with spread 1."""

    directions: pw.Array
    root: pw.Array

    @classmethod
    def along(cls, directions: pw.Array) -> Nuisance:
        """Factorise the normal equations."""
        gram = directions @ directions.T
        ridge = 1 + 1e-13 * gram.diagonal()
        return cls(directions, np.asarray(np.linalg.cholesky(gram + np.diag(ridge)), np.float64))

    def shifts(self, vectors: pw.Array) -> pw.Array:
        """Return the likeliest shifts of vectors (count, length)."""
        if not len(self.root):
            return np.zeros((len(vectors), 0))
        products = self.directions @ vectors.T
        return np.asarray(linalg.cho_solve((self.root, True), products, check_finite=False).T)

    def removed(self, vectors: pw.Array) -> pw.Array:
        """Undo the likeliest shifts and append them, which is an orthogonal projection."""
        shifts = self.shifts(vectors)
        return np.hstack([vectors - shifts @ self.directions, -shifts])

    @property
    def spent(self) -> float:
        """The degrees of freedom that the shifts take from white noise."""
        return len(self.root) - float(np.sum(np.linalg.inv(self.root) ** 2))


@attrs.frozen(eq=False)
class ParitySpace:
    """For one response: the `checks` (frequencies, M − 1, M) that it passes whatever excites it.

    `meter` (frequencies, M) reads the excitation off the sensors, with noise that is independent of
    that of the checks.
    """

    checks: ComplexArray
    meter: ComplexArray

    @classmethod
    def of(cls, response: ComplexArray, whitener: ComplexArray) -> ParitySpace:
        """Complete the whitened response to an orthonormal basis, by a Householder reflection."""
        white = (whitener @ response[..., None])[..., 0]
        size = np.linalg.norm(white, axis=1, keepdims=True)
        normal = white / size
        normal[:, 0] += np.exp(1j * np.angle(normal[:, 0]))
        normal *= np.sqrt(2) / np.linalg.norm(normal, axis=1, keepdims=True)
        reflected = whitener - normal[:, :, None] * (normal.conj()[:, None] @ whitener)
        floor = _NODE * np.linalg.norm(whitener * np.abs(response).max(axis=0), axis=(1, 2))
        meter = (white.conj()[:, None] @ whitener)[:, 0] / np.maximum(size, floor[:, None]) ** 2
        return cls(reflected[:, 1:], meter)

    def __call__(self, spectra: ComplexArray) -> pw.Array:
        """Turn spectra (count, frequencies, M) into real vectors (count, length)."""
        checked = (self.checks @ spectra.transpose(1, 2, 0)).transpose(2, 0, 1)
        return _real(checked)

    def of_sensor(self, sensor: int, spectra: ComplexArray) -> pw.Array:
        """Do the same for spectra (count, frequencies) of one sensor alone."""
        return _real(spectra[:, :, None] * self.checks[:, :, sensor])


def _real(values: ComplexArray) -> pw.Array:
    count, frequencies, checks = values.shape
    return np.ascontiguousarray(values).reshape(count, frequencies * checks).view(np.float64)


@attrs.frozen(eq=False)
class ParityResidual:
    """One test as one pipe explains it: the `excitation`, and the `vector` that remains."""

    parity: ParitySpace
    nuisances: tuple[Nuisance, ...]
    excitation: ComplexArray
    vector: pw.Array

    def effect(self, responses: ComplexArray) -> pw.Array:
        """Return what changes (count, frequencies, M) of the response would add to the residual."""
        return self.remains(responses * self.excitation[:, None])

    def remains(self, spectra: ComplexArray) -> pw.Array:
        """Return what spectra (count, frequencies, M) would add to the residual."""
        vectors = self.parity(spectra)
        for nuisance in self.nuisances:
            vectors = nuisance.removed(vectors)
        return vectors

    def allowing(self, directions: pw.Array) -> ParityResidual:
        """Let the residual shift in further directions."""
        nuisance = Nuisance.along(directions)
        vector = nuisance.removed(self.vector[None])[0]
        return attrs.evolve(self, nuisances=(*self.nuisances, nuisance), vector=vector)

    @property
    def checked(self) -> int:
        """How many leading entries of the residual belong to frequencies, and not to shifts."""
        return int(self.nuisances[0].directions.shape[1])

    @property
    def by_frequency(self) -> pw.Array:
        """Those entries, shape (frequencies, 2 (M − 1))."""
        return self.vector[: self.checked].reshape(len(self.excitation), -1)

    @property
    def freedom(self) -> float:
        """The expected square of the residual, if it is all noise."""
        return self.checked - sum(nuisance.spent for nuisance in self.nuisances)


def residuals_of(
    measured: MeasuredSpectra, pipe: FrequencyResponse, spectra: ComplexArray
) -> list[ParityResidual]:
    """Return each test's residual in `spectra`, the measured ones without their distortion."""
    response = pipe.response(measured.channels, measured.s)
    parity = ParitySpace.of(response, measured.whitener)
    # Each test is allowed its own errors. Wider spreads make that equal to one error for all.
    errors = _sensor_errors(measured, pipe, response) * np.sqrt(len(spectra))
    seen: list[ParityResidual] = []
    for test, (spectrum, unknowns) in enumerate(zip(spectra, measured.unknowns, strict=True)):
        if test and all(map(np.array_equal, unknowns, measured.unknowns[test - 1])):
            gaps = seen[-1].nuisances[0]
        else:
            gaps = Nuisance.along(np.vstack([parity.of_sensor(*u) for u in enumerate(unknowns)]))
        vector = parity(spectrum[None])
        shifts = np.split(gaps.shifts(vector)[0], np.cumsum([len(u) for u in unknowns])[:-1])
        filled = spectrum - np.column_stack([a @ u for a, u in zip(shifts, unknowns, strict=True)])
        residual = ParityResidual(
            parity, (gaps,), (parity.meter * filled).sum(axis=1), gaps.removed(vector)[0]
        )
        seen.append(residual.allowing(residual.effect(errors)))
    return seen


def _sensor_errors(
    measured: MeasuredSpectra, pipe: FrequencyResponse, response: ComplexArray
) -> ComplexArray:
    """Return how one spread of each error of each sensor changes the response."""
    nudge = 1e-4
    moved = [attrs.evolve(c, at=repr(float(c.at) + nudge)) for c in measured.channels]
    slope = (pipe.response(moved, measured.s) - response) / nudge
    alone = np.eye(len(moved))[:, None]
    errors, delay = measured.errors, measured.s[:, None] * response
    changes = [errors.gain * response, errors.position * slope, errors.clock * delay]
    if errors.step:
        # If a round trip is nearly a whole number of steps, all fronts that pass a sensor one way
        # get the same alias, which then acts as a filter. At Nyquist it equals the signal.
        cycles = measured.s.imag[:, None] * errors.step / (2 * np.pi)
        opposed = slope * pipe.parameters["wave_speed"].value / measured.s[:, None]
        for power, phase, waves in itertools.product((2, 4), (1, 1j), (response, opposed)):
            changes.append(np.asarray((cycles / (1 - cycles)) ** power * phase * waves / 2))
    return np.concatenate([alone * change for change in changes])
