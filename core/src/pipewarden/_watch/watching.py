"""The function `watch`: one run at one site, with its events passed on."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import attrs

from pipewarden._api.findings_files import save_findings
from pipewarden._api.loading import Sensors, is_table
from pipewarden._api.windows import Baseline, When, baseline_parts
from pipewarden._files.writing import check_outputs
from pipewarden._kernel.errors import PipewardenError
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.roles import Detector
from pipewarden._kernel.tasks import DEFAULT_PFA, Progress
from pipewarden._watch.advancing import advance
from pipewarden._watch.delivery import Handler, as_handler, deliver
from pipewarden._watch.site import DEFAULT_SILENCE, Feed, File, Site
from pipewarden._watch.store import open_store
from pipewarden._watch.update import Update


def watch(
    network: Network | File | None,
    readings: Feed | Sequence[Feed],
    method: str | Detector | None = None,
    *,
    state: File,
    sensors: Sensors | None = None,
    baseline: Baseline | File | None = None,
    start: When | None = None,
    end: When | None = None,
    pfa: float = DEFAULT_PFA,
    seed: int = 0,
    window: When | None = None,
    silence: When = DEFAULT_SILENCE,
    on_event: Handler | str | Sequence[str] | None = None,
    dialect: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    **options: object,
) -> Update:
    """Judge the readings that the file `state` has not seen, and return what has changed.

    `readings` are files, folders, patterns, data frames or `Readings`; `sensors` and `dialect` are
    as for `load_readings`. `on_event` is a function or a command, which gets each `Event` at least
    once. A detector that cannot resume sees a sliding `window`. The feed has stopped after a
    `silence` without new readings. The other arguments are those of `detect`.
    """
    single = is_table(readings) or isinstance(readings, Readings)
    site = Site(
        state=state,
        name=Path(state).stem,
        network=network,
        readings=cast("Sequence[Feed]", [readings] if single else readings),
        sensors=sensors,
        dialect=dialect or {},
        method=method,
        options=options,
        baseline=[baseline] if isinstance(baseline, os.PathLike) else baseline_parts(baseline),
        start=start,
        end=end,
        pfa=pfa,
        seed=seed,
        window=window,
        silence=silence,
    )
    return watch_site(site, as_handler(on_event), progress=progress)


def check_files(site: Site) -> None:
    """Refuse, before any work is done, outputs that are inputs or cannot be written."""
    check_outputs(site.outputs, [])
    # The state needs no such guard: a file that is not one is never written.
    check_outputs([site.report, site.findings], [*site.inputs, *site.feed_files])


def with_outputs(site: Site, update: Update) -> Update:
    """Write the site's report and findings. A failure here holds up no event."""
    result, errors = update.result, list(update.errors)
    try:
        if site.report:
            result.to_html(site.report)
        if site.findings:
            said = save_findings(result, site.findings, site.crs, ids=update.ids)
            result = attrs.evolve(result, warnings=(*result.warnings, *said))
    except PipewardenError as error:
        errors.append(str(error))
    return attrs.evolve(update, result=result, errors=errors)


def watch_site(
    site: Site,
    handler: Handler | None,
    show: Callable[[Update], None] | None = None,
    progress: Progress | None = None,
) -> Update:
    """Do one run. Its events count as told only once `show` has returned."""
    check_files(site)
    with open_store(site.state) as store:
        try:
            update = advance(site, store, owed=handler is not None, progress=progress)
        except Exception:
            store.roll_back()
            deliver(store, handler)
            raise
        update = with_outputs(site, update)
        update = attrs.evolve(update, errors=[*update.errors, *deliver(store, handler)])
        if show:
            show(update)
        store.mark_shown(event.to_dict() for event in update.events)
    return update
