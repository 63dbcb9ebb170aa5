import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden.testing import check_resuming
from pipewarden.units import GRAVITY
from pipewarden_monitor.consistency.alarms import alarm_level
from pipewarden_monitor.consistency.checks import arrange
from pipewarden_monitor.consistency.estimator import StateEstimator
from pipewarden_monitor.consistency.scans import ScanSeries

HOUR, METRE = 3600.0, 1000 * GRAVITY


def named(result):
    return [(finding.kind, finding.location) for finding in result.findings]


def test_healthy_readings_of_a_model_that_is_off_raise_no_alarm(village):
    record = village.record(days=5)
    result = village.judge(record)
    assert not result.findings
    assert np.std(result.estimate[:, 4] - record["church"]) < 0.05 * METRE


@pytest.mark.parametrize(
    ("sensor", "size", "unit"), [("church", 1.5, METRE), ("level", -0.7, 1), ("pumped", 4, 1e-3)]
)
def test_a_biased_sensor_is_named_sized_and_timed(village, sensor, size, unit):
    record = village.record(
        faults=[pw.SensorFault(sensor, "bias", size * unit, 20 * HOUR, 40 * HOUR)]
    )
    result = village.judge(record)
    (finding,) = result.findings
    assert (finding.kind, finding.location) == ("sensor", sensor)
    assert finding.size == pytest.approx(size * unit, rel=0.2)
    assert (finding.start, finding.detected, finding.end) == (20 * HOUR, 20 * HOUR, 39 * HOUR)
    assert np.argwhere(result.flags).tolist() == [
        [row, record.index(sensor)] for row in range(20, 40)
    ]


def test_a_bias_too_small_for_one_reading_adds_up(village):
    fault = pw.SensorFault("hill", "bias", 0.12 * METRE, 12 * HOUR)
    (finding,) = village.judge(village.record(faults=[fault])).findings
    assert "hill" in finding.candidates
    assert finding.start < finding.detected
    assert finding.start == pytest.approx(12 * HOUR, abs=4 * HOUR)
    assert finding.end is None


def test_a_lasting_fault_does_not_hide_a_second(village):
    faults = [
        pw.SensorFault("outlet", "bias", 50 * METRE),
        pw.SensorFault("level", "bias", 0.8, 30 * HOUR),
    ]
    assert named(village.judge(village.record(faults=faults))) == [
        ("sensor", "outlet"),
        ("sensor", "level"),
    ]


def test_a_slowed_pump_is_named_with_its_speed(village):
    record = village.record([("Lift OPEN IF", "Lift 0.93 IF")])
    finding = village.judge(record).findings[0]
    assert (finding.kind, finding.location, finding.note) == ("actuator", "Lift", "off its curve")
    assert finding.size == pytest.approx(93, abs=1)


def test_a_pump_that_runs_while_reported_off_is_named(village):
    record = village.record()
    hidden = record.times >= 24 * HOUR
    result = village.judge(
        record, pumped=record["pumped"] * ~hidden, running=record["running"] * ~hidden
    )
    assert named(result) == [("actuator", "Lift")]
    assert result.findings[0].detected == record.times[hidden & (record["running"] > 0)][0]
    assert result.findings[0].details["wrong_readings"] == ["running", "pumped"]


def test_a_stuck_status_is_a_sensor_fault(village):
    assert named(village.judge(village.record(), running=1.0)) == [("sensor", "running")]


@pytest.mark.parametrize(
    ("edit", "note"),
    [
        (("ABOVE 5", "ABOVE 5.8"), "running against its control"),
        (("ABOVE 5", "ABOVE 3.5"), "stopped before its control called for it"),
    ],
)
def test_changed_control_limits_are_an_actuator_fault(village, edit, note):
    finding = village.judge(village.record([edit])).findings[0]
    assert (finding.kind, finding.location, finding.note) == ("actuator", "Lift", note)
    assert "level" in finding.candidates


def test_a_level_that_no_pressure_sees_is_caught_by_the_tanks_balance(village):
    record = village.record(faults=[pw.SensorFault("level", "bias", 1.0, 30 * HOUR)])
    blind = np.where(np.abs(record.times - 30 * HOUR) < 1, np.nan, 1.0)
    result = village.judge(
        record, **{s: record[s] * blind for s in ("outlet", "church", "market", "hill", "pumped")}
    )
    first = result.findings[0]
    assert (first.location, first.detected, first.note) == (
        "level",
        30 * HOUR,
        "does not follow the tank's inflow",
    )


def test_a_pump_that_rests_between_two_readings_is_no_fault_of_the_level(village):
    # The pump stops at 3 m, and a timer starts it again at 22:00.
    rules = """[RULES]
RULE timer
IF SYSTEM CLOCKTIME >= 10 PM
THEN PUMP Lift STATUS IS OPEN
PRIORITY 2
RULE high
IF TANK Tower LEVEL > 3
THEN PUMP Lift STATUS IS CLOSED
PRIORITY 1
[TIMES]"""
    (village.folder / "ruled.inp").write_text(village.text.replace("[TIMES]", rules))
    network = pw.load_network(village.folder / "ruled.inp")
    estimator = StateEstimator(
        network, arrange(network, village.baseline, ()), village.learnt.calibration
    )

    def imbalance(hour):
        """Judge a level that has fallen by 4 cm in an hour, with the pump on at both ends."""
        values = np.full((2, 7), np.nan)
        values[:, 0], values[:, 2] = [2.99, 2.95], 1
        readings = attrs.evolve(
            village.baseline, times=[hour * HOUR, (hour + 1) * HOUR], values=values
        )
        scans = ScanSeries(network, estimator.checks, readings)
        return [scans.imbalances(estimator, *pair)[0] for pair in scans.fits(estimator, [0, 1])][1]

    assert imbalance(21) == 0
    assert imbalance(14) < -10


def test_a_rule_is_given_time_to_act(shared):
    folder = shared / "faults/models/rule-lag"
    network = pw.load_network(folder / "net.inp")
    record = pw.simulate(
        network,
        folder / "sensors.csv",
        duration="5d",
        demand_noise=0.05,
        leaks=["A=28L/s,start=3d,end=4d"],
    )
    result = pw.detect(network, record, "consistency", baseline="0..2d")
    assert [finding.kind for finding in result.findings] == ["leak"]


def test_a_leak_on_a_thin_spur_is_not_blamed_on_the_logger_there(shared):
    folder = shared / "faults/methods/spur-leak-blames-logger"
    readings = pw.load_readings(folder / "readings.csv", sensors=folder / "sensors.csv")
    network = pw.load_network(folder / "net.inp")
    (leak,) = pw.detect(network, readings, "consistency", baseline="4d..7d", end="10d").findings
    assert (leak.kind, leak.location, leak.size) == ("leak", "E", pytest.approx(3.5, rel=0.05))


def test_a_burst_is_not_blamed_on_a_sensor(village):
    result = village.judge(village.record(leaks=[pw.Leak("Church", 0.01, start=24 * HOUR)]))
    (leak,) = result.findings
    assert (leak.kind, leak.location, leak.start, leak.end) == ("leak", "Church", 24 * HOUR, None)
    assert leak.size == pytest.approx(0.01, rel=0.15)
    assert not result.flags.any()


def test_a_record_in_pieces_gives_the_findings_of_the_whole(village):
    faults = [pw.SensorFault("level", "bias", 0.8, 5 * HOUR, 12 * HOUR)]
    record = village.record(days=2, faults=faults, leaks=[pw.Leak("Church", 0.01, start=40 * HOUR)])
    normal, cuts = village.baseline.rows(slice(72)), [1, 5, 6, 13, 37, 41]
    whole = check_resuming("consistency", village.network, record, baseline=normal, cuts=cuts)
    assert named(whole) == [("sensor", "level"), ("leak", "Church")]


def test_gaps_raise_no_alarm_and_are_estimated(village):
    record = village.record()
    holes = np.random.default_rng(0).random(record.values.shape) < 0.2
    result = village.judge(attrs.evolve(record, values=np.where(holes, np.nan, record.values)))
    assert not result.findings
    assert np.median(np.abs(result.estimate[:, 0] - record["level"])[holes[:, 0]]) < 0.05


def test_repair_puts_back_what_a_lying_and_a_silent_sensor_should_have_read(village):
    faults = [
        pw.SensorFault("level", "bias", 0.8, 10 * HOUR, 20 * HOUR),
        pw.SensorFault("market", "dropout", 0, 30 * HOUR),
    ]
    record, truth = village.record(days=2, faults=faults), village.record(days=2, noise=False)
    repair = pw.repair(
        village.network, record, "consistency", baseline=village.baseline.rows(slice(120))
    )
    assert repair.accommodator == "state-estimate"
    assert repair.replaced.sum(axis=0).tolist() == [10, 0, 0, 0, 0, 18, 0]
    assert repair.readings["level"] == pytest.approx(truth["level"], abs=0.1)
    assert repair.readings["market"] == pytest.approx(truth["market"], abs=0.4 * METRE)


@pytest.mark.parametrize(
    ("sensors", "rows", "words"),
    [(slice(None), 5, "at least 12"), (slice(1), 48, "no sensor is left")],
)
def test_too_little_to_learn_from_is_refused(village, sensors, rows, words):
    baseline = village.baseline.select(village.baseline.ids[sensors]).rows(slice(rows))
    with pytest.raises(pw.InputError, match=words):
        pw.detect(village.network, baseline, "consistency", baseline=baseline)


def test_a_baseline_under_two_days_promises_nothing(village):
    short = village.baseline.rows(slice(16))
    result = pw.detect(village.network, short, "consistency", baseline=short)
    assert result.pfa is None
    assert "under two days" in result.warnings[-1]


@pytest.mark.parametrize(("draw", "tail"), [("standard_normal", 3.89), ("laplace", np.log(1e4))])
def test_the_alarm_level_is_near_the_true_quantile_and_not_below(draw, tail):
    rng = np.random.default_rng(0)
    levels = [alarm_level(getattr(rng, draw)(size=3000), 0.1, 1e-4, 0)[1] for _ in range(20)]
    assert tail < np.mean(levels) < 1.3 * tail


def test_the_batadal_attacks_are_found_and_cutting_the_record_changes_no_report(shared):
    folder = shared / "data/batadal"
    network = pw.load_network(folder / "CTOWN.INP")
    normal, attacked = (
        pw.load_readings(folder / f"{name}.csv.gz", sensors=folder / "sensors.csv")
        for name in ("normal_2014", "attacked_2016")
    )

    def reports(end):
        options = {"baseline": normal.rows(slice(168)), "start": "2016-10-09", "end": end}
        findings = pw.detect(network, attacked, "consistency", **options).findings
        return [(finding.location, str(finding.detected)) for finding in findings]

    whole = reports("2016-10-11")
    assert whole[0] == ("L_T1", "2016-10-09 08:00:00")
    assert reports("2016-10-09T12:00") == [
        report for report in whole if report[1] < "2016-10-09 12"
    ]


def test_a_gas_network_needs_no_tanks_or_controls(shared):
    network = pw.load_network(shared / "data/gaslib/GasLib-11.net")
    junctions = [node.id for node in network.layout.nodes]
    sensors = [pw.Channel(node, "pressure", node, "bar", 0.02) for node in junctions]
    options = {"step": "1h", "model_error": 0.1, "demand_noise": 0.05, "model_seed": 0}
    baseline = pw.simulate(network, sensors, duration="4d", **options)
    faults = [f"{junctions[-1]}=bias,size=1 bar,start=10h"]
    record = pw.simulate(network, sensors, duration="1d", seed=1, faults=faults, **options)
    (finding,) = pw.detect(network, record, "consistency", baseline=baseline).findings
    assert (finding.location, finding.detected) == (junctions[-1], 10 * HOUR)
    assert finding.size == pytest.approx(1, abs=0.1)
