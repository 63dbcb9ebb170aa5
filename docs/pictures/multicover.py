"""Six sensors in the example's town, placed for good pairs alone and by the default."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection

import pipewarden as pw


def draw(figure):
    """Map both layouts, with the pipes that no sensor hears."""
    with tempfile.TemporaryDirectory() as name:
        pw.examples()["burst-placement"].write(Path(name))
        town = pw.load_network(Path(name) / "town.inp")
    layout = town.layout
    xy = np.array([node.xy for node in layout.nodes])
    for axes, objective in zip(figure.subplots(1, 2), ("pairs", "balanced"), strict=True):
        plan = pw.place(town, "multicover", budget=6, thresholds=600, objective=objective)
        unheard = np.isin([link.id for link in layout.links], plan.details["pipes"]["unheard"])
        for chosen, colour, label in ((~unheard, "C0", "heard"), (unheard, "0.8", "unheard")):
            axes.add_collection(LineCollection(xy[layout.ends[chosen]], color=colour, label=label))
        sensors = [layout.node_index[sensor.at] for sensor in plan.sensors]
        axes.plot(*xy[sensors].T, "C1o", label="sensor")
        figures = "{good:.0%} good pairs, {unheard:.0%} unheard".format_map(plan.metrics)
        axes.set(title=f"objective={objective}\n{figures}", aspect="equal")
        axes.set_axis_off()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
