"""Running a detector: the case it is handed, and its result in the user's units."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from pipewarden._api.choosing import choose
from pipewarden._api.loading import NoModel, load_readings
from pipewarden._api.sigmas import with_sigmas
from pipewarden._api.windows import Baseline, When, split
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.choosing import options_of, sensor_of
from pipewarden._kernel.errors import InputError, listed
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.results import Finding, Result
from pipewarden._kernel.roles import Detector
from pipewarden._kernel.tasks import DEFAULT_PFA, Case, Progress

if TYPE_CHECKING:
    import pandas as pd


def detect(
    network: Network | None,
    readings: Readings | pd.DataFrame,
    method: str | Detector | None = None,
    *,
    baseline: Baseline | None = None,
    start: When | None = None,
    end: When | None = None,
    pfa: float = DEFAULT_PFA,
    seed: int = 0,
    progress: Progress | None = None,
    **options: object,
) -> Result:
    """Judge the readings from `start` up to `end` with a detector, by default the model's own.

    `baseline` holds readings known to be normal: a record, a range `"START..END"` of these
    readings, or a list of either. `network` may be `None` for a method that needs no model.
    `options` go to the detector.
    """
    case = make_case(network, readings, baseline, start, end, pfa, seed, progress)
    return run_detector(choose_detector(method, options, case), case)


def checked_pfa(pfa: float) -> float:
    """Return `pfa` if it is a probability."""
    if not 0 < pfa < 1:
        raise InputError(f"pfa must be above 0 and below 1, not {pfa}.")
    return pfa


def generator(*seeds: int) -> np.random.Generator:
    """Return the random numbers of a seed, or of one stream of it."""
    if min(seeds) < 0:
        raise InputError(f"the seed must not be negative, but is {min(seeds)}.")
    return np.random.default_rng(seeds)


def make_case(
    network: Network | None,
    readings: Readings | pd.DataFrame,
    baseline: Baseline | None,
    start: When | None,
    end: When | None,
    pfa: float,
    seed: int,
    progress: Progress | None,
) -> Case:
    """Bring the user's arguments to what a detector is promised."""
    network = network or NoModel()
    record = readings if isinstance(readings, Readings) else load_readings(readings)
    if not len(record):
        raise InputError("there are no readings.")
    test, normal = split(network, record.in_si(network), baseline, start, end)
    empty = np.isfinite(test.values).sum(axis=0) == 0
    if empty.all():
        raise InputError("every reading in the range to judge is missing.")
    warnings = []
    if silent := [id_ for id_, none in zip(test.ids, empty, strict=True) if none]:
        warnings.append(f"No readings from {listed(silent)}.")
    if assumed := [channel.id for channel in test.channels if _needs_sigma(channel)]:
        how = "is a default" if normal is None else "was estimated from the baseline"
        warnings.append(f"The noise (sigma) of {listed(assumed)} {how}.")
    channels = with_sigmas(test, normal)
    return Case(
        network,
        test.relabelled(channels, warnings),
        None if normal is None else normal.relabelled(channels),
        checked_pfa(pfa),
        frozenset(assumed),
        rng=generator(seed),
        progress=progress,
    )


def _needs_sigma(channel: Channel) -> bool:
    return channel.sigma is None and sensor_of(channel).direct and channel.quantity != "status"


def choose_detector(
    method: str | Detector | None, options: Mapping[str, object], case: Case
) -> Detector:
    """Return the named detector, else the one the sensors call for, else the model's."""
    if method is None:
        wishes = {sensor_of(channel).default_detector for channel in case.readings.channels}
        method = (wishes.pop() if len(wishes) == 1 else None) or case.network.default_detector
    return choose(Detector, method, options, case.network)


def run_detector(detector: Detector, case: Case) -> Result:
    """Run the detector, and complete its result."""
    return completed(detector, case, detector.detect(case))


def completed(detector: Detector, case: Case, result: Result) -> Result:
    """Return a detector's result in the user's units, with the warnings of its case."""
    warnings = [*case.network.assumptions(), *case.readings.warnings]
    warnings += [*(case.baseline.warnings if case.baseline else ()), *result.warnings]
    if result.pfa is None and not (result.warnings or result.inconclusive):
        warnings.append(f"{detector.name} promises no false alarm rate.")
    return attrs.evolve(
        result,
        findings=tuple(_for_user(finding, case) for finding in result.findings),
        warnings=tuple(dict.fromkeys(warnings)),
        method=detector.name,
        options=options_of(detector),
        causal=detector.causal,
        case=case,
    )


def _for_user(finding: Finding, case: Case) -> Finding:
    readings = case.readings
    times: dict[str, Any] = {
        name: readings.stamp(float(time)) if np.isfinite(time) else None
        for name in ("start", "detected", "end")
        if isinstance(time := getattr(finding, name), int | float | np.number)
    }
    finding = attrs.evolve(finding, **times)
    if finding.unit is not None or finding.size is None:
        return finding
    if finding.kind == "leak":
        unit, scale = case.flow.unit, case.flow.scale
    elif finding.kind == "sensor" and finding.location in readings.ids:
        channel = readings.channels[readings.index(str(finding.location))]
        unit, scale = channel.unit or "", channel.scale
    else:
        return finding
    spread = None if finding.size_sd is None else finding.size_sd / scale
    return attrs.evolve(finding, size=finding.size / scale, size_sd=spread, unit=unit or None)
