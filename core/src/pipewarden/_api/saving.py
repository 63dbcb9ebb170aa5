"""From readings and sensors to files that load again."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator
from datetime import timedelta, timezone
from typing import TYPE_CHECKING

import numpy as np

from pipewarden._kernel.channel import Channel, sensor_rows
from pipewarden._kernel.clock import EPOCH, to_date
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.readings import Readings
from pipewarden._tables import logged
from pipewarden._tables.output import write_table

if TYPE_CHECKING:
    import pandas as pd


def _date_text(readings: Readings, time: float, with_offset: bool) -> str:
    """Write a date; across a change of clocks, only its offset from UTC keeps it apart."""
    if not with_offset:
        return to_date(time).isoformat(" ")
    ahead = float(readings.clock.ahead(time))
    zone = timezone(timedelta(seconds=(readings.clock.utc_offset or 0) + ahead))
    return to_date(time + ahead).replace(tzinfo=zone).isoformat(" ")


def reading_rows(readings: Readings) -> Iterator[list[object]]:
    """Yield the header and rows of a wide table, in the user's units."""
    if readings.repeats:
        raise InputError("repeated tests do not fit one table. Save them one at a time.")
    # A unit that came from a heading, and so from no line of a sensors table, goes back there.
    names = [
        f"{c.id} ({c.unit})" if c.unit and c.origin[0] and c.origin[1] is None else c.id
        for c in readings.channels
    ]
    yield ["time" if readings.dated else "time_s", *names]
    columns = [
        logged.as_logged(c, readings.times, c.from_si(readings.values[:, k]))
        for k, c in enumerate(readings.channels)
    ]
    # Converting from SI leaves rounding error in the last digits; what was read stays exact.
    digits = [
        13 if logged.decoded(channel) != channel else 10 if channel.conversion else 17
        for channel in readings.channels
    ]
    changing = bool(np.any(readings.wall_times != readings.times))
    for time, *values in zip(readings.times.tolist(), *columns, strict=True):
        yield [
            _date_text(readings, time, changing) if readings.dated else time,
            *(
                value
                if isinstance(value, str)
                else None
                if math.isnan(value)
                else float(f"{value:.{count}g}")
                for value, count in zip(values, digits, strict=True)
            ),
        ]


def save_readings(readings: Readings, path: str | os.PathLike[str]) -> None:
    """Write readings in the user's units, as CSV, gzipped CSV, xlsx or Parquet."""
    rows = reading_rows(readings)
    write_table(path, [str(name) for name in next(rows)], rows)


def save_sensors(sensors: Iterable[Channel], path: str | os.PathLike[str]) -> None:
    """Write a sensors table."""
    rows = sensor_rows(sensors)
    names = ["id", "quantity", "at", "unit", "sigma", *(key for row in rows for key in row)]
    columns = list(dict.fromkeys(names))
    write_table(path, columns, ([row.get(column) for column in columns] for row in rows))


def readings_frame(readings: Readings) -> pd.DataFrame:
    """Return one test in the user's units, indexed by the time on the local wall clock."""
    import pandas as pd

    index: pd.Index[float] | pd.DatetimeIndex = pd.Index(readings.times, name="time_s")
    if readings.dated:
        micros = np.round(readings.wall_times * 1e6).astype("timedelta64[us]")
        index = pd.DatetimeIndex(np.datetime64(EPOCH, "us") + micros, name="time")
    columns = {c.id: c.from_si(readings.values[:, k]) for k, c in enumerate(readings.channels)}
    frame = pd.DataFrame(columns, index=index)
    if any(logged.decoded(channel) != channel for channel in readings.channels):
        frame.attrs[logged.DECODED] = True
    return frame
