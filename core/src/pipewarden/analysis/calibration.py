"""Fitting the model to a period: its resistances, and each consumer's share of the demand."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden.analysis.hydraulics import CalibratedModel, Jacobian
from pipewarden.analysis.operating_points import HOUR, OperatingPoints
from pipewarden.analysis.priors import (
    COMMON_RESISTANCE,
    ErrorLevels,
    between_points,
    demand_gram,
    flat,
    gram,
    resistance_gram,
)
from pipewarden.analysis.snapshots import group_means

_FITTED_SNAPSHOTS = 8  # at each operating point; more would not beat the scatter of demand
_LINEARISED_SNAPSHOTS = 2
_MOST_STEPS = 7
_LONGEST_STEP = 0.7  # in the logarithm: losses are linear in a resistance, not in its logarithm
_SETTLED_STEP = 0.15
_LARGEST_LOGARITHM = 2.5
_SHARE_ERROR = 1.5  # in demand errors: a file's shares are less sure than one week against the next
_FREE_OFFSETS = 10.0  # a baseline takes offsets out, so it costs nothing to allow far larger ones
_OLD_LEAKS = 0.3  # of the demand: leaks that run throughout, which must not bend the resistances


def calibrated(
    model: CalibratedModel,
    points: OperatingPoints,
    measured: Array,
    reference: Mask,
    levels: ErrorLevels,
    groups: Array,
    *,
    shares: bool = True,
) -> CalibratedModel:
    """Fit resistances, and the consumers' `shares`, to the mean residual at each operating point.

    These are Gauss-Newton steps on Gaussian priors, in the dual form, which needs no matrix over
    pairs of nodes. Offsets, old leaks and errors of the patterns are allowed for but not kept.
    """
    samples = points.samples(reference, _FITTED_SNAPSHOTS)
    sample = np.concatenate(samples)
    point_of = np.repeat(np.arange(len(points)), [len(members) for members in samples])
    linearised = points.samples(reference, _LINEARISED_SNAPSHOTS)
    links, nodes = np.zeros(len(model.snapshots.model.layout.links)), np.zeros(len(model.shares))
    share_variance = shares * (_SHARE_ERROR * levels.demand) ** 2
    predicted, failures = model.predict(sample)
    for _ in range(_MOST_STEPS if levels.model or shares else 0):
        residuals = group_means(measured[sample] - predicted, point_of)
        residuals[:, model.measurements.balances] = np.nan
        jacobian = model.linearise(linearised)
        by_share = model.relocation(jacobian) * jacobian.demands[:, None, :]
        demands = demand_gram(by_share, groups)
        covariance = levels.model**2 * resistance_gram(jacobian) + share_variance * demands
        covariance += between_points(demands, levels.demand**2 * np.eye(len(points)))
        covariance += _nuisance(model, jacobian, levels, samples)
        innovation = residuals.ravel() + flat(jacobian.resistance) @ links + flat(by_share) @ nodes
        weights, known = np.zeros(len(innovation)), np.isfinite(innovation)
        weights[known] = np.linalg.solve(covariance[np.ix_(known, known)], innovation[known])

        by_link, by_node = weights @ flat(jacobian.resistance), weights @ flat(by_share)
        link_step = levels.model**2 * (by_link + COMMON_RESISTANCE**2 * by_link.sum()) - links
        node_step = share_variance * (by_node + groups @ (by_node @ groups)) - nodes
        length = max(np.abs(link_step).max(), np.abs(node_step).max())
        links, nodes = (
            (now + step / max(length / _LONGEST_STEP, 1.0)).clip(
                -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM
            )
            for now, step in ((links, link_step), (nodes, node_step))
        )
        trial = attrs.evolve(model, shares=np.exp(nodes), resistances=np.exp(links))
        predicted, new_failures = trial.predict(sample)
        if len(new_failures) > len(failures):
            break
        model = trial
        if length < _SETTLED_STEP:
            break
    return model


def _nuisance(
    model: CalibratedModel, jacobian: Jacobian, levels: ErrorLevels, samples: Sequence[Indices]
) -> Array:
    """Return the covariance of the mean residuals that calibration is not to explain."""
    measurements, sigmas = model.measurements, model.snapshots.roles.sigmas
    drawn, alone = model.drawn.mean(axis=0), np.eye(len(samples))
    counts = np.maximum(model.by_district(model.consumers), 1.0)
    old_leaks = (_OLD_LEAKS * drawn / np.sqrt(counts))[model.district_of] * model.consumers
    unmetered = drawn * [not district.closed for district in measurements.districts]
    own = np.zeros(len(measurements))
    own[measurements.tanks] = measurements.storage_noise(HOUR) ** 2
    noise = np.diag([1 / max(len(members), 1) for members in samples])
    return (
        gram(jacobian.sensor * _FREE_OFFSETS * levels.offsets(model))
        + gram(model.relocation(jacobian) * old_leaks)
        + between_points(gram(jacobian.consumption * unmetered), levels.demand**2 * (1 + alone))
        + between_points(gram(jacobian.sensor * sigmas), noise)
        + np.kron(alone, np.diag(own))
    )
