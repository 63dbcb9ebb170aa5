"""Newton's method on the potentials and flows of a network together, in scaled units.

The state is every node's potential, then every link's flow. The rows are every node's mass balance
(or its potential, where that is given), then every link's law. A closed link keeps its place, so
one pattern and one ordering serve all states of the valves.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple, Protocol, cast

import attrs
import numpy as np
from scipy.linalg.blas import idamax
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from pipewarden import Array, Indices, Mask
from pipewarden_gas.network.laws import Laws, Linearised, linearise, slopes

_LARGEST_DENSE = 120  # Unknowns up to which LAPACK is quicker than SuperLU.
_TOLERANCE = 1e-13  # Of the largest residual; a few hundred roundings.
_DIVERGED = 1e60
_MOST_STEPS = 60
_STEPS_PER_CONTROL = 8  # A cautious search changes one mode a step, and may have to go back.
_ENOUGH_GAIN = 0.3  # Old factors serve while each step leaves at most this share of the residual.
_ROUNDING = 1e-15
_FIRST_DROP = 1e-3  # The loss that each link is taken to have at rest, where its slope is zero.


class Factors(Protocol):
    """A factorised Jacobian J."""

    def solve(self, right: Array) -> Array:
        """Return J⁻¹ `right`."""

    def solve_rows(self, rows: Array) -> Array:
        """Return `rows` J⁻¹: one adjoint solve for each row."""


class _DenseFactors:
    def __init__(self, matrix: Array) -> None:
        self._lu, self._pivots, singular = dgetrf(matrix, 1)
        if singular:
            raise np.linalg.LinAlgError

    def solve(self, right: Array) -> Array:
        solved: Array = dgetrs(self._lu, self._pivots, right)[0]
        return solved

    def solve_rows(self, rows: Array) -> Array:
        solved: Array = dgetrs(self._lu, self._pivots, rows.T, trans=1)[0].T
        return solved


class _SparseFactors:
    """Of a matrix whose column `positions[k]` belongs to entry k of the state."""

    def __init__(self, matrix: csc_array[np.float64], positions: Indices) -> None:
        try:
            # Supernodes only cost time in a matrix that is nearly a tree.
            self._lu = splu(matrix, permc_spec="NATURAL", relax=1, panel_size=1)
        except RuntimeError:
            raise np.linalg.LinAlgError from None
        self._positions = positions

    def solve(self, right: Array) -> Array:
        return self._lu.solve(right)[self._positions]

    def solve_rows(self, rows: Array) -> Array:
        ordered = rows.take(self._sources, axis=1).T
        solved: Array = self._lu.solve(ordered, "T").T  # type: ignore[call-overload]
        return solved

    @cached_property
    def _sources(self) -> Indices:
        sources = np.empty_like(self._positions)
        sources[self._positions] = np.arange(len(sources))
        return sources


class Sparsity:
    """Where the Jacobian's entries are."""

    def __init__(self, ends: Indices, nodes: int) -> None:
        self.nodes, self.size = nodes, nodes + len(ends)
        self.dense = self.size <= _LARGEST_DENSE
        self._start, self._end = np.ascontiguousarray(ends.T)
        own, links = np.arange(nodes), np.arange(nodes, self.size)
        rows = np.concatenate([own, self._start, self._end, links, links, links])
        columns = np.concatenate([own, links, links, self._start, self._end, links])
        if self.dense:
            self._flat = columns * self.size + rows
            return
        # Ordering the columns takes as long as factorising, so it is done once, on a stand-in.
        signs = np.repeat([1.0, 1.0, -1.0, 1.0, -1.0, -1.0], [nodes, *[len(ends)] * 5])
        stand_in = csc_array((signs, (rows, columns)), shape=(self.size, self.size))
        self._positions = splu(stand_in, relax=1, panel_size=1).perm_c.astype(np.intp)
        columns = self._positions[columns]
        self._order = np.lexsort((rows, columns))
        pointers = np.searchsorted(columns[self._order], np.arange(self.size + 1))
        self._structure = (rows[self._order].astype(np.int32), pointers.astype(np.int32))

    def outflows(self, flows: Array) -> Array:
        """Return what leaves each node through its links."""
        leaving = np.bincount(self._start, flows, self.nodes)
        return cast("Array", leaving - np.bincount(self._end, flows, self.nodes))

    def node_entries(self, free: Mask) -> Array:
        """Return the entries of the nodes' rows, which do not depend on the state."""
        return np.concatenate([1.0 * ~free, 1.0 * free[self._start], -1.0 * free[self._end]])

    def factorise(
        self, node_entries: Array, by_start: Array, by_end: Array, slopes: Array
    ) -> Factors:
        """Factorise the Jacobian, or raise `LinAlgError`."""
        entries = np.concatenate([node_entries, by_start, by_end, -slopes])
        if self.dense:
            matrix = np.zeros(self.size * self.size)
            matrix[self._flat] = entries
            return _DenseFactors(matrix.reshape(self.size, self.size).T)
        arrays = (entries[self._order], *self._structure)
        return _SparseFactors(csc_array(arrays, shape=(self.size, self.size)), self._positions)


@attrs.frozen(eq=False)
class Equations:
    """A network with its valves in one state. A `free` node's potential is unknown."""

    sparsity: Sparsity
    laws: Laws
    free: Mask
    node_entries: Array


class ScaledState(NamedTuple):
    """Potentials over nodes, and flows and modes over links."""

    potentials: Array
    flows: Array
    modes: Indices


class Converged(NamedTuple):
    """A solution, with the laws in its modes and their derivatives there."""

    state: ScaledState
    laws: Laws
    at: Linearised


class NotConverged(ArithmeticError):
    """Newton's method gave up; `link` kept changing its mode, or was furthest from its law."""

    def __init__(self, link: int) -> None:
        super().__init__(link)
        self.link = link


def factorise(
    equations: Equations, laws: Laws, at: Linearised, flows: Array, least_drop: float = _ROUNDING
) -> Factors:
    """Factorise the Jacobian at a state, taking each link to lose at least `least_drop`."""
    slope = slopes(laws, at, flows, least_drop)
    return equations.sparsity.factorise(equations.node_entries, at.by_start, at.by_end, slope)


def _at_rest(equations: Equations) -> ScaledState:
    nodes, links = equations.sparsity.nodes, len(equations.laws.start)
    return ScaledState(np.ones(nodes), np.zeros(links), np.zeros(links, dtype=np.intp))


def newton(
    equations: Equations, demands: Array, given: Array, start: ScaledState | None
) -> Converged:
    """Find the state that meets the `demands` at free nodes and the `given` potentials elsewhere.

    Potentials may come out negative, which shows where a network is overloaded.
    """
    try:
        return _iterate(equations, demands, given, start, cautious=False)
    except NotConverged:
        return _iterate(equations, demands, given, None, cautious=True)


def _iterate(
    equations: Equations, demands: Array, given: Array, start: ScaledState | None, *, cautious: bool
) -> Converged:
    """Take Newton steps. One that contradicts the modes is taken again in other modes.

    That changes every contradicted mode at once, which is quick but can go round in a circle. A
    `cautious` search goes as far as the first change and makes only that (Katzenelson 1965).
    """
    sparsity, free, nodes = equations.sparsity, equations.free, equations.sparsity.nodes
    least_drop = _FIRST_DROP if start is None else _ROUNDING
    start = start or _at_rest(equations)
    state = np.concatenate([np.where(free, start.potentials, given), start.flows])
    potentials, flows, modes = state[:nodes], state[nodes:], start.modes
    laws = equations.laws.in_modes(modes)
    controls = len(laws.controls)
    modes_hold = not controls
    factors: Factors | None = None
    last_error = 0.0
    switching: int | None = None
    for _ in range(_MOST_STEPS + cautious * (_MOST_STEPS + _STEPS_PER_CONTROL * controls)):
        at = linearise(laws, potentials, flows)
        residual = np.concatenate([(sparsity.outflows(flows) + demands) * free, at.residual])
        error = abs(float(residual[idamax(residual)]))
        if modes_hold and error < _TOLERANCE * max(1.0, abs(state[idamax(state)])):
            if math.isfinite(residual.sum()):
                return Converged(ScaledState(potentials, flows, modes), laws, at)
            break
        if not error < _DIVERGED:
            break
        # A sparse factorisation costs ten steps, so it serves for as long as they gain enough.
        if factors is None or cautious or sparsity.dense or error > _ENOUGH_GAIN * last_error:
            try:
                factors = factorise(equations, laws, at, flows, least_drop)
            except np.linalg.LinAlgError:
                break
        step = factors.solve(residual)
        if controls:
            trial = state - step
            after = equations.laws.margins(modes, trial[:nodes], trial[nodes:])
            changes = after < 0
            modes_hold = not changes.any()
            if not modes_hold:
                if cautious:
                    before = equations.laws.margins(modes, potentials, flows)
                    share, changes = _first_change(before, after)
                    state -= share * step
                switching = int(laws.controls[changes.any(axis=0).argmax()])
                modes = equations.laws.changed(modes, changes, trial[:nodes])
                laws, factors = equations.laws.in_modes(modes), None
                continue
        state -= step
        last_error, least_drop = error, _ROUNDING
    raise NotConverged(int(np.abs(at.residual).argmax()) if switching is None else switching)


def _first_change(before: Array, after: Array) -> tuple[float, Mask]:
    """Return the share of a step at which the first margin runs out, and which one that is."""
    room = np.maximum(before, 0)
    shares = np.where(after < 0, room / (room + np.abs(after) + _ROUNDING), np.inf)
    return float(shares.min()), np.arange(shares.size).reshape(shares.shape) == shares.argmin()
