"""What a crew is handed: the words on the terminal, and the findings files."""

import csv
import json
import os
import shutil
import subprocess
from datetime import datetime

import attrs
import numpy as np
import openpyxl
import pytest

import pipewarden as pw
from pipewarden import terminal
from pipewarden._api.findings_files import save_fleet_findings

# Nodes and pipes share their ids. In UTM zone 31 N, (500000, 0) is where 3° E meets the equator.
TOWN = """\
[JUNCTIONS]
1 0 1
2 0 1
3 0 1
4 0 1
[RESERVOIRS]
R 60
[PIPES]
3 R 1 100 200 110
4 1 2 200 150 110
1 2 3 300 100 110
2 3 4 400 100 110
=A1 4 R 500 100 110
[OPTIONS]
UNITS LPS
[COORDINATES]
R 499900 0
1 500000 0
2 500200 0
3 500200 300
4 499800 300
[VERTICES]
1 500300 150
"""
UTM = "EPSG:32631"
PIPES = [
    {"id": "4", "probability": 0.45},
    {"id": "1", "probability": 0.4},
    {"id": "=A1", "probability": 0.12},
]
LEAK = pw.Finding(
    "leak", "4", ["4", "1"], detected=datetime(2024, 3, 4, 5), size=2.0, unit="L/s",
    details={"pipes": PIPES},
)  # fmt: skip


@pytest.fixture
def result_of(write):
    network = pw.load_network(write("twins.inp", TOWN))
    readings = pw.Readings(
        times=np.zeros(1), values=np.ones((1, 1)), channels=[pw.Channel("gauge", "pressure", "1")]
    )
    return lambda *findings, **more: pw.Result(findings, case=pw.Case(network, readings), **more)


@pytest.fixture
def features(tmp_path):
    def features(result, crs=None):
        pw.save_findings(result, tmp_path / "found.geojson", crs)
        return json.loads((tmp_path / "found.geojson").read_text())["features"]

    return features


@pytest.fixture
def printed(capsys):
    def printed(result):
        terminal.print_result(result)
        return " ".join(capsys.readouterr().out.split())

    return printed


def test_the_terminal_gives_the_lengths_to_survey_and_the_first_pipes(result_of, printed):
    text = printed(result_of(LEAK))
    assert "Survey 500 m for a 50 % chance and 1.0 km for a 90 % chance" in text
    assert "2 1 2 and 3 100 mm 300 m 40 % 500 m 85 %" in text
    stated = attrs.evolve(LEAK, details={"pipes": PIPES, "survey_length": {"50": 238, "90": 708}})
    assert "Survey 238 m for a 50 % chance and 708 m" in printed(result_of(stated))
    short = attrs.evolve(LEAK, details={"pipes": PIPES[:2]})
    assert "90 %" not in printed(result_of(short))


def test_a_result_that_could_not_have_found_anything_says_so(result_of, printed, tmp_path):
    result = result_of(inconclusive="One night is too few.", pfa=0.001)
    result.to_html(page := tmp_path / "report.html")
    for text in (printed(result), page.read_text(), result._repr_html_()):
        assert "Nothing could be judged." in text
        assert "One night is too few." in text
        assert "Nothing was found" not in text
        assert "false alarm" not in text
    assert printed(result_of()).startswith("Nothing was found.")


def test_a_place_that_is_not_a_number_is_no_place(result_of, printed):
    leak = pw.Finding("leak", np.nan, [np.nan], details={"refined_candidates": [["x"]]})
    assert printed(result_of(leak)).startswith("Found a leak. ")


def test_a_districts_leak_is_in_it_and_stands_at_its_meter(town, features, printed):
    meter = pw.Channel("inlet", "flow", "p1", extras={"x": "500000", "y": "0"})
    readings = pw.Readings(times=np.zeros(1), values=np.ones((1, 1)), channels=[meter])
    leak = pw.Finding("leak", "Harbour", details={"district": "Harbour", "sensor": "inlet"})
    result = pw.Result([leak], case=pw.Case(town, readings))
    assert printed(result).startswith("Found a leak in Harbour.")
    assert features(result, UTM)[0]["geometry"]["coordinates"] == [3, 0]


def test_candidates_that_the_place_has_left_are_not_searched(result_of, features):
    leak = pw.Finding("leak", "R", ["R"], details={"refined_location": "=A1"})
    _, *lines = features(result_of(leak))
    assert [line["properties"]["pipe"] for line in lines] == ["=A1"]


def test_a_placements_metrics_stand_beside_their_meanings(capsys):
    terminal.print_plan(pw.Plan([], {"good": 0.8678}, meanings={"good": "Pairs told apart"}))
    assert "good 0.8678 Pairs told apart" in " ".join(capsys.readouterr().out.split())


def test_ranked_pipes_are_never_taken_for_the_nodes_of_the_same_id(result_of, features):
    point, *lines = features(result_of(LEAK))
    assert point["geometry"] == {"type": "Point", "coordinates": [500100, 0]}
    assert point["properties"]["survey_length_90"] == 1000
    assert [(p["properties"]["rank"], p["properties"]["probability"]) for p in lines] == [
        (1, 0.45),
        (2, 0.4),
        (3, 0.12),
    ]
    at_node = attrs.evolve(LEAK, candidates=["R", "4", "=A1"])
    assert features(result_of(at_node))[0]["geometry"]["coordinates"] == [499800, 300]
    assert lines[1]["geometry"] == {
        "type": "LineString",
        "coordinates": [[500200, 0], [500300, 150], [500200, 300]],
    }


@pytest.mark.parametrize(
    ("candidates", "pipes"),
    [(["R", "1"], {"3", "4", "=A1"}), (["=A1", "1"], {"=A1", "1"}), (["1"], {"1", "3", "4"})],
    ids=["nodes", "links", "either"],
)
@pytest.mark.parametrize("details", [{}, {"pipes": ["a plugin's own", "meaning"]}])
def test_candidates_stay_unranked(result_of, features, printed, candidates, pipes, details):
    result = result_of(pw.Finding("leak", candidates[0], candidates, details=details))
    point, *lines = (feature["properties"] for feature in features(result))
    assert {(p["pipe"], p["rank"], p["probability"]) for p in lines} == {
        (pipe, None, None) for pipe in pipes
    }
    assert (point["ranked"], point["survey_length_50"]) == (False, None)
    assert "unranked" in printed(result)


def test_coordinates_become_longitude_and_latitude(result_of, features):
    (point,) = features(result_of(pw.Finding("sensor", "gauge")), UTM)
    assert point["geometry"]["coordinates"] == [3, 0]
    # A degree of the equator is 111,319.5 m, and UTM draws it 0.9996 times as long.
    longitude, latitude = features(result_of(LEAK), UTM)[0]["geometry"]["coordinates"]
    assert (longitude, latitude) == pytest.approx((3 + 100 / 0.9996 / 111_319.5, 0), abs=1e-7)


def test_gdal_opens_the_geojson(result_of, tmp_path):
    if shutil.which("ogrinfo") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("ogrinfo is not on the PATH")
    result = result_of(LEAK, pw.Finding("sensor", "gauge"), pw.Finding("anomaly"))
    pw.save_findings(result, path := tmp_path / "found.geojson", UTM)
    done = subprocess.run(["ogrinfo", "-ro", "-al", path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    for words in ("Feature Count: 6", "WGS 84", "POINT (3 0)", "rank (Integer) = 3"):
        assert words in done.stdout
    assert "probability (Real) = 0.45" in done.stdout
    assert "detected (DateTime) = 2024/03/04 05:00:00" in done.stdout
    assert done.stdout.count("LINESTRING") == 3


def test_a_table_has_a_row_for_each_pipe_and_keeps_names_as_text(result_of, tmp_path):
    repaired = pw.Finding("leak", end=datetime(2024, 3, 1), size=9.0)
    for name in ("found.csv", "found.xlsx"):
        pw.save_findings(result_of(repaired, LEAK), tmp_path / name, UTM, ids=["old", "new"])
    rows = list(csv.DictReader((tmp_path / "found.csv").read_text().splitlines()))
    assert [
        (r["finding"], r["id"], r["state"], r["pipe"], r["cumulative_length"]) for r in rows
    ] == [
        ("2", "new", "running", "4", "200.0"),
        ("2", "new", "running", "1", "500.0"),
        ("2", "new", "running", "'=A1", "1000.0"),
        ("1", "old", "repaired", "", ""),
    ]
    header, *cells = openpyxl.load_workbook(tmp_path / "found.xlsx").active.rows
    third = {name.value: cell for name, cell in zip(header, cells[2], strict=True)}
    assert (third["pipe"].value, third["pipe"].data_type) == ("=A1", "s")
    assert (third["probability"].value, third["detected"].value) == (0.12, LEAK.detected)
    assert (third["x"].value, third["y"].value) == (499850, 150)


def test_a_fleets_file_names_each_site_and_a_withdrawn_leak_is_not_repaired(result_of, tmp_path):
    withdrawn = pw.Finding("leak", "=A1", end=datetime(2024, 3, 1), details={"withdrawn": True})
    sites = [
        ("north", result_of(LEAK), [7], UTM),
        ("south", result_of(withdrawn), [7], "EPSG:32632"),
    ]
    path = tmp_path / "fleet.csv"
    assert save_fleet_findings(path, sites) == []
    rows = csv.DictReader(path.read_text().splitlines())
    assert {(row["site"], row["state"], round(float(row["longitude"]))) for row in rows} == {
        ("north", "running", 3),
        ("south", "withdrawn", 9),
    }


def test_doubtful_positions_are_warned_of_and_never_invented(result_of, gas, tmp_path):
    path = tmp_path / "found.geojson"
    assert pw.save_findings(result_of(LEAK), path, UTM) == []
    assert "--crs" in pw.save_findings(result_of(LEAK), path)[0]
    assert "outside the area" in pw.save_findings(result_of(LEAK), path, "EPSG:32731")[0]
    result = pw.Result([pw.Finding("leak", "L")], case=pw.Case(gas, pw.simulate(gas)))
    assert "have no coordinates" in pw.save_findings(result, path)[0]
    assert [f["geometry"] for f in json.loads(path.read_text())["features"]] == [None, None]


def test_detect_writes_the_findings(cli, write, tmp_path):
    network = pw.load_network(write("twins.inp", TOWN))
    sensors = write("sensors.csv", "id,quantity,at,unit,sigma\ngauge,pressure,1,m,0.1\n")
    pw.save_readings(pw.simulate(network, pw.load_sensors(sensors)), "readings.csv")
    command = "detect twins.inp readings.csv --sensors sensors.csv"
    for flags, cause in [
        ("--findings a.shp", "ends in one of .geojson"),
        (f"--crs {UTM}", "Give both or neither"),
        ("--findings a.csv --crs EPSG:1", "not a known system"),
        ("--findings a.csv --crs EPSG:4326", "nowhere on Earth"),
        ("--findings readings.csv", "is an input"),
    ]:
        assert cause in cli(f"{command} {flags}", status=2).stderr
    assert "Wrote a.geojson" in cli(f"{command} --findings a.geojson --crs {UTM}").stderr
    assert json.loads((tmp_path / "a.geojson").read_text())["features"] == []
