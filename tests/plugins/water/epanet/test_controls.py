import numpy as np
import pytest

import pipewarden as pw
from pipewarden.capabilities.operations import FULLY_OPEN, Condition
from pipewarden.units import GRAVITY

DAY, METRE = 86_400.0, 1000 * GRAVITY
ZONE = """[JUNCTIONS]
A 10 0
B 10 0
C 12 10 Day
[RESERVOIRS]
R 90
[PIPES]
Main A R 500 200 110
BC B C 400 150 110
Relief B C 400 100 110 0 Closed
[VALVES]
V A B 150 PRV 50 0
[PATTERNS]
Day 0.4 0.4 0.6 1.4 1.3 1.1 1.2 1.1 1.1 1.5 1.2 0.6
[TIMES]
Duration 24:00
Pattern Timestep 2:00
[OPTIONS]
Units LPS
"""
AT_NIGHT = "[CONTROLS]\nLINK V 35 AT CLOCKTIME 11 PM\nLINK V 50 AT CLOCKTIME 6 AM\n"
NIGHT_RULE = (
    "[RULES]\nRULE 1\nIF SYSTEM CLOCKTIME >= 11 PM\nOR SYSTEM CLOCKTIME < 6 AM\n"
    "THEN VALVE V SETTING IS 35\nELSE VALVE V SETTING IS 50\n"
)
RELIEF = (
    "[RULES]\nRULE 1\nIF {}\nTHEN PIPE Relief STATUS IS OPEN\nELSE PIPE Relief STATUS IS CLOSED"
)
BYPASS = """[PIPES]
Bypass J11 J22 250 100 120 0 Closed
[CONTROLS]
LINK Bypass CLOSED IF NODE Tower BELOW 2
LINK Bypass OPEN IF NODE Tower ABOVE 5
"""
BEHIND, SETTING = pw.Channel("p", "pressure", "B"), pw.Channel("s", "setting", "V")
SETTING_IN_METRES = pw.Channel("s", "setting", "V", "m")
LEVEL, PUMPED = pw.Channel("l", "level", "Tower", sigma=0.02), pw.Channel("q", "flow", "Lift")


def solved(network, time=0.0, load=1.0, **options):
    demands = load * network.expected_demands(np.array([time])).at(0)
    return network.solve(demands, time=time, **options)


@pytest.mark.parametrize("operation", [AT_NIGHT, NIGHT_RULE])
@pytest.mark.parametrize("start", [0, 3, 12])
def test_a_setting_by_the_clock_stands_over_midnight(load, operation, start):
    network = load(ZONE + operation + f"[TIMES]\nStart ClockTime {start}:00")
    hours = np.arange(24, 72)
    expected = np.where((hours + 1) % 24 < 7, 35, 50)
    pressures = [solved(network, 3600.0 * (h + 24 - start)).read([BEHIND])[0] for h in hours]
    assert np.array(pressures) / METRE == pytest.approx(expected)
    dated = pw.simulate(network, [BEHIND], start="2025-03-03", duration="2d", noise=False)
    assert dated["p"][1:] / METRE == pytest.approx(expected[1:])


def test_a_town_turned_down_at_night_is_sound_and_shows_its_leak(shared):
    folder = shared / "faults/models/night-pressure-setting"
    network = pw.load_network(folder / "net.inp")

    def findings(file):
        readings = pw.load_readings(folder / file, folder / "sensors.csv")
        return pw.detect(network, readings, baseline="0..7d").findings

    (leak,) = findings("leak.csv")
    assert (leak.kind, leak.size) == ("leak", pytest.approx(1.5, rel=0.15))
    assert not findings("readings.csv")


@pytest.mark.parametrize(
    "premise", ["PIPE Main FLOW > 12", "JUNCTION A PRESSURE < 79.38", "SYSTEM DEMAND >= 12"]
)
def test_a_rule_acts_on_what_the_snapshot_itself_gives(load, premise):
    network = load(ZONE + RELIEF.format(premise))
    assert [solved(network, load=share).open[2] for share in (2.5, 3.5, 1)] == [False, True, False]


def test_a_rule_follows_the_measured_level_and_not_the_files_own_run(load, town_text):
    rule = "[RULES]\nRULE 1\nIF TANK Tower LEVEL > 4\nTHEN VALVE Reducer SETTING IS 20\n"
    network = load(town_text.replace("[END]", rule + "ELSE VALVE Reducer SETTING IS 33"))
    gauge = [pw.Channel("p", "pressure", "Low1")]
    pressures = [solved(network, boundary={LEVEL: level}).read(gauge)[0] for level in (4.1, 3.9)]
    assert pressures == pytest.approx([20 * METRE, 33 * METRE])


def test_in_a_dead_band_a_bypass_follows_the_pump_with_the_same_controls(load, town_text):
    network = load(town_text.replace("[END]", BYPASS))
    bypass = network.layout.link_index["Bypass"]
    cases = [(3.0, 0.03), (3.0, 0.0), (5.01, 0.03), (5.3, 0.03)]
    states = [solved(network, boundary={LEVEL: h, PUMPED: q}).open[bypass] for h, q in cases]
    assert states == [False, True, False, True]


@pytest.mark.parametrize("step", ["15min", "1h"])
def test_an_unmeasured_pump_is_followed_through_its_dead_band(town_network, step):
    status = pw.Channel("s", "status", "Lift")
    sensors = [LEVEL, pw.Channel("p", "pressure", "J22"), status]
    real = {"model_error": 0.1, "demand_noise": 0.15, "leaks": ["J24=3,start=2d"]}
    record = pw.simulate(town_network, sensors, duration="7d", step=step, **real)
    (inferred,) = town_network.link_states(record.select(["l", "p"])).values.T
    assert np.abs(np.diff(record["s"])).sum() > 10
    assert inferred.tolist() == record["s"].tolist()
    assert town_network.link_states(record).channels == ()


def test_a_rule_on_a_measured_flow_is_followed_where_a_leak_sets_it_off(load):
    network = load(ZONE + RELIEF.format("PIPE Main FLOW > 16"))
    sensors = [pw.Channel("q", "flow", "Main"), pw.Channel("p", "head", "C", sigma=0.01)]
    status = pw.Channel("s", "status", "Relief")
    leak = ["A=7,start=1d"]
    record = pw.simulate(network, [*sensors, status], start="30min", duration="3d", leaks=leak)
    assert 5 < record["s"].sum() < 40
    assert network.link_states(record.select(sensors)).values[:, 0].tolist() == record["s"].tolist()


@pytest.mark.parametrize("repeats", [False, True])
def test_the_readings_tell_whether_a_timer_comes_round_again(load, repeats):
    timers = "".join(f"LINK V 35 AT TIME {h}\nLINK V 50 AT TIME {h + 4}\n" for h in (2, 26, 50))
    once = ZONE + "[CONTROLS]\n" + "".join(timers.splitlines(keepends=True)[:2])
    real = load(ZONE + "[CONTROLS]\n" + timers if repeats else once)
    record = pw.simulate(real, [BEHIND, SETTING_IN_METRES], duration="3d")
    assert load(once).link_states(record.select(["p"])).values[:, 0] == pytest.approx(record["s"])


def test_a_setting_can_be_a_reading_in_any_unit_of_its_kind(load):
    network = load(ZONE + AT_NIGHT)
    bar = pw.Readings([0], [[2.0]], [pw.Channel("s", "setting", "V", "bar")]).in_si(network)
    assert network.boundary_channels(bar.channels) == bar.channels
    assert solved(network, boundary={SETTING: bar.values[0, 0]}).read([BEHIND]) == pytest.approx(
        2e5
    )
    wide_open = solved(network, boundary={SETTING: FULLY_OPEN})
    assert wide_open.potentials[1] == pytest.approx(wide_open.potentials[0], abs=1e-3)
    assert wide_open.read([SETTING]) == pytest.approx(FULLY_OPEN)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (("setting", "V"), "needs a unit such as m"),
        (("setting", "V", "L/s"), "needs a unit such as m"),
        (("setting", "BC", "m"), "has no setting"),
        (("speed", "V"), "is a PRV"),
    ],
)
def test_a_setting_that_makes_no_sense_is_refused(load, channel, message):
    with pytest.raises(pw.InputError, match=message):
        pw.simulate(load(ZONE), [pw.Channel("s", *channel)])


@pytest.mark.parametrize(
    ("link", "value"),
    {
        "Lift": 0.9,
        "Reduce": 22 * METRE,
        "Limit": 0.001,
        "Sustain": 53 * METRE,
        "Throttle": 50.0,
        "Break": 1.2 * METRE,
    }.items(),
)
def test_the_sensitivity_to_a_setting_is_its_finite_difference(load, zoo, everywhere, link, value):
    # The engine's rounding at a pressure breaker would swamp the other differences.
    network = load(zoo() if link == "Break" else zoo().replace("PBV 1.5", "TCV 200"))
    given = pw.Channel("s", "speed" if link == "Lift" else "setting", link)
    heads = everywhere(network)[: len(network.layout.nodes)]
    step = value * (0.003 if link in ("Sustain", "Lift") else 0.03)
    low, middle, high = (solved(network, boundary={given: value + n * step}) for n in (-1, 0, 1))
    differences = (high.read(heads) - low.read(heads)) / (2 * step)
    assert middle.read([given]) == pytest.approx(value)
    assert middle.sensitivities(heads).boundary[:, 0] == pytest.approx(
        differences, abs=0.02 * np.abs(differences).max()
    )


def test_a_tank_near_its_top_can_be_called_full_or_not(town_network):
    (tower,), running = town_network.tanks, pw.Channel("s", "status", "Lift")
    sensors = [LEVEL, pw.Channel("in", "demand", "Tower")]

    def read(level, at_limit):
        boundary = {LEVEL: level, running: 1, tower.at_limit: at_limit}
        level, inflow = solved(town_network, boundary=boundary).read(sensors)
        return pytest.approx(level, abs=2e-4), inflow > 1e-3

    assert read(5.96, np.nan) == read(5.9, 1) == (6, False)
    assert [read(5.96, 0), read(6.03, 0), read(5.9, np.nan)] == [(5.96, 1), (6, 1), (5.9, 1)]


def test_a_rule_tests_a_flow_by_its_size(load):
    controls = load(ZONE + RELIEF.format("PIPE Main FLOW > 30")).controls
    over, under = (Condition("flow", "Main", up, 0.03) for up in (True, False))
    back, not_back = (Condition("flow", "Main", up, -0.03) for up in (False, True))
    assert [(control.open, control.conditions) for control in controls] == [
        (True, (over,)),
        (True, (back,)),
        (False, (under, not_back)),
    ]


def test_a_status_reading_cannot_check_that_a_valve_is_open_and_not_active(load):
    network = load(ZONE + RELIEF.format("VALVE V STATUS IS OPEN"))
    assert (network.controls, network.scheduled) == ([], {"Relief"})
    assert not solved(network).open[2]
    assert len(load(ZONE + RELIEF.format("VALVE V STATUS IS CLOSED")).controls) == 2


@pytest.mark.parametrize(
    "premise", ["SYSTEM DEMAND > 12.5", "JUNCTION A PRESSURE < 79.33", "SYSTEM TIME >= 30"]
)
def test_a_rule_on_what_no_sensor_reads_is_followed_with_its_delay(load, premise):
    network = load(ZONE + RELIEF.format(premise))
    sensors = [pw.Channel("q", "flow", "Main"), pw.Channel("h", "flow", "BC")]
    record = pw.simulate(network, [*sensors, pw.Channel("s", "status", "Relief")], duration="4d")
    assert 5 < record["s"].sum() < 90
    assert network.link_states(record.select(sensors)).values[:, 0].tolist() == record["s"].tolist()


def test_a_speed_pattern_overrules_a_rule(load, zoo):
    stop = "[RULES]\nRULE 1\nIF TANK T LEVEL > 1\nTHEN PUMP Lift STATUS IS CLOSED"
    network = load(zoo().replace("SPEED 0.95", "PATTERN Tide") + stop)
    speed = [pw.Channel("w", "speed", "Lift")]
    assert pw.simulate(network, speed, duration="3h")["w"][2] == pytest.approx(1.02)
    assert solved(network, 7200.0).read(speed) == pytest.approx(1.02)


def test_a_rule_on_an_unmeasured_pump_follows_what_is_inferred_of_that(load, town_text):
    rule = "[RULES]\nRULE 1\nIF PUMP Lift STATUS IS OPEN\nTHEN VALVE Reducer SETTING IS 20\n"
    network = load(town_text.replace("[END]", rule + "ELSE VALVE Reducer SETTING IS 33"))
    sensors = [LEVEL, pw.Channel("p", "pressure", "J22"), pw.Channel("low", "pressure", "Low2")]
    setting = pw.Channel("s", "setting", "Reducer", "m")
    record = pw.simulate(network, [*sensors, setting], duration="4d", model_error=0.2)
    inferred = network.link_states(record.select(sensors))["setting of Reducer"]
    assert inferred == pytest.approx(record["s"])
