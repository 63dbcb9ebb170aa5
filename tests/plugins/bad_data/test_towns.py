"""Other towns than the paper's: real consumption, real loggers, and inputs that once went wrong."""

import attrs
import numpy as np
import pandas as pd
import pytest

import pipewarden as pw
from pipewarden.analysis import ErrorModel, Residuals
from pipewarden.towns import Town, generated_town
from pipewarden_bad_data import example
from pipewarden_bad_data.search import find_faults
from pipewarden_bad_data.warnings import broken_promises

DAY = 86_400


def load(folder, model="model.inp", readings="readings.csv"):
    network = pw.load_network(folder / model)
    return network, pw.load_readings(folder / readings, sensors=folder / "sensors.csv")


@pytest.mark.parametrize("town", ["MOD", "Net3", "ky7"])
@pytest.mark.parametrize("record", [1, 5])
def test_a_town_with_measured_consumption_gives_its_leak_and_nothing_else(shared, town, record):
    folder = shared / "data/towns" / town
    truth = pd.read_csv(folder / "truth.csv", dtype={"at": str}).iloc[record - 1]
    result = pw.detect(*load(folder, readings=truth.record), baseline="0d..14d")
    assert result.pfa == 0.001
    assert [finding.kind for finding in result.findings] == ["leak"] * int(truth.share > 0)
    for finding in result.findings:
        assert finding.size == pytest.approx(truth.litres_per_s, rel=0.25)
        assert truth["at"] in result.details["zones"][0]["nodes"] + list(finding.candidates)


def test_a_real_district_is_silent_with_a_baseline_and_promises_nothing_without(shared):
    network, readings = load(shared / "data/field/bristol")
    result = pw.detect(network, readings, baseline="0d..4d")
    assert (result.findings, result.pfa) == ((), 0.001)
    result = pw.detect(network, readings)
    assert result.pfa is None
    assert all(finding.p_value is None for finding in result.findings)
    assert any("head losses are about 2" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_a_leak_on_a_thin_spur_is_no_fault_of_the_logger_there(tmp_path, seed):
    plan = Town()
    plan.reservoir("R", (0, 0), 60)
    for name, xy in {"A": (500, 0), "B": (900, 300), "C": (1300, 0), "D": (900, -300)}.items():
        plan.junction(name, xy, 10, 25, "day")
    plan.junction("E", (1370, 0), 10, 0.02, "day")
    for start, end in ["RA", "AB", "BC", "CD", "DA"]:
        plan.pipe(start + end, start, end, 300)
    plan.pipe("CE", "C", "E", 50)
    plan.pattern("day", 1 + 0.5 * np.sin(np.pi * np.arange(24) / 12))
    network = pw.load_network(plan.write(tmp_path / "net.inp"))
    sensors = [pw.Channel("Q", "flow", "RA", "L/s", 0.05)]
    sensors += [pw.Channel(f"p{node}", "pressure", node, "m", 0.02) for node in "CDE"]
    leaks = ["E=3.5 L/s,start=4d"]
    readings = pw.simulate(network, sensors, duration="8 d", step="2 h", leaks=leaks, seed=seed)
    (finding,) = pw.detect(network, readings, baseline="0..4d").findings
    assert (finding.kind, finding.location) == ("leak", "E")
    assert finding.size == pytest.approx(3.5, rel=0.1)


@pytest.mark.parametrize("leaks", [[], ["B=2 L/s,start=5d"]])
def test_a_tank_that_runs_full_gets_no_sensor_blamed(tmp_path, leaks):
    plan = Town()
    plan.reservoir("R", (0, 0), 20)
    for k, name in enumerate("ABC", 1):
        plan.junction(name, (400 * k, 0), 10, 5, "day")
    plan.tank("T", (1200, 300), 50, 7)
    plan.pump("PU", "R", "A", 20, 40)
    for start, end in ["AB", "BC", "CT"]:
        plan.pipe(start + end, start, end, 200)
    plan.pattern("day", 1 + 0.7 * np.sin(np.pi * np.arange(24) / 12))
    network = pw.load_network(plan.write(tmp_path / "net.inp"))
    sensors = [pw.Channel("Q", "flow", "PU", "L/s", 0.2), pw.Channel("L", "level", "T", "m", 0.02)]
    sensors += [pw.Channel(f"p{node}", "pressure", node, "m", 0.03) for node in "ABC"]
    for seed in range(3):
        readings = pw.simulate(network, sensors, duration="9 d", step="1 h", leaks=leaks, seed=seed)
        assert np.mean(readings["L"] > 5.95) > 0.1
        findings = pw.detect(network, readings, baseline="0..5d").findings
        assert [finding.kind for finding in findings] == ["leak"] * len(leaks)


def test_a_town_without_an_inflow_meter_or_a_pattern_still_shows_its_leak(tmp_path):
    real, model = (
        pw.load_network(generated_town(kind, seed=3, side=5).write(tmp_path / f"{kind}.inp"))
        for kind in ("gravity", "no pattern")
    )
    loggers = [channel for channel in real.usual_channels() if channel.quantity == "pressure"]
    at, flow = loggers[0].at, 0.1 * real.mean_demands().sum()
    record = {"duration": "10 d", "step": "1 h", "model_error": 0.2, "demand_noise": 0.05}
    quiet = pw.simulate(real, loggers, **record)
    assert not pw.detect(model, quiet, baseline="0..6d").alarm
    leaking = pw.simulate(real, loggers, leaks=[pw.Leak(at, flow, start=6 * DAY)], **record)
    (finding,) = pw.detect(model, leaking, baseline="0..6d").findings
    assert at in finding.candidates


def test_loggers_that_belong_to_another_town_void_the_promise(record, judge):
    readings = record()
    values = readings.values.copy()
    values[:, 1:] = np.roll(values[:, 1:], 5, axis=0)
    result = judge(attrs.evolve(readings, values=values))
    assert result.pfa is None
    assert any("explains little" in warning for warning in result.warnings)


@pytest.mark.parametrize(("litres", "promised"), [(0.5, True), (2.0, False)])
def test_a_leak_above_the_least_inflow_voids_the_promise(network, record, litres, promised):
    readings = record(leaks=["J97=0.5 L/s,start=4d"]).in_si(network)
    case = pw.Case(network, readings.between(start=4 * DAY), readings.between(end=4 * DAY))
    fit = find_faults(ErrorModel.learn(Residuals.of(case)), case.pfa, case.rng)
    fit.faults[0] = attrs.evolve(fit.faults[0], size=litres / 1000)
    assert 0.5e-3 < case.readings["inlet"].min() < 1e-3
    reasons = broken_promises(case, fit, [])
    assert ["exceeds the least inflow" in reason for reason in reasons] == [True] * (not promised)


@pytest.mark.parametrize("method", ["bad-data", "nr", "lnr"])
def test_as_published_the_papers_experiment_gives_its_result_and_no_promise(
    network, record, method
):
    week = record(
        duration="7 d", step="4 h", leaks=example.leaks(), model_error=0, demand_noise=0.3
    )
    result = pw.detect(network, week, method, published=True, demand_error=0.3)
    assert result.pfa is None
    first = result.findings[0]
    if method == "nr":
        assert len(first.candidates) > 40
    else:
        assert first.size == pytest.approx(0.8, abs=0.15)
    if method == "bad-data":
        assert len(result.details["zones"]) == 6
        assert {leak.at for leak in example.leaks()} <= set(first.candidates)
