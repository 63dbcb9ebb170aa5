"""Weigh the causes of what the filter cannot explain: a leak, a sensor, or the consumers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, TypeAlias

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_monitor.tracker.events import PLAUSIBLE, LeakTrack
from pipewarden_monitor.tracker.likelihood import IS_RAMP, log_evidence
from pipewarden_monitor.tracker.states import StateSpace, TrackerEstimate

Cause: TypeAlias = Literal["leak", "sensor", "change", "demand"]

_USUAL_LEAK = 0.04  # of the load
_USUAL_FAULT = 4.0  # sigmas
_USUAL_RISE = 0.08  # of all demands
_USUAL_CHANGE = 1 / 3  # of a known leak
_SENSOR_SHARE = 0.1  # of `pfa`; a sensor is blamed only when no leak does about as well
_CHANGE_RATE = 0.005  # a day, at which a known leak is repaired or changes its pace
_RISE_RATE = 0.003  # a day, at which the whole town starts to draw more or less
_TRUSTED_EVIDENCE = 50.0  # beyond this, the model's errors and not the noise set the odds
_MOST_RISE = 0.5  # of a growing leak, and
_MOST_SPURT = 3.0  # so many periods of its growth; what comes on top is another leak
_MOST_MISSED = 0.25  # of the gauges; a model that misses more is in no position to blame one
_OVERSHOOT = 1.2  # a repair may seem this much larger than its leak


@attrs.frozen
class Diagnosis:
    """A cause, with the log `odds` that it has happened, against none.

    `test` is the likeliest onset and shape, and `size` the estimate there. `which` is a sensor's
    place among the filter's, or a known leak's number.
    """

    cause: Cause
    odds: float
    test: int
    which: int
    size: float


@attrs.frozen(eq=False)
class _Evidence:
    """The `scores` and `variances` (tests, members) of one cause, whose members have these `names`.

    Each member strikes at this `rate`, at the `allowed` onsets and shapes, with a `usual` size.
    """

    cause: Cause
    scores: pw.Array
    variances: pw.Array
    names: pw.Indices
    usual: pw.Array | float
    rate: float
    allowed: pw.Mask

    def log_ratios(self) -> pw.Array:
        """Return the logarithm of each likelihood ratio."""
        logs = log_evidence(self.scores, self.variances, self.usual)
        return np.where(self.allowed, logs, -np.inf)

    def diagnosis(self, logs: pw.Array) -> Diagnosis:
        """Add up the ratios."""
        ratios = np.exp(logs - (top := max(logs.max(), 0.0)))
        test = int(ratios.sum(axis=1).argmax())
        member = int(logs[test].argmax())
        size = self.scores[test, member] / max(self.variances[test, member], 1e-300)
        odds = top + np.log(max(self.rate * ratios.sum(), 1e-300))
        return Diagnosis(self.cause, float(odds), test, int(self.names[member]), float(size))


def _known_leaks(
    space: StateSpace, estimate: TrackerEstimate, tracks: Sequence[LeakTrack], now: int, days: float
) -> _Evidence:
    """Weigh a change of each leak. Any may be repaired, but only one that still grows may rise."""
    outflows = [np.add(*track.place.outflows(*estimate.place(track))) for track in tracks]
    scores, variances = estimate.ratios.along(space.modes.coordinates @ np.column_stack(outflows))
    states = estimate.sizes
    sizes, growths = np.abs(estimate.mean[[states, states + 1]])
    rise = np.array([not track.steady(now) for track in tracks]) * (
        _MOST_RISE * sizes + _MOST_SPURT * growths
    )
    rise[[track.young(now) for track in tracks]] = np.inf
    # The filter follows a repair part of the way, so it is held against the size before.
    peaks = np.maximum(sizes, [track.peak(now) / track.scale for track in tracks])
    fall = _OVERSHOOT * peaks + 2 * PLAUSIBLE * np.sqrt(estimate.covariance[states, states])
    heights, known = estimate.ratios.heights(now)[:, None], np.maximum(variances, 1e-300)
    change, sd = np.sign(estimate.mean[states]) * heights * scores / known, heights / np.sqrt(known)
    allowed = (heights > 0) & (change < rise) & (change > -fall - sd)
    numbers = np.array([track.number for track in tracks])
    return _Evidence(
        "change", scores, variances, numbers, _USUAL_CHANGE * peaks, _CHANGE_RATE * days, allowed
    )


def diagnose(
    space: StateSpace,
    estimate: TrackerEstimate,
    tracks: Sequence[LeakTrack],
    believed: pw.Mask,
    now: int,
    days: float,
    pfa: float,
) -> list[Diagnosis]:
    """Return each cause's odds, the likeliest first. A period lasts `days`; `pfa` is per day."""
    ratios, modes = estimate.ratios, space.modes
    begun, nodes = ratios.heights(now)[:, None] > 0, np.flatnonzero(modes.visible)
    sensors, gauged = np.arange(len(believed)), slice(len(modes.coordinates), -1)
    at_nodes, own = (
        ratios.along(modes.coordinates[:, nodes]),
        np.einsum("tdd->td", ratios.information),
    )
    at_sensors, at_town = ((ratios.score[:, k], own[:, k]) for k in (gauged, slice(-1, None)))
    # Half of the outflows that pass by chance are negative, and none of those is reported.
    leak_rate, fault_rate = pfa * days / len(nodes), _SENSOR_SHARE * pfa * days / len(sensors)
    believed = believed & (space.missed(estimate.noise).mean() <= _MOST_MISSED)
    steps = begun & ~IS_RAMP[:, None]
    causes = [
        _Evidence("leak", *at_nodes, nodes, _USUAL_LEAK * space.normal.load, leak_rate, begun),
        _Evidence(
            "sensor",
            *at_sensors,
            sensors,
            _USUAL_FAULT * space.sigmas,
            fault_rate,
            begun & believed,
        ),
        _Evidence("demand", *at_town, sensors, _USUAL_RISE, _RISE_RATE * days, steps),
        *([_known_leaks(space, estimate, tracks, now, days)] if tracks else []),
    ]
    logs = [cause.log_ratios() for cause in causes]
    temper = max(1.0, max(part.max() for part in logs) / _TRUSTED_EVIDENCE)
    found = [cause.diagnosis(part / temper) for cause, part in zip(causes, logs, strict=True)]
    return sorted(found, key=lambda diagnosis: -diagnosis.odds)
