"""The measurement update of an iterated extended Kalman filter, on one period's slot means."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri

import pipewarden as pw
from pipewarden_monitor.tracker.events import LeakTrack
from pipewarden_monitor.tracker.periods import SLOTS, Period
from pipewarden_monitor.tracker.residuals import SlotResiduals, in_slots, measure
from pipewarden_monitor.tracker.states import NoiseVariances, StateSpace, TrackerEstimate

_MOST_STEPS = 6
_FAR_LEAK = 0.05  # a step by this share of a leak calls for a new linearisation,
_LEAST_STEP = 0.01  # unless it is under this share of the load,
_FAR_RESISTANCE = 0.1  # and so does such a step in the logarithm of a resistance,
_FAR_SIGMAS = 2.0  # or a change of the leaks that moves a gauge by this much
_DISBELIEF = 1000.0  # the error, in sigmas, that a sensor at fault may have in each slot
_SHOWS = 0.1  # of that, to which the error must be known to count as measured
_PRESSURE_SWING = 0.02  # how far a leak's flow follows the pressure within a period
_CURVATURE = 0.1  # the relative error of a leak's signature, per share of the load that it draws
_MIXED_STATE = 0.2  # the same in a period in which it jumped, whose means are no steady states
_TAIL_DEGREES = 60  # of Student's law, so that a period that fits nothing bends little


@attrs.frozen(eq=False)
class FilterStep:
    """The estimate after a period, with the residuals as last linearised.

    `errors` has the error of each disbelieved sensor that shows, and its standard deviation.
    """

    estimate: TrackerEstimate
    seen: SlotResiduals
    errors: dict[int, tuple[float, float]]


def update(
    space: StateSpace,
    period: Period,
    prior: TrackerEstimate,
    tracks: Sequence[LeakTrack],
    disbelieved: pw.Mask,
    now: int,
) -> FilterStep:
    """Take in one period. The `disbelieved` sensors have an error of their own in every slot."""
    jumps, after = np.array([track.jump(now) for track in tracks]), prior
    for _ in range(_MOST_STEPS):
        seen, tried = measure(space, period, after, tracks), after
        known = np.isfinite(seen.innovation)
        jacobian = seen.jacobian[known]
        innovation = seen.innovation[known] + jacobian @ (tried.mean - prior.mean)
        spread = jacobian @ prior.covariance
        noise = _noise(space, seen, tried, jumps, disbelieved)[np.ix_(known, known)]
        covariance = spread @ jacobian.T + noise
        covariance[np.diag_indices(len(noise))] *= 1 + 1e-11
        whiten = dtrtri(cholesky(covariance, lower=True), lower=True)[0]
        white = whiten @ innovation
        temper = 1 / np.sqrt(max(1.0, white @ white / (len(white) + _TAIL_DEGREES)))
        gain = temper * (whiten @ spread).T
        mean = prior.mean + gain @ (temper * white)
        after = attrs.evolve(prior, mean=mean, covariance=prior.covariance - gain @ gain.T)
        if _settled(space, seen, after, mean - tried.mean):
            break

    directions = [seen.outflow[known], jacobian[:, space.offset], jacobian[:, [space.town]]]
    signatures, slopes = temper * whiten @ np.hstack(directions), temper * whiten @ jacobian
    ratios = prior.ratios.accumulate(now, signatures, slopes, gain, temper * white)
    variances = _learn(space, seen, prior.noise, whiten, temper * white)
    errors = _sensor_errors(space, seen, disbelieved, whiten, white)
    return FilterStep(attrs.evolve(after, noise=variances, ratios=ratios), seen, errors)


def _misfits(space: StateSpace, noise: NoiseVariances) -> pw.Array:
    return np.tile(noise.values[len(space.errors) :] * space.modes.sigmas**2, SLOTS)


def _noise(
    space: StateSpace,
    seen: SlotResiduals,
    at: TrackerEstimate,
    jumps: pw.Array,
    disbelieved: pw.Mask,
) -> pw.Array:
    """Return the covariance of all that moves the residuals and is no state."""
    by_size, flows = seen.jacobian[:, at.sizes], np.abs(at.mean[at.sizes])
    swings = np.sqrt((_PRESSURE_SWING * flows) ** 2 + at.mean[at.sizes + 1] ** 2 / 12 + jumps**2)
    by_fault = (seen.jacobian[:, space.offset] * _DISBELIEF * space.sigmas)[:, disbelieved]
    by_slot = np.hstack([by_size * swings, by_fault]).reshape(SLOTS, len(space.measurements), -1)
    demands = zip(space.errors, seen.effects, np.sqrt(at.noise.values), strict=False)
    root = np.hstack([in_slots(by_slot), *(x * sd for error, x, sd in demands if error.passing)])
    bent = np.abs(by_size) @ (_CURVATURE * flows**2 / space.normal.load + _MIXED_STATE * jumps)
    return np.asarray(seen.noise + root @ root.T + np.diag(_misfits(space, at.noise) + bent**2))


def _settled(
    space: StateSpace, seen: SlotResiduals, after: TrackerEstimate, step: pw.Array
) -> bool:
    """Tell whether a step is short enough for the linearisation that it was made on."""
    far = np.maximum(_FAR_LEAK * np.abs(after.mean[after.sizes]), _LEAST_STEP * space.normal.load)
    bend = np.abs(space.modes.resistance @ step[space.resistance]).max(initial=0.0)
    moved = np.abs(seen.jacobian[:, space.end :] @ step[space.end :]).reshape(SLOTS, -1)
    sigmas = (moved / space.modes.sigmas)[:, space.measurements.gauges].max()
    return bool(
        bend < _FAR_RESISTANCE and sigmas < _FAR_SIGMAS and all(abs(step[after.sizes]) < far)
    )


def _learn(
    space: StateSpace, seen: SlotResiduals, noise: NoiseVariances, whiten: pw.Array, white: pw.Array
) -> NoiseVariances:
    """Score the logarithm of each variance by the whitened innovation."""
    known = np.isfinite(seen.innovation)
    score, information = np.zeros((2, len(noise.values)))
    for k, (error, effect) in enumerate(zip(space.errors, seen.effects, strict=True)):
        if error.least:
            root = whiten @ effect[known] * np.sqrt(error.renewed * noise.values[k])
            gram = root.T @ root if root.shape[1] < len(root) else root @ root.T
            score[k], information[k] = np.sum((white @ root) ** 2) - np.trace(gram), np.sum(gram**2)
    misfits = _misfits(space, noise)[known]
    owners = len(space.errors) + np.flatnonzero(known) % len(space.measurements)
    leverage = misfits * np.sum(whiten**2, axis=0)
    np.add.at(score, owners, misfits * (white @ whiten) ** 2 - leverage)
    np.add.at(information, owners, leverage**2)
    return noise.learn(score / 2, information / 2)


def _sensor_errors(
    space: StateSpace, seen: SlotResiduals, disbelieved: pw.Mask, whiten: pw.Array, white: pw.Array
) -> dict[int, tuple[float, float]]:
    """Estimate each disbelieved sensor's mean error over the slots, one of the causes left free."""
    known, errors = np.isfinite(seen.innovation), {}
    slots = known.reshape(SLOTS, -1).any(axis=1).sum()
    for sensor in np.flatnonzero(disbelieved).tolist():
        spread = _DISBELIEF * space.sigmas[sensor]
        shown = whiten @ seen.jacobian[known, space.offset.start + sensor] * spread / slots
        if (unsure := np.sqrt(max(1 / slots - shown @ shown, 0.0))) < _SHOWS:
            errors[sensor] = float(spread * shown @ white), float(spread * unsure)
    return errors
