import itertools
import json
from pathlib import Path

import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden.analysis import ErrorModel, PlannedErrors, Residuals, scatter
from pipewarden.testing import check_method
from pipewarden.towns import Town, generated_town
from pipewarden_leak_loggers.placement import LeakLoggers

INFLOW = pw.Channel("inflow", "flow", "Inlet", "L/s", 0.02)


def logger(at, **extras):
    return pw.Channel(f"P_{at}", "pressure", at, "m", 0.05, extras)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return generated_town("gravity", 3, 4).write(tmp_path_factory.mktemp("town") / "town.inp")


@pytest.fixture(scope="module")
def town(path):
    return pw.load_network(path)


def place(network, budget, installed=(), **options):
    sensors = [INFLOW, *map(logger, installed)]
    return pw.place(network, "leak-loggers", budget=budget, sensors=sensors, **options)


def places(plan):
    return [gain["at"] for gain in plan.details["gains"]]


def test_it_keeps_the_contract(town):
    check_method(LeakLoggers(), town)


@pytest.mark.parametrize("kind", ["gravity", "tank"])
def test_the_planned_errors_are_those_that_the_detector_assumes(tmp_path, monkeypatch, kind):
    network = pw.load_network(generated_town(kind, 3, 4).write(tmp_path / "town.inp"))
    monkeypatch.setattr(scatter.DailyScatter, "learnt", lambda self, *_: self)
    record = pw.simulate(network, duration="8d", step="1h", noise=False)
    record = record.relabelled(record.channels)
    case = pw.Case(network, record.rows(slice(96, None)), record.rows(slice(96)))
    residuals = Residuals.of(case)
    evidence = ErrorModel.learn(residuals).evidence()
    expected = np.linalg.norm(evidence.whiten(residuals.jacobian.demand[:, :, :16]), axis=0)

    # The same loggers again, as further gauges in place of the record's own.
    roles, known = residuals.model.snapshots.roles, len(residuals.model.measurements)
    gauges, nodes = roles.pick(roles.gauges), np.arange(16).repeat(2).reshape(-1, 2)
    errors = PlannedErrors.of(residuals, gauges, nodes, (4, 4), np.random.default_rng(0), 4)
    loggers = np.array([gauge.quantity == "pressure" for gauge in gauges])
    used = np.r_[~loggers, np.ones(known - len(gauges), bool), loggers]
    used = np.tile(used, len(residuals.points))
    signatures = errors.signatures.reshape(-1, 16)[used]
    weighed = np.linalg.solve(errors.covariance[np.ix_(used, used)], signatures)
    assert np.sqrt(np.sum(signatures * weighed, axis=0)) == pytest.approx(expected, rel=0.15)


def test_each_arm_of_a_star_gets_a_logger_at_its_far_end(tmp_path):
    star = Town()
    star.reservoir("Works", (0, -300), 100)
    star.junction("hub", (0, 0), 50, 0.5)
    star.pipe("Inlet", "Works", "hub", 300)
    for (arm, x, y), step in itertools.product([("e", 1, 0), ("n", 0, 1), ("w", -1, 0)], range(5)):
        star.junction(f"{arm}{step}", (300 * x * (step + 1), 300 * y * (step + 1)), 50, 0.5)
        star.pipe(f"to-{arm}{step}", f"{arm}{step - 1}" if step else "hub", f"{arm}{step}", 80)
    plan = place(pw.load_network(star.write(tmp_path / "star.inp")), 3)
    assert sorted(at[0] for at in places(plan)) == ["e", "n", "w"]
    assert all(int(at[1]) >= 3 for at in places(plan))
    smallest = plan.details["detectable_leaks"]
    assert smallest["to-e4"] < smallest["to-e0"]


SITES = ("A2", "A4", "A10", "A13", "A16")


@pytest.fixture(scope="module")
def layouts(town):
    """The metrics of every three of the sites, each taken as installed."""
    return {trio: place(town, 0, trio).metrics for trio in itertools.combinations(SITES, 3)}


@pytest.mark.parametrize(("failure", "metric"), [(False, "walk"), (True, "walk_if_one_fails")])
def test_the_search_does_about_as_well_as_brute_force(town, layouts, failure, metric):
    plan = place(town, 3, candidates=list(map(logger, SITES)), allow_failure=failure)
    assert set(places(plan)) <= set(SITES)
    scores = sorted(metrics[metric] for metrics in layouts.values())
    assert plan.metrics[metric] == pytest.approx(scores[0], rel=0.05)
    assert scores[len(scores) // 2] > 1.05 * scores[0]


def test_installed_loggers_stay_and_are_not_placed_again(town):
    first = places(place(town, 1, sigma=0.05))
    plan = place(town, 2, first)
    assert [sensor.at for sensor in plan.sensors] == ["Inlet", *first, *places(plan)]
    assert not set(first) & set(places(plan))
    assert {(sensor.unit, round(sensor.sigma, 9)) for sensor in plan.sensors[1:]} == {("m", 0.05)}
    gains = [gain["gain"] for gain in plan.details["gains"]]
    assert sum(gains) == pytest.approx(plan.metrics["walk_before"] - plan.metrics["walk"], abs=2e-3)


def test_money_goes_to_several_cheap_loggers_before_one_dear_one(town):
    (best,) = places(place(town, 1, candidates=list(map(logger, SITES))))
    priced = [logger(at, cost="300" if at == best else "100") for at in SITES]
    plan = place(town, None, candidates=priced, max_cost=300)
    assert (plan.metrics["loggers"], plan.metrics["cost"]) == (3, 300)
    with pytest.raises(pw.InputError, match="no candidate costs as little"):
        place(town, None, candidates=priced, max_cost=50)
    with pytest.raises(pw.InputError, match='"P_A2" needs a cost'):
        place(town, 2, candidates=[attrs.evolve(priced[0], extras={}), *priced[1:]], max_cost=300)


def test_the_detector_finds_twice_the_smallest_leak_and_not_a_quarter_of_it(town):
    plan = place(town, 3, window="3d", baseline_length="4d")
    pipe, smallest = sorted(plan.details["detectable_leaks"].items(), key=lambda item: item[1])[8]

    def alarm(share):
        leak = pw.Leak(pipe, share * smallest / 1000, start=4 * 86400)
        record = pw.simulate(town, plan.sensors, duration="7d", leaks=[leak], demand_noise=0.1)
        return pw.detect(town, record, baseline="..4d").alarm

    assert (alarm(0.25), alarm(2.0)) == (False, True)


def test_the_command_says_what_it_assumes_and_draws_the_map(path, cli):
    done = cli(f"place {path} --method leak-loggers --budget 2 --json --report plan.html")
    assert "assumes that the sources" in done.stderr
    assert len(json.loads(done.stdout)["sensors"]) == 2
    page = Path("plan.html").read_text("utf-8")
    assert "Detects under" in page
    assert "The gain from each further logger" in page
