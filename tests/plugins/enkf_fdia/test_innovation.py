import tracemalloc

import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden_enkf_fdia.diagnosis import FaultRows, diagnose
from pipewarden_enkf_fdia.filtering import SensorEpisode
from pipewarden_enkf_fdia.innovation.isolation import InnovationFilter


def told(result):
    return [(f.location, f.note) for f in result.findings]


def diagnosed(values, estimate, episode):
    rows = FaultRows(episode.start, episode.detected, episode.last, episode.over, silent=False)
    times, channels = np.arange(len(values), dtype=float), [pw.Channel("T", "level", 0, sigma=1)]
    return diagnose(times, values[:, 0], estimate[:, 0], 0, rows, episode, channels)


def changed(readings, rows, sensor, value):
    values = readings.values.copy()
    values[rows, readings.index(sensor)] = value
    return attrs.evolve(readings, values=values)


@pytest.mark.parametrize("sensor", ["p0", "p2", "p4", "m0", "m4", "T0", "T4"])
def test_a_bias_is_found_timed_and_sized_at_the_boundaries_too(pipeline, noisy, sensor):
    model, truth = pipeline
    (finding,) = pw.detect(model, noisy(truth, **{sensor: (150, [-10] * 50)})).findings
    assert (finding.kind, finding.location, finding.note) == ("sensor", sensor, "bias")
    assert finding.details == {"fault": "bias"}
    assert (finding.start, finding.end) == pytest.approx((150 * 60, 199 * 60), abs=120)
    assert finding.size == pytest.approx(-10 * truth.sigmas[truth.index(sensor)], rel=0.15)


def test_a_sudden_offtake_is_no_fault(pipeline, noisy):
    model, truth = pipeline
    assert np.abs(np.diff(truth["m4"])).max() > 10 * truth.sigmas[truth.index("m4")]
    for seed in range(4):
        result = pw.detect(model, noisy(truth, seed))
        assert (result.findings, result.pfa, result.flags.any()) == ((), 0.001, False)


@pytest.mark.parametrize(
    ("fault", "sensor", "errors"),
    [
        ("drift", "m0", np.linspace(0, 12, 120)),
        ("drift", "p1", np.linspace(0, -8, 120)),
        ("dropout", "p3", np.full(30, np.nan)),
        ("noise", "p3", 8 * np.random.default_rng(1).standard_normal(60)),
        ("spike", "p3", [30]),
    ],
)
def test_faults_are_told_apart(pipeline, noisy, fault, sensor, errors):
    model, truth = pipeline
    result = pw.detect(model, noisy(truth, **{sensor: (110, errors)}))
    assert told(result) == [(sensor, fault)]
    assert result.findings[0].start == pytest.approx(110 * 60, abs=len(errors) * 12)
    assert result.findings[0].end == pytest.approx((109 + len(errors)) * 60, abs=180)


@pytest.mark.parametrize(
    ("drifted", "expected"), [(10, ("drift", 50, 149)), (0, ("bias", 150, None))]
)
def test_a_jump_back_to_the_old_level_ends_a_drift_that_nothing_checked(drifted, expected):
    rows = np.arange(250)
    estimate = drifted * np.clip((rows - 49) / 100, 0, 1)[:, None]
    values = estimate - 10 * (rows[:, None] >= 150) + np.random.default_rng(0).normal(size=(250, 1))
    finding = diagnosed(values, estimate, SensorEpisode(0, 150, 150, 249, unchecked=True))
    fault, start, end = expected
    assert (finding.note, finding.start, finding.end) == (fault, pytest.approx(start, abs=10), end)


def test_a_short_fault_in_a_sensor_already_suspected_is_covered_exactly():
    values = np.zeros((100, 1)) + 0.5 * np.sin(np.arange(100))[:, None]
    values[50:56] += 50
    finding = diagnosed(values, 0 * values, SensorEpisode(0, 35, 50, 60, over=True))
    assert (finding.start, finding.end) == (50, 55)


def test_a_held_value_is_a_freeze_and_a_zero_is_a_dropout(pipeline, noisy):
    model, truth = pipeline
    readings = noisy(truth)
    readings = changed(readings, slice(100, 130), "T0", readings["T0"][100])
    result = pw.detect(model, changed(readings, slice(200, 230), "m0", 0.0))
    assert told(result) == [("T0", "freeze"), ("m0", "dropout")]
    assert result.flags.sum() == 60


def test_coarse_and_slow_sensors_are_healthy(pipeline, noisy):
    model, truth = pipeline
    readings = noisy(truth)
    readings = changed(readings, slice(None), "T4", readings["T4"].round())
    readings = changed(readings, np.arange(300) % 15 > 0, "p1", np.nan)
    assert told(pw.detect(model, readings)) == []
    assert told(pw.detect(model, truth)) == []


@pytest.mark.parametrize(("sensor", "size"), [("p0", 20), ("p2", -2000), ("m0", -25), ("p4", 1e30)])
def test_a_sensor_wrong_from_the_start_is_found_among_gaps_and_uneven_times(
    pipeline, noisy, sensor, size
):
    model, truth = pipeline
    rng = np.random.default_rng(2)
    readings = noisy(truth, **{sensor: (0, [size] * 300)})
    readings = attrs.evolve(
        readings, values=np.where(rng.random((300, 9)) < 0.1, np.nan, readings.values)
    )
    kept = rng.random(300) < 0.7
    result = pw.detect(model, readings.rows(kept))
    assert [(f.location, f.end) for f in result.findings] == [(sensor, None)]
    errors = ((result.estimate - truth.values[kept]) / truth.sigmas)[60:, truth.index(sensor)]
    assert np.sqrt(np.mean(errors**2)) < 2


def test_a_pause_of_a_year_costs_nothing(pipeline, noisy):
    model, truth = pipeline
    readings = noisy(truth, p2=(250, [10] * 20))
    paused = attrs.evolve(readings, times=truth.times + 3e7 * (truth.times > 9000))
    assert told(pw.detect(model, paused)) == [("p2", "bias")]


def test_a_baseline_makes_a_standing_offset_normal(pipeline, noisy):
    model, truth = pipeline
    readings = noisy(truth, p1=(0, [8] * 300), p3=(220, [8] * 30))
    assert told(pw.detect(model, readings)) == [("p1", "bias"), ("p3", "bias")]
    result = pw.detect(model, readings, baseline="0..3h")
    assert told(result) == [("p3", "bias")]
    assert result.findings[0].start == 220 * 60


def test_without_sigmas_noisy_sensors_are_not_blamed_and_nothing_is_promised(pipeline, noisy):
    model, truth = pipeline
    rough = attrs.evolve(
        truth, channels=[attrs.evolve(c, sigma=8 * c.sigma) for c in truth.channels]
    )
    readings = noisy(rough, p2=(150, [12] * 30))
    unknown = [attrs.evolve(channel, sigma=None) for channel in truth.channels]
    result = pw.detect(model, attrs.evolve(readings, channels=unknown))
    assert (told(result), result.pfa) == ([("p2", "bias")], None)


def test_single_readings_are_flagged_at_the_outlier_rate(cascade, noisy):
    model, truth = cascade
    flags = pw.detect(model, noisy(truth), "innovation", outlier_rate=0.05).flags
    assert flags.mean() == pytest.approx(0.05, abs=3.5 * np.sqrt(0.05 * 0.95 / flags.size))


def test_readings_that_no_state_explains_are_refused(pipeline, noisy):
    model, truth = pipeline
    flows = np.isin(truth.ids, ["m0", "m4"])
    with pytest.raises(pw.SolveError, match="cannot carry the flow"):
        pw.detect(model, attrs.evolve(truth, values=truth.values * np.where(flows, 20, 1)))


def test_the_filter_does_not_grow_with_the_record(cascade, noisy):
    model, truth = cascade
    steady = attrs.evolve(truth, values=np.full(truth.values.shape, 2.0))
    watch, sizes = InnovationFilter(model, truth.channels, 0.1, 0.001), []
    for lap in range(4):
        if lap == 1:
            tracemalloc.start()
        for time, values in zip(truth.times, noisy(steady, lap).values, strict=True):
            watch.step(time + lap * 300 * 60, values)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] < sizes[1] + 20_000


def test_a_bias_added_to_a_real_record_is_found(shared, tmp_path):
    (tmp_path / "line.toml").write_text(
        'format = 1\nkind = "gas-pipeline"\nlength = "800 km"\ndiameter = 1.016\n'
        "roughness = 3e-6\nground_temperature = 283\nheat_transfer = 10\n[gas]\nmethane = 1\n"
    )
    table = np.loadtxt(shared / "data/field/transflow_pipeline.csv", delimiter=",")
    table[2000:2100, 5] += 1e5
    channels = [
        pw.Channel(f"{quantity}{at}", quantity, at, sigma=sigma)
        for at in (0, 800_000)
        for quantity, sigma in (("flow", 3), ("pressure", 5e3), ("temperature", 0.4))
    ]
    readings = pw.Readings(table[:, 0], table[:, 1:], channels)
    result = pw.detect(pw.load_network(tmp_path / "line.toml"), readings)
    (bias,) = (finding for finding in result.findings if finding.note != "freeze")
    assert (bias.location, bias.start, bias.end) == ("pressure800000", *table[[2000, 2099], 0])
    assert np.isfinite(result.estimate).all()
