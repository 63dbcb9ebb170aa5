from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import pipewarden as pw
from pipewarden.testing import check_method, check_resuming

MONDAY = datetime(2024, 1, 1)


def day(number):
    return MONDAY + timedelta(days=number)


def town(weeks=8, names="a", per_hour=1, seed=0):
    """Return simulated inflows of about 10 L/s with busy weekends, and each row's day."""
    rng, days = np.random.default_rng(seed), np.arange(weeks * 168 * per_hour) / (24 * per_hour)
    use = 10 - 6 * np.cos(2 * np.pi * (days - 0.125)) + 1.5 * (days % 7 >= 5)
    flows = {name: use * rng.normal(1, 0.03, len(days)) for name in names}
    return pd.DataFrame(flows, MONDAY + pd.to_timedelta(days, "D").round("s")), days


def record(frame):
    return pw.load_readings(frame.rename(columns=lambda k: f"{k} ({'m' if k == 'T' else 'L/s'})"))


def detect(frame, **options):
    return pw.detect(None, record(frame), **options)


def near(time, number, hours):
    return abs(time - day(number)) <= timedelta(hours=hours)


def test_it_is_the_default_without_a_network_and_quiet_on_sound_districts():
    result = detect(town(names="abcde")[0])
    assert (result.method, result.findings, result.inconclusive) == ("water-balance", (), "")
    assert result.pfa is None


def test_a_step_has_its_onset_flow_repair_and_volume():
    frame, days = town()
    frame["a"] += 1.2 * ((days >= 30.5) & (days < 44.5))
    (leak,) = detect(frame).findings
    assert (leak.kind, leak.location, leak.unit) == ("leak", "a", "L/s")
    assert near(leak.start, 30.5, 3)
    assert near(leak.end, 44.5, 3)
    assert leak.detected < day(33)
    assert leak.size == pytest.approx(1.2, rel=0.1)
    assert leak.details["volume_lost"] == pytest.approx(1.2e-3 * 14 * 86400, rel=0.1)


def test_a_burst_is_found_within_the_hour_and_is_no_sensor_fault():
    frame, days = town(3, per_hour=4)
    frame["a"] += 12 * ((days >= 16.5) & (days < 16.75))
    (burst,) = detect(frame).findings
    assert (burst.start, burst.details["onset"]) == (day(16.5), "burst")
    assert near(burst.detected, 16.5, 1)
    assert near(burst.end, 16.75, 0.25)
    assert burst.size == pytest.approx(12, rel=0.05)


def test_slow_growth_is_one_finding_that_keeps_up_with_the_flow():
    frame, days = town(16)
    frame["a"] += 0.03 * np.maximum(days - 35, 0)
    (leak,) = detect(frame).findings
    assert day(35) < leak.detected < day(70)
    assert leak.size == pytest.approx(0.03 * 77, rel=0.25)
    assert leak.details["volume_lost"] == pytest.approx(0.03e-3 * 77**2 / 2 * 86400, rel=0.25)


def test_the_repair_of_the_older_of_two_leaks_closes_that_one():
    frame, days = town(10)
    frame["a"] += 3.0 * ((days >= 25) & (days < 55)) + 1.0 * (days >= 40)
    older, newer = detect(frame).findings
    assert near(older.end, 55, 3)
    assert newer.end is None


def test_what_all_districts_do_is_no_leak_and_hides_no_large_one():
    frame, days = town(names="abcde")
    frame *= 1 + np.outer((days >= 30) & (days < 37), [0.15, 0.2, 0.25, 0.3, 0.35])
    assert detect(frame[["c"]]).alarm
    assert not detect(frame).alarm
    frame["b"] += 6.0 * (days >= 32)
    assert [leak.location for leak in detect(frame).findings] == ["b"]


def test_the_return_from_a_holiday_week_is_no_leak():
    frame, days = town()
    frame["a"] *= 1 - 0.3 * ((days >= 30) & (days < 37))
    assert not detect(frame).alarm


def test_the_pattern_follows_the_wall_clock_through_summer_time():
    times = pd.date_range("2024-02-26", "2024-04-20", freq="15min", tz="Europe/Rome")
    morning = 20.0 * ((times.hour >= 7) & (times.hour < 10))
    flow = 5 + morning + np.random.default_rng(0).normal(0, 0.1, len(times))
    assert not detect(pd.DataFrame({"a": flow}, times)).alarm


def tank_district():
    """Return a district that a pump fills by night, with a tank of 400 m2 and a transit main."""
    frame, days = town(5, per_hour=4)
    use = frame.pop("a").to_numpy() + 1.0 * (days >= 28.5)
    pumped = pd.Series(use).groupby(days // 1).transform("mean").to_numpy() * 2 * (days % 1 < 0.5)
    net = (pumped - use) / 1000
    frame["out"] = (5 + 4.0 * (days >= 20)) * np.random.default_rng(1).normal(1, 0.01, len(days))
    frame["in-1"] = pumped + frame["out"]
    frame["T"] = 3 + np.append(0, np.cumsum(net[1:] + net[:-1]) / 2) * 900 / 400
    return frame


def test_a_district_is_its_inlets_less_its_outlets_and_tanks():
    (leak,) = detect(tank_district(), districts="Hill:in-1 - out + T", tanks="T:400").findings
    assert (leak.location, leak.details["sensor"]) == ("Hill", "in-1")
    assert leak.size == pytest.approx(1.0, rel=0.15)
    assert near(leak.start, 28.5, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"districts": "Hill:in-1-outt"}, 'no sensor "outt".*Did you mean "out"'),
        ({"districts": "Hill:in-1+T"}, "tanks=T:AREA"),
        ({"districts": "Hill:out-out"}, "out twice"),
        ({"districts": "Hill:out", "tanks": "T:4"}, "T, in no district"),
        ({"tanks": "T:4"}, "which district"),
    ],
)
def test_a_wrong_district_is_explained(options, message):
    with pytest.raises(pw.InputError, match=message):
        detect(tank_district(), **options)


def test_too_little_data_is_never_nothing_found():
    frame, days = town(3, "ab")
    assert "7 days" in detect(100 * frame[:24]).inconclusive
    frame.loc[days < 18, "b"] = np.nan
    assert any("could have been found in b" in text for text in detect(frame).warnings)
    short = detect(frame[["a"]], baseline="..20d")
    assert any("Only a burst" in text for text in short.warnings)
    assert detect(frame[["a"]][: 20 * 24 + 2], baseline="..20d").inconclusive
    frame.loc[days >= 20.75, "a"] *= 100
    assert detect(frame[["a"]], baseline="..20.75d").findings[0].kind == "leak"


def faulty_town():
    sound, days = town(4, per_hour=4)
    frame = sound.copy()
    frame.loc[days == 10.5, "a"] *= 4
    frame.loc[days == 13.5, "a"] = -3.0
    frame.loc[(days >= 17.6) & (days < 18.4), "a"] = frame["a"][days < 17.6].iloc[-1]
    frame.loc[(days >= 21) & (days < 24), "a"] = 0.0
    return sound, frame


def test_meter_faults_are_sensor_findings_and_are_repaired_from_the_pattern():
    sound, frame = faulty_town()
    repair = pw.repair(None, record(frame))
    faults = [(f.kind, f.details["fault"]) for f in repair.result.findings]
    assert faults == [("sensor", kind) for kind in ("spike", "negative", "frozen", "zero")]
    wrong = (frame != sound).to_numpy()
    assert np.array_equal(repair.replaced, wrong)
    errors = (repair.readings.values / sound.to_numpy() - 1)[wrong]
    assert np.sqrt(np.mean(errors**2)) < 0.05  # the noise is 0.03


@pytest.mark.parametrize("seed", range(3))
def test_a_record_in_pieces_gives_the_findings_of_the_whole(seed):
    frame, days = town(4, "abcd", per_hour=4, seed=seed)
    frame["a"] = faulty_town()[1]["a"]
    frame["b"] += 12 * ((days >= 16.2) & (days < 16.4)) + 9 * (days >= 20.9)
    frame["c"] += 1.5 * ((days >= 15) & (days < 23))
    frame = frame.mask(np.random.default_rng(seed).random(frame.shape) < 0.03)
    cuts = np.random.default_rng(seed).choice(np.arange(1, 1900), 12, replace=False)
    baseline = "..8d" if seed else None
    result = check_resuming(
        "water-balance",
        None,
        record(frame),
        baseline=baseline,
        cuts=sorted({*cuts, 790, 791, 1561}),
    )
    assert {finding.location for finding in result.findings} == {"a", "b", "c"}


def test_a_network_gives_the_districts_and_their_pipes(shared):
    folder = shared / "data/towns/CTOWN"
    network = pw.load_network(folder / "model.inp")
    readings = pw.load_readings(folder / "record_5.csv.gz", folder / "sensors.csv")
    truth = pd.read_csv(folder / "truth.csv").iloc[4]
    (leak,) = check_resuming("water-balance", network, readings, baseline="..14d").findings
    links = [network.layout.links[network.layout.link_index[id_]] for id_ in leak.candidates]
    assert truth["at"] in {node for link in links for node in (link.start, link.end)}
    assert len(links) < len(network.layout.links) / 4
    assert leak.size == pytest.approx(truth["litres_per_s"] / 1000, rel=0.15)


def test_a_real_burst_is_found_against_a_baseline_from_a_later_year(shared):
    folder = shared / "data/field/bursts"
    burst, history = (
        pw.load_readings(folder / f"CS2_{name}.csv", folder / "sensors.csv", duplicates="mean")
        for name in ("burst", "history")
    )
    (leak,) = pw.detect(None, burst, baseline=history).findings
    assert datetime(2018, 1, 17, 12) < leak.detected < datetime(2018, 1, 17, 13)
    assert datetime(2018, 1, 17, 15) < leak.end < datetime(2018, 1, 17, 16)


def test_the_report_ranks_the_districts_and_draws_the_band():
    frame, days = town(5, "ab")
    frame["b"] += 2.0 * (days >= 28)
    table, flow, night, *_ = detect(frame).figures
    assert [row[0] for row in table.rows] == ["b", "a"]
    (band,), (curve,) = flow.bands, flow.series
    inside, sound = (band.low < curve.y) & (curve.y < band.high), curve.x < flow.spans[0][0]
    assert inside[sound].mean() > 0.95
    nights = night.series[0].y
    assert nights[-5:].mean() - nights[10:25].mean() == pytest.approx(2.0, abs=0.2)


def test_contract():
    check_method("water-balance", trials=2, duration="5d", baseline="10d", step="1h")
    check_method("daily-pattern")


def test_daily_means_are_enough_and_give_one_finding():
    frame, days = town()
    frame["a"] += 2.0 * (days >= 40)
    (leak,) = detect(frame.resample("D").mean()).findings
    assert leak.size == pytest.approx(2.0, rel=0.1)


def test_an_error_code_that_repeats_is_no_burst():
    frame, _ = town(4)
    frame.iloc[500:520] = 9999.0
    repair = pw.repair(None, record(frame))
    assert {finding.kind for finding in repair.result.findings} == {"sensor"}
    assert repair.readings.values.max() < 20


def test_a_stuck_or_reversed_meter_is_never_nothing_found():
    frame, _ = town(3)
    assert detect(0 * frame + 5).inconclusive
    assert "counts backwards" in detect(-frame).inconclusive
    assert not detect(-frame, districts="north:-a").inconclusive
