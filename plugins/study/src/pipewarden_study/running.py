"""From a study to its comparison: placements first, then the trials that are not yet done."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import product
from pathlib import Path
from typing import Any

import attrs

import pipewarden as pw
from pipewarden.workers import DIED, run_jobs
from pipewarden_study.checkpoint import append_checkpoint, read_checkpoint
from pipewarden_study.comparison import Comparison
from pipewarden_study.design import (
    LabelledRecord,
    MethodEntry,
    ScenarioEvents,
    SimulationSetup,
    Study,
    StudySetting,
    fingerprint,
)
from pipewarden_study.scoring import Outcome, summarise
from pipewarden_study.trials import Job, Task, run_job

# Jobs enough to keep many workers busy, and short enough that an interruption loses little.
_JOBS_PER_SETTING, _MOST_TRIALS_PER_JOB = 40, 20
_FEW_FAILURES = 0.1  # Failed runs count in no rate, so many of them could flatter a method.


@attrs.define
class _Runner:
    study: Study
    checkpoint: Path
    workers: int | None
    scheduler: str | None
    progress: Callable[[str, int, int], None] | None
    outcomes: dict[str, Outcome]

    def tasks(
        self, setting: StudySetting, events: ScenarioEvents, entry: MethodEntry, pfa: float
    ) -> list[Task]:
        """List an entrant's tasks. Settings that differ only in their events share the healthy."""
        repeated = isinstance(setting.source, SimulationSetup) and isinstance(
            entry.method, pw.Detector
        )
        key = fingerprint(setting.source.key, attrs.asdict(events), entry.key, pfa, self.study.seed)
        count = self.study.trials if repeated else 1
        return [Task(f"{key}-{trial}", entry, pfa, trial) for trial in range(count)]

    def run(
        self, work: Sequence[tuple[StudySetting, ScenarioEvents, list[Task]]], label: str
    ) -> None:
        """Run the tasks that have no outcome yet."""
        wanted = {task.key for *_, tasks in work for task in tasks}
        missing = wanted - self.outcomes.keys()
        if not missing:
            return
        done = len(wanted) - len(missing)
        jobs = self._jobs(work, missing)
        try:
            with closing(run_jobs(run_job, jobs, self.workers, self.scheduler, Job.split)) as ended:
                for job, result in ended:
                    died = {job.tasks[0].key: {"error": "its worker process died."}}
                    outcomes = died if result is DIED else result
                    append_checkpoint(self.checkpoint, outcomes)
                    self.outcomes |= outcomes
                    done += len(outcomes)
                    if self.progress:
                        self.progress(label, done, len(wanted))
        except pw.InputError as error:
            raise error if error.file else pw.InputError(error.cause, self.study.path) from None

    def _jobs(
        self, work: Sequence[tuple[StudySetting, ScenarioEvents, list[Task]]], missing: set[str]
    ) -> Iterator[Job]:
        size = min(max(1, self.study.trials // _JOBS_PER_SETTING), _MOST_TRIALS_PER_JOB)
        for setting, events, tasks in work:
            batches: dict[object, list[Task]] = {}
            for task in tasks:
                if task.key in missing:
                    missing.remove(task.key)
                    alone = isinstance(setting.source, LabelledRecord)
                    batches.setdefault(task.key if alone else task.trial // size, []).append(task)
            source = pickle.dumps(setting.source) if batches else b""
            yield from (Job(source, events, self.study.seed, batch) for batch in batches.values())


def _channel(row: dict[str, Any]) -> pw.Channel:
    fields = {name: row[name] for name in ("id", "quantity", "at", "unit", "sigma")}
    return pw.Channel(**fields, extras={k: v for k, v in row.items() if k not in fields})


def _run_placements(runner: _Runner) -> tuple[list[StudySetting], list[dict[str, Any]]]:
    """Run the placements. Return the settings with their layouts, and a row for each layout."""
    plans = {
        setting: runner.tasks(setting, ScenarioEvents(), setting.placement, setting.pfa)
        for setting in runner.study.settings
        if setting.placement
    }
    runner.run(
        [(setting, ScenarioEvents(), tasks) for setting, tasks in plans.items()], "Placements"
    )
    settings, rows = [], dict[str, dict[str, Any]]()
    for setting in runner.study.settings:
        if setting.placement is None or not isinstance(setting.source, SimulationSetup):
            settings.append(setting)
            continue
        key = plans[setting][0].key
        outcome = runner.outcomes[key]
        row = {"placement": setting.placement.label, "sweep": setting.point}
        rows.setdefault(key, row | outcome)
        if "error" not in outcome:
            sensors = [_channel(row) for row in outcome["sensors"]]
            setup = attrs.evolve(setting.source, key=key, sensors=sensors)
            settings.append(attrs.evolve(setting, source=setup))
    return settings, list(rows.values())


def run_study(
    study: Study,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Comparison:
    """Run a study on local cores, or on the Dask cluster at `scheduler`.

    Finished trials go to `checkpoint`. By default that is a file beside the study, which is removed
    once the study is complete.
    """
    path = Path(checkpoint or study.path.with_suffix(".checkpoint.jsonl"))
    runner = _Runner(study, path, workers, scheduler, progress, read_checkpoint(path))
    settings, placements = _run_placements(runner)

    runner.run([batch for setting in settings for batch in _work(runner, setting)], "Trials")
    rows = [_row(runner, setting, entry) for setting in settings for entry in setting.detectors]
    if checkpoint is None:
        path.unlink(missing_ok=True)
    return Comparison(
        study.title, study.seed, study.trials, rows, placements, _ranking(runner, settings)
    )


def _variants(setting: StudySetting) -> list[ScenarioEvents]:
    """Return a scenario's events, for detections, and none, for false alarms."""
    return [setting.events, ScenarioEvents()] if setting.events else [ScenarioEvents()]


def _work(
    runner: _Runner, setting: StudySetting
) -> Iterator[tuple[StudySetting, ScenarioEvents, list[Task]]]:
    runs = list(product(setting.detectors, {setting.pfa, *runner.study.roc}))
    for events in _variants(setting):
        yield setting, events, [t for run in runs for t in runner.tasks(setting, events, *run)]


def _row(runner: _Runner, setting: StudySetting, entry: MethodEntry) -> dict[str, Any]:
    summaries, stale = {}, False
    for pfa in sorted({setting.pfa, *runner.study.roc}):
        tasks = [t for one in _variants(setting) for t in runner.tasks(setting, one, entry, pfa)]
        outcomes = [runner.outcomes[task.key] for task in tasks]
        summaries[pfa] = summarise(outcomes, [pfa] * len(outcomes))
        stale |= any(outcome.get("code", entry.code) != entry.code for outcome in outcomes)
    return {
        "scenario": setting.name,
        "simulated": isinstance(setting.source, SimulationSetup),
        "sweep": setting.point,
        "placement": setting.placement.label if setting.placement else None,
        "method": entry.label,
        "pfa": setting.pfa,
        "older_code": stale,
        **summaries[setting.pfa],
        "roc": [
            {"pfa": pfa} | {key: summary[key] for key in ("false_alarm_rate", "detection_rate")}
            for pfa, summary in summaries.items()
        ],
    }


def _ranking(runner: _Runner, settings: Sequence[StudySetting]) -> list[dict[str, Any]]:
    """Pool each method's runs over all settings, and order the methods by `_merit`."""
    pools: dict[tuple[str, str | None], dict[str, float]] = {}
    for setting in settings:
        for entry, events in product(setting.detectors, _variants(setting)):
            layout = setting.placement.label if setting.placement else None
            pool = pools.setdefault((entry.label, layout), {})
            pool |= {t.key: t.pfa for t in runner.tasks(setting, events, entry, setting.pfa)}
    rows: list[dict[str, Any]] = [
        {"placement": placement, "method": method}
        | summarise([runner.outcomes[key] for key in pool], list(pool.values()))
        for (method, placement), pool in pools.items()
    ]
    for row in rows:
        allowed = row["allowed_false_alarm_rate"]
        row["exceeds_pfa"] = allowed is not None and row["false_alarm_low"] > allowed
    return [{"rank": rank} | row for rank, row in enumerate(sorted(rows, key=_merit), start=1)]


def _merit(row: dict[str, Any]) -> tuple[float, ...]:
    """Put last the methods that fail or cry wolf, and first those that save a crew most walking."""
    walk = 1.0 if row["mean_walk"] is None else row["mean_walk"]
    unreliable = row["exceeds_pfa"] or row["failed"] > _FEW_FAILURES * row["runs"]
    return unreliable, walk, -(row["detection_rate"] or 0), row["wrong_rate"] or 0
