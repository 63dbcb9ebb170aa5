"""The further columns of the sensors table, and what `check` says about each sensor."""

import re

import numpy as np
import pandas as pd
import pytest

import pipewarden as pw

TOWER = """\
[JUNCTIONS]
n1 10 4
n2 12 6
[RESERVOIRS]
Works 20
[TANKS]
Tower 62 3 0.5 6 11 0
[PIPES]
p1 n1 n2 400 200 110
p2 n2 Tower 300 200 110
[PUMPS]
Lift Works n1 HEAD curve
[CURVES]
curve 30 52
[CONTROLS]
LINK Lift OPEN IF NODE Tower BELOW 2
LINK Lift CLOSED IF NODE Tower ABOVE 5
[OPTIONS]
UNITS LPS
[COORDINATES]
Works 0 0
n1 100 0
n2 500 0
Tower 500 300
"""


@pytest.fixture
def tower(write):
    return pw.load_network(write("tower.inp", TOWER))


def record(columns, *rows):
    """Readings a quarter of an hour apart; each row of the sensors table is a dictionary."""
    frame = pd.DataFrame(columns)
    frame.insert(0, "time", pd.date_range("2024-03-18", periods=len(frame), freq="15min"))
    return pw.load_readings(frame, pd.DataFrame(list(rows)))


def sensor(quantity, at, unit="", id="X", **more):  # noqa: A002
    return {"id": id, "quantity": quantity, "at": at, "unit": unit, **more}


@pytest.mark.parametrize(
    ("row", "logged", "metres"),
    [
        (sensor("level", "Tower", "%"), 50, 3),
        (sensor("level", "Tower", "m", elevation=0), 65, 3),
        (sensor("level", "Tower", "m", scale=0.375, offset=-1.5), 12, 3),
        (sensor("pressure", "n2", "m", elevation=14.5), 50, 52.5),
        (sensor("pressure", "n2", "bar", elevation="50 ft"), 0.980665, 13.24),
    ],
)
def test_a_reading_is_brought_to_its_node(tower, row, logged, metres):
    value = record({"X": [logged]}, row).in_si(tower)["X"][0]
    assert value == pytest.approx(
        tower.units.conversion(row["quantity"], "m").to_si(metres), rel=1e-3
    )


def test_numbers_in_the_table_may_have_decimal_commas(write):
    table = write("s.csv", "id;quantity;unit;scale;offset\nX;pressure;m;0,01;-1,5\n")
    assert pw.load_readings(write("r.csv", "time,X\n0,5000\n"), table)["X"][0] == 48.5


@pytest.mark.parametrize(
    ("states", "codes"),
    [
        ("", ["RUN", "STOP"]),
        ("", ["Started", "Inactive"]),
        ("1=off 2=on", [2.0, 1.0]),
        ("stopped: 1; running: 2", [2, 1]),
        ("-1:1, 0:0", [-1, 0]),
        ("0=on 1=off", [0, 1]),
        ("In Betrieb=on | Bereit=off", ["in betrieb", "Bereit"]),
    ],
)
def test_status_codes_are_mapped(states, codes):
    assert record({"X": codes}, sensor("status", "Lift", states=states))["X"].tolist() == [1, 0]


@pytest.mark.parametrize(("states", "codes"), [("", [1, 2]), ("", [0, -1]), ("1=off 2=on", [1, 0])])
def test_another_status_code_is_refused(states, codes):
    with pytest.raises(pw.InputError, match=r'line 3: the status "X".*"states"'):
        record({"X": codes}, sensor("status", "Lift", states=states))


@pytest.mark.parametrize(
    ("more", "counts", "flows"),
    [
        ({}, [99970, 99994, 18], [96, 96]),
        ({}, [65500, 65524, 12], [96, 96]),
        ({"rollover": 5000}, [4970, 4994, 18], [96, 96]),
        ({"scale": 0.1}, [99700, 99940, 180], [96, 96]),
        ({}, [51000, 51024, 5, 29], [96, np.nan, 96]),
        ({}, [510, 534, 0, 582, 606, 630, 654], [96, np.nan, np.nan, 96, 96, 96]),
        ({}, [10, 34, None, 82, 106, 130], [96, np.nan, np.nan, 96, 96]),
    ],
)
def test_a_totaliser_gives_the_flow_since_its_last_reading(more, counts, flows):
    readings = record({"X": counts}, sensor("flow", "Lift", "m3", **more))
    assert readings.channels[0].unit == "m3/h"
    np.testing.assert_allclose(readings["X"], [np.nan, *flows])


def test_volumes_of_each_interval_are_not_taken_for_a_totaliser():
    with pytest.raises(pw.InputError, match="no totaliser"):
        record({"X": np.random.default_rng(0).normal(24, 1, 50)}, sensor("flow", "Lift", "m3"))


def test_what_is_saved_loads_again_with_the_same_table(tmp_path):
    rows = [
        sensor("flow", "Lift", "m3", "F"),
        sensor("status", "Lift", "", "S", states="1=off 2=on"),
        sensor("level", "Tower", "m", "L", scale=0.01, offset=1),
    ]
    readings = record({"F": [5, 29, 29], "S": [2, 2, 1], "L": [100, 200, 300]}, *rows)
    pw.save_readings(readings, tmp_path / "r.csv")
    for source in (tmp_path / "r.csv", readings.to_frame()):
        again = pw.load_readings(source, pd.DataFrame(rows))
        np.testing.assert_allclose(again.values, [[np.nan, 1, 2], [96, 1, 3], [0, 0, 4]])


def test_a_sensor_is_placed_by_its_coordinates(tower):
    kinds = ["pressure", "flow", "level", "status"]
    table = pd.DataFrame(
        {"id": kinds, "quantity": kinds, "x": [490, 300, 500, 60], "y": [5, 9, 280, 0]}
    )
    assert [row["at"] for row in pw.check(tower, sensors=table).sensors] == [
        "n2",
        "p1",
        "Tower",
        "Lift",
    ]
    with pytest.raises(pw.InputError, match=r"Use the coordinates of tower\.inp"):
        pw.check(tower, sensors=table.assign(x=6e5))


def test_a_place_is_needed_only_with_a_model(tower):
    readings = record({"X": [1.0]}, {"id": "X", "quantity": "flow", "unit": "L/s"})
    assert pw.check(None, readings).summary["Sensors"] == "1 flow"
    with pytest.raises(pw.InputError, match='line 2: "at" is empty'):
        pw.check(tower, readings)


def test_a_column_that_nothing_uses_is_named(tower):
    table = pd.DataFrame([sensor("flow", "p1", elevaton=3, elevation=3, cost=2)])
    assert pw.check(tower, sensors=table).warnings[-1].endswith('"elevaton", "elevation" of X.')


WAVE = np.sin(np.arange(200) / 9)
PUMPED = np.where(WAVE > -0.5, 34 + WAVE, 0)


@pytest.mark.parametrize(
    ("row", "values", "doubt"),
    [
        (sensor("level", "Tower", "m"), 3 + WAVE, None),
        (sensor("level", "Tower", "m"), 50 + 20 * WAVE, "outside its tank.* may be %"),
        (sensor("level", "Tower", "m"), 65 + WAVE, "outside its tank.* above datum"),
        (sensor("status", "Lift"), PUMPED > 0, None),
        (sensor("status", "Lift"), PUMPED == 0, "contradicts the flow of F.* inverted"),
        (sensor("status", "Lift"), WAVE > 0, "contradicts the flow of F.* Check both"),
        (
            sensor("pressure", "n2", "m"),
            np.where(np.arange(200) == 4, 0, 54 + WAVE),
            "1 spike.* 01:00",
        ),
        (sensor("flow", "Lift", "L/s"), np.where(WAVE < -0.97, -9, 34 + WAVE), "negative inflow"),
        (sensor("flow", "Lift", "L/s"), np.cumsum(PUMPED), "totaliser"),
    ],
)
def test_check_points_out_what_cannot_be(tower, row, values, doubt):
    readings = record({"X": values, "F": PUMPED}, row, sensor("flow", "Lift", "L/s", "F"))
    found = [warning for warning in pw.check(tower, readings).warnings if "Sensor" in warning]
    assert [bool(re.match(f"Sensor X.*{doubt}", warning)) for warning in found] == [True] * bool(
        doubt
    ), found


@pytest.mark.parametrize("days", [1, 13, 17, 24, 26])
def test_a_correct_unit_is_not_doubted_however_long_the_record(write, days):
    pattern = "0.4 0.35 0.3 0.3 0.4 0.7 1.3 1.7 1.5 1.2 "
    pattern += "1.1 1.1 1.2 1.1 1 1 1.1 1.4 1.6 1.5 1.2 0.9 0.7 0.5"
    model = "[JUNCTIONS]\nC 12 15 day\n[RESERVOIRS]\nR 60\n[PIPES]\nIN R C 900 200 110\n"
    model += f"[PATTERNS]\nday {pattern}\n[OPTIONS]\nUnits LPS\n"
    flows = 15 * np.tile(np.array(pattern.split(), dtype=float), days)
    frame = pd.DataFrame({"time_s": 3600 * np.arange(len(flows)), "Q": flows})
    readings = pw.load_readings(frame, [pw.Channel("Q", "flow", "IN", "L/s", 0.05)])
    assert not [
        w
        for w in pw.check(pw.load_network(write("net.inp", model)), readings).warnings
        if "Sensor" in w
    ]


def test_check_drafts_a_table_from_the_tags(cli, write):
    write("tower.inp", TOWER)
    write(
        "r.csv",
        "time,Site.n2.PT101 (bar),Lift_Flow (m3/h),Lift.Run,LT-Tower,rain\n"
        "0,5,99,1,3,2\n60,5,0,0,3,2\n",
    )
    cli("check tower.inp r.csv --write-sensors s.csv")
    draft = pd.read_csv("s.csv", na_filter=False)[["quantity", "at", "unit"]].values.tolist()
    assert draft == [
        ["pressure", "n2", "bar"],
        ["flow", "Lift", "m3/h"],
        ["status", "Lift", ""],
        ["level", "Tower", ""],
        ["", "", ""],
    ]
    assert "already there" in cli("check tower.inp r.csv --write-sensors s.csv", status=2).output
