"""The steps of a placement: set it up, search, score, and say what fell short."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Graph
from pipewarden_multicover import exchanges, report
from pipewarden_multicover.distances import CoverProblem
from pipewarden_multicover.offers import offers
from pipewarden_multicover.options import PlacementOptions
from pipewarden_multicover.outputs import pipes_of
from pipewarden_multicover.set_multicover import Codebook, LayoutScores, greedy, pairs

_SAMPLED_PIPES = 2000  # Their two million pairs give a share to about a per cent.
_DEAFER, _VAGUER = 0.02, 1.5  # More unheard pipes, and larger sets, that a crew would notice.
_MOSTLY_DEAF = 0.5  # If this share of the pipes is beyond every site, the reach is likely wrong.


def plan(survey: pw.Survey, options: PlacementOptions) -> pw.Plan:
    """Return the chosen layout with its metrics and figures."""
    layout, offered = survey.model(Graph).layout, offers(survey, options)
    problem, pipes = offered.problem, [layout.links[link] for link in pipes_of(layout)]
    if options.tradeoff and len(problem.errors) > 1:
        raise pw.InputError("the trade-off is for sensors of one group. Leave out tradeoff.")
    known: dict[frozenset[int], LayoutScores] = {}

    def score(chosen: Sequence[int]) -> LayoutScores:
        # Scores may be sampled, so the plan reports the very ones that the search went by.
        if (key := frozenset(chosen)) not in known:
            known[key] = LayoutScores.of(problem, chosen, offered.tops, survey.rng)
        return known[key]

    first, chosen, proven = _choose(problem, options, survey, score)
    if not problem.rows(chosen):
        raise pw.InputError("no sensor that the limits allow would tell any two pipes apart.")
    final, start = score(chosen), score(first)
    moved = set(first) != set(chosen)
    scores = final.metrics()
    scores |= {"cost": problem.spent(chosen)} if offered.priced else {}
    scores |= {"optimal": proven} if options.exact else {}
    classes = final.classes([pipe.id for pipe in pipes])
    curve = report.score_curve(problem, first)
    details: dict[str, object] = {
        "errors": offered.errors.get("") if list(offered.errors) == [""] else offered.errors,
        "pipes": classes,
        "localisation_sizes": {
            k: share for k, share in enumerate(final.sets.shares) if k and share
        },
        "sampled_outputs": final.sets.samples,
        "greedy": start.metrics(),
        "curve": curve,
    }
    figures = [
        *report.map_layers(classes),
        report.score_plot(curve, final),
        report.localisation_plot(final.sets),
        *([report.comparison(start, final)] if moved else []),
    ]
    if options.tradeoff:
        wanted = final.pairs.good if options.target is None else options.target
        details["tradeoff"], more = report.tradeoff(survey, options, problem, len(chosen), wanted)
        figures += more
    warnings = [
        *offered.warnings,
        *_shortfalls(problem, first, final.pairs.good, options, survey.budget),
        *_deafness(problem, [pipe.length for pipe in pipes], options),
        *(
            _side_effects(start.metrics(), scores)
            if options.exact or options.objective == "pairs"
            else ()
        ),
    ]
    if options.exact and not proven:
        warnings.append(
            f"No layout was proven best within {options.time_limit:g} s; this is the best found. "
            "Raise time_limit, or list fewer --candidates."
        )
    return pw.Plan(
        offered.sensors(chosen, survey.installed),
        scores,
        warnings,
        details,
        figures,
        meanings=report.MEANINGS,
    )


def _choose(
    problem: CoverProblem,
    options: PlacementOptions,
    survey: pw.Survey,
    score: Callable[[Sequence[int]], LayoutScores],
) -> tuple[list[int], list[int], bool]:
    """Return the greedy layout, the final one, and whether that is proven best."""
    if not problem.quota.any():
        return [], [], True
    if options.exact:
        from pipewarden_multicover import exact

        exact.require_small(problem)
    target = math.inf if options.target is None else options.target
    if options.target is not None:
        _require_reachable(problem, target)

    def merit(chosen: Sequence[int]) -> tuple[float, float]:
        return min(pairs(Codebook.of(problem, chosen)).good, target), -problem.spent(chosen)

    starts = [greedy(problem, target, track=survey.track)]
    thrifty = options.target is not None or options.max_cost is not None
    if thrifty and np.ptp(problem.cost[problem.installed :]):
        # Either rule alone can be far off, but not both (Leskovec et al. 2007).
        starts.append(greedy(problem, target, by_cost=True, track=survey.track))
    first = chosen = max(starts, key=merit)
    reached = merit(chosen)[0] >= target
    if options.refine and (options.exact or options.objective == "pairs"):
        chosen = chosen if reached else exchanges.refine(problem, chosen, survey.rng, survey.track)
        if merit(chosen)[0] >= target:
            chosen = exchanges.prune(problem, chosen, target, survey.rng)
    elif options.refine and reached:
        chosen = exchanges.shorten(problem, chosen, target, score, survey.rng)
    elif options.refine and chosen:
        chosen = exchanges.balance(problem, chosen, score, survey.rng, survey.track)
    if not options.exact:
        return first, chosen, False
    solved, proven = exact.optimum(problem, options.target, options.time_limit)
    if solved is None and proven:  # The target is out of reach, so come as near as possible.
        solved, proven = exact.optimum(problem, None, options.time_limit)
    if solved is not None and merit(solved)[: 1 + thrifty] > merit(chosen)[: 1 + thrifty]:
        chosen = solved
    return first, chosen, proven


def _require_reachable(problem: CoverProblem, target: float) -> None:
    """Refuse a target that sensors at every site would miss; a city is judged by a sample."""
    step = math.ceil(problem.outputs.shape[1] / _SAMPLED_PIPES)
    sample = attrs.evolve(problem, outputs=problem.outputs[:, ::step])
    most = pairs(Codebook.of(sample, range(problem.installed, len(problem.group)))).good
    if most < target:
        raise pw.InputError(
            f"a target of {target:g} is out of reach: with a sensor at every site, "
            f"{'about ' * (step > 1)}{math.floor(most * 1e4) / 1e4:g} of the pairs are good. "
            "Lower target or errors, or add thresholds."
        )


def _shortfalls(
    problem: CoverProblem,
    chosen: Sequence[int],
    good: float,
    options: PlacementOptions,
    budget: int | None,
) -> Iterator[str]:
    asked = sum((options.groups or {}).values()) if budget is None else budget
    if len(chosen) < asked and options.target is None and options.max_cost is None:
        yield f"{asked} sensors were asked for, but there are sites for only {len(chosen)}."
    if options.target is not None and good < options.target:
        yield f"The target of {options.target:g} was not reached within the limits given."
    sensors = np.bincount(problem.group[problem.rows(chosen)], minlength=len(problem.errors))
    if np.all(sensors <= 2 * problem.errors):
        yield "No pair can be good: outvoting e liars takes 2e + 1 sensors. Add some."
    elif not good:
        yield "No pair of pipes is good. Change what the sensors hear, or lower errors."


def _deafness(
    problem: CoverProblem, lengths: Sequence[float], options: PlacementOptions
) -> Iterator[str]:
    deaf = 1 - np.count_nonzero(np.bincount(problem.outputs.indices)) / len(lengths)
    if deaf > _MOSTLY_DEAF and problem.quota.any() and not options.signatures:
        yield (
            f"{deaf:.0%} of the pipes are out of reach of every site. A burst is taken to be in "
            f"a pipe's middle, and the median pipe is {np.median(lengths):,.0f} m long. "
            "Check thresholds."
        )


def _side_effects(start: Mapping[str, float], final: Mapping[str, float]) -> Iterator[str]:
    """Good pairs are won by crowding sensors together, which can cost in other ways."""
    deafer = final["unheard"] > start["unheard"] + _DEAFER
    vaguer = final["localisation_size"] > _VAGUER * start["localisation_size"]
    if deafer or vaguer:
        yield (
            f"Improving on the greedy has a price: {final['unheard']:.0%} of the pipes are unheard "
            f"instead of {start['unheard']:.0%}, and a localisation set has "
            f"{final['localisation_size']:.1f} pipes instead of {start['localisation_size']:.1f}. "
            "If these matter more than good pairs, use the default search, objective=balanced."
        )
