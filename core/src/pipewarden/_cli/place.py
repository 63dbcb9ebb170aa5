"""The command `place`."""

from __future__ import annotations

from typing import Any

import click

from pipewarden._cli import flags


@click.command()
@click.argument("network")
@click.option("--budget", type=int, metavar="N", help="The most sensors to add.")
@click.option("-o", "--output", metavar="SENSORS", help="Write the sensors table.")
@click.option("--sensors", metavar="FILE", help="Sensors already installed.")
@click.option("--candidates", metavar="FILE", help="The only sensors that may be added.")
@flags.together(flags.method, flags.json, flags.report, flags.model)
def place(
    network: str,
    output: str | None,
    options: dict[str, str],
    as_json: bool,
    report: str | None,
    model_set: dict[str, str],
    **survey: Any,
) -> None:
    """Say where sensors should go, or how good a layout is."""
    from pipewarden import terminal
    from pipewarden._api import loading, placing, saving
    from pipewarden._cli import inputs
    from pipewarden._files.writing import check_outputs

    check_outputs([output, report], [network, survey["sensors"], survey["candidates"]])
    model = loading.load_network(network, **model_set)
    with terminal.progress_bar() as progress:
        plan = placing.place(model, **survey, **inputs.method_options(options), progress=progress)
    try:
        terminal.warn(plan.warnings)
        if as_json:
            terminal.print_json(plan.to_dict())
        else:
            terminal.print_plan(plan)
    finally:  # The files are written even if the output's reader has gone.
        if output:
            saving.save_sensors(plan.sensors, output)
        if report:
            plan.to_html(report)
    terminal.wrote(output, report)
