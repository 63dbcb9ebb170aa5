import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden_transient_leak.example import EXAMPLE


def assert_found(result, place=350, area=4e-5):
    (leak,) = result.findings
    assert not result.note
    assert leak.location == pytest.approx(place, abs=20)
    assert leak.details["area_m2"] == pytest.approx(area, rel=0.2)
    return leak


def changed(readings, values):
    return attrs.evolve(readings, values=values)


@pytest.fixture(scope="module")
def reference(shared):
    folder = shared / "cases/water-hammer"
    names = {k: [f"{k}_1.csv", f"{k}_2.csv"] for k in ("intact", "leaking")}
    records = {
        kind: pw.load_readings([folder / file for file in files], sensors=folder / "sensors.csv")
        for kind, files in (names | {"quiet": ["quiet.csv.gz"]}).items()
    }
    return pw.load_network(folder / "pipe.toml"), records


@pytest.mark.parametrize(("speed", "friction"), [(1000, 0.02), (1010, 0.014), (990, 0.026)])
def test_the_reference_leak_is_found_and_the_intact_pair_passes(reference, speed, friction):
    pipe, records = reference
    pipe = pipe.adjusted({"wave_speed": speed, "friction": friction})
    leak = assert_found(pw.detect(pipe, records["leaking"], baseline=records["quiet"]), 600, 1.4e-4)
    assert leak.size == pytest.approx(1.4e-4 * np.sqrt(2 * 9.81 * 23.5), rel=0.2)
    assert leak.details["interval_m"][0] < 600 < leak.details["interval_m"][1]
    intact = pw.detect(pipe, records["intact"], baseline=records["quiet"])
    assert (intact.alarm, intact.pfa) == (False, 0.001)
    assert intact.details["wave_speed"] == pytest.approx(1000, abs=1)


def test_the_example_finds_what_its_summary_says(tmp_path):
    EXAMPLE.write(tmp_path)
    tests, quiet = (
        pw.load_readings(sorted(tmp_path.glob(files)), sensors=tmp_path / "sensors.csv")
        for files in ("test_*.csv", "quiet.csv")
    )
    result = pw.detect(pw.load_network(tmp_path / "main.toml"), tests, baseline=quiet)
    leak = assert_found(result, 430, 2e-5)
    assert (leak.size, leak.unit) == (pytest.approx(0.59, rel=0.1), "L/s")


@pytest.mark.parametrize("method", ["ld-pooled", "ld-scm", "ld-rscm", "rd-scm"])
def test_each_method_finds_a_leak_from_one_test(rig, method):
    assert_found(rig.detect(rig.test(350), method=method))


@pytest.mark.parametrize(("place", "area"), [(120, 4e-5), (880, 4e-5), (500, 8e-4)])
def test_leaks_near_the_ends_and_large_ones_are_found(rig, place, area):
    assert_found(rig.detect(rig.test(place, area)), place, area)


def test_strong_friction_and_a_wrong_model_raise_no_alarm(rig):
    main = attrs.evolve(rig.pipe.main, flow=0.07, head=150.0, friction=0.03, wave_speed=1120.0)
    real = attrs.evolve(rig.pipe, main=main, manoeuvre=attrs.evolve(rig.pipe.manoeuvre, closure=1))
    model = real.adjusted({"friction": 0.02, "wave_speed": 1000.0, "flow": 0.08})
    test = attrs.evolve(rig, pipe=real).test(step=0.02)
    result = pw.detect(model, test, baseline=rig.quiet(step=0.02))
    assert not result.alarm
    assert result.details["friction"] == pytest.approx(0.03, rel=0.05)
    assert result.details["smallest_area_m2"] < 1e-5


def test_errors_of_gain_zero_position_and_clock_are_allowed_for(rig):
    moved = [attrs.evolve(c, at=x) for c, x in zip(rig.sensors, (81, 768.5, 1000), strict=True)]
    fine = attrs.evolve(rig, sensors=moved).test(step=0.002, duration=12.1).values
    values = np.column_stack([fine[1:6000:20, 0], fine[:6000:20, 1:]])
    test = changed(rig.test(), values * [1.01, 0.99, 1.0] + [0.3, 0, -0.2])
    result = rig.detect(test)
    assert (result.alarm, result.pfa) == (False, 0.001)
    assert rig.detect(test, gain_error=0, position_error=0, clock_error=0).pfa is None


def test_aliases_of_coarsely_sampled_fronts_are_no_leak(rig):
    brisk = attrs.evolve(rig.pipe, manoeuvre=attrs.evolve(rig.pipe.manoeuvre, time=0.16))
    result = rig.detect(attrs.evolve(rig, pipe=brisk).test(noise=False))
    assert result.figures[0].series[0].y.max() < 1


def test_two_sensors_give_both_mirror_places(rig):
    pair = attrs.evolve(rig, sensors=rig.sensors[::2])
    (leak,) = pair.detect(pair.test(350)).findings
    assert sorted(leak.candidates) == pytest.approx([350, 650], abs=20)


def test_pressure_and_flow_at_the_valve_are_enough(rig):
    sensors = (
        pw.Channel("p", "pressure", 1000, "bar", 0.002),
        pw.Channel("q", "flow", 1000, "L/s", 0.01),
    )
    valve = attrs.evolve(rig, sensors=sensors)
    assert assert_found(valve.detect(valve.test(350))).unit == "L/s"


def test_a_second_leak_withdraws_the_promise(rig):
    result = rig.detect(rig.test(leaks=["300,area=2cm2", "620,area=1cm2"]))
    assert result.pfa is None
    assert "second leak" in result.warnings[-1]


def test_the_smallest_leak_reported_is_one_that_scores_above_the_threshold(rig):
    intact = rig.detect(rig.test())
    curve = intact.figures[1].series[0]
    assert intact.note.startswith(f"A leak of {np.median(curve.y):.2g} m3/s (a hole of ")
    leak = pw.Leak(350, flow=float(np.interp(350, curve.x, curve.y)))
    scores, threshold = rig.detect(rig.test(leaks=[leak], noise=False)).figures[0].series
    assert scores.y.max() - threshold.y[0] == pytest.approx(1.28, abs=0.5)


def test_gaps_and_missing_rows_are_bridged(rig):
    test, rng = rig.test(350), np.random.default_rng(1)
    values = np.where(rng.random(test.values.shape) < 0.05, np.nan, test.values)
    values[150:170, 1] = np.nan
    result = rig.detect(changed(test, values).rows(rng.random(len(test)) > 0.03))
    assert_found(result)
    assert result.pfa == 0.001


@pytest.mark.parametrize("gap", [slice(0, 70), slice(100, 160), slice(110, None)])
def test_a_long_gap_of_the_valves_sensor_is_no_leak(rig, gap):
    main = attrs.evolve(rig.pipe.main, flow=0.04, head=120.0)
    strong = attrs.evolve(rig, pipe=attrs.evolve(rig.pipe, main=main))
    test = strong.test()
    values = test.values.copy()
    values[gap, 2] = np.nan
    result = strong.detect(changed(test, values))
    assert (result.alarm, result.pfa) == (False, 0.001)


def test_a_reading_that_drops_to_zero_is_left_out(rig):
    test = rig.test(350)
    values = test.values.copy()
    values[140, 1] = 0
    result = rig.detect(changed(test, values))
    assert_found(result)
    assert result.pfa == 0.001
    assert "Isolated spikes of h770" in result.warnings[0]


def test_a_copy_of_a_test_adds_no_evidence(rig):
    test = rig.test()
    once, twice = rig.detect(test), rig.detect(attrs.evolve(test, repeats=(test,)))
    assert twice.details == once.details
    assert "count as one" in twice.warnings[0]


def test_uneven_sampling_is_interpolated_with_a_warning(rig):
    rows = 8 * np.arange(300) + np.random.default_rng(2).integers(5, size=300)
    result = rig.detect(rig.test(350, step=0.005).rows(rows))
    assert_found(result)
    assert result.pfa is None
    assert "uneven" in result.warnings[0]


def test_rounded_time_stamps_count_as_even(rig):
    test, quiet = (
        attrs.evolve(r, times=r.times.round(3))
        for r in (rig.test(step=1 / 30), rig.quiet(step=1 / 30))
    )
    assert rig.detect(test, quiet).pfa == 0.001


def test_a_fast_logger_is_thinned(rig):
    assert_found(rig.detect(rig.test(350, step=0.002), rig.quiet(30, step=0.002)))


def test_dated_tests_of_different_lengths_are_told_apart(rig):
    first = rig.test(350, start="2024-05-06T10:00")
    second = rig.test(350, start="2024-05-06T10:20", duration=9, seed=1)
    times, values = (
        np.concatenate([getattr(t, part) for t in (first, second)]) for part in ("times", "values")
    )
    both = attrs.evolve(first, times=times, values=values)
    result = rig.detect(both, rig.quiet(start="2024-05-06T09:00"))
    assert_found(result)
    assert result.details["tests"] == 2
    assert np.nanmax(np.abs(result.estimate - values)) < 1


def test_a_dead_sensor_is_left_out(rig):
    test = rig.test(350)
    result = rig.detect(changed(test, np.where([False, True, False], 60.0, test.values)))
    assert result.alarm
    assert any("h770 is left out" in warning for warning in result.warnings)


def test_one_noise_record_serves_ld_pooled_alone(rig):
    test, quiet = rig.test(350), rig.quiet(13)
    assert_found(rig.detect(test, quiet))
    for method in ("ld-scm", "rd-scm", "ld-rscm"):
        with pytest.raises(pw.InputError, match=r"noise record.* use ld-pooled"):
            rig.detect(test, quiet, method=method)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda r: r.detect(r.test(quiet=True)), "no transient.*Move the valve"),
        (lambda r: r.detect(r.test(), r.test(duration=30)), "baseline with the pipe at rest"),
        (lambda r: r.detect(r.test(), r.quiet(8)), "baseline is too short"),
        (lambda r: pw.detect(r.pipe, r.test()), "--baseline"),
        (lambda r: r.detect(r.test(duration=3)), "ends too soon"),
        (lambda r: r.detect(r.test(), max_frequency="20 Hz"), "Nyquist.*12.5 Hz. Lower it"),
        (lambda r: r.detect(r.test(), max_frequency=0.1), "must be from 1 to"),
        (lambda r: r.detect(r.test(step=0.5, duration=30)), "too slow.*Nyquist"),
        (lambda r: r.detect(r.test(), r.quiet(step=0.2)), "same rate"),
        (lambda r: r.detect(r.test().select(["h1000"])), "two places"),
        (lambda r: r.detect(changed(r.test(), r.test().values[:, ::-1])), "do not fit this pipe"),
    ],
)
def test_what_cannot_be_judged_is_refused_with_the_remedy(rig, attempt, message):
    with pytest.raises(pw.InputError, match=message):
        attempt(rig)


@pytest.mark.parametrize(("pfa", "blind"), [(1e-3, False), (1e-9, True)])
def test_a_test_that_could_only_find_a_broken_pipe_is_inconclusive(rig, pfa, blind):
    result = rig.detect(rig.test(), rig.quiet(76), method="ld-scm", published=True, pfa=pfa)
    assert not result.alarm
    assert (bool(result.inconclusive), bool(result.note)) == (blind, not blind)
