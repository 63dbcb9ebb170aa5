"""Water hammer in time, by the method of characteristics (Wylie and Streeter 1993, chapter 3).

The unknowns are the waves H + B Q that run downstream and H − B Q that run upstream, with B the
impedance. Each moves one reach a step, so fronts are not smeared. Friction is quadratic, and
integrated by the trapezoidal rule.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np
from scipy.interpolate import CubicSpline

import pipewarden as pw
from pipewarden.limits import require_within
from pipewarden.units import GRAVITY
from pipewarden_water.pipe.main import Hole, Main

_ORIFICE = math.sqrt(2 * GRAVITY)
_MOST_STEPS = 1_000_000
_VAPOUR_HEAD = -10.1  # m of gauge pressure, for cold water
_FAINT = 1e-4  # A trace scaled by this leaves the pipe linear, and is still far above rounding.
# The fewest and most reaches. Replaying finds a small correction, so a coarse grid serves there.
_SIMULATED_REACHES, _REPLAYED_REACHES = (40, 2000), (8, 40)


@attrs.frozen(eq=False)
class Reaches:
    """A pipe cut into equal reaches, with a hole at each of the nodes `holes`."""

    main: Main
    reaches: int
    holes: pw.Indices

    @classmethod
    def fitted(cls, main: Main, fewest: int, places: Sequence[float]) -> Reaches:
        """Choose the number of reaches, up to half more than `fewest`, that best hits the holes."""
        counts = np.arange(fewest, fewest * 3 // 2 + 1)[:, None]
        shares = np.array(places) / main.length
        nodes = np.clip(np.round(counts * shares), 1, counts - 1)
        best = np.argmin(np.abs(nodes / counts - shares).sum(axis=1).round(9))
        return cls(main, int(counts[best, 0]), nodes[best].astype(np.intp))

    @property
    def step(self) -> float:
        """The seconds that a wave takes over one reach."""
        return self.main.travel_time / self.reaches

    @property
    def resistance(self) -> float:
        """The head lost over one reach per squared flow."""
        return self.main.resistance * self.main.length / self.reaches

    @property
    def heights(self) -> pw.Array:
        """The elevation of each hole."""
        return self.main.height(self.holes / self.reaches * self.main.length)

    def steady(self, lost: pw.Array) -> tuple[pw.Array, pw.Array, pw.Array]:
        """Return head, flow and outflow at each node, when each hole loses the flow `lost`."""
        outflow = np.bincount(self.holes, lost, self.reaches + 1).astype(np.float64)
        flow = self.main.flow + np.cumsum(outflow[::-1])[::-1] - outflow / 2
        loss = self.resistance * flow**2
        return self.main.head - np.cumsum(loss) + (loss + loss[0]) / 2, flow, outflow

    def settle(self, areas: pw.Array, flows: pw.Array) -> tuple[pw.Array, pw.Array]:
        """Return the area and steady flow of each hole, given one and 0 for the other."""
        lost = flows
        for _ in range(500):
            pressure = self.steady(lost)[0][self.holes] - self.heights
            speed = _ORIFICE * np.sqrt(np.maximum(pressure, 0))
            change = flows + areas * speed - lost
            if np.all(np.abs(change) <= 1e-13 * lost) and np.all(speed > 0):
                return lost / speed if lost.any() else areas, lost
            lost = lost + change / 2
        raise pw.SolveError("the reservoir cannot feed so large a leak. Make it smaller.")


def march(
    grids: Sequence[Reaches],
    boundary: pw.Array,
    areas: pw.Array,
    at: pw.Array,
    times: pw.Array,
    *,
    holds_head: bool = False,
) -> tuple[pw.Array, pw.Array]:
    """Run from the steady state; return head and flow, each of shape (runs, times, positions).

    `boundary` (steps, runs) is the change of the flow at the far end, or of its head if
    `holds_head`. `areas` (steps, holes) are those of the holes. Each run has its own grid, and the
    grids differ in friction and flow alone.
    """
    grid, (steps, runs) = grids[0], boundary.shape
    impedance, resistance = grid.main.impedance, np.array([one.resistance for one in grids])
    rest = {one: one.steady(one.settle(areas[0], 0 * areas[0])[1]) for one in set(grids)}
    head, flow, outflow = np.stack([rest[one] for one in grids], axis=-1)
    centre, swing = head + impedance * outflow / 2, impedance * flow + resistance * flow**2 / 2
    # Each node's incoming waves are a window that slides along these arrays, so nothing is copied.
    nodes = grid.reaches + 1
    down, up = np.empty((2, steps + nodes, runs))
    down[steps:], up[:nodes] = centre + swing, centre - swing
    if holds_head:
        ends, sign = 2 * (head[-1] + boundary), -1.0
    else:
        valve = flow[-1] + boundary
        ends, sign = -valve * (2 * impedance + resistance * np.abs(valve)), 1.0
    before = _reach_of(grid, at)
    after = before + 1
    passing = np.empty((2, steps, len(at), runs))
    holes = list(zip(grid.holes, grid.heights, (areas * _ORIFICE * impedance / 4).T, strict=True))
    drag = np.tile(resistance / (4 * impedance**2), (nodes, 1))
    for k in range(steps):
        forward, backward = down[steps - k : steps - k + nodes], up[k : k + nodes]
        forward[0] = 2 * grid.main.head - backward[0]
        backward[-1] = ends[k] + sign * forward[-1]
        gap = forward - backward
        # The root Q of 2 B Q + r Q |Q| = gap leaves the loss r Q |Q|.
        loss = gap - gap / (0.5 + np.sqrt(0.25 + drag * np.abs(gap)))
        forward -= loss
        backward += loss
        for node, height, size in holes:
            pressure = np.maximum((forward[node] + backward[node]) / 2 - height, 0)
            drop = 4 * size[k] * (np.sqrt(size[k] ** 2 + pressure) - size[k])
            forward[node] -= drop
            backward[node] -= drop
        passing[0, k], passing[1, k] = forward.take(before, 0), backward.take(after, 0)
    if not np.all(np.isfinite(passing)):
        raise pw.SolveError("the water hammer grew without bound. Check the pipe's dimensions.")
    return _sample(grid, resistance, passing, at, times)


def _sample(
    grid: Reaches, resistance: pw.Array, passing: pw.Array, at: pw.Array, times: pw.Array
) -> tuple[pw.Array, pw.Array]:
    """Give a position between two nodes the waves that left them a fraction of a step earlier."""
    clock = grid.step * np.arange(passing.shape[1])
    shares = np.clip(at / grid.main.length * grid.reaches - _reach_of(grid, at), 0, 1)
    heads, flows = [], []
    for k, share in enumerate(shares):
        forward, backward = (
            CubicSpline(clock, wave[:, k])(np.maximum(times - lag * grid.step, 0)).T
            for wave, lag in zip(passing, (share, 1 - share), strict=True)
        )
        flow = (forward - backward) / (2 * grid.main.impedance)
        flows.append(flow)
        heads.append(
            (forward + backward) / 2 + (0.5 - share) * resistance[:, None] * flow * abs(flow)
        )
    return np.stack(heads, axis=-1), np.stack(flows, axis=-1)


def _reach_of(grid: Reaches, at: pw.Array) -> pw.Indices:
    """Return the reach that holds each position; one on a node counts as upstream of its hole."""
    reach = np.ceil(at / grid.main.length * grid.reaches - 1e-9) - 1
    return np.asarray(np.clip(reach, 0, grid.reaches - 1), dtype=np.intp)


def simulate(
    main: Main,
    valve: Callable[[pw.Array], pw.Array] | None,
    finest: float,
    scenario: pw.Scenario,
    at: pw.Array,
) -> tuple[pw.Array, pw.Array]:
    """Return head and flow, each of shape (times, positions).

    `valve` gives the change of the end flow at seconds since the start. The steps last no longer
    than `finest` seconds, within reason.
    """
    leaks, times = scenario.leaks, scenario.times - scenario.times[0]
    reaches = math.ceil(np.clip(main.travel_time / finest, *_SIMULATED_REACHES))
    grid = Reaches.fitted(main, reaches, [float(leak.at) for leak in leaks])
    areas, _ = grid.settle(
        np.array([leak.area or 0.0 for leak in leaks]),
        np.array([0.0 if leak.area else leak.flow or 0.0 for leak in leaks]),
    )
    if valve is None and not any(np.ptp(leak.share(scenario.times)) for leak in leaks):
        times = np.zeros(1)
    steps = times[-1] / grid.step + 4
    require_within(steps, _MOST_STEPS, "steps of water hammer", "Simulate a shorter record.")
    clock = grid.step * np.arange(int(steps), dtype=np.float64)
    shares = np.array([leak.share(scenario.times[0] + clock) for leak in leaks])
    watched = np.append(at, main.length * np.array([0.25, 0.5, 0.75, 1.0]))
    boundary = valve(clock) if valve else np.zeros_like(clock)
    (head,), (flow,) = march(
        [grid], boundary[:, None], shares.reshape(-1, len(clock)).T * areas, watched, times
    )
    if np.min(head - main.height(watched)) < _VAPOUR_HEAD:
        raise pw.SolveError(
            "the pressure falls to that of vapour, and the water column would part. "
            "Use a smaller valve_closure or a longer valve_time."
        )
    shape = (len(scenario.times), len(at))
    return np.broadcast_to(head[:, : len(at)], shape), np.broadcast_to(flow[:, : len(at)], shape)


def nonlinear_part(
    mains: Sequence[Main], hole: Hole | None, end: float, step: float, heads: pw.Array, at: pw.Array
) -> tuple[pw.Array, pw.Array]:
    """Return what quadratic friction and the orifice law add to head and flow upstream of `end`.

    `heads` (tests, times) is the change of head measured at `end`. It drives the pipe twice, as it
    is and scaled down until the pipe is linear; the errors of the grid cancel in the difference.
    `mains` differ in friction and flow, and answers have shape (mains, tests, times, positions).
    """
    holes = [hole] if hole and hole.place < end else []
    sections = [attrs.evolve(main, length=end, end_elevation=main.height(end)) for main in mains]
    reaches = math.ceil(np.clip(sections[0].travel_time / step, *_REPLAYED_REACHES))
    grid = Reaches.fitted(sections[0], reaches, [hole.place for hole in holes])
    times = step * np.arange(heads.shape[1], dtype=np.float64)
    clock = grid.step * np.arange(int(times[-1] / grid.step) + 4)
    driven = CubicSpline(times, heads.T)(np.minimum(clock, times[-1]))
    runs = np.hstack([driven, _FAINT * driven])
    grids = [one for main in sections for one in [attrs.evolve(grid, main=main)] * runs.shape[1]]
    areas = np.tile([hole.area for hole in holes], (len(clock), 1))

    def excess(values: pw.Array) -> pw.Array:
        changes = (values - values[:, :1]).reshape(len(mains), 2, *heads.shape, len(at))
        return np.asarray(changes[:, 0] - changes[:, 1] / _FAINT)

    runs[0] = 0
    boundary = np.tile(runs, len(mains))
    head, flow = march(grids, boundary, areas, np.minimum(at, end), times, holds_head=True)
    return excess(head), excess(flow)
