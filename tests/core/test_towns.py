import numpy as np
import pytest

import pipewarden as pw
from pipewarden.towns import KINDS, Town, generated_town


@pytest.mark.parametrize("kind", KINDS)
def test_a_generated_town_is_well_supplied_and_of_its_kind(tmp_path, kind):
    network = pw.load_network(generated_town(kind, seed=1, side=4).write(tmp_path / "town.inp"))
    gauges = [pw.Channel(n.id, "pressure", n.id, "m") for n in network.layout.nodes if not n.fixed]
    pressures = pw.simulate(network, gauges, duration="2d", noise=False).to_frame().to_numpy()
    assert network.check() == []
    assert 30 < pressures.min() < pressures.max() < 60
    assert (np.ptp(pressures, axis=0).max() > 0.1) == (kind != "no pattern")
    assert len(network.tanks) == len(network.pumps) == (kind in ("tank", "zones"))


def test_the_seed_decides_the_town():
    assert generated_town(seed=1).text() == generated_town(seed=1).text() != generated_town().text()


def test_elements_come_in_any_order_and_a_pipe_is_as_long_as_it_is_drawn(tmp_path):
    town = Town("CMH")
    town.reservoir("R", (0, 0), 50)
    town.add("STATUS", "P Open")
    town.junction("J", (300, 400), 10, demand=36)
    town.pipe("P", "R", "J", 150)
    network = pw.load_network(town.write(tmp_path / "town.inp"))
    assert (network.layout.lengths[0], network.mean_demands()[0]) == pytest.approx((500, 0.01))
