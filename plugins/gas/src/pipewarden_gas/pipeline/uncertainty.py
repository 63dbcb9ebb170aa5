"""What a filter cannot know about a pipeline: where it starts, and what happens next."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

import pipewarden as pw
from pipewarden.capabilities.dynamics import Disturbances
from pipewarden_gas.pipeline import scheme
from pipewarden_gas.pipeline.pipe import TYPICAL_SOUND, Pipe

RATES = slice(scheme.PRESSURE_RATE, scheme.TEMPERATURE_RATE + 1)
RATE_MEMORY = np.array([900.0, 900.0, 7200.0])
"""Seconds for which each boundary value tends to keep its rate of change."""

_HOUR, _DAY = 3600.0, 86_400.0
# Inlet pressure, outlet flow and inlet temperature, as shares of their sizes.
_CALM_RATES = np.array([0.001, 0.1, 0.003]) / _HOUR
_SUDDEN_RATES = np.array([0.02 / 60, 1 / 60, 0.05 / _HOUR])
_SUDDEN_STEPS = np.array([0.05, 0.5, 0.01])
# Ground temperature in K, friction, heat transfer and density, for a model error of 1.
_PARAMETER_ERRORS = np.array([30.0, 1.0, 4.0, 0.3])
_PARAMETER_MEMORY = 30 * _DAY
"""Seconds in which each may wander by its error."""
_WARMTH = 10.0
"""K by which the temperature profile may wander in a day, for a model error of 1."""
_FULL_LOAD, _IDLE = 0.4, 0.09
"""Gas that loses this share of its pressure draws enough heat from the soil for all that thermal
wander. In an idle line this share of it follows the seasons; more would pass a leak off as gas that
cools and shrinks."""
_SHAPES = 6
_FIRST_ERRORS = np.array([0.2, 0.3, 0.05])
"""How far a guess from one row, with a wrong reading in it, may miss each boundary value."""
_TRANSIENT, _TRANSIENT_KELVIN = 0.1, 3.0
"""How far from steady a line in use is: a share of its flow and its pressure loss, and in K."""
_NEAR_INLET = 0.11
"""Thermometers within this share of the length from the first one tell the inlet temperature."""
_GAUGE_SLACK, _METER_SLACK = 0.002, 0.05
"""Shares of the pressure and the flow by which healthy readings miss the rough profiles."""


def operating_point(
    pipe: Pipe, quantities: pw.Indices, places: pw.Array, values: pw.Array, usual: pw.Array
) -> tuple[float, float, float]:
    """Return the inlet pressure, flow and inlet temperature that most of the readings agree with.

    `quantities` holds 0, 1 or 2 for a reading of each, and `places` is in metres. What no reading
    tells is taken from `usual`.
    """
    lowest = np.array([5e4, -np.inf, scheme.COLDEST + 20])[quantities]
    highest = np.array([pipe.highest_pressure, np.inf, scheme.HOTTEST - 20])[quantities]
    possible = (values > lowest) & (values < highest)
    by_place = np.argsort(places, kind="stable")
    gauges, meters, probes = (by_place[(possible & (quantities == k))[by_place]] for k in range(3))
    near = probes[places[probes] <= places[probes[:1]].sum() + _NEAR_INLET * pipe.length][:3]
    temperature = float(np.median(values[near])) if len(near) else usual[2]
    sonic = pipe.area * pipe.highest_pressure / TYPICAL_SOUND
    flows: list[float] = np.unique(_few(values[meters][np.abs(values[meters]) < sonic])).tolist()
    flows += [] if flows else list(usual[1] * np.geomspace(0.1, 3, 12))
    nodes = np.linspace(0, pipe.length, pipe.cells + 1)
    best = (math.inf, usual[0], usual[1])
    for flow in flows:
        for gauge in _few(gauges) if len(gauges) else [None]:
            pressure = float(usual[0]) if gauge is None else float(values[gauge])
            profile = pipe.rough_profiles(pressure, flow, temperature)[0]
            for _ in range(8 if gauge is not None and places[gauge] else 0):
                missing = values[gauge] ** 2 - np.interp(places[gauge], nodes, profile) ** 2
                if abs(missing) < 1e-3 * pressure**2:
                    break
                pressure = min(math.sqrt(max(pressure**2 + missing, 1e9)), pipe.highest_pressure)
                profile = pipe.rough_profiles(pressure, flow, temperature)[0]
            slack = _GAUGE_SLACK * pressure + _TRANSIENT * np.ptp(profile)
            misses = np.concatenate(
                [
                    (values[gauges] - np.interp(places[gauges], nodes, profile)) / slack,
                    (values[meters] - flow) / (_METER_SLACK * _flow_size(pipe, pressure, flow)),
                ]
            )
            if profile[-1] > 0.1 * pressure:
                cost = np.log1p(misses**2).sum() + len(gauges) * math.log(slack)
                best = min(best, (float(cost), pressure, flow))
    if best[0] == math.inf:
        raise pw.SolveError(
            "the pipeline cannot carry the flow that its meters read at the pressure that its "
            "gauges read. Check its length and diameter, and the units."
        )
    return float(best[1]), float(best[2]), temperature


def _few(items: np.ndarray) -> np.ndarray:
    """Return up to three items from the middle of the sorted ones."""
    return np.sort(items)[(np.arange(1, 6, 2) * len(items)) // 6] if len(items) > 3 else items


def _flow_size(pipe: Pipe, pressure: float, flow: float) -> float:
    """Return the flow, but at least that of gas moving at about a metre a second."""
    return max(abs(flow), pipe.area * pressure / (pipe.gas.constant * pipe.ground_temperature))


def _sizes(pipe: Pipe, state: pw.Array) -> pw.Array:
    pressure, flow, temperature = state[pipe.boundaries]
    return np.array([pressure, _flow_size(pipe, pressure, flow), temperature])


@lru_cache(maxsize=16)
def _shapes(cells: int) -> pw.Array:
    """Return smooth departures of each field that leave its boundary value alone."""
    orders = np.arange(_SHAPES) + 0.5
    waves = np.sin(math.pi * np.outer(np.linspace(0, 1, cells + 1), orders)) * 0.5 / orders
    shapes = np.zeros((3, cells + 1, 3, _SHAPES))
    shapes[0, :, 0], shapes[1, :, 1], shapes[2, :, 2] = waves, waves[::-1], waves
    return np.pad(shapes.reshape(3 * (cells + 1), -1), ((0, scheme.EXTRAS), (0, 0)))


def starting_spread(
    pipe: Pipe, state: pw.Array, derivative: pw.Array, model_error: float
) -> pw.Array:
    """Return how far the truth may be from a steady state: another one, and not quite at rest."""
    sizes = _sizes(pipe, state)
    held = derivative[:, pipe.boundaries] * sizes * _FIRST_ERRORS
    parameters = derivative[:, scheme.GROUND :] * _PARAMETER_ERRORS * model_error
    rates = np.eye(pipe.size)[:, RATES] * sizes * _CALM_RATES * 3
    surge = _TRANSIENT * sizes[1]
    pressure = _TRANSIENT * np.ptp(pipe.fields(state)[0]) + surge * TYPICAL_SOUND / pipe.area
    transients = _shapes(pipe.cells) * np.repeat([pressure, surge, _TRANSIENT_KELVIN], _SHAPES)
    return np.column_stack([held, parameters, rates, transients])


def disturbances(pipe: Pipe, state: pw.Array, seconds: float, model_error: float) -> Disturbances:
    """Return the wander of the boundary values and of the parameters, and the manoeuvres."""
    sizes = _sizes(pipe, state)
    # Over a long step, only the mean of a wandering rate counts.
    renewed = -np.expm1(-2 * seconds / RATE_MEMORY) * np.minimum(1.0, 2 * RATE_MEMORY / seconds)
    pressures = pipe.fields(state)[0]
    load = min(np.ptp(pressures) / pressures.max() / _FULL_LOAD, 1.0)
    thermal = max(load, _IDLE)
    wander = np.array([thermal, 1, thermal, 1]) * math.sqrt(seconds / _PARAMETER_MEMORY)
    noise = np.zeros((pipe.size, scheme.EXTRAS))
    noise[range(-scheme.EXTRAS, 0), range(scheme.EXTRAS)] = np.concatenate(
        [
            sizes * _CALM_RATES * np.sqrt(renewed),
            _PARAMETER_ERRORS * model_error * wander,
        ]
    )
    # Heat exchange differs along a real line, and warm gas arrives less sharply than on a grid.
    warmth = _shapes(pipe.cells)[:, -_SHAPES:] * _WARMTH * model_error * math.sqrt(seconds / _DAY)
    # Without a load, that heat is only in the wrong place, which leaves the line pack alone.
    waves, hump = pipe.fields(warmth)[2], np.sin(np.linspace(0, math.pi, pipe.cells + 1))[:, None]
    waves -= (1 - load) * waves.mean(axis=0) * hump / hump.mean()
    waves *= (1 + load) / 2
    # A boundary value may start or stop moving; pressure and flow may also jump and stay.
    largest = sizes * np.minimum(_SUDDEN_RATES * seconds, _SUDDEN_STEPS)
    manoeuvres = np.zeros((pipe.size, 5))
    manoeuvres[RATES, :3] = np.diag(largest / seconds)
    manoeuvres[pipe.boundaries[:2], 3:] = np.diag(largest[:2])
    return Disturbances(np.hstack([noise, warmth]), manoeuvres)
