"""One line that checks a method against the contract of its role.

def test_contract():
    check_method(MyDetector, finds="leak")
"""

from __future__ import annotations

import os
from typing import Any

from pipewarden._kernel.network import Network
from pipewarden._kernel.registry import method as _installed
from pipewarden._kernel.results import Result
from pipewarden._kernel.roles import Method
from pipewarden._testkit import detectors, finding, methods, others
from pipewarden._testkit.bench import Bench, Breach
from pipewarden._testkit.resuming import check_resuming

__all__ = ["ContractError", "check_method", "check_resuming"]

_CHECKS = {"detector": detectors.CHECKS, **others.CHECKS}


class ContractError(AssertionError):
    """A method breaks its contract; `failures` has the reason for each check that failed.

    `results` has a detector's `Result` for each seed that a failed count names. Its `case` holds
    the readings, and its `to_html` draws them.
    """

    def __init__(
        self, name: str, failures: dict[str, str], results: dict[int, Result] | None = None
    ) -> None:
        lines = (f"\n  {check}: {reason}" for check, reason in failures.items())
        super().__init__(f"{name} breaks its contract:{''.join(lines)}")
        self.failures = failures
        self.results = results or {}


def check_method(
    method: str | Method | type[Method],
    network: Network | str | os.PathLike[str] | None = None,
    *,
    finds: str | None = None,
    trials: int = 40,
    baseline: str | float | None = None,
    budget: int | None = 3,
    **simulation: Any,
) -> None:
    """Raise `ContractError` unless the method keeps every promise of its role.

    The method runs on readings simulated on `network`, by default that of the first installed
    example that can carry it; a network model needs the path of a file to read. `simulation` goes
    to `simulate`: `sensors`, `duration`, `step`, `demand_noise`, and `leaks`, `valves` or `faults`
    for the faulty record. `baseline` is the baseline's duration, by default the record's.

    A detector's false alarms are counted in `trials` healthy records, with `pfa` set so that one in
    ten may raise an alarm. An honest detector fails that count once in a thousand seeds.

    With `finds`, a kind of finding such as `"leak"`, a detector must also be of use. The model is
    then wrong and the demands wander. It must report an obvious event in six of eight records, with
    a sane size and place if it gives them, and explain a `pfa` of `None` in a warning. The kit
    makes up leaks in networks and biased sensors; any other event must be given.
    """
    __tracebackhide__ = True
    if isinstance(method, str):
        method = _installed(method)
    elif isinstance(method, type):
        kind = method
        try:
            method = kind()
        except TypeError as error:
            raise ContractError(kind.__name__, {"options": str(error)}) from None
    assert isinstance(method, Method)
    bench = Bench(method, network, trials, baseline, budget, simulation, finds)
    if finds is not None:
        finding.require_events(bench)
    failures, results = {}, dict[int, Result]()
    for check in (*methods.CHECKS, *_CHECKS[method.role], *(finding.CHECKS if finds else ())):
        try:
            check(bench)
        except Breach as breach:
            failures[check.__name__] = str(breach)
            results |= breach.results
        except Exception as error:
            failures[check.__name__] = f"raised {type(error).__name__}: {error}"
    if failures:
        raise ContractError(getattr(method, "name", type(method).__name__), failures, results)
