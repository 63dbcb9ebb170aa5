"""The example's traces, and the score that they give along the pipe."""

import tempfile
from pathlib import Path

import pipewarden as pw


def draw(figure):
    """Draw one test beside the evidence for a hole at each place."""
    with tempfile.TemporaryDirectory() as name:
        pw.examples()["water-hammer"].write(folder := Path(name))
        files = [folder / "test_1.csv", folder / "test_2.csv"], folder / "quiet.csv"
        tests, quiet = (pw.load_readings(file, folder / "sensors.csv") for file in files)
        result = pw.detect(pw.load_network(folder / "main.toml"), tests, baseline=quiet)
    traces, scores = figure.subplots(1, 2)
    for sensor in tests.ids:
        traces.plot(tests.times, tests[sensor], linewidth=1, label=sensor)
    traces.set(xlabel="seconds", ylabel="head (m)", title="One test")
    traces.legend(frameon=False, ncols=3, loc="upper center").set_in_layout(False)
    traces.margins(y=0.2)
    for series, style in zip(result.figures[0].series, ("C0-", "C3--"), strict=True):
        scores.plot(series.x, series.y, style, label=series.name)
    scores.axvline(430, color="black", linestyle=":", label="the hole")
    scores.set(
        xlabel="metres along the pipe", ylabel="standard deviations", title="The score of two tests"
    )
    scores.legend(frameon=False)
