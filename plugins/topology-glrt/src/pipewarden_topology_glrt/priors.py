"""What is not known about a snapshot, as independent standard normal variables.

A snapshot's inputs are one vector: the demands, the logarithms of factors on the resistances, the
boundary readings and the sensors' offsets. A metered demand is known as well as its meter reads
and no better, which is the maximum likelihood of Wang and Blum. Some errors last through the whole
record and its baseline; the others are drawn anew in each snapshot.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import pipewarden as pw
from pipewarden.analysis import SensorRoles
from pipewarden.capabilities import SteadyState
from pipewarden_topology_glrt.pooling import PooledRows

_TOTAL_DEMAND = 3.0
"""The weather moves all demands together, by this many times the error of a single one."""
_NEIGHBOURHOODS = (4, 16)  # Demands stray together by quarters of a town, and by quarters of those.
_LEAST_NODES = 4  # A smaller one adds nothing to its nodes' own errors.


@attrs.frozen
class ErrorSizes:
    """Relative standard deviations of demands and resistances; sensors' offsets in sigmas."""

    demand: float
    model: float
    offset: float = 0.0


@attrs.frozen(eq=False, slots=False)
class InputLayout(SensorRoles):
    """The sensors' roles on a network, which fix where each input stands in the vector."""

    layout: pw.Layout

    @classmethod
    def on(cls, model: SteadyState, channels: Sequence[pw.Channel]) -> InputLayout:
        """Give each channel its role, or raise `InputError` if none can test the model.

        A node's first meter sets its demand, and any further one is a gauge that tests it.
        """
        draws = [k for k, c in enumerate(channels) if c.quantity in ("demand", "injection")]
        twice = len({channels[k].at for k in draws}) < len(draws)
        roles = SensorRoles.of(model, channels, needs_gauges=not twice)
        further = np.setdiff1d(np.array(draws, dtype=np.intp), [*roles.meters, *roles.boundary])
        roles = attrs.evolve(roles, gauges=np.union1d(roles.gauges, further))
        return cls(**attrs.asdict(roles, recurse=False), layout=model.layout)

    @cached_property
    def test_channels(self) -> tuple[pw.Channel, ...]:
        """The gauges, which the model must reproduce."""
        return tuple(self.pick(self.gauges))

    @cached_property
    def neighbourhoods(self) -> pw.Mask:
        """The nodes of each neighbourhood."""
        return neighbourhoods(self.layout)

    @cached_property
    def parts(self) -> tuple[slice, slice, slice, slice]:
        """Where the demands, resistances, boundary readings and offsets are among the inputs."""
        sizes = len(self.layout.nodes), len(self.layout.links), len(self.boundary), len(self.gauges)
        a, b, c, d = np.cumsum(sizes).tolist()
        return slice(0, a), slice(a, b), slice(b, c), slice(c, d)


@attrs.frozen(eq=False)
class InputPrior:
    """A snapshot's inputs are `mean + systematic * u + independent * v + w @ modes`.

    Every snapshot has the same u, and its own v and w. `values` and `sds` are the readings of the
    testing sensors. A `normal` snapshot is from the baseline, where the valves are as believed.
    """

    time: float
    values: pw.Array
    sds: pw.Array
    metered: pw.Mask
    mean: pw.Array
    systematic: pw.Array
    independent: pw.Array
    modes: pw.Array
    normal: bool

    def inputs(self, shared: pw.Array, own: pw.Array) -> pw.Array:
        """Return the inputs for u = `shared` and (v, w) = `own`."""
        size = len(self.mean)
        moves: pw.Array = self.systematic * shared + self.independent * own[:size]
        return self.mean + moves + own[size:] @ self.modes


def prior_of(
    snapshot: PooledRows, roles: InputLayout, errors: ErrorSizes, *, normal: bool = False
) -> InputPrior:
    """Say what is known of a snapshot's inputs before the testing sensors are looked at."""
    demands, resistances, boundary, offsets = roles.parts
    mean, systematic, independent = np.zeros((3, offsets.stop))
    read = np.isfinite(snapshot.values[roles.meters])
    meters, nodes = roles.meters[read], roles.meter_nodes[read]
    metered = np.zeros(demands.stop, dtype=bool)
    metered[nodes] = True

    groups = np.where(metered | roles.layout.fixed, 0.0, snapshot.demands)
    groups = groups[groups.any(axis=1)]
    mean[demands] = groups.sum(axis=0)
    systematic[demands] = independent[demands] = errors.demand * mean[demands]
    if len(groups):
        groups = np.vstack(
            [groups, roles.neighbourhoods * mean[demands], _TOTAL_DEMAND * mean[demands]]
        )
    modes = np.zeros((1 + len(groups), len(mean)))
    modes[1:, demands] = errors.demand * groups
    mean[nodes] = roles.meter_signs[read] * snapshot.values[meters]
    independent[nodes] = snapshot.sds[meters]

    systematic[resistances] = errors.model
    mean[resistances] = independent[resistances] = modes[0, resistances] = snapshot.flow_variance
    mean[boundary] = snapshot.values[roles.boundary]
    independent[boundary] = snapshot.sds[roles.boundary]
    systematic[offsets] = [errors.offset * (c.sigma or 0.0) for c in roles.test_channels]
    values, sds = snapshot.values[roles.gauges], snapshot.sds[roles.gauges]
    return InputPrior(
        snapshot.time, values, sds, metered, mean, systematic, independent, modes, normal
    )


def neighbourhoods(layout: pw.Layout) -> pw.Mask:
    """Return (neighbourhoods, nodes): a coarse and a fine partition, around centres far apart."""
    size = len(layout.nodes)
    counts = [count for count in _NEIGHBOURHOODS if count * _LEAST_NODES <= size]
    if not counts:
        return np.zeros((0, size), dtype=bool)
    start, end = layout.ends.astype(np.int32).T  # SciPy 1.14's `dijkstra` takes no wider index.
    graph = csr_array((np.ones(len(start)), (start, end)), shape=(size, size))
    hops = np.full((counts[-1], size), np.inf)
    for row in hops:
        centre = int(np.argmax(hops.min(axis=0)))
        row[:] = dijkstra(graph, directed=False, indices=[centre], unweighted=True)[0]
    return np.vstack([hops[:n].argmin(axis=0) == np.arange(n)[:, None] for n in counts])
