"""Running a placement."""

from __future__ import annotations

import attrs

from pipewarden._api.binding import bind_channels
from pipewarden._api.choosing import choose
from pipewarden._api.detection import checked_pfa, generator
from pipewarden._api.loading import Sensors, load_sensors
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.choosing import options_of
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.network import Network
from pipewarden._kernel.results import Plan
from pipewarden._kernel.roles import Placement
from pipewarden._kernel.tasks import DEFAULT_PFA, Progress, Survey


def place(
    network: Network,
    method: str | Placement | None = None,
    *,
    budget: int | None = None,
    sensors: Sensors | None = None,
    candidates: Sensors | None = None,
    pfa: float = DEFAULT_PFA,
    seed: int = 0,
    progress: Progress | None = None,
    **options: object,
) -> Plan:
    """Choose up to `budget` new sensors, by default with the model's own placement method.

    `sensors` are already installed; `candidates` are the only ones that may be added. `options` go
    to the method.
    """
    name = method or network.default_placement
    placement = choose(Placement, name, options, network)
    if budget is not None and budget < 0:
        raise InputError(f"the budget must not be negative, but is {budget}.")
    survey = Survey(
        network,
        budget,
        () if sensors is None else bind_channels(network, load_sensors(sensors)),
        None if candidates is None else bind_channels(network, load_sensors(candidates)),
        checked_pfa(pfa),
        rng=generator(seed),
        progress=progress,
    )
    plan = placement.place(survey)
    return attrs.evolve(
        plan,
        sensors=tuple(_for_user(channel, network) for channel in plan.sensors),
        warnings=tuple(dict.fromkeys([*network.assumptions(), *plan.warnings])),
        method=placement.name,
        options=options_of(placement),
        network=network,
    )


def _for_user(channel: Channel, network: Network) -> Channel:
    to_si = channel.conversion or network.units.conversion(channel.quantity, channel.unit)
    return attrs.evolve(channel, unit=to_si.unit, conversion=to_si).as_written()
