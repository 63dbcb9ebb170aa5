from typing import ClassVar

import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden.testing import check_resuming
from pipewarden_enkf_fdia import detection, diagnosis

START = 90 * 60.0


@pytest.fixture(scope="module")
def leaking(pipeline, noisy):
    """Readings of the finer pipeline, with more friction and an offtake that opens, and a leak."""
    model = pipeline[0]
    real = attrs.evolve(model, pipe=attrs.evolve(model.pipe, cells=30), friction=1.05)

    def leaking(at, errors=None, **leak):
        leaks = [pw.Leak(at, start=START, **leak)]
        return noisy(pw.simulate(real, duration="5 h", leaks=leaks, noise=False), **errors or {})

    return leaking


@attrs.frozen
class BlamesTheInlet(pw.Detector):
    name: ClassVar[str] = "blames-the-inlet"

    def detect(self, case):
        return pw.Result([pw.Finding("sensor", "m0", start=7200.0, end=10_800.0)], case.pfa)


def test_the_reference_leak_is_found_sized_and_placed(shared):
    folder = shared / "cases" / "gas-pipeline-leak"
    readings = pw.load_readings(folder / "leaking.csv", sensors=folder / "sensors.csv")
    repair = pw.repair(pw.load_network(folder / "pipeline.toml"), readings)
    (leak,) = repair.result.findings
    assert (leak.kind, leak.unit, leak.end, leak.detected.hour) == ("leak", "kg/s", None, 10)
    assert leak.size == pytest.approx(6, rel=0.15)
    assert leak.details["refined_location"] == pytest.approx(55e3, abs=8e3)
    assert leak.details["interval_m"][0] < 55e3 < leak.details["interval_m"][1]
    assert leak.details["volume_lost"] == pytest.approx(6 * 14 * 3600, rel=0.15)
    assert not repair.replaced.any()
    imbalance = repair.result.figures[1].series[0].y
    assert np.nanmean(imbalance[:590]) == pytest.approx(0, abs=0.5)
    assert imbalance[700:].mean() == pytest.approx(6, abs=0.5)


@pytest.mark.parametrize(("at", "flow"), [(40e3, 5.0), (85e3, 15.0), (50e3, 60.0)])
def test_the_interval_holds_the_leak_and_narrows(pipeline, leaking, at, flow):
    readings = leaking(at, flow=flow)
    (early,), (late,) = (pw.detect(pipeline[0], readings, end=t).findings for t in ("2.5h", None))
    assert (late.location, late.detected) == (early.location, early.detected)
    assert late.start == pytest.approx(START, abs=900)
    assert late.size == pytest.approx(flow, rel=0.15)
    low, high = late.details["interval_m"]
    assert low < at < high < low + np.ptp(early.details["interval_m"])
    assert late.details["meters"] == []


def test_a_leak_at_the_meter_is_a_leak_that_names_it_and_ends(pipeline, leaking):
    repair = pw.repair(pipeline[0], leaking(300, flow=8.0, end=START + 7200))
    (leak,) = repair.result.findings
    assert (leak.kind, leak.candidates[1:]) == ("leak", ("m0",))
    assert leak.end == pytest.approx(START + 7200, abs=600)
    assert (repair.replaced.any(), list(repair.held_back)) == (False, ["m0"])


def test_a_record_that_ends_before_leak_and_meter_are_told_apart_says_so(pipeline, leaking):
    result = pw.detect(pipeline[0], leaking(300, flow=4.0), end=START + 2400)
    assert (result.findings, result.note) == ((), "")
    assert "leak or a meter's error" in result.inconclusive


def test_a_gauge_that_fails_during_a_leak_is_found_and_repaired(pipeline, leaking):
    errors = {"p3": (200, [-12] * 40)}
    repair = pw.repair(pipeline[0], leaking(40e3, errors, flow=10.0))
    assert [f.kind for f in repair.result.findings] == ["leak", "sensor"]
    healthy = leaking(40e3, flow=10.0)
    missed = (repair.readings["p3"] - healthy["p3"])[200:240].mean()
    assert abs(missed) < healthy.sigmas[healthy.index("p3")]


def test_after_another_detector_a_leak_is_kept_and_a_meter_is_repaired(pipeline, leaking, noisy):
    model, truth = pipeline
    assert pw.repair(model, leaking(40e3, flow=10.0), BlamesTheInlet()).held_back == {"m0": 61}
    repair = pw.repair(model, noisy(truth, m0=(120, [-10] * 61)), BlamesTheInlet())
    assert (repair.held_back, repair.replaced.sum()) == ({}, 61)


def test_a_drift_that_a_growing_leak_could_be_is_not_repaired_while_it_lasts(pipeline, noisy):
    model, truth = pipeline
    repair = pw.repair(model, noisy(truth, m0=(180, np.linspace(0, 12, 120))))
    assert [(f.location, f.note) for f in repair.result.findings] == [("m0", "drift")]
    assert list(repair.held_back) == ["m0"]


def test_the_smallest_leak_stated_is_found_in_an_hour_and_a_third_of_it_is_not(
    pipeline, leaking, noisy
):
    model, truth = pipeline
    result = pw.detect(model, noisy(truth))
    smallest = result.details["smallest_leak"]
    assert smallest["day"] < smallest["hour"]
    assert "within an hour" in result.note
    for share, found in ((1, True), (1 / 3, False)):
        readings = leaking(70e3, flow=share * smallest["hour"])
        assert pw.detect(model, readings, end=START + 3600).alarm == found


def test_without_flow_meters_no_sensitivity_is_claimed(pipeline, noisy):
    model, truth = pipeline
    result = pw.detect(model, noisy(truth).select(k for k in truth.ids if k != "m4"))
    assert (result.findings, result.details["smallest_leak"]["day"]) == ((), None)
    assert "unseen" in result.note


@pytest.mark.parametrize("block", [1000, 30])
def test_pieces_give_the_findings_of_one_run(pipeline, leaking, monkeypatch, block):
    for module in (detection, diagnosis):
        monkeypatch.setattr(module, "BLOCK", block)
    errors = {"p1": (20, [10] * 30), "T4": (100, [np.nan] * 30), "p3": (160, [12] * 140)}
    readings = leaking(40e3, errors, flow=8.0)
    values = readings.values.copy()
    values[230:260, 0] = values[230, 0]
    cuts = [1, 2, 7, 21, 60, 100, 101, 115, 161, 232, 240, 299]
    whole = check_resuming(
        "innovation", pipeline[0], attrs.evolve(readings, values=values), cuts=cuts
    )
    faults = {f.location: (f.note, f.start, f.end) for f in whole.findings if f.kind == "sensor"}
    assert len(whole.findings) == 5
    assert faults == {
        "p1": ("bias", 20 * 60, 49 * 60),
        "T4": ("dropout", 100 * 60, 129 * 60),
        "p3": ("bias", 160 * 60, None),
        "p0": ("freeze", 230 * 60, 259 * 60),
    }
