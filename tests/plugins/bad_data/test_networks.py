import attrs
import numpy as np
import pytest

import pipewarden as pw

DAY = 86_400


def test_the_replicas_leak_in_p523_comes_first_at_28_cubic_metres_an_hour(shared):
    folder = shared / "data/ltown-replica"
    network = pw.load_network(shared / "data/battledim/L-TOWN.inp")
    files = [folder / "scada_2019.csv.gz", folder / "meters_2019.csv.gz"]
    readings = pw.load_readings(files, sensors=folder / "sensors.csv")
    window = {"baseline": "2019-01-08..2019-01-15", "start": "2019-01-16", "end": "2019-01-23"}
    (finding,) = pw.detect(network, readings, **window).findings
    pipe = network.layout.links[network.layout.link_index["p523"]]
    assert {pipe.start, pipe.end} <= set(finding.candidates)
    assert len(finding.candidates) < 200
    assert (finding.size, finding.unit) == (pytest.approx(28.2, rel=0.1), "m3/h")


@pytest.mark.parametrize("baseline", ["0..1d", None])
def test_a_gas_leak_is_found_by_the_same_method(shared, baseline):
    network = pw.load_network(shared / "data/gaslib/GasLib-40.net")
    pipe = [link for link in network.layout.links if link.kind == "pipe"][20]
    simulation = {"duration": "2 d", "step": "1 h", "model_error": 0.1, "demand_noise": 0.05}
    healthy = pw.simulate(network, **simulation)
    leaking = pw.simulate(network, leaks=[pw.Leak(pipe.id, 30.0, start=DAY)], **simulation)
    assert not pw.detect(network, healthy, "bad-data", baseline=baseline, start="1d").alarm
    result = pw.detect(network, leaking, "bad-data", baseline=baseline, start="1d")
    (finding,) = result.findings
    assert {pipe.start, pipe.end} <= set(finding.candidates)
    assert finding.size * result.case.flow.scale == pytest.approx(30.0, rel=0.2)


@pytest.fixture(scope="module")
def pumped(shared):
    """A small town with a pump and a tank, and four days of its readings."""
    network = pw.load_network(shared / "data/epanet/NET1emit.inp")
    return network, pw.simulate(network, duration="4 d", step="1 h", demand_noise=0.05)


def test_a_wrong_tank_level_is_blamed_on_its_sensor(shared):
    network = pw.load_network(shared / "data/batadal/CTOWN.INP")
    level = next(c for c in network.usual_channels() if c.at == "T1")
    fault = f"{level.id}=bias,size=-0.8,start=2d"
    readings = pw.simulate(network, duration="4 d", step="1 h", faults=[fault], demand_noise=0.05)
    first = pw.detect(network, readings, baseline="0..2d", start="2d").findings[0]
    assert (first.kind, first.location) == ("sensor", level.id)
    assert first.size == pytest.approx(-0.8, abs=0.15)


def test_an_unmeasured_tank_voids_the_promise(pumped):
    network, readings = pumped
    result = pw.detect(
        network, readings.select(c for c in readings.channels if c.quantity != "level")
    )
    assert result.pfa is None
    assert any("level of tank" in warning for warning in result.warnings)


def test_a_short_gap_in_a_level_is_bridged_and_a_long_one_left_out(pumped):
    network, readings = pumped
    level = next(c.id for c in readings.channels if c.quantity == "level")
    values = readings.values.copy()
    values[[3, *range(30, 40)], readings.index(level)] = np.nan
    result = pw.detect(network, attrs.evolve(readings, values=values))
    assert np.flatnonzero(np.isnan(result.estimate[:, 0])).tolist() == list(range(30, 40))
    assert f"10 snapshots were left out for gaps in {level}." in result.warnings


HAMLET = """\
[JUNCTIONS]
a 10 4
b 12 6
c 8 5
spur 8 0
[RESERVOIRS]
supply 60
[PIPES]
main supply a 500 200 110
ab a b 400 150 110
bc b c 300 100 110
ac a c 600 100 110
shut c spur 50 100 110 0 Closed
[OPTIONS]
UNITS LPS
"""


@pytest.fixture(scope="module")
def hamlet(tmp_path_factory):
    """Judge a week of three constant demands and a closed-off spur against the week before."""
    path = tmp_path_factory.mktemp("hamlet") / "hamlet.inp"
    path.write_text(HAMLET)
    network = pw.load_network(path)
    sensors = [pw.Channel("inlet", "flow", "main", "L/s", 0.05)]
    sensors += [pw.Channel(node, "pressure", node, "m", 0.02) for node in "bc"]

    def detect(**events):
        readings = pw.simulate(network, sensors, duration="14 d", step="3 h", **events)
        return pw.detect(network, readings, baseline="0..7d", start="7d")

    return detect


def test_steady_demands_let_a_leak_show_without_a_daily_pattern(hamlet):
    result = hamlet(leaks=["bc=1.5 L/s,start=7d"], model_error=0.2)
    assert [finding.size for finding in result.findings] == [pytest.approx(1.5, rel=0.1)]
    assert "No sensor would see a leak at spur." in result.warnings


def test_a_rise_of_all_demands_is_no_leak_but_gets_a_warning(hamlet):
    result = hamlet(demand_shifts=["10%,start=7d"], model_error=0.2)
    assert not result.alarm
    assert any("lower demand_error" in warning for warning in result.warnings)


def test_a_tank_at_its_limit_raises_no_alarm(shared):
    network = pw.load_network(shared / "data/epanet/ky3.inp")
    assert not pw.detect(network, pw.simulate(network)).alarm


def test_a_meter_on_a_main_that_a_timer_shuts_is_not_blamed_for_a_leak(tmp_path):
    path = tmp_path / "timed.inp"
    path.write_text(
        HAMLET + "[RESERVOIRS]\nstandby 59\n[PIPES]\nspare standby a 500 200 110 0 CV\n[CONTROLS]\n"
        "LINK main CLOSED AT CLOCKTIME 12 AM\nLINK main OPEN AT CLOCKTIME 5 AM\n"
    )
    network = pw.load_network(path)
    sensors = [pw.Channel("inlet", "flow", "main", "L/s", 0.01)]
    sensors += [pw.Channel(node, "pressure", node, "m", 0.02) for node in "abc"]
    leaks = ["c=2 L/s,start=2d"]
    readings = pw.simulate(network, sensors, duration="4 d", step="3 h", leaks=leaks)
    (finding,) = pw.detect(network, readings, baseline="0..2d", start="2d").findings
    assert (finding.kind, finding.location) == ("leak", "c")
