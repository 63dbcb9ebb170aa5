"""The districts that meters, pumps and tanks enclose, and what each of them consumes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.readings import Readings
from pipewarden.analysis.roles import measured_tanks
from pipewarden.analysis.snapshots import known_mean
from pipewarden.capabilities import Graph, Operations, Switchable
from pipewarden.capabilities.operations import Tank

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LONGEST_STEPS = 4.0  # over a longer gap than this, the flows at its ends say little of its middle
_HOURLY_CHANGE = 0.1  # of its mean: how far consumption strays from its usual course in an hour


@attrs.frozen(eq=False)
class District:
    """A part of a network, and the sensors on its border, by their ids.

    `meters` holds +1 for each flow that enters and -1 for each that leaves. `tanks` holds the tank
    of each level sensor. A district is `closed` if nothing enters or is stored unmeasured, and only
    then does its balance give its consumption. `nodes` is empty where there is no model.
    """

    name: str
    meters: Mapping[str, float]
    tanks: Mapping[str, Tank] = attrs.field(factory=dict)
    nodes: Indices = attrs.field(factory=lambda: np.empty(0, dtype=np.intp))
    closed: bool = True

    def inflow(self, readings: Readings) -> Array:
        """Return the net flow through the meters at each reading."""
        return np.asarray(readings.select(self.meters).values @ [*self.meters.values()])

    def consumption_between(self, readings: Readings) -> Array:
        """Return the mean consumption from each reading to the next; NaN across a long gap."""
        inflow = self.inflow(readings)
        stored = sum(storage_rate(readings, sensor, tank) for sensor, tank in self.tanks.items())
        return np.where(_bridged(readings), (inflow[1:] + inflow[:-1]) / 2 - stored, np.nan)

    def consumption(self, readings: Readings) -> Array:
        """Return inflow less storage at each reading. With tanks this looks one reading ahead."""
        if not self.tanks:
            return self.inflow(readings)
        return self._at_readings(readings, at_readings(self.consumption_between(readings)))

    def _at_readings(self, readings: Readings, consumption: Array) -> Array:
        """Put the inflow in place of the consumption wherever every tank rests at a limit."""
        inflow, resting = (
            self.inflow(readings),
            np.asarray(self._resting(readings).all(axis=0), np.float64),
        )
        still = at_readings(resting[1:] * resting[:-1]) == 1
        return np.where(still & np.isfinite(inflow), inflow, consumption)

    def _resting(self, readings: Readings) -> Mask:
        limits = np.array([tank.levels[[0, -1]] for tank in self.tanks.values()]).T
        levels = readings.select(self.tanks).values
        return np.asarray((levels == limits[0]) | (levels == limits[1])).T

    def noise(self, readings: Readings, weights: Array) -> Array:
        """Return the covariance that tanks add to sums `weights @ consumption`, (sums, sums).

        A level's error enters two successive intervals with opposite signs, so it cancels within a
        run of readings. A pump may have switched at any moment between two readings.
        """
        shares = (weights[:, 1:] + weights[:, :-1]) / 2
        if not self.tanks or len(readings) < 2:
            return shares @ shares.T * 0.0
        return np.asarray(shares @ (self._covariance(readings) @ shares.T))

    def smoothed(self, readings: Readings, usual: Array) -> Array:
        """Return the consumption without the tanks' noise, and without gaps.

        Its departure from the `usual` consumption is taken for a random walk, which makes this a
        Whittaker smoother with the covariance of `noise`.
        """
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import spsolve

        if not self.tanks or len(readings) < 3:
            return np.where(np.isnan(measured := self.consumption(readings)), usual, measured)
        departures = self.consumption_between(readings) - (usual[1:] + usual[:-1]) / 2
        steps, noise = np.diff(readings.times)[1:], self._covariance(readings)
        change = _differences(len(steps))
        walk = (_HOURLY_CHANGE * np.abs(usual).mean()) ** 2 * steps / 3600 + 1e-30
        known = np.nan_to_num(departures)
        pull = spsolve((change @ noise @ change.T + diags_array(walk)).tocsc(), change @ known)
        return self._at_readings(readings, usual + at_readings(known - noise @ (change.T @ pull)))

    def _covariance(self, readings: Readings) -> csr_array[np.float64]:
        """Return the tridiagonal covariance of `consumption_between`."""
        from scipy.sparse import dia_array

        sigmas = np.nan_to_num(readings.select(self.tanks).sigmas)
        areas = [np.ptp(tank.volumes) / np.ptp(tank.levels) for tank in self.tanks.values()]
        volumes = (sigmas * areas) ** 2 @ ~self._resting(readings)
        moving = volumes[1:] + volumes[:-1] > 0
        timing = moving * np.nan_to_num(np.diff(self.inflow(readings))) ** 2 / 12
        rates = 1 / np.diff(readings.times)
        own = rates**2 * (volumes[1:] + volumes[:-1]) + timing
        shared = -rates[1:] * rates[:-1] * volumes[1:-1]
        bands = np.array([np.append(shared, 0.0), own, np.append(0.0, shared)])
        shape = (len(own), len(own))
        return dia_array((bands, np.arange(-1, 2)), shape=shape, dtype=np.float64).tocsr()


def _differences(count: int) -> csr_array[np.float64]:
    """Return the matrix that takes `count` differences of successive values."""
    from scipy.sparse import eye_array

    return (eye_array(count, count + 1, k=1) - eye_array(count, count + 1)).tocsr()


def _bridged(readings: Readings) -> Mask:
    return np.diff(readings.times) <= _LONGEST_STEPS * readings.step


def storage_rate(readings: Readings, sensor: str, tank: Tank) -> Array:
    """Return a tank's mean inflow from each reading to the next; NaN across a long gap."""
    rates = np.diff(tank.volume(readings[sensor])) / np.diff(readings.times)
    return np.where(_bridged(readings), rates, np.nan)


def at_readings(between: Array) -> Array:
    """Turn values between readings into values at them: the mean of those on both sides."""
    return known_mean(np.stack([np.append(np.nan, between), np.append(between, np.nan)]))


def districts(model: Graph, channels: Sequence[Channel]) -> list[District]:
    """Cut a network at its flow meters and at the links that are always shut.

    A source that meters cut off from all else is no district. Customer meters cut nothing: what
    they read is part of their district's consumption.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    layout = model.layout
    meters = {layout.link_index[c.at]: c.id for c in reversed(channels) if c.quantity == "flow"}
    joining = ~_always_shut(model, channels)
    joining[list(meters)] = False
    start, end = layout.ends[joining].astype(np.int32).T
    graph = coo_array((np.ones(len(start)), (start, end)), shape=(len(layout.nodes),) * 2)
    count, labels = connected_components(graph, directed=False)

    borders: list[dict[str, float]] = [{} for _ in range(count)]
    for link, sensor in sorted(meters.items()):
        if len({*(sides := labels[layout.ends[link]])}) == 2:
            borders[sides[0]][sensor], borders[sides[1]][sensor] = -1.0, 1.0
    tanks: list[dict[str, Tank]] = [{} for _ in range(count)]
    unmeasured = layout.fixed.copy()
    for column, tank in measured_tanks(model, channels).items():
        tanks[labels[node := layout.node_index[tank.node]]][channels[column].id] = tank
        unmeasured[node] = False
    for channel in channels:
        sign = {"injection": 1.0, "demand": -1.0}.get(channel.quantity)
        if sign and unmeasured[node := layout.node_index[channel.at]]:
            borders[labels[node]][channel.id], unmeasured[node] = sign, False

    found: list[District] = []
    for label in range(count):
        nodes = np.flatnonzero(labels == label)
        if not layout.fixed[nodes].all():
            closed = bool(borders[label] or tanks[label]) and not unmeasured[nodes].any()
            name = f"District {len(found) + 1}"
            found.append(District(name, borders[label], tanks[label], nodes, closed))
    return found


def _always_shut(model: Graph, channels: Sequence[Channel]) -> Mask:
    """Mark the links that are believed closed, and that nothing is known to operate."""
    operated = {channel.at for channel in channels if channel.quantity == "status"}
    if isinstance(model, Operations):
        operated |= {*model.scheduled, *(control.link for control in model.controls)}
    switches = model.switches if isinstance(model, Switchable) else {}
    links = model.layout.links
    return np.array([not (switches.get(k.id, True) or k.id in operated) for k in links], np.bool_)
