"""Units as people spell them, and their conversion to SI at the edges."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import Literal, TypeVar

import attrs

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.errors import InputError, did_you_mean

GRAVITY = 9.80665
ATMOSPHERE = 101_325.0

_Values = TypeVar("_Values", float, Array)
_Datum = Literal["gauge", "absolute"] | None


@attrs.frozen
class _Unit:
    dimension: str
    scale: float
    offset: float = 0.0
    datum: _Datum = None


_FOOT, _GALLON, _HOUR, _DAY = 0.3048, 3.785411784e-3, 3600.0, 86_400.0
_STANDARD_CUBIC_FOOT = _FOOT**3 * 491.67 / 519.67
_PRESSURES = {
    "pa": 1.0,
    "hpa": 1e2,
    "kpa": 1e3,
    "mpa": 1e6,
    "mbar": 1e2,
    "bar": 1e5,
    "kg/cm2": 98_066.5,
    "psi": 6894.757293168,
}
_VOLUMES = {
    "m3 nm3 cum kl": 1.0,
    "1000m3 1000nm3": 1e3,
    "sm3": 273.15 / 288.15,  # Standard volumes of gas, at 15 °C and 60 °F, as norm volumes at 0 °C.
    "scf": _STANDARD_CUBIC_FOOT,
    "l lt ltr litre liter litres liters": 1e-3,
    "ml": 1e3,  # In a water network this is the megalitre.
    "gal usgal": _GALLON,
    "ft3 cf": _FOOT**3,
}
_MASSES = {"kg": 1.0, "t": 1e3, "g": 1e-3, "lb": 0.45359237}
_TIMES = {
    "s sec secs second seconds": 1.0,
    "ms msec": 1e-3,
    "us μs": 1e-6,
    "min mins minute minutes": 60.0,
    "h hr hrs hour hours": _HOUR,
    "d day days": _DAY,
    "w week weeks": 7 * _DAY,
}
_SCALES = {
    "length": {
        "m meter metre meters metres mh2o mwc mwk mca mce mws masl maod": 1.0,
        "km": 1e3,
        "cm": 1e-2,
        "mm": 1e-3,
        "um μm": 1e-6,
        "ft foot feet fth2o": _FOOT,
        "in inch inches": 0.0254,
        "mi mile miles": 1609.344,
    },
    "area": {"m2": 1.0, "cm2": 1e-4, "mm2": 1e-6, "in2": 0.0254**2},
    "time": _TIMES,
    "frequency": {"hz": 1.0, "khz": 1e3},
    "speed": {"m/s": 1.0, "km/s": 1e3, "ft/s": _FOOT},
    "volume flow": {
        "cms": 1.0,
        "cmh m3h": 1 / _HOUR,
        "cmd": 1 / _DAY,
        "lps": 1e-3,
        "lpm": 1e-3 / 60,
        "lph": 1e-3 / _HOUR,
        "mld": 1e3 / _DAY,
        "scfh": _STANDARD_CUBIC_FOOT / _HOUR,
        "mmscfd mmscf/d": 1e6 * _STANDARD_CUBIC_FOOT / _DAY,
        "cfs": _FOOT**3,
        "gpm usgpm": _GALLON / 60,
        "gpd": _GALLON / _DAY,
        "mgd": 1e6 * _GALLON / _DAY,
        "imgd": 4546.09 / _DAY,
        "afd": 43_560 * _FOOT**3 / _DAY,
    },
    "density": {"kg/m3": 1.0},
    "molar mass": {"kg/mol": 1.0, "g/mol kg/kmol": 1e-3},
    "viscosity": {"pas": 1.0, "cp mpas": 1e-3},
    "heat transfer": {"w/m2/k w/m2k": 1.0},
    "number": {"1 - none on/off": 1.0, "%": 0.01},
}


def _catalogue() -> dict[str, _Unit]:
    groups = {
        names: _Unit(dimension, scale)
        for dimension, scales in _SCALES.items()
        for names, scale in scales.items()
    }
    groups["k kelvin"] = _Unit("temperature", 1.0)
    groups["c degc celsius"] = _Unit("temperature", 1.0, 273.15)
    groups["f degf fahrenheit"] = _Unit("temperature", 5 / 9, 459.67 * 5 / 9)
    units = {name: unit for names, unit in groups.items() for name in names.split()}
    for name, scale in _PRESSURES.items():
        units[name] = _Unit("pressure", scale)
        for suffix in ("g", "gauge", "u", "ü"):
            units[name + suffix] = _Unit("pressure", scale, datum="gauge")
        for suffix in ("a", "abs"):
            units[name + suffix] = _Unit("pressure", scale, datum="absolute")
    for dimension, amounts in (("volume flow", _VOLUMES), ("mass flow", _MASSES)):
        units |= {
            f"{amount}/{time}": _Unit(dimension, size / seconds)
            for amount_names, size in amounts.items()
            for time_names, seconds in _TIMES.items()
            for amount in amount_names.split()
            for time in time_names.split()
        }
    return units


_UNITS = _catalogue()


@lru_cache(maxsize=4096)
def _key(spelling: str) -> str:
    plain = unicodedata.normalize("NFKC", spelling.replace("º", "")).casefold()
    plain = re.sub(r"\bper\b", "/", plain.replace("−", "-"))
    plain = re.sub(r"[\s·.]([a-z]+)\^?-1$", r"/\1", plain)
    return re.sub(r"[\s^*°()\[\]._·]", "", plain)


def is_unit(spelling: str) -> bool:
    """Tell whether `spelling` is a unit that pipewarden knows."""
    return _key(spelling) in _UNITS


def _unit(spelling: str) -> _Unit:
    if not is_unit(spelling):
        raise InputError(f'unknown unit "{spelling}".{did_you_mean(spelling, _UNITS)}')
    return _UNITS[_key(spelling)]


@attrs.frozen
class Conversion:
    """The map `si = scale * value + offset` for values in `unit`."""

    unit: str
    scale: float = 1.0
    offset: float = 0.0

    def to_si(self, values: _Values) -> _Values:
        """Convert readings to SI."""
        return values * self.scale + self.offset

    def from_si(self, values: _Values) -> _Values:
        """Convert readings from SI. Divide a difference or a sigma by `scale` instead."""
        return (values - self.offset) / self.scale


def conversion(unit: str, si: str, density: float | None = None) -> Conversion:
    """Return the conversion from `unit` to the unit `si`.

    `density` (kg/m³) relates heads to pressures and volumes to masses. A pressure unit that says
    neither gauge nor absolute has the datum of the other one.
    """
    source, target = _unit(unit), _unit(si)
    bridges = {}
    if density is not None:
        bridges = {("length", "pressure"): density * GRAVITY, ("volume flow", "mass flow"): density}
        bridges |= {(b, a): 1 / factor for (a, b), factor in bridges.items()}
    pair = (source.dimension, target.dimension)
    bridge = 1.0 if source.dimension == target.dimension else bridges.get(pair)
    if bridge is None or (pair == ("length", "pressure") and target.datum == "absolute"):
        raise InputError(f'"{unit}" is a unit of {pair[0]}, but a {pair[1]} is needed.')
    datum = "gauge" if target.dimension == "length" else target.datum
    shifts: dict[tuple[_Datum, _Datum], float] = {
        ("gauge", "absolute"): ATMOSPHERE,
        ("absolute", "gauge"): -ATMOSPHERE,
    }
    offset = (source.offset + shifts.get((source.datum, datum), 0.0)) * bridge - target.offset
    return Conversion(unit, source.scale * bridge / target.scale, offset / target.scale)


def parse_value(text: str, si: str, density: float | None = None) -> float:
    """Read a finite number with an optional unit, such as `"150 km"`; a bare one is in `si`."""
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", text[:200])
    if not match:
        raise InputError(f'"{text[:200]}" is not a number with a unit, such as "2.5 {si}".')
    value = float(match[1])
    if match[2]:
        value = conversion(match[2], si, density).to_si(value)
    if not math.isfinite(value):
        raise InputError(f'"{text}" is too large.')
    return value


@attrs.frozen
class Units:
    """The quantities a model can give, with their units.

    `si` maps each quantity to the unit the model computes in (`"Pa(g)"`, `"Pa(a)"`, `"m3/s"`,
    `"kg/s"`, `"m"`, `"K"`, `"1"`). `own` maps it to the unit of the model's file where that
    differs. `density` is that of the liquid, or of the gas at norm conditions, in kg/m³.
    """

    si: Mapping[str, str]
    own: Mapping[str, str] = attrs.field(factory=dict)
    density: float | None = None

    def conversion(self, quantity: str, unit: str | None = None) -> Conversion:
        """Return the conversion of `quantity` from `unit`, by default the model's own."""
        if quantity not in self.si:
            return Conversion(unit or "")
        si = self.si[quantity]
        return conversion(unit or self.own.get(quantity, si), si, self.density)
