"""The part that each sensor plays in a snapshot, and the pumps and valves that can be at fault."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import SensorRoles
from pipewarden.capabilities import Operations, SteadyState
from pipewarden.capabilities.operations import Condition, Pump, Tank

# However clean a baseline is, no instrument is trusted beyond this share of the largest reading of
# its kind: the next export may be rounded, and the solver that made a simulated one had its errors.
_FINEST = {"pressure": 2e-4, "head": 1e-4, "level": 1e-3}
_FINEST |= dict.fromkeys(("flow", "demand", "injection", "speed", "setting"), 1e-3)
_IDLE_SHARE = 0.1  # of a pump's usual flow: no running pump delivers less
QUANTITIES = (*_FINEST, "status")


@attrs.frozen
class Actuator:
    """A pump, or a valve with a status sensor. `status` and `flow` are columns of the checks."""

    id: str
    link: int
    status: int
    flow: int | None
    pump: Pump | None
    imposable: bool

    def state(self, is_open: bool) -> str:
        """Say in a word that it is open, or closed."""
        return (("off", "running") if self.pump else ("closed", "open"))[is_open]


@attrs.frozen(eq=False, slots=False)
class Checks:
    """The sensors in use, then stand-ins for the levels and pump statuses that nothing measures.

    `columns` are the sensors' columns in the readings. A snapshot is solved for its `settings`,
    such as levels, and for the actuators' statuses; the `tests` are then compared with it. `noise`
    is the least that is assumed of each channel, and `spread` how far its readings range.

    The checks are numbered: first the `gauges`, which are the tests and then the settings, and
    after them the actuators.
    """

    channels: tuple[pw.Channel, ...]
    columns: pw.Indices
    tests: pw.Indices
    settings: pw.Indices
    actuators: tuple[Actuator, ...]
    tanks: Mapping[int, Tank]
    noise: pw.Array
    spread: pw.Array
    usual: pw.Array

    @cached_property
    def gauges(self) -> pw.Indices:
        """The column of each channel that has a check."""
        return np.concatenate([self.tests, self.settings])

    @cached_property
    def limits(self) -> pw.Array:
        """The least and the most that each column can be, shape (2, columns)."""
        limits = np.tile([[-np.inf], [np.inf]], len(self.channels))
        for column, tank in self.tanks.items():
            limits[:, column] = tank.levels[[0, -1]]
        return limits

    def check_of(self, column: int) -> int:
        """Return the number of a gauge's check."""
        return int(np.flatnonzero(self.gauges == column)[0])

    def column_of(self, condition: Condition) -> int | None:
        """Return the column that reads what a control's condition is about, if any."""
        places = [(channel.quantity, channel.at) for channel in self.channels]
        place = (condition.quantity, condition.at)
        return places.index(place) if place in places else None

    def values(self, readings: pw.Readings) -> pw.Array:
        """Return the readings in the checks's columns. A pump's flow stands in for its status."""
        values = np.full((len(readings), len(self.channels)), np.nan)
        values[:, : len(self.columns)] = readings.values[:, self.columns]
        for actuator in self.actuators:
            status = values[:, actuator.status]
            status[:] = np.where(np.isnan(status), np.nan, status >= 0.5)
            if actuator.pump and actuator.flow is not None:
                flow, idle = values[:, actuator.flow], _IDLE_SHARE * np.median(actuator.pump.flows)
                inferred = np.isnan(status) & ~np.isnan(flow)
                status[inferred] = flow[inferred] > idle
        return values


def _least_noise(normal: pw.Readings, assumed: Collection[str]) -> pw.Array:
    sizes = np.nanquantile(np.abs(normal.values), 0.9, axis=0)
    quantities = np.array([channel.quantity for channel in normal.channels])
    noise = normal.sigmas
    for column, channel in enumerate(normal.channels):
        size = sizes[quantities == channel.quantity].max()
        finest = _FINEST.get(channel.quantity, 0.0) * size
        if channel.id in assumed and finest:
            noise[column] = finest
        noise[column] = max(noise[column], 1e-3 * finest, 1e-12)
    return noise


def arrange(model: SteadyState, normal: pw.Readings, assumed: Collection[str]) -> Checks:
    """Sort the sensors that read something in `normal`; those in `assumed` have no known noise."""
    present = ~np.isnan(normal.values).all(axis=0)
    columns = np.flatnonzero(np.isin([c.quantity for c in normal.channels], QUANTITIES) & present)
    normal = normal.select(normal.channels[column] for column in columns)
    tanks = (
        [t.node for t in model.tanks if np.ptp(t.levels)] if isinstance(model, Operations) else []
    )
    pumps = {pump.link: pump for pump in model.pumps} if isinstance(model, Operations) else {}
    # Without a sigma the model takes a reading as it is, and does not round it to full or idle.
    channels = [attrs.evolve(channel, sigma=None) for channel in normal.channels]
    unmeasured = [pw.Channel(f"level of {node}", "level", node) for node in tanks]
    unmeasured += [pw.Channel(f"status of {link}", "status", link) for link in pumps]
    imposed = model.boundary_channels(channels + unmeasured)
    channels += [channel for channel in unmeasured if channel in imposed]
    roles = SensorRoles.of(model, channels, needs_gauges=False)
    boundary, levels = set(roles.pick(roles.boundary)), roles.tanks

    flows = {c.at: n for n, c in reversed(list(enumerate(channels))) if c.quantity == "flow"}
    actuators = []
    for column, channel in enumerate(channels):
        if channel.quantity == "status" and channel in boundary:
            flow, pump = flows.get(channel.at), pumps.get(channel.at)
            imposable = flow is not None and channels[flow] in boundary
            link = model.layout.link_index[channel.at]
            actuators.append(Actuator(channel.at, link, column, flow, pump, imposable))
    # A pump of fixed speed is left on its curve, so that its flow tests the curve.
    boundary -= {
        c for c in channels if c.quantity == "flow" and c.at in pumps and not pumps[c.at].variable
    }
    sets = np.array([channel in boundary for channel in channels], dtype=np.bool_)
    gauge = np.array([channel.quantity != "status" for channel in channels], dtype=np.bool_)

    if not (gauge & ~sets).any():
        raise pw.InputError(
            "no sensor is left to compare with the model: levels and statuses only set its state. "
            "Add a pressure or a flow."
        )
    padding = (0, len(channels) - len(columns))
    noise = np.pad(_least_noise(normal, assumed), padding, constant_values=1e-3)
    spread = np.pad(np.nanstd(normal.values, axis=0), padding)
    usual = np.pad(np.nanmedian(normal.values, axis=0), padding, constant_values=1.0)
    for column, tank in levels.items():
        spread[column] = np.ptp(tank.levels) / 2
        usual[column] = tank.levels[[0, -1]].mean()
    return Checks(
        channels=tuple(channels),
        columns=columns,
        tests=np.flatnonzero(gauge & ~sets),
        settings=np.flatnonzero(gauge & sets),
        actuators=tuple(actuators),
        tanks=levels,
        noise=noise,
        spread=np.maximum(spread, np.maximum(0.05 * np.abs(usual), 10 * noise)),
        usual=usual,
    )
