import csv

import attrs
import pandas as pd
import pytest
from scipy.stats import binomtest, norm

import pipewarden as pw
from pipewarden_study.design import ScenarioEvents
from pipewarden_study.running import run_study
from pipewarden_study.study_file import read_study
from pipewarden_study.trials import simulate_trial

LEAK = '[[scenarios]]\nname = "leak"\nleaks = [{ at = "c", flow = "$flow", start = 4 }]\n'


def test_rates_delay_and_distance_are_those_of_a_known_test(lab):
    lab.write(f'methods = ["inflow"]\n{LEAK}[sweep]\nflow = [0.1, 0.3]\n')
    rows = lab.compare("--trials", 300, "-o", "table.csv", "--report", "study.html")["detectors"]
    for row, sigmas in zip(rows, (1, 3), strict=True):
        power = norm.sf(norm.isf(0.05) - sigmas)
        detections = binomtest(round(300 * row["detection_rate"]), 300, power)
        assert detections.pvalue > 0.001
        assert (row["detection_low"], row["detection_high"]) == pytest.approx(
            detections.proportion_ci()
        )
        assert binomtest(round(300 * row["false_alarm_rate"]), 300, 0.05).pvalue > 0.001
        # Working outwards from b, a crew reaches c after both pipes; a miss counts as half.
        assert row["mean_walk"] == pytest.approx(0.5 + row["detection_rate"] / 2)
        assert (row["pfa_per"], row["share_named"], row["wrong_findings"]) == ("day", 0.5, 0)
        assert row["allowed_false_alarm_rate"] == pytest.approx(1 - 0.95 ** (10 / 86_400))
        assert (row["delay_s"], row["location_error_m"], row["located_rate"]) == (5, 300, 0)
    with (lab.folder / "table.csv").open() as file:
        assert [line["sweep.flow"] for line in csv.DictReader(file)] == ["0.1", "0.3"]
    assert "Detection rate against flow" in (lab.folder / "study.html").read_text()
    assert not list(lab.folder.glob("*checkpoint*"))


def test_a_method_that_raises_or_dies_is_recorded_and_the_rest_go_on(lab):
    fatal = '{ name = "faulty", label = "fatal", options = { fatal = true } }'
    lab.write(f'methods = ["faulty", {fatal}, "inflow"]\n')
    rows = lab.compare("--trials", 1)["detectors"]
    assert [(row["failed"], row["error"]) for row in rows] == [
        (1, "ZeroDivisionError: division by zero"),
        (1, "its worker process died."),
        (0, None),
    ]


def test_labelled_records_are_scored_by_event_and_by_day(lab):
    times = range(0, 4 * 86_400, 43_200)
    (lab.folder / "r.csv").write_text("time,q\n" + "".join(f"{t},2\n" for t in times))
    (lab.folder / "hit.csv").write_text("start,end,location\n259200,,b\n0,10,b\n")
    (lab.folder / "miss.csv").write_text("start,end\n0,43200\n")
    records = (f'[[records]]\nreadings = "r.csv"\nlabels = "{n}.csv"\n' for n in ("hit", "miss"))
    lab.write('methods = ["inflow"]\n' + "".join(records))
    hit, miss = lab.compare("--workers", 1)["detectors"]
    assert (hit["detection_rate"], hit["delay_s"], hit["false_alarm_rate"]) == (0.5, 43_200, 0)
    assert (miss["detection_rate"], miss["chances"], miss["false_alarm_rate"]) == (0, 3, 1 / 3)


@pytest.mark.parametrize("name", [name for name in pw.examples() if name.startswith("study-")])
def test_each_bundled_study_runs(name, example):
    study = read_study(example(name) / "study.toml", trials=1)
    last = study.settings[-1]
    if name == "study-towns":  # Its own leaks are meant to be hard to find.
        last = attrs.evolve(last, events=ScenarioEvents([{"at": "random", "flow": "8 L/s"}]))
    comparison = run_study(attrs.evolve(study, settings=[last], roc=()), workers=1)
    assert [row["error"] for row in comparison.detectors if row["failed"]] == []
    assert any(row["detection_rate"] for row in comparison.detectors)
    assert bool(comparison.placements) == (name == "study-multicover")


def test_naming_everything_and_crying_wolf_rank_below_a_sound_detector(lab):
    lab.write(
        """baseline = 10
        methods = [
          { name = "rise", label = "crying", options = { by = 0.5 } },
          { name = "rise", label = "blind", options = { by = 9 } },
          { name = "rise", label = "everywhere", options = { places = ["b", "a", "c"] } },
        ]
        scenarios = [{ leaks = [{ at = "c", flow = 0.5 }] }]
        """
    )
    ranking = lab.compare("--method", "rise", "--workers", 1)["ranking"]
    assert [row["method"] for row in ranking] == ["rise", "blind", "everywhere", "crying"]
    assert [row["share_named"] for row in ranking] == [0.375, None, 1, 0.375]
    assert [row["exceeds_pfa"] for row in ranking] == [False, False, False, True]
    assert {(row["pfa_per"], round(row["allowed_false_alarm_rate"], 9)) for row in ranking} == {
        ("call", 0.05)
    }


def test_measured_inflows_and_shifts_drive_the_test_that_follows_the_baseline(lab):
    # The town draws twice as much in the second week of the table as in the first.
    hours = pd.date_range("2024-01-01", periods=15 * 24, freq="h", name="time")
    pd.DataFrame({"town": 1.0 + (hours >= "2024-01-08")}, hours).to_csv(lab.folder / "inflows.csv")
    path = lab.write(
        """methods = ["nr"]
        inflows = "inflows.csv"
        inflows_from = 2024-01-01
        start = 2025-03-03
        baseline = "7 d"
        demand_shifts = [{ share = 0.5, start = "2 d" }]
        [[scenarios]]
        duration = "7 d"
        step = "1 h"
        leaks = [{ at = "c", flow = 1, start = "4 d" }]
        """
    )
    (setting,) = read_study(path).settings
    for events, leak in ((setting.events, 1), (ScenarioEvents(), 0)):
        record = simulate_trial(setting.source, events, 0, 0)
        days = record.readings["q"].reshape(7, 24).mean(axis=1)
        assert record.window["baseline"]["q"].mean() == pytest.approx(2 / 3, abs=0.03)
        assert days == pytest.approx([4 / 3] * 2 + [2] * 2 + [2 + leak] * 3, abs=0.08)
