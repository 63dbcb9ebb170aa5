"""The conversion of units to SI, at the edges."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import TypeVar

import attrs

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.errors import InputError, did_you_mean
from pipewarden._unit_names import UNITS, Datum, Unit, is_unit, unit_key

GRAVITY = 9.80665
ATMOSPHERE = 101_325.0

_Values = TypeVar("_Values", float, Array)


def _unit(spelling: str) -> Unit:
    if not is_unit(spelling):
        raise InputError(f'unknown unit "{spelling}".{did_you_mean(spelling, UNITS)}')
    return UNITS[unit_key(spelling)]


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
    shifts: dict[tuple[Datum, Datum], float] = {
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
