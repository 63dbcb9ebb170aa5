"""Detection rates from the bundled study of wrong valves, with their intervals."""

import tempfile
from pathlib import Path

import attrs
import pandas as pd

import pipewarden as pw
from pipewarden_study.api import read_study, run_study


def draw(figure):
    """Plot each scenario along the sweep."""
    with tempfile.TemporaryDirectory() as name:
        pw.examples()["study-topology-glrt"].write(Path(name))
        study = attrs.evolve(read_study(Path(name) / "study.toml", trials=30), roc=())
        rows = pd.json_normalize(run_study(study, workers=1).detectors)
    axes = figure.subplots()
    for scenario, own in rows.groupby("scenario"):
        counts = own["sweep.observations"]
        axes.plot(counts, own["detection_rate"], "o-", label=f"valves {scenario}")
        axes.fill_between(counts, own["detection_low"], own["detection_high"], alpha=0.12)
    axes.set(xlabel="observations", ylabel="detection rate, with its 95 % interval")
    axes.legend(frameon=False, loc="lower right")
