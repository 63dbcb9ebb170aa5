"""Head loss that one closed valve explains far better than rough pipes do."""

from __future__ import annotations

import itertools

import attrs
import numpy as np

from pipewarden._kernel.arrays import Indices
from pipewarden.analysis.calibration import Fit, FitProblem
from pipewarden.analysis.hydraulics import CalibratedModel
from pipewarden.analysis.snapshots import group_means, known_mean

_THROTTLES = (30.0, 1e3, 1e6)  # times a link's resistance; the last is as good as closed
_LEAST_SCORE = (
    2.5  # in standard deviations: unless some link wants so much more loss, none is tried
)
_SOLVED, _REFITTED = 24, 3  # suspects
_TRIED_SNAPSHOTS = 1  # at each operating point
_ALIKE = 0.995  # the cosine of two links' effects, as of pipes in series
_MOST_VALVES = 3
_CHANCE = 0.01  # beforehand, that some valve of a network is wrong in its model


@attrs.frozen(eq=False)
class SuspectValve:
    """One of these `links`, likeliest first, seems `closed`, or else throttled.

    `log_odds` is how much better that explains the readings than roughness does.
    """

    links: Indices
    closed: bool
    log_odds: float


def suspect_valves(problem: FitProblem, filed: CalibratedModel, fit: Fit) -> list[SuspectValve]:
    """Shut one link after another, for as long as that makes the readings far more probable."""
    found: list[SuspectValve] = []
    needed = np.log(len(problem.prior.mean) * len(_THROTTLES) / _CHANCE)
    for _ in range(_MOST_VALVES):
        trials = []
        for links, throttle in _suspects(problem, filed, fit):
            mean = problem.prior.mean.copy()
            mean[links[0]] = np.log(throttle)
            other = attrs.evolve(problem, prior=attrs.evolve(problem.prior, mean=mean))
            refit = other.solve(attrs.evolve(filed, resistances=np.exp(mean)))
            if (refit.known == fit.known).all():
                trials.append(((fit.deviance - refit.deviance) / 2, links, throttle, other, refit))
        if not trials or max(trial[0] for trial in trials) < needed:
            break
        trials.sort(key=lambda trial: -trial[0])
        log_odds, _, throttle, problem, fit = trials[0]
        rivals = np.concatenate([trial[1] for trial in trials if trial[0] > log_odds - needed / 2])
        found.append(SuspectValve(rivals, throttle == _THROTTLES[-1], log_odds))
    return found


def _suspects(problem: FitProblem, filed: CalibratedModel, fit: Fit) -> list[tuple[Indices, float]]:
    """Return the few sets of like links whose throttling, by a rough trial, would help most."""
    effects = fit.whiten(fit.jacobian.resistance)
    lengths = np.linalg.norm(effects, axis=0)
    effects /= np.where(lengths > 1e-9 * lengths.max(), lengths, np.inf)
    scores = fit.whiten(fit.residuals[:, :, None])[:, 0] @ effects
    scores[problem.prior.mean > 0] = 0.0
    if scores.max() < _LEAST_SCORE:
        return []
    sets: list[Indices] = []
    while len(sets) < _SOLVED and scores.max() > _LEAST_SCORE / 2:
        alike = np.flatnonzero((effects[:, scores.argmax()] @ effects > _ALIKE) & (scores > 0))
        sets.append(alike[np.argsort(-scores[alike], kind="stable")])
        scores[alike] = 0.0
    # The fitted model has already made up for the valve, so the trials start from the file's.
    points = problem.points
    sample = np.concatenate(points.samples(problem.reference, _TRIED_SNAPSHOTS))

    def surprise(link: int, throttle: float) -> float:
        resistances = np.exp(problem.prior.mean)
        resistances[link] = throttle
        predicted, _ = attrs.evolve(filed, resistances=resistances).predict(sample)
        misfits = problem.measured[sample] - predicted
        left = group_means(misfits, points.of_snapshot[sample], len(points))
        left[np.isnan(group_means(problem.measured[sample], points.of_snapshot[sample]))] = 0.0
        return float(np.nan_to_num(np.sum(rough.whiten(left[:, :, None]) ** 2), nan=np.inf))

    scatter = problem.measured[sample] - fit.model.predict(sample)[0]
    rough = fit.widened(np.diag(np.tile(np.nan_to_num(known_mean(scatter**2)), len(points))))
    tried = [
        surprise(links[0], throttle) for links, throttle in itertools.product(sets, _THROTTLES)
    ]
    table = np.reshape(tried, (len(sets), -1))
    best = np.argsort(table.min(axis=1), kind="stable")[:_REFITTED]
    return [(sets[row], _THROTTLES[table[row].argmin()]) for row in best]
