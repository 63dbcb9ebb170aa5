"""A snapshot's residuals as a linear Gaussian model.

With k tests, the residual `r` (k) is what they read less what the model gives. It is caused by
demands, resistances, and the errors of the sensors and pumps, each through its own columns; `M`
(k, k) is its covariance. The statistic of a fault with the signature `s` is its estimate over that
estimate's standard deviation, `sᵀM⁻¹r / sqrt(sᵀM⁻¹s)`: the normalised residual of state estimation.
"""

from __future__ import annotations

import attrs
import numpy as np

import pipewarden as pw


@attrs.frozen(eq=False)
class Signatures:
    """How the tests respond at one operating point. Each array has a row for each test.

    `demand` is per unit of outflow at a node, `nodes` per relative change of a node's demand,
    `groups` per relative change of a group's, and `links` per relative change of a resistance.
    `faults` holds the signature of each check's fault, and `erring` marks the checks that have an
    ordinary error of that shape too: the gauges and the pumps that run.
    """

    demand: pw.Array
    nodes: pw.Array
    groups: pw.Array
    links: pw.Array
    faults: pw.Array
    erring: pw.Mask


@attrs.frozen(eq=False)
class ErrorVariances:
    """The variance that goes with each of the `Signatures`; nodes share one, as do links."""

    node: float
    groups: pw.Array
    link: float
    checks: pw.Array

    def covariance(self, signatures: Signatures, checks: pw.Array) -> pw.Array:
        """Return M, with these variances for the checks."""
        total: pw.Array = (signatures.faults * checks) @ signatures.faults.T
        total += (signatures.groups * self.groups) @ signatures.groups.T
        total += self.node * (signatures.nodes @ signatures.nodes.T)
        total += self.link * (signatures.links @ signatures.links.T)
        return total


def precision(covariance: pw.Array, seen: pw.Mask) -> pw.Array:
    """Invert the rows and columns that were seen, and leave zeros in the others; takes stacks."""
    scale = seen / np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    scales = scale[..., :, None] * scale[..., None, :]
    unseen = np.eye(seen.shape[-1]) * (~seen + 1e-12)[..., None]
    inverse: pw.Array = np.linalg.inv(covariance * scales + unseen) * scales
    return inverse


def normalised(
    signatures: pw.Array, inverse: pw.Array, weighted: pw.Array
) -> tuple[pw.Array, pw.Array]:
    """Return the statistic of each column, and `sᵀM⁻¹s`; `weighted` is `M⁻¹r`."""
    information = np.maximum(np.einsum("kj,kj->j", signatures, inverse @ signatures), 0.0)
    visible = information > 1e-12 * (np.diagonal(inverse) @ signatures**2)
    statistics = np.full(len(information), np.nan)
    np.divide(weighted @ signatures, np.sqrt(information), out=statistics, where=visible)
    return statistics, information
