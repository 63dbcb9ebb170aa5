"""From a case to a decision: pool the rows, learn the errors, search, and test the fit."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np
from scipy.special import chdtrc

import pipewarden as pw
from pipewarden.analysis import running
from pipewarden.capabilities import SteadyState, Switchable
from pipewarden.limits import require_within
from pipewarden_topology_glrt.estimation import (
    LinearisedState,
    TopologyProblem,
    first_state,
    gauss_newton,
)
from pipewarden_topology_glrt.glrt import BestTopology, ExactCost, Glrt
from pipewarden_topology_glrt.pooling import PooledRows, pool, prepare
from pipewarden_topology_glrt.priors import ErrorSizes, InputLayout, prior_of
from pipewarden_topology_glrt.search import GuidedSearch
from pipewarden_topology_glrt.significance import FitTest, SignificanceLevels, check_fit
from pipewarden_topology_glrt.valves import BELIEVED, Valves

_JACOBIAN_CELLS = 16_000_000
"""Fewer snapshots are taken of a network so large that their Jacobians would exceed this."""
_JOINT_READINGS = 2_000  # Their covariance is factorised at every step of every fit.
_LADDER = (
    ErrorSizes(demand=0.1, model=0.05, offset=0.3),
    ErrorSizes(demand=0.1, model=0.15, offset=3.0),
    ErrorSizes(demand=0.15, model=0.3, offset=10.0),
    ErrorSizes(demand=0.4, model=0.5, offset=100.0),
)
"""What to try, in turn, on a baseline that does not fit."""
_COMFORTABLE = 0.5
"""A baseline that only just passed its fit test would leave the errors too small."""
_UNTRUSTED = 1e-3  # A baseline this unlikely under the widest errors voids the promise.
_FREE = 10.0  # A relative error so large that the model's demand counts for nothing.
_MOST_TOPOLOGIES = 5_000
_ROUGHER = (0.15, 0.3)
"""Model errors for a second attempt, which takes the least that is above the first one's."""


@attrs.frozen(eq=False)
class PooledRecord:
    """A case, pooled: its own snapshots, and the `normal` ones of its baseline."""

    valves: Valves
    roles: InputLayout
    snapshots: Sequence[PooledRows]
    normal: Sequence[PooledRows]

    @classmethod
    def of(
        cls, case: pw.Case, names: Sequence[str], most: int, published: bool = False
    ) -> PooledRecord:
        """Sort the sensors and pool the rows, into at most `most` snapshots of each kind."""
        model = case.model(SteadyState)
        tests = prepare(model, case.readings, published)
        before = prepare(model, case.baseline) if case.baseline and not published else []
        roles = InputLayout.on(model, tests[0].channels)
        valves, roles = _with_reported_states(case, [*tests, *before], names, roles)
        cells = len(roles.gauges) * (roles.parts[3].stop + len(model.layout.links))
        require_within(cells, 8 * _JACOBIAN_CELLS, "sensitivities", "Use fewer sensors.")
        room = min(_JACOBIAN_CELLS // cells, _JOINT_READINGS // len(roles.gauges))
        most = max(min(most, room // (2 if case.baseline else 1)), 1)
        snapshots = pool(model, roles, tests, most, published)
        if not any(np.isfinite(s.values[roles.gauges]).any() for s in snapshots):
            raise pw.InputError("no pressure or flow sensor has a reading in the record.")
        normal = pool(model, roles, before, most) if before else []
        return cls(valves, roles, snapshots, normal)

    def problem(self, errors: ErrorSizes, *, baseline_only: bool = False) -> TopologyProblem:
        """Return the snapshots, with the uncertainty that these errors give them."""
        judged = [] if baseline_only else self.snapshots
        priors = [prior_of(snapshot, self.roles, errors) for snapshot in judged]
        priors += [prior_of(s, self.roles, errors, normal=not baseline_only) for s in self.normal]
        return TopologyProblem(self.valves, self.roles, tuple(priors))


def _with_reported_states(
    case: pw.Case, records: Sequence[pw.Readings], names: Sequence[str], roles: InputLayout
) -> tuple[Valves, InputLayout]:
    """Believe a status that never changes, and test it; one read to change is taken as true."""
    switches = case.model(Switchable).switches
    reported, columns, operated = {}, [], []
    for column, channel in enumerate(roles.channels):
        if channel.quantity == "status" and channel.at in switches:
            values = np.concatenate([record.values[:, column] for record in records])
            states = np.unique(running(channel, values[np.isfinite(values)]))
            if len(states) == 2 and column < len(case.readings.channels):
                operated.append(roles.layout.link_index[channel.at])
            elif len(states) == 1:
                reported[channel.at] = bool(states[0])
                columns.append(column)
    valves = Valves.of(case.model(SteadyState), names, reported)
    if not (operated or columns):
        return valves, roles
    return (
        attrs.evolve(valves, suspects=np.setdiff1d(valves.suspects, operated)),
        attrs.evolve(roles, boundary=np.setdiff1d(roles.boundary, columns)),
    )


@attrs.frozen
class BaselineErrors:
    """The errors to assume, what the baseline costs under them, and whether it then `fits`."""

    errors: ErrorSizes
    cost: float = 0.0
    fits: bool = True


def fit_baseline(record: PooledRecord, errors: ErrorSizes) -> BaselineErrors:
    """Widen the errors until the baseline, if there is one, fits."""
    if not record.normal:
        return BaselineErrors(errors)
    wider = [ErrorSizes(*map(max, attrs.astuple(errors), attrs.astuple(rung))) for rung in _LADDER]
    for trial in dict.fromkeys([errors, *wider]):
        problem = record.problem(trial, baseline_only=True)
        linear = gauss_newton(LinearisedState(first_state(problem, BELIEVED)))
        p_value = check_fit(linear).p_value
        if p_value > _COMFORTABLE:
            break
    return BaselineErrors(trial, linear.state.cost, p_value > _UNTRUSTED)


@attrs.frozen(eq=False)
class Verification:
    """What a search found, with the fit tests of the believed topology and of the `best`.

    The readings are `explained` if the best topology accounts for them.
    """

    baseline: BaselineErrors
    search: Glrt
    best: BestTopology
    before: FitTest
    after: FitTest
    explained: bool
    retried: bool = False


def verify_as_published(
    record: PooledRecord, pfa: float, most: int, exact_cost: ExactCost | None
) -> Verification:
    """Take the paper's two steps, with an exact model and unmetered demands that are free."""
    errors, levels = ErrorSizes(_FREE, 0.0), SignificanceLevels(pfa, len(record.valves.suspects))
    glrt = Glrt(record.problem(errors), levels, most, exact_cost=exact_cost)
    before = glrt.step_1()
    fits = before.p_value > levels.fit
    best = glrt.step_2() if fits else BestTopology(glrt.believed)
    after = FitTest(best.fit.cost, before.freedom, float(chdtrc(before.freedom, best.fit.cost)))
    return Verification(BaselineErrors(errors), glrt, best, before, after, fits)


def verify(
    case: pw.Case,
    record: PooledRecord,
    errors: ErrorSizes,
    kind: str,
    most: int,
    exact_cost: ExactCost | None,
) -> Verification:
    """Decide under the errors that the baseline shows; if nothing fits, try a rougher model too."""
    levels = SignificanceLevels(case.pfa, len(record.valves.suspects))

    def attempt(baseline: BaselineErrors) -> Verification:
        search = GuidedSearch(
            record.problem(baseline.errors), levels, most, baseline.cost, exact_cost
        )
        before = check_fit(search.believed.linear, baseline.cost)

        def tested(best: BestTopology) -> Verification:
            count = len(best.fit.changes)
            after = check_fit(best.fit.linear, baseline.cost) if count else before
            # Each further change was picked from among all valves, which flatters its fit.
            charged = after.cost + 2 * math.log(max(levels.alternatives, 1)) * (count - 1)
            outdone = count > 0 and charged > before.rival + levels.rival_margin
            explained = after.p_value > levels.fit and not outdone
            return Verification(baseline, search, best, before, after, explained)

        if kind == "none":
            return tested(BestTopology(search.believed))
        if kind == "guided" and (
            (found := tested(search.guided())).explained or not search.is_small
        ):
            return found
        remedy = "Use the guided search, name fewer valves, or lower max_changes."
        require_within(search.topologies, _MOST_TOPOLOGIES, "topologies", remedy)
        return tested(
            search.exhaustive(lambda every: case.track(every, "topologies", search.topologies))
        )

    first = attempt(fit_baseline(record, errors))
    errors = first.baseline.errors
    settled = first.explained or first.before.rival_fits(levels.fit)
    if settled or kind == "none" or errors.model >= _ROUGHER[-1]:
        return first
    rougher = attrs.evolve(errors, model=min(m for m in _ROUGHER if m > errors.model))
    second = attempt(fit_baseline(record, rougher))
    found_valves = second.explained and second.best.fit.changes
    return attrs.evolve(second, retried=True) if found_valves else first
