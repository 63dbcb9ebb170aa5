"""Calibrating a model: the fit, the new file, and its trial on days that were not fitted."""

from __future__ import annotations

import gzip
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from pipewarden._api import calibration_tables as tables
from pipewarden._api.detection import make_case
from pipewarden._api.loading import load_readings
from pipewarden._api.windows import When, split
from pipewarden._files.writing import replacing
from pipewarden._kernel.arrays import Array, Mask
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import CapabilityError, InputError, SolveError
from pipewarden._kernel.json import plain
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.results import FORMAT
from pipewarden._kernel.tasks import DEFAULT_PFA, Case, Progress
from pipewarden.analysis import ErrorLevels, Residuals, SensorRoles
from pipewarden.analysis.calibration import Fit, FitProblem
from pipewarden.analysis.consumption import with_estimated_consumption
from pipewarden.analysis.operating_points import DAY
from pipewarden.analysis.roughness import grouped_prior
from pipewarden.analysis.valves import suspect_valves
from pipewarden.capabilities import Adjustable
from pipewarden.capabilities.adjustable import Adjustment
from pipewarden.figures import Figure, Table

if TYPE_CHECKING:
    import pandas as pd

_HELD_OUT = 0.25  # of the days, if the user leaves none out
_FITTED_SNAPSHOTS = 20  # at each operating point: five days' worth
_MOST_STEPS = 12
_DEMAND_SNAPSHOTS = 700  # from which the file's demands are set: four weeks' worth
_FLOW_SNAPSHOTS = 2  # at each operating point
_AS_FILED = ErrorLevels(model=0.0)  # which keeps `Residuals` from calibrating


@attrs.frozen(eq=False)
class Calibration:
    """A calibrated `network`, and what to make of it. Numbers are in the user's units.

    `misfit` holds the pressure loggers' rms misfit `before` and `after` in the `tested` period, and
    `gauges` the same for each sensor, with its `offset`. `sensors` is the sensors table with those
    offsets in it. `groups` describes the groups of pipes, `valves` the places that look like a
    closed valve, and `undetermined` what the readings could not tell.
    """

    network: Network
    content: bytes = attrs.field(repr=False)
    fitted: str
    tested: str | None
    misfit: Mapping[str, Any]
    gauges: Sequence[Mapping[str, Any]] = attrs.field(repr=False)
    sensors: Sequence[Channel] = attrs.field(repr=False)
    coefficient: str
    groups: Sequence[Mapping[str, Any]] = attrs.field(repr=False)
    valves: Sequence[Mapping[str, Any]]
    undetermined: Sequence[str]
    warnings: Sequence[str]
    figures: Sequence[Figure] = attrs.field(repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model's file, which differs from the user's only in the fitted values."""
        with replacing(path) as scratch:
            zipped = scratch.suffix == ".gz"
            scratch.write_bytes(gzip.compress(self.content, mtime=0) if zipped else self.content)

    def to_dict(self) -> dict[str, Any]:
        """Return what `calibrate --json` prints."""
        names = "fitted tested misfit gauges coefficient groups valves undetermined warnings"
        return {"format": FORMAT, **{name: plain(getattr(self, name)) for name in names.split()}}

    def summary(self) -> tuple[str, str, list[Table]]:
        """Return the verdict, a line on the periods, and the tables, for people."""
        trial = f"Tested on {self.tested}." if self.tested else "Not tested on other readings."
        return (
            tables.verdict(self.misfit, self.tested is not None),
            f"Fitted to {self.fitted}. {trial}",
            tables.tables(self.to_dict()),
        )

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write the report: one page that works offline."""
        from pipewarden._report.drawing import network_map
        from pipewarden._report.pages import write_page
        from pipewarden.figures import MapLayer

        assert isinstance(self.network, Adjustable)
        headline, subline, listings = self.summary()
        layers = [figure for figure in self.figures if isinstance(figure, MapLayer)]
        drawn = network_map(self.network.layout, self.sensors, (), layers)
        figures = [*self.figures, *listings]
        write_page(path, headline, figures, subline=subline, warnings=self.warnings, map=drawn)


def calibrate(
    network: Network,
    readings: Readings | pd.DataFrame,
    *,
    start: When | None = None,
    end: When | None = None,
    progress: Progress | None = None,
) -> Calibration:
    """Fit roughness, demands and loggers' offsets to the readings from `start` up to `end`.

    The result is tested on the other readings. If those are less than a day's, the last quarter of
    the days is kept out of the fit and serves for the test.
    """
    if not isinstance(network, Adjustable):
        raise CapabilityError(
            f"{network.name} does not offer the capability adjustable, so no calibrated file can "
            "be written for it. `check` shows how well it fits."
        )
    record = readings if isinstance(readings, Readings) else load_readings(readings)
    whole = make_case(network, record, None, None, None, DEFAULT_PFA, 0, progress)
    fitted, tested = _periods(whole, start, end)
    residuals = Residuals.of(attrs.evolve(whole, readings=fitted), _AS_FILED)

    names = np.array(network.pipe_groups())
    groups = [str(name) for name in dict.fromkeys(names) if name]
    members = (names[:, None] == np.array(groups, dtype=str)) * 1.0
    problem = FitProblem(
        residuals.points,
        residuals.measured,
        residuals.reference,
        ErrorLevels(),
        residuals.groups,
        grouped_prior(network.layout, members),
        patterns=True,
        snapshots=_FITTED_SNAPSHOTS,
        steps=_MOST_STEPS,
        linearised=_FITTED_SNAPSHOTS,
        learns_errors=True,
    )
    fit = problem.solve(residuals.model)
    adjusted = network.adjusted(_adjustment(problem, fit))
    valves = tables.valve_rows(network.layout, suspect_valves(problem, residuals.model, fit))

    periods = [fitted] if tested is None else [fitted, tested]
    before = [residuals, *(_held_against(network, whole, period) for period in periods[1:])]
    after = [_held_against(adjusted.network, whole, period) for period in periods]
    trial = tables.Trial.of(network.units, before[-1], after[-1], after[0])
    gauges = trial.rows(problem, fit)
    rows = tables.group_rows(problem, fit, groups, members, adjusted.roughness)
    misfit = trial.misfit()
    warnings = [*network.assumptions(), *whole.readings.warnings, *adjusted.notes]
    return Calibration(
        adjusted.network,
        adjusted.content,
        fitted.extent(),
        None if tested is None else _extent(tested, fitted),
        misfit,
        gauges,
        _with_offsets(record.in_si(network).channels, gauges),
        adjusted.coefficient,
        rows,
        valves,
        tables.undetermined(problem, fit, rows),
        tuple(dict.fromkeys([*warnings, *trial.warnings(tested is not None, bool(valves))])),
        [*tables.map_layers(fit, valves), *trial.plots()],
    )


def _periods(case: Case, start: When | None, end: When | None) -> tuple[Readings, Readings | None]:
    """Return the readings to fit, and those to test on."""
    record = case.readings
    if record.repeats:
        raise InputError("a model is calibrated on one record, and these are repeated tests.")
    chosen = split(case.network, record, None, start, end)[0]
    roles = SensorRoles.of(case.model(Adjustable), record.channels)
    gauged = record.times[np.isfinite(record.values[:, roles.gauges]).any(axis=1)]
    others: Mask = np.isin(record.times, gauged) & ~np.isin(record.times, chosen.times)
    if not len(inside := np.intersect1d(gauged, chosen.times)):
        raise InputError(
            f"no pressure or flow was read from {chosen.extent()}, so none can be fitted."
        )
    chosen = chosen.between(inside[0], np.nextafter(inside[-1], np.inf))
    if others.any() and others.sum() * record.step >= DAY:
        return chosen, record.rows(others)
    days = (np.ptp(chosen.times) + record.step) // DAY
    cut = chosen.times[-1] + record.step - DAY * max(round(_HELD_OUT * days), 1)
    if days < 2 or not len(rest := chosen.between(cut)):
        return chosen, None
    return chosen.between(end=cut), rest


def _extent(tested: Readings, fitted: Readings) -> str:
    sides = (tested.between(end=fitted.times[0]), tested.between(fitted.times[0]))
    return " and ".join(side.extent() for side in sides if len(side))


def _held_against(network: Network, case: Case, readings: Readings) -> Residuals:
    return Residuals.of(attrs.evolve(case, network=network, readings=readings), _AS_FILED)


def _adjustment(problem: FitProblem, fit: Fit) -> Adjustment:
    """Put a fit in the terms of the model's capability."""
    points, usable = problem.points, np.asarray(np.isfinite(problem.measured).any(axis=1))
    model = with_estimated_consumption(fit.model, points, problem.measured, problem.reference)
    flows: list[Array] = []
    for snapshot in np.concatenate(points.samples(usable, _FLOW_SNAPSHOTS)).tolist():
        try:
            flows.append(model.solve(snapshot).flows)
        except SolveError:
            continue
    if model.resistances is None or not flows:
        raise SolveError("the model cannot be solved once its roughness and demands are changed.")
    rows = np.flatnonzero(usable)[-_DEMAND_SNAPSHOTS:]
    return Adjustment(
        model.resistances,
        np.sqrt(np.mean(np.square(flows), axis=0)),
        model.snapshots.model_times[rows],
        np.array([model.demands(row) for row in rows.tolist()]),
    )


def _with_offsets(
    channels: Sequence[Channel], gauges: Sequence[Mapping[str, Any]]
) -> list[Channel]:
    """Return the sensors table with each logger's new offset."""
    offsets = {row["id"]: row["offset"] for row in gauges if row["offset"] is not None}
    return [
        attrs.evolve(c, extras={**c.extras, "offset": f"{offsets[c.id]:.10g}"}).as_written()
        if c.id in offsets
        else c.as_written()
        for c in channels
    ]
