import json
from pathlib import Path

import pytest
from daily_excess import meters, record

import pipewarden as pw

FLEET = """\
format = 1
[defaults]
readings = "{name}/*.csv"
sensors = "sensors.csv"
baseline = "..2d"
method = "daily-excess"
state = "states/{name}.sqlite"
"""
LEAKS = {
    "brief": ("north", 10, 99, 8.0),
    "old": ("south", 3, 99, 2.0),
    "over": ("north", 4, 6, 9.0),
}


@pytest.fixture
def fleet(installed, tmp_path):
    pw.save_sensors(meters(), tmp_path / "sensors.csv")
    for name, leak in LEAKS.items():
        (tmp_path / name).mkdir()
        record(leaks=[leak]).to_csv(tmp_path / name / "1.csv", index=False)

    def write(**more):
        sites = [f'[[sites]]\nname = "{name}"\n{more.get(name, "")}\n' for name in LEAKS | more]
        (tmp_path / "fleet.toml").write_text(FLEET + "".join(sites))
        return tmp_path / "fleet.toml"

    return write


def test_sites_are_ranked_by_water_lost_and_a_failing_one_stops_no_other(fleet, cli):
    fleet(broken='network = "missing.inp"')
    flags = "--workers 1 --json --report fleet.html --findings all.geojson"
    document = json.loads(cli(f"watch fleet.toml {flags}", status=2).stdout)
    # The last reading is at 11.75 days, and 1 L/s is 86.4 m3 a day.
    assert [(row["site"], row["volume_lost"]) for row in document["open"]] == [
        ("old", pytest.approx(2 * 8.75 * 86.4)),
        ("brief", pytest.approx(8 * 1.75 * 86.4)),
    ]
    assert [error[:7] for error in document["errors"]] == ["broken:"]
    page = Path("fleet.html").read_text()
    assert "The largest loss is 1512 m3, at old. 1 site could not be judged in full." in page
    features = json.loads(Path("all.geojson").read_text())["features"]
    assert {feature["properties"]["site"] for feature in features} == set(LEAKS)


def test_a_site_that_kills_its_worker_keeps_its_findings_on_the_page(fleet, tmp_path):
    state = tmp_path / "states" / "brief.sqlite"
    state.parent.mkdir()
    settings = {"state": state, "sensors": meters(), "baseline": "..2d"}
    pw.watch(None, tmp_path / "brief", "daily-excess", **settings)
    path = fleet(brief='method = "deadly"\noptions = { spared = "no/such/folder" }')
    update = pw.watch_fleet(path, workers=1, on_event=(delivered := []).append)
    assert update.errors == ["brief: its worker process died."]
    assert [row["site"] for row in update.ranking()] == ["old", "brief"]
    told = [("old", "new"), ("over", "new"), ("over", "closed")]
    assert [(event.site, event.change) for event in update.events] == told
    assert delivered == update.events


def test_a_dask_cluster_that_loses_a_worker_loses_no_event(fleet, tmp_path):
    from distributed import LocalCluster

    spared = tmp_path / "spared"
    path = fleet(old=f"method = 'deadly'\noptions = {{ spared = '{spared}' }}")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        update = pw.watch_fleet(path, scheduler=cluster.scheduler_address)
    assert (spared.exists(), update.errors) == (True, [])
    assert [event.site for event in update.events] == ["brief", "old", "over", "over"]


@pytest.mark.parametrize(
    ("sites", "cause"),
    [
        ({"old": 'metod = "x"'}, 'line 13: unknown key "metod". Did you mean "method"'),
        ({"OLD": ""}, 'already a site "OLD"'),
        ({"../up": ""}, "cannot be part of a file's name"),
        ({"old": 'state = "states/brief.sqlite"'}, "would both write brief.sqlite"),
        ({"old": 'window = "soon"'}, "line 13: .soon. is neither"),
        ({"old": "readings = []"}, "has no readings"),
    ],
)
def test_a_mistake_in_the_file_is_pointed_at(fleet, sites, cause):
    with pytest.raises(pw.InputError, match=cause):
        pw.watch_fleet(fleet(**sites))
