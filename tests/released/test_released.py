"""What was released still works: `0.1.0.txt` is what `surface.py` printed for that release."""

import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

import pipewarden as pw

HERE = Path(__file__).parent
surface = SimpleNamespace(**runpy.run_path(str(HERE / "surface.py")))
RELEASED = (HERE / "0.1.0.txt").read_text("utf-8").splitlines()


def lost(prefixes, current):
    released = {line for line in RELEASED if line.startswith(prefixes)}
    assert released
    return sorted(released - set(current))


def test_every_released_name_and_argument_is_there():
    qualified = [line.split()[0] for line in RELEASED if line.endswith(" exists")]
    assert lost("pipewarden", surface.names(qualified)) == []


def test_every_released_flag_is_there():
    assert lost("command ", surface.flags()) == []


def test_every_released_method_option_and_example_is_there():
    assert lost(("method ", "example "), surface.options()) == []


def test_every_released_hook_and_table_option_is_taken(tmp_path):
    from pipewarden._kernel.hooks import Hooks

    hooks = "network_models sensors detectors placements accommodators examples commands"
    assert all(hasattr(Hooks, f"pipewarden_{hook}") for hook in hooks.split())
    (path := tmp_path / "r.csv").write_text("13/01/2024;1,5\n14/01/2024;x\n")
    options = {"dates": "day-first", "timezone": "UTC", "decimal": "comma", "pressure": "gauge"}
    options |= {"columns": "time,q", "missing": "x", "duplicates": "mean", "encoding": "ascii"}
    assert pw.load_readings(path, **options, sheet=())["q"][0] == 1.5


@pytest.mark.parametrize("run", surface.RUNS)
def test_every_released_json_field_is_there(run, example, tmp_path):
    folder = shutil.copytree(example(run.split()[0]), tmp_path / "example")
    assert lost(f"json {run}:", surface.fields(run, folder)) == []
