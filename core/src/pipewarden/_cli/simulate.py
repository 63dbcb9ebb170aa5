"""The command `simulate`."""

from __future__ import annotations

from typing import Any

import click

from pipewarden._cli import flags


@click.command()
@click.argument("network")
@click.option("-o", "--output", required=True, metavar="READINGS", help="The file to write.")
@flags.sensors
@click.option("--write-sensors", metavar="FILE", help="Also write the table of the sensors used.")
@click.option("--from", "start", metavar="TIME", help="A date; else times are elapsed seconds.")
@click.option(
    "--to", "--duration", "duration", metavar="TIME", help="A date, or a span such as 7d."
)
@click.option("--step", metavar="TIME", help="Time between readings, such as 15min.")
@click.option(
    "--leak",
    "leaks",
    multiple=True,
    metavar="AT=FLOW[,...]",
    help="As in p7=2L/s,start=3d; also end, growth and area.",
)
@flags.pairs("--valve", "valves", metavar="ID=open|closed", text="A valve's real state.")
@click.option(
    "--fault",
    "faults",
    multiple=True,
    metavar="SENSOR=KIND[,...]",
    help="bias, drift, freeze, noise or dropout, as in n1=bias,size=0.5,start=1d,end=2d.",
)
@click.option("--model-error", default=0.0, metavar="SHARE", help="How far off the model is.")
@click.option("--demand-noise", default=0.0, metavar="SHARE", help="How much demands wander.")
@click.option("--inflows", metavar="FILE", help="Measured inflows for the demands to follow.")
@click.option("--inflows-from", metavar="TIME", help="Where to start in them; else a random week.")
@click.option("--regions", type=int, metavar="N", help="How many of their columns to use.")
@click.option(
    "--demand-shift",
    "demand_shifts",
    multiple=True,
    metavar="SHARE[,...]",
    help="Everyone draws more, as in 10%,start=14d,end=21d.",
)
@click.option("--quiet", is_flag=True, help="Leave a pipe at rest, for a baseline.")
@click.option("--noise/--no-noise", default=True, help="Without noise, write the true values.")
@flags.seed
@click.option("--model-seed", type=int, metavar="N", help="Seed of the model error alone.")
@flags.model
def simulate(
    network: str,
    output: str,
    sensors: str | None,
    write_sensors: str | None,
    model_set: dict[str, str],
    **scenario: Any,
) -> None:
    """Write readings with leaks, valve changes or sensor faults."""
    from pipewarden import terminal
    from pipewarden._api import loading, saving, simulating
    from pipewarden._files.writing import check_outputs

    check_outputs([output, write_sensors], [network, sensors, scenario["inflows"]])
    model = loading.load_network(network, **model_set)
    readings = simulating.simulate(model, sensors, **scenario)
    saving.save_readings(readings, output)
    if write_sensors:
        saving.save_sensors(readings.channels, write_sensors)
    terminal.warn([*model.assumptions(), *readings.warnings])
    if not (sensors or write_sensors):
        terminal.warn(["The model's usual sensors were used; --write-sensors FILE lists them."])
    click.echo(f"Simulated {len(readings.channels)} sensors, {readings.extent()}.")
    if readings.scenario and (followed := readings.scenario.consumption):
        click.echo(f"Demands follow {', '.join(followed.columns)} from {followed.start}.")
    terminal.wrote(output, write_sensors)
