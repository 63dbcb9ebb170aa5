"""A sensor as installed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import attrs

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.units import Conversion


@attrs.frozen(cache_hash=True)
class Channel:
    """One installed sensor: a row of the sensors table, and a column of the readings.

    `at` is a node or link id, or metres along a single pipe. `sigma` is the noise, in the same unit
    as the values beside it. `extras` holds the table's further columns, such as `cost`.
    `conversion` is set once values and `sigma` are in SI, as they are for every method; `unit`
    stays the user's. `origin` is the file and line of the row.
    """

    id: str
    quantity: str
    at: str = attrs.field(converter=str)
    unit: str | None = None
    sigma: float | None = None
    extras: Mapping[str, str] = attrs.field(factory=dict, hash=False, repr=False)
    conversion: Conversion | None = attrs.field(default=None, repr=False)
    origin: tuple[str | None, int | None] = attrs.field(default=(None, None), eq=False, repr=False)

    def from_si(self, values: Array) -> Array:
        """Return this sensor's values in the user's unit."""
        return self.conversion.from_si(values) if self.conversion else values

    @property
    def scale(self) -> float:
        """The SI size of one user's unit: divide a difference or a sigma by it."""
        return self.conversion.scale if self.conversion else 1.0

    def as_written(self) -> Channel:
        """Return the row of the sensors table again, with `sigma` in the user's unit."""
        sigma = None if self.sigma is None else self.sigma / self.scale
        return attrs.evolve(self, sigma=sigma, conversion=None)


def sensor_rows(channels: Iterable[Channel]) -> list[dict[str, object]]:
    """Return the rows of a sensors table, in the user's units."""
    return [
        {
            "id": channel.id,
            "quantity": channel.quantity,
            "at": channel.at,
            "unit": channel.unit or None,
            "sigma": channel.sigma and float(f"{channel.sigma / channel.scale:.10g}"),
            **channel.extras,
        }
        for channel in channels
    ]
