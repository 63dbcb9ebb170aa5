import json
from datetime import datetime
from typing import ClassVar

import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden.capabilities import Dynamics


@attrs.frozen
class Fixed(pw.Detector):
    """Reports a leak of 2 L/s and a pressure that is 1 m of water off, both in SI."""

    name: ClassVar[str] = "fixed"

    def detect(self, case):
        leak = pw.Finding("leak", "n2", start=case.readings.times[1], size=0.002, size_sd=np.nan)
        sensor = pw.Finding("sensor", "high", size=9806.65)
        return pw.Result([leak, sensor], case.pfa, details={"gap": np.array([1, np.inf])})


@pytest.fixture
def week(town, sensors):
    return pw.simulate(town, sensors, start="2024-01-01", duration="7d", step="1h")


def test_results_come_back_in_the_users_units_and_as_strict_json(town, week):
    document = json.loads(json.dumps(pw.detect(town, week, Fixed()).to_dict(), allow_nan=False))
    leak, sensor = document.pop("findings")
    assert document == {
        **{"format": 1, "method": "fixed", "options": {}, "alarm": True, "pfa": 0.001},
        **{"note": "", "inconclusive": "", "warnings": [], "details": {"gap": [1, None]}},
    }
    assert (leak["start"], leak["size_sd"], leak["unit"]) == ("2024-01-01T01:00:00", None, "L/s")
    assert (leak["size"], sensor["size"]) == pytest.approx((2, 1), rel=1e-3)


def test_findings_make_a_frame(town, week):
    assert pw.detect(town, week, Fixed()).to_frame()["location"].tolist() == ["n2", "high"]


def test_ranges_include_their_start_and_leave_out_their_end(town, week):
    case = pw.detect(town, week, Fixed(), baseline="2024-01-01..2024-01-03", end="2024-01-05").case
    assert case.baseline.extent() == "2024-01-01 00:00 to 2024-01-02 23:00"
    assert case.readings.extent() == "2024-01-03 00:00 to 2024-01-04 23:00"


def test_several_baselines_join(town, week):
    baseline = ["0..1d", (datetime(2024, 1, 7), None)]
    case = pw.detect(town, week, Fixed(), baseline=baseline).case
    assert (len(case.baseline), len(case.readings)) == (48, 120)


def test_a_detector_is_not_shown_what_was_simulated(town, sensors, week):
    normal = pw.simulate(town, sensors, start="2023-12-25", duration="1d")
    case = pw.detect(town, week, Fixed(), baseline=normal).case
    assert week.scenario is not None
    assert case.readings.scenario is case.baseline.scenario is None


def test_a_missing_sigma_is_estimated_from_the_baseline(town, week):
    bare = week.relabelled(attrs.evolve(channel, sigma=None) for channel in week.channels)
    result = pw.detect(town, bare, Fixed(), baseline="0..6d")
    assert result.case.readings.sigmas == pytest.approx(week.sigmas, rel=0.3)
    assert "estimated from the baseline" in result.warnings[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": "2025-01-01"}, "is empty: readings run from 2024-01-01"),
        ({"start": "01/02/2024"}, "neither a date"),
        ({"baseline": "2024-01-01.."}, "none is left to judge"),
        ({"pfa": 5}, "pfa must be above 0 and below 1"),
        ({"method": "bad_data"}, 'Did you mean "bad-data"'),
    ],
)
def test_bad_arguments_are_explained(town, week, arguments, message):
    with pytest.raises(pw.InputError, match=message):
        pw.detect(town, week, **{"method": Fixed(), **arguments})


def test_a_missing_capability_is_named_with_the_methods_that_fit(town, week):
    @attrs.frozen
    class Needy(Fixed):
        needs: ClassVar = (Dynamics,)

    with pytest.raises(pw.CapabilityError, match=r"capability dynamics.*town\.inp.*bad-data"):
        pw.detect(town, week, Needy())


def test_readings_that_a_baseline_file_holds_too_are_not_judged(town, week):
    assert len(pw.detect(town, week, Fixed(), baseline=week.rows(slice(48))).case.readings) == 120
