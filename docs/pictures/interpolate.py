"""A gap on the example pipeline."""

import tempfile
from pathlib import Path

import attrs
import numpy as np
from matplotlib.figure import Figure

import pipewarden as pw
from pipewarden_enkf_fdia.example import EXAMPLE


def draw(figure: Figure) -> None:
    """Draw the inlet's flow, and both replacements for two hours of it."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        EXAMPLE.write(folder)
        model = pw.load_network(folder / "pipeline.toml")
        readings = pw.load_readings(folder / "readings.csv", sensors=folder / "sensors.csv")
    readings = readings.rows(slice(240))
    values, hours, axes = readings.values.copy(), readings.times / 3600, figure.subplots()
    values[90:210, readings.index("m0")] = np.nan
    axes.plot(hours, readings["m0"], ".", color="0.7", label="readings, withheld from 1.5 to 3.5 h")
    for name in ("interpolate", "reconstruct"):
        repair = pw.repair(model, attrs.evolve(readings, values=values), accommodator=name)
        axes.plot(hours[90:210], repair.readings["m0"][90:210], label=name)
    axes.set(xlabel="Hours", ylabel="Inlet flow (kg/s)")
    axes.legend(frameon=False)
