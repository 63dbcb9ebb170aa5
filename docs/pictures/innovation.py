"""A leak on the example pipeline."""

import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import pipewarden as pw
from pipewarden_enkf_fdia.example import EXAMPLE


def draw(figure: Figure) -> None:
    """Draw the imbalance, and the probability of the place early and late."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        EXAMPLE.write(folder)
        model = pw.load_network(folder / "pipeline.toml")
        sensors = pw.load_sensors(folder / "sensors.csv")
    leak = pw.Leak("35000", flow=3.0, start=3 * 3600.0)
    readings = pw.simulate(model, sensors, duration="9 h", leaks=[leak], model_error=0.05)
    left, right = figure.subplots(1, 2)
    for hours in (4, 9):
        result = pw.detect(model, readings, end=hours * 3600.0)
        place, imbalance = (plot.series[0] for plot in result.figures[:2])
        right.plot(place.x, place.y, label=f"after {hours - 3} h")
    right.axvline(35, color="black", linestyle=":", label="the leak")
    right.set(xlabel="Distance from the inlet (km)", ylabel="Probability (% per km)")
    left.plot(imbalance.x / 3600, imbalance.y)
    left.axvline(3, color="black", linestyle=":", label="the leak opens")
    left.axvline(result.findings[0].detected / 3600, color="tab:red", label="alarm")
    left.set(xlabel="Hours", ylabel="Imbalance less line pack (kg/s)")
    left.legend(frameon=False, loc="lower right")
    right.legend(frameon=False)
