"""Whole records that once gave a wrong verdict, from the files to the findings."""

import numpy as np
import pandas as pd
import pytest

import pipewarden as pw


@pytest.fixture
def fault(shared, monkeypatch):
    def enter(name):
        if not (folder := shared / "faults/readings" / name).is_dir():
            pytest.skip(f"no {folder}")
        monkeypatch.chdir(folder)
        return folder

    return enter


def assert_same(one, other):
    np.testing.assert_array_equal(one.wall_times, other.wall_times)
    np.testing.assert_array_equal(one.values, other.values)


def test_loggers_three_seconds_apart_give_the_joint_record(fault):
    folder = fault("logger-clocks-hide-leaks")
    for files in (sorted(folder.glob("o_*.csv")), ["scada.csv", "loggers.csv"]):
        assert_same(*(pw.load_readings(source, "sensors.csv") for source in (files, "same.csv")))


def test_a_status_on_change_gives_the_full_record(fault):
    fault("status-on-change-only")
    assert_same(
        *(pw.load_readings(name, "sensors.csv") for name in ("on_change.csv", "every_row.csv"))
    )


@pytest.mark.parametrize(
    ("name", "states"), [("one_two", "1=off 2=on"), ("minus_one", "0=off -1=on")]
)
def test_status_codes_are_refused_until_they_are_mapped(fault, name, states):
    fault("status-codes")
    table = pd.DataFrame({"id": ["S_Lift"], "quantity": "status"})
    with pytest.raises(pw.InputError, match="states"):
        pw.load_readings(f"{name}.csv", table)
    plain = pw.load_readings("../status-on-change-only/every_row.csv", table)
    assert_same(pw.load_readings(f"{name}.csv", table.assign(states=states)), plain)


@pytest.mark.parametrize(
    ("name", "zone"),
    [
        ("local", None),
        ("local", "Europe/Rome"),
        ("offsets", None),
        ("utc", "Europe/Rome"),
        ("utc", None),
    ],
)
def test_summer_time_raises_no_alarm(fault, name, zone):
    fault("daylight-saving-false-alarm")
    readings = pw.load_readings(f"{name}.csv", "sensors.csv", timezone=zone)
    periods = {"baseline": "2024-03-24..2024-03-31", "start": "2024-04-01"}
    result = pw.detect(pw.load_network("district.inp"), readings, **periods)
    assert (result.findings, result.inconclusive) == ((), "")


def test_a_logger_above_its_node_is_not_blamed(fault):
    fault("logger-elevation-ignored")
    table = pd.read_csv("sensors.csv")
    table.loc[table["id"] == "P_J33", "elevation"] = 19 + 2.5
    result = pw.detect(pw.load_network("town.inp"), pw.load_readings("readings.csv", table))
    assert (result.findings, result.inconclusive) == ((), "")


@pytest.mark.parametrize(
    ("name", "model"), [("check-wrong-unit", "net.inp"), ("false-unit-warning", "suburb.inp")]
)
def test_correct_units_are_not_doubted(fault, name, model):
    fault(name)
    readings = pw.load_readings("readings.csv", "sensors.csv")
    for first in (0, 168):
        warnings = pw.check(pw.load_network(model), readings.rows(slice(first, None))).warnings
        assert not [warning for warning in warnings if "Sensor" in warning]


def test_percent_and_metres_above_datum_are_the_same_level(fault):
    fault("level-percent-or-datum")
    town, datum = pw.load_network("town.inp"), pd.read_csv("no_unit.csv").assign(elevation=0)
    percent = pw.load_readings("percent.csv", "percent_unit.csv").in_si(town)
    above = pw.load_readings("above_datum.csv", datum).in_si(town)
    np.testing.assert_allclose(percent.values, above.values, atol=0.004)
