"""Every unit that is known, under all the ways in which people spell it."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import Literal

import attrs

Datum = Literal["gauge", "absolute"] | None


@attrs.frozen
class Unit:
    """A unit, as `si = scale * value + offset`. A pressure may state its `datum`."""

    dimension: str
    scale: float
    offset: float = 0.0
    datum: Datum = None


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


def _catalogue() -> dict[str, Unit]:
    groups = {
        names: Unit(dimension, scale)
        for dimension, scales in _SCALES.items()
        for names, scale in scales.items()
    }
    groups["k kelvin"] = Unit("temperature", 1.0)
    groups["c degc celsius"] = Unit("temperature", 1.0, 273.15)
    groups["f degf fahrenheit"] = Unit("temperature", 5 / 9, 459.67 * 5 / 9)
    units = {name: unit for names, unit in groups.items() for name in names.split()}
    for name, scale in _PRESSURES.items():
        units[name] = Unit("pressure", scale)
        for suffix in ("g", "gauge", "u", "ü"):
            units[name + suffix] = Unit("pressure", scale, datum="gauge")
        for suffix in ("a", "abs"):
            units[name + suffix] = Unit("pressure", scale, datum="absolute")
    for dimension, amounts in (("volume flow", _VOLUMES), ("mass flow", _MASSES)):
        units |= {
            f"{amount}/{time}": Unit(dimension, size / seconds)
            for amount_names, size in amounts.items()
            for time_names, seconds in _TIMES.items()
            for amount in amount_names.split()
            for time in time_names.split()
        }
    return units


UNITS = _catalogue()


@lru_cache(maxsize=4096)
def unit_key(spelling: str) -> str:
    """Return a spelling as `UNITS` would list it."""
    plain = unicodedata.normalize("NFKC", spelling.replace("º", "")).casefold()
    plain = re.sub(r"\bper\b", "/", plain.replace("−", "-"))
    plain = re.sub(r"[\s·.]([a-z]+)\^?-1$", r"/\1", plain)
    return re.sub(r"[\s^*°()\[\]._·]", "", plain)


def is_unit(spelling: str) -> bool:
    """Tell whether `spelling` is a unit that pipewarden knows."""
    return unit_key(spelling) in UNITS
