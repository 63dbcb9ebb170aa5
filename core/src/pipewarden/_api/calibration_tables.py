"""What a calibration tells its user: misfits, groups of pipes, valves, and what stays unknown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Mask
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import listed
from pipewarden._kernel.layout import Layout
from pipewarden._kernel.units import Units
from pipewarden._tables import logged
from pipewarden.analysis import Residuals, SensorFit, known_mean, poor_fit, roughness
from pipewarden.analysis.calibration import Fit, FitProblem
from pipewarden.analysis.valves import SuspectValve
from pipewarden.figures import MapLayer, Plot, Series, Table

_Row: TypeAlias = dict[str, Any]

_LOGGERS = ("pressure", "head")
_DETERMINED = 0.2  # in the logarithm of a resistance, which is a tenth of a Hazen-Williams C
_NOTABLE = 1.25  # a factor on a pipe's loss that is worth showing on the map
_HALVED = 0.5
_MOST_PLOTS = 6


def _rounded(value: float, digits: int = 3) -> float | None:
    return float(f"{value:.{digits}g}") if np.isfinite(value) else None


def _rms(values: Array) -> Array:
    return np.asarray(np.sqrt(known_mean(values**2)))


def _gauges(residuals: Residuals, channels: Sequence[Channel]) -> tuple[Array, Array]:
    """Return what these gauges read in each snapshot, and what the model gives; NaN if absent."""
    snapshots = residuals.model.snapshots
    roles = snapshots.roles
    columns = {channel.id: column for column, channel in enumerate(roles.pick(roles.gauges))}
    wanted = [columns.get(channel.id, -1) for channel in channels]
    read, modelled = (
        np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan)[:, wanted]
        for values in (
            residuals.measured[:, : len(columns)],
            residuals.predicted[:, : len(columns)],
        )
    )
    return read, modelled


@attrs.frozen(eq=False)
class Trial:
    """The gauges in the tested period, (snapshots, channels) in SI.

    They are as `read`, and as the model gives them `before` and `after`. The latter includes each
    logger's `bias`, its mean misfit in the fitted period, and `fitted` is the rms left there.
    """

    record: Residuals
    units: Units
    channels: Sequence[Channel]
    loggers: Mask
    read: Array
    before: Array
    after: Array
    bias: Array
    fitted: Array

    @classmethod
    def of(cls, units: Units, before: Residuals, after: Residuals, fitted: Residuals) -> Trial:
        """Compare the two models' residuals, given the new one's in the `fitted` period."""
        roles = fitted.model.snapshots.roles
        channels = roles.pick(roles.gauges)
        loggers = np.isin([channel.quantity for channel in channels], _LOGGERS)
        left = np.subtract(*_gauges(fitted, channels))
        bias = known_mean(left) * loggers
        # Only what the old model's screening keeps is judged, so the new one can hide no misfit.
        read, old = _gauges(before, channels)
        new = _gauges(after, channels)[1] + bias
        read = np.where(np.isnan(old + new), np.nan, read)
        return cls(before, units, channels, loggers, read, old, new, bias, _rms(left - bias))

    def rows(self, problem: FitProblem, fit: Fit) -> list[_Row]:
        """Describe each gauge. Its `offset` is the whole of what the sensors table should hold."""
        roles = fit.model.snapshots.roles
        deviations = roughness.offset_deviations(problem, fit)[roles.gauges]
        before, after = _rms(self.read - self.before), _rms(self.read - self.after)
        rows = []
        for k, channel in enumerate(self.channels):
            scale, known = channel.scale, self.loggers[k] and np.isfinite(self.bias[k])
            change = _rounded(-self.bias[k] / scale) or 0.0
            offset = _rounded(logged.number(channel, "offset", 0.0) + change, 10)
            rows.append(
                {
                    "id": channel.id,
                    "unit": channel.unit,
                    "before": _rounded(before[k] / scale),
                    "after": _rounded(after[k] / scale),
                    "fitted": _rounded(self.fitted[k] / scale),
                    "offset": offset if known else None,
                    "offset_sd": _rounded(deviations[k] / scale, 2) if known else None,
                }
            )
        return rows

    def misfit(self) -> _Row:
        """Return the rms over the loggers, or else the flow meters, in the first one's unit."""
        judged = np.isfinite(self.read).any(axis=0)
        among = np.flatnonzero(judged & self.loggers if (judged & self.loggers).any() else judged)
        if not len(among):
            return {"before": None, "after": None, "unit": None, "of": "gauges"}
        first = self.channels[int(among[0])]
        quantities = [self.channels[k].quantity for k in among.tolist()]
        scales = [self.units.conversion(quantity, first.unit).scale for quantity in quantities]
        before, after = (
            _rounded(_rms(((self.read - modelled)[:, among] / scales).reshape(-1, 1))[0])
            for modelled in (self.before, self.after)
        )
        kind = "loggers" if self.loggers[among[0]] else "flow meters"
        return {"before": before, "after": after, "unit": first.unit, "of": kind}

    def warnings(self, tested: bool, valves: bool) -> list[str]:
        """Say why the new model should not be trusted, if so."""
        swings, after = _rms(self.read - known_mean(self.read)), _rms(self.read - self.after)
        fits = [
            SensorFit(channel, swing, np.nan, np.nan, left)
            for channel, swing, left in zip(self.channels, swings, after, strict=True)
        ]
        misfit, reason = self.misfit(), poor_fit(fits)
        notes = {
            f"The model cannot fit: {reason}": reason,
            "The record is shorter than two days, so none was kept out of the fit, and the misfit "
            "after calibration is too hopeful.": not tested,
            "The calibrated model fits the tested days no better than yours. Keep yours, or look "
            "for a leak or a change of operation in the record.": misfit["after"]
            and misfit["after"] >= misfit["before"],
            "Some head loss looks like a closed valve. The new file has rough pipes in its stead: "
            "check the valve, put it right in your model, and calibrate again.": valves,
            "No pressure was measured, so the roughness is barely determined.": (
                not self.loggers.any()
            ),
        }
        return [note for note, applies in notes.items() if applies]

    def plots(self) -> list[Plot]:
        """Plot the gauges that fitted worst, against both models."""
        sigmas = np.array([channel.sigma or 1.0 for channel in self.channels])
        misfits = np.nan_to_num(_rms(self.read - self.before) / sigmas)
        clock, plots = self.record.model.snapshots.wall_times, []
        dated = self.record.records[0].dated
        for k in np.argsort(-misfits)[: min(np.count_nonzero(misfits), _MOST_PLOTS)]:
            channel, x = self.channels[k], clock if dated else clock / 3600
            series = [
                Series("read", x, channel.from_si(self.read[:, k])),
                Series("your model", x, channel.from_si(self.before[:, k]), "dashed"),
                Series("calibrated", x, channel.from_si(self.after[:, k])),
            ]
            plots.append(Plot(channel.id, series, "" if dated else "h", channel.unit or "", dated))
        return plots


def group_rows(
    problem: FitProblem, fit: Fit, names: Sequence[str], members: Array, coefficients: Array
) -> list[_Row]:
    """Describe each group of pipes, the longest first. Its means go by length."""
    lengths = members.T * fit.model.snapshots.model.layout.lengths
    weights = lengths / lengths.sum(axis=1, keepdims=True)
    assert fit.model.resistances is not None
    factors = np.exp(weights @ np.log(fit.model.resistances))
    deviations = roughness.resistance_deviations(problem, fit, weights)
    before, after = np.nan_to_num(coefficients) @ weights.T
    return [
        {
            "group": names[g],
            "pipes": int(members[:, g].sum()),
            "length": round(lengths[g].sum()),
            "before": _rounded(before[g]),
            "after": _rounded(after[g]),
            "loss_factor": _rounded(factors[g]),
            "loss_factor_sd": _rounded(factors[g] * deviations[g], 2),
            "determined": bool(deviations[g] < _DETERMINED),
        }
        for g in np.argsort(-lengths.sum(axis=1), kind="stable")
    ]


def valve_rows(layout: Layout, valves: Sequence[SuspectValve]) -> list[_Row]:
    """Describe each place that looks like a valve."""
    return [
        {
            "location": layout.links[valve.links[0]].id,
            "state": "closed" if valve.closed else "throttled",
            "candidates": [layout.links[link].id for link in valve.links],
            "log_odds": _rounded(valve.log_odds),
        }
        for valve in valves
    ]


def _unseen_pipes(fit: Fit) -> Mask:
    """Mark the pipes of which twice the loss would move no gauge by as much as its noise."""
    model = fit.model
    roles, pipes = model.snapshots.roles, model.snapshots.model.layout.lengths > 0
    effects = np.abs(fit.jacobian.resistance[:, model.measurements.gauges]).max(axis=0)
    return np.asarray(pipes & (effects < roles.sigmas[roles.gauges, None]).all(axis=0))


def undetermined(problem: FitProblem, fit: Fit, groups: Sequence[_Row]) -> list[str]:
    """Say what the readings could not tell."""
    model, unseen = fit.model, _unseen_pipes(fit)
    lengths, consumers = model.snapshots.model.layout.lengths, model.consumers > 0
    vague = [f'"{row["group"]}"' for row in groups if not row["determined"]]
    unsure = np.sum(consumers & (roughness.share_deviations(problem, fit) > _HALVED))
    unmetered = (
        consumers & ~np.array([d.closed for d in model.measurements.districts])[model.district_of]
    )
    notes = {
        f"The mean head loss of {len(vague)} of the {len(groups)} groups is not known to "
        f"{_DETERMINED:.0%}: {listed(vague, 3)}.": vague,
        f"{unseen.sum():,} pipes, {lengths @ unseen / (lengths.sum() or 1):.0%} of the length, "
        "could each lose twice the head and no gauge show it. Their roughness follows their "
        "group and their neighbours.": unseen.any(),
        f"The readings do not tell the own shares of {unsure:,} of the {consumers.sum():,} "
        "consumers. These follow the file, their district and their neighbours.": unsure,
        f"The supply of {unmetered.sum():,} consumers is not metered, so more demand cannot be "
        "told from rougher pipes there. Their mean demand is taken from the file.": unmetered.any(),
    }
    return [note for note, applies in notes.items() if applies]


def map_layers(fit: Fit, valves: Sequence[_Row]) -> list[MapLayer]:
    """Show where the loss has changed, where it could not be seen, and the valves."""
    ids = np.array([link.id for link in fit.model.snapshots.model.layout.links])
    factors, unseen = fit.model.resistances, _unseen_pipes(fit)
    assert factors is not None
    suspects = [link for valve in valves for link in valve["candidates"]]
    layers = [
        MapLayer("Rougher than filed", links=ids[~unseen & (factors > _NOTABLE)].tolist()),
        MapLayer("Smoother than filed", links=ids[~unseen & (factors < 1 / _NOTABLE)].tolist()),
        MapLayer("Too little loss to be seen singly", links=ids[unseen].tolist(), style="muted"),
        MapLayer("A closed valve?", links=suspects, style="warning"),
    ]
    return [layer for layer in layers if layer.links]


def verdict(misfit: Mapping[str, Any], tested: bool) -> str:
    """Sum a calibration up in a sentence."""
    if misfit["after"] is None:
        return "The model is calibrated, but the other days have no reading to test it on."
    days, unit = "days that were not fitted" if tested else "the fitted readings", misfit["unit"]
    return (
        f"On {days}, the {misfit['of']}' misfit goes from {misfit['before']:g} {unit} to "
        f"{misfit['after']:g} {unit} rms."
    )


def tables(found: Mapping[str, Any]) -> list[Table]:
    """Return the tables for the terminal and the report, from a calibration's `to_dict`."""

    def table(title: str, key: str, headings: Mapping[str, str], caption: str) -> Table:
        rows = [[row[name] for name in headings] for row in found[key]]
        return Table(title, list(headings.values()), rows, caption)

    gauges = {"id": "Sensor", "unit": "Unit", "before": "Before", "after": "After"}
    gauges |= {"fitted": "After, fitted days", "offset": "Offset", "offset_sd": "±"}
    groups = {"group": "Group", "pipes": "Pipes", "length": "Length, m", "before": "Before"}
    groups |= {"after": "After", "loss_factor": "Head loss ×", "loss_factor_sd": "±"}
    valves = {"location": "Link", "state": "Seems", "candidates": "Or any of"}
    listings = [
        table(
            "Places that look like a closed valve",
            "valves",
            valves | {"log_odds": "Log odds"},
            "One closed link explains the readings far better than rough pipes do.",
        ),
        table(
            "Misfit and offsets",
            "gauges",
            gauges,
            "Misfits are rms, with the demands scaled to the measured consumption. The new model "
            "needs these offsets in the column offset of the sensors table.",
        ),
        table(
            "Roughness",
            "groups",
            groups | {"determined": "Determined"},
            f"Before and after are the mean {found['coefficient']}.",
        ),
        Table("Not determined", ["By these readings"], [[n] for n in found["undetermined"]]),
    ]
    return [listing for listing in listings if listing.rows]
