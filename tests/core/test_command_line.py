import errno
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import pipewarden as pw


def test_the_demo_finds_its_leaks_and_leaves_only_its_report(cli, tmp_path):
    findings = json.loads(cli("demo --json").stdout)["findings"]
    assert "0.3 L/s at J43 and 0.5 L/s at J108" in pw.examples()["district"].summary
    for finding, (node, size) in zip(findings, [("J108", 0.5), ("J43", 0.3)], strict=True):
        assert node in finding["candidates"]
        assert finding["size"] == pytest.approx(size, rel=0.2)
        assert finding["details"]["survey_length"]["90"] < 500
    assert [entry.name for entry in tmp_path.iterdir()] == ["pipewarden-district.html"]


def test_an_example_is_not_written_over_existing_files(cli):
    cli("example district start")
    Path("start/sensors.csv").write_text("mine")
    assert "already there" in cli("example district start", status=2).stderr
    assert Path("start/sensors.csv").read_text() == "mine"


def test_simulate_check_and_detect_chain(cli):
    cli("example district .")
    common = "district.inp --sensors sensors.csv"
    cli(f"simulate {common} -o r.csv --from 2024-01-01 --to 14d --step 1h --leak J97=0.6,start=7d")
    assert json.loads(cli(f"check {common} r.csv --json").stdout)["sensors"][0]["readings"] == 336
    detect = f"detect {common} r.csv --baseline 2024-01-01..2024-01-08"
    assert "Found a leak" in cli(detect).stdout
    result = cli(f"{detect} --json --fail-on-alarm", status=1)
    assert json.loads(result.stdout)["findings"][0]["size"] == pytest.approx(0.6, rel=0.1)


def test_a_methods_options_are_listed(cli):
    assert "correlation" in cli("plugins pressure").stdout


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("check twon.inp", 'twon.inp: no such file. Did you mean "town.inp"?'),
        ("detect town.inp", "no file of readings"),
        ("detect town.inp r.csv --sensors sensors.csv", 'r.csv, line 3: column "inlet"'),
        ("detect town.inp r.csv --set refine", "KEY=VALUE"),
        ("detect town.inp r.csv --report r.csv", "never overwritten"),
        ("detect town.inp r.csv --report nowhere/r.html", "its folder is missing"),
        ("place town.inp --set pfa=0.1", "its own flag"),
        ("check town.inp --model-set colour=red", 'no option "colour"'),
        ("new-plugin bad-data", "Choose another"),
        ("new-plugin ../up", "cannot name a plugin"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(cli, town_file, sensors, write, command, message):
    write("r.csv", "time,inlet\n0,1\n1,x1\n")
    result = cli(command, status=2)
    assert message in result.stderr
    assert not result.stdout


def test_ctrl_c_ends_cleanly(town_file, tmp_path):
    script = (
        "import pipewarden._api.saving as saving, sys, time\n"
        "def rows(readings):\n"
        "    yield ['time']; print('writing', flush=True); time.sleep(60)\n"
        "saving.reading_rows = rows\n"
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from pipewarden.__main__ import main; main()"
    )
    command = [sys.executable, "-c", script, "simulate", "town.inp", "-o", "r.csv"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        assert process.stdout.readline() == "writing\n"
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == ("Interrupted.\n", 130)
    assert [entry.name for entry in tmp_path.iterdir()] == ["town.inp"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_behind_the_output_is_no_fault_of_the_program():
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "pipewarden", "plugins", "--json"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (
        2,
        "Error: the output cannot be written: No space left on device.\n",
    )


def test_files_are_written_though_the_output_is_closed(cli, town_file, tmp_path, monkeypatch):
    def closed(_):
        raise BrokenPipeError(errno.EPIPE, "Broken pipe")

    cli("simulate town.inp -o r.csv --write-sensors s.csv --duration 1d")
    monkeypatch.setattr("pipewarden.terminal.print_json", closed)
    cli("detect town.inp r.csv --sensors s.csv --json --report r.html", status=1)
    assert (tmp_path / "r.html").exists()
