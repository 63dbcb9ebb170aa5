"""The state file and the events survive failures."""

import contextlib
import json
import multiprocessing
import os
import shutil
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest
from daily_excess import meters, record

import pipewarden as pw
from pipewarden._watch import store
from pipewarden._watch.delivery import split_command

EVENTS = [("leak-1", "new"), ("leak-1", "closed"), ("leak-2", "new")]
APPEND = "import sys; open(sys.argv[1], 'a').write(sys.stdin.read())"


def told(events):
    return [(event.id, event.change) for event in events]


def connecting(monkeypatch, prepare):
    connect = sqlite3.connect

    def prepared(*arguments, **keywords):
        prepare(db := connect(*arguments, **keywords))
        return db

    monkeypatch.setattr(sqlite3, "connect", prepared)


@pytest.mark.skipif(sys.platform != "linux", reason="a new process for each kill is too slow")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_before_any_write_or_commit_loses_nothing(site, tmp_path, monkeypatch):
    site.run(record()[:14])
    site.export(record()[14:])
    saved, log = shutil.copy(site.state, tmp_path / "saved"), tmp_path / "log"

    def note(event):
        with log.open("a") as file:
            print(event.number, event.id, event.change, file=file)

    def doomed(steps):
        counter = count()

        def trace(statement):
            if statement.startswith(("COMMIT", "INSERT", "REPLACE")) and next(counter) == steps:
                os._exit(9)

        def prepare(db):
            db.execute("PRAGMA cache_size = 1")  # So that unfinished work reaches the disk.
            db.set_trace_callback(trace)

        connecting(monkeypatch, prepare)
        site.run(on_event=note)

    for steps in count():
        shutil.copy(saved, site.state)
        log.write_text("")
        process = multiprocessing.get_context("fork").Process(target=doomed, args=[steps])
        process.start()
        process.join()
        if process.exitcode != 9:
            break
        update = site.run(on_event=note)
        assert told(update.events) == EVENTS
        assert update.result.to_dict()["findings"] == site.whole(record())
        lines = list(dict.fromkeys(log.read_text().splitlines()))
        assert lines == [f"{n} {id_} {change}" for n, (id_, change) in enumerate(EVENTS, 1)]
    assert (process.exitcode, steps > 10) == (0, True)


def test_a_full_disk_loses_nothing(site, monkeypatch):
    site.run(record()[:14])
    site.export(record(99)[14:])
    with monkeypatch.context() as patch:
        connecting(patch, lambda db: db.execute("PRAGMA max_page_count = 1"))
        with pytest.raises(pw.InputError, match=r"disk is full.*Nothing is lost"):
            site.run()
    assert told(site.run().events) == EVENTS


def test_runs_at_the_same_time_tell_each_event_once(site):
    site.export(record())
    delivered = []
    with ThreadPoolExecutor(4) as pool:
        updates = list(pool.map(lambda _: site.run(on_event=delivered.append), range(4)))
    assert told(delivered) == told(e for update in updates for e in update.events) == EVENTS


def test_a_run_keeps_others_out_while_it_delivers(site, monkeypatch):
    monkeypatch.setattr(store, "LOCK_WAIT", 0.0)
    errors = site.run(record(), on_event=lambda _: site.run()).errors
    assert "is in use by another run" in errors[0]


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("PRAGMA user_version = 2", "format 2 is unknown"),
        ("PRAGMA application_id = 0", "another program"),
        ("UPDATE parts SET content = x'0102'", "is damaged"),
        (None, "not a state file"),
    ],
)
def test_a_file_that_is_not_ours_is_left_alone(site, statement, cause):
    site.run(record())
    if statement:
        with contextlib.closing(sqlite3.connect(site.state, isolation_level=None)) as db:
            db.execute(statement)
    else:
        site.state.write_text("time,flow\n" * 30)
    before = site.state.read_bytes()
    with pytest.raises(pw.InputError, match=cause):
        site.run()
    assert site.state.read_bytes() == before


def test_a_failed_event_is_tried_again_and_keeps_its_order(site):
    delivered, attempts = [], count()

    def choosy(event):
        if event.id == "leak-1" or next(attempts) == 0:
            raise OSError("the mail server is down")
        delivered.append(event)

    update = site.run(record(), on_event=choosy)
    assert told(delivered) == EVENTS[2:]
    assert update.errors[0].startswith("2 of 3 events were not delivered: the mail server is down")
    site.run()
    with pytest.raises(pw.InputError):
        site.run(network="missing.inp", on_event=delivered.append)
    assert told(delivered[1:]) == EVENTS[:2]
    assert not site.run(on_event=choosy).errors


def test_a_command_gets_json_and_no_shell_sees_it(site, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "$(touch x)`touch x`'&ä"
    frame = record(leaks=[(name, 4, 99, 3.0)], meters=[name])
    command = f'"{sys.executable}" -S -c "{APPEND}" "my log"'
    update = site.run(frame, sensors=meters(name), on_event=command)
    assert json.loads((tmp_path / "my log").read_text()) == update.events[0].to_dict()
    assert update.events[0].finding["location"] == name
    assert not (tmp_path / "x").exists()
    with pytest.raises(pw.InputError, match="not run by a shell"):
        site.run(on_event="cat >> log")


@pytest.mark.parametrize("command", [[sys.executable, "-S", "-c", "1/0"], ["no-such-program"]])
def test_a_command_that_fails_leaves_its_events_owed(site, command):
    assert "not delivered" in site.run(record()[:24], on_event=command).errors[0]
    site.run(on_event=(delivered := []).append)
    assert told(delivered) == EVENTS[:1]


def test_a_windows_path_keeps_its_backslashes():
    words = split_command(r'"C:\Program Files\tell.exe" --log=\\server\logs #1', windows=True)
    assert words == [r"C:\Program Files\tell.exe", r"--log=\\server\logs", "#1"]
