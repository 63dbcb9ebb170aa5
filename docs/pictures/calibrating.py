"""A logger of a simulated town with aged pipes, against the model before and after."""

import re
import tempfile
from pathlib import Path

import pipewarden as pw
from pipewarden.figures import Plot
from pipewarden.towns import generated_town


def draw(figure):
    """Plot the logger that fitted worst, on the two days that were not fitted."""
    with tempfile.TemporaryDirectory() as folder:
        model = generated_town("gravity", 1).write(Path(folder, "model.inp"))
        aged = re.sub(r"(\d+) 0 Open", lambda c: f"{0.75 * int(c[1])} 0 Open", model.read_text())
        (real := Path(folder, "real.inp")).write_text(aged)
        readings = pw.simulate(
            pw.load_network(real), duration="6d", model_error=0.3, demand_noise=0.05
        )
        found = pw.calibrate(pw.load_network(model), readings, end="4d")
    axes, plot = figure.subplots(), next(one for one in found.figures if isinstance(one, Plot))
    for series, style in zip(plot.series, (".k", "--", "-"), strict=True):
        axes.plot(series.x, series.y, style, label=series.name)
    axes.set(xlabel="hours", ylabel=f"{plot.title}, {plot.y_label}")
    axes.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
