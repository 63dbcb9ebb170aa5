"""The example's two leaks, as simulated and as tracked."""

import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import pipewarden as pw

SIMULATED = [([14.6, 14.6, 38.4, 38.4], [0, 8, 8, 0]), ([21, 51, 70], [0, 6, 6])]


def draw(figure):
    """Draw from the findings of the example's result."""
    with tempfile.TemporaryDirectory() as name:
        pw.examples()["leak-tracking"].write(folder := Path(name))
        network = pw.load_network(folder / "suburb.inp")
        readings = pw.load_readings(folder / "readings.csv", sensors=folder / "sensors.csv")
    result = pw.detect(network, readings, "leak-tracker", baseline="2025-03-03..2025-03-10")

    def day(time):
        return (time - datetime(2025, 3, 3)) / timedelta(1)

    axes = figure.subplots()
    for number, line in enumerate(SIMULATED):
        axes.plot(*line, color="0.7", label=None if number else "simulated")
    for leak in (finding for finding in result.findings if finding.kind == "leak"):
        days = [day(time) for time in leak.details["times"]]
        label = f"tracked at {leak.details['refined_location']}"
        (line,) = axes.plot(days, leak.details["flows"], ".-", label=label)
        axes.axvline(day(leak.detected), color=line.get_color(), linestyle=":")
    axes.set(xlabel="Day; dotted lines mark the reports", ylabel="Flow (m³/h)", xlim=(7, 70))
    axes.legend(frameon=False, loc="lower right")
