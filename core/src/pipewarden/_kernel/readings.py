"""What the sensors recorded."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pipewarden._kernel.arrays import Array, Indices, Mask
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.clock import Clock, Time, time_text
from pipewarden._kernel.errors import InputError, did_you_mean
from pipewarden._kernel.network import Network
from pipewarden._kernel.scenario import Scenario
from pipewarden._kernel.services import service

if TYPE_CHECKING:
    import pandas as pd


def _read_only(values: ArrayLike) -> Array:
    array = np.asarray(values, dtype=np.float64).view()
    array.flags.writeable = False
    return array


def _channels(channels: Iterable[Channel]) -> tuple[Channel, ...]:
    return tuple(channels)


@attrs.frozen(eq=False)
class Readings:
    """A record: `values[t, k]` is what `channels[k]` read at `times[t]`, NaN in a gap.

    `times` rise strictly and are in seconds: elapsed, or since `EPOCH` if `dated`. They run on
    evenly through a change to or from summer time, which `wall_times` follow. `repeats` holds
    further tests with the same channels, such as a second water-hammer trace. `warnings` is what
    the reader had to assume. Simulated readings carry their `scenario`, which no method is shown.
    """

    times: Array = attrs.field(converter=_read_only)
    values: Array = attrs.field(converter=_read_only)
    channels: tuple[Channel, ...] = attrs.field(converter=_channels)
    dated: bool = False
    repeats: tuple[Readings, ...] = ()
    warnings: tuple[str, ...] = ()
    scenario: Scenario | None = attrs.field(default=None, repr=False)
    # The tables that were read, which `repair` reads again to write them back as they were.
    _sources: tuple[tuple[Any, ...], Any] | None = attrs.field(default=None, repr=False)
    clock: Clock = attrs.field(factory=Clock, kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        if self.values.shape != (len(self.times), len(self.channels)):
            raise InputError(
                f"values of shape {self.values.shape} do not fit {len(self.times)} times and "
                f"{len(self.channels)} sensors."
            )
        if not np.all(np.diff(self.times) > 0):
            raise InputError("the times of readings must rise strictly.")

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, sensor: str) -> Array:
        return self.values[:, self.index(sensor)]

    @property
    def ids(self) -> tuple[str, ...]:
        """The sensors' ids, in column order."""
        return tuple(channel.id for channel in self.channels)

    @property
    def sigmas(self) -> Array:
        """Each sensor's noise, NaN where unknown; never so in the readings a method gets."""
        return np.array([np.nan if c.sigma is None else c.sigma for c in self.channels])

    @property
    def step(self) -> float:
        """The median time between readings, or 0 for a single one."""
        return float(np.median(np.diff(self.times))) if len(self) > 1 else 0.0

    @property
    def wall_times(self) -> Array:
        """The times on the local wall clock, which demand follows; an autumn hour comes twice."""
        return self.wall(self.times)

    def wall(self, seconds: Array) -> Array:
        """Return any times of this record on the local wall clock."""
        return seconds + self.clock.ahead(seconds)

    @property
    def tests(self) -> tuple[Readings, ...]:
        """This test and each repeat of it."""
        return (attrs.evolve(self, repeats=()), *self.repeats)

    def index(self, sensor: str) -> int:
        """Return the column of the sensor with this id."""
        ids = self.ids
        if sensor not in ids:
            raise InputError(f'no sensor "{sensor}" in the readings.{did_you_mean(sensor, ids)}')
        return ids.index(sensor)

    def select(self, sensors: Iterable[str | Channel]) -> Readings:
        """Keep only these sensors, in this order."""
        ids = [sensor if isinstance(sensor, str) else sensor.id for sensor in sensors]
        known = {id_: column for column, id_ in enumerate(self.ids)}
        columns = [known[id_] if id_ in known else self.index(id_) for id_ in ids]
        return attrs.evolve(
            self,
            values=self.values[:, columns],
            channels=tuple(self.channels[column] for column in columns),
            repeats=tuple(repeat.select(ids) for repeat in self.repeats),
        )

    def rows(self, which: slice | Mask | Indices) -> Readings:
        """Keep only these rows of this test, and drop its repeats."""
        return attrs.evolve(self, times=self.times[which], values=self.values[which], repeats=())

    def between(self, start: float = -np.inf, end: float = np.inf) -> Readings:
        """Keep the readings from `start` up to but not including `end`, in seconds."""
        first, last = np.searchsorted(self.times, [start, end])
        repeats = tuple(repeat.between(start, end) for repeat in self.repeats)
        return attrs.evolve(self.rows(slice(first, last)), repeats=repeats)

    def relabelled(self, channels: Iterable[Channel], warnings: Iterable[str] = ()) -> Readings:
        """Return the bare values under other channels, with further warnings."""
        channels = tuple(channels)
        return attrs.evolve(
            self,
            channels=channels,
            repeats=tuple(repeat.relabelled(channels) for repeat in self.repeats),
            warnings=(*self.warnings, *warnings),
            scenario=None,
            sources=None,
        )

    def in_si(self, network: Network) -> Readings:
        """Check the sensors against the model, and return the readings in SI."""
        return cast("Readings", service("in_si")(self, network))

    def stamp(self, seconds: float) -> Time:
        """Return a time as the user wrote it: a date, or elapsed seconds."""
        return self.clock.date(seconds) if self.dated else float(seconds)

    def extent(self) -> str:
        """Say from when to when the record runs."""
        return " to ".join(time_text(self.stamp(time)) for time in self.times[[0, -1]])

    def to_frame(self) -> pd.DataFrame:
        """Return this test in the user's units, by wall-clock time; an autumn hour comes twice."""
        return cast("pd.DataFrame", service("readings_frame")(self))
