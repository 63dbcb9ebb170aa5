"""The example district: its zones, and the pipes that hold its two leaks."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection

import pipewarden as pw


def draw(figure):
    """Map the zones beside the probability of each pipe."""
    with tempfile.TemporaryDirectory() as name:
        pw.examples()["district"].write(folder := Path(name))
        network = pw.load_network(folder / "district.inp")
        readings, baseline = (
            pw.load_readings(folder / f"{part}.csv", sensors=folder / "sensors.csv")
            for part in ("readings", "baseline")
        )
    result, layout = pw.detect(network, readings, baseline=baseline), network.layout
    xy = np.array([node.xy for node in layout.nodes])

    def at(ids):
        return xy[[layout.node_index[id_] for id_ in ids]].T

    zones, pipes = figure.subplots(1, 2)
    for axes, title in ((zones, "Zones"), (pipes, "Pipes to search")):
        axes.add_collection(LineCollection(xy[layout.ends], color="0.8", zorder=0))
        loggers = [c.at for c in readings.channels if c.quantity == "pressure"]
        axes.plot(*at(loggers), "ks", fillstyle="none", markersize=8, label="logger")
        axes.set(title=title, aspect="equal")
        axes.set_axis_off()
    for zone in result.details["zones"]:
        zones.plot(*at(zone["nodes"]), ".")
    ranked = [pipe for finding in result.findings for pipe in finding.details["pipes"]]
    lines = LineCollection(
        xy[layout.ends[[layout.link_index[pipe["id"]] for pipe in ranked]]],
        array=[100 * pipe["probability"] for pipe in ranked],
        cmap="plasma_r",
        linewidth=4,
    )
    figure.colorbar(pipes.add_collection(lines), label="Probability (%)", shrink=0.8)
    pipes.plot(*at(["J43", "J108"]), "kx", markersize=9, label="true leak")
    figure.legend(*pipes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
