"""Valve verification on random meshed gas networks, away from the paper's assumptions."""

from __future__ import annotations

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any, cast

import attrs
import numpy as np

import pipewarden as pw
from harness import show
from pipewarden.capabilities import SteadyState, Switchable
from topology_town import outcome

NETWORKS = 60
NODES = 30
LOOPS = 8
ROWS = 96
PFA = 0.05


@attrs.frozen
class RecordConditions:
    """`swing` is the amplitude of a common cycle of demand, and `scatter` that of each node."""

    metered: float = 1.0
    swing: float = 0.0
    scatter: float = 0.0
    gaps: float = 0.0
    model_error: float = 0.0
    fault: str | None = None


CONDITIONS = {
    "steady": RecordConditions(),
    "demands swing by 30 %": RecordConditions(swing=0.3),
    "and scatter by 15 %, a fifth of readings lost": RecordConditions(
        swing=0.3, scatter=0.15, gaps=0.2
    ),
    "half the demands unmetered, swing": RecordConditions(metered=0.5, swing=0.3, scatter=0.05),
    "resistances up to 3 % off": RecordConditions(model_error=0.03),
    "resistances up to 15 % off": RecordConditions(model_error=0.15),
    "a leak": RecordConditions(fault="leak"),
    "a biased sensor": RecordConditions(fault="bias"),
}


def _network(rng: np.random.Generator) -> pw.Network:
    """Return a random tree with valves that close further loops, a third of them closed."""
    nodes = ['{ id = "0", pressure = 7e6 }']
    nodes += [f'{{ id = "{k}", injection = {-rng.uniform(1, 4)} }}' for k in range(1, NODES)]
    pairs = [(rng.integers(max(k - 6, 0), k), k) for k in range(1, NODES)]
    pairs += [tuple(rng.choice(NODES, 2, replace=False)) for _ in range(LOOPS)]
    pipes = []
    for k, (start, end) in enumerate(pairs):
        valve = f', valve = "{"open" if k % 3 else "closed"}"' if k >= NODES - 1 else ""
        resistance = rng.uniform(0.3, 1) * (5e8 if k < 5 else 4e9)
        pipes.append(f'{{ id = "L{k}", from = "{start}", to = "{end}", {resistance = }{valve} }}')
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "random.toml")
        tables = f"nodes = [{', '.join(nodes)}]\npipes = [{', '.join(pipes)}]\n"
        path.write_text(f'format = 1\nkind = "gas-network"\n{tables}')
        return pw.load_network(path)


def _sensors(conditions: RecordConditions, rng: np.random.Generator) -> list[pw.Channel]:
    nodes = rng.permutation(np.arange(1, NODES))
    sensors = [pw.Channel(f"p{k}", "pressure", str(k), "Pa", 1e4) for k in nodes[: NODES // 3]]
    metered = [0, *rng.permutation(nodes)[: round(conditions.metered * len(nodes))]]
    return sensors + [pw.Channel(f"q{k}", "injection", str(k), "kg/s", 0.1) for k in metered]


def _readings(
    real: SteadyState,
    sensors: list[pw.Channel],
    conditions: RecordConditions,
    rng: np.random.Generator,
) -> pw.Readings:
    cycle = 1 + conditions.swing * np.sin(np.linspace(0, 2 * np.pi, ROWS))
    demands = real.expected_demands(np.zeros(1)).at(0) * cycle[:, None]
    demands *= 1 + conditions.scatter * rng.standard_normal(demands.shape)
    leak = np.zeros(NODES)
    leak[rng.integers(1, NODES)] = rng.uniform(0.5, 3) * (conditions.fault == "leak")
    factors = 1 + conditions.model_error * rng.uniform(-1, 1, len(real.layout.links))
    values = np.array([real.solve(d + leak, resistances=factors).read(sensors) for d in demands])
    values += [leak[int(c.at)] * (c.quantity == "injection") for c in sensors]
    values[:, 0] += rng.uniform(1e4, 1e5) * (conditions.fault == "bias")
    values += np.array([c.sigma for c in sensors]) * rng.standard_normal(values.shape)
    values[rng.random(values.shape) < conditions.gaps] = np.nan
    return pw.Readings(np.arange(ROWS), values, sensors)


def robustness() -> None:
    """On each network, judge a record as believed and one with a detectable change."""
    rows = []
    for label, conditions in CONDITIONS.items():
        same, changed = Counter[str](), Counter[str]()
        for seed in range(NETWORKS):
            rng = np.random.default_rng(seed)
            network, sensors = _network(rng), _sensors(conditions, rng)
            model = cast("Switchable", network)
            plan = pw.place(
                network, "detectable", sensors=sensors, budget=0, pfa=PFA, observations=ROWS
            )
            changes = plan.details["changes"].items()
            due = [valve for valve, c in changes if c["detection_probability"] >= 0.999]
            for valve in [None] if conditions.fault or not due else [None, str(rng.choice(due))]:
                real: Any = model.switched({valve: not model.switches[valve]} if valve else {})
                readings = _readings(real, sensors, conditions, rng)
                result = pw.detect(network, readings, "topology-glrt", pfa=PFA)
                (changed if valve else same)[outcome(result, valve)] += 1
        rows.append(
            [
                label,
                " / ".join(str(same[kind]) for kind in ("silent", "poor fit", "wrong valve")),
                " / ".join(str(changed[k]) for k in ("found", "silent", "poor fit", "wrong valve")),
            ]
        )
    columns = ["Unchanged: silent / poor fit / valve", "Changed: found / silent / poor fit / wrong"]
    show(f"{NETWORKS} random networks at pfa = {PFA}", ["Conditions", *columns], rows)
