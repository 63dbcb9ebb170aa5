"""How the chance of seeing each wrong valve of Network 1 grows with the observations."""

import tempfile
from pathlib import Path

import pipewarden as pw
from pipewarden.figures import Plot


def draw(figure):
    """Plot the forecast of `detectable` for the sensors of Wang and Blum."""
    with tempfile.TemporaryDirectory() as name:
        pw.examples()["study-topology-glrt"].write(folder := Path(name))
        network = pw.load_network(folder / "network.toml")
        plan = pw.place(network, "detectable", sensors=folder / "sensors.csv", budget=0)
    axes, (plot,) = figure.subplots(), (one for one in plan.figures if isinstance(one, Plot))
    for series in plot.series:
        change = plan.details["changes"][series.name]["change"]
        axes.plot(series.x, series.y, label=f"{series.name} {change}")
    axes.set(xscale="log", xlabel=plot.x_label, ylabel=plot.y_label)
    axes.legend(frameon=False)
