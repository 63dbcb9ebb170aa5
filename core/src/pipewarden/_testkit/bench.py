"""The network and the simulated records that a method is tried on."""

from __future__ import annotations

import os
import pickle
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from pipewarden._api.loading import load_network, load_sensors, readers_for
from pipewarden._api.simulating import _clock, simulate
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.registry import registry
from pipewarden._kernel.results import Result
from pipewarden._kernel.roles import Method, Sensor
from pipewarden._kernel.scenario import DemandShift, Leak, SensorFault
from pipewarden.capabilities import Consumers, Graph, Simulation, SinglePipe, SteadyState

_EVENTS = ("leaks", "valves", "faults")
_FIELD_ERRORS = {"model_error": 0.1, "demand_noise": 0.1}
_DAY = 86_400.0
_DAILY_SCATTER = 0.04  # of the whole consumption: weather and holidays move everyone together
_DRIFT = 0.6  # of that scatter, from the baseline to the record, as in Alvisi et al. (2025)


class Breach(Exception):
    """One check failed; `results` has what a detector answered in the failed trials, by seed."""

    def __init__(self, reason: str, results: Mapping[int, Result] | None = None) -> None:
        super().__init__(reason)
        self.results = results or {}


def require(condition: object, reason: str) -> None:
    """Fail the check unless the condition holds."""
    if not condition:
        raise Breach(reason)


@cache
def _example_setup(name: str) -> tuple[Network, tuple[Channel, ...] | None] | None:
    """Return the network and the sensors that an example's command runs on."""
    example = registry().examples()[name].item
    words = list(example.command)
    if len(words) < 2 or not readers_for(words[1]) or example.command[0] == "compare":
        return None
    with tempfile.TemporaryDirectory() as scratch:
        example.write(folder := Path(scratch))
        table = words[words.index("--sensors") + 1] if "--sensors" in words else None
        return load_network(folder / words[1]), load_sensors(folder / table) if table else None


@attrs.frozen(slots=False, eq=False)
class Bench:
    """A method, and the settings given to `check_method`."""

    method: Any
    given: Network | str | os.PathLike[str] | None
    trials: int
    baseline: str | float | None
    budget: int | None
    simulation: Mapping[str, Any]
    finds: str | None = None

    @cached_property
    def _setup(self) -> tuple[Network, tuple[Channel, ...] | None]:
        if self.given is not None:
            return self.given if isinstance(self.given, Network) else load_network(self.given), None
        method: Method = self.method
        examples, own = registry().examples(), registry().methods().get(method.name)
        # The method's own example suits it best; after that, the demo's.
        for name in sorted(
            examples,
            key=lambda name: (
                own is None or examples[name].plugin != own.plugin,
                method.name not in examples[name].item.command,
                name != "district",
            ),
        ):
            setup = _example_setup(name)
            if setup and all(isinstance(setup[0], need) for need in (*method.needs, Simulation)):
                wanted = isinstance(method, Sensor) and method.direct
                if not wanted or method.name in setup[0].units.si:
                    return setup
        raise InputError("no installed example has a network for this method. Pass network=...")

    @property
    def network(self) -> Network:
        """The network to run on."""
        return self._setup[0]

    @property
    def events(self) -> dict[str, Any]:
        """The leaks, valves and faults that were given for the faulty record."""
        return {key: self.simulation[key] for key in _EVENTS if key in self.simulation}

    def _simulated(self, seed: int, **changes: Any) -> Readings:
        settings = {key: value for key, value in self.simulation.items() if key not in _EVENTS}
        settings = {"sensors": self._setup[1], **settings, **changes}
        if self.finds:
            settings = self._field_conditions(seed, settings) | settings
        return simulate(self.network, **settings, seed=seed)

    def _field_conditions(self, seed: int, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return a wrong model and wandering demands, whose total moves by the day and drifts."""
        network = self.network
        if not isinstance(network, Consumers) or settings.get("inflows") is not None:
            return dict(_FIELD_ERRORS)
        start, duration, step = (settings.get(key) for key in ("start", "duration", "step"))
        times = _clock(network, start, duration, step, width=1).times
        rng = np.random.default_rng([seed, 5])
        starts = np.arange(times[0], times[-1] + 1, _DAY)
        drift = 0.0 if settings.get("quiet") else _DRIFT * rng.standard_normal()
        shares = _DAILY_SCATTER * (drift + rng.standard_normal(len(starts)))
        shifts = [DemandShift(s, at, at + _DAY) for s, at in zip(shares, starts, strict=True)]
        return _FIELD_ERRORS | {"demand_shifts": shifts}

    def records(self, trial: int, **events: Any) -> tuple[Readings, Readings]:
        """Return a record to judge, and the baseline that comes before it."""
        length = {} if self.baseline is None else {"duration": self.baseline}
        normal = self._simulated(2 * trial, quiet=True, model_seed=trial, **length)
        start = normal.stamp(normal.times[-1] + (normal.step or 1.0))
        return self._simulated(2 * trial + 1, start=start, model_seed=trial, **events), normal

    @cached_property
    def healthy(self) -> tuple[Readings, Readings]:
        """A record in which nothing is wrong, and its baseline."""
        return self.records(0)

    @cached_property
    def faulty(self) -> tuple[Readings, Readings]:
        """A record with the given events, or else a leak and a biased sensor, and its baseline."""
        if self.events:
            return self.records(0, **self.events)
        record, network = self.healthy[0], self.network
        onset, channel = record.times[len(record) // 3], record.channels[-1]
        faults = [SensorFault(channel.id, "bias", 50 * (channel.sigma or 0), onset)]
        leaks = []
        if isinstance(network, SteadyState):
            demands = network.expected_demands(network.model_times(record)[:1]).at(0)
            place = network.layout.nodes[int(demands.argmax())].id
            leaks = [Leak(place, 0.1 * float(demands.clip(0).sum()), start=onset)]
        direct = channel.quantity in network.units.si
        return self.records(0, leaks=leaks, faults=faults if direct else [])

    def with_gaps(self, readings: Readings) -> Readings:
        """Blank a few single readings, one whole time, and a stretch of one sensor."""
        values = readings.values.copy()
        values[np.random.default_rng(0).random(values.shape) < 0.01] = np.nan
        if (length := len(values)) > 4:
            values[length // 2] = np.nan
            values[-length // 4 :][: max(1, length // 50), -1] = np.nan
        return attrs.evolve(readings, values=values)

    def has_place(self, place: object) -> bool:
        """Tell whether a finding or a sensor can be at this place."""
        network = self.network
        if isinstance(network, SinglePipe) and not isinstance(place, str):
            return isinstance(place, int | float) and 0 <= place <= network.length
        layout = network.layout if isinstance(network, Graph) else None
        return layout is not None and (place in layout.node_index or place in layout.link_index)

    @contextmanager
    def guarding(self, *records: Readings) -> Iterator[None]:
        """Fail if the block changes the records, the method, or what the network simulates."""

        def state() -> dict[str, bytes]:
            return {
                "the readings": pickle.dumps([(r.times, r.values, r.channels) for r in records]),
                "the method": repr(self.method).encode(),
                "the network": self._simulated(0).values.round(6).tobytes(),
            }

        before = state()
        try:
            yield
        except ValueError as error:
            require("read-only" not in str(error), "it writes into the readings; copy them first.")
            raise
        changed = [what for what, now in state().items() if now != before[what]]
        require(not changed, f"it changed {' and '.join(changed)}.")
