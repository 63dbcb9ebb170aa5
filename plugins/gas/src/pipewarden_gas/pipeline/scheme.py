"""Transient flow of a real gas in a pipe, compiled, for a whole ensemble at once.

With density ρ, mass flow m, temperature T, speed v = m/(ρA), and wall friction w and leakage q per
metre:

    ρ_t = −(m_s + q) / A
    m_t = −(m v + A p)_s − w − ρ A g sin θ − q v
    T_t = −v T_s + (−T p_T (v_s + q/(ρA)) + (w v − π d U (T − T_ground)) / A) / (ρ c_v)

These are equations 1 to 3 of Shaheen et al. (2024), with density as the unknown so that mass is
conserved, and with gas that leaks taking its momentum and enthalpy along. Fields and q have
the shape (nodes, members).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np

import pipewarden as pw
from pipewarden_gas.pipeline.grid import END_WEIGHTS
from pipewarden_gas.pipeline.properties import LEAST_REYNOLDS, REFERENCE_TEMPERATURE

# A state is the pressures, flows and temperatures at the nodes, followed by these entries. The
# last three, factors on the file's values, are kept as logarithms.
EXTRAS = 7
PRESSURE_RATE, FLOW_RATE, TEMPERATURE_RATE, GROUND, FRICTION, HEAT, DENSITY = range(-EXTRAS, 0)

COLDEST, HOTTEST = 200.0, 450.0
_LOWEST_PRESSURE = 1e4
_HIGHEST_MACH = 0.5
_FLOW_DAMPING = 0.25
"""The speed at which ripples of the flow are damped, as a share of the speed of sound."""
_FIRST_TO_SECOND = END_WEIGHTS[0] / END_WEIGHTS[1]
# Runge–Kutta is stable up to 2.8 on the imaginary axis, and no wave of the derivative beats 1.4.
_REACH, _FASTEST_WAVE = 2.4, 1.4

# Reordering arithmetic lets loops use vector instructions; NaN must still be seen.
_FAST = {"contract", "arcp", "reassoc"}
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _inner(inline: bool) -> Callable[[_Function], _Function]:
    """Compile a part of `march`, which needs no wrapper to be called from Python."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiler = numba.njit(error_model="numpy", fastmath=_FAST, forceinline=inline, **options)
    return cast("Callable[[_Function], _Function]", compiler)


class PipeConstants(NamedTuple):
    """What the scheme knows of a pipeline. `gravity` is g sin θ, and `spacing` that of the nodes.

    The polynomials are tuples, row after row, so that the compiler keeps them in registers.
    """

    spacing: float
    diameter: float
    gravity: float
    heat_transfer: float
    ground_temperature: float
    viscosity: float
    gas_constant: float
    highest_pressure: float
    z: tuple[float, ...]
    cv: tuple[float, ...]
    darcy: tuple[float, ...]


@_inner(inline=True)
def _gas(
    line: PipeConstants, density: float, temperature: float
) -> tuple[float, float, float, float]:
    """Return p, ∂p/∂ρ, ∂p/∂T and c_v."""
    y = REFERENCE_TEMPERATURE / temperature - 1
    z = z_density = z_y = cv = 0.0
    for i in range(15, -1, -3):
        z_density = z_density * density + z
        z = z * density + line.z[i] + y * (line.z[i + 1] + y * line.z[i + 2])
        z_y = z_y * density + line.z[i + 1] + 2 * y * line.z[i + 2]
    for i in range(9, -1, -3):
        cv = cv * density + line.cv[i] + y * (line.cv[i + 1] + y * line.cv[i + 2])
    r = line.gas_constant
    by_density = r * temperature * (z + density * z_density)
    return z * density * r * temperature, by_density, r * density * (z - (y + 1) * z_y), cv


@_inner(inline=True)
def _darcy(line: PipeConstants, flow: float) -> float:
    reynolds = max(4 * abs(flow) / (math.pi * line.diameter * line.viscosity), LEAST_REYNOLDS)
    x = 1 / math.sqrt(math.sqrt(math.sqrt(reynolds)))
    factor = 0.0
    for i in range(9, -1, -1):
        factor = factor * x + line.darcy[i]
    return factor


@_inner(inline=False)
def _apply(operator: pw.Array, field: pw.Array, result: pw.Array) -> pw.Array:
    """Return `operator @ field` in `result`; no row of the operator spans more than 7 nodes."""
    nodes, members = field.shape
    for i in range(nodes):
        k = min(max(i - 3, 0), nodes - 7)
        a, b, c, d = operator[i, k], operator[i, k + 1], operator[i, k + 2], operator[i, k + 3]
        e, f, g = operator[i, k + 4], operator[i, k + 5], operator[i, k + 6]
        for j in range(members):
            left = a * field[k, j] + b * field[k + 1, j] + c * field[k + 2, j] + d * field[k + 3, j]
            result[i, j] = left + e * field[k + 4, j] + f * field[k + 5, j] + g * field[k + 6, j]
    return result


@_inner(inline=False)
def _pace(
    line: PipeConstants, fields: pw.Array, extras: pw.Array, drag: pw.Array, work: pw.Array
) -> float:
    """Fill in `drag` = w/(m |v|); return the fastest rate of change, or NaN if out of range."""
    area = math.pi * line.diameter**2 / 4
    for i in range(fields.shape[1]):
        for j in range(fields.shape[2]):
            drag[i, j] = extras[FRICTION, j] * _darcy(line, fields[1, i, j]) / (2 * line.diameter)
        for j in range(fields.shape[2]):
            density, temperature = fields[0, i, j], fields[2, i, j]
            pressure, by_density, by_temperature, cv = _gas(line, density, temperature)
            heavy = density * extras[DENSITY, j]
            stiffness = by_density + temperature * by_temperature**2 / (density * heavy * cv)
            sound = math.sqrt(stiffness / extras[DENSITY, j])
            speed = abs(fields[1, i, j]) / (heavy * area)
            cooling = 4 * line.heat_transfer * extras[HEAT, j] / (line.diameter * heavy * cv)
            rate = _FASTEST_WAVE * (sound + speed) / line.spacing + 2 * drag[i, j] * speed + cooling
            sane = (pressure > _LOWEST_PRESSURE) & (pressure < line.highest_pressure)
            sane &= (temperature > COLDEST) & (temperature < HOTTEST)
            work[i, j] = rate if sane & (speed < _HIGHEST_MACH * sound) else math.inf
    fastest = 0.0
    for rate in work.ravel():
        fastest = max(fastest, rate)
    return fastest if fastest < math.inf else math.nan


@_inner(inline=False)
def _without_inlet_layer(
    line: PipeConstants, fields: pw.Array, extras: pw.Array, rest: pw.Array, layer_s: pw.Array
) -> tuple[pw.Array, pw.Array]:
    """Split off the exponential in which the inlet's warmth fades; return the rest and its slope.

    In slow flow it fades within a cell or two, so only the rest is left to differences.
    """
    nodes, members = rest.shape
    kept = np.empty(members)
    for j in range(members):
        layer = fields[2, 0, j] - line.ground_temperature - extras[GROUND, j]
        density, temperature = fields[0, 0, j], fields[2, 0, j] - layer / 3
        _, by_density, by_temperature, cv = _gas(line, density, temperature)
        cp = cv + temperature * by_temperature**2 / (density**2 * by_density * extras[DENSITY, j])
        loss = math.pi * line.diameter * line.heat_transfer * extras[HEAT, j]
        fading = loss / (cp * max(fields[1, 0, j], 1e-9))
        kept[j] = math.exp(-fading * line.spacing)
        rest[0, j], layer_s[0, j] = layer, -fading * layer
    for i in range(1, nodes):
        for j in range(members):
            rest[i, j], layer_s[i, j] = kept[j] * rest[i - 1, j], kept[j] * layer_s[i - 1, j]
    for i in range(nodes):
        for j in range(members):
            rest[i, j] = fields[2, i, j] - rest[i, j]
    return rest, layer_s


@_inner(inline=False)
def _slopes(
    line: PipeConstants,
    operators: pw.Array,
    fields: pw.Array,
    extras: pw.Array,
    leakage: pw.Array,
    drag: pw.Array,
    work: pw.Array,
    slopes: pw.Array,
) -> None:
    """Fill `slopes` with the time derivatives of density, flow and temperature."""
    nodes, members = fields.shape[1:]
    area = math.pi * line.diameter**2 / 4
    pressure, by_density, by_temperature, cv = work[0], work[1], work[2], work[3]
    speed, momentum = work[4], work[5]
    for i in range(nodes):
        for j in range(members):
            pressure[i, j], by_density[i, j], by_temperature[i, j], cv[i, j] = _gas(
                line, fields[0, i, j], fields[2, i, j]
            )
        for j in range(members):
            speed[i, j] = fields[1, i, j] / (fields[0, i, j] * extras[DENSITY, j] * area)
            momentum[i, j] = fields[1, i, j] * speed[i, j] + area * pressure[i, j]
    derivative, damping = operators[0], operators[1]
    flow_s, flow_ripple = (
        _apply(derivative, fields[1], work[6]),
        _apply(damping, fields[1], work[7]),
    )
    pressure_s = _apply(derivative, pressure, work[8])
    momentum_s = _apply(derivative, momentum, work[9])
    rest, layer_s = _without_inlet_layer(line, fields, extras, work[10], work[11])
    rest_s, rest_ripple = _apply(derivative, rest, work[12]), _apply(damping, rest, work[13])
    smoothing = _FLOW_DAMPING * math.sqrt(line.gas_constant * line.ground_temperature)
    exchange = 4 * line.heat_transfer / line.diameter
    for i in range(nodes):
        for j in range(members):
            slopes[0, i, j] = -(flow_s[i, j] + leakage[i, j]) / (area * extras[DENSITY, j])
        for j in range(members):
            wall = drag[i, j] * fields[1, i, j] * abs(speed[i, j])
            weight = fields[0, i, j] * extras[DENSITY, j] * area * line.gravity
            slopes[1, i, j] = -momentum_s[i, j] - wall - weight - smoothing * flow_ripple[i, j]
            slopes[1, i, j] -= leakage[i, j] * speed[i, j]
        for j in range(members):
            density, v = fields[0, i, j], speed[i, j]
            heavy, temperature_s = density * extras[DENSITY, j], rest_s[i, j] + layer_s[i, j]
            density_s = (pressure_s[i, j] - by_temperature[i, j] * temperature_s) / by_density[i, j]
            expansion = (flow_s[i, j] + leakage[i, j]) / (heavy * area) - v * density_s / density
            excess = fields[2, i, j] - line.ground_temperature - extras[GROUND, j]
            heating = drag[i, j] * fields[1, i, j] * abs(v) * v / area
            heating -= exchange * extras[HEAT, j] * excess
            heating -= fields[2, i, j] * by_temperature[i, j] * expansion
            carried = v * temperature_s + abs(v) * rest_ripple[i, j]
            slopes[2, i, j] = heating / (heavy * cv[i, j]) - carried
    for j in range(members):
        warming = extras[TEMPERATURE_RATE, j]
        held = (extras[PRESSURE_RATE, j] - by_temperature[0, j] * warming) / by_density[0, j]
        # The gas that holding the inlet's pressure takes or leaves is the next node's.
        slopes[0, 1, j] -= (held - slopes[0, 0, j]) * _FIRST_TO_SECOND
        slopes[0, 0, j] = held
        slopes[2, 0, j] = warming
        slopes[1, -1, j] = extras[FLOW_RATE, j]
        # Gas that flows in at the outlet is as warm as what is there.
        slopes[2, -1, j] += min(speed[-1, j], 0.0) * (rest_s[-1, j] + layer_s[-1, j])


@numba.njit(cache=True, error_model="numpy", fastmath=_FAST)
def march(
    line: PipeConstants,
    operators: pw.Array,
    fields: pw.Array,
    extras: pw.Array,
    leakage: pw.Array,
    seconds: float,
    most: float,
) -> bool:
    """Advance pressure, flow and temperature in place; tell whether the flow stayed in range.

    `fields` has the shape (3, nodes, members), and the factors in `extras` are not logarithms. The
    classical Runge–Kutta method takes the longest stable steps, `most` of them at most.
    """
    _, nodes, members = fields.shape
    first, temperature = fields[0].ravel(), fields[2].ravel()
    pressure = first.copy()
    for k in range(len(first)):
        first[k] /= line.gas_constant * temperature[k]
    for _ in range(5):
        for k in range(len(first)):
            found, by_density, _, _ = _gas(line, first[k], temperature[k])
            first[k] -= (found - pressure[k]) / by_density
    drag, work = np.empty((nodes, members)), np.empty((14, nodes, members))
    slopes, trial, start = np.empty_like(fields), fields.copy(), fields.copy()
    now, slope, ahead, before = fields.ravel(), slopes.ravel(), trial.ravel(), start.ravel()
    while True:
        steps = np.ceil(seconds * _pace(line, fields, extras, drag, work[0]) / _REACH)
        if not steps <= most:
            return False
        if steps == 0:
            break
        step = seconds / steps
        for reach, share in ((0.5, 1 / 6), (0.5, 1 / 3), (1.0, 1 / 3), (0.0, 1 / 6)):
            _slopes(line, operators, trial, extras, leakage, drag, work, slopes)
            for k in range(len(now)):
                ahead[k] = before[k] + reach * step * slope[k]
                now[k] += share * step * slope[k]
        for k in range(len(now)):
            ahead[k] = before[k] = now[k]
        seconds = seconds - step if steps > 1 else 0.0
    for k in range(len(first)):
        first[k] = _gas(line, first[k], temperature[k])[0]
    return True
