import json
import time
from pathlib import Path

import pytest
from daily_excess import meters, record

import pipewarden as pw

WATCH = (
    "watch exports/*.csv --state town.sqlite --sensors s.csv --baseline ..2d --method daily-excess"
)


@pytest.fixture(autouse=True)
def files(installed, site, tmp_path):
    pw.save_sensors(meters(), tmp_path / "s.csv")
    site.export(record())


def test_json_has_the_fields_of_detect_and_the_events(cli):
    whole = json.loads(cli("detect exports/1.csv --json", *WATCH.split()[4:]).stdout)
    first, second = (json.loads(cli(WATCH, "--json").stdout) for _ in range(2))
    assert [event["change"] for event in first["events"]] == ["new", "closed", "new"]
    assert second["events"] == []
    for document in (first, second):
        named = [(found.pop("id"), found.pop("status")) for found in document["findings"]]
        assert named == [("leak-1", "ended"), ("leak-2", "open")]
    assert {key: first[key] for key in whole} == whole
    assert second["findings"] == whole["findings"]


def test_only_what_is_new_is_an_alarm_but_the_files_hold_everything(cli):
    assert "Findings: 2 new, 1 closed." in cli(WATCH, "--fail-on-alarm", status=1).stdout
    again = cli(WATCH, "--fail-on-alarm", "--report", "r.html", "--findings", "f.geojson").stdout
    assert again.startswith("Nothing is new.")
    assert ("leak-2" in again, "leak-1" in again) == (True, False)
    features = json.loads(Path("f.geojson").read_text())["features"]
    assert {feature["properties"]["id"] for feature in features} == {"leak-1", "leak-2"}
    assert "south" in Path("r.html").read_text()


def test_every_keeps_going_through_a_failure(cli, site, monkeypatch):
    table = Path("s.csv")

    def days():
        yield table.rename("away")
        Path("away").rename(table)
        yield site.export(record(15, [("south", 9, 13, 5.0)])[48:])
        raise KeyboardInterrupt

    steps = days()
    monkeypatch.setattr(time, "sleep", lambda _: next(steps))
    done = cli(WATCH, "--json", "--every", "1d", status=130)
    changes = [
        [e["change"] for e in json.loads(line)["events"]] for line in done.stdout.splitlines()
    ]
    assert changes == [["new", "closed", "new"], ["closed"]]
    assert "s.csv: no such file" in done.stderr


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("watch exports/1.csv", "as in --state"),
        ("watch exports/1.csv --state exports/1.csv", "is not a state file"),
        (f"{WATCH} --every 0s", "longer than nothing"),
        (f"{WATCH} --workers 2", "for a fleet file"),
        (f"{WATCH} --baseline 2d..", "with an end"),
        ("watch fleet.toml --pfa 0.1", "in the fleet file"),
    ],
)
def test_a_mistake_is_explained(cli, command, cause):
    assert cause in cli(command, status=2).stderr
