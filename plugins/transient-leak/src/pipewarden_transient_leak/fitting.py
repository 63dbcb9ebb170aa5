"""Fitting the pipe's parameters, and a hole if there is one, by Gauss–Newton steps."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import optimize

import pipewarden as pw
from pipewarden.capabilities import FrequencyResponse
from pipewarden.capabilities.frequency_response import ComplexArray
from pipewarden_transient_leak.residuals import MeasuredSpectra, ParityResidual, residuals_of

_SPEEDS = np.exp(np.linspace(-0.45, 0.45, 61))  # Steps of 1.5 %, finer than the dips of χ².
_STEPS, _ROUNDS = 12, 5  # Caps on Gauss–Newton steps, and on updates of the quadratic friction.
_SETTLED = 0.3  # A gain in χ² that moves no number by more than half its standard error.
_AREA_RANGE = 30  # The linear estimate of a large hole's area can be far too low.


@attrs.frozen(eq=False)
class PipeFamily:
    """Pipes that differ in some numbers: the model's parameters, then perhaps place and area."""

    pipe: FrequencyResponse
    names: Sequence[str]
    centre: pw.Array
    spread: pw.Array
    lowest: pw.Array
    highest: pw.Array

    @classmethod
    def intact(cls, pipe: FrequencyResponse) -> PipeFamily:
        """Return the pipes without a hole."""
        known = pipe.parameters
        centre, spread, lowest = np.array(
            [(p.value, p.spread, p.minimum) for p in known.values()]
        ).T
        return cls(pipe, list(known), centre, spread, lowest, centre + 10 * spread)

    def holed(self, place: float, area: float, last: float) -> PipeFamily:
        """Return the same pipes with a hole of about this size, upstream of `last` metres."""
        return PipeFamily(
            self.pipe,
            [*self.names, "place", "area"],
            np.append(self.centre, [place, area]),
            np.append(self.spread, [last, _AREA_RANGE * area]),
            np.append(self.lowest, [1e-3 * last, 1e-2 * area]),
            np.append(self.highest, [0.999 * last, _AREA_RANGE * area]),
        )

    def member(self, values: pw.Array) -> FrequencyResponse:
        """Return the pipe with these numbers."""
        named = dict(zip(self.names, values.tolist(), strict=True))
        place, area = named.pop("place", None), named.pop("area", 0.0)
        pipe = self.pipe.adjusted(named)
        return pipe if place is None else pipe.leaking(place, area)


@attrs.frozen(eq=False)
class Distortion:
    """The nonlinear part of the spectra near the member `about`, with its slope by each number."""

    about: pw.Array
    spectra: ComplexArray
    slopes: ComplexArray

    @classmethod
    def of(cls, measured: MeasuredSpectra, family: PipeFamily, values: pw.Array) -> Distortion:
        """Ask the model, which is costly."""
        spectra, slopes = measured.distortion(family.member(values))
        return cls(values, spectra, np.array([slopes.get(n, 0 * spectra) for n in family.names]))

    def __call__(self, values: pw.Array) -> ComplexArray:
        """Extrapolate to another member."""
        return np.asarray(self.spectra + np.tensordot(values - self.about, self.slopes, axes=1))


@attrs.frozen(eq=False)
class PipeFit:
    """One member of a family, held against the spectra.

    Each test's `slopes` say how its residual falls when each number rises by its spread.
    """

    family: PipeFamily
    values: pw.Array
    distortion: Distortion
    residuals: Sequence[ParityResidual]
    slopes: Sequence[pw.Array]

    @classmethod
    def at(
        cls, measured: MeasuredSpectra, family: PipeFamily, values: pw.Array, distortion: Distortion
    ) -> PipeFit:
        """Linearise about `values`."""
        pipe = family.member(values)
        seen = residuals_of(measured, pipe, measured.spectra - distortion(values))
        nudge = 1e-7
        nudged = [family.member(values + shift) for shift in np.diag(nudge * family.spread)]
        responses = np.array([p.response(measured.channels, measured.s) for p in (pipe, *nudged)])
        changes = (responses[1:] - responses[0]) / nudge
        bends = distortion.slopes.swapaxes(0, 1) * family.spread[:, None, None]
        slopes = [
            residual.remains(changes * residual.excitation[:, None] + bend)
            for residual, bend in zip(seen, bends, strict=True)
        ]
        return cls(family, values, distortion, seen, slopes)

    def __getitem__(self, name: str) -> float:
        return float(self.values[self.family.names.index(name)])

    @property
    def pipe(self) -> FrequencyResponse:
        """The fitted pipe."""
        return self.family.member(self.values)

    @property
    def _offsets(self) -> pw.Array:
        return (self.values - self.family.centre) / self.family.spread

    @property
    def _design(self) -> pw.Array:
        return np.hstack([*self.slopes, np.eye(len(self.values))]).T

    @property
    def _target(self) -> pw.Array:
        return np.concatenate([*(residual.vector for residual in self.residuals), -self._offsets])

    @property
    def cost(self) -> float:
        """The χ² of all tests and of the numbers' distance from the model's."""
        return float(self._target @ self._target)

    def sd(self, name: str) -> float:
        """Return the standard deviation of one fitted number."""
        index = self.family.names.index(name)
        row = np.linalg.inv(np.linalg.qr(self._design, mode="r"))[index]
        return float(np.linalg.norm(row) * self.family.spread[index])

    def step(self) -> tuple[pw.Array, float]:
        """Return the Gauss–Newton step within the bounds, and the χ² that it should gain."""
        family = self.family
        basis, root = np.linalg.qr(self._design)
        target = basis.T @ self._target
        low, high = ((b - self.values) / family.spread for b in (family.lowest, family.highest))
        move = optimize.lsq_linear(root, target, (low, high), method="bvls").x
        return move * family.spread, float(target @ target - np.sum((target - root @ move) ** 2))


def rough_speed(
    pipe: FrequencyResponse,
    channels: Sequence[pw.Channel],
    s: ComplexArray,
    whitener: ComplexArray,
    spectra: ComplexArray,
) -> FrequencyResponse:
    """Return the pipe with the best of a coarse range of wave speeds, since χ² has many dips."""
    pipes = [
        pipe.adjusted({"wave_speed": v}) for v in _SPEEDS * pipe.parameters["wave_speed"].value
    ]
    # The highest frequencies would need a finer range, and the lowest are enough to start from.
    low = np.argsort(np.abs(s))[: max(len(s) // 2, 8)]
    responses = np.array([p.response(channels, s[low]) for p in pipes])
    expected = whitener[low] @ responses.transpose(1, 2, 0)
    expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    seen = whitener[low] @ spectra[:, low].transpose(1, 2, 0)
    explained = np.sum(np.abs(seen.conj().swapaxes(1, 2) @ expected) ** 2, axis=(0, 1))
    return pipes[int(np.argmax(explained))]


def fit_pipe(measured: MeasuredSpectra, family: PipeFamily, start: pw.Array) -> PipeFit:
    """Return the member of the family that explains the spectra best, searching from `start`."""
    values = np.clip(start, family.lowest, family.highest)
    distortion = Distortion.of(measured, family, values)
    for _ in range(_ROUNDS):
        fit = _descend(measured, PipeFit.at(measured, family, values, distortion))
        values = fit.values
        if np.array_equal(values, distortion.about):
            break
        distortion = Distortion.of(measured, family, values)
        errors = zip(fit.residuals, distortion.spectra - fit.distortion(values), strict=True)
        if sum(
            np.sum(residual.remains(error[None]) ** 2) for residual, error in errors
        ) < _tolerance(fit):
            break
    return fit


def _tolerance(fit: PipeFit) -> float:
    """Return the χ² that matters, which is more where the model is far from the data anyway."""
    return _SETTLED * max(1.0, fit.cost / sum(residual.checked for residual in fit.residuals))


def _descend(measured: MeasuredSpectra, fit: PipeFit) -> PipeFit:
    for _ in range(_STEPS):
        move, gain = fit.step()
        if gain < _tolerance(fit):
            break
        for share in (1.0, 0.3, 0.1):
            values = np.clip(fit.values + share * move, fit.family.lowest, fit.family.highest)
            trial = PipeFit.at(measured, fit.family, values, fit.distortion)
            if trial.cost < fit.cost:
                fit = trial
                break
        else:
            break
    return fit
