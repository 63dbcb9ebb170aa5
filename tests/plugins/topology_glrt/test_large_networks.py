import networkx as nx
import numpy as np
import pytest

import pipewarden as pw
from pipewarden.towns import generated_town
from pipewarden_topology_glrt.valves import Valves


@pytest.fixture(scope="module")
def town(shared):
    network = pw.load_network(shared / "data/battledim/L-TOWN.inp")
    return network, pw.load_sensors(shared / "data/ltown-replica/sensors.csv")


@pytest.fixture(scope="module")
def grid(shared):
    return pw.load_network(shared / "data/gaslib/GasLib-582-v2.net")


def test_a_main_left_closed_in_l_town_is_found_despite_a_rough_model(town):
    network, sensors = town
    day = {
        "duration": "1 d",
        "step": "1 h",
        "model_error": 0.1,
        "demand_noise": 0.1,
        "model_seed": 3,
    }
    baseline, same, closed = (
        pw.simulate(network, sensors, valves=valves, seed=seed, **day)
        for seed, valves in enumerate(({}, {}, {"p427": False}))
    )
    options = {"baseline": baseline, "snapshots": 4}
    assert not pw.detect(network, same, "topology-glrt", **options).alarm
    (finding,) = pw.detect(network, closed, "topology-glrt", **options).findings
    assert "p427" in finding.candidates
    assert len(finding.candidates) < 10


def test_what_water_cannot_carry_is_refused(town):
    readings = pw.simulate(*town, duration="1 h", step="1 h")
    with pytest.raises(pw.CapabilityError, match="QuadraticLaw"):
        pw.detect(town[0], readings, "topology-glrt", engine="relaxation")
    with pytest.raises(pw.InputError, match="topologies are over the limit"):
        pw.detect(town[0], readings, "topology-glrt", search="exhaustive")


def test_changes_predicted_detectable_on_gaslib_are_found(grid):
    normal = pw.simulate(grid, duration=100, step=1)
    plan = pw.place(grid, "detectable", sensors=normal.channels, budget=0)
    result = pw.detect(grid, normal, "topology-glrt")
    due = [v for v, c in plan.details["changes"].items() if c["detection_probability"] > 0.999]
    assert len(due) > 10
    assert not result.alarm
    assert not set(due) & set(result.details["unseen"])
    assert "valve_2" in result.details["unseen"]  # It lies in a loop of lossless links.
    for valve in due[::4]:
        readings = pw.simulate(grid, normal.channels, duration=100, step=1, valves={valve: False})
        (finding,) = pw.detect(grid, readings, "topology-glrt").findings
        assert valve in finding.candidates


def test_bridges_and_cut_off_nodes_agree_with_networkx(grid):
    valves, layout = Valves.of(grid), grid.layout
    closed = frozenset(valves.suspects[::5].tolist())
    graph = layout.to_networkx()
    graph.remove_edges_from((k.start, k.end, k.id) for k in (layout.links[i] for i in closed))
    (supply,) = (node.id for node in layout.nodes if node.fixed)
    supplied = nx.node_connected_component(graph, supply)
    bridges = {next(iter(graph[a][b])) for a, b in nx.bridges(graph, supply)}
    assert {valves.name(k) for k in np.flatnonzero(valves.bridges(closed))} == bridges
    assert valves.cut_off(closed).tolist() == [node.id not in supplied for node in layout.nodes]


@pytest.mark.parametrize("stuck", [{}, {"Bypass": False}])
def test_a_pipe_run_by_the_clock_is_followed_and_may_still_be_stuck(tmp_path, stuck):
    town = generated_town("no pattern", side=4)
    town.pipe("Bypass", "A1", "A16", 150)
    town.add("CONTROLS", "LINK Bypass CLOSED AT CLOCKTIME 22:00")
    town.add("CONTROLS", "LINK Bypass OPEN AT CLOCKTIME 5:00")
    network = pw.load_network(town.write(tmp_path / "town.inp"))
    sensors = [pw.Channel(f"p{k}", "pressure", f"A{k}", "m", 0.002) for k in (4, 7, 10, 13, 16)]
    sensors.append(pw.Channel("q", "flow", "Inlet", "L/s", 0.02))
    readings = pw.simulate(network, sensors, duration="3 d", step="20 min", valves=stuck)
    result = pw.detect(network, readings, "topology-glrt", demand_error=0.02)
    assert [finding.location for finding in result.findings] == list(stuck)
