"""How a hole at each place would show in the residuals of the intact pipe."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities.frequency_response import ComplexArray
from pipewarden_transient_leak.fitting import PipeFit
from pipewarden_transient_leak.residuals import MeasuredSpectra, ParityResidual

_KEPT = 0.998  # The share of the signatures' energy that the reduced spectra hold.
_PER_RIPPLE = 12  # Places to a ripple of the finest echo, so that a peak loses under 4 % of itself.
_FAINT = 0.02  # A place this much weaker than the strong ones would only add false alarms.


def places_for(fit: PipeFit, measured: MeasuredSpectra) -> pw.Array:
    """Return places up to the last sensor, finely enough for the highest frequency."""
    last = max(float(channel.at) for channel in measured.channels)
    ripples = last * np.abs(measured.s).max() / (np.pi * fit["wave_speed"])
    return np.linspace(0, last, max(int(_PER_RIPPLE * ripples), 100) + 1)[1:-1]


@attrs.frozen(eq=False)
class LeakSignatures:
    """Each test's residual and `signatures` (places, length), clear of every nuisance."""

    places: pw.Array
    residuals: Sequence[ParityResidual]
    signatures: Sequence[pw.Array]

    @classmethod
    def of(cls, fit: PipeFit, measured: MeasuredSpectra) -> LeakSignatures:
        """Take them at an intact fit, leaving out the places where a hole would hardly show."""
        places = places_for(fit, measured)
        changes = fit.pipe.signature(measured.channels, measured.s, places)
        widening = np.sqrt(len(fit.residuals))
        residuals = [
            v.allowing(widening * s) for v, s in zip(fit.residuals, fit.slopes, strict=True)
        ]
        signatures = [residual.effect(changes) for residual in residuals]
        strength = _strength(signatures)
        shown = strength > _FAINT * np.quantile(strength, 0.9)
        if not shown.any():
            raise pw.InputError(
                "these sensors cannot tell a leak from the intact pipe. Check the model's head and "
                "flow, and put one sensor near each end."
            )
        return cls(places[shown], residuals, [g[shown] for g in signatures])

    @property
    def strength(self) -> pw.Array:
        """The score per m² of a hole at each place."""
        return _strength(self.signatures)

    @property
    def scores(self) -> pw.Array:
        """Each place's score over all tests, taking the noise as white."""
        pairs = zip(self.signatures, self.residuals, strict=True)
        return np.asarray(
            np.sum([g @ residual.vector for g, residual in pairs], axis=0) / self.strength
        )

    def reduced(
        self, noise: ComplexArray, rng: np.random.Generator
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """Return tests, noise records and signatures in the few dimensions where leaks show.

        Each test is turned so that its signatures come closest to those of the others, which leaves
        its noise white. Pairs of real dimensions make one complex one.
        """
        strength = self.strength[:, None]
        units = [g / strength for g in self.signatures]
        energies, patterns = np.linalg.eigh(np.sum([u @ u.T for u in units], axis=0))
        needed = int(np.sum(np.cumsum(energies) > (1 - _KEPT) * energies.sum()))
        size = min(needed + needed % 2, len(energies) // 2 * 2, self.residuals[0].checked)
        leading = patterns[:, -size:] * np.sqrt(np.maximum(energies[-size:], 0))
        tests, records, signatures = [], [], []
        for test, (residual, unit) in enumerate(zip(self.residuals, units, strict=True)):
            basis, _ = np.linalg.qr(unit.T @ patterns[:, -size:])
            left, _, right = np.linalg.svd(basis.T @ unit.T @ leading)
            turn = basis @ (left @ right)
            checked = residual.parity(noise[test :: len(units)])
            # A quiet record shows no error of the model, so each is given its own.
            shifts = rng.standard_normal((len(checked), len(turn) - residual.checked))
            records.append(np.hstack([checked, shifts]) @ turn)
            tests.append(residual.vector @ turn)
            signatures.append(self.signatures[test] @ turn)
        return (
            _as_complex(np.array(tests)),
            _as_complex(np.vstack(records)),
            _as_complex(np.mean(signatures, axis=0)),
        )


def _strength(signatures: Sequence[pw.Array]) -> pw.Array:
    return np.asarray(np.sqrt(sum(np.einsum("pk,pk->p", g, g) for g in signatures)))


def _as_complex(values: pw.Array) -> ComplexArray:
    return np.ascontiguousarray(values / np.sqrt(2)).view(np.complex128)
