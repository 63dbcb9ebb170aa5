import json
import os
import subprocess
import sys
import time

import pytest

RING = """\
format = 1
kind = "gas-network"
nodes = [
  { id = "a", pressure = 5e5 },
  { id = "b", injection = -0.5 },
  { id = "c", injection = -0.5 },
]
pipes = [
  { id = "ab", from = "a", to = "b", resistance = 1e10, length = 100 },
  { id = "bc", from = "b", to = "c", resistance = 1e10, length = 300 },
]
"""
STUDY = """\
format = 1
trials = 12
pfa = 0.05
roc = []
network = "ring.toml"
sensors = "sensors.csv"
duration = 10
step = 1
"""
PLUGIN = '''
import os, pathlib, time
import attrs, pipewarden as pw
from scipy.special import ndtr

@attrs.frozen
class Inflow(pw.Detector):
    """A one-sided z-test of the last reading against 1 kg/s, whose power is known."""
    name = "inflow"
    causal = True
    log: str = pw.option("", "A file that gets a mark for each call.")
    pause: float = pw.option(0.0, "Seconds to take.")

    def detect(self, case):
        if self.log:
            with open(self.log, "a") as file:
                file.write(".")
        time.sleep(self.pause)
        readings = case.readings
        p = ndtr((1 - readings["q"][-1]) / readings.sigmas[0])
        found = [pw.Finding("leak", "b", detected=readings.times[-1])] * int(p < case.pfa)
        return pw.Result(found, case.pfa)

@attrs.frozen
class Faulty(pw.Detector):
    name = "faulty"
    fatal: bool = pw.option(False, "Whether to take the process down.")

    def detect(self, case):
        return os._exit(9) if self.fatal else 1 / 0

@attrs.frozen
class Rise(pw.Detector):
    """Calls a leak what raises the inflow over the baseline's."""
    name = "rise"
    by: float = pw.option(1.2, "The factor that raises the alarm.")
    places: tuple[str, ...] = pw.option(("c",), "The candidates.")

    def detect(self, case):
        risen = case.readings["q"].mean() > self.by * case.baseline["q"].mean()
        return pw.Result([pw.Finding("leak", self.places[0], self.places)] * int(risen), case.pfa)

@pw.hookimpl
def pipewarden_detectors():
    return [Inflow, Faulty, Rise]
'''


class Lab:
    """A folder with a small network, and an outsider's plugin that other processes can see."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "ring.toml").write_text(RING)
        (folder / "sensors.csv").write_text("id,quantity,at,unit,sigma\nq,flow,ab,kg/s,0.1\n")
        (site := folder / "site").mkdir()
        (site / "acme.py").write_text(PLUGIN)
        (info := site / "acme-1.dist-info").mkdir()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1\n")
        (info / "entry_points.txt").write_text("[pipewarden]\nacme = acme\n")
        self.variables = os.environ | {"PYTHONPATH": str(site)}

    def write(self, text):
        (path := self.folder / "study.toml").write_text(STUDY + text)
        return path

    def start(self, *arguments, module="pipewarden", **options):
        command = [sys.executable, "-m", module, *map(str, arguments)]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
        return subprocess.Popen(command, cwd=self.folder, env=self.variables, **options)

    def finish(self, process):
        output, errors = process.communicate(timeout=200)
        assert process.returncode == 0, errors
        return json.loads(output)

    def compare(self, *arguments):
        return self.finish(self.start("compare", "study.toml", "--json", *arguments))

    @staticmethod
    def numbers(comparison):
        return [row | {"seconds": None} for row in comparison["detectors"]]

    @staticmethod
    def wait_for(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.02)


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path)
