"""Resistances that err by groups of like pipes, and how well a fit has determined them."""

from __future__ import annotations

import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.layout import Layout
from pipewarden.analysis.calibration import Fit, FitProblem, ResistancePrior
from pipewarden.analysis.priors import COMMON_RESISTANCE, regions

# All in model errors.
_GROUP_ERROR = 1.0
_REGION_ERROR = 0.5  # at each of two scales, and again within each group
_PIPE_ERROR = 0.7
_QUARTERS, _NEIGHBOURHOODS = 6, 24


def grouped_prior(layout: Layout, members: Array) -> ResistancePrior:
    """Let pipes err all together, by group, smoothly over the map, and each by itself.

    `members` (links, groups) is 1 where a link is of a group. A link in none stays as it is.
    """
    pipes = members.sum(axis=1, keepdims=True)
    quarters, neighbourhoods = (
        regions(layout, count)[layout.ends].mean(axis=1) * pipes
        for count in (_QUARTERS, _NEIGHBOURHOODS)
    )
    within = (members[:, :, None] * quarters[:, None, :]).reshape(len(pipes), -1)
    smooth = _REGION_ERROR * np.hstack([quarters, neighbourhoods, within])
    shared = np.hstack([COMMON_RESISTANCE * pipes, _GROUP_ERROR * members, smooth])
    return ResistancePrior(_PIPE_ERROR * pipes[:, 0], shared, np.zeros(len(pipes)))


def resistance_deviations(problem: FitProblem, fit: Fit, weights: Array) -> Array:
    """Return the deviation that is left to sums `weights` (sums, links) of log resistances."""
    together = problem.levels.model**2 * problem.prior.times(weights)
    return _left(fit, np.sum(together * weights, axis=1), fit.jacobian.resistance @ together.T)


def share_deviations(problem: FitProblem, fit: Fit) -> Array:
    """Return what the fit leaves of each node's deviation of share, from 0 to 1."""
    variances, covariances = problem.share_errors(fit.by_share)
    return np.asarray(_left(fit, variances, covariances) / np.sqrt(variances))


def offset_deviations(problem: FitProblem, fit: Fit) -> Array:
    """Return the deviation that the fit leaves to each channel's offset."""
    variances = problem.offset_errors(fit.model) ** 2
    return _left(fit, variances, fit.jacobian.sensor * variances)


def _left(fit: Fit, variances: Array, covariances: Array) -> Array:
    explained = np.sum(fit.whiten(covariances) ** 2, axis=0)
    return np.asarray(np.sqrt(np.maximum(variances - explained, 0.0)))
