import json
import signal
import subprocess
from functools import partial

from distributed import Client

from pipewarden_study.checkpoint import append_checkpoint, read_checkpoint

SLOW = """\
methods = [{ name = "inflow", options = { log = "calls", pause = 0.1 } }]
[[scenarios]]
leaks = [{ at = "random", flow = 0.15 }]
"""


def calls(lab):
    log = lab.folder / "calls"
    return len(log.read_text()) if log.exists() else 0


def test_an_interrupted_study_resumes_without_losing_finished_trials(lab):
    lab.write(SLOW)
    checkpoint = lab.folder / "study.checkpoint.jsonl"
    heeding = partial(signal.signal, signal.SIGINT, signal.default_int_handler)
    process = lab.start("compare", "study.toml", "--workers", 1, preexec_fn=heeding)
    lab.wait_for(lambda: calls(lab) >= 8)
    process.send_signal(signal.SIGINT)
    out, err = process.communicate()
    assert (out, err.strip(), process.returncode) == ("", "Interrupted.", 130)
    finished, before = len(read_checkpoint(checkpoint)), calls(lab)
    assert 0 < finished < 24
    resumed = lab.compare("--workers", 2)
    assert calls(lab) - before == 24 - finished
    assert lab.numbers(resumed) == lab.numbers(lab.compare("--workers", 1))


def test_a_line_cut_off_by_a_crash_loses_only_itself(tmp_path):
    path = tmp_path / "checkpoint"
    append_checkpoint(path, {"a": {"error": "one"}})
    append_checkpoint(path, {"b": {"error": "two"}})
    path.write_bytes(path.read_bytes()[:-5])
    append_checkpoint(path, {"c": {"error": "three"}})
    assert read_checkpoint(path) == {"a": {"error": "one"}, "c": {"error": "three"}}


def test_a_dask_cluster_may_lose_a_worker_and_says_when_it_has_lost_more(lab):
    lab.write(SLOW)
    note = lab.folder / "scheduler.json"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    quiet = {"module": "dask", "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    cluster = [lab.start("scheduler", *local, "--port", 0, "--scheduler-file", note, **quiet)]
    try:
        lab.wait_for(lambda: note.exists() and note.read_text().rstrip().endswith("}"))
        address = json.loads(note.read_text())["address"]
        worker = ("worker", address, *local, "--nthreads", 1, "--no-nanny")
        cluster += [lab.start(*worker, **quiet) for _ in range(2)]
        with Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        study = lab.start("compare", "study.toml", "--json", "--scheduler", address)
        lab.wait_for(lambda: calls(lab) >= 4)
        cluster[1].kill()
        assert calls(lab) < 24
        distributed = lab.finish(study)

        cluster[2].kill()
        cluster.append(study := lab.start("compare", "study.toml", "--scheduler", address))
        assert "has no workers" in study.stderr.readline()
        cluster[0].kill()
        (line,) = study.communicate(timeout=120)[1].strip().splitlines()
        assert (study.returncode, "again to resume" in line) == (2, True)
    finally:
        for process in cluster:
            process.kill()
            process.wait()
    assert distributed["detectors"][0]["failed"] == 0
    assert lab.numbers(distributed) == lab.numbers(lab.compare("--workers", 1))
