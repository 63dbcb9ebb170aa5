"""The commands that judge readings: `check` and `detect`, and what `repair` shares."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pipewarden._cli import flags

if TYPE_CHECKING:
    from pipewarden._kernel.network import Network
    from pipewarden._kernel.readings import Readings
    from pipewarden._kernel.results import Result

_files = click.argument("files", nargs=-1, required=True, metavar="NETWORK READINGS...")
_fail = click.option("--fail-on-alarm", is_flag=True, help="Exit with 1 if something is found.")
judging_flags = flags.together(
    _files,
    flags.sensors,
    flags.window,
    flags.method,
    flags.json,
    flags.report,
    _fail,
    flags.model,
    flags.dialect,
)


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="NETWORK [READINGS...]")
@click.option("--write-sensors", metavar="FILE", help="Draft a sensors table from the tags.")
@flags.together(flags.sensors, flags.json, flags.model, flags.dialect)
def check(
    files: tuple[str, ...],
    sensors: str | None,
    write_sensors: str | None,
    as_json: bool,
    model_set: dict[str, str],
    **dialect: Any,
) -> None:
    """Show how the files are understood, and every problem in them."""
    from pipewarden import terminal
    from pipewarden._api import checking, loading
    from pipewarden._cli import inputs
    from pipewarden._report import wording

    network, tables = inputs.network_and_tables(files, model_set)
    dialect = inputs.given(dialect)
    channels = loading.load_sensors(sensors, **dialect) if sensors else None
    readings = loading.load_readings(tables, channels, **dialect) if tables else None
    if write_sensors:
        _write_draft(write_sensors, network, readings, [*files, sensors], as_json)
        return
    inspection = checking.check(network, readings, channels)
    if as_json:
        terminal.print_json(inspection.to_dict())
    else:
        terminal.print_table(wording.values_table(network.name, inspection.summary), header=False)
        terminal.print_table(wording.compact("Sensors", inspection.sensors))
    terminal.warn(inspection.warnings)


def _write_draft(
    path: str, network: Network, readings: Readings | None, inputs: list[str | None], as_json: bool
) -> None:
    from pipewarden import terminal
    from pipewarden._api import checking, drafting, saving
    from pipewarden._files.writing import check_outputs
    from pipewarden._kernel.channel import sensor_rows
    from pipewarden._kernel.errors import InputError
    from pipewarden._report import wording

    check_outputs([path], inputs)
    if readings is None:
        raise InputError("a sensors table is drafted from readings, and none were given.")
    if Path(path).exists():
        raise InputError(
            "is already there, and may hold your corrections. Name another file.", path
        )
    draft = drafting.draft_sensors(network, readings)
    saving.save_sensors(draft, path)
    advice = (
        f"{path} is a draft: check each row, fill in what is empty, and delete what is no sensor."
    )
    inspection = checking.Inspection({}, sensor_rows(draft), [*readings.warnings, advice])
    if as_json:
        terminal.print_json(inspection.to_dict())
    else:
        terminal.print_table(wording.compact("Sensors", inspection.sensors))
    terminal.warn(inspection.warnings)
    terminal.wrote(path)


def load_arguments(
    *,
    files: tuple[str, ...],
    sensors: str | None,
    baselines: tuple[str, ...],
    outputs: list[str | None],
    method: str | None,
    options: dict[str, str],
    model_set: dict[str, str],
    **rest: Any,
) -> dict[str, Any]:
    """Load the files, and return the arguments that `detect` and `repair` share."""
    from pipewarden._api.loading import load_readings
    from pipewarden._cli import inputs
    from pipewarden._files.writing import check_outputs
    from pipewarden._kernel.errors import InputError

    check_outputs(outputs, [*files, *baselines, sensors])
    arguments = {key: rest.pop(key) for key in ("start", "end", "pfa", "seed")}
    network, tables = inputs.network_and_tables(files, model_set)
    if not tables:
        raise InputError("no file of readings was given after the network.")
    dialect = inputs.given(rest)
    return {
        "network": network,
        "readings": load_readings(tables, sensors, **dialect),
        "baseline": inputs.load_baselines(baselines, sensors, dialect),
        "method": method,
        **arguments,
        **inputs.method_options(options),
    }


def _with_suspicions(result: Result) -> Result:
    """Add what `check` would have pointed out, since few run it first."""
    import attrs

    from pipewarden._api.plausibility import suspicions

    case = result.case
    doubts = suspicions(case.network, case.readings) if case and result.alarm else []
    return attrs.evolve(result, warnings=(*result.warnings, *doubts))


@click.command()
@judging_flags
@flags.findings
def detect(
    as_json: bool,
    report: str | None,
    fail_on_alarm: bool,
    findings: str | None,
    crs: str | None,
    **given: Any,
) -> None:
    """Find leaks, wrong valve states and faulty sensors.

    Leave NETWORK out for a method that needs no model.
    """
    from pipewarden import terminal
    from pipewarden._api import detection, findings_files

    arguments = load_arguments(outputs=[report, findings], **given)
    findings_files.check_findings(findings, crs, arguments["network"])
    with terminal.progress_bar() as progress:
        result = detection.detect(**arguments, progress=progress)
    result = _with_suspicions(result)
    try:
        terminal.warn(result.warnings)
        if as_json:
            terminal.print_json(result.to_dict())
        else:
            terminal.print_result(result)
    finally:  # The files are written even if the output's reader has gone.
        if report:
            result.to_html(report)
        if findings:
            terminal.warn(findings_files.save_findings(result, findings, crs))
    terminal.wrote(report, findings)
    if fail_on_alarm and result.alarm:
        raise click.exceptions.Exit(1)
