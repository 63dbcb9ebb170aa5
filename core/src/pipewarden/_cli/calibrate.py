"""The command `calibrate`."""

from __future__ import annotations

from typing import Any

import click

from pipewarden._cli import flags


@click.command()
@click.argument("network")
@click.argument("readings", nargs=-1, required=True)
@click.option("-o", "--output", metavar="FILE.inp", help="Write the calibrated model.")
@click.option("--write-sensors", metavar="FILE", help="Write the sensors table with the offsets.")
@click.option("--from", "start", metavar="TIME", help="Fit from this time on.")
@click.option("--to", "end", metavar="TIME", help="Fit up to, but not including, this time.")
@flags.together(flags.sensors, flags.json, flags.report, flags.model, flags.dialect)
def calibrate(
    network: str,
    readings: tuple[str, ...],
    output: str | None,
    write_sensors: str | None,
    start: str | None,
    end: str | None,
    sensors: str | None,
    as_json: bool,
    report: str | None,
    model_set: dict[str, str],
    **dialect: Any,
) -> None:
    """Fit a model's roughness and demands, and the loggers' offsets.

    The result is tested on the readings outside --from and --to, or else on the last quarter of
    the days, which is then not fitted.
    """
    from pipewarden import terminal
    from pipewarden._api import calibrating, loading, saving
    from pipewarden._cli import inputs
    from pipewarden._files.writing import check_outputs

    check_outputs([output, write_sensors, report], [network, *readings, sensors])
    model = loading.load_network(network, **model_set)
    record = loading.load_readings(list(readings), sensors, **inputs.given(dialect))
    with terminal.progress_bar() as progress:
        found = calibrating.calibrate(model, record, start=start, end=end, progress=progress)
    if output:
        found.save(output)
    if write_sensors:
        saving.save_sensors(found.sensors, write_sensors)
    if report:
        found.to_html(report)
    terminal.warn(found.warnings)
    if as_json:
        terminal.print_json(found.to_dict())
    else:
        headline, subline, tables = found.summary()
        terminal.print_headline(headline, subline)
        for table in tables:
            terminal.print_table(table)
    terminal.wrote(output, write_sensors, report)
