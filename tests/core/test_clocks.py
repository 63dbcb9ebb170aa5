"""Sensors on their own clocks, statuses logged on change, and summer time."""

import pickle
from datetime import datetime
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd
import pytest

import pipewarden as pw

MONDAY = pd.Timestamp("2024-03-18")
SENSORS = [pw.Channel(name, "pressure", "n2", "m") for name in "ABC"]
SENSORS += [pw.Channel("S", "status", "p1"), pw.Channel("F", "flow", "p1", "L/s")]


def log(tag, minutes, values=None, quality="Good"):
    """Rows of a long table; by default each value is its own time in minutes."""
    times = MONDAY + pd.to_timedelta(np.round(np.multiply(minutes, 60.0)), "s")
    values = minutes if values is None else values
    return pd.DataFrame({"time": times, "tag": tag, "value": values, "quality": quality})


def load(*logs, **options):
    readings = pw.load_readings(pd.concat(logs, ignore_index=True), SENSORS, **options)
    return readings, ((readings.times - pw.to_seconds(MONDAY)) / 60).tolist()


QUARTERS = np.arange(0, 600, 15)


def test_clocks_that_are_seconds_apart_keep_their_values():
    jitter = np.random.default_rng(0).uniform(-0.7, 0.7, len(QUARTERS))
    readings, minutes = load(
        log("A", QUARTERS),
        log("B", QUARTERS + 0.05, QUARTERS),
        log("C", QUARTERS + jitter, QUARTERS),
    )
    assert minutes == QUARTERS.tolist()
    assert readings.values.T.tolist() == [minutes] * 3
    assert any("900 s apart (--step)" in warning for warning in readings.warnings)


def test_a_clock_that_is_minutes_off_is_interpolated_but_not_across_a_gap():
    late = np.delete(QUARTERS + 7, [10, 11])
    readings, minutes = load(log("A", QUARTERS), log("B", late))
    expected = np.where(np.isin(minutes, [0, 150, 165, 180]), np.nan, minutes)
    np.testing.assert_allclose(readings["B"], expected)


def test_a_fast_sensor_is_sampled_and_an_option_sets_the_step():
    logs = log("A", QUARTERS), log("B", QUARTERS), log("C", np.arange(586))
    readings, minutes = load(*logs)
    assert readings["C"].tolist() == minutes == QUARTERS.tolist()
    readings, minutes = load(*logs, step="1h")
    assert readings["A"][:10].tolist() == minutes[:10] == list(range(0, 600, 60))


def test_a_daily_meter_neither_slows_the_rest_nor_gets_invented_values():
    quarters = np.arange(0, 4400, 15)
    readings, minutes = load(log("A", quarters), log("B", np.arange(0, 4400, 1440) + 0.5, 7.0))
    assert minutes == quarters.tolist()
    assert np.isfinite(readings["B"]).sum() == 4


def test_a_compressed_history_is_joined_by_straight_lines():
    kept = np.cumsum(np.random.default_rng(0).integers(1, 40, 40)) - 40
    readings, minutes = load(log("A", QUARTERS), log("B", kept))
    np.testing.assert_allclose(readings["B"][np.isin(minutes, QUARTERS)], QUARTERS, atol=3)


def test_a_status_holds_until_its_next_reading_or_a_bad_one():
    changes = log("S", [-50, 16.5, 52, 82, 112], [1, 0, 1, 0, 1], ["Good"] * 3 + ["Bad", "Good"])
    readings, minutes = load(log("A", QUARTERS[:9]), changes)
    assert minutes[-9:] == QUARTERS[:9].tolist()
    np.testing.assert_array_equal(readings["S"][-9:], [1, 1, 0, 0, 1, 1, np.nan, np.nan, 1])


def test_a_status_that_is_polled_seconds_late_belongs_to_its_row():
    running = QUARTERS % 120 < 60
    readings, minutes = load(log("A", QUARTERS), log("S", QUARTERS + 0.1, running * 1))
    assert (minutes, readings["S"].tolist()) == (QUARTERS.tolist(), running.tolist())


def test_a_standing_pump_that_is_logged_on_change_stays_at_zero():
    flows = np.where(QUARTERS % 180 < 120, 20 + QUARTERS / 100, 0)
    changed = np.diff(flows, prepend=-1) != 0
    readings, _ = load(log("A", QUARTERS), log("F", QUARTERS[changed], flows[changed]))
    assert readings["F"].tolist() == flows.tolist()


def test_transient_traces_are_left_as_they_are():
    frames = [
        pd.DataFrame({"time_s": np.arange(50) / 100 + lag, tag: 1.0})
        for tag, lag in (("A", 0), ("B", 0.003))
    ]
    assert len(pw.load_readings(frames, SENSORS)) == 100


def season(day, zone="Europe/Rome", step="30min"):
    times = pd.date_range(f"{day} 12:00", periods=60, freq=step, tz=zone, name="time")
    return pd.DataFrame({"A": np.arange(60.0)}, times)


def shown(frame):
    return [time.to_pydatetime() for time in frame.index.tz_localize(None)]


@pytest.mark.parametrize(
    ("day", "zone"),
    [
        ("2024-03-30", "Europe/Rome"),
        ("2024-10-26", "Europe/London"),
        ("2024-11-02", "America/Denver"),
        ("2024-04-06", "Australia/Sydney"),
    ],
)
def test_times_run_evenly_while_the_wall_clock_changes(day, zone, write, tmp_path):
    frame = season(day, zone)
    forms = [
        (frame, {}),
        (write("offsets.csv", frame.to_csv()), {}),
        (frame.tz_localize(None), {"timezone": zone}),
        (frame.tz_localize(None)[::-1], {"timezone": zone}),
        (frame.tz_convert("UTC"), {"timezone": zone}),
        (frame.tz_convert("UTC").tz_localize(None), {"timezone": zone, "logger_zone": "UTC"}),
        (
            frame.tz_convert("Etc/GMT-1").tz_localize(None),
            {"timezone": zone, "logger_zone": "UTC+1"},
        ),
        (tmp_path / "saved.csv", {}),
    ]
    pw.save_readings(pw.load_readings(frame), tmp_path / "saved.csv")
    for source, options in forms:
        readings = pw.load_readings(source, **options)
        assert (set(np.diff(readings.times)), readings.warnings) == ({1800}, ())
        assert readings["A"].tolist() == list(range(60))
        assert readings.wall_times.tolist() == list(map(pw.to_seconds, shown(frame)))
        assert list(readings.to_frame().index) == shown(frame)
        stamps = pickle.loads(pickle.dumps(list(map(readings.stamp, readings.times))))
        assert stamps == shown(frame)
        assert list(map(pw.to_seconds, stamps)) == readings.times.tolist()


@pytest.mark.parametrize(
    ("frame", "warning"),
    [
        (season("2024-03-30").tz_convert("UTC"), "in UTC.*--timezone"),
        (season("2024-03-30").tz_localize(None), "left out on 2024-03-31.*--timezone"),
    ],
)
def test_without_a_zone_the_user_is_asked_for_one(frame, warning):
    assert pd.Series(pw.load_readings(frame).warnings).str.contains(warning).any()


def test_a_logger_that_ignores_summer_time_is_noticed():
    frame = season("2024-03-30", "Etc/GMT-1").tz_localize(None)
    with pytest.raises(pw.InputError, match=r"02:00 never came.*--logger-zone"):
        pw.load_readings(frame, timezone="Europe/Rome")


@attrs.frozen
class Nothing(pw.Detector):
    name: ClassVar[str] = "nothing"

    def detect(self, case):
        return pw.Result([], case.pfa)


@pytest.mark.parametrize("options", [{}, {"timezone": "Europe/Rome"}])
def test_ranges_are_local_and_a_baseline_file_shares_the_clock(options):
    frame = season("2024-03-30")
    whole, early, late = (
        pw.load_readings(part, SENSORS[:1], **options) for part in (frame, frame[:40], frame[40:])
    )
    test = pw.detect(None, whole, Nothing(), start="2024-03-31 12:00").case.readings
    assert test.stamp(test.times[0]) == datetime(2024, 3, 31, 12)
    case = pw.detect(None, late, Nothing(), baseline=early).case
    times = np.concatenate([case.baseline.times, case.readings.times])
    assert set(np.diff(times)) == {1800}
    assert case.readings.wall(times).tolist() == list(map(pw.to_seconds, shown(frame)))


def test_a_sensor_with_many_gaps_does_not_lengthen_the_step():
    quarters = np.arange(0, 6000, 15)
    there = quarters[np.random.default_rng(0).random(400) < 0.4]
    assert load(log("A", quarters), log("B", there))[1] == quarters.tolist()
