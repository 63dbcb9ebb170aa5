from datetime import datetime, timedelta

import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden.testing import check_resuming

DAY = 86_400
FIRST_WEEK = "2025-03-03..2025-03-10"


def track(network, readings, baseline="0d..4d", **options):
    return pw.detect(network, readings, "leak-tracker", baseline=baseline, **options)


def reports(result):
    return [(f.kind, f.location, f.candidates, f.detected) for f in result.findings]


@pytest.fixture(scope="module")
def season(suburb):
    return pw.load_readings(suburb / "readings.csv", sensors=suburb / "sensors.csv")


@pytest.fixture(scope="module")
def tracked(network, season):
    return track(network, season, FIRST_WEEK)


def test_each_event_of_the_example_is_one_finding(tracked):
    burst, slow, drift = tracked.findings
    assert [f.kind for f in tracked.findings] == ["leak", "leak", "sensor"]
    assert "E4-E5" in burst.candidates
    assert "C1-C2" in slow.candidates
    assert drift.location == "D5"


def test_a_burst_gets_its_onset_repair_flow_and_volume(tracked):
    burst = tracked.findings[0]
    start, end = datetime(2025, 3, 17, 14), datetime(2025, 4, 10, 9)
    assert abs(burst.start - start) <= timedelta(hours=2)
    assert abs(burst.end - end) <= timedelta(hours=2)
    assert burst.detected - start < timedelta(days=9)
    assert (burst.size, burst.unit) == (pytest.approx(8, rel=0.12), "m3/h")
    lost = 8 * (end - start) / timedelta(hours=1)
    assert burst.details["volume_lost"] == pytest.approx(lost, rel=0.12)


def test_the_flow_of_a_growing_leak_is_followed(tracked):
    slow = tracked.findings[1]
    days = np.array([(t - datetime(2025, 3, 24)) / timedelta(1) for t in slow.details["times"]])
    truth = 6 * np.clip(days / 30, 0, 1)
    assert slow.end is None
    assert np.mean(np.abs(slow.details["flows"] - truth)) < 0.9
    assert "C1-C2" in slow.details["refined_candidates"]


def test_a_drift_is_sized_in_the_sensors_unit(tracked):
    drift = tracked.findings[2]
    assert (drift.size, drift.unit, drift.end) == (pytest.approx(0.39, abs=0.03), "m", None)


def test_the_estimate_follows_a_healthy_sensor(tracked):
    readings = tracked.case.readings
    column = readings.index("B2")
    misses = (tracked.estimate - readings.values)[:, column] / readings.sigmas[column]
    assert np.median(np.abs(misses)) < 1.5


@pytest.mark.parametrize("hours", [-1, 0, 30])
def test_cutting_the_record_short_changes_no_earlier_report(network, season, tracked, hours):
    cut = tracked.findings[0].detected + timedelta(hours=hours)
    early = track(network, season, FIRST_WEEK, end=cut + timedelta(seconds=1))
    assert reports(early) == [report for report in reports(tracked) if report[-1] <= cut]


def test_cutting_the_ltown_record_short_changes_no_earlier_report(shared):
    folder = shared / "data" / "ltown-replica"
    files = [folder / "scada_2018.csv.gz", folder / "meters_2018.csv.gz"]
    readings = pw.load_readings(files, sensors=folder / "sensors.csv")
    ltown = pw.load_network(shared / "data" / "battledim" / "L-TOWN.inp")
    longer = track(ltown, readings, "2018-01-01..2018-01-08", end="2018-01-23")
    (leak,) = longer.findings
    assert "p257" in leak.candidates
    cut = leak.detected + timedelta(minutes=1)
    assert reports(track(ltown, readings, "2018-01-01..2018-01-08", end=cut)) == reports(longer)


def test_a_second_leak_beside_a_steady_one_is_a_finding_of_its_own(network, simulate):
    leaks = ["E4-E5=6 m3/h,start=5d", "E4-F4=6 m3/h,start=26d"]
    first, second = track(network, simulate("32d", leaks=leaks), patience=4).findings
    assert (first.start, second.start) == pytest.approx((5 * DAY, 26 * DAY), abs=DAY / 4)
    assert (first.size, second.size) == pytest.approx((6, 6), rel=0.25)


def test_the_repair_of_a_leak_older_than_the_record_is_no_finding(network, simulate):
    assert not track(network, simulate("20d", leaks=["D3-D4=6 m3/h,end=10d"])).findings


def test_a_leak_below_the_smallest_is_listed_as_a_suspect(network, simulate):
    result = track(network, simulate("12d", leaks=["E4-E5=6 m3/h,start=6d"]), smallest_leak=0.2)
    assert not result.findings
    assert [s["size"] for s in result.details["suspects"]] == [pytest.approx(6, rel=0.25)]


@pytest.mark.parametrize(
    ("fault", "note"), [("C4=bias,size=-0.3 m", "jumped"), ("C4=freeze", "stuck")]
)
def test_a_sensor_fault_has_a_start_and_an_end(network, simulate, fault, note):
    (found,) = track(network, simulate("20d", faults=[f"{fault},start=7d,end=12d"])).findings
    assert (found.kind, found.location, found.note) == ("sensor", "C4", note)
    assert (found.start, found.end) == pytest.approx((7 * DAY, 12 * DAY), abs=1.1 * DAY)


def test_a_gauge_that_never_moved_is_stuck_and_hides_no_leak(network, simulate):
    readings = simulate("11d", leaks=["E4-E5=8 m3/h,start=5d"], faults=["C4=freeze"])
    stuck, leak = track(network, readings).findings
    assert (stuck.location, stuck.note, stuck.end) == ("C4", "stuck", None)
    assert "E4-E5" in leak.candidates


def test_everyone_drawing_a_tenth_more_is_no_leak(network, simulate, suburb, tmp_path):
    busier = (suburb / "suburb.inp").read_text().replace(" 2.5 Homes", " 2.75 Homes")
    (tmp_path / "busier.inp").write_text(busier)
    hidden = {"model_error": 0.1, "demand_noise": 0.05, "duration": "14d", "step": "1h"}
    more = pw.simulate(pw.load_network(tmp_path / "busier.inp"), suburb / "sensors.csv", **hidden)
    usual = simulate("14d")
    values = np.where(usual.times[:, None] < 7 * DAY, usual.values, more.values)
    assert more["inflow"].mean() == pytest.approx(1.1 * usual["inflow"].mean(), rel=0.01)
    assert not track(network, attrs.evolve(usual, values=values), "0d..7d").findings


@pytest.mark.parametrize(
    ("folder", "pipes"), [("spur-leak-blames-logger", ["CE"]), ("tank-reaches-full", [])]
)
def test_a_sound_sensor_is_not_blamed_where_the_hydraulics_are_not_linear(shared, folder, pipes):
    folder = shared / "faults" / "methods" / folder
    readings = pw.load_readings(folder / "readings.csv", sensors=folder / "sensors.csv")
    result = track(pw.load_network(folder / "net.inp"), readings, "0d..7d")
    assert [(f.location, f.end) for f in result.findings] == [(pipe, None) for pipe in pipes]
    assert not result.warnings


def test_a_record_in_pieces_gives_the_findings_of_the_whole(network, simulate):
    events = {"leaks": ["E4-E5=8 m3/h,start=5.5d,end=10d"], "faults": ["B2=freeze,start=7d,end=9d"]}
    cuts = [1, 50, 90, 24 * 7, 24 * 17 + 5]
    whole = check_resuming(
        "leak-tracker", network, simulate("23d", **events), baseline="0d..4d", cuts=cuts
    )
    assert sorted(finding.note for finding in whole.findings) == ["repaired", "stuck"]


def test_gaps_and_spikes_neither_hide_a_leak_nor_make_one(network, simulate):
    readings = simulate("18d", leaks=["E4-E5=8 m3/h,start=11d"])
    rng, values = np.random.default_rng(1), readings.values.copy()
    values[rng.random(values.shape) < 0.1] = np.nan
    values[6 * 24 : 7 * 24] = np.nan
    values[8 * 24 : 14 * 24, 3] = np.nan
    values[rng.integers(len(values), size=5), 5] += 5
    result = track(network, attrs.evolve(readings, values=values), patience=4)
    (leak,) = result.findings
    assert "E4-E5" in leak.candidates
    assert any("1 of 14 periods could not be judged" in warning for warning in result.warnings)


def test_a_sensor_that_has_died_is_named(network, simulate):
    (warning,) = track(network, simulate("7d", faults=["C4=dropout,start=5d"])).warnings
    assert "no reading of C4" in warning


def test_a_leak_in_a_gas_network_is_found(shared):
    gas = pw.load_network(shared / "data" / "gaslib" / "GasLib-11.net")
    pipe = next(link.id for link in gas.layout.links[3:] if link.kind == "pipe")
    leak = pw.Leak(pipe, flow=5.0, start=8 * DAY)
    readings = pw.simulate(gas, duration="16d", step="1h", leaks=[leak], model_error=0.05)
    (found,) = track(gas, readings, patience=4).findings
    assert pipe in found.candidates
    assert found.details["volume_unit"] == "kg"
    assert found.details["volume_lost"] == pytest.approx(5 * 8 * DAY, rel=0.2)


def test_too_short_a_record_is_said_to_be_unjudged(network, simulate):
    result = track(network, simulate("2d"), baseline=None)
    assert "too short" in result.inconclusive


def test_a_period_shorter_than_the_step_is_refused(network, simulate):
    with pytest.raises(pw.InputError, match="more than a period"):
        track(network, simulate("6d"), period="10 min")


def test_customer_meters_alone_are_refused(network):
    readings = pw.simulate(network, [pw.Channel("m", "demand", "B2")], duration="6d", step="1h")
    with pytest.raises(pw.InputError, match="no reading can be compared"):
        track(network, readings)
