import json
import pickle

import attrs
import pytest

import pipewarden as pw


def place(network, **arguments):
    return pw.place(network, "multicover", **{"refine": False} | arguments)


def nodes(plan):
    return [sensor.at for sensor in plan.sensors]


def warned(plan, words):
    return any(words in warning for warning in plan.warnings)


def test_an_installed_layout_is_scored_as_counted_by_hand(street, burst):
    # n1 hears p0 to p3 and n4 hears p1 to p6: the classes are p0, p1-p3, p4-p6 and p7.
    plan = place(street, sensors=[burst("n1"), burst("n4")], errors=0)
    assert nodes(plan) == ["n1", "n4"]
    assert plan.metrics == pytest.approx(
        {
            "sensors": 2,
            "good": 22 / 28,
            "bad": 0,
            "neutral": 6 / 28,
            "identification": 22 / 28,
            "uncorrectable": 0,
            "localisation_size": 20 / 8,
            "localisation_size_all": 20 / 8,
            "unheard": 1 / 8,
            "ambiguous": 6 / 8,
        }
    )
    assert plan.details["pipes"]["unheard"] == ["p7"]
    assert plan.details["pipes"]["sure"] == ["p0"]


def test_installed_sensors_stay_and_others_are_not_counted(street, burst):
    gauge = pw.Channel("burst_n2", "pressure", "n0")
    candidates = [burst("n1", "twin"), burst("n2", "burst_n2")]
    plan = place(street, budget=1, sensors=[gauge, burst("n1")], candidates=candidates)
    assert [sensor.id for sensor in plan.sensors] == ["burst_n2", "n1", "burst_n2_new"]
    assert plan.metrics["sensors"] == 2
    assert warned(plan, "Not counted")


def test_only_allowed_sites_are_used_and_a_larger_budget_is_pointed_out(street, burst):
    candidates = [burst(node) for node in ("n1", "n2", "n3", "n7")]
    plan = place(street, budget=99, candidates=candidates, forbidden="n2", refine=True)
    assert sorted(nodes(plan)) == ["n1", "n3", "n7"]
    assert warned(plan, "sites for only 3")


def test_money_is_spent_where_it_buys_most(street, burst):
    # The dear sensor is the best single one, but three cheap ones do more.
    dear = burst("n0", thresholds="300,700,1100,1500", cost=3)
    candidates = [dear, *(burst(node, cost=1) for node in ("n1", "n2", "n3", "n5"))]
    plan = place(street, candidates=candidates, max_cost=3, errors=0)
    assert (len(plan.sensors), plan.metrics["cost"]) == (3, 3)
    assert nodes(place(street, candidates=candidates, budget=1, errors=0)) == ["n0"]


def test_money_is_not_spent_on_sensors_that_add_nothing(street, burst):
    candidates = [burst(f"n{k}", cost=0.1) for k in range(9)]
    plan = place(street, candidates=candidates, max_cost=100, errors=0, refine=True)
    assert plan.metrics["good"] == 1
    assert len(plan.sensors) < 9


def test_a_target_is_met_with_the_proven_fewest_sensors(street):
    options = {"errors": 0, "target": 1, "thresholds": 700}
    found, best = place(street, refine=True, **options), place(street, exact=True, **options)
    assert found.metrics["good"] == best.metrics["good"] == 1
    assert best.metrics["optimal"]
    assert len(found.sensors) == len(best.sensors)
    assert warned(place(street, budget=2, exact=True, **options), "not reached")


def test_an_exact_search_that_runs_out_of_time_says_so(town):
    plan = place(town, budget=12, exact=True, time_limit=0.01)
    assert not plan.metrics["optimal"]
    assert plan.metrics["good"] >= plan.details["greedy"]["good"]
    assert warned(plan, "proven")


def test_groups_are_filled_and_written_to_the_table(town):
    plan = place(town, groups="sturdy:2,cheap:7", errors="sturdy:0,cheap:2", refine=True)
    kinds = [(sensor.extras["group"], sensor.extras["errors"]) for sensor in plan.sensors]
    assert sorted(kinds) == [("cheap", "2")] * 7 + [("sturdy", "0")] * 2
    assert len(set(nodes(plan))) == 9
    assert place(town, sensors=plan.sensors).metrics["good"] == plan.metrics["good"]
    assert place(town, sensors=plan.sensors, errors=2).metrics["good"] < plan.metrics["good"]


def test_the_tradeoff_agrees_with_separate_placements(town):
    rows = place(town, budget=10, tradeoff=True).details["tradeoff"]
    table = {(row["bits"], row["errors"]): row for row in rows}
    two_bits = {"errors": 2, "thresholds": "500,1000"}
    assert table[2, 2]["good"] == place(town, budget=10, **two_bits).metrics["good"]
    needed = place(town, target=table[1, 1]["good"], **two_bits).sensors
    assert table[2, 2]["sensors"] == len(needed)
    assert table[1, 0]["sensors"] < table[1, 1]["sensors"] == 10 < table[1, 2]["sensors"]


def test_islands_each_get_a_sensor_and_equal_parallel_pipes_stay_ambiguous(sketch):
    twins = [("left", "a", "b", 300), ("right", "a", "b", 300)]
    network = sketch(*twins, ("near", "x", "y", 300), ("far", "y", "z", 1600))
    plan = place(network, budget=2, errors=0, refine=True)
    assert plan.metrics["good"] == pytest.approx(5 / 6)
    assert plan.details["pipes"]["ambiguous"] == ["left", "right"]


def test_a_gas_network_is_placed_simulated_and_decoded(shared):
    network = pw.load_network(shared / "data/gaslib/GasLib-40.net")
    assert warned(place(network, budget=5, refine=True), "out of reach of every site")
    plan = place(network, budget=20, thresholds="30 km,60 km")
    pipe = plan.details["pipes"]["sure"][0]
    readings = pw.simulate(
        network, plan.sensors, leaks=[pipe], faults=[f"{plan.sensors[0].id}=flip"]
    )
    assert pw.detect(network, readings).findings[0].candidates == (pipe,)


def test_a_plan_repeats_and_can_be_stored_and_shown(town, tmp_path):
    method = pickle.loads(pickle.dumps(pw.method("multicover", thresholds="600")))
    plan, again = (pw.place(town, method, budget=4, seed=3) for _ in range(2))
    assert json.dumps(plan.to_dict(), allow_nan=False) == json.dumps(again.to_dict())
    plan.to_html(tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Unheard", "Ambiguous", "Score against budget"))


def test_what_exchanges_cost_in_coverage_is_pointed_out(town):
    plan = place(town, budget=3, thresholds=600, refine=True, objective="pairs")
    assert plan.metrics["unheard"] > plan.details["greedy"]["unheard"]
    assert warned(plan, "objective=balanced")


@pytest.mark.parametrize(("budget", "errors", "reach"), [(3, 1, 600), (10, 1, 500), (8, 2, 1000)])
def test_the_default_is_no_worse_than_the_greedy_in_any_of_three_ways(town, budget, errors, reach):
    options = {"budget": budget, "errors": errors, "thresholds": reach}
    greedy, default = (place(town, refine=refine, **options).metrics for refine in (False, True))
    assert default["good"] >= greedy["good"]
    assert default["unheard"] <= greedy["unheard"]
    assert default["localisation_size"] <= greedy["localisation_size"]


def test_a_target_takes_fewer_sensors_than_the_greedy_and_they_are_balanced(town):
    plan = place(town, target=0.86, refine=True).metrics
    greedy = place(town, budget=plan["sensors"]).metrics
    assert plan["good"] >= 0.86 > greedy["good"]
    assert plan["unheard"] <= greedy["unheard"]
    assert plan["localisation_size"] <= greedy["localisation_size"]


def test_options_that_no_sensor_uses_are_pointed_out(street, burst):
    plan = place(street, sensors=[burst("n1", thresholds=300)], thresholds=900)
    assert plan.metrics["unheard"] == 6 / 8
    assert warned(plan, "thresholds is unused")
    assert warned(plan, "No pair can be good")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "--budget N"),
        ({"budget": 0}, "--sensors FILE"),
        ({"target": 0.99}, "out of reach"),
        ({"budget": 2, "forbidden": "n11"}, 'no node "n11"'),
        ({"budget": 2, "forbidden": [f"n{k}" for k in range(9)]}, "no site is left"),
        ({"max_cost": 5}, "column cost"),
        ({"budget": 3, "groups": "a:1,b:1"}, "the budget is 3"),
        ({"groups": "cheap:2", "errors": "chap:1"}, 'Did you mean "cheap"'),
        ({"groups": "a:1,b:1", "tradeoff": True}, "one group"),
        ({"budget": 2, "signatures": "missing.csv"}, "no such file"),
    ],
)
def test_an_impossible_request_is_explained(street, arguments, message):
    with pytest.raises(pw.InputError, match=message):
        place(street, **arguments)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"cost": 2}, {"cost": "dear"}, "sites.csv, line 3: the cost of n2"),
        ({"cost": 2}, {}, "line 3: the cost of n2"),
        ({"cost": 9}, {"cost": 9}, "no sensor that the limits allow"),
        ({"errors": 1}, {"errors": 2}, "line 3: n2 has errors = 2"),
        ({"group": "a"}, {"group": "b"}, "groups=a:10,b:10"),
    ],
)
def test_faulty_candidates_are_explained(street, burst, first, second, message):
    candidates = [
        burst("n1", **first),
        attrs.evolve(burst("n2", **second), origin=("sites.csv", 3)),
    ]
    with pytest.raises(pw.InputError, match=message):
        place(street, max_cost=5, candidates=candidates)


def test_a_large_network_is_refused_an_exact_search(sketch):
    network = sketch(*((f"p{k}", f"n{k}", f"n{k + 1}", 400) for k in range(300)))
    with pytest.raises(pw.InputError, match="small networks"):
        place(network, budget=5, exact=True)


def test_a_model_without_pipe_lengths_is_refused(shared):
    network = pw.load_network(shared / "cases/gas-network-1/network.toml")
    with pytest.raises(pw.InputError, match="no length for"):
        place(network, budget=3)


def test_a_cost_may_have_a_decimal_comma_unless_it_could_mark_thousands(street, burst):
    assert place(street, budget=1, candidates=[burst("n1", cost="12,5")]).metrics["cost"] == 12.5
    with pytest.raises(pw.InputError, match="1,200"):
        place(street, budget=1, candidates=[burst("n1", cost="1,200")])


def test_a_column_called_threshold_is_not_passed_over(street, burst):
    with pytest.raises(pw.InputError, match='Call that column "thresholds"'):
        pw.place(street, "multicover", sensors=[burst("n0", threshold=300)])


@pytest.mark.parametrize(
    ("options", "unused"),
    [
        ({"wave_speed": 400}, "wave_speed"),
        ({"arrival_times": "1", "thresholds": "5"}, "thresholds"),
    ],
)
def test_an_option_that_has_no_effect_is_pointed_out(street, options, unused):
    plan = pw.place(street, "multicover", budget=3, refine=False, **options)
    assert f"The option {unused} is unused" in plan.warnings[0]
