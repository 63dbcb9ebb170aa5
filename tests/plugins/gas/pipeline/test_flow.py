import math

import attrs
import numpy as np
import pyaga8
import pytest
from scipy.integrate import simpson
from scipy.optimize import brentq

import pipewarden as pw
from pipewarden_gas.pipeline.properties import fitted_gas, friction_polynomial

RICH = {"methane": 0.84, "ethane": 0.09, "propane": 0.03, "carbon_dioxide": 0.02, "nitrogen": 0.02}


def gerg(pressure, temperature, composition=None):
    mixture = pyaga8.Composition()
    for name, share in (composition or {"methane": 1.0}).items():
        setattr(mixture, name, share)
    gas = pyaga8.Gerg2008()
    gas.set_composition(mixture)
    gas.pressure, gas.temperature = pressure / 1e3, temperature
    gas.calc_density(0)
    gas.calc_properties()
    return gas


def density(*point):
    gas = gerg(*point)
    return gas.d * gas.mm


def along(quantity, places):
    return [pw.Channel(f"{quantity}{k}", quantity, place) for k, place in enumerate(places)]


def truth(model, channels, duration, step):
    return pw.simulate(model, channels, duration=duration, step=step, noise=False)


@pytest.mark.parametrize(
    ("flow", "pressure", "temperature"),
    [(200, 8.27954e6, 279.076), (250, 8.21161e6, 279.862), (300, 8.12760e6, 280.697)],
)
def test_steady_outlet_matches_an_independent_solution(load, flow, pressure, temperature):
    outlet = along("pressure", [150e3]) + along("temperature", [150e3])
    values = truth(load(flow=flow), outlet, "1 d", "6 h").values
    assert values[:, 0] == pytest.approx(pressure, abs=100)
    assert values[:, 1] == pytest.approx(temperature, abs=0.05)


@pytest.mark.parametrize("cells", [20, 60])
@pytest.mark.parametrize("flow", [0, 2, 30, 100, 300])
def test_a_day_after_a_sudden_change_settles_and_conserves_mass(load, paper_text, flow, cells):
    text = f'{paper_text}[[schedule]]\ntime = "10 min"\nflow = {flow}\n'
    places = np.linspace(0, 150e3, cells + 1)
    channels = along("flow", places[[0, -1]]) + along("pressure", places)
    model = load(text, flow=150, cells=cells)
    readings = truth(model, channels + along("temperature", places), "1 d", 60)
    inflow, outflow = readings.values[:, :2].T
    fields = readings.values[[0, -1], 2:].reshape(2, 2, -1)
    held = [
        simpson([density(*node) for node in row.T], x=places) * math.pi * 0.49 for row in fields
    ]
    gained = simpson(inflow - outflow, x=readings.times)
    assert held[1] - held[0] == pytest.approx(gained, abs=2e-4 * held[0])
    assert inflow[-60:] == pytest.approx(flow, abs=2)


def test_a_pressure_wave_is_as_high_and_as_fast_as_sound_makes_it(load, paper_text):
    text = paper_text + "[[schedule]]\ntime = 40\nflow = 10\n"
    model = load(text, flow=0, inlet_temperature=278.15, cells=80)
    readings = truth(model, along("pressure", [75e3]), 300, 1)
    sound, drop = gerg(8.4e6, 278.15).w, 8.4e6 - readings.values[:, 0]
    assert drop[-1] == pytest.approx(sound * 10 / (math.pi * 0.49), rel=0.03)
    halfway = readings.times[np.argmax(drop > drop[-1] / 2)]
    assert halfway == pytest.approx(75e3 / sound + 20, abs=2)


def test_gas_at_rest_on_a_slope_is_hydrostatic(load, paper_text):
    text = paper_text.replace("[gas]", 'slope = "0.4 %"\n[gas]')
    model = load(text, flow=0, inlet_temperature=278.15)
    top = truth(model, along("pressure", [150e3]), "2 h", "1 h").values[-1, 0]
    assert 8.4e6 - top == pytest.approx(
        density((8.4e6 + top) / 2, 278.15) * 9.80665 * 600, rel=1e-3
    )


def test_an_insulated_line_keeps_its_enthalpy(load, paper_text):
    model = load(paper_text.replace("2.84", "0"), flow=900)
    outlet = truth(model, along("pressure", [150e3]) + along("temperature", [150e3]), 60, 60)
    cooled = brentq(lambda t: gerg(outlet.values[0, 0], t).h - gerg(8.4e6, 303.15).h, 250, 310)
    assert cooled < 293
    assert outlet.values[0, 1] == pytest.approx(cooled, abs=0.1)


def test_slow_gas_cools_on_a_coarse_grid_as_on_a_fine_one(load):
    probes = along("temperature", [7500, 15e3, 30e3])
    coarse, fine = (truth(load(flow=25, cells=n), probes, 60, 60).values[0] for n in (20, 200))
    assert coarse == pytest.approx(fine, abs=0.05)


def test_sensors_between_nodes_read_what_a_grid_with_nodes_there_gives(load):
    gauges = along("pressure", [1500, 64_500, 148_500])
    coarse, fine = (truth(load(cells=n), gauges, 60, 60).values[0] for n in (20, 100))
    assert coarse == pytest.approx(fine, abs=20)


def test_the_transient_follows_an_independent_simulation(shared):
    folder = shared / "cases" / "gas-pipeline-sparse"
    model = pw.load_network(folder / "pipeline.toml")
    expected = pw.load_readings(folder / "truth.csv", sensors=folder / "sensors.csv").in_si(model)
    times = expected.times - expected.times[0]
    schedule = np.column_stack([times, expected["p0"], expected["m20"], expected["T0"]])
    real = attrs.evolve(model, schedule=schedule, friction=1.05)
    values = real.simulate(pw.Scenario(times), expected.channels, np.random.default_rng(0))
    assert np.abs((values - expected.values) / expected.sigmas)[180:].max() < 0.2


def test_an_ensemble_advances_as_its_members_do_alone(load):
    model = load()
    state, spread = model.first_guess(along("pressure", [0]), np.array([8e6]), 0.1)
    states = state[:, None] + 0.1 * spread @ np.random.default_rng(1).normal(
        size=(spread.shape[1], 9)
    )
    alone = np.hstack([model.advance(states[:, [k]], 10.0) for k in range(9)])
    assert model.advance(states, 10.0) == pytest.approx(alone, rel=1e-9)


def test_the_first_guess_ignores_a_wild_reading(load):
    channels = along("pressure", [0, 75e3, 150e3]) + along("flow", [0, 150e3])
    model = load()
    state, _ = model.first_guess(channels, np.array([3e6, 8.34e6, 8.28e6, 200, -900]), 0.1)
    seen = model.observation(channels).matrix @ state
    assert seen == pytest.approx([8.4e6, 8.34e6, 8.28e6, 200, 200], rel=2e-3)


@pytest.mark.parametrize("composition", [{"methane": 1.0}, RICH, {"hydrogen": 1.0}])
def test_fitted_density_is_that_of_gerg_2008(composition):
    gas = fitted_gas(composition)
    for point in [(2e5, 275), (4.3e6, 288), (8.4e6, 303.15), (15e6, 277)]:
        assert gas.density(*point) == pytest.approx(density(*point, composition), rel=3e-4)


@pytest.mark.parametrize("roughness", [0, 1e-5, 1e-3, 0.05])
def test_friction_solves_colebrook_white(roughness):
    reynolds = np.geomspace(4e3, 1e9, 50)
    root = np.polynomial.polynomial.polyval(reynolds**-0.125, friction_polynomial(roughness)) ** 0.5
    assert -2 * root * np.log10(roughness / 3.7 + 2.51 / (reynolds * root)) == pytest.approx(
        1, 1e-3
    )


def test_a_flow_that_the_line_cannot_carry_is_refused(load, paper_text):
    with pytest.raises(pw.SolveError, match="no steady flow of 5000 kg/s"):
        pw.simulate(load(flow=5000))
    with pytest.raises(pw.SolveError, match="chokes"):
        pw.simulate(load(paper_text + '[[schedule]]\ntime = "1 h"\nflow = 5000\n'))


def leaking(model, channels, leak, duration="1 d"):
    return pw.simulate(model, channels, duration=duration, step="5 min", leaks=[leak], noise=False)


@pytest.mark.parametrize("at", [0, 2000, 55e3, 149e3, 150e3])
def test_the_inlet_makes_up_for_a_leak_anywhere_and_a_fine_grid_agrees(load, at):
    channels = along("flow", [0, 150e3]) + along("pressure", [37.5e3, 75e3, 150e3])
    coarse, fine = (
        leaking(load(flow=240, cells=n), channels, pw.Leak(at, flow=12.0), 600).values[-1]
        for n in (20, 80)
    )
    assert coarse[:2] == pytest.approx([252, 240], abs=0.02)
    assert coarse[2:] == pytest.approx(fine[2:], abs=150)


def test_a_leak_that_opens_and_is_stopped_takes_its_mass_and_no_more(load):
    leak = pw.Leak(55e3, flow=10.0, start=3600, end=7200 + 100, growth=1000)
    readings = leaking(load(flow=240), along("flow", [0, 150e3]), leak)
    lost = np.trapezoid(readings.values @ [1, -1], readings.times)
    assert lost == pytest.approx(10 * (3700 - 500), rel=0.02)


def test_a_leak_from_an_insulated_line_leaves_the_enthalpy_of_the_rest(load, paper_text):
    outlet = along("pressure", [150e3]) + along("temperature", [150e3])
    model = load(paper_text.replace("2.84", "0"), flow=600)
    pressure, temperature = leaking(model, outlet, pw.Leak(70e3, flow=200.0), 600).values[-1]
    cooled = brentq(lambda t: gerg(pressure, t).h - gerg(8.4e6, 303.15).h, 250, 310)
    assert temperature == pytest.approx(cooled, abs=0.1)


@pytest.mark.parametrize("pressure", [1.5e5, 1e6, 8e6])
def test_a_hole_passes_what_an_isentropic_expansion_of_gerg_2008_gives(load, pressure):
    inside = gerg(pressure, 278.15)

    def flux(throat):
        gas = gerg(throat, brentq(lambda t: gerg(throat, t).s - inside.s, 200, 290))
        return gas.d * gas.mm * math.sqrt(2e3 * (inside.h - gas.h) / gas.mm)

    expected = max(map(flux, np.linspace(max(101_325, pressure / 2), 0.9 * pressure, 25)))
    model = load(flow=0, inlet_pressure=pressure, inlet_temperature=278.15)
    readings = leaking(model, along("flow", [0]), pw.Leak(40e3, area=1e-4), 600)
    assert readings.values[:, 0] == pytest.approx(1e-4 * expected, rel=0.02)


def test_the_line_pack_grows_with_pressure_as_the_density_does(load):
    model = load(flow=0, inlet_temperature=278.15)
    state, _ = model.first_guess(along("flow", [0]), np.zeros(1), 0.1)
    gained = (density(8.41e6, 278.15) - density(8.39e6, 278.15)) * math.pi * 0.49 * 150e3
    assert model.line_pack(state).sum() == pytest.approx(gained / 2e4, rel=0.005)
