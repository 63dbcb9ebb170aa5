"""Many sites at once, on local cores or a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import attrs

from pipewarden._api.findings_files import check_findings, save_fleet_findings
from pipewarden._api.windows import When
from pipewarden._files.writing import check_outputs
from pipewarden._kernel.errors import InputError, PipewardenError
from pipewarden._kernel.results import Result
from pipewarden._kernel.tasks import Progress
from pipewarden._watch.advancing import advance
from pipewarden._watch.delivery import Handler, as_handler, deliver
from pipewarden._watch.fleet_file import read_fleet
from pipewarden._watch.overview import FleetUpdate
from pipewarden._watch.site import File, Site
from pipewarden._watch.store import open_store
from pipewarden._watch.update import Update, recall
from pipewarden._watch.watching import check_files, with_outputs
from pipewarden.workers import DIED, run_jobs


def watch_fleet(
    path: File,
    *,
    end: When | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    on_event: Handler | str | Sequence[str] | None = None,
    progress: Progress | None = None,
) -> FleetUpdate:
    """Run `watch` at every site of a fleet file, on local cores or the Dask cluster at `scheduler`.

    A site that fails stops no other. `on_event` runs in this process, never on a worker.
    """
    return run_fleet(path, end, workers, scheduler, as_handler(on_event), progress=progress)


def run_fleet(
    path: File,
    end: When | None,
    workers: int | None,
    scheduler: str | None,
    handler: Handler | None,
    show: Callable[[FleetUpdate], None] | None = None,
    progress: Progress | None = None,
    report: File | None = None,
    findings: File | None = None,
    crs: str | None = None,
) -> FleetUpdate:
    """Do one run of a fleet. Its events count as told only once `show` has returned."""
    if workers is not None and (scheduler or workers < 1):
        raise InputError("give a number of workers from 1 up, or a scheduler, but not both.")
    sites = [attrs.evolve(site, end=end) for site in read_fleet(path)]
    check_outputs([report, findings], [path, *(file for site in sites for file in site.inputs)])
    taken = {Path(file).resolve(): site.name for site in sites for file in site.outputs}
    for output in filter(None, (report, findings)):
        if name := taken.get(Path(output).resolve()):
            raise InputError(f'is written by the site "{name}". Name another file.', output)
    check_findings(findings, crs)
    work, updates = partial(_run_site, owed=handler is not None, mapped=bool(findings)), {}
    with closing(run_jobs(work, sites, workers, scheduler)) as finished:
        for site, outcome in finished:
            told = "its worker process died." if outcome is DIED else outcome
            updates[site.name] = _delivered(site, told, handler)
            if progress:
                progress("Watching sites", len(updates), len(sites))
    fleet = FleetUpdate([updates[site.name] for site in sites])
    if report:
        fleet.to_html(report)
    if findings:
        pairs = zip(sites, fleet.sites, strict=True)
        mapped = [(site.name, one.result, one.ids, site.crs or crs) for site, one in pairs]
        fleet = attrs.evolve(fleet, warnings=save_fleet_findings(findings, mapped))
    if show:
        show(fleet)
    for site, update in zip(sites, fleet.sites, strict=True):
        if update.events:
            # A state that another run holds keeps its events, which are then shown again.
            with suppress(InputError), open_store(site.state) as store:
                store.mark_shown(event.to_dict() for event in update.events)
    return fleet


def _run_site(site: Site, owed: bool, mapped: bool) -> Update | str:
    """Advance one site on a worker, and return its update without the bulk, or why it failed."""
    try:
        for output in site.outputs:
            Path(output).parent.mkdir(parents=True, exist_ok=True)
        check_files(site)
        with open_store(site.state) as store:
            update = with_outputs(site, advance(site, store, owed=owed))
    except PipewardenError as error:
        return str(error)
    except (Exception, SystemExit) as error:
        return f"{type(error).__name__}: {error}"
    return _light(update, mapped)


def _light(update: Update, mapped: bool = False) -> Update:
    """Drop the readings and plots, and the model too unless findings are to be `mapped` on it."""
    case = update.result.case if mapped and update.entries else None
    if case:
        case = attrs.evolve(case, readings=case.readings.rows(slice(-1, None)), baseline=None)
    result = attrs.evolve(update.result, case=case, estimate=None, flags=None, figures=())
    return attrs.evolve(update, result=result)


def _delivered(site: Site, outcome: Update | str, handler: Handler | None) -> Update:
    """Pass on a site's events. One that failed is described by what its state last held."""
    if isinstance(outcome, Update):
        update, errors = outcome, list(outcome.errors)
    else:
        update, errors = Update(site.name, Result(inconclusive="It has not run yet.")), [outcome]
    if (handler or update is not outcome) and Path(site.state).is_file():
        try:
            with open_store(site.state) as store:
                update = update if update is outcome else _light(recall(site.name, store))
                errors += deliver(store, handler)
        except InputError as error:
            errors.append(str(error))
    return attrs.evolve(update, errors=list(dict.fromkeys(errors)))
