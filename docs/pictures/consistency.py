"""The example's falsified level, and how far the readings disagree with the hydraulics."""

import tempfile
from pathlib import Path

import pipewarden as pw


def draw(figure):
    """Draw from the estimate and the figure of the example's result."""
    with tempfile.TemporaryDirectory() as name:
        pw.examples()["tampering"].write(folder := Path(name))
        network = pw.load_network(folder / "village.inp")
        readings = pw.load_readings(folder / "readings.csv", sensors=folder / "sensors.csv")
    result = pw.detect(network, readings, "consistency", baseline="2025-03-03..2025-03-10")
    judged, (plot,) = result.case.readings, result.figures
    days = (judged.times - readings.times[0]) / 86_400

    left, right = figure.subplots(1, 2)
    left.plot(days, judged["level"], label="read")
    left.plot(days, result.estimate[:, judged.index("level")], "--", label="estimated")
    left.set(xlim=(7, 10), xlabel="Day", ylabel="Level of the tower (m)")
    left.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    right.semilogy(days, plot.series[0].y, linewidth=0.8)
    right.axhline(1, color="0.4", linestyle="--")
    for start, end in plot.spans:
        edges = [(time - readings.times[0]) / 86_400 for time in (start, end)]
        right.axvspan(*edges, color="tab:red", alpha=0.12)
    right.set(xlabel="Day; findings are shaded", ylabel="Worst check over its alarm level")
