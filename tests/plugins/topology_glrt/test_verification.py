import attrs
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import binom

import pipewarden as pw


def verify(network, readings, **options):
    return pw.detect(network, readings, "topology-glrt", **options)


def named(result):
    return sorted((finding.kind, finding.location) for finding in result.findings)


def valves(*names):
    return [("topology", name) for name in names]


POOR_FIT = [("poor-fit", None)]


@pytest.mark.parametrize("search", ["guided", "exhaustive"])
@pytest.mark.parametrize(("number", "closed"), [(1, ["C3"]), (2, ["C1", "C4"])])
def test_the_papers_networks_give_exactly_the_changed_valves(paper, number, closed, search):
    assert not verify(*paper(number), search=search).alarm
    result = verify(*paper(number, "changed"), search=search)
    assert named(result) == valves(*closed)
    assert {finding.note for finding in result.findings} == {"closed, believed open"}
    assert result.details["fit"]["changed"]["degrees_of_freedom"] == {1: 26, 2: 24}[number]


@pytest.mark.parametrize("search", ["guided", "exhaustive"])
@pytest.mark.parametrize(
    "changes", [{"L7": True}, {"L8": False}, {"L6": False, "L7": True, "L8": False}]
)
def test_opened_and_closed_valves_are_each_one_finding(ladder, network, changes, search):
    result = verify(network, ladder.record(ladder.state(**changes)), search=search)
    states = {f.location: f.details["actual"] == "open" for f in result.findings}
    assert states == changes
    strengths = [finding.details["statistic"] for finding in result.findings]
    assert strengths == sorted(strengths, reverse=True)


def test_two_changes_too_faint_to_find_one_by_one_are_found_together(paper):
    network, readings = paper(2)
    closed = {"C1": False, "C4": False}
    exact = pw.simulate(network, readings.channels, duration=6, step=1, valves=closed, noise=False)
    assert not verify(network, exact, max_changes=1).alarm
    assert named(verify(network, exact)) == valves("C1", "C4")


def test_the_fit_test_alone_raises_the_alarm_and_names_nothing(paper):
    result = verify(*paper(1, "changed"), search="none")
    assert named(result) == POOR_FIT
    assert result.details["topologies_fitted"] == 1


@pytest.mark.parametrize("node", range(6))
@pytest.mark.parametrize("fault", ["leak", "bias"])
def test_other_faults_are_a_poor_fit_and_name_no_valve(ladder, network, fault, node):
    truth = ladder.state(ladder.demands + 4.0 * (np.arange(6) == node) * (fault == "leak"))
    truth[6:12] = np.negative(ladder.demands)
    truth[node] += 15.0 * (fault == "bias")
    result = verify(network, ladder.record(truth))
    assert named(result) == POOR_FIT
    assert not result.findings[0].candidates


def test_false_alarms_stay_within_pfa_and_use_a_fair_part_of_it(ladder, network):
    truth, trials = ladder.state(), 250
    faint = {"rows": 1, "sigmas": (25.0, 0.3, 0.5)}
    records = (ladder.record(truth, seed=seed, **faint) for seed in range(trials))
    alarms = sum(verify(network, r, pfa=0.2, model_error=0).alarm for r in records)
    assert binom.ppf(0.001, trials, 0.07) <= alarms <= binom.ppf(0.999, trials, 0.2)


def test_noise_that_is_correlated_in_time_is_not_taken_for_evidence(ladder, network):
    clean = ladder.record(ladder.state(), rows=400, sigmas=(0, 0, 0))
    channels = ladder.sensors()[:12]
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(15):
        noise = lfilter([0.6], [1, -0.8], rng.standard_normal(clean.values.shape), axis=0)
        values = clean.values + noise * [channel.sigma for channel in channels]
        alarms += verify(network, pw.Readings(clean.times, values, channels), model_error=0).alarm
    assert alarms == 0


@pytest.mark.parametrize("keep", [("p", "q"), ("p", "q1", "q5", "fL0")])
@pytest.mark.parametrize("changes", [{}, {"L7": True}])
def test_operating_points_may_vary_and_readings_be_missing(ladder, network, changes, keep):
    rng = np.random.default_rng(1)
    cycle = 1 + 0.35 * np.sin(np.linspace(0, 7, 60))[:, None] + 0.05 * rng.standard_normal((60, 6))
    truth = np.array([ladder.state(ladder.demands * row, **changes) for row in cycle])
    truth[rng.random(truth.shape) < 0.15] = np.nan
    result = verify(network, ladder.record(truth, 60, keep=keep, sigmas=(0.2, 0.02, 0.05)))
    assert named(result) == valves(*changes)
    assert result.details["snapshots"] == 12


def test_a_meter_outage_does_not_fall_back_on_a_stale_nomination(ladder, network):
    demands = np.array([25.0, *ladder.demands[1:]])
    truth = np.array([ladder.state(demands * level) for level in np.linspace(0.8, 1, 24)])
    truth[:8, 6] = np.nan
    assert not verify(network, ladder.record(truth, 24, sigmas=(0.2, 0.02, 0.05))).alarm


def test_twin_valves_are_candidates_and_an_idle_one_is_unseen(make_grid, tmp_path):
    pipes = ((0, 1, 30), (0, 2, 300), (1, 3, 50), (3, 2, 50), (1, 4, 10), (1, 4, 10))
    grid = make_grid((10, 20, 0, 0), pipes, {"L2": True, "L3": True, "L5": True})
    truth = make_grid((10, 20, 0, 0), pipes[:5]).state(L2=False)
    readings = grid.record(np.append(truth, 0), keep=("p1", "p2", "q1", "q2"))
    result = verify(grid.load(tmp_path), readings)
    (finding,) = result.findings
    assert sorted(finding.candidates) == ["L2", "L3"]
    assert result.details["unseen"] == ["L5"]
    assert any("would not show" in warning for warning in result.warnings)


def test_without_redundancy_any_valve_states_fit(ladder, network):
    result = verify(network, ladder.record(ladder.state(L8=False), keep="p"), demand_error=10)
    assert not result.alarm


def test_a_consumer_that_is_cut_off_is_a_hypothesis(make_grid, tmp_path):
    grid = make_grid((10, 20), ((0, 1, 100), (1, 2, 100)), {"L1": True})
    network, truth = grid.load(tmp_path), grid.state((10, 0))
    truth[1] = 0.0
    assert named(verify(network, grid.record(truth))) == valves("L1")
    truth[1] = 900.0
    assert named(verify(network, grid.record(truth))) == POOR_FIT


def test_a_part_believed_cut_off_can_turn_out_to_be_supplied(make_grid, tmp_path):
    grid = make_grid((10, 0), ((0, 1, 100), (1, 2, 100)), {"L1": False})
    readings = grid.record(grid.state((10, 20), L1=True))
    assert named(verify(grid.load(tmp_path), readings)) == valves("L1")


def test_a_belief_that_cannot_carry_the_demands_is_corrected(make_grid, tmp_path):
    grid = make_grid((10,), ((0, 1, 2000), (0, 1, 100)), {"L1": False})
    readings = grid.record(grid.state((30,), L1=True))
    assert named(verify(grid.load(tmp_path), readings)) == valves("L1")


def test_a_status_that_lies_is_caught(ladder, network):
    readings = ladder.record(ladder.state())
    status = pw.Channel("s", "status", "L7")
    values = np.column_stack([readings.values, np.ones(len(readings))])
    result = verify(network, pw.Readings(readings.times, values, [*readings.channels, status]))
    assert [(f.location, f.note) for f in result.findings] == [("L7", "closed, believed open")]


def test_a_baseline_takes_out_wrong_resistances_and_offsets(ladder, network):
    factors = (1.4, 0.7, 1.2, 0.8, 1.3, 0.7, 1.0, 1.2, 0.8)
    pipes = tuple((a, b, c * f) for (a, b, c), f in zip(ladder.pipes, factors, strict=True))
    real, offsets = (
        attrs.evolve(ladder, pipes=pipes),
        np.resize([4.0, -6.0], 21) * (np.arange(21) < 6),
    )
    baseline = real.record(real.state() + offsets, seed=1)
    same, changed = (real.record(real.state(**c) + offsets) for c in ({}, {"L7": True}))
    assert verify(network, same).alarm
    assert not verify(network, same, baseline=baseline).alarm
    assert named(verify(network, changed, baseline=baseline)) == valves("L7")


def test_a_baseline_that_cannot_be_fitted_withdraws_the_promise(ladder, network):
    truth = ladder.state()
    truth[2] += 5_000
    result = verify(network, ladder.record(truth), baseline=ladder.record(truth, seed=1))
    assert result.pfa is None


def test_the_estimate_is_nearer_the_truth_than_the_readings_are(ladder, network):
    truth = ladder.state(L8=False)
    readings = ladder.record(truth, rows=1, keep=("p", "q", "f"))
    errors = [
        (v - truth) / readings.sigmas for v in (verify(network, readings).estimate, readings.values)
    ]
    assert np.sum(errors[0] ** 2) < 0.7 * np.sum(errors[1] ** 2)


def test_only_the_named_valves_are_suspected(ladder, network):
    readings = ladder.record(ladder.state(L7=True))
    assert named(verify(network, readings, valves="L6,L8")) == POOR_FIT
    with pytest.raises(pw.InputError, match=r'no valve "L77"\. Did you mean "L7"'):
        verify(network, readings, valves="L77")


def test_input_that_leaves_nothing_to_test_is_refused(ladder, network, tmp_path):
    with pytest.raises(pw.InputError, match="Add readings of a pressure"):
        verify(network, ladder.record(ladder.state(), keep="q"))
    with pytest.raises(pw.InputError, match="has no valve"):
        verify(attrs.evolve(ladder, valves={}).load(tmp_path), ladder.record(ladder.state()))
    with pytest.raises(pw.InputError, match="has a reading"):
        verify(network, ladder.record(np.where(np.arange(21) < 6, np.nan, ladder.state())))


@pytest.mark.parametrize("changes", [{}, {"L7": True}])
@pytest.mark.parametrize("fault", ["spike", "freeze"])
def test_spikes_and_frozen_readings_are_left_out(ladder, network, fault, changes):
    truth = np.array([ladder.state(**changes)] * 60)
    if fault == "freeze":
        levels = np.linspace(0.7, 1.1, 60)
        truth = np.array([ladder.state(np.multiply(ladder.demands, k), **changes) for k in levels])
    readings = ladder.record(truth, 60)
    values = readings.values.copy()
    if fault == "spike":
        values[20, 2] = 0.0
    else:
        values[30:, 5] = values[30, 5]
    result = verify(network, attrs.evolve(readings, values=values))
    assert named(result) == valves(*changes)


def test_readings_that_could_show_no_change_are_inconclusive(ladder, network):
    vague = ladder.record(ladder.state(L7=True), rows=1, sigmas=(300, 3, 3))
    assert "would not show a change of any valve" in verify(network, vague).inconclusive
    assert not verify(network, ladder.record(ladder.state())).inconclusive


@pytest.mark.parametrize("keep", [("p", "q"), ("q",)])
@pytest.mark.parametrize(("bias", "expected"), [(0.0, []), (3.0, POOR_FIT)])
def test_a_second_meter_at_a_node_is_tested_against_the_first(
    ladder, network, keep, bias, expected
):
    readings = ladder.record(ladder.state(), keep=keep)
    second = ladder.record(ladder.state(), seed=1)["q3"] + bias
    channels = [*readings.channels, pw.Channel("check", "injection", "3", sigma=0.3)]
    both = pw.Readings(readings.times, np.column_stack([readings.values, second]), channels)
    assert named(verify(network, both)) == expected
