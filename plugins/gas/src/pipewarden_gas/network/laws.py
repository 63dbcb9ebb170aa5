"""The law of each link, and its derivatives.

Everything here is scaled: potentials π = p² by the highest supply's, and flows q by a typical one.
Each link's equation, whatever its kind, is

    gain π[start] − outlet π[end] + target − step (p[start] + p[end])
        − (quadratic |q| + laminar) q − slack q = 0.

The tiny `slack` of a lossless link shares the flow in a lossless loop as equal resistances would,
where the equations would otherwise be singular.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np

from pipewarden import Array, Indices, Mask

SLACK = 1e-9
_HYSTERESIS = 1e-11  # Keeps rounding from switching a mode back and forth.
_LEAST_COMPRESSIBILITY = 0.1  # An iterate may lie far outside the range of the formula for z.

# A station with a set point, or a fixed loss, is in a mode: the sum of some of these flags.
SHUT, HOLDING, BACKWARD = 1, 2, 4


@attrs.frozen(eq=False)
class Laws:
    """The coefficients of the equation above, over links.

    `rise` is 2 g Δh / (z₀ R T). `real` is 1 where a link follows z / z₀ = 1 + a p + b p², with
    `compressibility` = (a, b). `controls` lists the links with a mode. Over those, `set_points`
    are potentials (NaN for a fixed loss), `boosts` marks compressors, and `losses` are pressures.
    """

    start: Indices
    end: Indices
    gain: Array
    outlet: Array
    target: Array
    step: Array
    quadratic: Array
    laminar: Array
    slack: Array
    rise: Array
    real: Array
    compressibility: tuple[float, float]
    controls: Indices
    set_points: Array
    boosts: Mask
    losses: Array

    def only(self, live: Mask) -> Laws:
        """Return the laws with q = 0 in all but the `live` links."""
        return attrs.evolve(
            self._controlling(live[self.controls]),
            gain=self.gain * live,
            outlet=self.outlet * live,
            quadratic=self.quadratic * live,
            laminar=self.laminar * live,
            slack=np.where(live, self.slack, 1.0),
        )

    def at_ratio(self, link: int, ratio: float) -> Laws:
        """Return the laws with one compressor at this ratio instead of at its set point."""
        gain = self.gain.copy()
        gain[link] *= ratio**2
        return attrs.evolve(self._controlling(self.controls != link), gain=gain)

    def _controlling(self, kept: Mask) -> Laws:
        return attrs.evolve(
            self,
            controls=self.controls[kept],
            set_points=self.set_points[kept],
            boosts=self.boosts[kept],
            losses=self.losses[kept],
        )

    def rougher(self, factors: Array) -> Laws:
        """Return the laws with each link's resistance multiplied."""
        return attrs.evolve(
            self, quadratic=self.quadratic * factors, laminar=self.laminar * factors
        )

    def in_modes(self, modes: Indices) -> Laws:
        """Return the laws with each control on the branch that `modes`, over links, gives."""
        links = self.controls
        if not len(links):
            return self
        shut, holding, backward = _flags(modes[links])
        # A shut link seeps, so that whatever lies behind it still has a pressure.
        weight = np.where(shut, SLACK, 1.0)
        names = ("gain", "outlet", "target", "step", "slack")
        new = {name: getattr(self, name).copy() for name in names}
        new["gain"][links] *= weight * ~holding
        new["outlet"][links] = weight
        new["target"][links] = np.where(holding, weight * self.set_points, 0.0)
        new["step"][links] = np.where(backward, -self.losses, self.losses) * ~shut
        new["slack"][links] = np.where(shut, 1.0, SLACK)
        return attrs.evolve(self, **new)

    def margins(self, modes: Indices, potentials: Array, flows: Array) -> Array:
        """Return how far each control is from changing its SHUT (row 0) and HOLDING (row 1) flag.

        A margin is negative where the state contradicts the mode.
        """
        links = self.controls
        shut, holding, backward = _flags(modes[links])
        inlet, outlet = (
            self.gain[links] * potentials[self.start[links]],
            potentials[self.end[links]],
        )
        push = np.where(holding, self.set_points, inlet) - outlet
        push = np.where(self.losses > 0, np.abs(push), push)
        withstood = self.losses * (_root(inlet) + _root(outlet)) - push
        flowing = np.where(backward, -flows[links], flows[links])
        spare = np.where(holding == self.boosts, self.set_points - inlet, inlet - self.set_points)
        margins = [np.where(shut, withstood, flowing), np.where(self.losses > 0, 1.0, spare)]
        return np.add(margins, _HYSTERESIS)

    def changed(self, modes: Indices, changes: Mask, potentials: Array) -> Indices:
        """Flip the flags in `changes`, shaped as the margins; a fixed loss follows the pressure."""
        links = self.controls
        mode = modes[links] ^ (SHUT * changes[0] + HOLDING * changes[1])
        rising = self.gain[links] * potentials[self.start[links]] < potentials[self.end[links]]
        backward = rising & (self.losses > 0) & (mode & SHUT == 0)
        following = modes.copy()
        following[links] = np.where(changes[0], mode & ~BACKWARD | BACKWARD * backward, mode)
        return following


def _flags(modes: Indices) -> tuple[Mask, Mask, Mask]:
    return modes & SHUT > 0, modes & HOLDING > 0, modes & BACKWARD > 0


class Linearised(NamedTuple):
    """The links' equations at one state.

    `by_start` and `by_end` are the residual's derivatives by the two potentials. `quadratic`,
    `laminar` and `gain` are at the state's pressures, and `friction` is the loss they give.
    """

    residual: Array
    by_start: Array
    by_end: Array
    gain: Array
    quadratic: Array
    laminar: Array
    friction: Array


def _root(potentials: Array) -> Array:
    """Return pressures, kept above zero so that an overloaded network can still be diagnosed."""
    return np.sqrt(np.maximum(potentials, 1e-12))


def linearise(laws: Laws, potentials: Array, flows: Array) -> Linearised:
    """Evaluate the equations, and their derivatives by the potentials."""
    at_start, at_end = potentials[laws.start], potentials[laws.end]
    gain, quadratic, laminar = laws.gain, laws.quadratic, laws.laminar
    friction = (quadratic * np.abs(flows) + laminar) * flows
    rest = laws.outlet * at_end + laws.slack * flows
    if laws.compressibility == (0.0, 0.0) and not len(laws.controls):
        residual = gain * at_start - rest - friction
        return Linearised(residual, gain, -laws.outlet, gain, quadratic, laminar, friction)

    pressures = _root(potentials)
    p, r = pressures[laws.start], pressures[laws.end]
    total = p + r
    mean = 2 / 3 * (total - p * r / total)
    a, b = laws.compressibility
    z = np.maximum(1 + laws.real * (a + b * mean) * mean, _LEAST_COMPRESSIBILITY)
    # The column of gas weighs 1 / z times what it does at z₀; half of that acts on the friction.
    lift = np.exp(0.5 * laws.rise * (1 - 1 / z))
    gain, factor = gain * lift * lift, z * lift
    friction *= factor
    pushed = gain * at_start
    residual = pushed - rest - friction + laws.target - laws.step * total

    by_z = (laws.rise * (pushed - 0.5 * friction) / z - friction) / z
    by_mean = by_z * laws.real * (a + 2 * b * mean) * (z > _LEAST_COMPRESSIBILITY)
    by_mean /= 3 * total * total
    by_start = gain + (by_mean * (total + r) - 0.5 * laws.step / p) * (at_start > 1e-12)
    by_end = (by_mean * (total + p) - 0.5 * laws.step / r) * (at_end > 1e-12) - laws.outlet
    return Linearised(
        residual, by_start, by_end, gain, quadratic * factor, laminar * factor, friction
    )


def slopes(laws: Laws, at: Linearised, flows: Array, least_drop: float) -> Array:
    """Return each loss's slope by the flow.

    It is the secant from the present flow to the one that the potentials would drive, which is the
    tangent at a solution. Unlike the tangent it neither overshoots from zero flow nor creeps to it.
    """
    turbulent = at.quadratic * np.abs(flows)
    drop = np.abs(at.residual + turbulent * flows) + least_drop
    slope: Array = turbulent + np.sqrt(at.quadratic * drop) + at.laminar + laws.slack
    return slope
