import numpy as np
import pytest

import pipewarden as pw
from pipewarden_monitor.tracker.likelihood import STEPS, RatioBank, log_evidence
from pipewarden_monitor.tracker.places import plan_search


@pytest.mark.parametrize("test", [0, STEPS], ids=["step", "ramp"])
def test_a_ratio_test_equals_generalised_least_squares_on_the_whole_record(test):
    rng = np.random.default_rng(0)
    periods, sensors, states, directions = 6, 4, 3, 2
    jacobians = rng.normal(size=(periods, sensors, states))
    signatures = rng.normal(size=(periods, sensors, directions))
    readings = rng.normal(size=(periods, sensors))

    mean, covariance = np.zeros(states), np.eye(states)
    bank = RatioBank.empty(states, directions)
    for now, (h, s, y) in enumerate(zip(jacobians, signatures, readings, strict=True)):
        whiten = np.linalg.inv(np.linalg.cholesky(h @ covariance @ h.T + np.eye(sensors)))
        gain, innovation = covariance @ (whiten @ h).T, whiten @ (y - h @ mean)
        bank = bank.restarted(now).accumulate(now, whiten @ s, whiten @ h, gain, innovation)
        mean, covariance = mean + gain @ innovation, covariance - gain @ gain.T

    heights = np.arange(periods) + 0.5 if test else np.ones(periods)
    event = np.vstack(signatures * heights[:, None, None])
    precision = np.linalg.inv(np.vstack(jacobians) @ np.vstack(jacobians).T + np.eye(len(event)))
    assert bank.score[test] == pytest.approx(event.T @ precision @ readings.ravel(), rel=1e-4)
    assert bank.information[test] == pytest.approx(event.T @ precision @ event, rel=1e-4)


def test_a_steps_ratio_is_on_average_its_prior_weight_if_nothing_happens():
    z = np.linspace(-1500, 1500, 30001)
    tests = len(RatioBank.empty(1, 1).onsets)
    logs = log_evidence(np.tile(z, (tests, 1)), np.ones((tests, len(z))), 1.0)[0]
    assert np.trapezoid(np.exp(logs - z**2 / 2), z) / np.sqrt(2 * np.pi) == pytest.approx(0.7)


def test_a_crew_is_sent_between_likely_pipes_rather_than_to_a_lone_likelier_one():
    nodes = tuple(pw.Node(str(k)) for k in range(11))
    links = tuple(pw.Link(f"p{k}", str(k), str(k + 1), length=100) for k in range(10))
    chances = np.array([0.25, 0.1, 0.25, 0, 0, 0, 0, 0, 0, 0.4])
    search = plan_search(pw.Layout(nodes, links), chances, radius=120)
    assert (search.link, search.chance) == (1, pytest.approx(0.6))
