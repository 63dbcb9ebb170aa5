import pytest

import pipewarden as pw
from pipewarden_bad_data import example as district


@pytest.fixture(scope="session")
def network(tmp_path_factory):
    """The generated district."""
    path = tmp_path_factory.mktemp("district") / "district.inp"
    district.write_network(path)
    return pw.load_network(path)


@pytest.fixture(scope="session")
def record(network):
    """Simulate eight days of the district, whose model is up to 10 % off."""

    def simulate(sensors=None, **events):
        usual = {"duration": "8 d", "step": "2 h", "model_error": 0.1, "demand_noise": 0.1}
        return pw.simulate(network, sensors or district.sensors(), **usual | events)

    return simulate


@pytest.fixture(scope="session")
def judge(network):
    """Judge the last four days of a record against its first four."""

    def detect(readings, method="bad-data", **options):
        return pw.detect(
            network, readings, method, **{"baseline": "0..4d", "start": "4d"} | options
        )

    return detect
