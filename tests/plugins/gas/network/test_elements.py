"""Loops without loss, cut-off parts, zero flows, and stations in each of their modes."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pipewarden as pw
from pipewarden_gas.network import newton

SUPPLY = {"pressure": 1000.0}
PIPE = {"resistance": 100.0}


def test_parallel_valves_share_the_flow_and_refuse_a_meter(build, state):
    network = build(
        {"s": SUPPLY, "a": {}, "b": {}, "c": {"demand": 10}},
        pipes={"p": ("s", "a", PIPE)},
        valves={"v1": ("a", "b", {}), "v2": ("b", "a", {}), "v3": ("b", "c", {})},
    )
    pressures, flows = state(network)
    assert pressures["c"] == pytest.approx(math.sqrt(1000**2 - 100 * 10**2))
    assert flows == pytest.approx({"p": 10, "v1": 5, "v2": -5, "v3": 10})
    refused = {link for link in flows if network.objection(pw.Channel("f", "flow", link))}
    assert refused == {"v1", "v2"}
    one_left = network.switched({"v2": False})
    assert state(one_left)[0] == pytest.approx(pressures)
    assert one_left.objection(pw.Channel("f", "flow", "v1")) is None


def test_gas_at_rest_has_barometric_pressures_and_no_circulation(build, state):
    network = build(
        {"s": {"pressure": 50e5}, "a": {"elevation": 300}, "b": {"elevation": -40}},
        {"molar_mass": 0.018, "temperature": 280},
        pipes={a + b: (a, b, {"length": 5e3, "diameter": 0.4}) for a, b in ("sa", "ab", "bs")},
    )
    pressures, flows = state(network)
    assert pressures["a"] == pytest.approx(
        50e5 * math.exp(-9.80665 * 300 * 0.018 / (8.314462 * 280))
    )
    assert list(flows.values()) == pytest.approx([0, 0, 0], abs=1e-3)


def test_a_balanced_bridge_carries_nothing(build, state):
    pairs = ("sa", "sb", "ac", "bc", "ab")
    network = build(
        {"s": SUPPLY, "a": {}, "b": {}, "c": {"demand": 20}},
        pipes={a + b: (a, b, PIPE) for a, b in pairs},
    )
    assert state(network)[1] == pytest.approx(dict.fromkeys(pairs, 10) | {"ab": 0}, abs=1e-5)


def test_two_supply_points_drive_flow_between_them(build):
    network = build({"s": SUPPLY, "t": {"pressure": 800.0}}, pipes={"p": ("t", "s", PIPE)})
    channels = [pw.Channel("s", "injection", "s"), pw.Channel("t", "demand", "t")]
    assert network.solve(np.zeros(2)).read(channels) == pytest.approx([60, 60])


def test_a_cut_off_part_has_no_pressure_and_may_have_no_demand(build, state):
    network = build(
        {"s": SUPPLY, "a": {"demand": 1}, "b": {}, "c": {}},
        pipes={"p": ("s", "a", PIPE), "q": ("b", "c", PIPE)},
        valves={"v": ("a", "b", {"valve": "closed"})},
    )
    pressures, flows = state(network)
    assert [node for node, pressure in pressures.items() if math.isnan(pressure)] == ["b", "c"]
    assert flows == pytest.approx({"p": 1, "q": 0, "v": 0})
    assert "b, c" in network.check()[0]
    with pytest.raises(pw.SolveError, match=r'node "c" .* cut off'):
        network.solve(np.array([0, 1, 0, 1.0]))


def test_an_overload_names_the_pipe_in_which_the_pressure_runs_out(build, state):
    network = build(
        {"s": SUPPLY, "a": {}, "b": {}, "c": {"demand": 80}},
        pipes={"p": ("s", "a", PIPE), "q": ("a", "b", PIPE), "r": ("b", "c", PIPE)},
    )
    with pytest.raises(pw.SolveError, match=r'node "b" has no feasible pressure.* pipe "q"'):
        state(network)


def test_a_compressor_with_an_open_bypass_is_refused(build, state):
    network = build(
        {"s": SUPPLY, "a": {}, "b": {"demand": 5}},
        pipes={"p": ("s", "a", PIPE)},
        compressors={"c": ("a", "b", {"ratio": 1.1})},
        valves={"bypass": ("a", "b", {})},
    )
    with pytest.raises(pw.SolveError, match='valve "bypass", compressor "c"'):
        state(network)
    pressures, _ = state(network.switched({"bypass": False}))
    assert pressures["b"] == pytest.approx(1.1 * pressures["a"])


def test_a_set_point_that_no_ratio_reaches_is_named(build, state):
    network = build(
        {"s": {"pressure": "60 bar"}, "a": {}, "b": {}, "t": {"pressure": "51 bar"}},
        {"critical_pressure": "46 bar", "critical_temperature": 190},
        pipes={
            "long": ("s", "a", {"length": 5e4, "diameter": 0.2}),
            "short": ("b", "t", {"length": 1e3, "diameter": 0.3}),
        },
        compressors={"c": ("a", "b", {"set_point": "65 bar"})},
    )
    with pytest.raises(pw.SolveError, match='compressor "c" cannot reach its set point'):
        state(network)


@pytest.mark.parametrize(
    ("regulator", "hint"),
    [
        (("b", "a", {"set_point": "4 bar"}), 'cannot pass regulator "r" backwards'),
        (("a", "b", {"set_point": 4}), "set to 4 Pa: a bare number is Pa"),
    ],
)
def test_a_slip_in_a_regulator_is_pointed_out(build, state, regulator, hint):
    network = build(
        {"s": {"pressure": "50 bar"}, "a": {}, "b": {}, "c": {"demand": 1}},
        pipes={"p": ("s", "a", PIPE), "q": ("b", "c", PIPE)},
        regulators={"r": regulator},
    )
    with pytest.raises(pw.SolveError, match=hint):
        state(network)


@pytest.mark.parametrize(
    ("group", "set_point", "outlet", "flow"),
    [
        ("regulators", 900, 900, math.sqrt(1700)),
        ("regulators", 1100, 1000, 60),
        ("regulators", 700, 800, 0),
        ("compressors", 1700, 1700, 150),
        ("compressors", 900, 1000, 60),
    ],
)
def test_a_station_holds_its_set_point_only_where_it_can(
    build, state, group, set_point, outlet, flow
):
    network = build(
        {"s": SUPPLY, "a": {}, "t": {"pressure": 800.0}},
        pipes={"p": ("a", "t", PIPE)},
        **{group: {"station": ("s", "a", {"set_point": set_point})}},
    )
    pressures, flows = state(network)
    assert (pressures["a"], flows["station"]) == pytest.approx((outlet, flow))
    assert network.solve(np.zeros(3)).open[1] == (flow > 0)


def test_a_standby_regulator_stays_shut_until_the_duty_one_is_closed(build, state):
    network = build(
        {"s": SUPPLY, "a": {"demand": 4}},
        regulators={
            "standby": ("s", "a", {"set_point": 480}),
            "duty": ("s", "a", {"set_point": 500}),
        },
    )
    assert state(network)[1] == pytest.approx({"standby": 0, "duty": 4})
    assert state(network.switched({"duty": False}))[0]["a"] == pytest.approx(480)
    with pytest.raises(pw.SolveError, match="backwards through regulator"):
        network.solve(np.array([0, -1.0]))


@pytest.mark.parametrize(
    ("demand", "pressure", "through"), [(100, 800, 40), (-100, 1200, -100 + math.sqrt(4400))]
)
def test_a_fixed_loss_opposes_the_flow_and_blocks_a_smaller_drop(build, demand, pressure, through):
    network = build(
        {"s": SUPPLY, "a": {}},
        pipes={"p": ("s", "a", PIPE)},
        resistors={"r": ("s", "a", {"pressure_loss": 200})},
    )
    solution = network.solve(np.array([0, demand]))
    assert (solution.potentials[1], solution.flows[1]) == pytest.approx((pressure**2, through))
    assert network.solve(np.array([0, demand / 10])).flows == pytest.approx([demand / 10, 0])


def _random_network(build, rng):
    count = int(rng.integers(3, 14))
    nodes = {str(k): {"demand": rng.choice([0, rng.uniform(0, 3)])} for k in range(count)}
    pairs = [(rng.integers(k), k) for k in range(1, count)]
    pairs += [rng.choice(count, 2, replace=False) for _ in range(count // 2)]
    groups = {"pipes": {}, "valves": {}, "regulators": {}, "resistors": {}}
    for number, (start, end) in enumerate(pairs):
        group = rng.choice(list(groups), p=[0.55, 0.15, 0.2, 0.1])
        keys = {
            "pipes": {"resistance": 10 ** rng.uniform(-2, 1.5)},
            "regulators": {"set_point": rng.choice([800.0, rng.uniform(700, 1050)])},
            "resistors": {"pressure_loss": rng.uniform(1, 20)},
        }
        groups[group][f"l{number}"] = (str(start), str(end), keys.get(group, {}))
    return build(nodes | {"0": SUPPLY}, **groups), groups


@settings(max_examples=120)
@given(st.integers(0, 2**32), st.booleans())
def test_any_network_obeys_mass_balance_and_each_law(build, state, own_demands, seed, sparse):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(newton, "_LARGEST_DENSE", 0 if sparse else 1000)
        network, groups = _random_network(build, np.random.default_rng(seed))
    p, q = state(network)
    surplus = -own_demands(network)
    for link in network.layout.links:
        surplus[[int(link.start), int(link.end)]] += [-q[link.id], q[link.id]]
    assert surplus[1:] == pytest.approx(0, abs=1e-6)
    for id_, (start, end, keys) in groups["pipes"].items():
        loss = keys["resistance"] * q[id_] * abs(q[id_])
        assert p[start] ** 2 - p[end] ** 2 == pytest.approx(loss, abs=1e-4)
    for start, end, _ in groups["valves"].values():
        assert p[start] == pytest.approx(p[end])
    for id_, (start, end, keys) in groups["regulators"].items():
        assert min(q[id_], p[end] - min(p[start], keys["set_point"])) == pytest.approx(0, abs=1e-4)
    for id_, (start, end, keys) in groups["resistors"].items():
        assert abs(p[start] - p[end]) <= keys["pressure_loss"] + 1e-4
        if abs(q[id_]) > 1e-6:
            assert p[start] - p[end] == pytest.approx(
                np.sign(q[id_]) * keys["pressure_loss"], abs=1e-4
            )


def test_switching_leaves_the_model_as_it_was_and_copies_pickle(mixed, state, own_demands):
    before = mixed.solve(own_demands(mixed))
    switched = mixed.switched({"c-d": False})
    assert not switched.switches["c-d"]
    copy = pickle.loads(pickle.dumps(switched))
    assert switched.layout is mixed.layout
    assert (mixed.switches["c-d"], copy.switches["c-d"]) == (True, False)
    assert state(copy)[1] == state(switched)[1] != state(mixed)[1]
    np.testing.assert_array_equal(mixed.solve(own_demands(mixed)).flows, before.flows)
    with pytest.raises(pw.InputError, match='Did you mean "c-d"'):
        mixed.switched({"c_d": False})


def test_link_laws_hold_at_the_own_operating_point(mixed, own_demands):
    solution, laws = mixed.solve(own_demands(mixed)), mixed.link_laws()
    lawless = {
        link.id for link, c in zip(mixed.layout.links, laws.gain, strict=True) if np.isnan(c)
    }
    assert lawless == {"gate", "filter"}
    kept = solution.open & ~np.isnan(laws.gain)
    start, end = solution.potentials[mixed.layout.ends].T
    loss = laws.resistance * solution.flows * np.abs(solution.flows)
    assert (laws.gain * start - loss)[kept] == pytest.approx(end[kept], rel=1e-8)


def test_boundary_readings_set_supply_pressures_and_valves(mixed, state):
    west, twin = pw.Channel("w", "pressure", "west"), pw.Channel("w2", "pressure", "west")
    status, inner = pw.Channel("s", "status", "c-d"), pw.Channel("c", "pressure", "c")
    assert mixed.boundary_channels([inner, west, twin, status]) == (west, status)
    pressures, flows = state(mixed, boundary={west: 48e5, status: 0.0})
    assert (pressures["west"], flows["c-d"]) == pytest.approx((48e5, 0))
    assert state(mixed, boundary={west: np.nan, status: np.nan})[1] == state(mixed)[1]
    with pytest.raises(pw.SolveError, match='sensor "w"'):
        state(mixed, boundary={west: -1.0})
