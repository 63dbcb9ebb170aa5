"""What a detector promises."""

from __future__ import annotations

import json
import pickle
import tempfile
from pathlib import Path

import attrs
import numpy as np

from pipewarden._api.detection import detect
from pipewarden._kernel.clock import to_seconds
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.results import Finding, Result
from pipewarden._kernel.tasks import DEFAULT_PFA
from pipewarden._testkit.bench import Bench, Breach, require

_ALARM_SHARE = 0.1
_UNPROMISED_SHARE = 0.2  # of healthy records: with more alarms, a detection would mean little
_SIGNIFICANCE = 0.001


def _judge(
    bench: Bench, records: tuple[Readings, Readings], pfa: float = DEFAULT_PFA, seed: int = 0
) -> Result:
    return detect(bench.network, records[0], bench.method, baseline=records[1], pfa=pfa, seed=seed)


def judge_trial(
    bench: Bench, seed: int, records: tuple[Readings, Readings], pfa: float = DEFAULT_PFA
) -> Result:
    """Run the detector on the records of one seed, and name that seed if it breaks down."""
    try:
        return _judge(bench, records, pfa, seed)
    except Exception as error:
        raise Breach(f"raised {type(error).__name__}: {error} (seed {seed})") from error


def _check_finding(bench: Bench, finding: Finding, readings: Readings) -> None:
    require(isinstance(finding.kind, str) and finding.kind, "a finding has no kind.")
    if finding.kind in ("leak", "topology", "sensor", "actuator"):
        for place in (finding.location, *finding.candidates):
            known = place is None or place in readings.ids or bench.has_place(place)
            require(known, f"a finding is at {place!r}, which is no sensor and no place.")
    require(0 <= np.nan_to_num(finding.p_value or 0) <= 1, f"a p-value is {finding.p_value}.")
    require(np.nan_to_num(finding.size_sd or 0) >= 0, "the size_sd of a finding is negative.")
    if finding.detected is not None:
        detected = to_seconds(finding.detected)
        inside = readings.times[0] - 1e-6 <= detected <= readings.times[-1] + 1e-6
        require(inside, "a finding is detected outside the readings' times.")
    else:
        require(not bench.method.causal, "a causal detector must say when it detected a finding.")


def _check_result(bench: Bench, result: Result, readings: Readings) -> None:
    require(result.pfa is None or 0 <= result.pfa <= DEFAULT_PFA, "it reports a looser pfa.")
    for name in ("estimate", "flags"):
        array = getattr(result, name)
        require(array is None or array.shape == readings.values.shape, f"{name} has a wrong shape.")
    for finding in result.findings:
        _check_finding(bench, finding, readings)
    json.dumps(result.to_dict(), allow_nan=False)


def valid_result(bench: Bench) -> None:
    """Check that its result is sound, and can be printed, drawn and pickled."""
    for records in (bench.healthy, bench.faulty):
        result = _judge(bench, records)
        _check_result(bench, result, records[0])
    pickle.dumps(result)
    with tempfile.TemporaryDirectory() as folder:
        result.to_html(Path(folder) / "report.html")


def same_seed_same_answer(bench: Bench) -> None:
    """Check that its only randomness is `case.rng`, and it remembers nothing between calls."""
    first = _judge(bench, bench.faulty).to_dict()
    _judge(bench, bench.healthy)
    require(_judge(bench, bench.faulty).to_dict() == first, "two runs with one seed differ.")


def inputs_untouched(bench: Bench) -> None:
    """Check that it changes nothing that it is given."""
    records = pickle.loads(pickle.dumps(bench.faulty))
    records = attrs.evolve(records[0]), attrs.evolve(records[1])  # Read-only again.
    with bench.guarding(*records):
        _judge(bench, records)


def gaps(bench: Bench) -> None:
    """Check that it works with the readings that are there, and does not go blind."""
    record, normal = map(bench.with_gaps, bench.faulty)
    result = _judge(bench, (record, normal))
    _check_result(bench, result, record)
    sure = _judge(bench, bench.faulty, pfa=DEFAULT_PFA**2).alarm
    require(result.alarm or not sure, "a few gaps hide a fault that it otherwise finds.")


def causality(bench: Bench) -> None:
    """Check that if it is causal, cutting the record short changes no earlier finding."""
    if not bench.method.causal:
        return
    record, normal = bench.faulty

    def reports(readings: Readings) -> list[tuple[float, str, str]]:
        findings = _judge(bench, (readings, normal)).findings
        return sorted((to_seconds(f.detected or 0), f.kind, str(f.location)) for f in findings)

    whole = reports(record)
    cuts = {record.times[len(record) // 2], *(report[0] for report in whole[:2])}
    for cut in sorted(cuts):
        early = reports(record.between(end=cut + 1e-6))
        expected = [report for report in whole if report[0] <= cut + 1e-6]
        require(early == expected, f"cut short it reports {early}, but else {expected}.")


def false_alarm_rate(bench: Bench) -> None:
    """Check that on healthy records it raises no more alarms than `pfa` allows."""
    from scipy.stats import binom

    record = bench.healthy[0]
    calls = len(record) * record.step / 86_400 if bench.method.causal else 1.0
    pfa = min(_ALARM_SHARE / calls, 0.5) if calls else 0.5
    # The sum of the daily chances bounds the chance over the record, however they depend.
    allowed = calls * -np.log1p(-pfa) if calls < 1 else calls * pfa
    alarms, promise = {}, f"pfa={pfa:.3g} allows"
    for seed in range(1, bench.trials + 1):
        result = judge_trial(bench, seed, bench.records(seed), pfa)
        if result.pfa is None:
            if not bench.finds:
                return
            allowed, promise = _UNPROMISED_SHARE, "even a detector with pfa=None is allowed only"
        if result.alarm:
            alarms[seed] = result
    if binom.sf(len(alarms) - 1, bench.trials, allowed) < _SIGNIFICANCE:
        raise Breach(
            f"{len(alarms)} of {bench.trials} healthy records raised an alarm, where {promise} "
            f"about {allowed * bench.trials:.1f}. Their seeds: {', '.join(map(str, alarms))}.",
            alarms,
        )


CHECKS = (valid_result, same_seed_same_answer, inputs_untouched, gaps, causality, false_alarm_rate)
