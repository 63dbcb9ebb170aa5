"""Every method on every kind of model: it works, or names the capability that is missing."""

import functools
import re

import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden.capabilities import FrequencyResponse

DAYS = {"step": "2h", "duration": "2d"}, {"step": "2h", "duration": "8d"}
MODELS = {
    # The example, its network, and how its record and its baseline are simulated.
    "epanet": ("burst-placement", "town.inp", *DAYS),
    "gas-network": ("wrong-valve", "network.toml", *DAYS),
    "gaslib": (None, "data/gaslib/GasLib-11.net", *DAYS),
    "pandapipes": ("pandapipes-valve", "village.json", *DAYS),
    "gas-pipeline": ("sensor-faults", "pipeline.toml", {"duration": "1h"}, {"duration": "1h"}),
    "water-pipe": ("water-hammer", "main.toml", {}, {"duration": "1500s"}),
}
METHODS = pw.methods(pw.Detector) | pw.methods(pw.Placement) | pw.methods(pw.Accommodator)
# It needs no capability, but a record of a week, which is no record of a transient model.
REFUSED = {("night-flow", "gas-pipeline"): "longer record", ("night-flow", "water-pipe"): "flow"}
REFUSED |= {("water-balance", "water-pipe"): "flow"}


@pytest.fixture(scope="module")
def setup(example, request):
    @functools.cache
    def setup(kind):
        name, file, record, normal = MODELS[kind]
        network = pw.load_network(
            (example(name) if name else request.getfixturevalue("shared")) / file
        )
        baseline = pw.simulate(network, **normal, quiet=True, seed=1)
        readings = pw.simulate(network, **record, start=baseline.times[-1] + baseline.step)
        return network, readings, baseline

    return setup


def run(name, network, readings, baseline):
    role = METHODS[name].role
    if role == "placement":
        assert pw.place(network, name, budget=None if name == "observable" else 2).sensors
    elif role == "accommodator":
        values = readings.values.copy()
        values[len(values) // 2, -1] = np.nan
        gappy = attrs.evolve(readings, values=values)
        repair = pw.repair(network, gappy, Silent(), accommodator=name, baseline=baseline)
        assert np.isfinite(repair.readings.values).all()
    else:
        if name == "burst-decoder" and hasattr(network, "layout"):
            sensors = pw.place(network, "multicover", budget=3).sensors
            readings, baseline = pw.simulate(network, sensors), None
        # To an estimator that knows only the pipe at rest, water hammer is rightly an anomaly.
        expected = name == "outliers" and isinstance(network, FrequencyResponse)
        assert pw.detect(network, readings, name, baseline=baseline).alarm == expected


@attrs.frozen
class Silent(pw.Detector):
    name = "silent"

    def detect(self, case):
        return pw.Result(pfa=case.pfa)


def test_every_kind_of_model_is_covered():
    assert MODELS.keys() == pw.methods(pw.NetworkModel).keys()


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("kind", MODELS)
def test_a_pair_works_or_names_the_missing_capability(kind, name, setup):
    offers = pw.methods(pw.NetworkModel)[kind].offers
    if lacking := [need for need in METHODS[name].needs if need not in offers]:
        words = " ".join(re.findall("[A-Z][a-z]+", lacking[0].__name__)).lower()
        with pytest.raises(pw.CapabilityError, match=f"capability {words}"):
            run(name, *setup(kind))
    elif (name, kind) in REFUSED:
        with pytest.raises(pw.InputError, match=REFUSED[name, kind]):
            run(name, *setup(kind))
    else:
        run(name, *setup(kind))
