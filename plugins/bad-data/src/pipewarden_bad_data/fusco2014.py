"""The method as Fusco, Eck and McKenna (2014) give it, with their equation numbers.

The state x is the n nodal demands. The measurements y are the expected demands, of variance Σd, and
k sensors, of variance Σs. So H = [I; G], where G (k, n) is the sensors' sensitivity to the demands.
With M = G Σd Gᵀ + Σs and the innovation v, which is the sensors' misfit at the expected demands,
every n by n matrix of the paper is a product of thin ones, and none is formed:

    demand residuals (4)     r = -Σd Gᵀ M⁻¹ v
    their covariance (7)     Ω = Σd Gᵀ M⁻¹ G Σd

A leak is a demand that was measured too low, so errors are given here with the sign of a leak.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence

import attrs
import numpy as np

import pipewarden as pw

_MOST_ITERATIONS = 10
_CONVERGED = 0.01  # in standard deviations of the demands
_LEAST_INDEPENDENCE = 1e-3  # the share of a suspect's column that is its own, if S_ss is invertible
_WEAKEST_FACTOR = 1e-2  # of one node's variance
_MOST_ROTATIONS = 60


def estimate_state(
    h: Callable[[pw.Array], tuple[pw.Array, pw.Array]],
    y: pw.Array,
    expected: pw.Array,
    demand_variances: pw.Array,
    sensor_variances: pw.Array,
) -> tuple[pw.Array, pw.Array]:
    """Minimise (2) by the iteration (3); return v and G. `h(x)` gives the readings and G."""
    x = expected
    for _ in range(_MOST_ITERATIONS):
        readings, g = h(x)
        v = y - readings + g @ (x - expected)
        m = g * demand_variances @ g.T + np.diag(sensor_variances)
        step = expected + demand_variances * (g.T @ np.linalg.solve(m, v)) - x
        x = x + step
        if np.all(step**2 <= _CONVERGED**2 * demand_variances):
            break
    return v, g


@attrs.frozen(eq=False)
class ResidualSpace:
    """The whitened innovation `e` = M^(-1/2) v, and the suspects' columns `a` = M^(-1/2) G."""

    e: pw.Array
    a: pw.Array

    @classmethod
    def of(cls, v: pw.Array, g: pw.Array, m: pw.Array) -> ResidualSpace:
        """Whiten v and G by their covariance M."""
        root = np.linalg.cholesky(m)
        return cls(np.linalg.solve(root, v), np.linalg.solve(root, g))

    def normalised_residuals(self, removed: Sequence[int] = ()) -> pw.Array:
        """Return (8), with signs, once the state is estimated without the `removed` suspects."""
        basis = np.linalg.qr(self.a[:, list(removed)]).Q
        left = self.a - basis @ (basis.T @ self.a)
        lengths = np.linalg.norm(left, axis=0)
        seen = lengths > 1e-6 * np.linalg.norm(self.a, axis=0)
        return np.asarray(self.e @ left / np.where(seen, lengths, np.inf))

    def errors(self, suspects: Iterable[int]) -> tuple[pw.Array, pw.Array]:
        """Return the suspects' errors (11), and their standard deviations from Δ."""
        inverse = np.linalg.pinv(self.a[:, list(suspects)])
        return inverse @ self.e, np.linalg.norm(inverse, axis=1)

    def independent(self, suspects: Sequence[int]) -> list[int]:
        """Keep, in order, the suspects that leave S_ss invertible: m - n of them at most."""
        kept, basis = [], self.a[:, :0]
        for suspect in suspects:
            column = self.a[:, suspect]
            own = column - basis @ (basis.T @ column)
            if own @ own > _LEAST_INDEPENDENCE * (column @ column):
                kept.append(suspect)
                basis = np.column_stack([basis, own / np.linalg.norm(own)])
        return kept


def nr(innovation: ResidualSpace, c_alpha: float) -> list[int]:
    """Flag every measurement that passes the test (9), the largest residual first."""
    r_n = np.abs(innovation.normalised_residuals())
    return [int(i) for i in np.argsort(-r_n, kind="stable") if r_n[i] >= c_alpha]


def lnr(innovation: ResidualSpace, c_alpha: float) -> list[int]:
    """Flag the largest normalised residual, estimate again without it, and repeat."""
    flagged: list[int] = []
    while len(flagged) < len(innovation.e):
        r_n = np.abs(innovation.normalised_residuals(flagged))
        if r_n.max() < c_alpha:
            break
        flagged.append(int(r_n.argmax()))
    return flagged


def hti(innovation: ResidualSpace, c_alpha: float) -> list[int]:
    """Suspect what NR flags, estimate those errors together by (11), and test each."""
    suspects = innovation.independent(nr(innovation, c_alpha))
    errors, deviations = innovation.errors(suspects)
    return list(itertools.compress(suspects, np.abs(errors) >= c_alpha * deviations))


def clusters(a: pw.Array) -> pw.Indices:
    """Give each node the cluster of its largest loading in (12), from the columns `a` of Ω = aᵀa.

    Ω has no unique variances Ψ, which makes maximum likelihood degenerate, so these are principal
    factors of the correlations. Clusters count from 0; a node that no sensor sees gets -1.
    """
    labels, lengths = np.full(a.shape[1], -1, dtype=np.intp), np.linalg.norm(a, axis=0)
    if (seen := lengths > 0).any():
        directions = a[:, seen] / lengths[seen]
        values, vectors = np.linalg.eigh(directions @ directions.T)
        largest = np.abs(varimax(directions.T @ vectors[:, values > _WEAKEST_FACTOR])).argmax(
            axis=1
        )
        _, first, found = np.unique(largest, return_index=True, return_inverse=True)
        labels[seen] = np.argsort(np.argsort(first))[found]
    return labels


def varimax(loadings: pw.Array) -> pw.Array:
    """Rotate factors so that each row loads on as few as possible, as MATLAB's `factoran` does."""
    lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
    unit = loadings / np.where(lengths > 0, lengths, 1.0)
    rotated, criterion = unit, 0.0
    for _ in range(_MOST_ROTATIONS):
        squares = rotated * rotated
        left, values, right = np.linalg.svd(unit.T @ (rotated * (squares - squares.mean(axis=0))))
        rotated = unit @ (left @ right)
        if values.sum() <= criterion * (1 + 1e-5):
            break
        criterion = values.sum()
    return np.asarray(rotated * lengths)


def cluster_suspects(innovation: ResidualSpace, labels: pw.Indices) -> list[int]:
    """Suspect the largest normalised residual of each cluster; (13) then gives its error (14)."""
    order = np.argsort(-np.abs(innovation.normalised_residuals()[: len(labels)]), kind="stable")
    largest = order[np.sort(np.unique(labels[order], return_index=True)[1])]
    return innovation.independent(largest[labels[largest] >= 0].tolist())
