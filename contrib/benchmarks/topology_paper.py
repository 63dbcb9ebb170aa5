"""The five cases of Wang and Blum, on simulated readings from their two networks."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import Literal, cast

import attrs
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

import pipewarden as pw
from harness import shared, show, timed
from pipewarden.capabilities import SteadyState, Switchable
from pipewarden_topology_glrt.forecast import ChangeEffects, Forecast
from pipewarden_topology_glrt.methods import TopologyGlrt
from pipewarden_topology_glrt.priors import ErrorSizes
from pipewarden_topology_glrt.significance import SignificanceLevels
from pipewarden_topology_glrt.sites import DesignPoint
from pipewarden_topology_glrt.valves import Valves

PFA = 0.001
TRIALS = 2048
CURVE_TRIALS = 1024
PUBLISHED_TRIALS = 512
ENGINE_TRIALS = 4
REPEATS = 5
SEARCHES: tuple[Literal["guided", "exhaustive"], ...] = ("guided", "exhaustive")


@attrs.frozen
class PaperCase:
    """Valves C1, C2, ... as believed and as they are, with 1 for open; and Table IX's count."""

    number: int
    believed: str
    actual: str
    table_ix: int

    def __str__(self) -> str:
        return f"{self.number}: {self.believed} → {self.actual}"

    @property
    def changed(self) -> set[str]:
        """The valves that differ."""
        pairs = enumerate(zip(self.believed, self.actual, strict=True), start=1)
        return {f"C{k}" for k, (was, now) in pairs if was != now}

    @property
    def levels(self) -> SignificanceLevels:
        """The thresholds that this change has to pass."""
        count = len(self.believed)
        single = SignificanceLevels(PFA, count)
        return single if len(self.changed) == 1 else single.jointly(2**count - 1 - count)

    def network(self, states: str) -> pw.Network:
        """Load the network with these valve states."""
        loaded = pw.load_network(shared() / f"cases/gas-network-{self.number}/network.toml")
        valves = {f"C{k}": state == "1" for k, state in enumerate(states, start=1)}
        return cast("pw.Network", cast("Switchable", loaded).switched(valves))

    def truth(self, states: str) -> pw.Readings:
        """Return one noise-free row, in SI."""
        network = self.network(states)
        sensors = shared() / f"cases/gas-network-{self.number}/sensors.csv"
        return pw.simulate(network, sensors, duration=1, step=1, noise=False).in_si(network)

    def records(
        self, states: str, rows: int, trials: int, model_error: float = 0.0
    ) -> Iterator[pw.Case]:
        """Yield noisy records, each with its own resistances if there is a `model_error`.

        Those and the mean noise follow a Sobol sequence, to cut the sampling error.
        """
        truth, network = self.truth(states), self.network(self.believed)
        real, sensors = cast("SteadyState", self.network(states)), len(truth.channels)
        demands, values = real.expected_demands(np.zeros(1)).at(0), truth.values
        size = sensors + (len(real.layout.links) if model_error else 0)
        rng = np.random.default_rng([rows, int(self.believed), int(states)])
        for draw in ndtri(qmc.Sobol(size, rng=rng).random(trials) + 2**-31):
            if model_error:
                factors = np.exp(model_error * draw[sensors:])
                values = real.solve(demands, resistances=factors).read(truth.channels)
            noise = rng.standard_normal((rows, sensors))
            noise += draw[:sensors] / rows**0.5 - noise.mean(axis=0)
            readings = pw.Readings(np.arange(rows), values + truth.sigmas * noise, truth.channels)
            yield pw.Case(network, readings, pfa=PFA)

    def forecast(self, detector: TopologyGlrt) -> Forecast:
        """Predict λ for this change, which may be of two valves."""
        before, after = self.truth(self.believed), self.truth(self.actual)
        model = cast("SteadyState", self.network(self.believed))
        changes = frozenset(model.layout.link_index[valve] for valve in self.changed)
        effects = ChangeEffects(before.channels, [changes], (after.values - before.values).T, [])
        errors = ErrorSizes(detector.demand_error, detector.model_error)
        rows = range(len(before.channels))
        return Forecast.of(Valves.of(model), DesignPoint.typical(model), effects, rows, errors)


CASES = (
    PaperCase(1, "111", "110", 80),
    PaperCase(1, "010", "011", 100),
    PaperCase(1, "110", "111", 80),
    PaperCase(2, "1111", "1110", 114),
    PaperCase(2, "1111", "0110", 47),
)


def _named(result: pw.Result) -> set[str]:
    return {str(finding.location) for finding in result.findings if finding.kind == "topology"}


def observations() -> None:
    """Measure P_d and P_fa at 75 % of Table IX's observations."""
    detector, rows = TopologyGlrt(), []
    for case in CASES:
        forecast, levels = case.forecast(detector), case.levels
        needed = forecast.observations_needed(forecast.goals(0.999, levels))[0]
        count = int(0.75 * case.table_ix)
        named = [_named(detector.detect(c)) for c in case.records(case.actual, count, TRIALS)]
        alarms = sum(detector.detect(c).alarm for c in case.records(case.believed, count, TRIALS))
        found, exact = sum(map(bool, named)) / TRIALS, named.count(case.changed) / TRIALS
        rows.append(
            [case, case.table_ix, int(needed), count, f"{found:.4f}", f"{exact:.4f}", alarms]
        )
    columns = ["Table IX", "Predicted need", "Used", "P_d", "Exact valves", "False alarms"]
    show(f"Observations, {TRIALS} records each way", ["Case", *columns], rows)


def published() -> None:
    """Run the paper's own two steps at the observations of its Table IX."""
    detector, rows = TopologyGlrt(published=True), []
    for case in CASES:
        changed, same = (
            [detector.detect(c) for c in case.records(states, case.table_ix, PUBLISHED_TRIALS)]
            for states in (case.actual, case.believed)
        )
        named = sum(_named(result) == case.changed for result in changed)
        rows.append([case, sum(r.alarm for r in changed), named, sum(r.alarm for r in same)])
    columns = ["Case", "Alarms", "Exact valves", "False alarms"]
    show(f"As published, {PUBLISHED_TRIALS} records each way", columns, rows)


def curve() -> None:
    """Compare the predicted P_d with the simulated one, where it should be 0.2, 0.5 and 0.9.

    The prediction is for resistances that are off by `model_error`, so they are in the simulation.
    """
    detector, rows = TopologyGlrt(), []
    for case in CASES:
        forecast, levels = case.forecast(detector), case.levels
        cells = []
        for target in (0.2, 0.5, 0.9):
            count = int(forecast.observations_needed(forecast.goals(target, levels))[0])
            predicted = forecast.chances(count, levels)[0]
            records = case.records(case.actual, count, CURVE_TRIALS, detector.model_error)
            simulated = sum(bool(_named(detector.detect(c))) for c in records) / CURVE_TRIALS
            cells.append(f"{count}: {predicted:.3f} / {simulated:.3f}")
        rows.append([case, *cells])
    show("Observations: predicted / simulated P_d", ["Case", "Low", "Middle", "High"], rows)


def _mean_seconds(detector: TopologyGlrt, records: list[pw.Case]) -> tuple[float, list[pw.Result]]:
    seconds, results = timed(lambda: [detector.detect(record) for record in records])
    return seconds / len(records), results


def engines() -> None:
    """Compare the statistic and the mean time of a decision, by both engines and both searches."""
    rows = []
    TopologyGlrt(engine="relaxation").detect(next(CASES[0].records(CASES[0].actual, 100, 1)))
    for case in CASES:
        cells, gaps, solved, exact = [], [], 0, 0
        for search, states in product(SEARCHES, (case.believed, case.actual)):
            fast, slow = (
                TopologyGlrt(engine=e, search=search) for e in ("gauss-newton", "relaxation")
            )
            quick, long = 0.0, 0.0
            # The engines take turns, so that both meet the same load on the machine.
            for record in case.records(states, 100, ENGINE_TRIALS):
                seconds, (ours, *_) = _mean_seconds(fast, [record] * REPEATS)
                quick += seconds / ENGINE_TRIALS
                seconds, (theirs,) = _mean_seconds(slow, [record])
                long += seconds / ENGINE_TRIALS
                solved += theirs.details["relaxations"]
                exact += theirs.details["rank_one"]
                gaps.append(abs(ours.details["statistic"] - theirs.details["statistic"]))
            cells.append(f"{1e3 * quick:.1f} ms, {long / quick:.0f}×")
        rows.append([case, f"{exact} of {solved}", f"{max(gaps):.0e}", *cells])
    columns = [
        "Guided, unchanged",
        "Guided, changed",
        "Exhaustive, unchanged",
        "Exhaustive, changed",
    ]
    show("Engines", ["Case", "Rank one", "Largest gap in the statistic", *columns], rows)


def placement() -> None:
    """Price the paper's exchanges against the optimum, with costs from 1 to 70 as in Table XII."""
    rows, rng = [], np.random.default_rng(0)
    for case in (CASES[0], CASES[3]):
        network, channels = case.network(case.believed), case.truth(case.believed).channels
        ratios = []
        for seed in range(100):
            priced = [attrs.evolve(c, extras={"cost": str(rng.integers(1, 71))}) for c in channels]
            exact, exchange = (
                pw.place(network, "observable", candidates=priced, engine=engine, seed=seed)
                for engine in ("exact", "exchange")
            )
            ratios.append(exchange.metrics["cost"] / exact.metrics["cost"])
        rows.append([case.number, min(ratios), max(ratios)])
    show("Cost of the exchanges ÷ the optimum", ["Network", "Least", "Most"], rows)
