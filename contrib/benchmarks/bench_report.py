"""What the report costs on a large network, to write and in a browser."""

from __future__ import annotations

import functools
import shutil
import tempfile
from pathlib import Path

import numpy as np

import pipewarden as pw
from harness import shared, show, timed
from pipewarden.capabilities import Graph

_MODELS = ("battledim/L-TOWN.inp", "epanet/BWSN_Network_2.inp")
_LEAKS, _PIPES, _STEPS = 5, 500, 20


def _made_up_result(network: pw.Network) -> pw.Result:
    """Return leaks spread over the network, each with its nearest pipes ranked."""
    assert isinstance(network, Graph)
    layout, leaks = network.layout, []
    nodes = np.linspace(0, len(layout.nodes) - 1, _LEAKS).astype(np.intp)
    for distances in layout.distances(nodes):
        nearest = np.argsort(distances[layout.ends].mean(axis=1))[:_PIPES]
        pipes = [{"id": layout.links[k].id, "probability": 1 / _PIPES} for k in nearest]
        leaks.append(pw.Finding("leak", layout.links[nearest[0]].id, details={"pipes": pipes}))
    gauge = pw.Channel("gauge", "pressure", layout.nodes[0].id)
    readings = pw.Readings(times=np.zeros(1), values=np.ones((1, 1)), channels=(gauge,))
    return pw.Result(leaks, case=pw.Case(network, readings))


def _in_browser(report: Path) -> tuple[float, float]:
    """Return the processor seconds of the page's thread to open it, and for a step of zoom."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})

        def spent() -> float:
            page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
            metrics = session.send("Performance.getMetrics")["metrics"]
            return next(float(m["value"]) for m in metrics if m["name"] == "TaskDuration")

        page.goto(report.as_uri())
        opened = last = spent()
        for _ in range(_STEPS):
            page.evaluate("zoom(0.8)")
            last = spent()
        return opened, (last - opened) / _STEPS


def large() -> None:
    """Write and open the report of a town and of a city."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.html")
        for name in _MODELS:
            loading, network = timed(
                functools.partial(pw.load_network, shared() / "data" / name), 2
            )
            writing, _ = timed(functools.partial(_made_up_result(network).to_html, report), 2)
            opening, step = _in_browser(report)
            size = report.stat().st_size / 1e6
            rows.append([network.name, size, writing, writing / loading, opening, 1000 * step])
    columns = ["Model", "MB", "Write (s)", "Against loading", "Open (s)", "Zoom step (ms)"]
    show(f"The report, with {_LEAKS} leaks of {_PIPES} ranked pipes", columns, rows)


PARTS = {"large": large}
