import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden_bad_data import example as district

DAY = 86_400


def changed(readings, rows, columns, value):
    values = readings.values.copy()
    values[rows, columns] = value
    return attrs.evolve(readings, values=values)


@pytest.mark.parametrize("method", ["bad-data", "nr", "lnr", "hti"])
def test_a_biased_logger_is_a_sensor_fault_with_its_size(record, judge, method):
    result = judge(record(faults=["logger_J53=bias,size=-0.2,start=4d"]), method)
    assert {finding.kind for finding in result.findings} == {"sensor"}
    assert (result.findings[0].location, result.findings[0].unit) == ("logger_J53", "m")
    assert result.findings[0].size == pytest.approx(-0.2, abs=0.02)


@pytest.mark.parametrize(
    ("fault", "note"),
    [("drift,size=0.2", "too high"), ("freeze", "frozen"), ("noise,size=0.2", "noisier")],
)
def test_other_faults_are_one_finding_that_says_which(record, judge, fault, note):
    (finding,) = judge(record(faults=[f"logger_J80={fault},start=4d"])).findings
    assert (finding.kind, finding.location) == ("sensor", "logger_J80")
    assert note in finding.note


def test_a_leak_and_a_faulty_logger_are_told_apart(record, judge):
    readings = record(leaks=["J97=0.5 L/s,start=4d"], faults=["logger_J53=bias,size=0.2,start=4d"])
    sizes = {finding.kind: finding.size for finding in judge(readings).findings}
    assert sizes == pytest.approx({"leak": 0.5, "sensor": 0.2}, rel=0.2)


def test_an_inlet_meter_that_reads_high_is_named_beside_the_leak_it_mimics(record, judge):
    (finding,) = judge(record(faults=["inlet=bias,size=0.3,start=4d"])).findings
    assert "inlet" in (finding.location, *finding.details.get("sensors_alike", ()))


@pytest.mark.parametrize("leaks", [[], ["J97=0.5 L/s,start=4d"]])
def test_gaps_neither_hide_nor_invent_a_leak(record, judge, leaks):
    readings = record(leaks=leaks, demand_noise=0.2)
    gaps = np.random.default_rng(0).random(readings.values.shape) < 0.25
    gaps[55:80, 0] = gaps[:48, 2] = gaps[48:, 3] = True
    result = judge(changed(readings, *np.nonzero(gaps), np.nan))
    assert [finding.kind for finding in result.findings] == ["leak"] * len(leaks)


def test_a_glitch_is_left_out_with_a_warning(record, judge):
    result = judge(changed(record(), 70, 1, 0.0))
    assert not result.alarm
    assert any("spike" in warning for warning in result.warnings)


def test_meters_alone_are_refused_with_advice(record, judge):
    readings = record([pw.Channel("meter", "demand", "J97", "L/s", 0.001)])
    with pytest.raises(pw.InputError, match="Add readings of a pressure"):
        judge(readings)


@pytest.fixture
def detect_failing(network, record, monkeypatch):
    """Judge the district's leaks with a model that is unsolvable at some times."""

    def detect(fails):
        case = pw.Case(network, record(leaks=district.leaks()).in_si(network))
        solve = type(network).solve

        def failing(self, demands, *, time=0.0, **conditions):
            if fails(time):
                raise pw.SolveError("unbalanced.")
            return solve(self, demands, time=time, **conditions)

        monkeypatch.setattr(type(network), "solve", failing)
        return pw.method("bad-data").detect(case)

    return detect


def test_unsolved_snapshots_are_left_out_and_counted(detect_failing):
    result = detect_failing(lambda time: time < DAY)
    assert result.findings[0].size == pytest.approx(0.8e-3, rel=0.15)
    assert np.isnan(result.estimate[:12]).all()
    assert any("12 snapshots" in w and "unbalanced" in w for w in result.warnings)


def test_a_model_that_mostly_fails_gives_no_verdict(detect_failing):
    with pytest.raises(pw.SolveError, match="unbalanced"):
        detect_failing(lambda time: time < 6 * DAY)


def test_gaps_do_not_hide_a_bias_that_begins_within_the_window(record, judge):
    readings = record(faults=["logger_J53=bias,size=0.5,start=5.5d"])
    column = readings.index("logger_J53")
    (finding,) = judge(changed(readings, [50, 55, 73, 85], column, np.nan)).findings
    assert (finding.location, finding.start) == ("logger_J53", 5.5 * DAY)
