"""How wrong a model may be before the readings have had their say."""

from __future__ import annotations

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.layout import Layout
from pipewarden.analysis.hydraulics import CalibratedModel, Jacobian

COMMON_RESISTANCE = 1.5
"""The error that all pipes share, over a single pipe's: an old model is often out by a factor."""
_REGION_COUNTS = (6, 24)  # quarters of a town, and neighbourhoods
_MOST_PATTERNS = 16
_OFFSET_QUANTITIES = ("pressure", "head", "level")


@attrs.frozen
class ErrorLevels:
    """Standard deviations: relative for a demand and a resistance, in sigmas for an offset."""

    demand: float = 0.1
    model: float = 0.3
    offset: float = 3.0

    def offsets(self, model: CalibratedModel) -> Array:
        """Return the constant error of each channel. That of a flow meter is one sigma."""
        roles = model.snapshots.roles
        heights = np.isin([channel.quantity for channel in roles.channels], _OFFSET_QUANTITIES)
        return np.asarray(np.where(heights, self.offset, 1.0) * roles.sigmas)


def flat(effects: Array) -> Array:
    """Stack (points, k, causes) into (points times k, causes)."""
    return effects.reshape(effects.shape[0] * effects.shape[1], effects.shape[2])


def gram(effects: Array) -> Array:
    """Return the covariance that independent causes of unit variance give, stacked as by `flat`."""
    stacked = flat(effects)
    return np.asarray(stacked @ stacked.T)


def between_points(covariance: Array, coupling: Array) -> Array:
    """Multiply each block of a stacked covariance by the `coupling` of its two points."""
    points, k = len(coupling), len(covariance) // len(coupling)
    blocks = covariance.reshape(points, k, points, k) * coupling[:, None, :, None]
    return np.asarray(blocks.reshape(covariance.shape))


def resistance_gram(jacobian: Jacobian) -> Array:
    """Return the covariance that resistances give whose logarithms have unit variance."""
    common = COMMON_RESISTANCE * jacobian.resistance.sum(axis=2, keepdims=True)
    return gram(jacobian.resistance) + gram(common)


def regions(layout: Layout, count: int) -> Array:
    """Cover the network with overlapping regions, (nodes, regions), with rows of unit length."""
    nearest = np.full(len(layout.nodes), np.inf)
    distances = []
    for _ in range(min(count, len(layout.nodes))):
        distances.append(layout.distances(np.array([np.argmax(nearest)]))[0])
        nearest = np.minimum(nearest, distances[-1])
    reach = max(float(nearest[np.isfinite(nearest)].max()), 1.0)
    weights = np.exp(-((np.array(distances).T / reach) ** 2))
    return np.asarray(weights / np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-9))


def demand_groups(model: CalibratedModel) -> Array:
    """Return the groups of consumers whose demands move together, (nodes, groups).

    The town, its districts, its regions at two scales and the file's patterns each bring an equal
    part of a node's unit variance.
    """
    layout, expected = model.snapshots.model.layout, model.snapshots.expected
    by_pattern = np.abs(expected.factors.mean(axis=0)[:, None] * expected.bases)
    largest = np.argsort(-by_pattern.sum(axis=1))[:_MOST_PATTERNS]
    kinds = [
        np.ones((len(layout.nodes), 1)),
        np.eye(len(model.measurements.districts))[model.district_of],
        (by_pattern[largest] / np.maximum(by_pattern.sum(axis=0), 1e-300)).T,
        *(regions(layout, count) for count in _REGION_COUNTS),
    ]
    return np.asarray(np.hstack(kinds) / np.sqrt(len(kinds)))


def demand_gram(by_share: Array, groups: Array) -> Array:
    """Return the covariance that demands give, each of unit relative variance alone and in groups.

    `by_share` (points, k, nodes) is the effect of a relative change of each demand.
    """
    return gram(by_share) + gram(by_share @ groups)
