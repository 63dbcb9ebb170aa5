"""The coordinates of a model and its sensors, and their longitude and latitude."""

from __future__ import annotations

from typing import TYPE_CHECKING

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import InputError

if TYPE_CHECKING:
    import pyproj

_DECIMALS = 7
"""Of a degree: about a centimetre."""
_MARGIN = 1.0
"""Degrees by which a utility may stretch a system beyond its stated area, as at a zone's edge."""


def sensor_coordinates(channel: Channel) -> Array | None:
    """Return the (1, 2) coordinates that the sensors table gives a sensor, if any."""
    try:
        return np.array([[float(channel.extras[axis]) for axis in "xy"]])
    except (KeyError, ValueError):
        return None


@attrs.frozen
class Projection:
    """A coordinate reference system, in which x is the easting or longitude."""

    name: str
    crs: pyproj.CRS
    transformer: pyproj.Transformer

    @classmethod
    def named(cls, name: str) -> Projection:
        """Look a system up by a name such as `EPSG:27700`."""
        import pyproj

        try:
            crs = pyproj.CRS.from_user_input(name)
            if crs.is_projected or crs.is_geographic:
                return cls(name, crs, pyproj.Transformer.from_crs(crs, 4326, always_xy=True))
        except pyproj.exceptions.ProjError:
            pass
        raise InputError(
            f'"{name}" is not a known system of map coordinates. '
            "Give that of the model by its code, such as EPSG:27700."
        )

    def to_wgs84(self, xy: Array) -> Array:
        """Return the longitude and latitude of (points, 2) coordinates, less any that are NaN."""
        xy = xy[np.isfinite(xy).all(axis=1)]
        degrees = np.column_stack(self.transformer.transform(*xy.T.tolist()))
        if not (on_earth := (np.abs(degrees) <= (180, 90)).all(axis=1)).all():
            x, y = xy[~on_earth][0]
            raise InputError(
                f"the point ({x:.10g}, {y:.10g}) is nowhere on Earth in {self.name} "
                f"({self.crs.name}). Give the system that the model's coordinates are in."
            )
        return degrees.round(_DECIMALS)

    def doubt(self, xy: Array) -> str:
        """Say so if the points fall outside the area for which the system is meant."""
        if (area := self.crs.area_of_use) is None:
            return ""
        longitude, latitude = np.median(self.to_wgs84(xy), axis=0)
        width = (area.east - area.west) % 360 or 360
        along = (longitude - area.west + _MARGIN) % 360 <= width + 2 * _MARGIN
        if along and area.south - _MARGIN <= latitude <= area.north + _MARGIN:
            return ""
        return (
            f"In {self.name} ({self.crs.name}) the findings lie at longitude {longitude:.2f} and "
            f"latitude {latitude:.2f}, outside the area of that system. Check --crs."
        )
