"""What placements, accommodators, sensors and network models promise."""

from __future__ import annotations

import json
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path

import attrs
import numpy as np

from pipewarden._api.binding import bind_channels
from pipewarden._api.detection import make_case
from pipewarden._api.loading import load_sensors
from pipewarden._api.placing import place
from pipewarden._api.saving import save_sensors
from pipewarden._api.simulating import simulate
from pipewarden._kernel.arrays import Array, Mask
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import InputError, in_words
from pipewarden._kernel.network import Network
from pipewarden._kernel.results import Plan
from pipewarden._kernel.scenario import Scenario
from pipewarden._kernel.tasks import DEFAULT_PFA, Run
from pipewarden._testkit.bench import Bench, Breach, require
from pipewarden.capabilities import Graph, Simulation


def _plan(bench: Bench) -> Plan:
    return place(bench.network, bench.method, budget=bench.budget)


def valid_plan(bench: Bench) -> None:
    """Check that it keeps to the budget, and its sensors table can be read again."""
    plan = _plan(bench)
    require(plan.sensors, "it places no sensor.")
    require(len(plan.sensors) <= (bench.budget or np.inf), "it places more than its budget.")
    json.dumps(plan.to_dict(), allow_nan=False)
    with tempfile.TemporaryDirectory() as folder:
        save_sensors(plan.sensors, table := Path(folder) / "sensors.csv")
        bind_channels(bench.network, load_sensors(table))
        plan.to_html(Path(folder) / "report.html")


def _repaired(bench: Bench, bad: Mask | None = None) -> Array:
    record, normal = bench.healthy
    bad = _stretch(bench) if bad is None else bad
    blanked = attrs.evolve(record, values=np.where(bad, np.nan, record.values))
    case = make_case(bench.network, blanked, normal, None, None, DEFAULT_PFA, 0, None)
    with bench.guarding(case.readings):
        return np.asarray(bench.method.repair(case, bad))


def _stretch(bench: Bench) -> Mask:
    record = bench.healthy[0]
    bad = np.zeros(record.values.shape, dtype=np.bool_)
    bad[len(record) // 3 :][:3, len(record.channels) // 2] = True
    return bad


def valid_repair(bench: Bench) -> None:
    """Check that it replaces a short stretch of one sensor by values like that sensor's own."""
    record, bad, values = bench.healthy[0], _stretch(bench), _repaired(bench)
    require(values.shape == bad.shape, "it does not return an array shaped like the readings.")
    column = int(bad.any(axis=0).argmax())
    room = np.ptp(record.values[:, column]) + 10 * record.sigmas[column]
    require(np.all(np.abs(values - record.values)[bad] <= room), "its values are far off or NaN.")


def gaps(bench: Bench) -> None:
    """Check that it fills most of the gaps, when several sensors have them."""
    bad = np.isnan(bench.with_gaps(bench.healthy[0]).values)
    require(np.isfinite(_repaired(bench, bad)[bad]).mean() > 0.5, "it fills under half the gaps.")


def _recorded(bench: Bench, sigma: float = 2.0) -> Array:
    """Record a constant, at the first place that the network has for this sensor."""
    network, sensor, count = bench.network, bench.method, 2000
    at = "0"
    if isinstance(network, Graph):
        at = (network.layout.nodes if "node" in sensor.sites else network.layout.links)[0].id
    truth = np.ones(count)
    truth.flags.writeable = False
    run = Run(
        network, Scenario(np.arange(count, dtype=np.float64)), {"s": truth} if sensor.direct else {}
    )
    return np.asarray(sensor.record(Channel("s", sensor.name, at, sigma=sigma), run))


def valid_record(bench: Bench) -> None:
    """Check that it gives a reading for each time, with no more noise than sigma."""
    require(bench.method.default_sigma(0.0) > 0, "its default sigma is not above 0.")
    values = _recorded(bench)
    require(values.shape == (2000,), "it does not return one reading for each time.")
    require(np.isfinite(values).all(), "it has gaps where there is no fault.")
    if bench.method.direct:
        require(np.allclose(_recorded(bench, 0.0), 1), "without noise it does not read the truth.")
        require(np.std(values) < 2.3, f"its noise is {np.std(values):.2f} for a sigma of 2.")


def _file(bench: Bench) -> Path:
    if bench.given is None or isinstance(bench.given, Network):
        raise Breach("pass the path of a file for it to read.")
    return Path(bench.given)


def valid_network(bench: Bench) -> None:
    """Check that what it loads has the capabilities that it offers, and survives pickling."""
    network = bench.method.load(_file(bench))
    require(isinstance(network, Network), "it does not return a Network.")
    lacking = [offer for offer in bench.method.offers if not isinstance(network, offer)]
    require(not lacking, f"it offers {in_words(lacking)}, which its network lacks.")
    copy = pickle.loads(pickle.dumps(network))
    require(copy.describe() == network.describe(), "its pickled copy differs.")
    if Simulation in bench.method.offers:
        one = simulate(network, **bench.simulation).values
        other = simulate(copy, **bench.simulation).values
        require(np.allclose(one, other, equal_nan=True), "its pickled copy simulates otherwise.")


def bad_files(bench: Bench) -> None:
    """Check that it refuses a file that is no network with an `InputError` that names the file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / _file(bench).name
        path.write_bytes(b"This is \xff no network.\n")
        try:
            bench.method.load(path)
        except InputError as error:
            require(path.name in str(error), "its error does not name the file.")
        else:
            raise Breach("it loads a file that is no network.")


def _repeatable(answer: Callable[[Bench], object]) -> Callable[[Bench], None]:
    def same_seed_same_answer(bench: Bench) -> None:
        same = pickle.dumps(answer(bench)) == pickle.dumps(answer(bench))
        require(same, "two runs with one seed differ.")

    return same_seed_same_answer


def inputs_untouched(bench: Bench) -> None:
    """Check that a placement changes nothing that it is given."""
    with bench.guarding():
        _plan(bench)


CHECKS = {
    "placement": (
        valid_plan,
        _repeatable(lambda b: json.dumps(_plan(b).to_dict())),
        inputs_untouched,
    ),
    "accommodator": (valid_repair, _repeatable(_repaired), gaps),
    "sensor": (valid_record, _repeatable(_recorded)),
    "network-model": (valid_network, bad_files),
}
