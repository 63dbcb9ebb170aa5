"""The command `repair`."""

from __future__ import annotations

from typing import Any

import click

from pipewarden._cli.judging import judging_flags, load_arguments


@click.command()
@click.option("-o", "--output", required=True, metavar="FILE", help="The repaired readings.")
@click.option("--accommodator", metavar="NAME", help="Each detector has a default.")
@click.option("--replace-all", is_flag=True, help="Also replace readings that a leak may explain.")
@judging_flags
def repair(
    output: str,
    accommodator: str | None,
    replace_all: bool,
    as_json: bool,
    report: str | None,
    fail_on_alarm: bool,
    **given: Any,
) -> None:
    """Write the readings with faulty values replaced and marked."""
    from pipewarden import terminal
    from pipewarden._api import repairing

    with terminal.progress_bar() as progress:
        arguments = load_arguments(outputs=[output, report], **given)
        repaired = repairing.repair(
            **arguments, accommodator=accommodator, replace_all=replace_all, progress=progress
        )
    repaired.save(output)
    try:
        terminal.warn(repaired.result.warnings)
        if as_json:
            terminal.print_json(repaired.to_dict())
        else:
            terminal.print_result(repaired.result)
            click.echo(f"\n{repaired.summary()}")
    finally:  # The files are written even if the output's reader has gone.
        if report:
            repaired.to_html(report)
    terminal.wrote(output, report)
    if fail_on_alarm and repaired.result.alarm:
        raise click.exceptions.Exit(1)
