"""The spectrum of the sensors' noise, from an autoregression on the quiet record."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities.frequency_response import ComplexArray

_LONGEST_MEMORY = 24  # Lags: enough for a dozen peaks in the spectrum.
_READINGS_PER_TAP = 20  # With fewer, the filter would be fitted to chance.


@attrs.frozen(eq=False)
class Autoregression:
    """A filter `taps` (lags, sensors, sensors) that makes the noise white, of unit variance.

    `freedom` is about the degrees of freedom with which it knows the power at one frequency.
    """

    taps: pw.Array
    freedom: float

    @classmethod
    def fitted(cls, runs: Sequence[pw.Array]) -> Autoregression:
        """Solve the Yule–Walker equations, with the order chosen by Hannan and Quinn (1979)."""
        count, width = sum(map(len, runs)), runs[0].shape[1]
        scale = np.concatenate(runs).std(axis=0)
        most = min(_LONGEST_MEMORY, count // (_READINGS_PER_TAP * width), min(map(len, runs)) - 1)
        lagged = np.array(
            [sum(run[lag:].T @ run[: len(run) - lag] for run in runs) for lag in range(most + 1)]
        ) / (count * np.outer(scale, scale))
        lags = np.subtract.outer(np.arange(most + 1), np.arange(most + 1))
        blocks = lagged[np.abs(lags)]
        blocks = np.where((lags > 0)[..., None, None], blocks, blocks.swapaxes(2, 3))
        # Block row p of the inverse Cholesky factor is the whitening filter of order p.
        root = np.linalg.cholesky(blocks.swapaxes(1, 2).reshape((most + 1) * width, -1))
        left = 2 * np.log(root.diagonal()).reshape(-1, width).sum(axis=1)
        penalty = 2 * np.log(np.log(count)) * width**2 / count
        order = int(np.argmin(left + penalty * np.arange(most + 1)))
        size = (order + 1) * width
        row = np.linalg.inv(root[:size, :size])[-width:]
        taps = row.reshape(width, order + 1, width).swapaxes(0, 1)[::-1] / scale
        # The filter was fitted to these very values, so it leaves more of fresh ones (Akaike 1969).
        taps *= np.sqrt((count - order * width) / (count + order * width))
        return cls(taps, count / (1 + order * width))

    def whitener(self, cycles: pw.Array) -> ComplexArray:
        """Return the filter's response (frequencies, sensors, sensors) at these cycles per step."""
        delays = np.exp(-2j * np.pi * np.outer(cycles, np.arange(len(self.taps))))
        return np.asarray(np.tensordot(delays, self.taps, axes=1))
