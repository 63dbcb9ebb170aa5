"""Mistakes in a sensor's set-up that would otherwise turn into a false leak."""

from __future__ import annotations

import numpy as np

from pipewarden._api.expectation import expected_values, typical
from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden.capabilities import SteadyState

_FLOWS = ("m3/h", "L/s", "m3/s", "gpm", "L/min", "L/h", "m3/d", "MGD", "kg/s", "kg/h", "1000m3/h")
_LENGTHS = ("m", "ft", "cm", "mm")
_PRESSURES = ("m", "bar", "psi", "kPa", "Pa", "MPa", "mbar", "ft", "barg", "bara", "psig", "psia")
_JUDGED = {
    # The factor by which a typical reading may differ from the model's, and the usual units.
    "pressure": (1.22, _PRESSURES),
    "head": (1.5, _LENGTHS),
    "temperature": (1.2, ("K", "°C", "°F")),
    "flow": (2.4, _FLOWS),
    "injection": (2.4, _FLOWS),
    "demand": (8.0, _FLOWS),
    "level": (8.0, _LENGTHS),
}
_FLAT = 24
"""Fewer equal readings than this may be chance."""


def suspicions(network: Network, readings: Readings) -> list[str]:
    """Point out flat sensors, reversed signs and probably wrong units in SI readings."""
    expected = expected_values(network, readings, readings.channels)
    found = []
    for column, channel in enumerate(readings.channels):
        values = readings.values[:, column]
        values = values[np.isfinite(values)]
        if channel.quantity in _JUDGED and len(values):
            doubt = _flat(channel, values) or _mismatch(
                network, channel, values, expected[:, column]
            )
            found += [f"Sensor {channel.id} {doubt}"] if doubt else []
    return found


def _flat(channel: Channel, values: Array) -> str | None:
    starts = np.flatnonzero(np.diff(values, prepend=np.inf))
    runs = np.diff(starts, append=len(values))
    longest = runs.argmax()
    idle = values[starts[longest]] == 0 and channel.quantity in ("flow", "demand", "injection")
    if runs[longest] < max(_FLAT, len(values) / 4) or (idle and len(runs) > 1):
        return None
    shown = channel.from_si(values)[starts[longest]]
    return (
        f"is flat: {runs[longest]} of its {len(values)} readings in a row are {shown:g} "
        f"{channel.unit}. Is it stuck, or not in use?"
    )


def _mismatch(network: Network, channel: Channel, values: Array, expected: Array) -> str | None:
    slack, units = _JUDGED[channel.quantity]
    if units is _FLOWS:
        # A pump is judged by its flow while it runs, and a flow that turns round is not judged.
        values, expected = (
            v[np.abs(v) > 0.2 * np.nanmax(np.abs(v), initial=0)] for v in (values, expected)
        )
        if any(0.1 < np.mean(v > 0) < 0.9 for v in (values, expected) if len(v)):
            return None
        if not isinstance(network, SteadyState):
            slack *= 4  # Such a model knows its usual flow, but not today's.
    measured, modelled = typical(values), typical(expected)
    if not (measured and abs(modelled) > 3 * (channel.sigma or 0)) or np.isnan(measured):
        return None
    written = channel.from_si(np.array([measured, modelled]))
    seen = f"reads about {written[0]:.4g} {channel.unit} where the model has {written[1]:.4g}"
    if units is _FLOWS and 1 / slack < -measured / modelled < slack:
        return f"{seen}. Is its sign reversed? A flow is positive from a link's start to its end."
    if 1 / slack < measured / modelled < slack:
        return None
    errors = {}
    for unit in units:
        try:
            ratio = network.units.conversion(channel.quantity, unit).to_si(written[0]) / modelled
        except InputError:
            continue
        errors[unit] = abs(np.log(ratio)) if ratio > 0 else np.inf
    best = min(errors, key=lambda unit: errors[unit], default=None)
    if best and errors[best] < np.log(slack) / 2:
        return f"{seen}. Is its unit wrong? It would fit in {best}."
    if not slack**-3 < abs(measured / modelled) < slack**3:
        return f"{seen}. Check its unit and its place."
    return None
