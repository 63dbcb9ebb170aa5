"""A biased gauge on the example pipeline."""

import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import pipewarden as pw
from pipewarden_enkf_fdia.example import EXAMPLE


def draw(figure: Figure) -> None:
    """Draw the gauge's readings, their flags and the global filter's estimate."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        EXAMPLE.write(folder)
        model = pw.load_network(folder / "pipeline.toml")
        readings = pw.load_readings(folder / "readings.csv", sensors=folder / "sensors.csv")
    readings = readings.rows(slice(240))
    result = pw.detect(model, readings, "mm-sfdia")
    k, hours, axes = readings.index("p70"), readings.times / 3600, figure.subplots()
    for flagged, label, colour in ((False, "readings", "0.6"), (True, "flagged", "tab:red")):
        rows = result.flags[:, k] == flagged
        axes.plot(hours[rows], readings["p70"][rows], ".", color=colour, label=label)
    axes.plot(hours, result.estimate[:, k] / 1e5, label="global filter")
    axes.set(xlabel="Hours", ylabel="Pressure at 70 km (bar)")
    axes.legend(frameon=False)
