import re

import numpy as np
import pytest

import pipewarden as pw

HEADER = "id,quantity,at,unit,sigma\n"


def test_a_sensors_table_as_people_save_it(write, town):
    text = "Messstellen Süd\n\nID ; Quantity;AT;Unit;Sigma;Cost\n Zulauf ; FLOW ;P1;m³/h;0,36;3\n"
    readings = pw.load_readings(
        write("r.csv", "time,zulauf\n0,54\n"), write("s.csv", text, "cp1252")
    ).in_si(town)
    (channel,) = readings.channels
    assert (channel.id, channel.quantity, channel.at) == ("Zulauf", "flow", "p1")
    assert channel.extras == {"cost": "3"}
    assert (channel.sigma, readings.values[0, 0]) == pytest.approx((1e-4, 0.015))


def test_every_problem_in_the_table_is_reported_at_once(write, town):
    rows = "a,pressure,n1O5,m,\nb,flow,n1,,\nc,presure,n1,,\nd,flow,p1,bar,\ne,temperature,n1,,\n"
    with pytest.raises(pw.InputError) as raised:
        pw.check(town, sensors=write("s.csv", HEADER + rows))
    problems = str(raised.value).splitlines()
    assert problems[0].endswith('s.csv, line 2: no node "n1O5" in town.inp. Did you mean "n105"?')
    causes = ["That is a node", 'Did you mean "pressure"', "unit of pressure", "has no temperature"]
    for line, (problem, cause) in enumerate(zip(problems[1:], causes, strict=True), start=3):
        assert f"line {line}" in problem
        assert cause in problem


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "a,flow,p1,,\na,flow,p2,,\n", "line 3.*already listed on line 2"),
        (HEADER + "a,flow,p1,,-1\n", "line 2: sigma must be above 0"),
        (HEADER + "a,,p1,,\n", 'line 2: "quantity" is empty'),
        ("id;quantity;at;sigma\na;head;37.500;0,5\n", "line 2.*may mark thousands"),
        ("id,at\na,p1\n", 'no column "quantity"'),
        ("format,id,quantity,at\n,a,flow,p1\nv2,b,flow,p1\n", "line 3.*format 1 only"),
    ],
)
def test_a_faulty_table_is_refused(write, text, message):
    with pytest.raises(pw.InputError, match=message):
        pw.load_sensors(write("s.csv", text))


def test_numeric_ids_are_names(write):
    (channel,) = pw.load_sensors(write("s.csv", HEADER + "007,pressure,010,m,\n"))
    assert (channel.id, channel.at) == ("007", "010")


def test_without_a_table_columns_are_matched_by_name(write, town):
    path = write("r.csv", "time,n2,p1,P_n105,n1 (L/s),rain\n0,45,15,48,4,0\n")
    readings = pw.load_readings(path).in_si(town)
    found = [(channel.quantity, channel.at) for channel in readings.channels]
    assert found == [("pressure", "n2"), ("flow", "p1"), ("pressure", "n105"), ("demand", "n1")]
    assert readings["p1"][0] == pytest.approx(0.015)
    assert "rain" in readings.warnings[-1]


def gas_pressure(write, gas, value, unit="bar", at="b", **options):
    table = write("s.csv", f"{HEADER}p,pressure,{at},{unit},\n")
    return pw.load_readings(write("r.csv", f"time,p\n0,{value}\n"), table, **options).in_si(gas)


@pytest.mark.parametrize(("at", "pascals"), [("b", 400_000), ("a", 501_325)])
def test_the_model_settles_gauge_or_absolute_where_it_can(write, gas, at, pascals):
    readings = gas_pressure(write, gas, 4.0, at=at)
    assert readings["p"][0] == pytest.approx(pascals)
    assert "--pressure" in readings.warnings[0]


def test_one_bar_too_little_may_be_a_leak_so_the_user_must_say(write, gas):
    with pytest.raises(pw.InputError, match=r"line 2.*barg or bara.*--pressure gauge"):
        gas_pressure(write, gas, 3.0)
    assert gas_pressure(write, gas, 3.0, pressure="gauge")["p"][0] == pytest.approx(401_325)
    assert gas_pressure(write, gas, 3.0, "bara")["p"][0] == pytest.approx(300_000)


@pytest.mark.parametrize(
    ("column", "change", "doubt"),
    [
        (0, lambda flow: -flow, "Sensor inlet .* sign reversed"),
        (0, lambda flow: 3.6 * flow, "Sensor inlet .* would fit in m3/h"),
        (1, lambda metres: 1.422 * metres, "Sensor high .* would fit in psi"),
        (2, lambda metres: np.full_like(metres, metres[0]), "Sensor low is flat"),
    ],
)
def test_check_points_out_what_would_look_like_a_leak(town, sensors, column, change, doubt):
    frame = pw.simulate(town, sensors, duration="2d", step="1h").to_frame()
    assert not pw.check(town, pw.load_readings(frame, sensors)).warnings
    frame.iloc[:, column] = change(frame.iloc[:, column].to_numpy())
    (warning,) = pw.check(town, pw.load_readings(frame, sensors)).warnings
    assert re.match(doubt, warning)


def test_a_first_sensor_named_like_units_is_not_taken_for_them(write):
    assert (
        len(pw.load_sensors(write("s.csv", "id,quantity,at,unit\nF,flow,C,L/s\nb,head,n1,m\n")))
        == 2
    )
