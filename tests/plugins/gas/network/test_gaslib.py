import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pipewarden as pw

NET = """<?xml version="1.0" encoding="UTF-8"?>
<network xmlns="http://gaslib.zib.de/Gas" xmlns:f="http://gaslib.zib.de/Framework">
<f:nodes>
<source id="Zürich" x="0" y="1">
 <height value="0"/><pressureMin unit="bar" value="1"/><pressureMax unit="bar" value="70"/>
 <gasTemperature unit="Celsius" value="10"/><normDensity value="0.8"/><molarMass value="18"/>
 <pseudocriticalPressure unit="bar" value="46"/><pseudocriticalTemperature value="190"/>
</source>
<innode id="a"><height value="0"/><pressureMin value="0"/><pressureMax value="80"/></innode>
<innode id="b"><height value="0"/><pressureMin value="0"/><pressureMax value="80"/></innode>
<sink id="town"><height value="0"/><pressureMin value="0"/><pressureMax value="20"/></sink>
</f:nodes>
<f:connections>
<pipe id="main" from="Zürich" to="a">
 <length unit="km" value="50"/><diameter unit="mm" value="500"/><roughness unit="mm" value="0.05"/>
</pipe>
<compressorStation id="station" from="a" to="b"/>
<valve id="bypass" from="a" to="b"/>
<controlValve id="gate" from="b" to="town"/>
</f:connections>
</network>
"""
SCN = """<boundaryValue><scenario id="winter">
<node type="entry" id="Zürich"><pressure bound="upper" unit="barg" value="60"/>
 <flow bound="both" unit="1000m_cube_per_hour" value="180"/></node>
<node type="exit" id="town"><flow bound="both" unit="m_cube_per_s" value="50"/></node>
</scenario></boundaryValue>
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("réseau de gaz")

    def load(net=NET, scn=SCN, encoding="utf-8", **options):
        (folder / "grid.net").write_bytes(net.encode(encoding))
        (folder / "grid.scn").write_bytes(scn.encode(encoding))
        return pw.load_network(folder / "grid.net", **options)

    return load


@pytest.mark.parametrize(
    ("name", "nodes", "links"),
    [
        ("11", 11, 11),
        ("24", 24, 25),
        ("40", 40, 45),
        ("582-v2", 582, 609),
        ("4197", 4197, 4466),
        ("Integration", 11, 7),
    ],
)
def test_every_library_file_solves_and_delivers_its_nomination(
    shared, own_demands, name, nodes, links
):
    path = shared / f"data/gaslib/GasLib-{name}.net"
    network = pw.load_network(path)
    layout, solution = network.layout, network.solve(own_demands(network))
    assert (len(layout.nodes), len(layout.links)) == (nodes, links)
    assert solution.potentials.min() > 20e5**2
    assert all(node.xy for node in layout.nodes)
    assert all((link.length > 0) == (link.kind == "pipe") for link in layout.links)
    for held in (node.id for node in layout.nodes if node.fixed):
        pattern = rf'(?s)id="{held}".*?<flow[^>]*value="(.*?)"'
        nominated = float(re.search(pattern, path.with_suffix(".scn").read_text())[1])
        supplied = solution.read([pw.Channel("q", "injection", held)])
        assert network.units.conversion("flow").from_si(supplied) == pytest.approx(
            [nominated], rel=1e-5
        )


def test_a_pipe_in_the_library_units_matches_a_calculation_by_hand(load, state):
    pressures, flows = state(load())
    inlet, outlet, reduced_t = 61.01325e5, pressures["town"], 283.15 / 190
    reduced_p = 2 / 3 * (inlet**3 - outlet**3) / (inlet**2 - outlet**2) / 46e5
    z = 1 - 3.52 * reduced_p * math.exp(-2.26 * reduced_t)
    z += 0.274 * reduced_p**2 * math.exp(-1.878 * reduced_t)
    friction = (2 * math.log10(500 / 0.05) + 1.138) ** -2
    resistance = 16 * friction * 50e3 * z * 8.314463 * 283.15 / (0.018 * math.pi**2 * 0.5**5)
    assert (pressures["Zürich"], flows["main"]) == pytest.approx((inlet, 40))
    assert inlet**2 - outlet**2 == pytest.approx(resistance * 40**2)


def test_defaults_are_stated_and_options_replace_them(load, state):
    assert re.search(r"Zürich at 61.013 bar.*open.*bypassed", " ".join(load().assumptions()))
    assert "town" in load().check()[0]
    network = load(
        valves="bypass:closed",
        ratios="station:1.2",
        set_points="gate:16 barg",
        pressures={"Zürich": "50 bar"},
        demand_scale=0.5,
    )
    pressures, flows = state(network)
    assert (pressures["Zürich"], pressures["town"]) == pytest.approx((50e5, 17.01325e5))
    assert (pressures["b"] / pressures["a"], flows["station"]) == pytest.approx((1.2, 20))
    assert network.switches == {"station": True, "bypass": False, "gate": True}
    assert not network.assumptions()
    assert not network.check()


def test_a_nomination_can_give_a_set_point_or_a_range(load, state):
    setting = '<controlValve id="gate"><pressureSet unit="bar" value="9"/></controlValve>'
    span = '<flow bound="lower" value="10"/><flow bound="upper" value="30"/>'
    scn = re.sub(r"<flow[^>]*m_cube_per_s[^>]*>", span, SCN).replace("</scen", f"{setting}</scen")
    network = load(scn=scn)
    pressures, flows = state(network)
    assert (pressures["town"], flows["gate"]) == pytest.approx((9e5, 16))
    assert "town, have no exact flow" in network.assumptions()[0]


def test_too_much_demand_names_the_element_without_pressure(shared):
    network = pw.load_network(shared / "data/gaslib/GasLib-40.net", demand_scale=2)
    with pytest.raises(pw.SolveError, match=r'node "\w+" has no feasible pressure.* pipe "pipe_'):
        network.check()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_and_line_ending_loads(load, encoding):
    assert load(NET.replace("\n", "\r\n"), encoding=encoding).layout.nodes[0].id == "Zürich"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"km"', '"furlong"', r'line 15: pipe "main": <length> cannot be in "furlong"'),
        ('"500"', '"-5"', r'line 15: pipe "main": <diameter> of -5 mm is outside'),
        ('"0.05"', '"nan"', r'line 15: pipe "main": .* not a number'),
        ('to="town"', 'to="twon"', r'line 19: controlValve "gate": .*Did you mean "town"'),
        ('id="b"', 'id="a"', r"line 10: .*already called"),
        ("<valve", "<splitPipe", r'line 18: splitPipe "bypass": .*cannot be modelled'),
        ('<molarMass value="18"/>', "", r'line 4: source "Zürich": <molarMass> is missing'),
        ("</pipe>", "</pip>", r"line 16: not valid XML"),
    ],
)
def test_errors_name_the_line_and_the_element(load, old, new, message):
    with pytest.raises(pw.InputError, match=rf"grid\.net, {message}"):
        load(NET.replace(old, new))


def test_errors_in_the_nomination_and_the_options(load, tmp_path):
    with pytest.raises(pw.InputError, match=r'grid\.scn, line 4: node "twon": .*"town"'):
        load(scn=SCN.replace("town", "twon"))
    with pytest.raises(pw.InputError, match='option ratios: no compressor "gate"'):
        load(ratios="gate:1.1")
    (tmp_path / "alone.net").write_text(NET, encoding="utf-8")
    with pytest.raises(pw.InputError, match=r"alone\.scn, is missing"):
        pw.load_network(tmp_path / "alone.net")
    (tmp_path / "other.scn").write_text(SCN, encoding="utf-8")
    assert pw.load_network(tmp_path / "alone.net", scenario=tmp_path / "other.scn").switches


def test_entities_are_never_expanded(load, tmp_path):
    (tmp_path / "length.txt").write_text("50")
    for entity in ('"50"', f'SYSTEM "{(tmp_path / "length.txt").as_uri()}"'):
        net = NET.replace("<network", f"<!DOCTYPE network [<!ENTITY km {entity}>]><network")
        with pytest.raises(pw.InputError, match="line 2: XML entities"):
            load(net.replace('value="50"', 'value="&km;"'))


@settings(max_examples=150)
@given(st.data(), st.booleans())
def test_a_damaged_file_gives_a_clear_error_or_a_sound_model(load, own_demands, data, in_net):
    pieces = re.split(r'("[^"]*"|<|>)', NET if in_net else SCN)
    damage = st.sampled_from(['"0"', '"-1"', '"1e308"', '"1e-300"', '""', '"a"', '"both"', ""])
    pieces[data.draw(st.integers(0, len(pieces) - 1))] = data.draw(damage | st.text(max_size=3))
    try:
        network = load(**{"net" if in_net else "scn": "".join(pieces)})
        flows = network.solve(own_demands(network)).flows
    except (pw.InputError, pw.SolveError):
        return
    assert np.isfinite(flows).all()


def test_the_nominations_gas_overrules_the_networks(shared):
    folder = shared / "faults/models/gaslib-scenario-gas"
    for file in ("line.net", "same-gas-in-net.net"):
        readings = pw.simulate(pw.load_network(folder / file), folder / "sensors.csv", noise=False)
        assert readings.to_frame().iloc[0, 0] == pytest.approx(50.63, abs=0.005)
