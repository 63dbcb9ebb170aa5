import pytest

from pipewarden.testing import check_method
from pipewarden_bad_data import example as district


@pytest.mark.parametrize(
    ("name", "trials"), [("bad-data", 30), ("nr", 10), ("lnr", 10), ("hti", 10)]
)
def test_the_contract_is_kept(network, name, trials):
    check_method(
        name,
        network,
        trials=trials,
        sensors=district.sensors(),
        duration="3 d",
        step="3 h",
        demand_noise=0.2,
        leaks=district.leaks(),
    )
