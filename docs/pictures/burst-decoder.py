"""The example's outputs on the map, with the burst and the liar that the decoder names."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection

import pipewarden as pw


def draw(figure):
    """Write each sensor's last output at its place."""
    with tempfile.TemporaryDirectory() as name:
        pw.examples()["burst-decoding"].write(folder := Path(name))
        town = pw.load_network(folder / "town.inp")
        readings = pw.load_readings(folder / "readings.csv", folder / "sensors.csv")
    burst, liar = pw.detect(town, readings).findings
    layout, axes = town.layout, figure.subplots()
    xy = np.array([node.xy for node in layout.nodes])
    axes.add_collection(LineCollection(xy[layout.ends], color="0.8"))
    ends = xy[layout.ends[layout.link_index[burst.location]]]
    axes.plot(*ends.T, "C3", linewidth=5, label=f"the burst, found in {burst.location}")
    for sensor, output in zip(readings.channels, readings.values[-1], strict=True):
        lying = sensor.id == liar.location
        x, y = xy[layout.node_index[sensor.at]]
        label = "the sensor found to lie" if lying else None
        axes.plot(x, y, "o", color="C1" if lying else "lightblue", markersize=13, label=label)
        axes.text(x, y, f"{output:g}", ha="center", va="center")
    axes.set(aspect="equal", title="Outputs: 1 within 500 m, 2 within 1000 m, 0 for silence")
    axes.set_axis_off()
    figure.legend(loc="outside right center", frameon=False)
