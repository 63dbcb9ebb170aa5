"""The `watch` command."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pipewarden._cli import flags
from pipewarden._cli.judging import judging_flags
from pipewarden._kernel.errors import InputError, PipewardenError, printable

if TYPE_CHECKING:
    from pipewarden._watch.overview import FleetUpdate
    from pipewarden._watch.site import Site
    from pipewarden._watch.update import Update

_OF_A_FLEET = {"files", "every", "on_event", "workers", "scheduler", "end"}
_OF_A_FLEET |= {"as_json", "report", "findings", "crs", "fail_on_alarm"}


@click.command()
@click.option("--state", metavar="FILE", help="Where the watch remembers; made on the first run.")
@click.option("--every", metavar="SPAN", help="Keep going, and look this often, such as 15min.")
@click.option("--on-event", metavar="COMMAND", help="Gets each event as JSON on standard input.")
@click.option("--window", metavar="SPAN", help="What a detector that cannot resume looks back on.")
@click.option("--silence", metavar="SPAN", help="No readings for this long is an event [2d].")
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Processes for a fleet.")
@click.option("--scheduler", metavar="ADDRESS", help="The Dask cluster for a fleet.")
@judging_flags
@flags.findings
@click.pass_context
def watch(
    context: click.Context,
    /,
    every: str | None,
    on_event: str | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    fail_on_alarm: bool,
    **given: Any,
) -> None:
    """Judge the readings that are new, and report what has changed.

    READINGS are files, folders or patterns such as "exports/*.csv". Leave NETWORK out for a method
    that needs no model. For many sites, give only a fleet file: pipewarden watch FLEET.toml.
    """
    from pipewarden import terminal
    from pipewarden._watch.delivery import as_handler
    from pipewarden._watch.site import span_of

    pause = None if every is None else span_of(every, "--every")
    handler, files = as_handler(on_event), given["files"]
    run: Callable[..., Update | FleetUpdate]
    if len(files) == 1 and files[0].casefold().endswith(".toml"):
        from pipewarden._watch.fleet import run_fleet

        _refuse_flags_of_a_site(context)
        run = partial(run_fleet, files[0], given["end"], workers, scheduler, handler)
        run = partial(run, **{name: given[name] for name in ("report", "findings", "crs")})
        show: Callable[..., None] = _show_fleet
    else:
        from pipewarden._watch.watching import watch_site

        if workers or scheduler:
            raise InputError("--workers and --scheduler are for a fleet file.")
        run, show = partial(watch_site, _site(**given), handler), _show_site
    show = _Teller(show, as_json, pause is not None, (given["report"], given["findings"]))

    def once() -> int:
        with terminal.progress_bar() as progress:
            update = run(show=show, progress=progress)
        new = any(event.change == "new" for event in update.events)
        return 2 if update.errors else int(fail_on_alarm and new)

    context.exit(once() if pause is None else _repeat(once, pause))


def _repeat(once: Callable[[], int], pause: float) -> int:
    """Run until an alarm is to end it. Only a failure of the first run is taken for a mistake."""
    started = time.monotonic()
    status = once()
    while status != 1:
        time.sleep(pause - (time.monotonic() - started) % pause)
        try:
            status = once()
        except BrokenPipeError:
            raise
        except Exception as error:
            kind = "" if isinstance(error, PipewardenError) else f"{type(error).__name__}: "
            _print_errors([f"{kind}{error}"])
    return status


def _refuse_flags_of_a_site(context: click.Context) -> None:
    for flag in context.command.params:
        source = context.get_parameter_source(flag.name or "")
        if source is click.core.ParameterSource.COMMANDLINE and flag.name not in _OF_A_FLEET:
            raise InputError(f"{flag.opts[0]} is set for each site, in the fleet file.")


def _site(
    *,
    files: Sequence[str],
    state: str | None,
    baselines: Sequence[str],
    options: dict[str, str],
    model_set: dict[str, str],
    silence: str | None,
    **rest: Any,
) -> Site:
    from pipewarden._api.findings_files import check_findings
    from pipewarden._api.loading import readers_for
    from pipewarden._cli import inputs
    from pipewarden._watch.exports import names_readings
    from pipewarden._watch.site import DEFAULT_SILENCE, Site

    if state is None:
        raise InputError("name a file for the watch to remember in, as in --state town.sqlite.")
    check_findings(rest["findings"], rest["crs"])
    network = None if names_readings(files[0]) and not readers_for(files[0]) else files[0]
    if network and len(files) == 1:
        raise InputError("no file of readings was given after the network.")
    same = (
        "sensors",
        "method",
        "start",
        "end",
        "pfa",
        "seed",
        "window",
        "report",
        "findings",
        "crs",
    )
    return Site(
        state=state,
        name=Path(state).stem,
        network=network,
        readings=files[1:] if network else files,
        baseline=baselines,
        options=inputs.method_options(options),
        model_options=model_set,
        silence=silence or DEFAULT_SILENCE,
        **{name: rest.pop(name) for name in same},
        dialect=inputs.given(rest),
    )


class _Teller:
    """Prints updates. When `repeating`, JSON takes a line for each, and text skips idle runs."""

    def __init__(
        self, show: Callable[..., None], as_json: bool, repeating: bool, outputs: Sequence[str]
    ) -> None:
        self.show, self.as_json, self.repeating = show, as_json, repeating
        self.outputs = outputs
        self.last: object = None

    def __call__(self, update: Update | FleetUpdate) -> None:
        import json

        from pipewarden import terminal

        sites = getattr(update, "sites", [update])
        standing = [(site.until, site.errors) for site in sites]
        idle = standing == self.last and not update.events
        self.last = standing
        if self.as_json:
            indent = None if self.repeating else 2
            click.echo(json.dumps(update.to_dict(), indent=indent, allow_nan=False))
        if not idle:
            self.show(update, as_text=not self.as_json)
            terminal.wrote(*(name for name in self.outputs if name and Path(name).exists()))
            _print_errors(update.errors)


def _print_errors(errors: Sequence[str]) -> None:
    for error in errors:
        click.echo(printable(f"Error: {error}"), err=True)


def _show_site(update: Update, as_text: bool) -> None:
    from pipewarden import terminal
    from pipewarden._report import wording
    from pipewarden._watch import overview

    terminal.warn(update.result.warnings)
    if as_text:
        result = update.result
        subline = wording.assurance(result) if result.case else result.inconclusive or ""
        terminal.print_headline(overview.news([update]), subline)
        terminal.print_table(overview.events_table([update]))
        terminal.print_table(overview.open_table([update]))


def _show_fleet(fleet: FleetUpdate, as_text: bool) -> None:
    from pipewarden import terminal
    from pipewarden._watch import overview

    terminal.warn(f"{site.site}: {text}" for site in fleet.sites for text in site.result.warnings)
    terminal.warn(fleet.warnings)
    if as_text:
        terminal.print_headline(overview.headline(fleet), overview.news(fleet.sites))
        terminal.print_table(overview.events_table(fleet.sites))
        terminal.print_table(overview.open_table(fleet.sites))
