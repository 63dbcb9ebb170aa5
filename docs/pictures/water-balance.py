"""The example's burst in its band, and the night flows of a leaking and a sound district."""

import tempfile
from pathlib import Path

import pipewarden as pw


def draw(figure):
    """Draw from the figures of the example's result."""
    with tempfile.TemporaryDirectory() as folder:
        pw.examples()["district-inflows"].write(Path(folder))
        readings = pw.load_readings(Path(folder) / "inflows.csv")
    plots = {plot.title: plot for plot in pw.detect(None, readings).figures}

    def days(times):
        return (times - readings.times[0]) / 86_400

    left, right = figure.subplots(1, 2)
    (flow,), (band,) = plots["Flow into Market"].series, plots["Flow into Market"].bands
    left.fill_between(days(band.x), band.low, band.high, color="0.85", label="expected")
    left.plot(days(flow.x), flow.y, linewidth=0.8, label="Market")
    left.set(xlim=(22, 27), xlabel="Day", ylabel="Inflow (L/s)", title="A burst")
    left.legend(frameon=False, loc="upper left")
    for name in ("Harbour", "Meadows"):
        plot = plots[f"Night flow of {name}"]
        right.plot(days(plot.series[0].x), plot.series[0].y, ".-", markersize=3, label=name)
        for start, end in plot.spans:
            right.axvspan(days(start), days(end), color="tab:red", alpha=0.12, label="finding")
    right.set(xlabel="Day", ylabel="Night flow (L/s)", title="A heat wave, and then a leak")
    right.legend(frameon=False, loc="upper left")
