from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import pipewarden as pw
from pipewarden.testing import check_method

HOURS = np.arange(40 * 24)


def detect(columns, **options):
    rng = np.random.default_rng(1)
    use = 10 - 6 * np.cos(2 * np.pi * (HOURS - 3) / 24)
    flows = {f"{k} (L/s)": use + rng.normal(0, 0.1, len(HOURS)) + v for k, v in columns.items()}
    frame = pd.DataFrame(flows, pd.date_range("2024-01-01", periods=len(HOURS), freq="h"))
    return pw.detect(None, frame, "night-flow", **options)


def test_a_step_is_one_finding_with_its_size_and_repair():
    result = detect({"north": 0, "south": 1.5 * ((HOURS >= 20 * 24) & (HOURS < 30 * 24))})
    (leak,) = result.findings
    assert (leak.location, leak.unit, result.pfa) == ("south", "L/s", 0.001)
    assert leak.size == pytest.approx(1.5, abs=0.1)
    assert (leak.detected, leak.end) == (datetime(2024, 1, 22, 4), datetime(2024, 1, 30, 4))


def test_water_that_passes_through_is_no_leak():
    through = 2.0 * (HOURS >= 20 * 24)
    assert detect({"in": through, "out": through}, inflows="in").alarm
    assert not detect({"in": through, "out": through}, inflows="in", outflows="out").alarm


def test_too_short_a_record_is_refused():
    with pytest.raises(pw.InputError, match="Give a longer record"):
        detect({"north": 0}, end="3d")


def test_measured_districts_are_seasonal_so_no_rate_is_promised(shared):
    readings = pw.load_readings(shared / "data/field/bwdf_district_inflows.xlsx")
    result = pw.detect(None, readings, "night-flow")
    assert result.pfa is None
    assert len(result.figures) == 10
    frame = readings.to_frame().between_time("02:00", "03:00")
    assert result.findings
    for leak in result.findings:
        nights = frame[leak.location].resample("D").mean()
        assert nights[leak.detected.strftime("%F")] > nights[: leak.start][-29:-1].median()


def test_contract():
    check_method(
        "night-flow", trials=20, duration="5d", baseline="10d", step="1h", demand_noise=0.1
    )


def test_busy_weekend_nights_neither_raise_an_alarm_nor_hide_a_leak():
    weekend = 3.0 * (HOURS // 24 % 7 >= 5)
    assert not detect({"north": weekend}).alarm
    (leak,) = detect({"north": weekend + 1.0 * (HOURS >= 30 * 24)}).findings
    assert leak.size == pytest.approx(1.0, abs=0.1)


def test_one_night_is_too_few_to_say_that_nothing_was_found():
    result = detect({"north": 100.0 * (HOURS >= 39 * 24)}, baseline="..39d")
    assert "must last 2 nights" in result.inconclusive
