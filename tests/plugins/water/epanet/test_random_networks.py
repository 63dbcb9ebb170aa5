"""Random towns with tanks, controls, rules and every kind of valve, against EPANET's own run."""

import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden.towns import KINDS, generated_town

SIDE = 4
VALVES = {"PSV": 40, "PBV": 0.2, "FCV": 0.4, "TCV": 50, "GPV": "Loss", "PCV": 40}


def rule(town, premise, then, otherwise=None):
    town.add("RULES", f"RULE {len(town.text())}\nIF {premise}\nTHEN {then}")
    if otherwise:
        town.add("RULES", f"ELSE {otherwise}")


def random_town(seed):
    """A generated town, with a valve of each kind across its first district, and more to run it."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    town = generated_town(kind, seed, SIDE)
    for number, (valve, setting) in enumerate(VALVES.items()):
        start, end = sorted(rng.choice(SIDE**2, 2, replace=False) + 1)
        town.junction(f"past{valve}", (100 * number, -200), 50, 0.2, "1")
        town.valve(valve, f"A{start}", f"past{valve}", 80, valve, setting)
        town.pipe(f"from{valve}", f"past{valve}", f"A{end}", 50, 600)
    town.add("CURVES", "Loss 0 0\nLoss 1 0.3\nLoss 10 8")
    town.junction("Low", (0, -400), 30, 1.0, "2")
    town.valve("PRV", f"A{rng.integers(1, SIDE**2)}", "Low", 80, "PRV", 40)
    town.pipe("Relief", "A1", f"A{SIDE**2}", 100, status="Closed")

    evening, morning = rng.integers(19, 24), rng.integers(4, 9)
    town.add("TIMES", f"Duration 24:00\nStart ClockTime {rng.integers(24)}:00")
    town.add("CONTROLS", f"LINK PRV {rng.integers(20, 35)} AT CLOCKTIME {evening}:00")
    town.add("CONTROLS", f"LINK PRV {rng.choice(['40', 'OPEN'])} AT CLOCKTIME {morning}:30")
    night = f"SYSTEM CLOCKTIME >= {evening}:00\nOR SYSTEM CLOCKTIME < {morning}:00"
    rule(town, night, "VALVE FCV SETTING IS 0.1", "VALVE FCV SETTING IS 0.4")
    opened, closed = "PIPE Relief STATUS IS OPEN", "PIPE Relief STATUS IS CLOSED"
    if kind in ("gravity", "no pattern"):
        rule(town, f"PIPE Inlet FLOW > {rng.integers(8, 13)}.45", opened, closed)
        return town
    low, high = rng.uniform([2.3, 3.8], [3.0, 4.7]).round(2)
    rule(town, f"TANK Tower LEVEL BELOW {low}", opened)
    rule(town, f"TANK Tower LEVEL ABOVE {high}", closed)
    rule(town, "PUMP Lift STATUS IS OPEN", "VALVE TCV SETTING IS 500", "VALVE TCV SETTING IS 50")
    rule(
        town,
        f"TANK Tower LEVEL > {high}\nAND PUMP Lift STATUS IS OPEN",
        "PUMP Lift SETTING IS 0.95",
    )
    return town


@pytest.fixture
def engines_record(load, tmp_path, everywhere, epanet_run):
    """A random town, and its heads and flows on the hour as the bare engine gives them."""

    def record(seed, hours):
        network = load(random_town(seed).text())
        channels = everywhere(network)
        values = epanet_run(tmp_path / "net.inp", hours)
        times = 3600.0 * np.arange(len(values))
        return network, pw.Readings(times, values, channels).in_si(network)

    return record


@pytest.mark.parametrize("seed", range(12))
def test_snapshots_repeat_the_engines_own_run(engines_record, seed):
    network, truth = engines_record(seed, 72)
    measured = ["h Tower", "q Lift", "q Inlet", "h Low", "h A6", "h A16", "h pastTCV", "h pastFCV"]
    readings = truth.select(name for name in measured if name in truth.ids)
    readings = readings.relabelled(
        attrs.evolve(c, sigma=1e-5 if c.quantity == "flow" else 0.003) for c in readings.channels
    )
    given = [readings.select(network.boundary_channels(readings.channels))]
    given.append(network.link_states(readings))
    demands, heads = (
        network.expected_demands(truth.times),
        truth.channels[: len(network.layout.nodes)],
    )
    # No rule has acted yet when the engine's run begins.
    for row, time in enumerate(truth.times[1:], 1):
        boundary = {c: part[c.id][row] for part in given for c in part.channels}
        solution = network.solve(demands.at(row), time=time, boundary=boundary)
        assert solution.read(heads) == pytest.approx(truth.values[row, : len(heads)], abs=0.005)


DETECTORS = ("bad-data", "leak-tracker", "consistency", "water-balance", "topology-glrt")


def noisy(truth, seed):
    """What a utility would record: its level, its supply, and some pressure loggers."""
    sigmas = {"h Tower": 0.01, "q Lift": 1e-4, "q Inlet": 1e-4, "h Low": 0.02}
    sigmas |= {f"h A{number}": 0.02 for number in (3, 6, 9, 12, 16)}
    exact = truth.select(name for name in sigmas if name in truth.ids)
    channels = [attrs.evolve(channel, sigma=sigmas[channel.id]) for channel in exact.channels]
    noise = np.random.default_rng(seed).normal(0, [c.sigma for c in channels], exact.values.shape)
    return pw.Readings(exact.times, exact.values + noise, channels)


@pytest.mark.parametrize("seed", [1, 3])
def test_every_detector_is_silent_on_the_engines_own_run(engines_record, seed):
    network, truth = engines_record(seed, 10 * 24)
    readings = noisy(truth, seed)
    found = {m: pw.detect(network, readings, m, baseline="0..7d").findings for m in DETECTORS}
    assert found == dict.fromkeys(DETECTORS, ())


@pytest.mark.parametrize("seed", [10, 46], ids=["short stop", "short run"])
def test_a_pump_that_switches_for_two_readings_is_no_poor_fit(engines_record, seed):
    network, truth = engines_record(seed, 10 * 24)
    result = pw.detect(network, noisy(truth, seed), "topology-glrt", baseline="0..7d")
    assert (result.findings, result.inconclusive) == ((), "")
