import copy

import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden_monitor.consistency.example import SENSORS
from pipewarden_monitor.consistency.example import village as town
from pipewarden_monitor.consistency.monitoring import judge_readings, learn_baseline

DAY = 86_400.0
NETWORK = town().text()


class Village:
    """The example's network, its baseline, and records of it under other operation."""

    def __init__(self, folder):
        self.text = NETWORK
        self.folder = folder
        (folder / "sensors.csv").write_text(SENSORS)
        self.network = self._loaded(NETWORK)
        self.baseline = self.record(days=10, seed=0)
        self.case = pw.Case(self.network, self.baseline, self.baseline)
        self.learnt = learn_baseline(self.case, 0.2, DAY / 2)

    def _loaded(self, text):
        (self.folder / "village.inp").write_text(text)
        return pw.load_network(self.folder / "village.inp")

    def record(self, edits=(), days=3, seed=1, **events):
        text = NETWORK
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        options = {"model_error": 0.1, "demand_noise": 0.1, "model_seed": 0, "seed": seed} | events
        readings = pw.simulate(
            self._loaded(text), self.folder / "sensors.csv", duration=days * DAY, **options
        )
        readings = readings.in_si(self.network)
        return readings.relabelled(
            [attrs.evolve(c, sigma=c.sigma or 0.01) for c in readings.channels]
        )

    def judge(self, readings, **columns):
        values = np.array(readings.values)
        for sensor, column in columns.items():
            values[:, readings.index(sensor)] = column
        case = attrs.evolve(self.case, readings=attrs.evolve(readings, values=values))
        return judge_readings(case, copy.deepcopy(self.learnt))


@pytest.fixture(scope="session")
def village(tmp_path_factory):
    return Village(tmp_path_factory.mktemp("village"))
