import numpy as np
import pytest
from scipy.stats import binom

import pipewarden as pw
from pipewarden_topology_glrt.significance import (
    SignificanceLevels,
    detection_probability,
    separation_needed,
)


def judge(network, sensors, **options):
    return pw.place(network, "detectable", sensors=sensors, budget=0, **options)


def test_the_noncentrality_is_the_cost_of_fitting_noise_free_readings(ladder, network):
    readings = ladder.record(ladder.state(L8=False), rows=1, sigmas=(0, 0, 0))
    sensors = ladder.sensors()[:12]
    exact = pw.Readings(readings.times, readings.values, sensors)
    fit = pw.detect(network, exact, "topology-glrt", search="none", model_error=0).details["fit"][
        "believed"
    ]
    predicted = judge(network, sensors, observations=1, model_error=0).details["changes"]["L8"][
        "noncentrality"
    ]
    assert predicted == pytest.approx(fit["cost"], rel=0.05)


def test_the_hardest_change_and_the_observations_it_needs(paper):
    network, readings = paper(1)
    metrics = judge(network, readings.channels, model_error=0).metrics
    assert metrics["hardest_change"] == "C3"
    assert metrics["observations_needed"] <= 0.75 * 80  # Table IX has 80.
    around = [metrics["observations_needed"] + step for step in (-1, 0)]
    fewer, enough = (
        judge(network, readings.channels, model_error=0, observations=n).metrics for n in around
    )
    assert fewer["detection_probability"] < 0.999 <= enough["detection_probability"]


def test_the_predicted_probability_is_met_in_simulation(paper):
    network, readings = paper(1)
    plan = judge(network, readings.channels, observations=12)
    predicted, trials = plan.details["changes"]["C3"]["detection_probability"], 120
    assert 0.3 < predicted < 0.7
    record = {"duration": 12, "step": 1, "valves": {"C3": False}}
    records = (pw.simulate(network, readings.channels, seed=k, **record) for k in range(trials))
    alarms = sum(pw.detect(network, r, "topology-glrt").alarm for r in records)
    assert binom.ppf(0.001, trials, predicted) <= alarms <= binom.ppf(0.999, trials, predicted)


@pytest.mark.parametrize(("overlap", "probability"), [(0.0, 0.5), (0.3, 0.9), (0.7, 0.4)])
def test_the_probability_is_that_of_two_lines_at_an_angle(overlap, probability):
    """Each topology leaves as its residual the projection of the readings on a line."""
    levels, overlaps = SignificanceLevels(0.001, 4), np.array([overlap])
    separation = separation_needed(probability, levels, overlaps)
    noise = np.random.default_rng(0).standard_normal((50_000, 2))
    line = np.sqrt([1 - overlap, overlap])
    believed = (noise + np.sqrt(separation)) * [1, 0]
    apart = believed - np.outer(noise @ line, line)
    z = np.sum(believed * apart, axis=1) / np.linalg.norm(apart, axis=1)
    assert np.mean(z > levels.z) == pytest.approx(probability, abs=0.008)
    assert detection_probability(separation, levels, overlaps) == pytest.approx([probability])


def test_model_error_puts_a_ceiling_on_what_observations_can_do(ladder, network):
    sensors = [ladder.sensors()[0], *ladder.sensors()[6:12]]
    exact, rough = (judge(network, sensors, model_error=e).details["changes"] for e in (0, 0.2))
    assert exact["L6"]["observations_needed"] is not None
    assert rough["L6"]["observations_needed"] is None


@pytest.mark.parametrize("installed", [0, 2])
def test_the_layout_detects_every_change_and_has_no_spare(ladder, network, installed):
    every = ladder.sensors()
    there = every[6 : 6 + installed]
    plan = pw.place(network, "detectable", sensors=there, candidates=every[:18], observations=20)
    ids = tuple(sensor.id for sensor in plan.sensors)
    assert ids[:installed] == tuple(sensor.id for sensor in there)
    assert plan.metrics["changes_detectable"] == 3
    for valve, state in ladder.valves.items():
        readings = ladder.record(ladder.state(**{valve: not state}), rows=20, keep=ids)
        (finding,) = pw.detect(network, readings, "topology-glrt").findings
        assert valve in finding.candidates
    for spare in ids[installed:]:
        rest = [sensor for sensor in plan.sensors if sensor.id != spare]
        assert judge(network, rest, observations=20).metrics["changes_detectable"] < 3


def test_a_short_budget_lists_what_stays_too_faint(ladder, network):
    plan = pw.place(network, "detectable", budget=1, candidates=ladder.sensors()[:6])
    assert len(plan.sensors) == 1
    assert plan.metrics["changes_too_faint"] > 0
    assert any("stays below" in warning for warning in plan.warnings)


def test_changes_that_cut_the_supply_or_change_nothing_are_set_apart(make_grid, tmp_path):
    pipes = ((0, 1, 30), (1, 2, 30), (1, 3, 30), (0, 1, 30))
    grid = make_grid((10, 10, 0), pipes, {"L1": True, "L2": True, "L3": True})
    details = pw.place(grid.load(tmp_path), "detectable").details
    assert (details["cutting_supply"], details["unseen"]) == (["L1"], ["L2"])
    assert list(details["changes"]) == ["L3"]


def test_a_probability_out_of_reach_is_refused(network):
    with pytest.raises(pw.InputError, match="out of reach"):
        pw.place(network, "detectable", probability=0.99999)
