"""However the readings arrive, the findings are those of `detect` on all of them."""

import time

import numpy as np
import pandas as pd
import pytest
from daily_excess import DailyExcess, MeanExcess, WindowExcess, meters, record
from hypothesis import given, settings
from hypothesis import strategies as st

import pipewarden as pw
from pipewarden._watch import exports, overview

LONG = record(50, [("north", 4, 7, 3.0), ("south", 20, 99, 5.0), ("north", 44, 47, 2.0)])


def findings(update):
    return update.result.to_dict()["findings"]


def told(events):
    return [(event.id, event.change, event.reason) for event in events]


def warned(update, words):
    return any(words in warning for warning in update.result.warnings)


@settings(max_examples=12)
@given(st.lists(st.tuples(st.integers(1, 199), st.integers(0, 20), st.booleans()), max_size=6))
def test_any_pieces_give_the_findings_of_one_run(new_site, pieces):
    """Each piece overlaps the last, and its column `south` may come with the next piece only."""
    site, frame = new_site(), LONG.copy()
    frame[["north", "south"]] += np.random.default_rng(0).normal(0, 0.1, (200, 2))
    readings = pw.load_readings(frame, meters())
    events, first = [], 0
    for end, overlap, late in [*sorted(pieces), (200, 0, False)]:
        piece = readings.rows(slice(max(first - overlap, 0), end))
        late = late and 0 < end - first < 24
        feed = piece.select(["north"]) if late else piece
        update = pw.watch(None, feed, DailyExcess(), state=site.state, baseline="..2d")
        events, first = [*events, *update.events], first if late else end
    assert findings(update) == site.whole(frame)
    assert sorted(event.id for event in events if event.change == "new") == sorted(update.ids)
    assert [event.number for event in events] == list(range(1, len(events) + 1))


def test_a_leak_is_told_when_it_is_found_when_it_grows_and_when_it_ends(site):
    leaks = [("north", 4, 9, 3.0), ("north", 5, 9, 0.2), ("north", 7, 9, 3.0)]
    update, events = site.daily(record(12, leaks))
    assert told(events) == [
        ("leak-1", "new", "found"),
        ("leak-1", "updated", "size"),
        ("leak-1", "closed", "ended"),
    ]
    assert [event.time[:10] for event in events] == ["2024-01-06", "2024-01-09", "2024-01-11"]
    assert events[1].finding["size"] == pytest.approx(6.2)
    assert (update.ids, update.events) == (["leak-1"], [])


def test_while_the_baseline_is_collected_nothing_is_claimed(site):
    assert site.run().result.inconclusive == "No readings have come yet."
    assert "still being collected" in site.run(record()[:6]).result.inconclusive
    assert not site.run(record()[6:]).result.inconclusive


def test_a_baseline_may_be_a_file_in_the_folder_of_exports(site):
    normal = site.export(record()[:8], "normal.csv")
    assert findings(site.run(record()[8:], baseline=normal)) == site.whole(record())


def test_repeated_and_growing_exports_change_nothing(site):
    site.export(LONG[:180], "all.csv")
    site.run()
    site.export(LONG, "all.csv")
    first = site.run()
    again = site.run(LONG[-40:])
    assert findings(first) == findings(again) == site.whole(LONG)
    assert not again.events
    assert not warned(first, "all.csv")
    assert not warned(again, ".csv")


def test_a_file_is_read_once(site, monkeypatch):
    site.run(record())
    monkeypatch.setattr(exports, "read_export", None)
    assert len(site.run().result.findings) == 2


def test_an_export_that_is_a_week_late_is_taken_in(site):
    missing = LONG.index.isin(range(4 * 43, 4 * 47))
    site.run(LONG[:160])
    before, _ = site.daily(LONG[~missing][160:])
    after = site.run(LONG[missing])
    assert len(before.ids) == 2
    assert told(after.events) == [("leak-3", "new", "found"), ("leak-3", "closed", "ended")]
    assert findings(after) == site.whole(LONG)


def test_an_export_that_is_far_too_late_is_named(site):
    missing = LONG.index.isin(range(4 * 4, 4 * 7))
    site.run(LONG[~missing])
    update = site.run(LONG[missing])
    assert warned(update, "2.csv: 24 readings from up to")
    assert findings(update) == site.whole(LONG[~missing])


@pytest.mark.parametrize("keep", ["last", "first"])
def test_a_corrected_export_takes_back_a_finding(site, keep):
    dialect = {"duplicates": "first"} if keep == "first" else {}
    site.run(record(), dialect=dialect)
    update = site.run(record(leaks=[("north", 4, 7, 3.0)])[32:], dialect=dialect)
    assert told(update.events) == [("leak-2", "closed", "withdrawn")] * (keep == "last")
    assert warned(update, "12 readings replace") == (keep == "last")


def test_a_sensor_that_is_added_is_watched_and_findings_keep_their_ids(site):
    three = ("north", "south", "east")
    frame = record(50, [("south", 20, 99, 5.0), ("east", 47, 99, 2.0)], three)
    frame.loc[:159, "east"] = np.nan
    site.run(frame[:160].drop(columns="east"), sensors=meters(*three))
    update = site.run(frame[160:], sensors=meters(*three))
    assert warned(update, "The sensors have changed (east)")
    assert (update.ids, update.events) == (["leak-1"], [])
    both = ["..2d", "2024-02-11..2024-02-13"]
    update = site.run(sensors=meters(*three), baseline=both)
    assert update.result.findings[-1].location == "east"


def test_a_sensor_that_dies_is_named_and_its_leak_stays_open(site):
    frame = record(16)
    site.run(frame[:48])
    update = site.run(frame[48:].drop(columns="south"))
    assert warned(update, "No readings from south in the last 48 h")
    assert (update.events, update.entries[1].status) == ([], "open")


@pytest.mark.parametrize("files_kept", [True, False])
def test_a_changed_model_starts_the_detector_anew(site, town_file, files_kept):
    site.settings["sensors"] = [
        pw.Channel("north", "flow", "p1", "L/s", 0.1),
        pw.Channel("south", "flow", "p2", "L/s", 0.1),
    ]
    before = site.run(LONG, network=town_file)
    assert not warned(site.run(network=pw.load_network(town_file)), "anew")
    town_file.write_text(town_file.read_text().replace("500 200 110", "500 200 90"))
    if not files_kept:
        (site.exports / "1.csv").unlink()
    after = site.run(network=town_file)
    assert warned(after, "started anew")
    assert (after.ids, after.events, findings(after)) == (before.ids, [], findings(before))


def test_a_corrected_unit_applies_to_the_kept_readings(site):
    site.run(record(), sensors=[pw.Channel(id_, "flow", id_, "m3/d") for id_ in ("north", "south")])
    (site.exports / "1.csv").unlink()
    assert findings(site.run()) == site.whole(record())


def test_another_sites_readings_are_refused(site):
    site.run(record())
    with pytest.raises(pw.InputError, match="watches other sensors"):
        site.run(record(meters=["x"], leaks=()), sensors=meters("x"))


def test_a_feed_that_stops_is_an_event_and_so_is_its_return(site, monkeypatch):
    frame, now = record(14), time.time()
    site.run(frame[:48])
    monkeypatch.setattr(time, "time", lambda: now + 49 * 3600)
    stopped = site.run(frame[:0], frame[40:48])
    assert told(stopped.events) == [("feed-3", "new", "found")]
    assert (stopped.errors, warned(stopped, "No new readings have come for 49 h")) == ([], True)
    assert overview.news([site.run()]) == "Nothing could be judged."
    assert told(site.run(frame[48:]).events) == [("feed-3", "closed", "ended")]


def test_a_bad_export_holds_up_no_other_and_is_read_once_mended(site):
    frame = record()
    site.export(frame[16:28].astype(str).replace("13.0", "1x.0"), "bad.csv")
    update = site.run(frame[:16], frame[28:])
    assert "bad.csv" in update.errors[0]
    assert site.run().errors == update.errors
    site.export(frame[16:28], "bad.csv")
    update = site.run()
    assert sorted(findings(update), key=lambda found: found["start"]) == site.whole(frame)
    assert not update.errors


def test_a_date_far_in_the_future_does_not_make_all_else_late(site):
    wrong = record()[40:44].copy()
    wrong.loc[43, "time"] = pd.Timestamp("2204-01-11")
    site.run(record()[:40])
    assert "lies far in the future" in site.run(wrong).errors[0]
    assert findings(site.run(record()[40:])) == site.whole(record())


def test_a_file_that_is_being_written_waits(site, monkeypatch):
    text, path = record().to_csv(index=False), site.exports / "slow.csv"
    path.write_text(text[:-4])
    monkeypatch.setattr(time, "sleep", lambda _: path.write_text(text))
    assert warned(site.run(), "still being written")
    assert findings(site.run()) == site.whole(record())


def test_what_lies_beyond_the_end_waits_for_a_later_run(site):
    assert site.run(record(), end="2024-01-09").ids == ["leak-1"]
    assert findings(site.run()) == site.whole(record())


@pytest.mark.parametrize("start", ["2024-03-25", "2024-10-21"])
def test_exports_from_before_and_after_a_change_of_clocks_join(site, start):
    frame, dialect = record(), {"timezone": "Europe/Rome"}
    frame["time"] += pd.Timestamp(start) - frame.time[0]
    update, _ = site.daily(frame, dialect=dialect)
    assert findings(update) == site.whole(frame, dialect=dialect)
    whole = pw.load_readings(frame, meters(), **dialect)
    np.testing.assert_array_equal(update.result.case.readings.times, whole.times[8:])
    np.testing.assert_array_equal(update.result.case.readings.wall_times, whole.wall_times[8:])


def test_a_detector_that_saves_nothing_slides_and_keeps_its_findings(site):
    frame = record(20, [("north", 4, 7, 3.0), ("south", 9, 99, 5.0), ("north", 15, 17, 2.0)])
    update, events = site.daily(frame, method=WindowExcess(), window="3d")
    assert findings(update) == site.whole(frame)
    assert [event.change for event in events] == ["new", "closed", "new", "new", "closed"]


def test_a_one_shot_detector_judges_the_last_day(site):
    frame = record(10, [("north", 3, 5, 3.0), ("north", 8, 99, 3.0)])
    _, events = site.daily(frame, method=MeanExcess())
    assert [(event.id, event.change, event.time[:10]) for event in events] == [
        ("leak-1", "new", "2024-01-04"),
        ("leak-1", "closed", "2024-01-06"),
        ("leak-2", "new", "2024-01-09"),
    ]


def test_each_trace_in_elapsed_seconds_is_a_new_test(site):
    def trace(flow, rows):
        return pd.DataFrame({"time [s]": np.arange(rows) / 10, "north": flow, "south": 10.0})

    normal = pw.load_readings(trace(10.0, 9), meters())
    runs = [
        site.run(trace(flow, rows), method=MeanExcess(), baseline=normal)
        for flow, rows in [(10.0, 30), (13.0, 9), (13.0, 9), (10.0, 9)]
    ]
    assert [[event.change for event in run.events] for run in runs] == [[], ["new"], [], ["closed"]]


def test_the_state_stops_growing(site):
    frame, sizes = record(420, ()), []
    frame = frame.set_index("time").resample("30min").ffill().reset_index()
    for first, last in [(0, 29), (29, 30), (30, 419), (419, 420)]:
        site.run(frame[48 * first : 48 * last])
        sizes.append(site.state.stat().st_size)
    assert sizes[3] <= 1.2 * sizes[1]


def test_a_status_holds_and_a_totaliser_counts_on_from_one_export_to_the_next(site):
    frame = record(40, [("north", 35, 99, 3.0)], ["north"])
    counts = (frame.north * 6 * 3.6).cumsum()
    frame = frame.assign(north=counts, pump=np.where(frame.index == 1, 1.0, np.nan))
    sensors = [pw.Channel("north", "flow", "north", "m3", 0.1), pw.Channel("pump", "status", "P")]
    site.run(frame[:132], sensors=sensors)
    update, _ = site.daily(frame[132:], sensors=sensors)
    readings = update.result.case.readings
    np.testing.assert_allclose(readings["north"], [0.010] * (len(readings) - 20) + [0.013] * 20)
    assert set(readings["pump"]) == {1.0}
    assert update.ids == ["leak-1"]


def test_loggers_with_files_and_clocks_of_their_own_are_joined(site):
    frame = record(12)
    late = frame[["time", "south"]].assign(time=frame.time + pd.Timedelta(seconds=3))
    for day in range(0, 48, 12):
        site.run(frame[["time", "north"]][day : day + 12])
        update = site.run(late[day : day + 12])
    assert findings(update) == site.whole(frame)


def test_a_time_zone_that_is_given_later_applies_to_all(site):
    dialect = {"logger_zone": "UTC", "timezone": "Europe/Rome"}
    site.run(record())
    update = site.run(dialect=dialect)
    assert (findings(update), update.events) == (site.whole(record(), dialect=dialect), [])
    (site.exports / "1.csv").unlink()
    with pytest.raises(pw.InputError, match="another time zone"):
        site.run()
