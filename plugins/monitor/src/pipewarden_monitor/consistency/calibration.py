"""What normal readings teach: where the model is off, and how much everything varies."""

from __future__ import annotations

import attrs
import numpy as np
from scipy.linalg import solve

import pipewarden as pw
from pipewarden.capabilities import SteadyState
from pipewarden_monitor.consistency.checks import Checks
from pipewarden_monitor.consistency.estimator import BaselineFit, StateEstimator, StateFit
from pipewarden_monitor.consistency.residuals import ErrorVariances, precision
from pipewarden_monitor.consistency.scans import ScanSeries

_ROUNDS = 2  # the second linearises about the first one's calibration
_ITERATIONS = 15
_DAMPING = 0.7  # variances that overlap would swing about their values under full steps
_ROWS = (12, 300)  # the fewest and the most rows to learn from, as far as `_CELLS` allows
_CELLS = 8_000_000  # numbers in the stacked fits: 64 MB
_TAIL_DEGREES = 8.0  # of Student's law, so that a glitch in the baseline has little weight
_FIRST_DEMAND_ERROR = 0.1  # relative, like the next three; only a start for the iteration
_LEAST_ERROR = 0.002  # about what two solvers differ by
_MOST_DEMAND_ERROR = 1.0
_CURVE_ERROR = 0.02
_LARGEST_FACTOR = np.log(10)  # a model that is further off than this is wrong, not uncalibrated


@attrs.frozen(eq=False)
class _FitStack:
    """Fits stacked along a first axis.

    `columns` are the effects of the groups and the checks, with their variance where it is that of
    something `unknown`. `shared` holds the covariances of all nodes and of all links, per unit of
    their variance. `design` has the effect of each parameter that is calibrated.
    """

    residuals: pw.Array
    seen: pw.Mask
    columns: pw.Array
    erring: pw.Mask
    unknown: pw.Array
    shared: pw.Array
    design: pw.Array


def _entries(fit: StateFit, checks: Checks) -> tuple[pw.Array | pw.Mask, ...]:
    """Return one fit's part of each field of a sample."""
    signatures, groups = fit.signatures, fit.signatures.groups.shape[1]
    missing = np.isnan(fit.scan.values[checks.gauges]) * checks.spread[checks.gauges] ** 2
    unknown = np.pad(missing, (groups, len(checks.actuators)))
    erring = np.pad(signatures.erring, (groups, 0), constant_values=True) & (unknown == 0)
    shared = np.stack([part @ part.T for part in (signatures.nodes, signatures.links)])
    design = np.hstack([signatures.links, signatures.nodes, signatures.faults * erring[groups:]])
    columns = np.hstack([signatures.groups, signatures.faults])
    return fit.residual, fit.seen, columns, erring, unknown, shared, design


def _sample(estimator: StateEstimator, record: ScanSeries, rows: pw.Indices) -> _FitStack:
    entries = [_entries(fit, record.checks) for _, fit in record.fits(estimator, rows)]
    if 2 * len(entries) < len(rows):
        raise pw.SolveError(
            "the model cannot be solved for most of the normal readings. Look at it with "
            "`pipewarden check`, and at the sensors' units."
        )
    return _FitStack(*map(np.array, zip(*entries, strict=True)))


def _flat(variances: ErrorVariances) -> pw.Array:
    return np.concatenate([[variances.node, variances.link], variances.groups, variances.checks])


def _likeliest(
    sample: _FitStack, residuals: pw.Array, start: pw.Array, bounds: tuple[pw.Array, pw.Array]
) -> tuple[pw.Array, pw.Array]:
    """Return the variances, and each row's `M⁻¹` scaled down if the row is an outlier.

    Each step scales a variance by a power of the scatter shown over the scatter expected along its
    columns, which is 1 at the maximum of the likelihood. Rows are weighted as under Student noise.
    """
    shared, columns, variances = sample.shared.swapaxes(0, 1), sample.columns, start
    for _ in range(_ITERATIONS):
        own = variances[2:] * sample.erring + sample.unknown
        covariance = (columns * own[:, None]) @ columns.swapaxes(1, 2)
        inverse = precision(covariance + np.tensordot(variances[:2], shared, 1), sample.seen)
        weighted = (inverse @ residuals[..., None])[..., 0]
        misfits = (weighted * residuals).sum(axis=1)
        weights = (_TAIL_DEGREES + sample.seen.sum(axis=1)) / (_TAIL_DEGREES + misfits)
        weighted *= np.sqrt(weights)[:, None]
        shown = np.concatenate([
            np.einsum("ctij,tij->c", shared, weighted[:, :, None] * weighted[:, None]),
            ((weighted[:, None] @ columns)[:, 0] ** 2 * sample.erring).sum(axis=0),
        ])  # fmt: skip
        expected = np.concatenate([
            np.einsum("ctij,tij->c", shared, inverse),
            ((columns * (inverse @ columns)).sum(axis=1) * sample.erring).sum(axis=0),
        ])  # fmt: skip
        ratios = np.divide(
            shown, expected, out=np.ones(len(shown)), where=expected * variances > 1e-9
        )
        variances = np.clip(variances * np.maximum(ratios, 0.0) ** _DAMPING, *bounds)
    return variances, inverse * weights[:, None, None]


def _regression(
    design: pw.Array, targets: pw.Array, inverses: pw.Array, deviations: pw.Array
) -> pw.Array:
    """Return the posterior mean of coefficients with independent priors of these `deviations`."""
    diagonal = np.diagonal(inverses, axis1=1, axis2=2)
    jitter = np.eye(diagonal.shape[1]) * np.where(diagonal > 0, 1e-9 * diagonal, 1e-200)[..., None]
    roots = np.linalg.cholesky((inverses + inverses.swapaxes(1, 2)) / 2 + jitter).swapaxes(1, 2)
    matrix = (roots @ design).reshape(-1, len(deviations))
    matrix *= deviations
    wanted = (roots @ targets[..., None]).ravel()
    tall = len(matrix) > len(deviations)
    gram = matrix.T @ matrix if tall else matrix @ matrix.T
    gram[np.diag_indices_from(gram)] += 1 + 1e-12 * gram.diagonal().max()
    solved = solve(gram, matrix.T @ wanted if tall else wanted, assume_a="pos")
    coefficients: pw.Array = deviations * (solved if tall else matrix.T @ solved)
    return coefficients


def _improved(
    sample: _FitStack, known: BaselineFit, least: pw.Array, offsets: pw.Array, model_error: float
) -> BaselineFit:
    """Calibrate resistances, demand shares and offsets, and weigh what they leave."""
    groups = len(known.variances.groups)
    most = np.full(len(least), np.inf)
    most[: 2 + groups] = _MOST_DEMAND_ERROR**2
    variances, inverses = _likeliest(
        sample, sample.residuals, _flat(known.variances), (least, most)
    )
    design = sample.design
    before = np.concatenate([np.log(known.resistances), np.log(known.shares), known.offsets])
    targets = sample.residuals + design @ before
    factors = len(before) - len(offsets)
    after = _regression(
        design, targets, inverses, np.concatenate([np.full(factors, model_error), offsets])
    )
    after[:factors] = np.clip(after[:factors], -_LARGEST_FACTOR, _LARGEST_FACTOR)
    variances, _ = _likeliest(sample, targets - design @ after, variances, (least, most))
    resistances, shares = np.split(np.exp(after[:factors]), [len(known.resistances)])
    learnt = ErrorVariances(
        variances[0], variances[2 : 2 + groups], variances[1], variances[2 + groups :]
    )
    return BaselineFit(resistances, shares, after[factors:], learnt)


def learn(
    model: SteadyState, record: ScanSeries, rows: pw.Indices, model_error: float
) -> StateEstimator:
    """Return an estimator calibrated on a sample of these rows, which are known to be normal."""
    checks, layout = record.checks, model.layout
    affordable = _CELLS // (
        len(checks.tests) * (len(layout.nodes) + len(layout.links) + 20 * len(checks.tests))
    )
    count = min(len(rows), int(np.clip(affordable, *_ROWS)))
    # Golden-ratio steps cover the rows evenly, and fall in with no daily or weekly rhythm.
    spots = (np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 * len(rows)).astype(np.intp)
    chosen = rows if count == len(rows) else rows[np.unique(spots)]

    lifts = np.array([np.median(a.pump.gains) if a.pump else 0.0 for a in checks.actuators])
    noise = checks.noise[checks.gauges]
    finest = np.concatenate([noise, _LEAST_ERROR * lifts / 10]) ** 2
    least = np.concatenate([np.full(2 + record.groups, _LEAST_ERROR**2), finest])
    offsets = np.concatenate(
        [np.maximum(10 * noise, 0.1 * checks.spread[checks.gauges]), model_error * lifts]
    )
    first = ErrorVariances(
        _FIRST_DEMAND_ERROR**2,
        np.full(record.groups, _FIRST_DEMAND_ERROR**2),
        (model_error / 4) ** 2 + _LEAST_ERROR**2,
        np.concatenate([2 * noise, _CURVE_ERROR * lifts]) ** 2,
    )
    known = BaselineFit(np.ones(len(layout.links)), np.ones(len(layout.nodes)), 0 * offsets, first)
    for _ in range(_ROUNDS):
        sample = _sample(StateEstimator(model, checks, known), record, chosen)
        known = _improved(sample, known, least, offsets, model_error)
        del sample  # It is the largest thing in memory, and the next is about to be made.
    return StateEstimator(model, checks, known)
