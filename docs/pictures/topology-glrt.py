"""The example's ring main, and how its pressures fit the believed and the changed valves."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection

import pipewarden as pw


def draw(figure):
    """Map the valve that is found, beside each gauge's misfit with and without its change."""
    with tempfile.TemporaryDirectory() as name:
        pw.examples()["wrong-valve"].write(folder := Path(name))
        ring = pw.load_network(folder / "network.toml")
        readings = pw.load_readings(folder / "readings.csv", folder / "sensors.csv")
    believed = pw.detect(ring, readings, "topology-glrt", search="none")
    changed = pw.detect(ring, readings, "topology-glrt")
    (finding,), layout, (plan, bars) = changed.findings, ring.layout, figure.subplots(1, 2)
    xy = np.array([node.xy for node in layout.nodes])
    gauges = [channel for channel in readings.channels if channel.quantity == "pressure"]
    plan.add_collection(LineCollection(xy[layout.ends], color="0.7"))
    plan.plot(*xy[layout.ends[layout.link_index[finding.location]]].T, "C3", linewidth=4)
    for gauge in gauges:
        x, y = xy[layout.node_index[gauge.at]]
        plan.plot(x, y, "ko")
        plan.text(x, 1.5 * y, gauge.at, ha="center", va="center")
    plan.set(title=f"{finding.location} is {finding.note}", ylim=(-12e3, 12e3))
    plan.set_axis_off()
    columns, places = [readings.index(gauge.id) for gauge in gauges], np.arange(len(gauges))
    for shift, result, label in ((-0.2, believed, "as believed"), (0.2, changed, "as changed")):
        misfit = (readings.in_si(ring).values - result.estimate).mean(axis=0)[columns] / 1e5
        bars.bar(places + shift, misfit, 0.4, label=label)
    bars.set_xticks(places, [gauge.at for gauge in gauges])
    bars.axhline(0, color="black", linewidth=0.5)
    bars.set(ylabel="mean reading less best fit (bar)")
    bars.legend(frameon=False)
