"""Each node's correlation with the residuals of one simulated leak."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection

import pipewarden as pw
from pipewarden.analysis import ErrorModel, Residuals

LEAK = "J60"


def draw(figure):
    """Colour the district's nodes by their correlation, and mark the leak and the loggers."""
    with tempfile.TemporaryDirectory() as name:
        pw.examples()["district"].write(folder := Path(name))
        network = pw.load_network(folder / "district.inp")
        sensors = pw.load_sensors(folder / "sensors.csv")
    field = {"model_error": 0.1, "demand_noise": 0.1, "model_seed": 0}
    baseline = pw.simulate(network, sensors, **field, seed=1)
    readings = pw.simulate(network, sensors, start="7 d", leaks=[f"{LEAK}=0.3 L/s"], **field)
    residuals = Residuals.of(pw.Case(network, readings.in_si(network), baseline.in_si(network)))
    evidence = ErrorModel.learn(residuals).evidence()
    signatures = evidence.whiten(residuals.jacobian.demand)
    lengths = np.linalg.norm(signatures, axis=0) * np.linalg.norm(evidence.values)
    correlations = evidence.values @ signatures / np.maximum(lengths, 1e-300)

    layout, axes = network.layout, figure.subplots()
    xy = np.array([node.xy for node in layout.nodes])
    axes.add_collection(LineCollection(xy[layout.ends], colors="#bbbbbb", zorder=0))
    dots = axes.scatter(*xy.T, c=correlations, s=24, cmap="viridis_r", vmin=0, vmax=1)
    loggers = [layout.node_index[s.at] for s in sensors if s.quantity == "pressure"]
    axes.plot(*xy[loggers].T, "s", ms=9, mfc="none", color="black", label="logger")
    axes.plot(*xy[layout.node_index[LEAK]], "o", ms=13, mfc="none", color="red", label="leak")
    axes.set_aspect("equal")
    axes.axis("off")
    figure.legend(frameon=False, loc="outside left upper")
    figure.colorbar(dots, label="correlation")
