"""Differences and interpolation on evenly spaced nodes."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

import pipewarden as pw

LEAST_CELLS = 8

# The summation-by-parts operator of order 4 inside and 2 at the ends (Strand, 1994).
END_WEIGHTS = np.array([17, 59, 43, 49]) / 48
_END_ROWS = np.array(
    [
        [-24 / 17, 59 / 34, -4 / 17, -3 / 34, 0, 0],
        [-1 / 2, 0, 1 / 2, 0, 0, 0],
        [4 / 43, -59 / 86, 0, 59 / 86, -4 / 43, 0],
        [3 / 98, 0, -59 / 98, 0, 32 / 49, -4 / 49],
    ]
)


def weights(cells: int) -> pw.Array:
    """Return how many cells' length each node stands for."""
    shares = np.ones(cells + 1)
    shares[:4], shares[-4:] = END_WEIGHTS, END_WEIGHTS[::-1]
    return shares


@lru_cache(maxsize=16)
def operators(cells: int) -> tuple[pw.Array, pw.Array]:
    """Return the first derivative and the damping of the shortest waves, for unit spacing.

    Damping times speed makes the derivative an upwind one of fifth order, and can only take energy
    out (Mattsson, Svärd and Nordström, 2004).
    """
    size = cells + 1
    stencil = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    derivative = np.sum([share * np.eye(size, k=k) for k, share in stencil.items()], axis=0)
    derivative[:4, :6], derivative[-4:, -6:] = _END_ROWS, -_END_ROWS[::-1, ::-1]
    third = np.diff(np.eye(size), 3, axis=0)
    return derivative, third.T @ third / (60 * weights(cells)[:, None])


def interpolation(cells: int, position: float) -> pw.Array:
    """Return each node's weight in the cubic through the four nearest to `position`, in cells."""
    first = min(max(int(position) - 1, 0), cells - 3)
    nodes = range(first, first + 4)
    row = np.zeros(cells + 1)
    for node in nodes:
        row[node] = math.prod(
            (position - other) / (node - other) for other in nodes if other != node
        )
    return row


def ripple(cells: int, position: float) -> pw.Array:
    """Return the fourth difference around `position`: what the grid is too coarse to carry."""
    first = min(max(round(position) - 2, 0), cells - 4)
    row = np.zeros(cells + 1)
    row[first : first + 5] = 1, -4, 6, -4, 1
    return row


def leak_steps(cells: int) -> tuple[pw.Array, pw.Array]:
    """Return the places of leaks in cells, and in a column for each the flow that feeds it.

    A leak at a node is a step in the flow that is half done there, and what each node loses is
    the derivative of that. This conserves mass and does not excite the grid's shortest wave.
    """
    steps = np.triu(np.ones((cells + 1, cells + 1))) - np.eye(cells + 1) / 2
    steps[0, 0] = steps[-1, -1] = 0.0
    return np.r_[weights(cells) @ steps[:, :-1], cells], steps
