"""From a survey to a plan: a simulated normal record, its errors, the search, and the answer."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

import pipewarden as pw
from pipewarden.analysis import ErrorLevels, OperatingPoints, PlannedErrors, Residuals, SearchSize
from pipewarden.analysis import threshold as threshold_of
from pipewarden.capabilities import Consumers
from pipewarden_leak_loggers.figures import Outcome
from pipewarden_leak_loggers.search import Search
from pipewarden_leak_loggers.sites import LOGGERS, allowed_sites, cost_of, present_sensors
from pipewarden_leak_loggers.walk import Leaks, Walk, whitener

_DAY = 86400.0
_USUAL_BUDGET = 10
_SITES_PER_LOGGER = 4
_LEAKS, _LEAKS_PER_LOGGER = 400, 6  # that are tried at least
_LARGE = 2000  # nodes: such a network is simulated for two days, not seven, and linearised less
_MEASUREMENTS = 100  # so many leave the times of day whole, and keep them from being split further
_POWER = 0.9  # the chance with which the smallest detectable leak is found


def plan(
    survey: pw.Survey,
    *,
    leak: float,
    allow_failure: bool,
    max_cost: float | None,
    sigma: float | None,
    window: float,
    baseline_length: float,
    demand_error: float,
    sites: int,
) -> pw.Plan:
    """Place the loggers. The arguments are the options of `LeakLoggers`."""
    model, rng = survey.model(Consumers), survey.rng
    layout, days = model.layout, (window / _DAY, baseline_length / _DAY)
    flow = leak * float(np.maximum(model.mean_demands(), 0.0).sum())
    pipes = np.flatnonzero((layout.lengths > 0) & ~layout.fixed[layout.ends].all(axis=1))
    if not (flow and len(pipes)):
        raise pw.InputError(f"{survey.network.name} needs pipes and demands to plan loggers for.")
    wanted = _USUAL_BUDGET if survey.budget is None else survey.budget
    present, warnings = present_sensors(survey)
    allowed, notes = allowed_sites(survey, max(sites, _SITES_PER_LOGGER * wanted), sigma)
    residuals, allowed = _normal_record(
        survey, present, allowed[: None if wanted else 0], demand_error
    )
    if wanted and not allowed:
        raise pw.InputError("there is no free site for a logger that the supply reaches.")
    budget = min(len(allowed) if survey.budget is None and max_cost else wanted, len(allowed))

    snapshots = 1 if len(layout.nodes) > _LARGE else 3
    leaks = Leaks.of(layout, pipes, max(_LEAKS, _LEAKS_PER_LOGGER * wanted), rng)
    roles, known = residuals.model.snapshots.roles, len(residuals.model.measurements)
    gauges = roles.pick(roles.gauges)
    installed = [k for k, gauge in enumerate(gauges[:-1]) if gauge.quantity in LOGGERS]
    fixed = [k for k in range(known) if k not in (*installed, len(gauges) - 1)]
    errors = PlannedErrors.of(residuals, allowed, layout.ends[leaks.pipes], days, rng, snapshots)
    walk = _walk(errors, leaks, flow, fixed, survey.pfa)
    del errors
    costs = np.array([0.0] * known + [cost_of(site, max_cost is not None) for site in allowed])
    columns = known + np.arange(len(allowed))
    search = Search(walk, installed, columns, costs, max_cost or np.inf, allow_failure, rng)
    chosen = search.best(budget, lambda steps: survey.track(steps, "Placing")) if budget else []
    if max_cost and budget and not chosen:
        raise pw.InputError(f"no candidate costs as little as max_cost, {max_cost:g}.")
    if len(chosen) < wanted and not max_cost:
        notes.append(f"There are sites for only {len(chosen)} loggers.")

    new = [allowed[column - known] for column in chosen]
    errors = PlannedErrors.of(residuals, new, layout.ends[pipes], days, rng, snapshots)
    used = [*fixed, *installed, *range(known, known + len(new))]
    names = {k: gauges[k].id for k in installed} | {k: allowed[k - known].id for k in chosen}
    outcome = Outcome(
        new,
        [walk.of([*installed, *chosen[:count]]) for count in range(len(chosen) + 1)],
        {names[k]: share for k, share in search.failures(chosen).items()},
        float(costs[chosen].sum()) if costs.any() else None,
        flow,
        pipes,
        _smallest_leaks(errors, used, survey.pfa, rng),
    )
    return outcome.plan(survey, [*warnings, *notes])


def _normal_record(
    survey: pw.Survey, present: Sequence[pw.Channel], sites: Sequence[pw.Channel], error: float
) -> tuple[Residuals, list[pw.Channel]]:
    """Simulate what the sensors would read. Return its residuals, and the sites that can be read.

    The record's last gauge is a stand-in, since `Residuals` needs one even where there is none yet.
    """
    model = survey.model(Consumers)
    busiest = model.layout.nodes[int(np.argmax(model.mean_demands()))].id
    sensors = [*present, pw.Channel("stand-in logger", "pressure", busiest)]
    days = "2d" if len(model.layout.nodes) > _LARGE else "7d"
    record = pw.simulate(survey.network, [*sensors, *sites], duration=days, step="1h", noise=False)
    supplied = np.asarray(np.isfinite(record.values[:, len(sensors) :]).all(axis=0))
    readable = [c for c, ok in zip(record.channels[len(sensors) :], supplied, strict=True) if ok]
    readings = record.select(sensors).relabelled(record.channels[: len(sensors)])
    found = Residuals.of(pw.Case(survey.network, readings), ErrorLevels(error, model=0.0))
    load = found.model.drawn.sum(axis=1)
    points = OperatingPoints.of(found.model.snapshots, load, found.reference, _MEASUREMENTS)
    jacobian = found.model.linearise(points.samples(found.judged, 1))
    return attrs.evolve(found, points=points, jacobian=jacobian), readable


def _by_measurement(errors: PlannedErrors) -> tuple[pw.Array, pw.Array]:
    points, k, _ = errors.signatures.shape
    covariance = errors.covariance.reshape(points, k, points, k).transpose(1, 0, 3, 2)
    return errors.signatures.transpose(1, 0, 2).copy(), covariance.copy()


def _walk(errors: PlannedErrors, leaks: Leaks, flow: float, fixed: list[int], pfa: float) -> Walk:
    signatures, covariance = _by_measurement(errors)
    each = np.arange(len(signatures))
    covariance[each, :, each, :] += errors.response_errors(flow)
    return Walk(leaks, flow * signatures, covariance, fixed, threshold_of(pfa, len(leaks.pipes)))


def _smallest_leaks(
    errors: PlannedErrors, used: list[int], pfa: float, rng: np.random.Generator
) -> pw.Array:
    """Return the flow at which each leak is detected; infinite where no measurement shows it."""
    signatures, covariance = _by_measurement(errors)
    size = len(used) * signatures.shape[1]
    root = whitener(covariance[used][:, :, used].reshape(size, size))
    whitened = solve_triangular(
        root, signatures[used].reshape(size, signatures.shape[2]), lower=True
    )
    lengths = np.linalg.norm(whitened, axis=0)
    seen = lengths > 1e-9 * lengths.max()
    score = SearchSize.of(whitened[:, seen] / lengths[seen], rng).threshold(pfa) + ndtri(_POWER)
    return np.asarray(np.divide(score, lengths, out=np.full(len(seen), np.inf), where=seen))
