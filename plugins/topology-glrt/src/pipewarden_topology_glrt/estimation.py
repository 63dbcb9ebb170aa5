"""The maximum likelihood state of one topology (Wang and Blum, eq. 35), by Gauss–Newton.

The model's sparse solver keeps every iterate on the network's equations, and its adjoint gives the
Jacobian. Each step is solved in the space of the sensors, which are far fewer than the unknowns:
with G the whitened Jacobian and r the innovation, x = Gᵀ(I + GGᵀ)⁻¹r.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dpotrs, dtrtrs

import pipewarden as pw
from pipewarden.capabilities.steady_state import Solution
from pipewarden_topology_glrt.priors import InputLayout, InputPrior
from pipewarden_topology_glrt.valves import BELIEVED, Changes, Valves

_HALVINGS = 5  # A step that fails even at a sixteenth of its length points the wrong way.
TOLERANCE, _RELATIVE_TOLERANCE = 1e-3, 1e-5  # Gains in cost far below any threshold.
_LARGEST_LOG_FACTOR = 10.0  # A resistance 20,000 times off means that the iteration diverges.
_LIGHT, _NEARLY_IDLE = 0.3, 0.9  # Cuts in demand, which halve and all but remove the losses.


@attrs.frozen(eq=False)
class Unknowns:
    """Values of the unknowns: those `shared` by all snapshots, and each one's `own`."""

    shared: pw.Array
    own: tuple[pw.Array, ...]

    def towards(self, other: Unknowns, share: float) -> Unknowns:
        """Return the point that lies this share of the way to another."""
        own = tuple(a + share * (b - a) for a, b in zip(self.own, other.own, strict=True))
        return Unknowns(self.shared + share * (other.shared - self.shared), own)


@attrs.frozen(eq=False, slots=False)
class TopologyProblem:
    """Snapshots to be fitted, under any topology. Those of a baseline come last."""

    valves: Valves
    roles: InputLayout
    priors: tuple[InputPrior, ...]

    @cached_property
    def judged(self) -> pw.Mask:
        """Which snapshots are not from the baseline."""
        return np.array([not prior.normal for prior in self.priors])

    @cached_property
    def values(self) -> pw.Array:
        """What the testing sensors read, (snapshots, sensors)."""
        return np.array([prior.values for prior in self.priors])

    @cached_property
    def weights(self) -> pw.Array:
        """One over the standard error of each of `values`."""
        return 1 / np.array([prior.sds for prior in self.priors])

    @cached_property
    def systematic(self) -> tuple[pw.Indices, pw.Array]:
        """The inputs that have a systematic error, and its size, (snapshots, 1, those inputs)."""
        sizes = np.array([prior.systematic for prior in self.priors])
        used = np.flatnonzero(sizes.any(axis=0))
        return used, sizes[:, None, used]

    @cached_property
    def meter_scores(self) -> pw.Array:
        """Each metered demand in standard errors, (snapshots, nodes); 0 where none is read."""
        demands = self.roles.parts[0]
        scores = np.zeros((len(self.priors), demands.stop))
        for row, prior in zip(scores, self.priors, strict=True):
            np.divide(prior.mean[demands], prior.independent[demands], row, where=prior.metered)
        return scores

    def cut_off_cost(self, changes: Changes) -> float:
        """Return what it costs that these changes cut off consumers whose meters are turning."""
        scores = self.meter_scores[self.judged][:, self.valves.cut_off(changes)]
        return float(np.vdot(scores, scores))

    def origin(self) -> Unknowns:
        """Return the point at which every input is as expected."""
        own = tuple(np.zeros(len(prior.mean) + len(prior.modes)) for prior in self.priors)
        return Unknowns(np.zeros(len(self.priors[0].mean)), own)

    def state(
        self, changes: Changes, point: Unknowns, known: SolvedState | None = None
    ) -> SolvedState:
        """Solve every snapshot, or raise `SolveError`.

        A state `known` at the same point lends its baseline, which no change affects.
        """
        demands, resistances, boundary, _ = self.roles.parts
        setting = [self.roles.channels[column] for column in self.roles.boundary]
        solutions, inputs, cuts = [], [], []
        for number, (prior, own) in enumerate(zip(self.priors, point.own, strict=True)):
            topology = BELIEVED if prior.normal else changes
            cuts.append(self.valves.cut_off(topology))
            given = prior.inputs(point.shared, own)
            given[demands][cuts[-1]] = 0.0
            inputs.append(given)
            if known and prior.normal:
                solutions.append(known.solutions[number])
                continue
            if np.abs(given[resistances]).max() > _LARGEST_LOG_FACTOR:
                raise pw.SolveError("the resistances have left every plausible range.")
            # A valve that stands wrong no longer follows its controls.
            wrong = {self.valves.name(link) for link in topology}
            freed = [c.quantity in ("status", "setting") and c.at in wrong for c in setting]
            imposed = np.where(freed, np.nan, given[boundary])
            solutions.append(
                self.valves.model(topology).solve(
                    given[demands],
                    time=prior.time,
                    boundary=dict(zip(setting, imposed.tolist(), strict=True)),
                    resistances=np.exp(given[resistances]),
                )
            )
        return SolvedState(self, changes, point, solutions, np.array(inputs), np.array(cuts))


@attrs.frozen(eq=False, slots=False)
class SolvedState:
    """The snapshots solved at one point. Every array has a row for each snapshot."""

    problem: TopologyProblem
    changes: Changes
    point: Unknowns
    solutions: Sequence[Solution]
    inputs: pw.Array
    cut: pw.Mask

    @cached_property
    def readings(self) -> pw.Array:
        """What the testing sensors would read."""
        roles = self.problem.roles
        true = np.array([solution.read(roles.test_channels) for solution in self.solutions])
        return true + self.inputs[:, roles.parts[3]]

    @cached_property
    def seen(self) -> pw.Mask:
        """Which sensors have a reading and a prediction; a cut-off pressure could be anything."""
        return np.isfinite(self.readings) & np.isfinite(self.problem.values)

    @cached_property
    def weights(self) -> pw.Array:
        """One over each reading's standard error, or 0 if it is not `seen`."""
        return np.where(self.seen, self.problem.weights, 0.0)

    @cached_property
    def misfit(self) -> pw.Array:
        """The readings less their predictions, in standard errors."""
        return np.where(self.seen, self.problem.values - self.readings, 0.0) * self.weights

    @cached_property
    def moves(self) -> pw.Array:
        """How far each input lies from what was expected; 0 for a boundary that was not read."""
        pairs = zip(self.problem.priors, self.point.own, strict=True)
        moves = np.array([p.inputs(self.point.shared, own) - p.mean for p, own in pairs])
        return np.where(np.isnan(moves), 0.0, moves)

    @cached_property
    def cut_off_scores(self) -> pw.Array:
        """What the meter of each cut-off consumer reads, in standard errors, where 0 is due."""
        return self.problem.meter_scores * self.cut

    @cached_property
    def residuals(self) -> pw.Array:
        """All that the likelihood squares: the misfit, and how far each unknown has moved."""
        own = [values.copy() for values in self.point.own]
        for values, cut_off_scores in zip(own, self.cut_off_scores, strict=True):
            values[: len(cut_off_scores)] -= cut_off_scores
        return np.concatenate([self.misfit.ravel(), self.point.shared, *own])

    @cached_property
    def cost(self) -> float:
        """Minus twice the log-likelihood, up to a constant that no topology changes."""
        return float(self.residuals @ self.residuals)


class LinearisedState:
    """The readings as a linear function of the unknowns, about one state.

    `inputs` (snapshots, sensors, inputs) is the weighted Jacobian, and `loss` (snapshots, sensors,
    links) the response to an extra loss in each link.
    """

    def __init__(self, state: SolvedState) -> None:
        self.state = state
        problem = state.problem
        count, sensors = state.seen.shape
        demands, resistances, boundary, offsets = problem.roles.parts
        self.inputs = np.zeros((count, sensors, offsets.stop))
        self.loss = np.zeros((count, sensors, len(problem.roles.layout.links)))
        for number, solution in enumerate(state.solutions):
            found = solution.sensitivities(problem.roles.test_channels)
            block = self.inputs[number]
            block[:, demands] = found.demand * ~state.cut[number]
            block[:, resistances], block[:, boundary] = found.resistance, found.boundary
            block[:, offsets] = np.eye(sensors)
            self.loss[number] = found.loss
        for jacobian in (self.inputs, self.loss):
            jacobian[~np.isfinite(jacobian)] = 0.0
            jacobian *= state.weights[:, :, None]
        self._factor = cholesky(self.covariance(), lower=True, check_finite=False)

    def covariance(self) -> pw.Array:
        """Return the covariance of the weighted readings, snapshot after snapshot."""
        priors, sensors = self.state.problem.priors, self.inputs.shape[1]
        used, sizes = self.state.problem.systematic
        shared = (self.inputs[:, :, used] * sizes).reshape(len(priors) * sensors, len(used))
        covariance: pw.Array = shared @ shared.T
        for number, (jacobian, prior) in enumerate(zip(self.inputs, priors, strict=True)):
            (used,) = prior.independent.nonzero()
            parts = jacobian[:, used] * prior.independent[used], jacobian @ prior.modes.T
            own = np.concatenate(parts, axis=1)
            block = slice(number * sensors, (number + 1) * sensors)
            covariance[block, block] += own @ own.T
        # The relative term keeps the matrix definite where the noise is lost in its rounding.
        np.fill_diagonal(covariance, 1 + covariance.diagonal() * (1 + 1e-13))
        return covariance

    def whiten(self, columns: pw.Array) -> pw.Array:
        """Scale weighted readings so that their errors are independent and of unit variance."""
        # On a small network, the checks in `solve_triangular` would cost more than the solve.
        return np.asarray(dtrtrs(self._factor, columns, lower=1)[0])

    def innovation(self, state: SolvedState) -> pw.Array:
        """Return the weighted misfit that a state would have with every unknown at 0."""
        total: pw.Array = state.misfit + np.einsum("ski,si->sk", self.inputs, state.moves)
        return total.ravel()

    def least_cost(self, state: SolvedState) -> float:
        """Predict the cost of fitting `state`, which may be of a nearby topology."""
        left = self.whiten(self.innovation(state))
        return float(left @ left + np.vdot(state.cut_off_scores, state.cut_off_scores))

    @cached_property
    def least(self) -> float:
        """The predicted cost of fitting its own state."""
        return self.least_cost(self.state)

    def best_point(self, state: SolvedState) -> Unknowns:
        """Return the point at which the linear model fits `state` best."""
        priors = self.state.problem.priors
        dual = dpotrs(self._factor, self.innovation(state), lower=1)[0]
        pulls = np.einsum("ski,sk->si", self.inputs, dual.reshape(len(priors), -1))
        pairs = list(zip(priors, pulls, strict=True))
        own = tuple(np.concatenate([p.independent * pull, p.modes @ pull]) for p, pull in pairs)
        return Unknowns(np.add.reduce([p.systematic * pull for p, pull in pairs]), own)


def first_state(problem: TopologyProblem, changes: Changes) -> SolvedState:
    """Solve at the expected inputs or, if the network cannot carry those, at lower demands."""
    origin, demands = problem.origin(), problem.roles.parts[0]
    try:
        return problem.state(changes, origin)
    except pw.SolveError:
        idle = problem.origin()
        for prior, own in zip(problem.priors, idle.own, strict=True):
            spread = prior.independent[demands]
            np.divide(-prior.mean[demands], spread, own[demands], where=spread != 0)
        try:
            return problem.state(changes, origin.towards(idle, _LIGHT))
        except pw.SolveError:
            return problem.state(changes, origin.towards(idle, _NEARLY_IDLE))


def gauss_newton(start: LinearisedState, steps: int = 15) -> LinearisedState:
    """Return the linearisation at the state of least cost, or as near as so many steps come."""
    linear = start
    for _ in range(steps):
        state, least = linear.state, linear.least
        slack = TOLERANCE + _RELATIVE_TOLERANCE * least
        better = _step(state, linear.best_point(state)) if state.cost - least > slack else None
        if better is None:
            break
        linear = LinearisedState(better)
    return linear


def _step(state: SolvedState, target: Unknowns) -> SolvedState | None:
    for halving in range(_HALVINGS):
        try:
            trial = state.problem.state(state.changes, state.point.towards(target, 0.5**halving))
        except pw.SolveError:
            continue
        if trial.cost < state.cost:
            return trial
    return None
