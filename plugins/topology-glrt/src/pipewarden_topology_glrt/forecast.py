"""How well a set of sensors would show each single change, before any reading is taken."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from scipy.linalg import eigh

import pipewarden as pw
from pipewarden.figures import Figure, MapLayer, Plot, Series, Table
from pipewarden_topology_glrt.estimation import LinearisedState, TopologyProblem, first_state
from pipewarden_topology_glrt.pooling import PooledRows
from pipewarden_topology_glrt.priors import ErrorSizes, InputLayout, prior_of
from pipewarden_topology_glrt.significance import (
    SignificanceLevels,
    detection_probability,
    separation_needed,
)
from pipewarden_topology_glrt.sites import DesignPoint
from pipewarden_topology_glrt.valves import BELIEVED, Changes, Valves

_MOST_OBSERVATIONS = 2**30
_OVERLAP_CELLS = 1_000_000
"""Overlaps take a Jacobian for each change, and count as 0 if all together exceed this."""
_PLOTTED = 5
_LISTED = 30
_LONGEST_AXIS = 1e4


@attrs.frozen(eq=False)
class ChangeEffects:
    """By how much each of `topologies` shifts the reading of each of `channels`.

    `shifts` is (channels, topologies). The `essential` suspects are left out: with one of them
    changed, the network cannot supply its consumers, so there is no steady state to compare.
    """

    channels: Sequence[pw.Channel]
    topologies: Sequence[Changes]
    shifts: pw.Array
    essential: list[int]


def effects_of(
    valves: Valves, point: DesignPoint, channels: Sequence[pw.Channel], suspects: Iterable[int]
) -> ChangeEffects:
    """Solve the network once for each suspect."""
    usual, bridges = point.solution.read(channels), valves.bridges(BELIEVED)
    shifts, essential = {}, []
    for link in suspects:
        changes = frozenset({link})
        if bridges[link] and point.demands[valves.cut_off(changes)].any():
            essential.append(link)
            continue
        try:
            solution = valves.model(changes).solve(point.demands, time=point.time)
        except pw.SolveError:
            essential.append(link)
        else:
            shifts[changes] = np.nan_to_num(solution.read(channels) - usual)
    table = np.array(list(shifts.values())).reshape(len(shifts), len(channels)).T
    return ChangeEffects(channels, list(shifts), table, essential)


def _noise_free(
    valves: Valves, point: DesignPoint, roles: InputLayout, errors: ErrorSizes, observations: int
) -> LinearisedState:
    """Linearise the believed topology about readings that agree with it."""
    sds = np.array([channel.sigma for channel in roles.channels]) / observations**0.5
    values = point.solution.read(roles.channels)
    snapshot = PooledRows(np.arange(observations), point.time, values, sds, point.groups)
    problem = TopologyProblem(valves, roles, (prior_of(snapshot, roles, errors),))
    return LinearisedState(first_state(problem, BELIEVED))


def covariance_of(
    valves: Valves, point: DesignPoint, roles: InputLayout, errors: ErrorSizes, observations: int
) -> pw.Array:
    """Return the covariance of the testing sensors' means, as the detector would take it."""
    return _covariance_in_si(_noise_free(valves, point, roles, errors, observations))


def _covariance_in_si(linear: LinearisedState) -> pw.Array:
    sds = linear.state.problem.priors[0].sds
    covariance: pw.Array = linear.covariance() * np.outer(sds, sds)
    return covariance


def _overlap(believed: LinearisedState, changes: Changes) -> float:
    """Return the share of a change's λ that the changed topology can itself absorb.

    The change leaves residuals in the fit of the believed topology. What the changed topology
    cannot absorb of them is their projection on its own space of residuals.
    """
    problem = believed.state.problem
    try:
        changed = LinearisedState(problem.state(changes, believed.state.point))
    except pw.SolveError:
        return 0.0
    (prior,), point = problem.priors, believed.best_point(changed.state)
    moves = np.nan_to_num(prior.inputs(point.shared, point.own[0]) - prior.mean)
    shift = changed.state.misfit[0]
    left = changed.whiten(shift + (changed.inputs[0] - believed.inputs[0]) @ moves)
    separation = float(np.sum(believed.whiten(shift) ** 2))
    return max(1 - float(left @ left) / separation, 0.0) if separation else 0.0


@attrs.frozen(eq=False)
class Forecast:
    """λ(n) = Σ n·`gains` / (1 + n·`floors`) for each change, summed over independent directions.

    Noise averages out over n observations. Errors of the model and of unmetered demands do not,
    and `floors` is their variance in each direction, relative to the noise. `overlaps` are as in
    `detection_probability`; they vary little with n, and are those of one observation.
    """

    gains: pw.Array
    floors: pw.Array
    overlaps: pw.Array

    @classmethod
    def of(
        cls,
        valves: Valves,
        point: DesignPoint,
        effects: ChangeEffects,
        rows: Sequence[int],
        errors: ErrorSizes,
    ) -> Forecast:
        """Predict for the sensors in these rows of `effects`."""
        overlaps = np.zeros(len(effects.topologies))
        try:
            roles = InputLayout.on(point.model, [effects.channels[row] for row in rows])
        except pw.InputError:  # No sensor tests the model, so no change shows.
            return cls(np.zeros((0, len(overlaps))), np.zeros(0), overlaps)
        believed = _noise_free(valves, point, roles, errors, 1)
        if believed.inputs.size * len(overlaps) <= _OVERLAP_CELLS:
            overlaps[:] = [_overlap(believed, changes) for changes in effects.topologies]
        noise = covariance_of(valves, point, roles, ErrorSizes(0.0, 0.0), 1)
        systematic = _covariance_in_si(believed) - noise
        scale = noise.diagonal() ** -0.5
        floors, axes = eigh(*(matrix * np.outer(scale, scale) for matrix in (systematic, noise)))
        shifts = effects.shifts[np.array(rows)[roles.gauges]] * scale[:, None]
        return cls((axes.T @ shifts) ** 2, np.maximum(floors, 0.0), overlaps)

    def separations(self, observations: float | pw.Array) -> pw.Array:
        """Return each change's λ after so many observations."""
        shares = observations / (1 + observations * self.floors[:, None])
        total: pw.Array = np.sum(self.gains * shares, axis=0)
        return total

    def chances(self, observations: float | pw.Array, levels: SignificanceLevels) -> pw.Array:
        """Return each change's detection probability after so many observations."""
        return detection_probability(self.separations(observations), levels, self.overlaps)

    def goals(self, probability: float, levels: SignificanceLevels) -> pw.Array:
        """Return the λ that each change needs to be detected with this probability."""
        return separation_needed(probability, levels, self.overlaps)

    def observations_needed(self, goals: pw.Array) -> pw.Array:
        """Return the fewest observations that give each change its λ; infinity if none do."""
        short = np.zeros(self.gains.shape[1])
        for step in _MOST_OBSERVATIONS / 2.0 ** np.arange(1, 31):
            short += step * (self.separations(short + step) < goals)
        return np.where(short + 1 < _MOST_OBSERVATIONS, short + 1, np.inf)


class ForecastReport:
    """What `observations` would show of each change, which is detectable at `probability`.

    A change is visible if it is `in_view` or some number of observations would detect it.
    """

    def __init__(
        self,
        valves: Valves,
        effects: ChangeEffects,
        forecast: Forecast,
        in_view: pw.Mask,
        levels: SignificanceLevels,
        observations: int,
        probability: float,
    ) -> None:
        self._forecast, self._levels, self._observations = forecast, levels, observations
        separations = forecast.separations(observations)
        chances = forecast.chances(observations, levels)
        needed = forecast.observations_needed(forecast.goals(probability, levels))
        links = [link for (link,) in effects.topologies]
        names = [valves.name(link) for link in links]
        order = [k for k in np.lexsort((separations, -needed)) if in_view[k] or needed[k] < np.inf]
        self._hardest = {names[k]: k for k in order[:_PLOTTED]}
        self._longest = max([observations, *needed[order[:_PLOTTED]].clip(max=_LONGEST_AXIS)])
        self.changes = {
            names[k]: {
                "change": "closes" if valves.open[links[k]] else "opens",
                "noncentrality": float(separations[k]),
                "detection_probability": float(chances[k]),
                "observations_needed": int(needed[k]) if needed[k] < np.inf else None,
            }
            for k in order
        }
        self.faint = [names[k] for k in order if needed[k] > observations]
        self.unseen = [name for name in names if name not in self.changes]
        self.essential = [valves.name(link) for link in effects.essential]

    def metrics(self) -> dict[str, Any]:
        """Count the changes of each kind, and describe the hardest."""
        metrics: dict[str, Any] = {
            "changes_detectable": len(self.changes) - len(self.faint),
            "changes_too_faint": len(self.faint),
            "changes_unseen": len(self.unseen),
            "changes_cutting_supply": len(self.essential),
        }
        if self.changes:
            metrics["hardest_change"], hardest = next(iter(self.changes.items()))
            metrics |= {k: hardest[k] for k in ("detection_probability", "observations_needed")}
        return metrics

    def details(self) -> dict[str, Any]:
        """List the changes of each kind."""
        return {"changes": self.changes, "unseen": self.unseen, "cutting_supply": self.essential}

    def warnings(self) -> Iterator[str]:
        """Name the changes that the layout does not cover."""
        if self.faint:
            yield (
                f"a change of {pw.listed(self.faint)} stays below the wanted probability in "
                f"{self._observations} observations. It takes more observations, a better model, "
                "or sensors beyond the budget or the candidates."
            )
        if self.unseen:
            yield f"no sensor considered would show a change of {pw.listed(self.unseen)}."

    def figures(self) -> Sequence[Figure]:
        """Map what is not covered, and plot and list the hardest changes."""
        figures: list[Figure] = []
        if self.faint:
            figures.append(MapLayer("Too faint", links=self.faint, style="warning"))
        if self.unseen:
            figures.append(MapLayer("Unseen", links=self.unseen, style="muted"))
        return [*figures, self._plot(), self._table()] if self.changes else figures

    def _plot(self) -> Plot:
        counts = np.unique(np.geomspace(1, 2 * self._longest, 80).round())
        series = []
        for name, column in self._hardest.items():
            gains, overlaps = self._forecast.gains[:, [column]], self._forecast.overlaps[[column]]
            alone = attrs.evolve(self._forecast, gains=gains, overlaps=overlaps)
            series.append(Series(name, counts, alone.chances(counts, self._levels)))
        labels = "observations", "detection probability"
        return Plot("The hardest changes", series, *labels, log_x=True)

    def _table(self) -> Table:
        rows: list[list[Any]] = [[name, *row.values()] for name, row in self.changes.items()]
        return Table(
            "Single changes, hardest first",
            ["Valve", "Change", "Noncentrality", "Detection probability", "Observations needed"],
            rows[:_LISTED],
            caption=f"After {self._observations} observations. An empty cell means that no number "
            "of them is enough.",
        )
