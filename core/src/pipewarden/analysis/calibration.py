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
_UNSEEN_SCATTER = 0.3  # of a variance, in the directions that so few snapshots do not span
_MOST_STEPS = 7
_LONGEST_STEP = 0.7  # in the logarithm: losses are linear in a resistance, not in its logarithm
_SETTLED_STEP = 0.1
_LARGEST_LOGARITHM = 2.5
_SHARE_ERROR = 1.5  # in demand errors: a file's shares are less sure than one week against the next
_PATTERN_ERROR = 0.7  # in demand errors: of a share at one time of day
_FREE_OFFSETS = 3.0  # a baseline takes offsets out, so it costs little to allow larger ones
_OLD_LEAKS = 0.1  # of the demand: leaks that run throughout, which must not bend the resistances


def calibrated(
    model: CalibratedModel,
    points: OperatingPoints,
    measured: Array,
    reference: Mask,
    levels: ErrorLevels,
    groups: Array,
    *,
    shares: bool = True,
    patterns: bool = False,
) -> CalibratedModel:
    """Fit the resistances to the mean residual at each operating point.

    The consumers' `shares` are fitted too, and with `patterns` how these differ between the points.
    These are Gauss-Newton steps on Gaussian priors, in the dual form, which needs no matrix over
    pairs of nodes. Offsets and old leaks are allowed for but not kept.
    """
    samples = points.samples(reference, _FITTED_SNAPSHOTS)
    sample = np.concatenate(samples)
    point_of = np.repeat(np.arange(len(points)), [len(members) for members in samples])
    linearised = points.samples(reference, _LINEARISED_SNAPSHOTS)
    links = np.zeros(len(model.snapshots.model.layout.links))
    nodes = np.zeros((len(points), len(model.shares)))
    lasting = np.full((len(points), len(points)), (_SHARE_ERROR * levels.demand) ** 2)
    passing = (_PATTERN_ERROR * levels.demand) ** 2 * np.eye(len(points))
    predicted, failures = model.predict(sample)
    for _ in range(_MOST_STEPS if levels.model or shares else 0):
        each = measured[sample] - predicted
        each[:, model.measurements.balances] = np.nan
        residuals = group_means(each, point_of)
        jacobian = model.linearise(linearised)
        by_share = model.relocation(jacobian) * jacobian.demands[:, None, :]
        covariance = between_points(demand_gram(by_share, groups), lasting + passing)
        covariance += levels.model**2 * resistance_gram(jacobian)
        covariance += _nuisance(model, jacobian, levels, samples)
        covariance += _sampling_error(each - residuals[point_of], point_of)
        residuals += jacobian.resistance @ links + np.einsum("pkn,pn->pk", by_share, nodes)
        weights, known = np.zeros(residuals.shape), np.isfinite(residuals)
        inner = covariance[np.ix_(known.ravel(), known.ravel())]
        weights[known] = np.linalg.solve(
            inner + np.diag(1e-12 * np.diag(inner) + 1e-30), residuals[known]
        )

        by_link = weights.ravel() @ flat(jacobian.resistance)
        by_node = np.einsum("pk,pkn->pn", weights, by_share)
        by_node += by_node @ groups @ groups.T
        link_step = levels.model**2 * (by_link + COMMON_RESISTANCE**2 * by_link.sum()) - links
        node_step = (shares * lasting + patterns * passing) @ by_node - nodes
        length = max(np.abs(link_step).max(), np.abs(node_step).max())
        shortening = max(length / _LONGEST_STEP, 1.0)
        links = (links + link_step / shortening).clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)
        nodes = (nodes + node_step / shortening).clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)
        mean = nodes.mean(axis=0)
        trial = attrs.evolve(model, shares=np.exp(mean), resistances=np.exp(links))
        if patterns:
            trial = attrs.evolve(trial, patterns=np.exp(nodes - mean), points=points)
        predicted, new_failures = trial.predict(sample)
        if len(new_failures) > len(failures):
            break
        model = trial
        if length < _SETTLED_STEP:
            break
    return model


def _sampling_error(centred: Array, point_of: Indices) -> Array:
    """Return the covariance of each point's mean, so that an odd snapshot cannot bend the model."""
    from scipy.linalg import block_diag

    blocks = []
    for point in range(point_of.max() + 1):
        own = np.nan_to_num(centred[point_of == point])
        own /= np.sqrt(max(len(own) * (len(own) - 1), 1))
        # One swing that all gauges share must not hide the differences between them.
        main = np.linalg.svd(own / (np.linalg.norm(own, axis=0) + 1e-300), full_matrices=False).U[
            :, 0
        ]
        rest = np.sum((own - np.outer(main, main @ own)) ** 2, axis=0)
        blocks.append(own.T @ own + _UNSEEN_SCATTER * np.diag(rest))
    return np.asarray(block_diag(*blocks))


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
