"""Mistakes in a sensor's set-up that would otherwise turn into a false leak."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from pipewarden._api.expectation import expected_values, sample_rows, typical
from pipewarden._api.sigmas import with_sigmas
from pipewarden._api.siting import tank_of
from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.clock import time_text
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden.analysis.screening import spikes
from pipewarden.capabilities import Graph, SteadyState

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
_CLEARLY = 5.0
"""Standard deviations that noise does not reach."""
_LOADS = (0.2, 1.5)
"""A design model's demands are far above the usual ones, and an old model's below."""
_RARE = 0.01
"""The share of readings at either end that may be glitches."""


def suspicions(network: Network, readings: Readings) -> list[str]:
    """Point out what is probably wrong with each sensor's set-up, in SI readings."""
    rows = sample_rows(readings)
    expected = expected_values(network, readings, readings.channels)
    found = []
    pressures = _pressure_ranges(network, readings, expected)
    for channel, column, modelled in zip(
        readings.channels, readings.values.T, expected.T, strict=True
    ):
        values = column[np.isfinite(column)]
        doubt: str | bool | None = None
        if channel.quantity == "status":
            doubt = _against_flow(channel, readings)
        elif channel.quantity in _JUDGED and len(values):
            # Like is compared with like, as long as the sensor has readings at most of those times.
            sampled = column[rows] if np.isfinite(column[rows]).mean() > 0.5 else values
            doubt = (
                _flat(channel, values, modelled)
                or _counting(channel, values)
                or _outside_tank(network, channel, values)
                or (
                    not pressures(channel, typical(values))
                    and _mismatch(network, channel, values, sampled, modelled)
                )
                or _backflow(network, channel, values)
            )
        found += [f"Sensor {channel.id} {doubt}"] if doubt else []
    return found


def _pressure_ranges(
    network: Network, readings: Readings, expected: Array
) -> Callable[[Channel, float], bool]:
    """Return a test of whether other demands than the model's would explain a pressure."""

    @cache
    def loaded() -> Array:
        others = [expected_values(network, readings, readings.channels, load) for load in _LOADS]
        return np.vstack([expected, *others])

    def explained(channel: Channel, measured: float) -> bool:
        column = readings.index(channel.id)
        if channel.quantity not in ("pressure", "head") or not isinstance(network, SteadyState):
            return False
        if abs(measured - typical(expected[:, column])) < 0.05 * abs(measured):
            return True
        values = loaded()[:, column]
        return bool(np.any(values * 1.05 > measured) and np.any((values > 0) & (values < measured)))

    return explained


def glitches(readings: Readings) -> list[str]:
    """Point out spikes: single readings far from those on both sides."""
    if readings.step < 1:  # In a trace of waves they are the signal.
        return []
    found = []
    for channel, values in zip(with_sigmas(readings, None), readings.values.T, strict=True):
        if channel.quantity not in _JUDGED or np.isfinite(values).sum() < _FLAT:
            continue
        low, high = np.nanquantile(values, [_RARE, 1 - _RARE])
        # A pump that runs for one reading keeps a sensor in its usual range; a glitch does not.
        margin = max((high - low) / 2, _CLEARLY * 2 * (channel.sigma or 0))
        limit = np.array([margin])
        rows = np.flatnonzero(
            spikes(values[:, None], limit)[:, 0]
            & ((values < low - margin) | (values > high + margin))
        )
        rows = rows[(rows > 1) & (rows < len(values) - 2)]  # At either end, it may be a step.
        if len(rows):
            worst = rows[np.abs(values[rows] - typical(values)).argmax()]
            found.append(
                f"Sensor {channel.id} has {len(rows)} spike{'s' * (len(rows) > 1)}, such as "
                f"{channel.from_si(values)[worst]:.4g} {channel.unit} at "
                f"{time_text(readings.stamp(readings.times[worst]))}."
            )
    return found


def _against_flow(status: Channel, readings: Readings) -> str | None:
    meters = [c for c in readings.channels if c.quantity == "flow" and c.at == status.at != ""]
    if not meters:
        return None
    both = np.isfinite(readings[status.id] + readings[meters[0].id])
    on, flows = readings[status.id][both] > 0.5, np.abs(readings[meters[0].id][both])
    flowing = flows > max(_CLEARLY * (meters[0].sigma or 0), 0.1 * flows.max(initial=0))
    # A switch between the two readings of one row explains a single disagreement.
    wrong = np.where(on, flows <= 0.02 * flows.max(initial=0), flowing)
    wrong[1:-1] &= wrong[2:] | wrong[:-2]
    if np.sum(wrong & ~on) < 2 and not (wrong.any() and np.mean(wrong) > 0.25):
        return None
    inverted = np.mean(on != flowing) > 0.9 and on.any() and not on.all()
    first = time_text(readings.stamp(readings.times[both][wrong][0]))
    return (
        f"contradicts the flow of {meters[0].id}: it is off with flow {np.sum(wrong & ~on)} times "
        f"and on without {np.sum(wrong & on)} times, first at {first}. "
        + ('Is it inverted? Then give it the states "0=on 1=off".' if inverted else "Check both.")
    )


def _counting(channel: Channel, values: Array) -> str | None:
    rises = np.diff(values)
    if _JUDGED[channel.quantity][1] is not _FLOWS or len(rises) < 4 * _FLAT:
        return None
    if np.mean(rises < 0) > 0.02 or np.mean(rises > 0) < 0.2:
        return None
    return "hardly ever falls. Is it a totaliser? Then give the unit that it counts in, such as m3."


def _outside_tank(network: Network, channel: Channel, values: Array) -> str | None:
    if not (tank := tank_of(network, channel)):
        return None
    top = float(tank.levels[-1])
    margin = max(_CLEARLY * (channel.sigma or 0), 0.03 * top)
    outside = (values < -margin) | (values > top + margin)
    if not outside.any():
        return None
    written = channel.from_si(values)
    floor, brim = channel.from_si(np.array([0, top]))
    doubt = (
        f"is outside its tank, which runs from {floor:.4g} to {brim:.4g} {channel.unit}, in "
        f"{outside.sum()} of {len(values)} readings, such as {typical(written[outside]):.4g}."
    )
    if outside.mean() < 0.2 or not isinstance(network, Graph):
        return doubt
    depths = values - network.layout.nodes[network.layout.node_index[channel.at]].elevation
    if np.mean((depths > -margin) & (depths < top + margin)) > 0.95:
        return f"{doubt} Is it measured above datum? Then give it the elevation 0."
    return f"{doubt} Is its unit wrong?{' It may be %.' * bool(written.max() < 105)}"


def _backflow(network: Network, channel: Channel, values: Array) -> str | None:
    """Point out water that runs back into a source, or through a pump, or out of a customer."""
    sign = 1.0
    if channel.quantity == "flow" and isinstance(network, Graph):
        layout = network.layout
        link = layout.links[layout.link_index[channel.at]]
        start, end = (layout.nodes[layout.node_index[id_]] for id_ in (link.start, link.end))
        sources = [node.fixed and node.kind != "tank" for node in (start, end)]
        if not (any(sources) or link.kind in ("pump", "compressor") or layout.fixed.sum() == 1):
            return None
        sign = -1.0 if sources == [False, True] else 1.0
    elif channel.quantity not in ("flow", "demand", "injection"):
        return None
    back = sign * values < -max(
        _CLEARLY * (channel.sigma or 0), 0.05 * np.quantile(np.abs(values), 0.9)
    )
    # A link whose flow often turns round is no inflow, unless it is a pump.
    pump = channel.quantity == "flow" and isinstance(network, Graph) and link.kind == "pump"
    if not back.any() or (back.mean() > 0.25 and not pump):
        return None
    worst = channel.from_si(values)[np.argmin(sign * values)]
    return (
        f"shows negative inflow in {back.sum()} of {len(values)} readings, as far as {worst:.4g} "
        f"{channel.unit}. Does it really run backwards?"
    )


def _flat(channel: Channel, values: Array, expected: Array) -> str | None:
    starts = np.flatnonzero(np.diff(values, prepend=np.inf))
    runs = np.diff(starts, append=len(values))
    longest = runs.argmax()
    idle = values[starts[longest]] == 0 and channel.quantity in ("flow", "demand", "injection")
    if runs[longest] < max(_FLAT, len(values) / 4) or (
        idle and (len(runs) > 1 or np.any(expected == 0))
    ):
        return None
    shown = channel.from_si(values)[starts[longest]]
    return (
        f"is flat: {runs[longest]} of its {len(values)} readings in a row are {shown:g} "
        f"{channel.unit}. Is it stuck, or not in use?"
    )


def _mismatch(
    network: Network, channel: Channel, values: Array, sampled: Array, expected: Array
) -> str | None:
    slack, units = _JUDGED[channel.quantity]
    if units is _FLOWS:
        # A pump is judged by its flow while it runs, and a flow that turns round is not judged.
        values, sampled, expected = (
            v[np.abs(v) > 0.1 * np.nanmax(np.abs(v), initial=0)]
            for v in (values, sampled, expected)
        )
        if any(0.1 < np.mean(v > 0) < 0.9 for v in (values, expected) if len(v)):
            return None
        if not isinstance(network, SteadyState):
            slack *= 4  # Such a model knows its usual flow, but not today's.
    measured, modelled = typical(sampled if len(sampled) else values), typical(expected)
    if not (measured and abs(modelled) > 3 * (channel.sigma or 0)) or np.isnan(measured):
        return None
    written = channel.from_si(np.array([measured, modelled]))
    seen = f"reads about {written[0]:.4g} {channel.unit} where the model has {written[1]:.4g}"
    if units is _FLOWS and 1 / slack < -measured / modelled < slack:
        return f"{seen}. Is its sign reversed? A flow is positive from a link's start to its end."
    if 1 / slack < measured / modelled < slack:
        return None
    if tank_of(network, channel) and measured > modelled:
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
