"""Whether a record fed in pieces gives the findings of one whole run."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from pipewarden._api.detection import choose_detector, make_case
from pipewarden._api.windows import Baseline
from pipewarden._kernel.json import plain
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.results import Finding, Result
from pipewarden._kernel.resuming import ResumableDetector
from pipewarden._kernel.roles import Detector
from pipewarden._kernel.tasks import DEFAULT_PFA, Case
from pipewarden._watch.packing import pack, unpack

_RANDOM_CUTS = 6


def check_resuming(
    method: str | Detector,
    network: Network | None,
    readings: Readings,
    *,
    baseline: Baseline | None = None,
    cuts: Iterable[int] | None = None,
    tolerance: float = 1e-6,
    pfa: float = DEFAULT_PFA,
    seed: int = 0,
) -> Result:
    """Assert that a record fed in pieces gives the findings of one whole run, and return that run.

    `cuts` are the rows, among those to judge, at which a new piece starts. By default they are
    random, and the first piece and one other are a single row. The state is stored and read back
    between pieces, as `watch` does it. Numbers may differ by the relative `tolerance`.
    """
    __tracebackhide__ = True

    def new_case() -> Case:
        return make_case(network, readings, baseline, None, None, pfa, seed, None)

    case = new_case()
    detector = choose_detector(method, {}, case)
    if not isinstance(detector, ResumableDetector):
        raise AssertionError(f"{detector.name} is not a ResumableDetector.")
    whole, count = detector.detect(new_case()), len(case.readings)
    if not whole.findings:
        raise AssertionError("the whole run finds nothing, so there is nothing to compare.")
    if cuts is None:
        drawn = np.random.default_rng(seed).integers(0, count, _RANDOM_CUTS).tolist()
        cuts = [1, drawn[0] + 1, *drawn]
    ends = sorted({*(cut for cut in cuts if 0 < cut < count), count})
    known: set[tuple[object, ...]] = set()
    for end, result in zip(ends, _in_pieces(detector, case, ends), strict=True):
        names = [_name(finding) for finding in result.findings]
        if gone := known - set(names):
            raise AssertionError(
                f"after row {end}, the finding {gone.pop()} is gone or has changed its kind, "
                "location or time of detection."
            )
        known = set(names)
    for difference in _differences(_told(whole), _told(result), "result", tolerance):
        raise AssertionError(f"with pieces that end at rows {ends}, {difference}.")
    return whole


def _in_pieces(detector: ResumableDetector, case: Case, ends: list[int]) -> Iterator[Result]:
    state, first, seed = None, 0, pack(case.rng)
    for end in ends:
        piece = attrs.evolve(case, readings=case.readings.rows(slice(first, end)), rng=unpack(seed))
        result, checkpoint = detector.resume(piece, state)
        state = unpack(pack(checkpoint.state, detector.state_classes), detector.state_classes)
        first += int(np.searchsorted(piece.readings.times, checkpoint.reread_from))
        yield result


def _name(finding: Finding) -> tuple[object, ...]:
    return finding.kind, finding.location, finding.detected


def _told(result: Result) -> Any:
    return plain({"findings": sorted(result.findings, key=lambda found: str(plain(_name(found))))})


def _differences(whole: Any, pieced: Any, where: str, tolerance: float) -> Iterator[str]:
    if isinstance(whole, dict) and isinstance(pieced, dict) and whole.keys() == pieced.keys():
        for key in whole:
            # Times are large numbers, so a relative tolerance would let whole readings slip.
            allowed = tolerance**2 if key in ("start", "detected", "end") else tolerance
            yield from _differences(whole[key], pieced[key], f"{where}.{key}", allowed)
    elif isinstance(whole, list) and isinstance(pieced, list) and len(whole) == len(pieced):
        for number, pair in enumerate(zip(whole, pieced, strict=True)):
            yield from _differences(pair[0], pair[1], f"{where}[{number}]", tolerance)
    elif whole != pieced and not (
        isinstance(whole, float)
        and isinstance(pieced, float)
        and math.isclose(whole, pieced, rel_tol=tolerance, abs_tol=tolerance**2)
    ):
        yield f"{where} is {pieced!r:.300}, but {whole!r:.300} in one run"
