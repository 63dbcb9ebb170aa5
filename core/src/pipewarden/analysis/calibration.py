"""Fitting the model to a period: its resistances, and each consumer's share of the demand."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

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
)
from pipewarden.analysis.snapshots import group_means

_FITTED_SNAPSHOTS = 8  # at each operating point; more would not beat the scatter of demand
_LINEARISED_SNAPSHOTS = 2
_UNSEEN_SCATTER = 0.3  # of a variance, in the directions that so few snapshots do not span
_MOST_STEPS = 5
_LONGEST_STEP = 0.7  # in the logarithm: losses are linear in a resistance, not in its logarithm
_SETTLED_STEP = 0.2
_LARGEST_LOGARITHM = 2.5
_SHARE_ERROR = 1.5  # in demand errors: a file's shares are less sure than one week against the next
_PATTERN_ERROR = 0.7  # in demand errors: of a share at one time of day
_FREE_OFFSETS = 3.0  # a baseline takes offsets out, so it costs little to allow larger ones
_PRIOR_SHARES = (1.0, 0.3, 0.1, 0.03)  # of a variance
_DOUBT = 0.5  # deviance for each factor e by which a variance shrinks: few gauges say little
_MISFITS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)  # in sigmas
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
    Offsets and old leaks are allowed for but not kept.
    """
    if not (levels.model or shares):
        return model
    prior = ResistancePrior.independent(len(model.snapshots.model.layout.links))
    problem = FitProblem(points, measured, reference, levels, groups, prior, shares, patterns)
    return problem.solve(model).model


@attrs.frozen(eq=False)
class ResistancePrior:
    """How the logarithms of the resistances err, in model errors.

    Each link has its `own` standard deviation, and `shared` (links, causes) is the effect of the
    errors that links have in common. Their `mean` is 0 where the file is believed.
    """

    own: Array
    shared: Array
    mean: Array

    @classmethod
    def independent(cls, links: int) -> ResistancePrior:
        """Let each link err by itself, and all of them by one factor."""
        return cls(np.ones(links), np.full((links, 1), COMMON_RESISTANCE), np.zeros(links))

    def times(self, weights: Array, share: float = 1.0) -> Array:
        """Multiply weights (..., links) by the covariance, with a `share` of its shared part."""
        return np.asarray(weights * self.own**2 + share * weights @ self.shared @ self.shared.T)


@attrs.frozen(eq=False)
class Fit:
    """A fitted `model`, and the linear problem of its last step.

    `residuals` (points, k) are what the model of the prior would leave if all were linear, and
    `covariance` is theirs, stacked. `by_share` (points, k, nodes) is the effect of each share.
    """

    model: CalibratedModel
    jacobian: Jacobian
    by_share: Array
    residuals: Array
    covariance: Array

    @cached_property
    def known(self) -> Mask:
        """Which of the stacked residuals there are."""
        return np.isfinite(self.residuals).ravel()

    @cached_property
    def known_covariance(self) -> Array:
        """The covariance of those, kept clear of rounding."""
        inner = self.covariance[np.ix_(self.known, self.known)]
        return np.asarray(inner + np.diag(1e-12 * np.diag(inner) + 1e-30))

    @cached_property
    def _root(self) -> Array:
        return np.asarray(np.linalg.cholesky(self.known_covariance))

    def widened(self, covariance: Array) -> Fit:
        """Return the same problem with a further stacked covariance."""
        return attrs.evolve(self, covariance=self.covariance + covariance)

    def whiten(self, effects: Array) -> Array:
        """Bring effects (points, k, causes) to where the residuals are standard normal."""
        from scipy.linalg import solve_triangular

        known = flat(effects)[self.known]
        return np.asarray(solve_triangular(self._root, known, lower=True, check_finite=False))

    @property
    def surprise(self) -> float:
        """The squared length of the whitened residuals: about their number, if the priors hold."""
        return float(np.sum(self.whiten(self.residuals[:, :, None]) ** 2))

    @property
    def deviance(self) -> float:
        """Minus twice the log probability of the residuals, but for a constant."""
        return self.surprise + 2 * float(np.log(np.diag(self._root)).sum())


@attrs.frozen(eq=False)
class FitProblem:
    """What `calibrated` fits, with the `prior` and the effort left open.

    Up to `snapshots` of the `reference` period are used at each point, and derivatives are
    averaged over `linearised` of them. If it `learns_errors`, the readings also decide how much no
    resistance or demand can explain, how far pipes err together, and how large offsets are.
    """

    points: OperatingPoints
    measured: Array
    reference: Mask
    levels: ErrorLevels
    groups: Array
    prior: ResistancePrior
    shares: bool = True
    patterns: bool = False
    snapshots: int = _FITTED_SNAPSHOTS
    steps: int = _MOST_STEPS
    linearised: int = _LINEARISED_SNAPSHOTS
    learns_errors: bool = False

    def solve(self, model: CalibratedModel) -> Fit:
        """Take Gauss-Newton steps on the Gaussian priors, from a model that is at their mean.

        They are in the dual form, which needs no matrix over pairs of nodes.
        """
        points, levels, groups, prior = self.points, self.levels, self.groups, self.prior
        samples = points.samples(self.reference, self.snapshots)
        sample = np.concatenate(samples)
        point_of = np.repeat(np.arange(len(points)), [len(members) for members in samples])
        linearised = points.samples(self.reference, self.linearised)
        links, nodes = np.zeros(len(prior.own)), np.zeros((len(points), len(model.shares)))
        lasting = np.full((len(points), len(points)), (_SHARE_ERROR * levels.demand) ** 2)
        passing = (_PATTERN_ERROR * levels.demand) ** 2 * np.eye(len(points))
        predicted, failures = model.predict(sample)
        for _ in range(self.steps):
            each = self.measured[sample] - predicted
            each[:, model.measurements.balances] = np.nan
            residuals = group_means(each, point_of)
            jacobian = model.linearise(linearised)
            by_share = model.relocation(jacobian) * jacobian.demands[:, None, :]
            covariance = between_points(demand_gram(by_share, groups), lasting + passing)
            shared = gram(jacobian.resistance @ prior.shared)
            covariance += levels.model**2 * (gram(jacobian.resistance * prior.own) + shared)
            covariance += _nuisance(model, jacobian, levels, samples)
            covariance += _sampling_error(each - residuals[point_of], point_of)
            residuals += jacobian.resistance @ links + np.einsum("pkn,pn->pk", by_share, nodes)
            fit = step = Fit(model, jacobian, by_share, residuals, covariance)
            share = 1.0
            if self.learns_errors:
                fit = _with_misfit(fit)
                step = _with_trust(fit, gram(jacobian.sensor * self.offset_errors(model)))[0]
                step, share = _with_trust(step, levels.model**2 * shared)
            weights, known = np.zeros(residuals.shape), np.isfinite(residuals)
            weights[known] = np.linalg.solve(step.known_covariance, residuals[known])

            by_link = weights.ravel() @ flat(jacobian.resistance)
            by_node = np.einsum("pk,pkn->pn", weights, by_share)
            by_node += by_node @ groups @ groups.T
            link_step = levels.model**2 * prior.times(by_link, share) - links
            node_step = (self.shares * lasting + self.patterns * passing) @ by_node - nodes
            length = max(np.abs(link_step).max(), np.abs(node_step).max())
            shortening = max(length / _LONGEST_STEP, 1.0)
            links = (links + link_step / shortening).clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)
            nodes = (nodes + node_step / shortening).clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)
            mean = nodes.mean(axis=0)
            trial = attrs.evolve(model, shares=np.exp(mean), resistances=np.exp(prior.mean + links))
            if self.patterns:
                trial = attrs.evolve(trial, patterns=np.exp(nodes - mean), points=points)
            if length < _SETTLED_STEP:
                return attrs.evolve(fit, model=trial)
            predicted, new_failures = trial.predict(sample)
            if len(new_failures) > len(failures):
                break
            model = trial
        return attrs.evolve(fit, model=model)

    def share_errors(self, by_share: Array) -> tuple[Array, Array]:
        """Return the variance of each node's log share, and its covariance with the residuals."""
        variance = (_SHARE_ERROR * self.levels.demand) ** 2
        together = by_share + by_share @ self.groups @ self.groups.T
        return variance * (1 + np.sum(self.groups**2, axis=1)), variance * together

    def offset_errors(self, model: CalibratedModel) -> Array:
        """Return the standard deviation that each channel's offset has beforehand."""
        return _FREE_OFFSETS * self.levels.offsets(model)


def _with_misfit(fit: Fit) -> Fit:
    """Add the errors of the gauges and tanks at each point that make the residuals most probable.

    Without them, a model of a real network would be bent far to explain what it cannot.
    """
    measurements, roles = fit.model.measurements, fit.model.snapshots.roles
    for rows, noise in (
        (measurements.tanks, measurements.storage_noise(HOUR)),
        (measurements.gauges, roles.sigmas[roles.gauges]),
    ):
        errors = np.zeros(fit.residuals.shape)
        errors[:, rows] = noise
        sizes = _MISFITS if len(noise) else ()
        wider = [fit.widened(np.diag((size * errors.ravel()) ** 2)) for size in sizes]
        fit = min([fit, *wider], key=lambda one: one.deviance)
    return fit


def _with_trust(fit: Fit, prior: Array) -> tuple[Fit, float]:
    """Shrink a `prior` part of the covariance as far as makes the residuals most probable.

    A model that is nearly right is then not bent to explain its loggers' offsets, nor the reverse.
    """
    narrower = {share: fit.widened((share - 1) * prior) for share in _PRIOR_SHARES}
    share = min(narrower, key=lambda share: narrower[share].deviance - _DOUBT * np.log(share))
    return narrower[share], share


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
