import json

import attrs
import networkx as nx
import numpy as np
import pytest

import pipewarden as pw
from pipewarden.figures import MapLayer, Plot, Table
from pipewarden_bad_data import example as district

DAY = 86_400
LEAKING = {leak.at for leak in district.leaks()}


@pytest.fixture(scope="module")
def papers_week(record):
    return record(duration="7 d", step="1 h", leaks=district.leaks(), model_error=0)


@pytest.fixture(scope="module")
def papers_result(network, papers_week):
    return pw.detect(network, papers_week, "bad-data")


def test_the_papers_two_leaks_are_one_zone_of_0_8_litres_a_second(papers_result):
    (finding,) = papers_result.findings
    leaking, *others = papers_result.details["zones"]
    assert (finding.kind, finding.unit) == ("leak", "L/s")
    assert finding.size == pytest.approx(0.8, abs=0.1)
    assert set(leaking["nodes"]) >= LEAKING
    assert finding.details["zone"] == leaking["name"]
    assert leaking["confidence"] > 0.99
    assert all(zone["confidence"] < 0.5 for zone in others)


def test_six_sensors_give_six_connected_zones_as_in_the_paper(network, papers_result):
    zones = [zone["nodes"] for zone in papers_result.details["zones"]]
    graph = network.layout.to_networkx()
    assert len(zones) == 6
    assert sum(map(len, zones)) == len(set().union(*zones)) == 122
    assert all(nx.is_connected(graph.subgraph(zone)) for zone in zones)


def test_the_report_gets_zones_a_table_and_a_flat_daily_profile(papers_result):
    kinds = [type(figure) for figure in papers_result.figures]
    daily = next(f for f in papers_result.figures if isinstance(f, Plot))
    assert (kinds.count(MapLayer), kinds.count(Table)) == (6, 2)
    assert daily.series[0].x.tolist() == list(range(24))
    assert daily.series[0].y == pytest.approx(0.8, abs=0.2)
    json.dumps(papers_result.to_dict(), allow_nan=False)


def test_the_joint_estimate_finds_the_same_zone_less_certainly(network, papers_week, papers_result):
    finding = pw.detect(network, papers_week, "bad-data", sizing="joint").findings[0]
    assert set(finding.candidates) >= LEAKING
    assert finding.size == pytest.approx(0.8, abs=3 * finding.size_sd)
    assert finding.size_sd > papers_result.findings[0].size_sd


@pytest.mark.parametrize("method", ["lnr", "hti"])
def test_lnr_and_hti_put_the_whole_flow_at_one_node(network, papers_week, method):
    (finding,) = pw.detect(network, papers_week, method).findings
    assert finding.candidates == (finding.location,)
    assert finding.size == pytest.approx(0.8, abs=0.12)


def test_nr_flags_most_of_the_district(network, papers_week):
    (finding,) = pw.detect(network, papers_week, "nr").findings
    assert len(finding.candidates) > 60
    assert finding.size == pytest.approx(0.8, abs=0.12)


def test_distant_leaks_are_a_finding_each(record, judge):
    findings = judge(record(leaks=["J35=0.5 L/s,start=4d", "J97=0.4 L/s,start=4d"])).findings
    sizes = {node: f.size for f in findings for node in ("J35", "J97") if node in f.candidates}
    assert len(findings) == 2
    assert sizes == pytest.approx({"J35": 0.5, "J97": 0.4}, abs=0.15)


def test_both_ends_of_a_leaking_pipe_are_candidates(network, record, judge):
    pipe = network.layout.links[network.layout.link_index["P50"]]
    (finding,) = judge(record(leaks=["P50=0.4 L/s,start=4d"])).findings
    assert {pipe.id, pipe.start, pipe.end} <= set(finding.candidates)


def test_a_short_leak_is_timed_and_sized_while_it_ran(record, judge):
    (finding,) = judge(record(leaks=["J50=0.5 L/s,start=5d,end=6.5d"])).findings
    assert (finding.start, finding.end) == (5 * DAY, 6.5 * DAY - 7200)
    assert finding.size == pytest.approx(0.5, abs=0.1)


def test_the_baseline_takes_out_old_leaks_and_offsets(record, judge):
    old = {"leaks": ["J97=0.6 L/s"], "faults": ["logger_J53=bias,size=0.5"], "model_error": 0.4}
    readings = record(**old)
    result = judge(readings)
    assert not result.alarm
    assert {f.kind for f in judge(readings, baseline=None).findings} == {"leak", "sensor"}
    column = readings.index("logger_J53")
    misfit = np.mean(result.case.readings.values[:, column] - result.estimate[:, column])
    assert abs(misfit) / result.case.readings.channels[column].scale < 0.05


def test_a_repaired_leak_is_a_warning_and_no_finding(record, judge):
    result = judge(record(leaks=["J97=0.5 L/s,end=4d"]))
    assert not result.alarm
    assert any("repaired" in warning for warning in result.warnings)


def test_a_metered_customer_is_no_leak_but_a_leak_beside_the_meter_is(record, judge):
    meter = pw.Channel("meter", "demand", "J97", "L/s", 0.001)
    leaking = record([*district.sensors(), meter], leaks=["J97=0.5 L/s,start=4d"])
    drawn = leaking.values.copy()
    drawn[leaking.times >= 4 * DAY, -1] += 0.5e-3
    assert judge(leaking).alarm
    assert not judge(attrs.evolve(leaking, values=drawn)).alarm


def test_one_snapshot_is_enough_for_a_large_leak(network, record):
    readings = record(duration="1 h", step="1 h", leaks=["J97=1 L/s"])
    assert pw.detect(network, readings, "bad-data").findings[0].size == pytest.approx(1, abs=0.2)


def test_the_inlet_meter_alone_gives_one_zone(record, judge):
    result = judge(record(district.sensors()[:1], leaks=["J97=0.5 L/s,start=4d"]))
    assert len(result.details["zones"]) == 1
    assert result.findings[0].size == pytest.approx(0.5, abs=0.1)


def test_a_quiet_week_says_what_could_have_been_missed(record, judge):
    limit = float(judge(record()).note.split("under ")[1].split(" L/s")[0])
    assert judge(record(leaks=[f"J97={1.5 * limit} L/s,start=4d"])).alarm
    assert not judge(record(leaks=[f"J97={0.2 * limit} L/s,start=4d"])).alarm


@pytest.mark.parametrize("factor", [0.05, 1.9])
def test_one_day_of_extreme_demand_everywhere_is_no_leak(network, record, judge, factor):
    readings = record().in_si(network)
    values, times = readings.values.copy(), network.model_times(readings)
    expected = network.expected_demands(times)
    for row in np.flatnonzero(readings.times // DAY == 6):
        usual, odd = (network.solve(f * expected.at(row), time=times[row]) for f in (1, factor))
        values[row] += odd.read(readings.channels) - usual.read(readings.channels)
    result = judge(attrs.evolve(readings, values=values))
    assert not result.alarm


def test_a_burst_of_one_day_beside_the_inlet_is_not_put_down_to_demand(record, judge):
    (finding,) = judge(record(leaks=["J5=1 L/s,start=6d,end=7d"])).findings
    assert (finding.start, finding.size) == (6 * DAY, pytest.approx(1, abs=0.2))


def test_a_draw_of_a_few_hours_is_a_warning_but_a_burst_that_still_runs_is_a_leak(record, judge):
    passed = judge(record(leaks=["J50=1 L/s,start=6d,end=6.2d"]))
    assert not passed.alarm
    assert any("surges" in warning or "some hours" in warning for warning in passed.warnings)
    (finding,) = judge(record(leaks=["J50=1 L/s,start=7.75d"])).findings
    assert (finding.start, finding.size) == (7.75 * DAY, pytest.approx(1, abs=0.2))
