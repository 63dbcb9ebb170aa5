"""Gas properties and wall friction, as polynomials that the scheme can evaluate quickly."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property, lru_cache

import attrs
import numpy as np
import pyaga8
from numpy.polynomial import polynomial

import pipewarden as pw
from pipewarden.units import ATMOSPHERE

COMPONENTS = tuple(name for name in dir(pyaga8.Composition) if not name.startswith("_"))
MOLAR_GAS_CONSTANT = 8.314472
"""J/(mol K), the value that GERG-2008 was fitted with."""
LEAST_REYNOLDS = 4000.0
"""Slower flow keeps this number's friction factor; its pressure loss is too small to measure."""
REFERENCE_TEMPERATURE = 300.0

_TEMPERATURES = np.linspace(260.0, 350.0, 10)
_HIGHEST_PRESSURES = (20e6, 14e6, 10e6, 7e6, 4e6, 2e6, 1e6)
_Z_TOLERANCE, _CV_TOLERANCE = 5e-4, 0.02


@attrs.frozen(slots=False, eq=False)
class Gas:
    """GERG-2008 (Kunz and Wagner, 2012) for one composition, fitted up to `highest_pressure`.

    `z[i, j]` and `cv[i, j]` multiply ρⁱ yʲ, with ρ in kg/m³ and y = 300 K / T − 1, to give the
    compressibility factor and the heat capacity in J/(kg K). `constant` is R in p = z ρ R T.
    """

    composition: Mapping[str, float]
    constant: float
    z: pw.Array
    cv: pw.Array
    highest_pressure: float

    def density(self, pressure: float, temperature: float) -> float:
        """Return kg/m³ at an absolute pressure in Pa and a temperature in K."""
        z = (self.z @ (REFERENCE_TEMPERATURE / temperature - 1) ** np.arange(3)).tolist()
        ideal = density = pressure / (self.constant * temperature)
        for _ in range(6):
            terms = [factor * density**power for power, factor in enumerate(z)]
            slope = sum(power * term for power, term in enumerate(terms, start=1))
            density -= (density * sum(terms) - ideal) / slope
        return float(density)

    def escape_flux(self, pressure: float, temperature: float) -> float:
        """Return the kg/s that leave through a square metre of hole, as through an ideal nozzle.

        The flow is choked above about two atmospheres. It uses the real gas's isentropic exponent.
        """
        density = self.density(pressure, temperature)
        by_pressure = self.density(pressure + 1.0, temperature) - density
        by_temperature = (self.density(pressure, temperature + 1e-3) - density) / 1e-3
        cv = polynomial.polyval2d(density, REFERENCE_TEMPERATURE / temperature - 1, self.cv)
        heating = temperature * (by_temperature / by_pressure / density) ** 2 / cv
        kappa = float(1 / by_pressure + heating) * density / pressure
        ratio = min(max(ATMOSPHERE / pressure, (2 / (kappa + 1)) ** (kappa / (kappa - 1))), 1.0)
        expansion = ratio ** (2 / kappa) - ratio ** ((kappa + 1) / kappa)
        return math.sqrt(2 * kappa / (kappa - 1) * density * pressure * expansion)

    @cached_property
    def norm_density(self) -> float:
        """The density at 0 °C and one atmosphere."""
        return self.density(ATMOSPHERE, 273.15)


def fitted_gas(composition: Mapping[str, float]) -> Gas | None:
    """Fit the mole fractions' properties up to the highest pressure at which they stay smooth.

    Returns `None` for a mixture that condenses even at low pressure.
    """
    mixture = pyaga8.Composition()
    for component, fraction in composition.items():
        setattr(mixture, component, fraction)
    gerg = pyaga8.Gerg2008()
    gerg.set_composition(mixture)
    for highest in _HIGHEST_PRESSURES:
        try:
            density, y, z, cv = _tabulate(gerg, highest)
        except (RuntimeError, ValueError):
            continue
        excess, excess_error = _fit(density, y, (z - 1) / density, (4, 2), z / density)
        heat, heat_error = _fit(density, y, cv, (3, 2), cv)
        if excess_error < _Z_TOLERANCE and heat_error < _CV_TOLERANCE:
            constant = 1e3 * MOLAR_GAS_CONSTANT / gerg.mm
            return Gas(dict(composition), constant, np.vstack([[1, 0, 0], excess]), heat, highest)
    return None


def _tabulate(gerg: pyaga8.Gerg2008, highest: float) -> pw.Array:
    rows = []
    for temperature in _TEMPERATURES:
        for pressure in np.linspace(1e5, highest, 16):
            gerg.temperature, gerg.pressure = temperature, pressure / 1e3
            gerg.calc_density(0)
            gerg.calc_properties()
            y = REFERENCE_TEMPERATURE / temperature - 1
            rows.append((gerg.d * gerg.mm, y, gerg.z, 1e3 * gerg.cv / gerg.mm))
    return np.array(rows).T


def _fit(
    density: pw.Array, y: pw.Array, values: pw.Array, degrees: tuple[int, int], scale: pw.Array
) -> tuple[pw.Array, float]:
    """Return the coefficients of ρⁱ yʲ, and the largest error as a share of `scale`."""
    terms = polynomial.polyvander2d(density / density.max(), y, degrees) / scale[:, None]
    fit = np.linalg.lstsq(terms, values / scale)[0]
    powers = density.max() ** np.arange(degrees[0] + 1)
    error = np.abs(terms @ fit - values / scale).max()
    return fit.reshape(len(powers), -1) / powers[:, None], float(error)


def colebrook_white(reynolds: pw.Array, relative_roughness: float) -> pw.Array:
    """Return the Darcy friction factor (Colebrook, 1939)."""
    inverse_root = np.full(np.shape(reynolds), 8.0)
    for _ in range(25):
        inverse_root = -2 * np.log10(relative_roughness / 3.7 + 2.51 * inverse_root / reynolds)
    return np.asarray(inverse_root**-2)


@lru_cache(maxsize=64)
def friction_polynomial(relative_roughness: float) -> pw.Array:
    """Return the coefficients of the Darcy factor in powers of Re^(−1/8), up to Re = 10⁹."""
    nodes = (1 - np.cos(np.linspace(0, math.pi, 60))) / 2
    least, most = 1e9**-0.125, LEAST_REYNOLDS**-0.125
    x = least + (most - least) * nodes
    factors = colebrook_white(x**-8, relative_roughness)
    return np.asarray(polynomial.polyfit(x, factors, 9, w=1 / factors))
