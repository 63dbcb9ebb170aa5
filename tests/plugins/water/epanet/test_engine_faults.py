"""Files on which the EPANET 2.3 engine, or its way of reading, goes wrong."""

import subprocess
import sys
import tempfile

import numpy as np
import pytest

import pipewarden as pw
from pipewarden.units import GRAVITY

LINE = "[JUNCTIONS]\n{j} 10 30\n[RESERVOIRS]\nR 60\n[PIPES]\n{p} R {j} 500 150 110\n"
SI = "\n[OPTIONS]\nUnits LPS\n"
PLAIN = LINE.format(j="J", p="P") + SI
HEAD = 60 - 10.667 * 500 * (0.03 / 110) ** 1.852 / 0.15**4.871


def both_ways(network, *sensors):
    """Return what the sensors read in a snapshot, having held that a simulation agrees."""
    channels = [pw.Channel(" ".join(sensor), *sensor) for sensor in sensors]
    snapshot = network.solve(network.expected_demands(np.zeros(1)).at(0)).read(channels)
    simulated = pw.simulate(network, channels, duration="2h", noise=False).values
    assert simulated == pytest.approx(np.array([snapshot] * 2), rel=1e-4)
    return snapshot


@pytest.mark.parametrize(
    ("units", "flow", "watts", "metres"),
    [("LPS", 20, 1e4, 1), ("CMH", 72, 1e4, 1), ("GPM", 317.006, 7457, 0.3048)],
)
def test_a_power_pump_gives_its_power_to_the_water(load, units, flow, watts, metres):
    network = load(
        f"[JUNCTIONS]\nA 0 0\nB 0 {flow}\n[RESERVOIRS]\nR 0\n[PIPES]\nP A B 100 300 130\n"
        f"[PUMPS]\nLift R A POWER 10\n[OPTIONS]\nUnits {units}"
    )
    lift = watts / (1000 * GRAVITY * 0.02)
    assert both_ways(network, ("head", "A")) == pytest.approx(lift, rel=1e-3)
    assert network.pumps[0].gain(np.array([0.02])) == pytest.approx(lift, rel=1e-3)


@pytest.mark.parametrize("junction", ["J", "Market Square", "12E45", "INF", "Église haute"])
def test_an_id_may_have_spaces_or_look_like_a_number(load, junction):
    word = f'"{junction}"' if " " in junction else junction
    control = f'[CONTROLS]\nLINK "Main Road" OPEN IF NODE {word} BELOW 5'
    network = load("\n" * 100 + LINE.format(j=word, p='"Main Road"') + control + SI)
    assert both_ways(network, ("head", junction)) == pytest.approx(HEAD, abs=0.02)
    flow = [pw.Channel("q", "flow", "Main Road")]
    leaking = pw.simulate(network, flow, duration="1h", noise=False, leaks=["Main Road=2"])
    assert leaking["q"] == pytest.approx(0.032, rel=1e-4)


def test_a_refusal_has_the_files_own_words(load):
    with pytest.raises(pw.InputError, match=r"undefined node Old Mill.*Q R Old Mill"):
        load(PLAIN + '[PIPES]\nQ R "Old Mill" 1 100 100')


def test_a_long_id_in_another_alphabet_is_read(shared):
    path = shared / "faults/models/long-cyrillic-id/net.inp"
    name = pw.load_network(path).layout.nodes[0].id
    assert len(name) == 21
    assert name.encode("cp1251") in path.read_bytes()


def test_a_rule_step_of_zero_does_not_kill_the_process(load):
    network = load(
        PLAIN + "[PIPES]\nQ R J 500 150 110\n[TIMES]\nDuration 0:10\nHydraulic Timestep 0:00:05\n"
        "[RULES]\nRULE 1\nIF SYSTEM TIME > 0:01\nTHEN PIPE Q STATUS IS CLOSED"
    )
    readings = pw.simulate(network, [pw.Channel("s", "status", "Q")], duration=100, step=35)
    assert (network.check(), readings["s"].tolist()) == ([], [1, 1, 0])


def test_a_sustaining_valve_opens_for_a_zone_with_no_other_source(load):
    network = load(
        "[JUNCTIONS]\nA 0 0\nB 0 0\nC 0 30 Day\n[RESERVOIRS]\nR 60\n[PIPES]\n"
        "IN R A 1500 200 110\nM B C 300 200 110\n[VALVES]\nS A B 200 PSV 55 0\n"
        "[PATTERNS]\nDay 1 1 0.2\n[TIMES]\nDuration 3:00" + SI
    )
    # As in EPANET 2.2.
    heads = both_ways(network, ("head", "A"), ("head", "C"))
    assert heads == pytest.approx([49.82, 47.78], abs=0.01)
    assert "valve S cannot hold its set pressure" in network.check()[0]
    gauge = [pw.Channel("h", "head", "A")]
    slope = network.solve(np.array([0, 0, 0.03, 0])).sensitivities(gauge).demand[0, 2]
    assert slope == pytest.approx(-1.852 * (60 - 49.82) / 0.03, rel=0.01)


def test_a_tank_of_no_diameter_holds_its_initial_level(load):
    network = load(PLAIN.replace("[RESERVOIRS]\nR 60", "[TANKS]\nR 57 3 0.5 6 0 0"))
    assert both_ways(network, ("head", "J"), ("level", "R")) == pytest.approx([HEAD, 3], abs=0.02)
    higher = network.solve(np.array([0.03, 0]), boundary={pw.Channel("l", "level", "R"): 4.0})
    assert higher.potentials[0] == pytest.approx(HEAD + 1, abs=0.02)


def test_a_part_that_is_joined_to_no_source_is_named(load):
    with pytest.raises(pw.SolveError, match=r"net.inp: no link joins X1.* X2 to a reservoir"):
        load(PLAIN + "[JUNCTIONS]\nX1 10 0\nX2 10 0\n[PIPES]\nPX X1 X2 100 100 110").check()


def test_a_hole_under_no_pressure_draws_no_water_in(load):
    network = load(PLAIN + "[JUNCTIONS]\nHill 55 0\n[PIPES]\nUp J Hill 100 100 110")
    meter = [pw.Channel("q", "flow", "P")]
    readings = pw.simulate(network, meter, duration="2h", noise=False, leaks=["Hill,area=5cm2"])
    assert readings["q"] == pytest.approx([0.03, 0.03], rel=1e-4)
    assert "Hill has no pressure" in readings.warnings[0]


def test_the_engine_is_given_only_ascii_paths(load, tmp_path, monkeypatch):
    from pipewarden_water.epanet import engine

    function, paths = engine._function, []

    def spying(name):
        def call(*arguments):
            paths.extend(arguments[1:] if name == "open" else ())
            return function(name)(*arguments)

        return call

    monkeypatch.setattr(engine, "_function", spying)
    (tmp_path / "José 水").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "José 水"))
    assert both_ways(load(PLAIN), ("head", "J")) == pytest.approx(HEAD, abs=0.02)
    with pytest.raises(pw.InputError, match="undefined node Nowhere"):
        load(PLAIN + "[PIPES]\nQ R Nowhere 1 100 100")
    assert paths
    assert all(path.isascii() for path in paths)


def test_the_engine_is_found_beside_another_package_called_epanet(tmp_path):
    (tmp_path / "epanet").mkdir()
    (tmp_path / "epanet/__init__.py").write_text("")
    (tmp_path / "net.inp").write_text(PLAIN)
    program = "import epanet, pipewarden as pw; print(pw.load_network('net.inp').check())"
    assert subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path).strip() == b"[]"
