"""One period's residuals: the readings less the calibrated model with the leaks in place."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from scipy.linalg import block_diag

import pipewarden as pw
from pipewarden.analysis import CalibratedModel, Jacobian, flat, known_mean, spike_limits, spikes
from pipewarden_monitor.tracker.events import LeakTrack
from pipewarden_monitor.tracker.periods import SLOTS, Period
from pipewarden_monitor.tracker.states import StateSpace, TrackerEstimate

_LARGEST_LOGARITHM = 4.0  # of a factor, which keeps a wild step solvable
_SNAPSHOTS_A_SLOPE = 4  # one in so many is linearised
_SWING = 0.3  # how far the demand at one reading may be from the usual


@attrs.frozen(eq=False)
class SlotResiduals:
    """The mean residuals of k measurements in each slot, stacked, and linearised about a mean.

    `innovation` is NaN where nothing was measured. `jacobian` has a column for each state, each of
    the `effects` has the columns of one demand error, and `outflow` those of the outflow modes.
    `noise` is the covariance of the errors whose size is known. `slopes` are the layer's
    derivatives in each slot, and `modelled` (snapshots, k) is the model's value.
    """

    innovation: pw.Array
    jacobian: pw.Array
    effects: list[pw.Array]
    outflow: pw.Array
    noise: pw.Array
    slopes: Jacobian
    modelled: pw.Array


def in_slots(effects: pw.Array) -> pw.Array:
    """Stack effects (slots, k, causes) whose causes are their own in each slot."""
    slots, k, causes = effects.shape
    stacked = np.zeros((slots, k, slots, causes))
    stacked[np.arange(slots), :, np.arange(slots)] = effects
    return stacked.reshape(slots * k, slots * causes)


def _model_at(
    space: StateSpace, period: Period, mean: pw.Array, leaks: pw.Array
) -> tuple[CalibratedModel, pw.Array]:
    """Return the calibrated model, and by how much its consumers draw more than is usual."""
    logarithms = (
        space.modes.resistance @ mean[space.resistance],
        space.modes.share @ mean[space.share],
    )
    resistances, shares = (
        np.exp(x.clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)) for x in logarithms
    )
    lost = period.model.by_district(leaks)
    consumed = np.where(np.isnan(period.drawn), period.usual, np.maximum(period.drawn - lost, 0.0))
    model = attrs.evolve(
        period.model,
        drawn=consumed + lost,
        shares=space.normal.shares * shares,
        resistances=space.normal.resistances * resistances,
    )
    return model, consumed - period.usual


def _demand_effects(
    space: StateSpace, period: Period, model: CalibratedModel, slopes: Jacobian, usual: pw.Array
) -> tuple[pw.Array, list[pw.Array]]:
    """Return the effect of the share modes, and the stacked effect of each demand error."""
    drawn = np.array([model.by_district(demands) for demands in slopes.demands])
    demands = slopes.demands * (usual / np.where(drawn > 0, drawn, np.inf))[:, model.district_of]
    by_share = model.relocation(slopes) * demands[:, None, :]
    scopes = {"consumer": by_share @ space.modes.share, "region": by_share @ space.modes.region}
    scopes["district"] = slopes.consumption * usual[:, None, :]
    scopes["town"] = scopes["district"].sum(axis=2, keepdims=True)
    effects = []
    for error in space.errors:
        effect = scopes[error.scope]
        if error.timing == "weekend":
            effect = effect * period.weekend[:, None, None]
        elif isinstance(error.timing, int):
            effect = effect * (np.arange(SLOTS) == error.timing)[:, None, None]
        effects.append(in_slots(effect) if error.timing in ("slot", "weekend") else flat(effect))
    return flat(scopes["consumer"]), effects


def measure(
    space: StateSpace, period: Period, at: TrackerEstimate, tracks: Sequence[LeakTrack]
) -> SlotResiduals:
    """Solve a period's snapshots with the calibration and the leaks in place, and linearise."""
    mean, roles, gauges = at.mean, period.model.snapshots.roles, space.measurements.gauges
    # The solver gets each leak at its likely places. What the mean differs by is added linearly.
    leaks, remainder = np.zeros((2, len(space.normal.shares)))
    by_leak = np.zeros((len(leaks), len(mean) - space.end))
    for track in tracks:
        first = at.blocks[track.number] - space.end
        size, (placed, beside) = mean[space.end + first], track.place.outflows(*at.place(track))
        leaks, remainder = leaks + size * placed, remainder + size * beside
        by_leak[:, first] = placed + beside
        by_leak[:, first + 2 : first + track.width] = size * track.place.shifts
    model, surplus = _model_at(space, period, mean, leaks)
    predicted, failures = model.predict(range(len(surplus)), leaks)
    if len(failures) == len(predicted):
        raise pw.SolveError(failures[0])
    residuals, counts = period.measured - predicted, model.snapshots.counts
    limits = spike_limits(residuals[:, gauges], space.modes.sigmas[gauges] / np.sqrt(counts.mean()))
    used = ~spikes(residuals[:, gauges], limits).any(axis=1) & np.isfinite(residuals).any(axis=1)
    members = (period.slot == np.arange(SLOTS)[:, None]) * used * counts
    rows = np.maximum(members.sum(axis=1, keepdims=True), 1)
    slopes = model.linearise([_sample(weights) for weights in members], leaks)
    slopes = Jacobian(*map(np.nan_to_num, attrs.astuple(slopes, recurse=False)))

    residuals += (slopes.consumption[period.slot] @ surplus[:, :, None])[:, :, 0]
    residuals -= (slopes.demand @ remainder)[period.slot]
    residuals[~used] = np.nan
    present = members @ np.isfinite(residuals)
    present = np.where(present, present, np.nan)
    means = members @ np.nan_to_num(residuals) / present
    # A gauge with gaps has missed some of the swings that the other gauges' means hold.
    scatter = known_mean((residuals - known_mean(residuals)) ** 2) * counts.mean()
    own = period.storage + scatter * (1 / present - 1 / rows)

    by_share, effects = _demand_effects(space, period, model, slopes, members @ period.usual / rows)
    lasting = [effect for effect, e in zip(effects, space.errors, strict=True) if e.memory]
    by_demand = flat(slopes.demand)
    jacobian = np.hstack([
        flat(slopes.resistance) @ space.modes.resistance,
        by_share,
        flat(slopes.sensor)[:, space.sensors],
        *lasting,
        by_demand @ by_leak,
    ])  # fmt: skip
    linear = slice(space.offset.start, space.end)
    by_noise = slopes.sensor * roles.sigmas / np.sqrt(rows)[:, :, None]
    noise = block_diag(*(by_noise @ by_noise.transpose(0, 2, 1))) + np.diag(own.ravel())
    explained = jacobian[:, linear] @ mean[linear]
    outflow = by_demand @ space.modes.outflow
    modelled = period.measured - residuals + explained.reshape(means.shape)[period.slot]
    return SlotResiduals(
        means.ravel() - explained, jacobian, effects, outflow, noise, slopes, modelled
    )


def _sample(weights: pw.Array) -> pw.Indices:
    """Pick a few snapshots that stand for equal shares of a slot's rows."""
    count = -(-int(np.count_nonzero(weights)) // _SNAPSHOTS_A_SLOPE)
    shares = (np.arange(count) + 0.5) / max(count, 1) * weights.sum()
    return np.unique(np.searchsorted(np.cumsum(weights), shares))


def by_reading(
    space: StateSpace, period: Period, seen: SlotResiduals, sizes: pw.Indices
) -> tuple[pw.Array, pw.Array]:
    """Return the model's value of each gauge's readings, and what each row adds to these sizes.

    A row differs from its snapshot by its boundary readings, and by a swing of demand in each
    district, which is fitted to the gauges.
    """
    snapshots, gauges = period.model.snapshots, space.measurements.gauges
    slot, values = period.slot[snapshots.of_row], period.record.values
    apart = np.nan_to_num(values - snapshots.by_row(snapshots.values))
    apart[:, snapshots.roles.gauges] = 0.0
    modelled = snapshots.by_row(seen.modelled[:, gauges])
    for k, by_sensor in enumerate(seen.slopes.sensor):
        modelled[slot == k] -= apart[slot == k] @ by_sensor[gauges].T
    residuals = values[:, snapshots.roles.gauges] - modelled
    by_swing = seen.slopes.consumption[slot, gauges] * _SWING * period.usual.mean(axis=0)
    by_size = seen.jacobian[:, sizes].reshape(SLOTS, len(space.measurements), -1)[slot, gauges]

    weights = (np.isfinite(residuals) / space.modes.sigmas[gauges])[:, :, None]
    columns = np.concatenate([np.nan_to_num(residuals)[:, :, None], by_size], axis=2) * weights
    loads = (by_swing * weights).transpose(0, 2, 1)
    swings = np.linalg.solve(
        loads @ loads.transpose(0, 2, 1) + np.eye(loads.shape[1]), loads @ columns
    )
    left = columns - loads.transpose(0, 2, 1) @ swings
    pull = np.einsum("rg,rgl->rl", left[:, :, 0], columns[:, :, 1:])
    excess = pull / np.maximum(np.sum(left * columns, axis=1)[:, 1:], 1e-300)
    return modelled + (by_swing @ swings[:, :, :1])[:, :, 0], excess
