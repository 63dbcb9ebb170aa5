"""Five loggers on a simulated town, the leaks that they detect, and the gain from each."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection

import pipewarden as pw
from pipewarden.figures import Plot
from pipewarden.towns import generated_town


def draw(figure):
    """Draw the map beside the curve of gains."""
    with tempfile.TemporaryDirectory() as folder:
        network = pw.load_network(generated_town("gravity", 1, 8).write(Path(folder, "town.inp")))
    plan, layout = pw.place(network, "leak-loggers", budget=5), network.layout
    (left, right), xy = figure.subplots(1, 2), np.array([node.xy for node in layout.nodes])
    smallest = plan.details["detectable_leaks"]
    ends = layout.ends[[layout.link_index[pipe] for pipe in smallest]]
    pipes = left.add_collection(LineCollection(xy[ends], array=list(smallest.values())))
    figure.colorbar(pipes, label=f"detectable leak, {plan.details['unit']}")
    for rank, logger in enumerate(plan.sensors, 1):
        box = {"boxstyle": "circle", "fc": "white"}
        left.text(*xy[layout.node_index[logger.at]], rank, ha="center", va="center", bbox=box)
    left.autoscale()
    left.set_aspect("equal")
    left.set_axis_off()
    plot = next(one for one in plan.figures if isinstance(one, Plot))
    right.plot(plot.series[0].x, plot.series[0].y, "o-")
    right.set(xlabel="loggers", ylabel="km of pipe to search", ylim=0)
