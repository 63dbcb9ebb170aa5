"""Our placement `detectable`: a greedy choice of sensors that raise every change's λ to a goal.

`covariance` is that of all the sensors on offer, and `shifts` (sensors, changes) what each change
adds to them. A set of sensors gives a change λ = sᵀC⁻¹s, over its rows and columns of the two.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from scipy.linalg import cho_factor, cho_solve

import pipewarden as pw
from pipewarden.capabilities import SteadyState
from pipewarden.limits import require_within
from pipewarden_topology_glrt.forecast import (
    ChangeEffects,
    Forecast,
    ForecastReport,
    covariance_of,
    effects_of,
)
from pipewarden_topology_glrt.observable import (
    MEANINGS,
    MOST_CELLS,
    jacobian,
    state_bounds,
    worst_bounds,
)
from pipewarden_topology_glrt.priors import ErrorSizes, InputLayout
from pipewarden_topology_glrt.signatures import VISIBLE
from pipewarden_topology_glrt.significance import SignificanceLevels, separation_needed
from pipewarden_topology_glrt.sites import DesignPoint, candidates_of, cost_of
from pipewarden_topology_glrt.valves import Valves

_MEANINGS = {
    "changes_detectable": "Single valve changes that are detected as surely as wanted",
    "changes_too_faint": "Changes that show, but less surely",
    "changes_unseen": "Changes that no sensor considered would show",
    "changes_cutting_supply": "Changes after which the demands cannot be met",
    "hardest_change": "The visible change that needs most observations",
    "detection_probability": "The chance of detecting that change",
    "observations_needed": "Rows of readings that it needs; none if no number is enough",
}
_DEFAULT_SITES = 2_000  # The covariance of all sites on offer is held in full.
_ROUNDS, _OVERSHOOT = 4, 1.05  # A missed goal is raised by a little more than was lacking.
_NEGLIGIBLE = 1e-6  # The price of a free sensor, so that gains still rank those.


@attrs.frozen(eq=False)
class _Planner:
    """The sensors on offer are the rows of `effects`; the first `installed` are already there."""

    valves: Valves
    point: DesignPoint
    effects: ChangeEffects
    installed: int
    errors: ErrorSizes
    levels: SignificanceLevels
    observations: int
    probability: float

    def forecast(self, rows: Sequence[int]) -> Forecast:
        return Forecast.of(self.valves, self.point, self.effects, rows, self.errors)

    def choose(self, budget: int, goal: pw.Array) -> tuple[list[int], Forecast, pw.Array]:
        """Return the layout's rows and forecast, and each λ if all on offer were bought.

        `goal` is the λ to aim for at first.
        """
        channels, kept = self.effects.channels, list(range(self.installed))
        if len(channels) == self.installed:
            forecast = self.forecast(kept)
            return kept, forecast, forecast.separations(self.observations)
        roles = InputLayout.on(self.point.model, channels)
        # A meter on offer is valued as a gauge, by what it would add to the model's demand.
        testing, old = roles.gauges[roles.gauges < self.installed], roles.meters < self.installed
        tests = np.concatenate([testing, np.arange(self.installed, len(channels))])
        meters = {k: getattr(roles, k)[old] for k in ("meters", "meter_nodes", "meter_signs")}
        pool = attrs.evolve(roles, gauges=tests, **meters)
        covariance = covariance_of(self.valves, self.point, pool, self.errors, self.observations)
        shifts, first = self.effects.shifts[tests], len(testing)
        costs = np.array([0.0] * first + [cost_of(c) for c in channels[self.installed :]])
        ceilings = separations_with_all(covariance, shifts)
        goals = np.where(ceilings >= goal, goal, 0.0)
        for _ in range(_ROUNDS):
            chosen = add_sensors(covariance, shifts, goals, costs, first, budget)
            chosen = drop_spares(covariance, shifts, goals, costs, first, chosen)
            rows = kept + tests[chosen[first:]].tolist()
            # With a new meter the detector stops using the model's demand, which costs a little λ.
            forecast = self.forecast(rows)
            reached = forecast.separations(self.observations)
            needed = forecast.goals(self.probability, self.levels)
            short = (goals > 0) & (reached < needed)
            if not short.any() or len(rows) - self.installed == budget:
                break
            goals[short] *= _OVERSHOOT * needed[short] / np.maximum(reached[short], VISIBLE)
        return rows, forecast, ceilings


def plan_detectable(
    survey: pw.Survey,
    names: Sequence[str],
    errors: ErrorSizes,
    observations: int,
    probability: float,
) -> pw.Plan:
    """Add sensors until every single change within reach is detected as surely as wanted."""
    model = survey.model(SteadyState)
    valves, point = Valves.of(model, names), DesignPoint.typical(model)
    levels = SignificanceLevels(survey.pfa, len(valves.suspects))
    goal = separation_needed(probability, levels, np.zeros(1))
    installed = point.with_sigmas(point.usable(survey.installed))
    offered, warnings = _offer_sensors(survey, point, valves)
    channels, layout = installed + offered, model.layout
    if not channels:
        raise pw.InputError("there is no sensor to plan with. Give --sensors, or allow new ones.")
    cells = len(channels) * (len(channels) + len(layout.nodes) + 2 * len(layout.links))
    require_within(cells, MOST_CELLS, "sensitivities", "List fewer sensors with --candidates.")

    effects = effects_of(valves, point, channels, survey.track(valves.suspects.tolist(), "changes"))
    wanted = levels, observations, probability
    planner = _Planner(valves, point, effects, len(installed), errors, *wanted)
    budget = len(offered) if survey.budget is None else survey.budget
    rows, forecast, ceilings = planner.choose(budget, goal)
    new = [channels[row] for row in rows[len(installed) :]]
    in_view = ceilings >= VISIBLE
    outlook = ForecastReport(valves, effects, forecast, in_view, *wanted)
    bounds = _bounds(
        survey.network, point, [channels[row] for row in rows], errors.demand, observations
    )
    return pw.Plan(
        [*survey.installed, *new],
        {"cost": sum(map(cost_of, new)), "new_sensors": len(new)}
        | outlook.metrics()
        | worst_bounds(bounds),
        [*warnings, *outlook.warnings()],
        outlook.details() | {"cramer_rao": bounds},
        outlook.figures(),
        meanings=MEANINGS | _MEANINGS,
    )


def _offer_sensors(
    survey: pw.Survey, point: DesignPoint, valves: Valves
) -> tuple[list[pw.Channel], list[str]]:
    if survey.budget == 0:
        return [], []
    offered = candidates_of(survey, point, np.arange(0), valves.suspects)
    if survey.candidates is not None or len(offered) <= _DEFAULT_SITES:
        return offered, []
    picks = np.linspace(0, len(offered) - 1, _DEFAULT_SITES).astype(int)
    note = f"{_DEFAULT_SITES} of {len(offered)} sites were considered; choose with --candidates."
    return [offered[pick] for pick in picks], [note]


def _bounds(
    network: pw.Network,
    point: DesignPoint,
    channels: Sequence[pw.Channel],
    demand_error: float,
    observations: int,
) -> dict[str, Any]:
    """Bound the state, where an unmetered demand is known to within `demand_error`."""
    consumers = point.consumers
    if not len(consumers):
        return {}
    sds = np.array([channel.sigma for channel in channels]) / observations**0.5
    metered = {c.at for c in channels if c.quantity in ("demand", "injection")}
    unmetered = [point.model.layout.nodes[node].id not in metered for node in consumers]
    sizes = np.abs(point.groups).sum(axis=0)[consumers]
    guesses = np.diag(1 / (max(demand_error, 1e-9) * sizes))[unmetered]
    information = np.vstack([jacobian(point, channels) / sds.reshape(-1, 1), guesses])
    return state_bounds(network, point, information)


def separations_with_all(covariance: pw.Array, shifts: pw.Array) -> pw.Array:
    """Return each change's λ if every sensor were installed."""
    total: pw.Array = np.sum(shifts * cho_solve(cho_factor(covariance), shifts), axis=0)
    return total


def add_sensors(
    covariance: pw.Array,
    shifts: pw.Array,
    goals: pw.Array,
    costs: pw.Array,
    installed: int,
    budget: int,
) -> list[int]:
    """After the first `installed`, keep adding the sensor that closes most of the gap per cost.

    Each choice is one step of a Cholesky factorisation, which leaves in the other sensors only
    what the chosen ones cannot predict.
    """
    size = len(covariance)
    variances, shifts, gaps = covariance.diagonal().copy(), shifts.copy(), goals.copy()
    factor = np.zeros((min(installed + budget, size), size))
    prices = costs + _NEGLIGIBLE * max(costs.max(initial=0.0), 1.0)
    chosen: list[int] = []
    for step in range(len(factor)):
        sensor = step
        if step >= installed:
            wanting = gaps > 0
            shifts, gaps = shifts[:, wanting], gaps[wanting]
            if not len(gaps):
                break
            gains = np.minimum(shifts**2 / variances[:, None], gaps).sum(axis=1)
            gains[chosen] = -1.0
            sensor = int(np.argmax(gains / prices))
        root = variances[sensor] ** 0.5
        factor[step] = (covariance[sensor] - factor[:step, sensor] @ factor[:step]) / root
        news = shifts[sensor] / root
        gaps -= news**2
        shifts -= np.outer(factor[step], news)
        variances = np.maximum(variances - factor[step] ** 2, 1e-15 * covariance.diagonal())
        chosen.append(sensor)
    return chosen


def drop_spares(
    covariance: pw.Array,
    shifts: pw.Array,
    goals: pw.Array,
    costs: pw.Array,
    installed: int,
    chosen: list[int],
) -> list[int]:
    """Remove, dearest first, each new sensor that later ones have made unnecessary."""
    if len(chosen) == installed:
        return chosen
    precision = cho_solve(cho_factor(covariance[np.ix_(chosen, chosen)]), np.eye(len(chosen)))
    weighted = precision @ shifts[chosen]
    slack = np.maximum(np.sum(shifts[chosen] * weighted, axis=0) - goals, 0.0)
    spare = set()
    for slot in sorted(range(installed, len(chosen)), key=lambda k: -costs[chosen[k]]):
        loss = weighted[slot] ** 2 / precision[slot, slot]
        if np.all((loss <= slack) | (goals == 0)):
            column = precision[:, slot] / precision[slot, slot]
            weighted -= np.outer(column, weighted[slot])
            precision -= np.outer(column, precision[slot])
            slack -= loss
            spare.add(slot)
    return [sensor for slot, sensor in enumerate(chosen) if slot not in spare]
