"""Every single valve change that is predicted detectable, on GasLib's national grids."""

from __future__ import annotations

from functools import partial
from typing import cast

import numpy as np

import pipewarden as pw
from harness import in_fresh_process, shared, show, timed
from pipewarden.capabilities import SteadyState, Switchable
from pipewarden_topology_glrt.estimation import LinearisedState, first_state, gauss_newton
from pipewarden_topology_glrt.methods import TopologyGlrt
from pipewarden_topology_glrt.priors import ErrorSizes
from pipewarden_topology_glrt.valves import BELIEVED
from pipewarden_topology_glrt.verification import PooledRecord

ROWS = 100


def _gauged(name: str) -> tuple[pw.Network, tuple[pw.Channel, ...]]:
    """Load a grid, with pressures at a random tenth of the nodes and every injection metered."""
    network = pw.load_network(shared() / f"data/gaslib/{name}.net")
    model = cast("SteadyState", network)
    nodes, fixed = model.layout.nodes, model.layout.fixed
    gauged = np.random.default_rng(0).choice(
        np.flatnonzero(~fixed), len(nodes) // 10, replace=False
    )
    metered = np.flatnonzero(fixed | (model.expected_demands(np.zeros(1)).at(0) != 0))
    sensors = [pw.Channel(f"p{k}", "pressure", nodes[k].id) for k in gauged]
    sensors += [pw.Channel(f"q{k}", "injection", nodes[k].id) for k in metered]
    return network, pw.simulate(network, sensors, duration=1, step=1).channels


def _case(
    network: pw.Network, sensors: tuple[pw.Channel, ...], valve: str | None, seed: int
) -> pw.Case:
    valves = {valve: not cast("Switchable", network).switches[valve]} if valve else {}
    readings = pw.simulate(network, sensors, duration=ROWS, step=1, valves=valves, seed=seed)
    return pw.Case(network, readings.in_si(network))


def _one_decision(name: str, valve: str) -> None:
    TopologyGlrt().detect(_case(*_gauged(name), valve, 0))


def _estimate_seconds(case: pw.Case) -> float:
    """Time one maximum likelihood estimate of the state, from readings that are already pooled."""
    detector = TopologyGlrt()
    problem = PooledRecord.of(case, (), 1).problem(
        ErrorSizes(detector.demand_error, detector.model_error)
    )
    return timed(lambda: gauss_newton(LinearisedState(first_state(problem, BELIEVED))), 5)[0]


def gaslib() -> None:
    """Count the changes found, and price a decision in state estimates and memory."""
    rows, detector = [], TopologyGlrt()
    for name in ("GasLib-582-v2", "GasLib-4197"):
        network, sensors = _gauged(name)
        plan = pw.place(network, "detectable", sensors=sensors, budget=0, observations=ROWS)
        changes = plan.details["changes"]
        due = [valve for valve, c in changes.items() if c["detection_probability"] >= 0.999]
        normal = _case(network, sensors, None, 0)
        estimate, quiet = _estimate_seconds(normal), detector.detect(normal)
        found, named, ratios = 0, 0, []
        for seed, valve in enumerate(due, start=1):
            seconds, result = timed(partial(detector.detect, _case(network, sensors, valve, seed)))
            ratios.append(seconds / estimate)
            if len(result.findings) == 1:
                found += valve in result.findings[0].candidates
                named += valve == result.findings[0].location
        megabytes = in_fresh_process(partial(_one_decision, name, due[int(np.argmax(ratios))]))[1]
        rows.append(
            [
                name,
                f"{len(due)} of {quiet.details['valves']}",
                found,
                named,
                quiet.alarm,
                round(1e3 * estimate),
                f"{np.median(ratios):.1f} / {max(ratios):.1f}",
                round(megabytes),
            ]
        )
    columns = [
        "Predicted detectable",
        "Among the candidates",
        "As the location",
        "Alarm if unchanged",
    ]
    costs = ["State estimate, ms", "Decision ÷ that, median / most", "Peak MB"]
    show("National grids", ["Network", *columns, *costs], rows)
