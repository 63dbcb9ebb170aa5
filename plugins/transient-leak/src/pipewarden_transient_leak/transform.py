"""From traces to spectra, for a pipe that still rings when the record ends.

A discrete Fourier transform joins the end of a record to its start, and the jump looks like a leak.
What one sensor reads depends on what the others read within one travel time, no more. So with a
pause of two travel times after the record, some filling of the pause makes the periodic record obey
the model exactly. That filling is left unknown, like any other gap.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import attrs
import numpy as np
from scipy import fft, ndimage

import pipewarden as pw
from pipewarden.capabilities import FrequencyResponse
from pipewarden.capabilities.frequency_response import ComplexArray
from pipewarden.limits import require_within
from pipewarden_transient_leak.noise import Autoregression
from pipewarden_transient_leak.residuals import MeasuredSpectra, SensorErrors
from pipewarden_transient_leak.traces import Traces, too_little_noise

_PAUSE, _TAILS = 2.1, 8  # Travel times, and steps for the tails of delays between two samples.
_CLEAR = 50  # Power for each sensor, 25 times that of noise, at which an echo could still show.
_FEWEST_RESONANCES = 6  # Fewer could not place a leak, however weak the transient is.
_MOST_RECORDS = 1000  # More no longer improve the covariance.
_MOST_CELLS = 50_000_000


@attrs.frozen(eq=False)
class Transform:
    """The lowest `bins` frequencies, without zero, of a period of `size` steps.

    White noise of unit variance keeps that variance in each real and each imaginary part.
    """

    step: float
    size: int
    bins: int

    @classmethod
    def covering(cls, traces: Traces, travel: float) -> Transform:
        """Make room for the longest test and the pause."""
        pause = math.ceil(_PAUSE * travel / traces.step) + _TAILS
        size = fft.next_fast_len(max(len(test.values) for test in traces.tests) + pause, real=True)
        most = min(int(traces.highest * size * traces.step), (size - 1) // 2)
        return cls(traces.step, size, most)

    def audible(self, traces: Traces, noise: Autoregression, travel: float) -> Transform:
        """Leave out the frequencies above the last at which a test stands clear of the noise."""
        # Differences have no jump at the end of the record, which would spread to all frequencies.
        slopes = np.array([self(np.diff(test.values, axis=0)) for test in traces.tests])
        heard = np.abs((noise.whitener(self.cycles) @ slopes[..., None])[..., 0]) ** 2
        power = heard.sum(axis=2).mean(axis=0) / (2 * np.sin(np.pi * self.cycles)) ** 2
        per_resonance = math.ceil(self.size * self.step / (2 * travel))
        clear = ndimage.uniform_filter1d(power, per_resonance) > _CLEAR * slopes.shape[-1]
        last = int(np.flatnonzero(clear).max(initial=0)) + per_resonance
        return attrs.evolve(
            self, bins=min(max(last, _FEWEST_RESONANCES * per_resonance), self.bins)
        )

    @property
    def cycles(self) -> pw.Array:
        """The frequencies in cycles per step."""
        return np.arange(1, self.bins + 1) / self.size

    def __call__(self, values: pw.Array) -> ComplexArray:
        """Turn (..., times, sensors) into (..., frequencies, sensors)."""
        spectra = fft.rfft(values, self.size, axis=-2)[..., 1 : self.bins + 1, :]
        return np.asarray(spectra * math.sqrt(2 / self.size), dtype=np.complex128)

    def inverse(self, spectra: ComplexArray) -> pw.Array:
        """Turn (frequencies, sensors) into one period, shape (times, sensors)."""
        padded = np.vstack([np.zeros_like(spectra[:1]), spectra])
        return np.asarray(fft.irfft(padded, self.size, axis=0) * math.sqrt(self.size / 2))

    def unknowns(self, gap_sd: pw.Array) -> ComplexArray:
        """Return independent spectra that values with these standard deviations could add."""
        at = np.flatnonzero(gap_sd)
        turns = np.exp(-2j * np.pi * np.arange(self.size) / self.size)
        impulses = turns[np.outer(at, np.arange(1, self.bins + 1)) % self.size]
        flat = (impulses * (gap_sd[at, None] * math.sqrt(2 / self.size))).view(np.float64)
        # Neighbouring values have nearly the same low frequencies, so far fewer spectra will do.
        strengths, mixtures = np.linalg.eigh(flat @ flat.T)
        kept = mixtures[:, strengths > 1e-14 * strengths[-1]]
        return np.asarray(kept.T @ flat).view(np.complex128)


def transform_tests(
    traces: Traces, transform: Transform, noise: Autoregression, errors: SensorErrors
) -> MeasuredSpectra:
    """Transform the tests, and what is not known of them."""
    longest = max(len(test.values) for test in traces.tests)
    values = np.array(
        [np.pad(t.values, ((0, longest - len(t.values)), (0, 0)), "edge") for t in traces.tests]
    )
    surge = np.abs(values).max(axis=(0, 1))
    shared: dict[bytes, ComplexArray] = {}
    unknowns = []
    for test in traces.tests:
        gap_sd = np.ones((transform.size, len(surge)))
        gap_sd[: len(test.values)] = test.gap_sd / surge
        require_within(
            int(np.count_nonzero(gap_sd)) * 2 * transform.bins * len(surge),
            _MOST_CELLS,
            "numbers for the gaps of a test",
            "Use fewer sensors, a lower max_frequency or a shorter record.",
        )
        for column in gap_sd.T:
            if column.tobytes() not in shared:
                shared[column.tobytes()] = transform.unknowns(column)
        unknowns.append(
            [10 * size * shared[c.tobytes()] for size, c in zip(surge, gap_sd.T, strict=True)]
        )

    def distortion(pipe: FrequencyResponse) -> tuple[ComplexArray, Mapping[str, ComplexArray]]:
        own, slopes = pipe.distortion(traces.channels, traces.step, values)
        return transform(own), {name: transform(slope) for name, slope in slopes.items()}

    s = 2j * np.pi * transform.cycles / traces.step
    whitener = noise.whitener(transform.cycles)
    return MeasuredSpectra(
        traces.channels, s, whitener, transform(values), unknowns, distortion, errors
    )


def noise_records(traces: Traces, transform: Transform) -> ComplexArray:
    """Cut the quiet stretches into pieces as long as a test, and transform each."""
    length = max(len(test.values) for test in traces.tests)
    pieces = [
        run[first : first + length]
        for run in traces.quiet
        for first in range(0, len(run) - length + 1, length)
    ]
    if not pieces:
        raise too_little_noise(length * traces.step)
    return transform(np.array(pieces[:_MOST_RECORDS]))
