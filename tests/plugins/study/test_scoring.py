import math

import attrs
import pandas as pd
import pytest

import pipewarden as pw
from pipewarden_study.design import KnownEvent, LabelledRecord
from pipewarden_study.scoring import score
from pipewarden_study.study_file import read_labels


@pytest.fixture
def record(lab):
    network = pw.load_network(lab.folder / "ring.toml")
    readings = pw.simulate(network, lab.folder / "sensors.csv", duration=4, step=1)
    leaks = [KnownEvent("leak", place, -math.inf, math.inf) for place in "bc"]
    return LabelledRecord("", network, readings, {}, leaks, math.inf)


@pytest.mark.parametrize(
    ("findings", "detected", "located"),
    [
        ([pw.Finding("leak", "b")], 1, 1),
        ([pw.Finding("leak", "b", ["b", "c"])], 2, 2),
        ([pw.Finding("leak", "a"), pw.Finding("leak", "c")], 2, 1),
        ([pw.Finding("anomaly", "q")], 1, 0),
        ([pw.Finding("sensor", "q")], 0, 0),
    ],
)
def test_a_finding_serves_two_events_only_if_it_holds_both(record, findings, detected, located):
    result = pw.Result(findings, case=pw.Case(record.network, record.readings))
    tally = score(result, record, simulated=True)
    assert (tally["events"], tally["detected"], tally["located"]) == (2, detected, located)


def test_labels_are_read_like_readings_and_checked_against_the_network(record, tmp_path):
    (path := tmp_path / "labels.csv").write_text("start (h),end,pipe\n2,,bc\n")
    (label,) = read_labels(path, record.network, record.readings)
    assert attrs.astuple(label) == (None, "bc", 7200, math.inf)
    path.write_text("start,end,pipe\n2,,nope\n")
    with pytest.raises(pw.InputError, match='line 2: "nope"'):
        read_labels(path, record.network, record.readings)


@pytest.mark.parametrize(
    ("findings", "walks", "named", "wrong"),
    [
        ([pw.Finding("leak", "ab")], [0.25], [0.25], 0),
        ([pw.Finding("leak", "c", ["c", "ab"])], [1], [0.625], 0),
        ([pw.Finding("leak")], [], [], 0),
        (
            [pw.Finding("leak", "c"), pw.Finding("leak", "a"), pw.Finding("sensor", "q")],
            [1],
            [0.125],
            2,
        ),
    ],
)
def test_the_search_is_measured_along_pipes_of_100_and_300_m(record, findings, walks, named, wrong):
    record = attrs.evolve(record, labels=[KnownEvent("leak", "ab", -math.inf, math.inf)])
    result = pw.Result(findings, case=pw.Case(record.network, record.readings))
    tally = score(result, record, simulated=True)
    assert (tally["walks"], tally["named"], tally["wrong"]) == (walks, named, wrong)


def test_labels_keep_to_the_wall_clock_when_summer_time_begins(tmp_path):
    hours = pd.date_range("2024-03-31", periods=8, freq="h", tz="Europe/Berlin", name="time")
    readings = pw.load_readings(pd.DataFrame({"q": range(8)}, hours))
    (path := tmp_path / "labels.csv").write_text("start,end\n2024-03-31 01:00,2024-03-31 05:00\n")
    (label,) = read_labels(path, None, readings)
    assert (label.start, label.end) == (readings.times[1], readings.times[4])
