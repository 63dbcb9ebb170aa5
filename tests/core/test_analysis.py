"""The analysis layer, against closed forms, brute force and the simulator's truth."""

import attrs
import numpy as np
import pytest
from scipy.stats import binom

import pipewarden as pw
from pipewarden.analysis import (
    District,
    ErrorModel,
    Evidence,
    Places,
    Residuals,
    SearchSize,
    SensorRoles,
    UsualConsumption,
    districts,
    sensor_fits,
)
from pipewarden.capabilities.operations import Tank
from pipewarden.towns import Town, generated_town

DAY = 86_400


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A gravity district, a pumped one with a tower, and one behind a reducing valve."""
    path = tmp_path_factory.mktemp("town") / "town.inp"
    return pw.load_network(generated_town("zones", seed=1, side=4).write(path))


@pytest.fixture(scope="module")
def week(town):
    return pw.simulate(town, duration="7 d", step="30 min", model_error=0.3).in_si(town)


def case_of(network, readings, days):
    return pw.Case(network, readings.between(start=days * DAY), readings.between(end=days * DAY))


def test_sensors_are_sorted_by_what_they_do(town, week):
    customer = next(node.id for node in town.layout.nodes if not node.fixed)
    extra = [pw.Channel("meter", "demand", customer), pw.Channel("heat", "temperature", customer)]
    roles = SensorRoles.of(town, [*week.channels, *extra])
    assert [channel.id for channel in roles.pick(roles.meters)] == ["meter"]
    assert {channel.quantity for channel in roles.pick(roles.gauges)} == {"pressure", "flow"}
    assert "level" in {channel.quantity for channel in roles.pick(roles.boundary)}
    assert len(roles.gauges) + len(roles.boundary) == len(week.channels)


def test_each_districts_balance_is_what_its_consumers_draw(town):
    readings = pw.simulate(town, duration="3 d", step="15 min").in_si(town)
    found = [d for d in districts(town, readings.channels) if town.mean_demands()[d.nodes].any()]
    assert len(found) == 2
    assert all(district.closed for district in found)
    for district in found:
        drawn = town.mean_demands()[district.nodes].sum()
        assert np.mean(district.consumption(readings)) == pytest.approx(drawn, rel=0.02)


def test_a_district_with_an_unmeasured_tank_is_not_closed(town, week):
    channels = [channel for channel in week.channels if channel.quantity != "level"]
    (tower,) = (town.layout.node_index[tank.node] for tank in town.tanks)
    assert [tower in d.nodes for d in districts(town, channels) if not d.closed] == [True]


def test_the_noise_of_a_tanks_balance_is_as_simulated_and_smoothing_cuts_it():
    rng, times = np.random.default_rng(0), 900.0 * np.arange(96)
    tank = Tank("T", np.array([0.0, 10.0]), np.array([0.0, 5000.0]))
    district = District("town", {"Q": 1.0}, {"L": tank})
    channels = [pw.Channel("Q", "flow", "in", sigma=0.0), pw.Channel("L", "level", "T", sigma=0.01)]
    weights = (times // 14_400 == np.array([[1], [2]])) / 16
    means, errors = [], []
    for _ in range(200):
        values = np.column_stack([np.full(96, 0.02), 5 + 0.01 * rng.normal(size=96)])
        readings = pw.Readings(times, values, channels)
        means.append(weights @ district.consumption(readings))
        errors.append(district.smoothed(readings, np.full(96, 0.02)) - 0.02)
    assert np.cov(np.transpose(means)) == pytest.approx(district.noise(readings, weights), rel=0.3)
    assert np.std(errors) < np.std(district.consumption(readings)) / 2


def test_usual_consumption_needs_no_pattern_and_keeps_a_weekly_one():
    times = 3600.0 * np.arange(14 * 24)
    daily, weekend = 2 + np.sin(2 * np.pi * times / DAY), 1.0 * (times // DAY % 7 >= 5)
    drawn, filed = (
        np.column_stack([daily, daily + weekend]),
        np.column_stack([0 * daily + 1, 1 + weekend]),
    )
    assert UsualConsumption.fit(times, drawn, filed).at(times, filed) == pytest.approx(drawn)


def test_a_pattern_of_several_days_is_brought_into_step(tmp_path):
    plan = Town()
    plan.reservoir("R", (0, 0), 60)
    plan.junction("A", (500, 0), 10, 5, "days")
    plan.pipe("RA", "R", "A", 150)
    plan.pattern("days", np.repeat([1.0, 1.6, 0.5], 24))
    network = pw.load_network(plan.write(tmp_path / "town.inp"))
    readings = pw.simulate(network, duration="9 d", step="2 h").in_si(network)
    late = attrs.evolve(readings, times=readings.times + DAY)
    residuals = Residuals.of(case_of(network, late, 7))
    assert np.abs(residuals.surplus).max() < 0.05 * residuals.model.drawn.mean()


def test_calibration_finds_head_losses_that_are_three_times_the_models(tmp_path):
    network = pw.load_network(generated_town("gravity", seed=2, side=4).write(tmp_path / "t.inp"))
    readings = pw.simulate(network, duration="4 d", step="1 h").in_si(network)
    times, values = network.model_times(readings), readings.values.copy()
    demands, rough = network.expected_demands(times), np.full(len(network.layout.links), 3.0)
    for row in range(len(times)):
        real, filed = (network.solve(demands.at(row), resistances=r) for r in (rough, None))
        values[row] += real.read(readings.channels) - filed.read(readings.channels)
    residuals = Residuals.of(case_of(network, attrs.evolve(readings, values=values), 2))
    assert np.median(residuals.model.resistances) == pytest.approx(3.0, rel=0.2)
    worst = max(sensor_fits(residuals), key=lambda fit: fit.misfit)
    assert worst.misfit > 10 * worst.channel.sigma
    assert worst.calibrated < 2 * worst.channel.sigma


def test_whitened_residuals_of_a_sound_town_are_no_larger_than_one(town, week):
    evidence = ErrorModel.learn(Residuals.of(case_of(town, week, 4))).evidence()
    assert 0.3 < np.mean(evidence.values**2) < 1.3


def test_without_drift_the_evidence_is_generalised_least_squares():
    rng = np.random.default_rng(0)
    root, means, effects = (
        rng.normal(size=(6, 6)),
        rng.normal(size=(2, 3)),
        rng.normal(size=(2, 3, 4)),
    )
    covariance = root @ root.T + np.eye(6)
    evidence = Evidence.of(means, covariance, np.zeros((6, 6)), np.zeros((2, 3)))
    scores = evidence.test(evidence.whiten(effects))
    pulls = np.linalg.solve(covariance, effects.reshape(6, 4))
    information = np.sum(pulls * effects.reshape(6, 4), axis=0)
    assert scores.sizes == pytest.approx(means.ravel() @ pulls / information)
    assert scores.deviations == pytest.approx(information**-0.5)


def test_the_search_size_gives_the_rate_of_a_chain_of_like_suspects():
    rng, trials = np.random.default_rng(1), 20_000
    directions = np.exp(-((np.linspace(0, 5, 200) - np.arange(6)[:, None]) ** 2))
    directions /= np.linalg.norm(directions, axis=0)
    level = SearchSize.of(directions, rng).threshold(0.01)
    passed = np.sum((rng.normal(size=(trials, 6)) @ directions).max(axis=1) > level)
    assert binom.ppf(0.001, trials, 0.008) < passed < binom.ppf(0.999, trials, 0.0125)


def test_candidates_are_the_fewest_metres_that_hold_95_percent():
    lengths, probabilities = [100.0, 10.0, 100.0, 100.0], np.array([0.6, 0.1, 0.27, 0.03])
    links = (pw.Link(f"p{k}", f"n{k}", f"n{k + 1}", length=m) for k, m in enumerate(lengths))
    places = Places(
        pw.Layout(tuple(pw.Node(f"n{k}") for k in range(5)), tuple(links)), probabilities
    )
    assert places.candidates == ["n1", "n2", "n0", "n3", "p1", "p0", "p2"]
    assert places.details["survey_length"] == {"50": 110.0, "90": 210.0}
    assert places.centre == 1


def test_check_says_how_well_the_model_fits_each_gauge(town, week):
    logger = next(c for c in week.channels if c.quantity == "pressure")
    values = week.values.copy()
    values[:, week.index(logger.id)] += 5 * logger.scale
    rows = {row["id"]: row for row in pw.check(town, attrs.evolve(week, values=values)).sensors}
    assert rows[logger.id]["misfit"] == pytest.approx(5, abs=1)
    assert rows[logger.id]["calibrated"] < 0.5
