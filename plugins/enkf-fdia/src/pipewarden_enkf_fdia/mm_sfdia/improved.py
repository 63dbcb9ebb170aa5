"""Our improvements to MM-SFDIA, each of which docs/methods/mm-sfdia.md gives a reason for."""

from __future__ import annotations

import numpy as np

import pipewarden as pw
from pipewarden_enkf_fdia.filtering import SAME_STEP, whitener
from pipewarden_enkf_fdia.mm_sfdia.published import FilterBank, moments

SHORTEST_WINDOW = 20
"""With the paper's 5 values, a mean that is low by chance locks a healthy sensor out."""
_GROSS = 5.0
"""The standard score that stands in for a threshold that has no history yet."""
_NOTABLE = 3.0
"""An adaptive threshold flags no standard score under this, and a lasting fault stays above it."""
STALL_RATE = 1e-8
"""False freezes per sensor and reading: with 63 sensors every 10 s, one in half a year."""
_SLIGHT, _LARGEST_SLIGHT = 0.3, 0.1
"""Unseen manoeuvres move a reading by these sigmas a step, and are this share of a full one."""
_RENEWAL_ROWS = 30
"""The disturbances depend on the state, which changes little in so many rows."""
_NUDGE = 1e-4


class ImprovedFilterBank(FilterBank):
    """Learns boundary values and friction, allows manoeuvres, and isolates one fault at a time."""

    lasting, hold = 3, 5

    def _begin(self, guess: tuple[pw.Array, pw.Array]) -> None:
        state, spread = guess
        self._together = self.groups[:, None] == self.groups
        self._M = max(len(np.unique(self.groups)), 2)
        self.X = state[:, None] + spread @ self.draw(spread.shape[1])
        self._seconds_disturbed = 0.0
        # Later states are too rough with process noise to tell the error of the grid.
        self.R = self.variances(state)

    def _forecast(self, seconds: float) -> None:
        uneven = abs(seconds - self._seconds_disturbed) > SAME_STEP * seconds
        if uneven or self.progress.row % _RENEWAL_ROWS == 0:
            self._renew_disturbances(seconds)
        disturbed = self.X + self._causes @ self.draw(self._causes.shape[1])
        self.X = self.model.advance(disturbed, seconds)
        # Noise on a value that no reading corrects would pile up until its fault is lost in it.
        self.X += (self.sqrt_Q * (self.flagged_for == 0)) @ self.draw(len(self.R))

    def _renew_disturbances(self, seconds: float) -> None:
        """Take the model's noise, and add manoeuvres too slight for the sensors to make out."""
        x = self.X.mean(axis=1, keepdims=True)
        unforeseen = self.model.disturbances(x[:, 0], seconds, self.model_error)
        later = self.model.advance(np.hstack([x, x + _NUDGE * unforeseen.manoeuvres]), seconds)
        self._manoeuvres = (later[:, 1:] - later[:, :1]) / _NUDGE
        effects = np.abs(self.matrix @ self._manoeuvres).max(axis=0)
        slight = unforeseen.manoeuvres * _SLIGHT / np.maximum(effects, _SLIGHT / _LARGEST_SLIGHT)
        self._causes, self._seconds_disturbed = np.hstack([unforeseen.noise, slight]), seconds

    def _update(self, y: pw.Array, seconds: float) -> tuple[pw.Array, pw.Mask]:
        x, _, HPH = moments(self.X, self.matrix)
        innovations = y - self.matrix @ x
        faulty, xi = self._isolate(innovations, HPH)
        new = faulty & (self.flagged_for < self.lasting)
        if self._seconds_disturbed:
            if new.any() and self._admit_manoeuvre(innovations, HPH, faulty):
                faulty &= ~new
            else:
                self.threshold.learn(xi, ~faulty & ~np.isnan(y))
        return self.accommodate(y, faulty), faulty

    def _isolate(self, innovations: pw.Array, HPH: pw.Array) -> tuple[pw.Mask, pw.Array]:
        """Return the flags and ξ.

        The worst sensor of each local filter is flagged and the rest judged again without it, as it
        drags its neighbours' estimates along.
        """
        gamma = self.threshold.gamma()
        sticky = np.where(self.flagged_for, _GROSS, np.inf)
        sticky[self.flagged_for >= self.lasting] = _NOTABLE
        faulty, unused = np.zeros(len(gamma), dtype=np.bool_), np.isnan(innovations)
        while True:
            known = np.where(unused, 0.0, innovations)
            white = whitener(HPH * self._together, self.R, unused)
            weights = white.T @ (white @ known)
            # Equation 22 in closed form, as the local filters share one forecast.
            xi = np.abs(known - self.R * weights) * np.sqrt(self._M - 1) / self._M
            scores = np.abs(weights) / np.linalg.norm(white, axis=0)
            over = ~unused & np.where(np.isinf(gamma), scores > _GROSS, xi > gamma)
            if self.threshold.fixed is None:
                over = ~unused & (scores > np.where(over, _NOTABLE, sticky))
            if not over.any():
                return faulty, xi
            rivals = self._together * (scores * (over | (scores > _GROSS)))
            worst = (scores >= rivals.max(axis=1)) & (self._together & over).any(axis=1) & ~unused
            faulty |= worst
            unused |= worst

    def _admit_manoeuvre(self, innovations: pw.Array, HPH: pw.Array, faulty: pw.Mask) -> bool:
        """Spread the ensemble along a manoeuvre if that explains more than the new flags do."""
        missing = np.isnan(innovations) | (faulty & (self.flagged_for >= self.lasting))
        known = np.where(missing, 0.0, innovations)
        white = whitener(HPH, self.R, missing)
        whitened, traces = white @ known, white @ self.matrix @ self._manoeuvres
        unflagged = whitener(HPH, self.R, missing | faulty) @ known
        by_faults = whitened @ whitened - unflagged @ unflagged
        by_faults -= _GROSS * (np.sum(faulty & ~missing) - 1)
        evidence, information = whitened @ traces, (traces**2).sum(axis=0) + 1
        better = evidence**2 / information > max(by_faults, _NOTABLE**2)
        if better.any():
            sizes = (evidence / information)[better]
            self.X += self._manoeuvres[:, better] * sizes @ self.draw(len(sizes))
        return bool(better.any())
