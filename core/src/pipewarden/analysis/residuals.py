"""From a case to its residuals: the steps that every model-based test of a period shares."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from pipewarden import limits
from pipewarden._kernel.arrays import Array, Mask
from pipewarden._kernel.errors import InputError, SolveError, listed
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.tasks import Case
from pipewarden.analysis.calibration import calibrated
from pipewarden.analysis.consumption import (
    UsualConsumption,
    pattern_lag,
    with_balances,
    with_estimated_consumption,
)
from pipewarden.analysis.hydraulics import CalibratedModel, Jacobian
from pipewarden.analysis.measurements import RARE_GAPS, Measurements
from pipewarden.analysis.misfits import odd_snapshots, set_frozen_aside, settle_tanks
from pipewarden.analysis.operating_points import HOUR, OperatingPoints
from pipewarden.analysis.priors import ErrorLevels, demand_groups
from pipewarden.analysis.roles import SensorRoles
from pipewarden.analysis.screening import bridge_gaps, frozen_readings
from pipewarden.analysis.snapshots import Snapshots
from pipewarden.analysis.states import with_inferred_states
from pipewarden.capabilities import SteadyState

_LINEARISED_SNAPSHOTS = 4  # at each operating point, to average the derivatives over
_FEWEST_SNAPSHOTS = 48  # a short record is averaged over less than an hour, to keep this many
_MOST_GAUGES = 2000


@attrs.frozen(eq=False)
class Residuals:
    """A case's snapshots, baseline first, held against the calibrated model.

    Three arrays are (snapshots, k): the measurements as `measured`, as `predicted` by the model,
    and as they would have been with `normal` consumption and nothing wrong. `surplus` (snapshots,
    districts) is what was drawn beyond the usual. `jacobian` is at the `judged` snapshots. The
    `reference` period, which is learnt from, is the baseline, or without one the judged snapshots.
    `frozen` marks the readings of the stacked `records` that were left out, `odd` the snapshots.
    """

    records: tuple[Readings, ...]
    model: CalibratedModel
    levels: ErrorLevels
    groups: Array
    points: OperatingPoints
    judged: Mask
    reference: Mask
    measured: Array
    predicted: Array
    normal: Array
    surplus: Array
    jacobian: Jacobian
    frozen: Mask
    odd: Mask
    failures: Sequence[str]

    @classmethod
    def of(cls, case: Case, levels: ErrorLevels | None = None) -> Residuals:
        """Screen the readings, measure the consumption, calibrate, and solve every snapshot."""
        network, levels = case.model(SteadyState), levels or ErrorLevels()
        records, frozen = _screened(case)
        roles = SensorRoles.of(network, records[0].channels)
        span = min(HOUR, float(np.ptp(case.readings.times)) / _FEWEST_SNAPSHOTS)
        snapshots = Snapshots.of(network, roles, records, span)
        judged = snapshots.part >= len(records) - len(case.readings.tests)
        _require_workable(snapshots, judged)
        learnt = not judged.all()
        reference = ~judged if learnt else judged

        measurements = Measurements.of(network, roles)
        measured = measurements.means(records, snapshots.of_row)
        if lag := pattern_lag(snapshots, measurements, measured, reference):
            snapshots = Snapshots.of(network, roles, records, span, lag)
        filed = CalibratedModel.as_in_file(snapshots, measurements)
        model = with_balances(filed, records, measured, reference)
        points = OperatingPoints.of(
            snapshots, model.drawn.sum(axis=1), reference, len(measurements)
        )
        groups = demand_groups(model)
        model = with_estimated_consumption(model, points, measured, reference)
        model = calibrated(
            model, points, measured, reference, levels, groups, shares=learnt, patterns=learnt
        )
        model = with_estimated_consumption(model, points, measured, reference)

        predicted, failures = model.predict(case.track(range(len(judged)), "Solving snapshots"))
        if 2 * len(failures) > len(judged) or np.isnan(predicted[judged]).all():
            count = f"{len(failures)} of {len(judged)} snapshots"
            raise SolveError(f"{count} cannot be solved. The first: {failures[0]}")
        settle_tanks(model, measured, predicted)
        jacobian = model.linearise(points.samples(judged, _LINEARISED_SNAPSHOTS))
        set_frozen_aside(model, records, predicted, measured, frozen)

        usual, clock = filed.drawn, snapshots.wall_times
        if learnt:
            course = UsualConsumption.fit(
                clock[reference], model.drawn[reference], usual[reference]
            )
            usual = course.at(clock, usual)
            usual += np.nan_to_num(points.usual(model.drawn - usual, reference))
        surplus, at = model.drawn - usual, points.of_snapshot
        normal = predicted - np.einsum("tkd,td->tk", jacobian.consumption[at], surplus)
        noise = np.linalg.norm(jacobian.sensor * roles.sigmas, axis=2).max(axis=0)
        odd = odd_snapshots(measured - normal, noise, snapshots, points, judged)
        measured[odd] = np.nan
        if learnt:
            normal += points.usual(measured - normal, reference)
        elif model.resistances is not None:
            normal -= (jacobian.resistance @ np.log(model.resistances))[at]
        if np.isnan(measured - normal)[judged].all():
            raise InputError(
                "every pressure and flow reading is missing, frozen or cut off from the supply, or "
                "has no like in the baseline, so there is nothing to judge. Choose another period."
            )
        period = (points, judged, reference, measured, predicted, normal, surplus, jacobian)
        return cls(records, model, levels, groups, *period, frozen, odd, failures)

    @property
    def has_baseline(self) -> bool:
        """Whether any usable snapshot is known to be normal."""
        return not self.judged.all()

    @property
    def anomalies(self) -> Array:
        """The measurements less their normal values."""
        return self.measured - self.normal

    def estimate(self, readings: Readings) -> Array:
        """Return the `normal` value of the gauges in the case's readings; NaN for other sensors."""
        snapshots, roles = self.model.snapshots, self.model.snapshots.roles
        normal = snapshots.by_row(self.normal[:, self.model.measurements.gauges])
        estimate = np.full(readings.values.shape, np.nan)
        estimate[:, [readings.index(c.id) for c in roles.pick(roles.gauges)]] = normal[
            -len(readings) :
        ]
        return estimate

    @property
    def misfits(self) -> Array:
        """What is left of the `anomalies` once each district draws what it was measured to."""
        by_surplus = self.jacobian.consumption[self.points.of_snapshot]
        return np.asarray(self.anomalies - np.einsum("tkd,td->tk", by_surplus, self.surplus))


def _screened(case: Case) -> tuple[tuple[Readings, ...], Mask]:
    """Return the baseline's records and then the others, and mark the frozen readings left out."""
    readings = case.readings
    present = [c for c in readings.channels if np.isfinite(readings[c.id]).any()]
    normal = case.baseline.tests if case.baseline else ()
    parts = [part.select(present) for part in (*normal, *reversed(readings.tests))]
    frozen = frozen_readings(np.vstack([part.values for part in parts]), present)
    records = []
    for part, stuck in zip(parts, np.split(frozen, np.cumsum([*map(len, parts)])), strict=False):
        # A balance needs all of its sensors at once, and some may be read less often than others.
        slower = np.isnan(part.values).mean(axis=0) > RARE_GAPS
        slower &= np.isin([channel.quantity for channel in present], ("flow", "injection"))
        slower |= np.isin([channel.quantity for channel in present], "level")
        values = np.where(slower, bridge_gaps(part.times, part.values, present, HOUR), part.values)
        screened = attrs.evolve(part, values=np.where(stuck, np.nan, values))
        records.append(with_inferred_states(case.model(SteadyState), screened))
    return tuple(records), np.pad(frozen, ((0, 0), (0, len(records[0].channels) - len(present))))


def _require_workable(snapshots: Snapshots, judged: Mask) -> None:
    remedy = "List fewer sensors, or take one part of the network at a time."
    layout, roles = snapshots.model.layout, snapshots.roles
    limits.require_within(len(roles.gauges), _MOST_GAUGES, "pressure and flow sensors", remedy)
    sensitivities = 2 * len(roles.gauges) * (len(layout.nodes) + len(layout.links))
    limits.require_within(sensitivities, limits.CELLS, "sensitivities", remedy)
    if not judged.any():
        names = listed([channel.id for channel in roles.pick(roles.boundary) if channel.sigma])
        raise InputError(
            f"at no time are all the readings that set the model ({names}) known together. "
            "Choose another period, or leave the sensor with the gaps out of the sensors table."
        )
