"""Likelihood ratios of steps and ramps that the filter does not know of (Willsky and Jones 1976).

Each test follows how much of its event the filter would have absorbed, so a slow leak is still seen
after the calibration has bent to it. Summed over onsets, and averaged over places and sizes, the
ratios are the statistic of Shiryaev and Roberts: it passes `1 / rate` at most at that rate.
"""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

import pipewarden as pw

STEPS = 8
"""A step is sought in each of this many last periods."""
_RAMPS, _RAMP_SPACING = 6, 12  # a ramp is sought from every twelfth period, up to 72 back
IS_RAMP = np.arange(STEPS + _RAMPS) >= STEPS
_RAMP_SHARE = 0.3  # of all events, before the readings are seen
_LOG_PRIOR = np.log(np.where(IS_RAMP, _RAMP_SHARE * _RAMP_SPACING, 1 - _RAMP_SHARE))
_RAMP_PERIODS = 30.0  # in which a ramp grows to the size of a step
_SCALES = np.array([1.0, 5.0, 25.0, 125.0])  # sizes range over orders of magnitude
_SCALE_SHARES = np.array([0.6, 0.3, 0.09, 0.01])
_SINGLE: Any = np.float32  # what is absorbed needs few digits, and updating it is most of the work


@attrs.frozen(eq=False)
class RatioBank:
    """The evidence for an event from each of the `onsets`, in every direction at once.

    A direction `v` is a vector of d outflow modes, sensor errors and a rise of all demands. For
    test i the size's best estimate is `v @ score[i] / (v @ information[i] @ v)`; a ramp's size is
    its growth in a period. `absorbed` (states, tests times d) is what the states have taken in per
    unit of size. A test that has not begun has an infinite onset.
    """

    onsets: pw.Array
    absorbed: pw.Array
    score: pw.Array
    information: pw.Array

    @classmethod
    def empty(cls, states: int, directions: int) -> RatioBank:
        """Return the tests before any has begun."""
        tests = len(IS_RAMP)
        absorbed = np.zeros((states, tests * directions), _SINGLE)
        sums = np.zeros((tests, directions)), np.zeros((tests, directions, directions))
        return cls(np.full(tests, np.inf), absorbed, *sums)

    def heights(self, now: int) -> pw.Array:
        """Return each event's mean size in a period, per unit."""
        return np.where(self.onsets <= now, np.where(IS_RAMP, now - self.onsets + 0.5, 1.0), 0.0)

    def restarted(self, now: int) -> RatioBank:
        """Give up the oldest tests for ones whose onset is this period."""
        fresh = np.arange(len(IS_RAMP)) == now % STEPS
        fresh[STEPS + now // _RAMP_SPACING % _RAMPS] = now % _RAMP_SPACING == 0
        return RatioBank(
            np.where(fresh, now, self.onsets),
            self.absorbed * np.repeat(~fresh, self.score.shape[1]),
            self.score * ~fresh[:, None],
            self.information * ~fresh[:, None, None],
        )

    def accumulate(
        self,
        now: int,
        signatures: pw.Array,
        jacobian: pw.Array,
        gain: pw.Array,
        innovation: pw.Array,
    ) -> RatioBank:
        """Add the evidence of whitened measurements."""
        if not (heights := self.heights(now)).any():
            return self
        left = np.kron(heights.astype(_SINGLE), signatures.astype(_SINGLE))
        left -= jacobian.astype(_SINGLE) @ self.absorbed
        by_test = np.stack(np.split(left, len(heights), axis=1), dtype=np.float64)
        return RatioBank(
            self.onsets,
            self.absorbed + gain.astype(_SINGLE) @ left,
            self.score + innovation @ by_test,
            self.information + by_test.transpose(0, 2, 1) @ by_test,
        )

    def without(self, direction: pw.Array) -> RatioBank:
        """Forget the evidence so far for an event along one direction, which is now explained."""
        shared = self.information @ direction
        share = shared / np.maximum(shared @ direction * (1 + 1e-6), 1e-300)[:, None]
        score = self.score - share * (self.score @ direction)[:, None]
        information = self.information - share[:, :, None] * shared[:, None, :]
        return attrs.evolve(self, score=score, information=information)

    def along(self, directions: pw.Array) -> tuple[pw.Array, pw.Array]:
        """Return the score (tests, columns) along columns of outflow modes, and its variance."""
        modes = slice(len(directions))
        shared = self.information[:, modes, modes] @ directions
        variances = np.einsum("tdc,dc->tc", shared, directions)
        return self.score[:, modes] @ directions, np.maximum(variances, 0.0)


def log_evidence(scores: pw.Array, variances: pw.Array, usual: pw.Array | float) -> pw.Array:
    """Return the log likelihood ratios, averaged over sizes from the `usual` one upwards.

    Each is weighted by the share of a period's events that its test stands for.
    """
    spreads = usual * np.where(IS_RAMP, 1 / _RAMP_PERIODS, 1.0)[:, None] * _SCALES[:, None, None]
    raised = 1 + spreads**2 * variances
    ratios = ((spreads * scores) ** 2 / raised - np.log(raised)) / 2
    top = ratios.max(axis=0)
    mixed = top + np.log(np.tensordot(_SCALE_SHARES, np.exp(ratios - top), 1))
    return np.asarray(mixed + _LOG_PRIOR[:, None])
