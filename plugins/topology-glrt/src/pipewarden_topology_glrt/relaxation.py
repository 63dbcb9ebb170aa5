"""The semidefinite relaxation of the maximum likelihood (Wang and Blum, equations 24 to 36).

With z = (pressures, flows, 1), the cost and the link laws are linear in zzᵀ. Replacing zzᵀ by any
positive semidefinite matrix gives a convex problem, whose value bounds the cost from below and
equals it if the matrix has rank one. The law holds φ² for φ|φ|, so each link is oriented by a
Gauss–Newton estimate. Errors of the model, which are not quadratic, stay as estimated there.
"""

from __future__ import annotations

import warnings
from typing import cast

import attrs
import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

import pipewarden as pw
from pipewarden.capabilities import QuadraticLaw
from pipewarden.limits import require_within
from pipewarden_topology_glrt.estimation import SolvedState
from pipewarden_topology_glrt.valves import BELIEVED

_LARGEST = 90  # The solver's time grows with the sixth power of this; here it is seconds.
_RANK_TOLERANCE = 1e-4
"""An eigenvalue below this share of the largest counts as zero, as in the paper's section VI."""
_IDLE_LOSS = 0.01  # Of the largest p²; heights alone make an idle link miss its law a little.
_LAW_TOLERANCE = 0.05
"""The share by which a loss may miss its law, as when compressibility follows the pressure."""


@attrs.define
class Relaxation:
    """Costs fitted states by the relaxation, and counts how often that had rank one."""

    solved: int = 0
    rank_one: int = 0

    def cost(self, state: SolvedState) -> float:
        """Return the least cost; a snapshot whose relaxation is not exact keeps its estimate."""
        cost = state.cost
        for number in range(len(state.solutions)):
            gain = _LiftedSnapshot(state, number).gain()
            self.solved += 1
            if gain is not None:
                self.rank_one += 1
                cost -= gain
        return cost

    def reported(self, result: pw.Result) -> pw.Result:
        """Add the outcome of the rank checks to a result."""
        notes = list(result.warnings)
        if inexact := self.solved - self.rank_one:
            notes.append(
                f"{inexact} of {self.solved} relaxations were not of rank one, or reversed a flow; "
                "the Gauss–Newton estimate stands in for those."
            )
        counts = {"relaxations": self.solved, "rank_one": self.rank_one}
        return attrs.evolve(result, warnings=notes, details={**result.details, **counts})


class _LiftedSnapshot:
    """One snapshot, with each pressure and flow an affine function of u = (moves, 1).

    The moves are from the estimate and in units of the noise. That is a congruence of the paper's
    matrix, which keeps its rank and its optimum, and it spares the solver a cancellation.
    """

    def __init__(self, state: SolvedState, number: int) -> None:
        self.state, self.number = state, number
        problem, solution = state.problem, state.solutions[number]
        self.prior, self.layout = problem.priors[number], problem.roles.layout
        self.supplied = np.isfinite(solution.potentials)
        start, end = self.layout.ends.T
        self.links = np.flatnonzero(solution.open & self.supplied[start] & self.supplied[end])
        self.outflow = np.zeros((len(self.supplied), len(self.links)))
        np.add.at(self.outflow, (end[self.links], np.arange(len(self.links))), 1.0)
        np.add.at(self.outflow, (start[self.links], np.arange(len(self.links))), -1.0)

        self.free = self.supplied & ~self.layout.fixed
        self.spread = np.abs(self.prior.independent[problem.roles.parts[0]]) * self.free
        self.gauged = np.zeros_like(self.free)
        channels, seen = problem.roles.test_channels, state.seen[number]
        for channel in (c for c, read in zip(channels, seen, strict=True) if read):
            if channel.quantity == "pressure":
                self.gauged[self.layout.node_index[channel.at]] = True
        self.gauged &= self.free
        require_within(
            self.gauged.sum() + len(self.links),
            _LARGEST,
            "pressures and flows in one semidefinite relaxation",
            "Use the default engine, gauss-newton.",
        )
        balanced = null_space(self.outflow[self.free & (self.spread == 0)])
        gauges = int(self.gauged.sum())
        self.pressures = np.zeros((len(self.free), gauges + balanced.shape[1] + 1))
        self.flows = np.zeros((len(self.links), self.pressures.shape[1]))
        self.pressures[self.gauged, :gauges], self.flows[:, gauges:-1] = np.eye(gauges), balanced
        self.pressures[:, -1] = np.sqrt(np.nan_to_num(solution.potentials))
        self.flows[:, -1] = solution.flows[self.links]
        norms = np.linalg.norm(self._residuals()[:, :-1], axis=0)
        for rows in (self.pressures, self.flows):
            rows[:, :-1] /= np.where(norms > 0, norms, 1.0)

    def _residuals(self) -> pw.Array:
        """Return the matrix that maps u to the terms of the cost which depend on it."""
        state, number = self.state, self.number
        demands = self.outflow @ self.flows
        flows = np.zeros((len(self.layout.links), self.flows.shape[1]))
        flows[self.links] = self.flows
        at_nodes = {"pressure": self.pressures, "demand": demands, "injection": -demands}
        readings = [
            flows[self.layout.link_index[c.at]]
            if c.quantity == "flow"
            else at_nodes[c.quantity][self.layout.node_index[c.at]]
            for c in state.problem.roles.test_channels
        ]
        misfit = -np.array(readings) * state.weights[number][:, None]
        misfit[:, -1] = state.misfit[number]
        loose = np.flatnonzero(self.spread)
        moves = demands[loose] / self.prior.independent[loose, None]
        moves[:, -1] = state.point.own[number][loose]
        return np.vstack([misfit, moves])

    def _laws(self) -> tuple[pw.Array, pw.Array]:
        """Return B and c of B p² = c φ², with each link oriented by its estimated flow."""
        state = self.state
        model = state.problem.valves.model(BELIEVED if self.prior.normal else state.changes)
        laws = cast("QuadraticLaw", model).link_laws()
        factors = np.exp(state.inputs[self.number, state.problem.roles.parts[1]])
        flows, squares = self.flows[:, -1], self.pressures[:, -1] ** 2
        resistance = (laws.resistance * factors)[self.links] * np.where(flows < 0, -1, 1)
        start, end = self.layout.ends[self.links].T
        incidence = np.zeros((len(self.links), len(squares)))
        incidence[np.arange(len(start)), start] += laws.gain[self.links]
        incidence[np.arange(len(end)), end] -= 1.0
        errors = np.abs(incidence @ squares - resistance * flows**2)
        allowed = _LAW_TOLERANCE * (np.abs(resistance) * flows**2 + _IDLE_LOSS * squares.max())
        for link in self.links[~(errors <= allowed)]:
            raise pw.InputError(
                f'link "{self.layout.links[link].id}" follows no quadratic law, which the '
                "relaxation needs. Use the default engine, gauss-newton."
            )
        return incidence, resistance

    def gain(self) -> float | None:
        """Return by how much the relaxation beats the estimate, or None unless it is exact."""
        incidence, resistance = self._laws()
        residuals = self._residuals()
        size = residuals.shape[1]
        lifted = cp.Variable((size, size), PSD=True)
        squares = np.einsum("ni,nj->nij", self.pressures, self.pressures).reshape(-1, size**2)
        losses = np.einsum("l,li,lj->lij", resistance, self.flows, self.flows).reshape(-1, size**2)
        laws = incidence @ squares - losses
        laws[:, -1] = 0.0  # Shifts each law so that the estimate meets it exactly.
        # A pressure that no sensor reads enters only as its square, so it can be eliminated.
        laws = null_space(incidence[:, self.free & ~self.gauged].T).T @ laws
        _, values, basis = np.linalg.svd(laws, full_matrices=False)
        laws = basis[values > 1e-10 * values.max(initial=0.0)]
        constraints = [lifted[-1, -1] == 1]
        if len(laws):
            constraints.append(laws @ cp.vec(lifted, order="C") == 0)
        program = cp.Problem(cp.Minimize(cp.trace(residuals.T @ residuals @ lifted)), constraints)
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                program.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None
        if program.status != cp.OPTIMAL or lifted.value is None:
            return None
        eigenvalues = np.linalg.eigvalsh(lifted.value)
        turned = (self.flows @ lifted.value[:, -1]) * resistance < 0
        if eigenvalues[:-1].sum() > _RANK_TOLERANCE * eigenvalues[-1] or turned.any():
            return None
        return float(residuals[:, -1] @ residuals[:, -1] - program.value)
