"""`check_method(finds=...)` fails detectors that keep the plain contract and are of no use."""

import re
from typing import ClassVar

import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden.testing import ContractError, check_method
from pipewarden.towns import generated_town

SHORT = {"trials": 15, "duration": "1 d", "step": "6 h"}


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    generated_town("no pattern", seed=1, side=4).write(
        path := tmp_path_factory.mktemp("t") / "t.inp"
    )
    return pw.load_network(path)


@attrs.frozen
class Inflow(pw.Detector):
    """Reports a rise of the inflow by a fifth, and names no place."""

    name: ClassVar[str] = "inflow"

    def limit(self, before, meter):
        return 0.17 * before

    def findings(self, case, rise):
        return [pw.Finding("leak", size=rise)]

    def detect(self, case):
        meter = next(c for c in case.readings.channels if c.quantity == "flow")
        now, before = (np.nanmean(record[meter.id]) for record in (case.readings, case.baseline))
        found = now - before > self.limit(before, meter)
        return pw.Result(self.findings(case, now - before) if found else [], case.pfa)


@attrs.frozen
class Blind(Inflow):
    """Never finds anything."""

    def findings(self, case, rise):
        return []


@attrs.frozen
class Crying(Inflow):
    """Takes the meter's noise for the only error."""

    def detect(self, case):
        now, before = (np.nanmean(r.values, axis=0) for r in (case.readings, case.baseline))
        found = (np.abs(now - before) > 3 * case.readings.sigmas).any()
        return pw.Result([pw.Finding("leak")] * int(found), case.pfa)


@attrs.frozen
class CryingWithoutPromise(Crying):
    """Hides behind pfa=None."""

    def detect(self, case):
        return attrs.evolve(super().detect(case), pfa=None, warnings=["No rate is known."])


@attrs.frozen
class NamesEverything(Inflow):
    """Has every node as a candidate."""

    def findings(self, case, rise):
        return [pw.Finding("leak", "A1", list(case.network.layout.node_index))]


@attrs.frozen
class FindsEverything(Inflow):
    """Has a finding for every node."""

    def findings(self, case, rise):
        return [pw.Finding("leak", node) for node in case.network.layout.node_index]


@attrs.frozen
class Misplaced(Inflow):
    """Always blames the source."""

    def findings(self, case, rise):
        return [pw.Finding("leak", "Works")]


@attrs.frozen
class InLitres(Inflow):
    """Gives its size in the wrong unit."""

    def findings(self, case, rise):
        return [pw.Finding("leak", size=1000 * rise)]


@attrs.frozen
class Unexplained(Inflow):
    """Promises no rate, and does not say why."""

    def detect(self, case):
        return attrs.evolve(super().detect(case), pfa=None)


def test_a_plain_balance_passes(town):
    check_method(Inflow, town, finds="leak", **SHORT)


@pytest.mark.parametrize(
    ("method", "check"),
    [
        (Blind, "detection"),
        (Crying, "false_alarm_rate"),
        (CryingWithoutPromise, "false_alarm_rate"),
        (NamesEverything, "places"),
        (FindsEverything, "places"),
        (Misplaced, "places"),
        (InLitres, "sizes"),
        (Unexplained, "no_rate_is_explained"),
    ],
)
def test_a_useless_detector_fails_only_the_strict_kit_which_names_a_seed(town, method, check):
    check_method(method, town, **SHORT)
    with pytest.raises(ContractError) as error:
        check_method(method, town, finds="leak", **SHORT)
    assert list(error.value.failures) == [check]
    assert re.search(r"seeds?:? \d", error.value.failures[check])


def test_the_case_of_a_failed_seed_can_be_run_again(town):
    with pytest.raises(ContractError) as error:
        check_method(Blind, town, finds="leak", **SHORT)
    seed = int(re.search(r"seed (\d+)", str(error.value))[1])
    assert Inflow().detect(error.value.results[seed].case).alarm


@attrs.frozen
class Biased(pw.Detector):
    """Reports a sensor whose mean has moved by 40 sigmas and stands alone in that."""

    name: ClassVar[str] = "biased"
    beside: int = pw.option(0, "Blame the sensor so many columns further on.")

    def detect(self, case):
        now, before = (np.nanmean(r.values, axis=0) for r in (case.readings, case.baseline))
        worst = np.argmax(moves := (now - before) / case.readings.sigmas)
        at = case.readings.ids[(worst + self.beside) % len(now)]
        found = [pw.Finding("sensor", at, size=(now - before)[worst])]
        return pw.Result(found if moves[worst] > 40 else [], case.pfa)


def test_a_biased_sensor_must_be_named(town):
    check_method(Biased, town, finds="sensor", **SHORT)
    with pytest.raises(ContractError, match="places"):
        check_method(Biased(beside=1), town, finds="sensor", **SHORT)


def test_an_event_that_cannot_be_made_up_is_asked_for(town):
    with pytest.raises(pw.InputError, match="valves="):
        check_method(Inflow, town, finds="topology")
    with pytest.raises(pw.InputError, match="for detectors"):
        check_method("multicover", town, finds="leak")


@pytest.mark.parametrize("name", ["bad-data", "correlation", "pressure-pairs"])
def test_the_leak_detectors_pass(name):
    check_method(name, finds="leak", trials=8, duration="3 d", baseline="4 d", step="2 h")
