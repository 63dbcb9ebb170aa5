"""A pipeline's physical data, and the flow through it in time and at rest."""

from __future__ import annotations

import math
from functools import cached_property

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.units import GRAVITY
from pipewarden_gas.pipeline import grid, scheme
from pipewarden_gas.pipeline.properties import Gas, colebrook_white, friction_polynomial

_MOST_STEPS = 1e6
_EXTRAPOLATION = 1.25
"""How far past the highest fitted pressure the gas properties are trusted."""
_TYPICAL_CP = 2600.0
_PROBE_SECONDS = 0.01
TYPICAL_SOUND = 400.0
"""m/s, for scales: a change of flow m sends a wave of about m × this / area."""


@attrs.frozen(slots=False, eq=False)
class Pipe:
    """One pipe on a grid of `cells`, in SI. `slope` is its rise per metre of length.

    The inlet's pressure and temperature and the outlet's flow are the boundary values.
    """

    length: float
    diameter: float
    roughness: float
    slope: float
    heat_transfer: float
    ground_temperature: float
    viscosity: float
    gas: Gas
    cells: int

    @property
    def area(self) -> float:
        """The cross-section in m²."""
        return math.pi * self.diameter**2 / 4

    @property
    def size(self) -> int:
        """The number of entries in a state."""
        return 3 * (self.cells + 1) + scheme.EXTRAS

    @property
    def boundaries(self) -> list[int]:
        """Where in a state the inlet pressure, the outlet flow and the inlet temperature are."""
        return [0, 2 * self.cells + 1, 2 * self.cells + 2]

    @property
    def highest_pressure(self) -> float:
        """The pressure up to which the model runs."""
        return _EXTRAPOLATION * self.gas.highest_pressure

    @cached_property
    def _line(self) -> scheme.PipeConstants:
        return scheme.PipeConstants(
            self.length / self.cells,
            float(self.diameter),
            GRAVITY * self.slope,
            float(self.heat_transfer),
            float(self.ground_temperature),
            float(self.viscosity),
            self.gas.constant,
            self.highest_pressure,
            tuple(self.gas.z.ravel().tolist()),
            tuple(self.gas.cv.ravel().tolist()),
            tuple(friction_polynomial(self.roughness / self.diameter).tolist()),
        )

    @cached_property
    def _operators(self) -> pw.Array:
        return np.array(grid.operators(self.cells)) * (self.cells / self.length)

    @cached_property
    def leak_places(self) -> pw.Array:
        """The metres at which the grid can leak."""
        return grid.leak_steps(self.cells)[0] * (self.length / self.cells)

    @cached_property
    def _leak_shares(self) -> pw.Array:
        shares = -self._operators[0] @ grid.leak_steps(self.cells)[1]
        shares[:, -1] = 0.0  # A leak at the very outlet only adds to the flow there.
        return np.asarray(shares)

    def fields(self, states: pw.Array) -> pw.Array:
        """Return a view of pressure, flow and temperature: shape (3, nodes), then any members."""
        return states[: -scheme.EXTRAS].reshape(3, self.cells + 1, *states.shape[1:])

    def advance(self, states: pw.Array, seconds: float, leaks: pw.Array | None = None) -> pw.Array:
        """Return the states, one to a column, after the boundary values moved at their rates.

        `leaks` holds the kg/s at each of the `leak_places`, in a column for each state.
        """
        later = np.array(states, dtype=np.float64, order="C")
        extras = later[-scheme.EXTRAS :].copy()
        extras[scheme.FRICTION :] = np.exp(np.minimum(extras[scheme.FRICTION :], 50.0))
        fields = self.fields(later)
        leakage = np.zeros(fields.shape[1:]) if leaks is None else self._leak_shares @ leaks
        beyond = 0.0 if leaks is None else leaks[-1]
        fields[1, -1] += beyond
        if not scheme.march(
            self._line, self._operators, fields, extras, leakage, float(seconds), _MOST_STEPS
        ):
            raise pw.SolveError(
                f"the flow cannot be followed for {seconds:g} s: it chokes, leaves the range of "
                f"the gas properties (up to {self.highest_pressure / 1e6:g} MPa, "
                f"{scheme.COLDEST:g} to {scheme.HOTTEST:g} K) or needs over a million steps."
            )
        fields[1, -1] -= beyond
        return later

    def rough_profiles(self, pressure: float, flow: float, temperature: float) -> pw.Array:
        """Return steady fields in closed form, good to some per cent; pressure is 0 once choked."""
        places = np.linspace(0, self.length, self.cells + 1)
        cooling = math.pi * self.diameter * self.heat_transfer / (_TYPICAL_CP * max(flow, 1e-6))
        ground = self.ground_temperature
        temperatures = ground + (temperature - ground) * np.exp(-cooling * places)
        by_density = pressure / self.gas.density(pressure, float(temperatures.mean()))
        reynolds = max(4 * abs(flow) / (math.pi * self.diameter * self.viscosity), 4e3)
        darcy = colebrook_white(np.array(reynolds), self.roughness / self.diameter)
        loss = darcy * flow * abs(flow) * by_density / (self.diameter * self.area**2)
        lift = 2 * GRAVITY * self.slope * places / by_density
        reach = places * np.divide(np.expm1(lift), lift, out=np.ones_like(lift), where=lift != 0)
        pressures = np.sqrt(np.maximum(pressure**2 - loss * reach, 0) * np.exp(-lift))
        return np.array([pressures, np.full_like(places, flow), temperatures])

    def steady(
        self,
        pressure: float,
        flow: float,
        temperature: float,
        friction: float = 1.0,
        leaks: pw.Array | None = None,
    ) -> tuple[pw.Array, pw.Array]:
        """Return the state that stays as it is, and its derivative by each entry that is held.

        `friction` is a factor on the Darcy factor. The derivative has a column for every entry of
        the state, of zeros for those that follow from the others.
        """
        state = np.zeros(self.size)
        self.fields(state)[:] = self.rough_profiles(pressure, flow * friction**0.5, temperature)
        self.fields(state)[1], state[scheme.FRICTION] = flow, math.log(friction)
        free = np.ones(self.size, dtype=np.bool_)
        free[self.boundaries] = free[-scheme.EXTRAS :] = False
        units = np.ones(self.size)
        self.fields(units)[:] = [[pressure], [pressure * self.area / TYPICAL_SOUND], [300.0]]
        nudges = np.diag(1e-6 * units)
        lost = None if leaks is None else np.tile(leaks[:, None], self.size + 1)
        for _ in range(30):
            trials = state[:, None] + np.column_stack([np.zeros(self.size), nudges])
            try:
                rates = (self.advance(trials, _PROBE_SECONDS, lost) - trials)[free] / _PROBE_SECONDS
            except pw.SolveError:
                break
            rates /= units[free, None]
            jacobian = (rates[:, 1:] - rates[:, :1]) / 1e-6
            # An implicit step of months, since at rest in an insulated pipe any temperature stays.
            implicit = 1e-7 * np.eye(free.sum()) - jacobian[:, free]
            solved = np.linalg.solve(implicit, np.column_stack([rates[:, 0], jacobian[:, ~free]]))
            change = np.abs(solved[:, 0]).max()
            state[free] += units[free] * solved[:, 0] * min(1.0, 0.1 / max(change, 1e-9))
            if change < 1e-7:
                derivative = np.diag((~free).astype(np.float64))
                derivative[np.ix_(free, ~free)] = units[free, None] * solved[:, 1:] / units[~free]
                return state, derivative
        raise pw.SolveError(
            f"the pipeline has no steady flow of {flow:.4g} kg/s from {pressure / 1e6:.4g} MPa and "
            f"{temperature:.4g} K. Check its length and diameter, and the units."
        )
