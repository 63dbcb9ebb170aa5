"""What a plan is made from: an operating point, and the sensors that could be bought."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import cast

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import SteadyState
from pipewarden.capabilities.steady_state import Solution

DEFAULT_COSTS = {"pressure": 1.0, "head": 1.0, "demand": 2.0, "injection": 2.0, "flow": 5.0}
"""The relative price of each kind of sensor that a steady state can be tested with."""

_DAY = np.linspace(0.0, 23 * 3600.0, 24, dtype=np.float64)


@attrs.frozen(eq=False)
class DesignPoint:
    """The model at one time; `groups` (groups, nodes) adds up to its demands."""

    model: SteadyState
    time: float
    groups: pw.Array
    solution: Solution

    @classmethod
    def typical(cls, model: SteadyState) -> DesignPoint:
        """Take the hour of the first day with the median total demand."""
        expected = model.expected_demands(_DAY)
        totals = expected.factors @ expected.bases.sum(axis=1)
        row = int(np.argsort(totals, kind="stable")[len(_DAY) // 2])
        groups = expected.factors[row][:, None] * expected.bases
        return cls(model, _DAY[row], groups, model.solve(expected.at(row), time=_DAY[row]))

    @property
    def demands(self) -> pw.Array:
        """The demand at each node."""
        total: pw.Array = self.groups.sum(axis=0)
        return total

    @property
    def consumers(self) -> pw.Indices:
        """The nodes whose demand is to be found; a junction without one is known to draw none."""
        return np.flatnonzero(self.groups.any(axis=0) & ~self.model.layout.fixed)

    def with_sigmas(self, channels: Sequence[pw.Channel]) -> list[pw.Channel]:
        """Give each sensor without a sigma that of an ordinary instrument of its kind."""
        for channel in (c for c in channels if c.sigma == 0):
            raise pw.InputError(
                f'"{channel.id}" needs a sigma above 0 to be planned with.', *channel.origin
            )
        lacking = [c for c in channels if c.sigma is None and c.quantity in DEFAULT_COSTS]
        kinds = {q: cast("pw.Sensor", pw.method(q)) for q in {c.quantity for c in lacking}}
        values = np.nan_to_num(np.abs(self.solution.read(lacking)))
        sigmas = {
            c: kinds[c.quantity].default_sigma(float(v))
            for c, v in zip(lacking, values, strict=True)
        }
        return [attrs.evolve(c, sigma=sigmas[c]) if c in sigmas else c for c in channels]

    def usable(self, channels: Sequence[pw.Channel]) -> list[pw.Channel]:
        """Keep the sensors that tell something about this steady state."""
        setting = set(self.model.boundary_channels(channels))
        kept = [c for c in channels if c.quantity in DEFAULT_COSTS and c not in setting]
        values = self.solution.read(kept)
        return [c for c, value in zip(kept, values, strict=True) if np.isfinite(value)]


def cost_of(channel: pw.Channel) -> float:
    """Return a sensor's `cost`, or the default for its kind."""
    text = channel.extras.get("cost", "").strip()
    if not text:
        return DEFAULT_COSTS[channel.quantity]
    try:
        cost = float(text)
    except ValueError:
        cost = math.nan
    if not 0 <= cost < math.inf:
        raise pw.InputError(
            f'the cost of "{channel.id}" must be a number of at least 0, not "{text}".',
            *channel.origin,
        )
    return cost


def candidates_of(
    survey: pw.Survey, point: DesignPoint, meters: pw.Indices, links: pw.Indices
) -> list[pw.Channel]:
    """Return the user's candidates, or else pressures everywhere and these meters and flows."""
    layout, network = point.model.layout, survey.network
    offered = survey.candidates
    if offered is None:
        meter = "injection" if network.units.si["flow"] == "kg/s" else "demand"
        places = [("pressure", node.id) for node in layout.nodes if not node.fixed]
        places += [(meter, layout.nodes[node].id) for node in meters]
        places += [("flow", layout.links[link].id) for link in links]
        channels = (pw.Channel(f"{quantity}_{at}", quantity, at) for quantity, at in places)
        offered = tuple(c for c in channels if network.objection(c) is None)
    ids = {c.id for c in survey.installed}
    taken = {(c.quantity, c.at) for c in survey.installed}
    fresh = [c for c in offered if c.id not in ids and (c.quantity, c.at) not in taken]
    return point.with_sigmas(point.usable(fresh))
