"""Simulated readings: the model gives the truth, and each sensor records it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import attrs
import numpy as np

from pipewarden import limits
from pipewarden._api.binding import bind_channels
from pipewarden._api.detection import generator
from pipewarden._api.events import Event, read_demand_shift, read_fault, read_leak, read_valves
from pipewarden._api.inflows import measured_consumption
from pipewarden._api.loading import Sensors, load_readings, load_sensors
from pipewarden._api.sigmas import with_default_sigma
from pipewarden._api.windows import When, as_date, duration_of, seconds_of
from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.choosing import sensor_of
from pipewarden._kernel.errors import CapabilityError, InputError
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.scenario import DemandShift, Leak, Scenario, SensorFault
from pipewarden._kernel.tasks import Run
from pipewarden._tables.table import Source
from pipewarden.capabilities import Consumers, Graph, Simulation


def simulate(
    network: Network,
    sensors: Sensors | None = None,
    *,
    start: When | None = None,
    duration: When | None = None,
    step: When | None = None,
    leaks: Iterable[Leak | Event] = (),
    valves: Mapping[str, bool | str] | None = None,
    faults: Iterable[SensorFault | Event] = (),
    model_error: float = 0.0,
    demand_noise: float = 0.0,
    quiet: bool = False,
    noise: bool = True,
    seed: int = 0,
    model_seed: int | None = None,
    inflows: Readings | Source | None = None,
    inflows_from: When | None = None,
    regions: int | None = None,
    demand_shifts: Iterable[DemandShift | Event | float] = (),
) -> Readings:
    """Return simulated readings, dated if `start` is a date and else in elapsed seconds.

    An event is an object, its fields, or text as on the command line (`"p7=2 L/s,start=3d"`).
    The real network is up to `model_error` off the model; records with the same `model_seed`
    (by default `seed`) come from the same one. Without `noise`, the true values are returned.

    With a table of measured `inflows`, the network is split into `regions` (one for each column
    by default) whose demands follow a column each, from the record's weekday and hour: the first
    from `inflows_from` on, or in a week that `seed` picks. `model_seed` draws the regions.
    """
    if not isinstance(network, Simulation):
        raise CapabilityError(f"{network.name} does not offer the capability simulation.")
    if not (0 <= model_error < 1 and 0 <= demand_noise <= 10):
        raise InputError("the model error and the demand noise are shares, such as 0.1 for 10 %.")
    listed = network.usual_channels() if sensors is None else load_sensors(sensors)
    channels = bind_channels(network, listed)
    clock = _clock(network, start, duration, step, len(channels))
    scenario = attrs.evolve(
        clock,
        leaks=tuple(read_leak(leak, network, clock) for leak in leaks),
        valves=read_valves(valves or {}, network),
        demand_noise=demand_noise,
        quiet=quiet,
        demand_shifts=tuple(read_demand_shift(shift, clock) for shift in demand_shifts),
    )
    model_seed = seed if model_seed is None else model_seed
    if inflows is None and (inflows_from is not None or regions is not None):
        raise InputError("a start in the inflows, or regions, need a table: give --inflows FILE.")
    if inflows is not None or scenario.demand_shifts:
        if not isinstance(network, Consumers):
            raise CapabilityError(f"{network.name} does not offer the capability consumers.")
        if inflows is not None:
            consumption = measured_consumption(
                network,
                clock,
                inflows if isinstance(inflows, Readings) else load_readings(inflows),
                inflows_from,
                regions,
                network_rng=generator(model_seed, 3),
                record_rng=generator(seed, 4),
            )
            scenario = attrs.evolve(scenario, consumption=consumption)
    real = network.perturbed(model_error, generator(model_seed, 0)) if model_error else network
    truth: dict[str, Array] = {}
    warnings: tuple[str, ...] = ()
    if direct := [channel for channel in channels if channel.quantity in network.units.si]:
        for leak in scenario.leaks:
            if (leak.flow is None) == (leak.area is None):
                raise InputError(
                    f"give the leak one size, as in {leak.at}=2L/s or {leak.at},area=1cm2."
                )
        holes = _hole_gauges(network, scenario)
        values = real.simulate(scenario, [*direct, *holes], generator(seed, 1))
        warnings = tuple(
            f"{hole.at} has no pressure in {dry.mean():.0%} of the record, and then its hole "
            "lets nothing out."
            for hole, dry in zip(holes, values.T[len(direct) :] <= 0, strict=True)
            if dry.any()
        )
        truth = {channel.id: values[:, column] for column, channel in enumerate(direct)}
    channels = tuple(with_default_sigma(c, truth.get(c.id, np.zeros(1))) for c in channels)
    scenario = attrs.evolve(
        scenario, faults=tuple(read_fault(fault, network, channels, clock) for fault in faults)
    )
    run = Run(real, scenario, truth, rng=generator(seed, 2))
    recorded = [
        sensor_of(c).record(c if noise else attrs.evolve(c, sigma=0.0), run) for c in channels
    ]
    values = np.column_stack(recorded)
    return Readings(
        clock.times, values, channels, clock.dated, warnings=warnings, scenario=scenario
    )


def _hole_gauges(network: Network, scenario: Scenario) -> list[Channel]:
    """Return a pressure gauge at each node with a hole, to tell whether water can leave by it."""
    if not (isinstance(network, Graph) and "pressure" in network.units.si):
        return []
    nodes = [leak.at for leak in scenario.leaks if leak.area]
    return [Channel(at, "pressure", at) for at in nodes if at in network.layout.node_index]


def _clock(
    network: Simulation, start: When | None, duration: When | None, step: When | None, width: int
) -> Scenario:
    dated = as_date(start) is not None
    first = 0.0 if start is None else seconds_of(start, dated, 0.0)
    length, interval = network.usual_record()
    if duration is not None:
        length = (
            seconds_of(duration, dated, 0) - first if as_date(duration) else duration_of(duration)
        )
    interval = interval if step is None else duration_of(step)
    if not (length > 0 and interval > 0):
        raise InputError("the duration and the step of a simulation must be above 0.")
    if not width:
        raise InputError("there is no sensor to simulate. List some with --sensors FILE.")
    remedy = "Shorten the record or lengthen its step."
    limits.require_within(length / interval * width, limits.CELLS, "readings", remedy)
    count = max(1, int(np.ceil(length / interval - 1e-9)))
    return Scenario(np.round(first + interval * np.arange(count, dtype=np.float64), 9), dated)
