"""The work that is sent to a worker: simulating and judging some trials, or one placement."""

from __future__ import annotations

import math
import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np
from threadpoolctl import threadpool_limits

import pipewarden as pw
from pipewarden.capabilities import Graph, Simulation, SinglePipe, Switchable
from pipewarden.units import parse_value
from pipewarden_study.design import (
    KnownEvent,
    LabelledRecord,
    MethodEntry,
    ScenarioEvents,
    SimulationSetup,
)
from pipewarden_study.scoring import Outcome, score

_INNER = (0.1, 0.9)  # Shares of a single pipe; no test sees a leak at its very ends.


@attrs.frozen
class Task:
    """One method on one trial at one `pfa`. `key` names it in the checkpoint."""

    key: str
    entry: MethodEntry
    pfa: float
    trial: int = 0


@attrs.frozen
class Job:
    """Tasks on one pickled setup or record. Those of a trial share its simulated readings."""

    source: bytes
    events: ScenarioEvents
    seed: int
    tasks: Sequence[Task]

    def split(self) -> list[Job]:
        """Return a job for each task."""
        return [attrs.evolve(self, tasks=[task]) for task in self.tasks]


def _attempt(work: Callable[..., Outcome], *arguments: object) -> Outcome:
    start = time.thread_time()
    try:
        outcome = work(*arguments)
    except (Exception, SystemExit) as error:
        known = isinstance(error, pw.PipewardenError)
        message = str(error) if known else f"{type(error).__name__}: {error}"
        return {"error": message.partition("\n")[0]}
    return outcome | {"seconds": time.thread_time() - start}


def _detect(task: Task, record: LabelledRecord, seed: int, simulated: bool) -> Outcome:
    readings, seed = record.readings, seed * 2**32 + task.trial
    result = pw.detect(
        record.network, readings, task.entry.method, **record.window, pfa=task.pfa, seed=seed
    )
    return {
        **score(result, record, simulated),
        "promised": result.pfa is not None,
        "code": task.entry.code,
    }


def _place(task: Task, setup: SimulationSetup, seed: int) -> Outcome:
    method, budget = task.entry.method, task.entry.budget
    plan = pw.place(
        setup.network, method, budget=budget, sensors=setup.sensors, pfa=task.pfa, seed=seed
    )
    document = plan.to_dict()
    return {"sensors": document["sensors"], "metrics": document["metrics"]}


def run_job(job: Job) -> dict[str, Outcome]:
    """Run the tasks. A method that raises is recorded; a faulty scenario ends the study."""
    outcomes: dict[str, Outcome] = {}
    # One BLAS thread: the trials are the parallelism, and sums then round alike everywhere.
    with threadpool_limits(1):
        for trial in dict.fromkeys(task.trial for task in job.tasks):
            outcomes |= _run_trial(job, trial)
    return outcomes


def _run_trial(job: Job, trial: int) -> dict[str, Outcome]:
    # Each trial gets a model of its own, so that none depends on what the worker ran before.
    source = pickle.loads(job.source)
    tasks = [task for task in job.tasks if task.trial == trial]
    if isinstance(tasks[0].entry.method, pw.Placement):
        return {task.key: _attempt(_place, task, source, job.seed) for task in tasks}
    simulated = isinstance(source, SimulationSetup)
    try:
        record = simulate_trial(source, job.events, job.seed, trial) if simulated else source
    except pw.SolveError as error:
        return {task.key: {"error": f"the simulation failed: {error}"} for task in tasks}
    return {task.key: _attempt(_detect, task, record, job.seed, simulated) for task in tasks}


def _pick(choices: Sequence[Any], rng: np.random.Generator, what: str) -> Any:
    if not choices:
        raise pw.InputError(f"there is no {what} to choose at random.")
    return choices[int(rng.integers(len(choices)))]


def _choose(event: Mapping[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    fields = {k: _pick(v, rng, k) if isinstance(v, list) else v for k, v in event.items()}
    # As text, seconds count from the start of the record and not from that of its clock.
    times = (key for key in ("start", "end") if isinstance(fields.get(key), int | float))
    return fields | {key: f"{fields[key]} s" for key in times}


def _anywhere(network: pw.Network, rng: np.random.Generator) -> str:
    if isinstance(network, SinglePipe):
        return f"{network.length * rng.uniform(*_INNER):.6g}"
    layout = network.layout if isinstance(network, Graph) else pw.Layout((), ())
    # A place is read as a node first, so a pipe that shares a node's id cannot be named.
    pipes = [k.id for k in layout.links if k.kind == "pipe" and k.id not in layout.node_index]
    return str(_pick(pipes or [n.id for n in layout.nodes if not n.fixed], rng, "place"))


def _draw(
    setup: SimulationSetup, events: ScenarioEvents, rng: np.random.Generator
) -> dict[str, Any]:
    """Settle what the file leaves to chance: a list of choices, or "random"."""
    leaks, faults = ([_choose(one, rng) for one in some] for some in (events.leaks, events.faults))
    for leak in leaks:
        if leak.get("at") == "random":
            leak["at"] = _anywhere(setup.network, rng)
    for fault in faults:
        if fault.get("sensor") == "random":
            taken = {other.get("sensor") for other in faults}
            free = [c.id for c in setup.sensors or () if c.id not in taken]
            fault["sensor"] = _pick(free, rng, "listed sensor")
    valves: Any = events.valves
    if valves == "random":
        believed = setup.network.switches if isinstance(setup.network, Switchable) else {}
        valve = _pick(list(believed), rng, "valve")
        valves = {valve: not believed[valve]}
    valves, shifts = _choose(valves, rng), [_choose(one, rng) for one in setup.demand_shifts]
    return {"leaks": leaks, "valves": valves, "faults": faults, "demand_shifts": shifts}


def _labels(scenario: pw.Scenario, network: pw.Network) -> list[KnownEvent]:
    believed = network.switches if isinstance(network, Switchable) else {}
    changed = [valve for valve, state in scenario.valves.items() if state != believed[valve]]
    return [
        *(KnownEvent("leak", leak.at, leak.start, leak.end) for leak in scenario.leaks),
        *(KnownEvent("topology", valve, -math.inf, math.inf) for valve in changed),
        *(KnownEvent("sensor", fault.sensor, fault.start, fault.end) for fault in scenario.faults),
    ]


def simulate_trial(
    setup: SimulationSetup, events: ScenarioEvents, seed: int, trial: int
) -> LabelledRecord:
    """Return the trial's record. Its randomness comes from the seed and the trial's number."""
    seeds = np.random.SeedSequence([seed, trial, bool(events)]).generate_state(3 + setup.tests)
    chance, model_seed, baseline_seed, *test_seeds = seeds.tolist()
    settings: dict[str, Any] = {
        **setup.simulation,
        "sensors": setup.sensors,
        "model_seed": model_seed,
    }
    drawn, baseline = _draw(setup, events, np.random.default_rng(chance)), None
    simulate = partial(pw.simulate, setup.network, inflows=setup.inflows)
    if setup.baseline:
        # In a dated record, the times of events count from the start of the test.
        settings.setdefault("start", pw.EPOCH)
    if setup.baseline and setup.inflows:
        baseline, first = _simulate_in_one(
            partial(simulate, seed=test_seeds[0]), setup, settings, drawn
        )
        repeats = []
    else:
        if setup.baseline:
            before: dict[str, Any] = settings | {"duration": setup.baseline, "quiet": True}
            baseline = simulate(**before, seed=baseline_seed)
            settings["start"] = baseline.stamp(baseline.times[0] + setup.baseline)
        first, *repeats = (simulate(**settings, **drawn, seed=one) for one in test_seeds)
    assert first.scenario is not None
    return LabelledRecord(
        setup.key,
        setup.network,
        attrs.evolve(first, repeats=tuple(repeats)),
        {"baseline": baseline},
        _labels(first.scenario, setup.network),
        math.inf,
    )


def _simulate_in_one(
    simulate: Callable[..., pw.Readings],
    setup: SimulationSetup,
    settings: Mapping[str, Any],
    drawn: Mapping[str, Any],
) -> tuple[pw.Readings, pw.Readings]:
    """Return a baseline and the test right after it, which follow successive measured weeks."""
    lead = setup.baseline or 0.0

    def later(time: object) -> object:
        try:
            return f"{lead + parse_value(str(time), 's')} s"
        except pw.InputError:  # A date stays where it is.
            return time

    usual = setup.network.usual_record()[0] if isinstance(setup.network, Simulation) else 0.0
    whole = {**settings, "duration": later(settings.get("duration", usual))}
    events = {
        kind: [
            {**one, **{k: later(one.get(k, 0)) for k in ({"start", *one} & {"start", "end"})}}
            for one in drawn[kind]
        ]
        for kind in ("leaks", "faults", "demand_shifts")
    }
    record = simulate(**whole, **events, valves=drawn["valves"])
    # A valve stands wrong throughout a record, so the baseline then takes a run of its own.
    healthy, split = simulate(**whole) if drawn["valves"] else record, record.times[0] + lead
    return attrs.evolve(healthy.between(end=split), scenario=None), record.between(start=split)
