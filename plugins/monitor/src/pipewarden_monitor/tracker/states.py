"""The filter's states, how they move from one period to the next, and the size of their noise."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import Literal

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import Measurements
from pipewarden.capabilities import SteadyState
from pipewarden_monitor.tracker.events import LeakTrack
from pipewarden_monitor.tracker.likelihood import RatioBank
from pipewarden_monitor.tracker.modes import Modes
from pipewarden_monitor.tracker.periods import SLOTS, NormalOperation

WORST_FIT = 5
"""Sigmas by which the calibrated model may miss a gauge's mean."""
_WEATHER_DAYS = 12.0  # how long a shift of demand lasts: a spell of weather, or school holidays
_SEASON_DAYS = 300.0
_HABIT_DAYS = 3000.0  # a state with this memory moves by 2.6 % of its spread in a day
_AGEING_DAYS = 1e5  # pipes and the shares of consumers change by a few per cent a year
_ANALOGUE = ("level", "head", "pressure", "flow")
_SHARE_ERROR = 0.1  # relative, of a consumer's part in its district's demand
_HEIGHT_SIGMAS = 25.0  # a pressure gauge's offset takes in the error of its elevation
_OFFSET_SIGMAS = 2.0  # the offset of any other sensor
_OFFSET_DRIFT = 0.08  # the share of a gauge's misfit variance by which its offset moves in a day
_LEAST_MISFIT = 0.005  # in sigmas squared: a gauge's noise does not average out beyond 200 readings
_FIRST_MISFIT = 1.0  # high, so that nothing is claimed early
_FORGETTING = 0.98  # so that variances are learnt from about the last 50 periods
_LEAK_DRIFT = 0.003  # relative, in a day: a leak follows the pressure
_GROWTH_ONSET = 2e-4  # of the size, in a period: a leak that has not settled may begin to grow
_WILD_SCORE = 4.0  # standard deviations; a burst must not blunt the tests that are to find it
_LONGEST_STEPS = (-np.log(1.5), np.log(2))  # a variance is quicker to rise than to fall
_GROWTH_DRIFT = 0.1  # relative, in a period: growth speeds up, slows and stops


@attrs.frozen
class DemandError:
    """One way in which demands differ from the usual, with a relative standard deviation.

    It is independent between the members of `scope`: consumers, regions, districts, or the town.
    It is the same all `day`, or its own in each `slot`, at the `weekend`, or in one numbered slot.
    It is a state that fades in `memory` days, if that is not 0. A `passing` error has as much
    variance again that is new in each period. With a `least` spread, the variance is learnt.
    """

    scope: Literal["consumer", "region", "district", "town"]
    timing: Literal["day", "slot", "weekend"] | int
    spread: float
    least: float | None = None
    passing: bool = False
    memory: float = _WEATHER_DAYS

    @property
    def renewed(self) -> float:
        """The multiple of its variance that is new after a day."""
        return self.passing + (-float(np.expm1(-2 / self.memory)) if self.memory else 0.0)


def demand_errors(wander: float) -> tuple[DemandError, ...]:
    """List them. Those that are learnt start high, and none of them falls to nothing."""
    return (
        # The seasons, and then the weather at four scales.
        DemandError("town", "day", 0.1, memory=_SEASON_DAYS),
        DemandError("town", "day", wander, least=0.01),
        DemandError("district", "day", wander / 2, least=wander / 10),
        DemandError("region", "day", wander / 2, least=wander / 10),
        DemandError("consumer", "day", wander, least=wander / 2),
        # What differs from one part of a day to the next.
        DemandError("town", "slot", 0.03, least=0.002, passing=True, memory=0),
        DemandError("region", "slot", 0.03, least=0.002, passing=True, memory=0),
        DemandError("consumer", "slot", 0.08, least=0.005, passing=True, memory=0),
        # In measured districts, a slot's mean moves from week to week about as far as it scatters
        # from day to day. Each slot has its own variance, and the night's is the least.
        *(DemandError("district", slot, 0.05, least=0.004, passing=True) for slot in range(SLOTS)),
        # Habits that the baseline's daily profile does not hold.
        DemandError("district", "slot", 0.1, memory=_HABIT_DAYS),
        DemandError("district", "weekend", 0.1, memory=_HABIT_DAYS),
        DemandError("region", "slot", 0.05, memory=_HABIT_DAYS),
        DemandError("region", "weekend", 0.04, memory=_HABIT_DAYS),
    )


class StateSpace:
    """A network and its sensors as the filter sees them, and where each part lies in the state.

    `resistance` and `share` are logarithms of factors, in modes. `offset` has the error of each of
    the `sensors`, by column, and `demands` a part for each of the `errors`. Leaks follow `end`.
    """

    def __init__(
        self,
        network: SteadyState,
        measurements: Measurements,
        normal: NormalOperation,
        modes: Modes,
        model_error: float,
        demand_error: float,
    ) -> None:
        self.network, self.measurements, self.normal = network, measurements, normal
        self.modes, self.errors = modes, demand_errors(demand_error)
        roles = measurements.roles
        analogue = [c for c in roles.boundary if roles.channels[c].quantity in _ANALOGUE]
        self.sensors: pw.Indices = np.array([*roles.gauges, *analogue], dtype=np.intp)
        self.sigmas: pw.Array = roles.sigmas[self.sensors]
        members = {"consumer": modes.share.shape[1], "region": modes.region.shape[1], "town": 1}
        members["district"] = len(measurements.districts)
        widths = [modes.resistance.shape[1], modes.share.shape[1], len(self.sensors)]
        widths += [
            bool(e.memory) * members[e.scope] * (SLOTS if e.timing in ("slot", "weekend") else 1)
            for e in self.errors
        ]
        parts = [slice(*pair) for pair in pairwise(accumulate(widths, initial=0))]
        self.resistance, self.share, self.offset, *self.demands = parts
        self.end: int = sum(widths)
        self.town: int = self.demands[0].start
        self._widths = widths
        self._memories = np.repeat(
            [_AGEING_DAYS] * 2 + [np.inf] + [e.memory for e in self.errors], widths
        )
        heights = [c.quantity in ("pressure", "head") for c in roles.pick(self.sensors)]
        self._offsets = np.where(heights, _HEIGHT_SIGMAS, _OFFSET_SIGMAS) * self.sigmas
        self._model_error = model_error

    def missed(self, noise: NoiseVariances) -> pw.Mask:
        """Mark the gauges that the calibrated model does not fit."""
        return noise.values[len(self.errors) :][self.measurements.gauges] > WORST_FIT**2

    def first_variances(self) -> NoiseVariances:
        """Return the variances before any reading."""
        misfits = np.ones(len(self.measurements))
        start = np.append([e.spread**2 for e in self.errors], _FIRST_MISFIT * misfits)
        least = np.append(
            [(e.least or e.spread) ** 2 for e in self.errors], _LEAST_MISFIT * misfits
        )
        return NoiseVariances(start, least, np.ones(len(start)))

    def prior(self, noise: NoiseVariances) -> pw.Array:
        """Return the variance of each state but the leaks', were nothing measured."""
        lasting = noise.values[: len(self.errors)]
        variances = np.repeat([self._model_error**2, _SHARE_ERROR**2, 0.0, *lasting], self._widths)
        variances[self.offset] = self._offsets**2
        return variances

    def process(self, noise: NoiseVariances, days: float) -> tuple[pw.Array, pw.Array]:
        """Return how much of each of those states is kept over some days, and its process noise."""
        kept = np.exp(-days / self._memories)
        added = (1 - kept**2) * self.prior(noise)
        misfits = np.full(len(self.sensors), _LEAST_MISFIT)
        gauges = self.measurements.gauges
        misfits[gauges] = noise.values[len(self.errors) :][gauges]
        added[self.offset] = days * _OFFSET_DRIFT * misfits * self.sigmas**2
        return kept, added


@attrs.frozen(eq=False)
class NoiseVariances:
    """The variance of each demand error, then each measurement's misfit in sigmas squared.

    None falls below the `least`. `information` is how well the logarithm of each is known.
    """

    values: pw.Array
    least: pw.Array
    information: pw.Array

    def learn(self, score: pw.Array, information: pw.Array) -> NoiseVariances:
        """Take one step of Fisher scoring on the logarithms, given one period's terms."""
        score = np.minimum(score, _WILD_SCORE * np.sqrt(information))
        known = 1 + _FORGETTING * (self.information - 1) + information
        values = self.values * np.exp(np.clip(score / known, *_LONGEST_STEPS))
        return NoiseVariances(np.maximum(values, self.least), self.least, known)


@attrs.frozen(eq=False)
class TrackerEstimate:
    """All that the filter knows at the end of a period.

    `blocks` has the first state of each leak by its number: its size, its growth in a period, and
    then its place.
    """

    mean: pw.Array
    covariance: pw.Array
    noise: NoiseVariances
    ratios: RatioBank
    blocks: Mapping[int, int] = attrs.Factory(dict)

    @property
    def sizes(self) -> pw.Indices:
        """The state that holds each leak's size; its growth is the next."""
        return np.array(list(self.blocks.values()), dtype=np.intp)

    def value(self, state: int) -> tuple[float, float]:
        """Return a state's mean and standard deviation."""
        return float(self.mean[state]), float(np.sqrt(max(self.covariance[state, state], 0.0)))

    def place(self, track: LeakTrack) -> tuple[pw.Array, pw.Array]:
        """Return the mean and the covariance of a leak's place."""
        states = slice(self.blocks[track.number] + 2, self.blocks[track.number] + track.width)
        return self.mean[states].copy(), self.covariance[states, states].copy()


def predict(
    space: StateSpace,
    before: TrackerEstimate,
    tracks: list[LeakTrack],
    now: int,
    days: float,
    shocks: Mapping[int, float],
) -> TrackerEstimate:
    """Move on by `days` into period `now`, in which these leaks run and some states are shocked."""
    kept, added = space.process(before.noise, days)
    added[list(shocks)] += np.array(list(shocks.values())) ** 2
    sources, fading, noise, pushes = [np.arange(space.end)], [kept], [added], [np.zeros(space.end)]
    for track in tracks:
        old = track.number in before.blocks
        sources.append((before.blocks.get(track.number, 0) + np.arange(track.width)) * old)
        size, growth = before.mean[sources[-1][:2]] * old
        grows = not track.steady(now)
        place = track.place.memory(size, growth, days, young=track.young(now))
        fading.append(np.concatenate([[1.0, grows], place]) * old)
        own = [
            days * (_LEAK_DRIFT * size) ** 2,
            grows * ((_GROWTH_DRIFT * growth) ** 2 + (_GROWTH_ONSET * size) ** 2),
        ]
        noise.append(np.concatenate([own, 1 - fading[-1][2:] ** 2]))
        pushes.append(np.zeros(track.width))
        if change := track.changes.get(now):
            pushes[-1][:2] = change.size, change.growth
            noise[-1][:2] += change.variances
    source, fade = np.concatenate(sources), np.concatenate(fading)
    sizes = space.end + np.cumsum([0, *(track.width for track in tracks)])[:-1]

    def advance(rows: pw.Array) -> pw.Array:
        moved = rows.take(source, axis=0)
        moved *= fade[:, None].astype(rows.dtype)
        moved[sizes] += moved[sizes + 1]
        return moved

    covariance = advance(advance(before.covariance).T)
    covariance[np.diag_indices(len(source))] += np.concatenate(noise)
    return TrackerEstimate(
        advance(before.mean[:, None])[:, 0] + np.concatenate(pushes),
        covariance,
        before.noise,
        attrs.evolve(before.ratios, absorbed=advance(before.ratios.absorbed)),
        {track.number: int(first) for track, first in zip(tracks, sizes, strict=True)},
    )
