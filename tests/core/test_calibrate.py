import json
import re
from pathlib import Path

import attrs
import networkx as nx
import numpy as np
import pytest

import pipewarden as pw
from pipewarden.towns import generated_town

METRE = 9806.65
LOGGERS = ("A3", "A6", "A8", "A11", "A13", "A16")
SENSORS = [pw.Channel("inflow", "flow", "Inlet", "L/s", 0.02)]
SENSORS += [pw.Channel(at, "pressure", at, "m", 0.02) for at in LOGGERS]


def record(network, duration="4d", **more):
    return pw.simulate(network, SENSORS, duration=duration, step="1h", seed=1, **more)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """The real town has 0.7 of the model's C and 1.2 of its demand, and A8 reads 0.5 m high."""
    folder, text = tmp_path_factory.mktemp("town"), generated_town("gravity", 2, 4).text()
    (folder / "model.inp").write_text(text)
    text = re.sub(r"(\d+) 0 Open", lambda found: f"{0.7 * int(found[1])} 0 Open", text)
    (folder / "real.inp").write_text(text.replace("Units LPS", "Units LPS\nDemand Multiplier 1.2"))
    readings = record(pw.load_network(folder / "real.inp"))
    values = readings.values + 0.5 * METRE * np.equal(readings.ids, "A8")
    pw.save_readings(attrs.evolve(readings, values=values), folder / "readings.csv")
    pw.save_sensors(SENSORS, folder / "sensors.csv")
    return folder


def calibrated(town, **window):
    readings = pw.load_readings(town / "readings.csv", sensors=town / "sensors.csv")
    return pw.calibrate(pw.load_network(town / "model.inp"), readings, **window)


@pytest.fixture(scope="module")
def found(town):
    return calibrated(town)


def test_the_new_model_run_by_itself_gives_the_real_pressures_where_no_logger_is(town, found):
    hidden = [pw.Channel(at, "pressure", at) for at in ("A4", "A10", "A15")]
    real, filed, new = (
        pw.simulate(network, hidden, duration="1d", step="1h", noise=False).values
        for network in (
            *(pw.load_network(town / f"{n}.inp") for n in ("real", "model")),
            found.network,
        )
    )
    assert np.abs(new - real).max() < 0.1 * np.abs(filed - real).max()
    assert found.misfit["after"] < 0.03 < 1 < found.misfit["before"]
    assert not found.valves


def test_roughness_and_offsets_are_the_true_ones(found):
    longest = max(found.groups, key=lambda group: group["length"])
    assert longest["after"] / longest["before"] == pytest.approx(0.7, abs=0.07)
    offsets = {row["id"]: row["offset"] for row in found.gauges}
    assert offsets == pytest.approx(
        dict.fromkeys(LOGGERS, 0) | {"inflow": None, "A8": -0.5}, abs=0.06
    )
    assert any("consumers" in note for note in found.undetermined)


def test_the_last_day_is_tested_and_has_no_say_in_the_fit(town, found):
    readings = pw.load_readings(town / "readings.csv", sensors=town / "sensors.csv")
    late = (readings.times >= 3 * 86400)[:, None] * np.isin(readings.ids, LOGGERS)
    network = pw.load_network(town / "model.inp")
    spoilt = pw.calibrate(network, attrs.evolve(readings, values=readings.values + late))
    assert spoilt.content == found.content
    assert spoilt.misfit["after"] == pytest.approx(1.0, abs=0.02)


def test_a_single_day_is_said_to_be_untested(town):
    readings = pw.load_readings(town / "readings.csv", sensors=town / "sensors.csv")
    found = pw.calibrate(pw.load_network(town / "model.inp"), readings.rows(slice(24)))
    assert found.tested is None
    assert any("too hopeful" in warning for warning in found.warnings)


def test_days_without_readings_serve_neither_the_fit_nor_the_test(town):
    readings = pw.load_readings(town / "readings.csv", sensors=town / "sensors.csv")
    values = np.where(readings.times[:, None] < 2 * 86400, readings.values, np.nan)
    network, readings = pw.load_network(town / "model.inp"), attrs.evolve(readings, values=values)
    assert pw.calibrate(network, readings, end="3d").tested == "86400 s to 169200 s"
    with pytest.raises(pw.InputError, match="no pressure or flow was read"):
        pw.calibrate(network, readings, start="2d")


def test_a_closed_pipe_is_not_taken_for_roughness(town):
    network = pw.load_network(town / "model.inp")
    flows = np.abs(network.solve(network.mean_demands()).flows)
    graph = network.layout.to_networkx()

    bridges = set(map(frozenset, nx.bridges(nx.Graph(graph))))
    looped = [frozenset((link.start, link.end)) not in bridges for link in network.layout.links]
    closed = network.layout.links[np.argmax(flows * looped)].id
    found = pw.calibrate(network, record(network, "2d", valves={closed: False}, model_error=0.2))
    assert closed in found.valves[0]["candidates"]


def test_the_command_writes_files_with_which_no_offset_is_left_to_find(town, cli):
    given = f"{town}/model.inp {town}/readings.csv --sensors {town}/sensors.csv --to 2d"
    shown = cli(f"calibrate {given} -o new.inp --write-sensors new.csv --report new.html").output
    assert "On days that were not fitted" in shown
    assert "Hazen-Williams C" in Path("new.html").read_text("utf-8")
    again = cli(f"calibrate new.inp {town}/readings.csv --sensors new.csv --json").stdout
    answer = json.loads(again)
    assert answer["misfit"]["before"] < 0.03
    offsets = {row["id"]: row["offset"] for row in answer["gauges"]}
    assert offsets["A8"] == pytest.approx(-0.5, abs=0.06)
    assert "never overwritten" in cli(f"calibrate {given} -o {town}/model.inp", status=2).output


def test_a_model_that_cannot_write_its_file_is_refused(example, cli):
    ring = example("wrong-valve")
    given = f"{ring}/network.toml {ring}/readings.csv --sensors {ring}/sensors.csv"
    assert "capability adjustable" in cli(f"calibrate {given}", status=2).output
