import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden_enkf_fdia.mm_sfdia.published import AdaptiveThreshold, measurement_update


def test_the_ensemble_mean_moves_as_a_kalman_filter_does():
    X = np.array([[1.0, 3.0, 5.0], [0.0, 1.0, 2.0]])  # P = [[4, 2], [2, 1]], so K = [0.8, 0.4]
    after = measurement_update(X, np.eye(2), np.ones(2), np.array([8.0, np.nan]), np.zeros((2, 3)))
    assert after.mean(axis=1) == pytest.approx([3 + 0.8 * 5, 1 + 0.4 * 5])


def test_the_window_of_the_threshold_shrinks_during_a_fault_but_keeps_some_values():
    threshold = AdaptiveThreshold(4, m=5, m_t=2, fewest=2, r=3, lam=2, fixed=None)
    for value in range(1, 9):
        threshold.learn(np.full(4, float(value)), value < np.array([9, 7, 4, 2]))
    expected = [3 * np.mean(e) + 2 * np.std(e) for e in ([4, 5, 6, 7, 8], [4, 5, 6], [2, 3])]
    assert threshold.gamma() == pytest.approx([*expected, np.inf])


def test_as_published_it_has_the_papers_parameters_and_finds_its_strong_faults(shared):
    folder = shared / "cases" / "gas-pipeline-dense"
    readings = pw.load_readings(folder / "healthy.csv", sensors=folder / "sensors.csv")
    faulty = np.zeros(readings.values.shape, dtype=bool)
    faulty[30:36, [readings.index(sensor) for sensor in ("p7", "m7", "T7")]] = True
    readings = attrs.evolve(readings, values=readings.values * np.where(faulty, 1.75, 1))
    model = pw.load_network(folder / "pipeline.toml")
    result = pw.detect(model, readings.rows(slice(60)), "mm-sfdia", published=True)
    assert [result.options[name] for name in ("members", "window", "mean_factor")] == [40, 10, 13]
    assert result.flags[faulty[:60]].all()
    assert np.flatnonzero(result.flags.any(axis=1)).tolist() == list(range(30, 36))


@pytest.mark.parametrize(
    "options",
    [{}, {"groups": 2}, {"groups": "p0:a,p2:a,m4:b"}, {"threshold": 3}, {"interpolate": True}],
)
def test_simultaneous_faults_are_isolated(pipeline, noisy, options):
    model, truth = pipeline
    readings = noisy(truth, p2=(150, [400] * 6), m0=(150, [-40] * 6), T4=(150, [100] * 6))
    result = pw.detect(model, readings, "mm-sfdia", **options)
    found = {(f.location, f.start, f.end) for f in result.findings}
    assert found == {(sensor, 150 * 60, 155 * 60) for sensor in ("p2", "m0", "T4")}
    assert result.pfa is None


def test_a_sensor_wrong_from_the_start_is_found(pipeline, noisy):
    model, truth = pipeline
    result = pw.detect(model, noisy(truth, p1=(0, [-500] * 300)), "mm-sfdia")
    assert [(f.location, f.start, f.end) for f in result.findings] == [("p1", 0, None)]


def test_a_group_names_real_sensors(pipeline):
    with pytest.raises(pw.InputError, match='no sensor "p22"'):
        pw.detect(*pipeline, "mm-sfdia", groups="p22:a")


@pytest.mark.parametrize("method", ["mm-sfdia", "innovation"])
def test_both_detectors_work_on_a_model_of_another_kind(cascade, noisy, method):
    model, truth = cascade
    assert not pw.detect(model, noisy(truth), method).alarm
    repair = pw.repair(model, noisy(truth, h3=(100, [15] * 40)), method)
    assert [(f.location, f.note) for f in repair.result.findings] == [("h3", "bias")]
    assert repair.readings["h3"][100:140] == pytest.approx(truth["h3"][100:140], abs=0.01)
