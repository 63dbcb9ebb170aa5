import contextlib
import locale
import pickle
import re
from datetime import datetime

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import pipewarden as pw
from pipewarden.capabilities.operations import Condition, Control
from pipewarden.units import GRAVITY

OPENED = """02-us-style BIN BWSN_Network_1 BWSN_Network_2 Balerma Hanoi MICROPOLIS_v1 MOD NET1emit
Richmond_standard ky15 ky3""".split()  # noqa: SIM905
ONE_PIPE = (
    "[JUNCTIONS]\n{j} 0 {demand}\n[RESERVOIRS]\nR {head}\n[PIPES]\nP R {j} {length} {bore} 100\n"
)
SIMPLE = (
    ONE_PIPE.format(j="J", demand=10, head=50, length=1000, bore=150) + "[OPTIONS]\nUnits LPS\n"
)


@pytest.mark.parametrize("name", OPENED)
def test_every_file_that_epanet_opens_passes_check(shared, name):
    network = pw.load_network(shared / f"data/epanet/{name}.inp")
    assert all("own run" in warning for warning in network.check())
    assert "junctions" in network.describe()["nodes"]


@pytest.mark.parametrize(
    ("name", "reason", "words"),
    [("exnet", "Error 213", "Start ClockTime 20 PM"), ("OBCL-1", "Error 201", "2359 6 8 45.00")],
)
def test_a_refused_file_gets_epanets_reason_and_its_line(shared, name, reason, words):
    path = shared / f"data/epanet/{name}.inp"
    with pytest.raises(pw.InputError, match=reason) as refusal:
        pw.load_network(path)
    assert words in " ".join(path.read_text("latin-1").split("\n")[refusal.value.line - 1].split())


@pytest.mark.parametrize(
    ("extra", "reason", "line"),
    [
        ("[PIPES]\nQ R Nowhere 10 100 100", "undefined node", 10),
        ("[JUNCTIONS]\nJ 0 10", "duplicate ID", 10),
        ("[JUNCTIONS]\nAlone 0 0", "Alone", 10),
        ("[RULES]\nRULE 1\nIF TANK X LEVEL > 1\nTHEN PIPE P STATUS = OPEN", "undefined node", 11),
        ("[PIPES]\nQ R " + "x" * 400 + " 1 1 1", "Shorten", 10),
        ("[PIPES]\nQ R J nan 100 100", "finite", 10),
        ("[EMITTERS]\nJ inf", "finite", 10),
    ],
)
def test_a_mistake_is_traced_to_its_line(load, extra, reason, line):
    with pytest.raises(pw.InputError, match=reason) as refusal:
        load(SIMPLE + extra)
    assert refusal.value.line == line


@pytest.mark.parametrize(
    ("unit", "size"),
    {
        **{
            "CFS": 0.3048**3,
            "GPM": 6.30902e-5,
            "MGD": 0.0438126,
            "IMGD": 0.0526168,
            "AFD": 0.0142764,
        },
        **{
            "LPS": 1e-3,
            "LPM": 1e-3 / 60,
            "MLD": 1 / 86.4,
            "CMH": 1 / 3600,
            "CMD": 1 / 86400,
            "CMS": 1,
        },
    }.items(),
)
def test_every_flow_unit_gives_the_hazen_williams_loss(load, demands_of, unit, size):
    length, bore = (0.3048, 0.0254) if unit in ("CFS", "GPM", "MGD", "IMGD", "AFD") else (1, 1e-3)
    text = ONE_PIPE.format(
        j="J", demand=0.01 / size, head=50 / length, length=1000 / length, bore=0.15 / bore
    )
    network = load(f"{text}[OPTIONS]\nUnits {unit}")
    sensors = [pw.Channel("h", "head", "J"), pw.Channel("q", "injection", "R")]
    head, supply = network.solve(demands_of(network)).read(sensors)
    assert supply == pytest.approx(0.01, rel=1e-5)
    assert 50 - head == pytest.approx(10.667 * 1000 * (0.01 / 100) ** 1.852 / 0.15**4.871, rel=1e-3)


def test_a_pressure_in_psi_is_epanets(load, demands_of):
    network = load(ONE_PIPE.format(j="J", demand=0, head=100, length=10, bore=6))
    pressure = network.solve(demands_of(network)).read([pw.Channel("p", "pressure", "J")])[0]
    assert network.units.conversion("pressure").from_si(pressure) == pytest.approx(43.33)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_accents_marks_and_line_ends_load_and_leave_nothing_behind(tmp_path, monkeypatch, encoding):
    name = "Château-d'Eau-élevé-côté-église"
    path = tmp_path / "réseau d'eau" / "ville 1.inp"
    path.parent.mkdir()
    text = SIMPLE.replace("J ", f"{name} ") + f"Hydraulics Save {tmp_path}/h\n;{'x' * 3000}\n"
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    monkeypatch.chdir(tmp_path)
    before = locale.setlocale(locale.LC_NUMERIC)
    network = pw.load_network(path)
    assert network.check() == []
    assert network.layout.nodes[0].id == name
    assert list(tmp_path.iterdir()) == [path.parent]
    assert locale.setlocale(locale.LC_NUMERIC) == before


def test_values_that_epanet_skips_are_mentioned(load):
    assert "first 40 values" in load(SIMPLE + "[PATTERNS]\nX" + " 1" * 48).assumptions()[0]


def test_a_consumer_that_the_file_cuts_off_is_left_out_with_a_warning(load, demands_of):
    network = load(SIMPLE + "[JUNCTIONS]\nFar 0 5\n[PIPES]\nQ J Far 10 100 100 0 Closed")
    solution = network.solve(demands_of(network))
    assert "Far" in network.assumptions()[0]
    assert solution.flows == pytest.approx([0.01, 0], abs=1e-7)
    assert np.isnan(solution.potentials[network.layout.node_index["Far"]])


@pytest.mark.parametrize(
    ("times", "options", "when", "factor"),
    [
        ("", {}, "2025-03-03 00:00", 1),
        ("", {}, "2025-03-05 12:00", 3),
        ("Start ClockTime 6 am", {}, "2025-03-04 05:00", 1),
        ("Start ClockTime 6 am", {}, "2025-03-03 05:00", 7),
        ("Pattern Start 48:00", {}, "2025-03-03 00:00", 3),
        ("", {"start_date": "2025-03-06"}, "2025-03-07 00:00", 2),
    ],
)
def test_patterns_are_put_on_the_calendar(load, times, options, when, factor):
    weekly = "[PATTERNS]\n1 1 2 3 4 5 6 7\n[TIMES]\nPattern Timestep 24:00\n"
    network = load(SIMPLE + weekly + times, **options)
    seconds = (datetime.fromisoformat(when) - pw.EPOCH).total_seconds()
    readings = pw.Readings([seconds], np.zeros((1, 0)), (), dated=True)
    assert network.expected_demands(network.model_times(readings)).at(0)[0] == pytest.approx(
        0.01 * factor
    )


def test_patterns_that_fit_no_week_ask_for_a_date(load):
    text = SIMPLE + "[PATTERNS]\n1 1 2 3 4 5"
    assert "start_date" in load(text).assumptions()[0]
    assert not load(text, start_date="2025-01-01").assumptions()
    with pytest.raises(pw.InputError, match="must be a date"):
        load(text, start_date="Monday")


def test_tanks_and_pumps_are_offered_in_si(load, zoo):
    network = load(zoo())
    lift = network.pumps[0]
    assert network.tanks[0].volume(np.array([2.0, 6.0])) == pytest.approx([100, 400])
    assert lift.gain(np.array([0.008 * 0.95])) == pytest.approx(75 * 0.95**2, rel=1e-4)
    assert not lift.variable


def test_controls_and_rules_are_put_in_terms_of_readings(load, zoo):
    network = load(
        zoo() + "[CONTROLS]\nLINK Lift CLOSED IF NODE T ABOVE 7\nLINK CA CLOSED AT TIME 5\n"
        "[RULES]\nRULE 1\nIF SYSTEM CLOCKTIME >= 6 PM\nAND JUNCTION A PRESSURE < 20\n"
        "THEN PUMP Boost STATUS IS CLOSED\n"
        "ELSE PUMP Boost STATUS IS OPEN\nPRIORITY 2"
    )
    late, low = (
        Condition("clock", "", True, 64_800),
        Condition("pressure", "A", False, 2e4 * GRAVITY),
    )
    early, high = (
        Condition("clock", "", False, 64_800),
        Condition("pressure", "A", True, 2e4 * GRAVITY),
    )
    assert network.controls[0].conditions[0].value == pytest.approx(7)
    assert network.controls[1:] == [
        Control("Boost", False, (late, low), 2, delay=180),
        Control("Boost", True, (early,), 2, delay=180),
        Control("Boost", True, (high,), 2, delay=180),
    ]
    assert network.scheduled == {"CA"}


def test_a_pickled_network_solves_alike(town_network, demands_of):
    closed = town_network.switched({"P9": False})
    copy = pickle.loads(pickle.dumps(closed))
    assert np.array_equal(
        copy.solve(demands_of(copy)).flows, closed.solve(demands_of(closed)).flows
    )


JUNK = [
    "",
    "0",
    "-1",
    "1e308",
    "1e-300",
    "x",
    "A",
    "T",
    "Lift",
    "Three",
    "[END]",
    "[RULES]",
    '"',
    "é",
    "\n",
]


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    damage=st.lists(st.tuples(st.integers(0, 10**6), st.sampled_from(JUNK)), min_size=1, max_size=3)
)
def test_a_damaged_file_is_read_or_refused_in_words(load, zoo, demands_of, damage):
    words = re.split(r"(\s+)", zoo() + "[CONTROLS]\nLINK Lift CLOSED IF NODE T ABOVE 7\n")
    for place, junk in damage:
        words[2 * (place % (len(words) // 2))] = junk
    with contextlib.suppress(pw.InputError, pw.SolveError):
        network = load("".join(words))
        network.describe()
        solution = network.solve(demands_of(network))
        assert np.isfinite(solution.flows).all()
