"""What a leak or a sensor's error does to the measurements at each operating point."""

from __future__ import annotations

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import Residuals, SearchSize, known_mean

NEARLY_WHOLE = 0.8
"""A part this long of the judged period is as good as all of it."""
_SAMPLED_SNAPSHOTS = 4
_MOST_SOLVED = 64  # snapshots at an operating point; their mean effect stands for any others
_HOLE_EXPONENT = 0.5  # of the pressure: Torricelli's law
_NOTABLE_GROWTH = 0.05  # a flow that varies less with the pressure is as good as constant
_FLOWS = ("flow", "injection")


def leak_signatures(
    residuals: Residuals, outflows: pw.Array, during: pw.Mask
) -> tuple[pw.Array, pw.Array]:
    """Return the signatures (points, k, nodes) with these `outflows`, and their effect's errors.

    Head losses are about quadratic, so the slope at half a leak is its effect over its size. That
    effect is as uncertain as the pipes that carry the leak: the errors are (points, k, links).
    """
    model, first = residuals.model, residuals.jacobian
    whole = during.sum() >= NEARLY_WHOLE * residuals.judged.sum()
    samples = residuals.points.samples(residuals.judged if whole else during, _SAMPLED_SNAPSHOTS)
    halfway = model.linearise(samples, outflows / 2)
    signatures = halfway.demand + (first.consumption - halfway.consumption)[:, :, model.district_of]
    signatures *= halfway.demand.any(axis=1, keepdims=True)
    without = first if whole else model.linearise(samples)
    errors = halfway.resistance
    errors -= without.resistance
    errors *= 2 * residuals.levels.model
    unsolved = ~halfway.demand.any(axis=(1, 2))
    signatures[unsolved], errors[unsolved] = first.demand[unsolved], 0.0
    return signatures, errors


def leak_effects(residuals: Residuals, outflows: pw.Array, during: pw.Mask) -> pw.Array:
    """Return the effect (snapshots, k) of `outflows` (points, nodes), by the full hydraulics."""
    model, at = residuals.model, residuals.points.of_snapshot
    effects = np.zeros(residuals.predicted.shape)
    for point, leaks in enumerate(outflows):
        members = np.flatnonzero(during & (at == point))
        snapshots = members[:: 1 + len(members) // _MOST_SOLVED]
        moved = model.predict(snapshots.tolist(), leaks)[0] - residuals.predicted[snapshots]
        effects[members] = known_mean(moved)
        effects[snapshots] = moved
        effects[members] += residuals.jacobian.consumption[point] @ model.by_district(leaks)
    return effects


def pressure_growth(residuals: Residuals, node: int, during: pw.Mask) -> list[pw.Array]:
    """Return how a leak's flow may vary over the operating points: not at all, or as a hole's."""
    model, points = residuals.model, residuals.points
    gauge = [pw.Channel("", "pressure", model.snapshots.model.layout.nodes[node].id)]
    constant = np.ones(len(points))
    try:
        pressures = [
            np.array([model.solve(snapshot).read(gauge)[0] for snapshot in sample.tolist()])
            for sample in points.samples(during, _SAMPLED_SNAPSHOTS // 2)
        ]
    except pw.PipewardenError:
        return [constant]
    flows = np.array([np.mean(np.fmax(own, 0.0) ** _HOLE_EXPONENT) for own in pressures])
    mean = np.average(flows[points.of_snapshot], weights=during * points.counts)
    return [constant, flows / mean] if np.ptp(flows) > _NOTABLE_GROWTH * mean > 0 else [constant]


@attrs.frozen(eq=False)
class SensorSuspects:
    """The errors that are tried: an offset of each sensor, and a wrong gain of each flow meter.

    `signatures` is (points, k, errors), per unit of the sensor's mean error.
    """

    layout: pw.Layout
    channels: tuple[pw.Channel, ...]
    signatures: pw.Array

    @classmethod
    def of(cls, residuals: Residuals) -> SensorSuspects:
        """List the errors of the sensors that have a noise; a status has none."""
        snapshots, effects = residuals.model.snapshots, residuals.jacobian.sensor
        channels = snapshots.roles.channels
        offsets = [
            c for c, channel in enumerate(channels) if channel.sigma and effects[:, :, c].any()
        ]
        meters = [c for c in offsets if channels[c].quantity in _FLOWS]
        flows = np.nan_to_num(residuals.points.means(snapshots.values[:, meters], residuals.judged))
        gains = effects[:, :, meters] * (flows / (np.abs(flows).mean(axis=0) + 1e-300))[:, None]
        signatures = np.concatenate([effects[:, :, offsets], gains], axis=2)
        return cls(snapshots.model.layout, tuple(channels[c] for c in offsets + meters), signatures)

    @property
    def size(self) -> SearchSize:
        """The search over all of them, in both directions."""
        return SearchSize.independent(2 * len(self.channels))

    def nodes(self, error: int) -> list[int]:
        """Return the nodes at which this error's sensor stands."""
        channel, layout = self.channels[error], self.layout
        if channel.quantity in ("flow", "setting", "speed"):
            return list(layout.ends[layout.link_index[channel.at]].tolist())
        return [layout.node_index[channel.at]]
