"""The state estimate of one snapshot, by Gauss-Newton steps on the demands and unknown levels."""

from __future__ import annotations

import contextlib

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import SteadyState
from pipewarden.capabilities.steady_state import Solution
from pipewarden_monitor.consistency.checks import Actuator, Checks
from pipewarden_monitor.consistency.residuals import (
    ErrorVariances,
    Signatures,
    normalised,
    precision,
)

SUSPICIOUS = 4.0
"""A normalised residual that noise reaches once in 16,000 times: worth a second look."""
_MOST_STEPS = 3  # demands move little, so the model is close to linear in them
_MOST_LEAK_STEPS = 8  # a leak on a thin spur starts where the head loss has next to no slope
_SETTLED = 10.0  # sigmas; what is left after a step this small is of second order
_DEMAND_RANGE = (-1.0, 3.0)  # a demand may vanish or rise fourfold, but not turn into a supply
_ROUNDING = 1e-9


@attrs.frozen(eq=False)
class BaselineFit:
    """What the baseline taught: factors by link and by node, each check's offset, and variances."""

    resistances: pw.Array
    shares: pw.Array
    offsets: pw.Array
    variances: ErrorVariances


@attrs.frozen(eq=False)
class Scan:
    """One row of readings in the checks's columns, with the demands (groups, nodes) expected then.

    `guesses` has a value for every column, to start from where a reading is missing or in doubt.
    """

    time: float
    demands: pw.Array
    values: pw.Array
    guesses: pw.Array

    def with_value(self, column: int, value: float, excluded: Exclusions) -> Scan:
        """Return this scan with another reading, or another guess for one that is not used."""
        values, guesses = self.values.copy(), self.guesses.copy()
        unused = column in excluded.gauges or np.isnan(values[column])
        (guesses if unused else values)[column] = value
        return attrs.evolve(self, values=values, guesses=guesses)


@attrs.frozen
class Exclusions:
    """What a fit must not rely on: `gauges` by column, the `curves` of pumps, nodes that `leak`.

    The flow meters in `imposed` set their pumps' flows in place of a curve.
    """

    gauges: frozenset[int] = frozenset()
    curves: frozenset[Actuator] = frozenset()
    leaks: frozenset[int] = frozenset()
    imposed: frozenset[int] = frozenset()

    def __or__(self, other: Exclusions) -> Exclusions:
        mine, theirs = (attrs.astuple(excluded, recurse=False) for excluded in (self, other))
        return Exclusions(*map(frozenset.union, mine, theirs))


@attrs.frozen(eq=False)
class StateFit:
    """A state estimate. `misfit` is `rᵀM⁻¹r`, and `worst` the largest normalised residual.

    `estimates` is what each column should read. `statistics` has one for each check, NaN if it
    cannot be made; that of a gauge in doubt compares its reading with the estimate made without it.
    `leaks` holds the flow and the statistic of each node in doubt.
    """

    scan: Scan
    solution: Solution
    signatures: Signatures
    residual: pw.Array
    seen: pw.Mask
    inverse: pw.Array
    misfit: float
    worst: float
    statistics: pw.Array
    estimates: pw.Array
    leaks: dict[int, tuple[float, float]]

    def leak_statistics(self) -> pw.Array:
        """Return the statistic of a further outflow at each node."""
        return normalised(self.signatures.demand, self.inverse, self.inverse @ self.residual)[0]


class StateEstimator:
    """Fits snapshots of one network with one checks of sensors."""

    def __init__(self, model: SteadyState, checks: Checks, calibration: BaselineFit) -> None:
        self.model, self.checks, self.calibration = model, checks, calibration
        self.tests = [checks.channels[column] for column in checks.tests]
        self.links = np.array([actuator.link for actuator in checks.actuators], dtype=np.intp)
        self.statuses = np.array([actuator.status for actuator in checks.actuators], dtype=np.intp)
        self.pumps = np.array(
            [bool(actuator.pump) for actuator in checks.actuators], dtype=np.bool_
        )

    def fit(self, scan: Scan, excluded: Exclusions) -> StateFit:
        """Return the best state, or raise `SolveError`.

        If it fits badly, the other choice is tried for each status that is missing and each tank
        that may or may not be full.
        """
        best = _GaussNewton(self, scan, excluded).solve()
        if best.worst > SUSPICIOUS:
            for column, value in self._choices(scan, excluded, best):
                with contextlib.suppress(pw.SolveError):
                    changed = best.scan.with_value(column, value, excluded)
                    other = _GaussNewton(self, changed, excluded).solve()
                    best = other if other.misfit < best.misfit else best
        return best

    def solve(self, scan: Scan) -> Solution:
        """Return the state for a scan's levels and statuses, with the demands as expected."""
        return _GaussNewton(self, scan, Exclusions()).solve_point()

    def _choices(self, scan: Scan, excluded: Exclusions, fit: StateFit) -> list[tuple[int, float]]:
        missing = self.statuses[np.isnan(scan.values[self.statuses])]
        choices = [(column, 1 - fit.estimates[column]) for column in missing]
        for column, tank in self.checks.tanks.items():
            level, noise = scan.values[column], self.checks.noise[column]
            bottom, top = tank.levels[[0, -1]]
            if column in excluded.gauges or np.isnan(level):
                choices += [(column, top), (column, bottom)]
            elif abs(level - top) < 2 * SUSPICIOUS * noise:
                choices.append((column, top - noise / 10 if level >= top - _ROUNDING else top))
        return choices


class _GaussNewton:
    """The fit of one scan. `point` holds what the network is solved for, by column."""

    def __init__(self, estimator: StateEstimator, scan: Scan, excluded: Exclusions) -> None:
        self.estimator, self.scan, self.excluded = estimator, scan, excluded
        checks = self.checks = estimator.checks
        self.groups = scan.demands * estimator.calibration.shares
        self.expected = self.groups.sum(axis=0)
        self.trusted = ~np.isnan(scan.values)
        self.trusted[list(excluded.gauges)] = False
        self.prior = np.where(self.trusted, scan.values, scan.guesses)
        self.point, self.change = self.prior.copy(), np.zeros(len(self.expected))
        # A tank that is guessed to be full or empty is taken to be so: no small step gets there.
        pinned = (self.prior == checks.limits).any(axis=0)
        self.free = ~(self.trusted | pinned)[checks.settings]
        self.leaks = np.array(sorted(excluded.leaks), dtype=np.intp)
        self.leak_variance = float(np.abs(self.expected).sum()) ** 2
        imposed = [column for column in sorted(excluded.imposed) if self.trusted[column]]
        self.given = [*checks.settings, *estimator.statuses, *imposed]

    def solve(self) -> StateFit:
        solution, tests = self.solve_point(), self.estimator.tests
        for _ in range(_MOST_LEAK_STEPS if len(self.leaks) else _MOST_STEPS):
            fit = self._step(solution)
            if fit.worst < SUSPICIOUS and not (self.free.any() or len(self.leaks)):
                break
            moves = np.abs(fit.solution.read(tests) - solution.read(tests))
            if not (moves > _SETTLED * self.checks.noise[self.checks.tests]).any():
                break
            solution = fit.solution
        return fit

    def solve_point(self) -> Solution:
        channels, values = self.checks.channels, self.point.tolist()
        return self.estimator.model.solve(
            self.expected + self.change,
            time=self.scan.time,
            boundary={channels[column]: values[column] for column in self.given},
            resistances=self.estimator.calibration.resistances,
        )

    def _effects(self, solution: Solution) -> Signatures:
        estimator, checks = self.estimator, self.checks
        slopes = solution.sensitivities(estimator.tests)
        demand, loss = _finite(slopes.demand), _finite(slopes.loss[:, estimator.links])
        start, end = estimator.model.layout.ends[estimator.links].T
        passing = solution.open[estimator.links]
        # What passes a link said to be shut is drawn at one end and delivered at the other.
        actuators = np.where(passing, loss, demand[:, start] - demand[:, end])
        settings = -_finite(slopes.boundary[:, : len(checks.settings)])
        return Signatures(
            demand=demand,
            nodes=demand * self.expected,
            groups=demand @ self.groups.T,
            links=_finite(slopes.resistance),
            faults=np.hstack([np.eye(len(demand)), settings, actuators]),
            erring=np.concatenate(
                [np.ones(len(checks.gauges), np.bool_), passing & estimator.pumps]
            ),
        )

    def _variances(self, signatures: Signatures) -> pw.Array:
        """Return the checks' variances, which are wide for what is unknown or in doubt."""
        checks = self.checks
        variances: pw.Array = self.estimator.calibration.variances.checks * signatures.erring
        first = len(checks.tests)
        variances[first + np.flatnonzero(self.free)] = (
            checks.spread[checks.settings[self.free]] ** 2
        )
        for actuator in self.excluded.curves:
            check = len(checks.gauges) + checks.actuators.index(actuator)
            if actuator.pump and signatures.erring[check]:
                variances[check] = np.median(actuator.pump.gains) ** 2
        return variances

    def _step(self, solution: Solution) -> StateFit:
        """Linearise, move to the best state on that line, and judge what is left there."""
        checks, calibration = self.checks, self.estimator.calibration
        signatures = self._effects(solution)
        variances, count = self._variances(signatures), len(checks.tests)
        covariance = calibration.variances.covariance(signatures, variances)
        leaking = signatures.demand[:, self.leaks]
        covariance += self.leak_variance * (leaking @ leaking.T)
        readings, model = self.scan.values[checks.tests], self._at_prior(solution, signatures)
        seen = self.trusted[checks.tests] & ~np.isnan(model)
        inverse = precision(covariance, seen)
        self._move(signatures, variances, inverse @ np.where(seen, readings - model, 0.0))

        solution = self.solve_point()
        model = self._at_prior(solution, signatures)
        residual = _finite(np.where(seen, readings - model, 0.0))
        weighted = inverse @ residual
        statistics, information = normalised(signatures.faults, inverse, weighted)
        worst = float(np.fmax.reduce(np.abs(statistics), initial=0.0))
        estimates = self._estimates(
            model + covariance @ weighted, variances * (weighted @ signatures.faults)
        )
        # The variance that is left of each gauge's reading, given all the others.
        left = variances * (1 - variances * information) + calibration.variances.checks
        left[:count] = np.diagonal(covariance) - (covariance * (covariance @ inverse)).sum(axis=1)
        self._compare(statistics, estimates, np.maximum(left, calibration.variances.checks))
        flows = self.leak_variance * (weighted @ leaking)
        # The covariance holds each leak's wide prior, so its flow is judged by what is left of it.
        known = self.leak_variance * normalised(leaking, inverse, weighted)[1]
        spreads = np.sqrt(self.leak_variance * np.maximum(1 - known, _ROUNDING**2))
        leaks = zip(flows, flows / spreads, strict=True)
        return StateFit(
            self.scan,
            solution,
            signatures,
            residual,
            seen,
            inverse,
            float(residual @ weighted),
            worst,
            statistics,
            estimates,
            dict(zip(self.leaks.tolist(), leaks, strict=True)),
        )

    def _at_prior(self, solution: Solution, signatures: Signatures) -> pw.Array:
        """Return the tests on the line through `solution`, followed back to the prior state."""
        checks = self.checks
        settings = slice(len(checks.tests), len(checks.gauges))
        errors = self.estimator.calibration.offsets * signatures.erring
        errors[settings] = np.where(
            self.free, (self.point - self.prior)[checks.settings], errors[settings]
        )
        return (
            solution.read(self.estimator.tests)
            + signatures.faults @ errors
            - signatures.demand @ self.change
        )

    def _estimates(self, tests: pw.Array, errors: pw.Array) -> pw.Array:
        """Return what each column should read: with its usual offset, but without its `errors`."""
        checks, estimates = self.checks, self.prior.copy()
        offsets = self.estimator.calibration.offsets[len(checks.tests) : len(checks.gauges)]
        estimates[checks.tests] = tests
        estimates[checks.settings] += offsets * self.free
        estimates[checks.gauges] -= errors[: len(checks.gauges)]
        return np.clip(estimates, checks.limits[0], checks.limits[1])

    def _compare(self, statistics: pw.Array, estimates: pw.Array, variances: pw.Array) -> None:
        """Put in the statistics of the readings that the fit did not use, or could not believe."""
        gauges, values = self.checks.gauges, self.scan.values
        impossible = (values < self.checks.limits[0]) | (values > self.checks.limits[1])
        unused = np.flatnonzero((impossible | ~self.trusted)[gauges])
        apart = (values - estimates)[gauges[unused]] / np.sqrt(variances[unused])
        own = np.where(np.isnan(apart), np.nan, statistics[unused])
        statistics[unused] = np.where(np.abs(own) > np.abs(apart), own, apart)

    def _move(self, signatures: Signatures, variances: pw.Array, weighted: pw.Array) -> None:
        checks, learnt = self.checks, self.estimator.calibration.variances
        change = (learnt.groups * (weighted @ signatures.groups)) @ self.groups
        change += learnt.node * (weighted @ signatures.nodes) * self.expected
        bounds = np.multiply.outer(_DEMAND_RANGE, self.expected)
        self.change = np.clip(change, bounds.min(axis=0), bounds.max(axis=0))
        self.change[self.leaks] += self.leak_variance * (
            weighted @ signatures.demand[:, self.leaks]
        )
        unused, columns = len(checks.tests) + np.flatnonzero(self.free), checks.settings[self.free]
        moved = self.prior[columns] - variances[unused] * (weighted @ signatures.faults[:, unused])
        low, high = checks.limits[:, columns]
        self.point[columns] = np.clip(
            moved, low + checks.noise[columns], high - checks.noise[columns]
        )


def _finite(values: pw.Array) -> pw.Array:
    """Put 0 for NaN, which is what a model gives for a sensor that is cut off."""
    return np.where(np.isnan(values), 0.0, values) if np.isnan(values.sum()) else values
