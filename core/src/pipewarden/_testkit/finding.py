"""What a detector that claims to find something must do: the checks behind `finds=`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from pipewarden._kernel.errors import InputError
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.results import Finding, Result
from pipewarden._kernel.scenario import Leak, Scenario, SensorFault
from pipewarden._testkit.bench import Bench, Breach, require
from pipewarden._testkit.detectors import judge_trial
from pipewarden.capabilities import Graph, SinglePipe, SteadyState

_SEEDS = range(1001, 1009)  # apart from those of the healthy records
_MISSES = 2  # allowed among these: some places are hidden from any method
_LEAK_SHARE = 0.3  # of the mean demand
_BIAS_SIGMAS, _BIAS_SWINGS = 50, 3
_SIZE_FACTOR = 2.0
_MOST_SEARCHED = (
    0.4  # of the network; a place drawn at random then passes in about one run of twenty
)


def require_events(bench: Bench) -> None:
    """Raise `InputError` unless events of the kind to find are given, or can be made up."""
    if bench.method.role != "detector":
        raise InputError(f"finds= is for detectors, but this is a {bench.method.role}.")
    placeable = bench.finds == "leak" and isinstance(bench.network, SteadyState)
    if not (bench.events or placeable or bench.finds == "sensor"):
        raise InputError(
            f'the kit cannot make up an event of the kind "{bench.finds}" on {bench.network.name}. '
            "Give an obvious one with leaks=, valves= or faults=."
        )


def _obvious_event(bench: Bench, seed: int) -> Mapping[str, Any]:
    """Return the given events, or else one large event at a random place, for `simulate`."""
    if bench.events:
        return bench.events
    network, record, rng = bench.network, bench.healthy[0], np.random.default_rng(seed)
    if bench.finds == "leak":
        assert isinstance(network, SteadyState)
        expected = network.expected_demands(network.model_times(record))
        demands = np.mean([expected.at(row) for row in range(len(record))], axis=0).clip(0)
        node = network.layout.nodes[rng.choice(np.flatnonzero(demands))]
        return {"leaks": [Leak(node.id, _LEAK_SHARE * float(demands.sum()))]}
    imposed = network.boundary_channels(record.channels) if isinstance(network, SteadyState) else ()
    gauges = [c for c in record.channels if c.sigma and c not in imposed]
    gauge = gauges[rng.integers(len(gauges))]
    size = max(_BIAS_SIGMAS * (gauge.sigma or 0), _BIAS_SWINGS * float(np.nanstd(record[gauge.id])))
    return {"faults": [SensorFault(gauge.id, "bias", size)]}


@lru_cache(maxsize=1)
def _trials(bench: Bench) -> dict[int, tuple[Readings, Result]]:
    records = {seed: bench.records(seed, **_obvious_event(bench, seed)) for seed in _SEEDS}
    return {seed: (pair[0], judge_trial(bench, seed, pair)) for seed, pair in records.items()}


def _detections(bench: Bench) -> Iterator[tuple[int, Scenario, list[Finding]]]:
    """Yield the seed, the truth and the findings of the wanted kind, of each trial that has any."""
    for seed, (record, result) in _trials(bench).items():
        assert record.scenario is not None
        if found := [finding for finding in result.findings if finding.kind == bench.finds]:
            yield seed, record.scenario, found


def _require_few(bench: Bench, what: str, faults: Mapping[int, str]) -> None:
    if len(faults) > _MISSES:
        cases = "".join(f"\n    seed {seed}: {fault}" for seed, fault in faults.items())
        raise Breach(
            f"{what} in {len(faults)} of {len(_SEEDS)} records ({_MISSES} are allowed).{cases}",
            {seed: _trials(bench)[seed][1] for seed in faults},
        )


def _require_mostly(
    bench: Bench, what: str, fault: Callable[[Bench, Scenario, list[Finding]], str | None]
) -> None:
    faults = {seed: fault(bench, truth, found) for seed, truth, found in _detections(bench)}
    _require_few(bench, what, {seed: text for seed, text in faults.items() if text})


def _true_places(bench: Bench, truth: Scenario) -> list[str]:
    places = {
        "leak": [leak.at for leak in truth.leaks],
        "sensor": [fault.sensor for fault in truth.faults],
        "topology": list(truth.valves),
    }
    return places.get(bench.finds or "", [])


def detection(bench: Bench) -> None:
    """Check that it reports an obvious event, as a finding of the right kind."""
    found, missed = {seed for seed, _, _ in _detections(bench)}, {}
    for seed, (record, result) in _trials(bench).items():
        if seed not in found and record.scenario is not None:
            at = ", ".join(_true_places(bench, record.scenario)) or "the given place"
            said = ", ".join(sorted({finding.kind for finding in result.findings})) or "nothing"
            missed[seed] = f"it is at {at}; reported: {result.inconclusive or said}"
    _require_few(bench, f'it misses an obvious event of the kind "{bench.finds}"', missed)


def _wrong_size(bench: Bench, truth: Scenario, found: list[Finding]) -> str | None:
    finding = found[0]
    if finding.size is None:
        return None
    if bench.finds == "leak":
        sizes = [leak.flow for leak in truth.leaks if leak.flow]
        quantity = "flow"
    else:
        faults = [f for f in truth.faults if f.kind == "bias" and f.sensor == finding.location]
        sizes, record = [fault.size for fault in faults], bench.healthy[0]
        quantity = record.channels[record.index(faults[0].sensor)].quantity if faults else ""
    if not sizes:
        return None
    scale = bench.network.units.conversion(quantity, finding.unit).scale
    ratios = finding.size * scale / np.array([*sizes, sum(sizes)])
    if ((ratios >= 1 / _SIZE_FACTOR) & (ratios <= _SIZE_FACTOR)).any():
        return None
    return f"{finding.size:.3g} {finding.unit} for a true {sum(sizes) / scale:.3g} (give it in SI)"


def sizes(bench: Bench) -> None:
    """Check that a size, if it gives one, is within a factor of two."""
    _require_mostly(bench, "its size is out by more than a factor of two", _wrong_size)


def _searched(bench: Bench, true: list[str], named: list[str | float]) -> tuple[float, float]:
    """Return the share of the network that is named, and that searched to reach a true place.

    A crew tries what is named, and then works outwards from the first of those places.
    """
    network = bench.network
    if isinstance(network, SinglePipe) and not isinstance(named[0], str):
        metres = np.array(named, dtype=np.float64)
        walk = 2 * min(abs(float(at) - metres[0]) for at in true) / network.length
        return float(np.ptp(metres)) / network.length, min(walk, 1.0)
    if not isinstance(network, Graph):
        return 0.0, 0.0
    layout, sensors = network.layout, {c.id: c.at for c in bench.healthy[0].channels}

    def nodes(place: str | float) -> list[int]:
        at = str(place if bench.has_place(place) else sensors.get(str(place)))
        if at in layout.node_index:
            return [layout.node_index[at]]
        return list(layout.ends[layout.link_index[at]]) if at in layout.link_index else []

    shares = layout.lengths / layout.lengths.sum()
    marked = np.isin(np.arange(len(layout.nodes)), [n for place in named for n in nodes(place)])
    holes, share = [n for at in true for n in nodes(at)], shares @ marked[layout.ends].mean(axis=1)
    if marked[holes].any():
        return share, share
    away = layout.distances(np.array(nodes(named[0]), dtype=np.intp)).min(axis=0, initial=np.inf)
    return share, shares[away[layout.ends].mean(axis=1) <= away[holes].min()].sum()


def _wrong_place(bench: Bench, truth: Scenario, found: list[Finding]) -> str | None:
    true = _true_places(bench, truth)
    # Many findings of one place each name as much as one finding with many candidates.
    named = [at for f in found for at in (f.location, *f.candidates) if at is not None]
    if not (true and named):
        return None
    if bench.finds == "leak":
        share, searched = _searched(bench, true, named)
    else:
        network, ids = bench.network, bench.healthy[0].ids
        links = network.layout.links if isinstance(network, Graph) else ()
        count = len(ids if bench.finds == "sensor" else links)
        share, searched = len({*named} - {*true}) / max(count, 1), float(not {*named} & {*true})
    if share > _MOST_SEARCHED:
        return f"it names {share:.0%} of all places"
    if searched > _MOST_SEARCHED:
        return f"it says {named[0]} for {', '.join(true)}, a search of {searched:.0%} of all places"
    return None


def places(bench: Bench) -> None:
    """Check that its places, if it gives any, lead to the event and spare most of the network."""
    _require_mostly(bench, "its places are no help", _wrong_place)


def no_rate_is_explained(bench: Bench) -> None:
    """Check that if it promises no false alarm rate, a warning of its own says why."""
    healthy = judge_trial(bench, 0, bench.healthy)
    for seed, result in ((0, healthy), (_SEEDS[0], _trials(bench)[_SEEDS[0]][1])):
        if result.pfa is None:
            own = bench.method.detect(result.case)
            require(
                own.warnings or own.inconclusive,
                f"with seed {seed} it returns pfa=None, but no warning that says why.",
            )


CHECKS = (detection, sizes, places, no_rate_is_explained)
