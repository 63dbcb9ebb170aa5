import numpy as np
import pytest

from pipewarden_bad_data import fusco2014
from pipewarden_bad_data.fusco2014 import ResidualSpace

NODES, GAUGES = 12, 4


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    return rng.normal(size=(GAUGES, NODES)), rng.uniform(0.5, 2, NODES + GAUGES), rng


def test_residuals_and_estimates_equal_the_papers_dense_formulas(problem):
    g, variances, rng = problem
    errors = np.concatenate([np.zeros(NODES), rng.normal(size=GAUGES)])
    h, w = np.vstack([np.eye(NODES), g]), np.diag(1 / variances)
    s = np.eye(NODES + GAUGES) - h @ np.linalg.solve(h.T @ w @ h, h.T @ w)  # eq. 6
    residuals = s @ errors
    normalised = residuals / np.sqrt(np.diag(s) * variances)  # eq. 8
    suspects = [2, 7, 9]
    inverse = np.linalg.inv(s[np.ix_(suspects, suspects)])

    m = g * variances[:NODES] @ g.T + np.diag(variances[NODES:])
    innovation = ResidualSpace.of(errors[NODES:], g, m)
    sizes, deviations = innovation.errors(suspects)
    # A leak is a demand that was measured too low, hence the signs.
    assert innovation.normalised_residuals() == pytest.approx(-normalised[:NODES])
    assert sizes == pytest.approx(-inverse @ residuals[suspects])  # eq. 11
    assert deviations**2 == pytest.approx(np.diag(inverse) * variances[suspects])


def test_the_state_estimate_minimises_the_weighted_squares(problem):
    from scipy.optimize import least_squares

    g, variances, rng = problem
    demands, sensors = 0.01 * variances[:NODES], 0.01 * variances[NODES:]
    expected = rng.uniform(1, 2, NODES)
    y = g @ (expected + 0.1 * rng.normal(size=NODES)) ** 2

    def weighted(x):
        return np.concatenate([(x - expected) / demands**0.5, (y - g @ x**2) / sensors**0.5])

    v, slope = fusco2014.estimate_state(
        lambda x: (g @ x**2, 2 * g * x), y, expected, demands, sensors
    )
    m = slope * demands @ slope.T + np.diag(sensors)
    estimate = expected + demands * (slope.T @ np.linalg.solve(m, v))
    assert estimate == pytest.approx(least_squares(weighted, expected).x, abs=1e-3)


def test_lnr_and_hti_single_out_two_gross_errors_where_nr_flags_their_neighbour_too():
    a = np.array([[1.0, 0, 0.8], [0, 1, 0], [0, 0, 0.6]])
    innovation = ResidualSpace(a @ [20.0, 10.0, 0.0], a)
    assert fusco2014.nr(innovation, 3.0) == [0, 2, 1]
    assert fusco2014.lnr(innovation, 3.0) == fusco2014.hti(innovation, 3.0) == [0, 1]


def test_varimax_undoes_a_rotation_of_simple_structure():
    rng = np.random.default_rng(2)
    simple = np.eye(3)[rng.integers(3, size=30)] * rng.uniform(0.5, 1, (30, 1))
    rotated = fusco2014.varimax(simple @ np.linalg.qr(rng.normal(size=(3, 3))).Q)
    assert np.sort(np.abs(rotated)) == pytest.approx(np.sort(simple), abs=1e-2)


def test_each_metered_branch_is_a_cluster_and_an_unseen_node_has_none():
    g = np.array([[1.0, 1, 1, 1, 1, 0], [0, 0, 1, 1, 1, 0]])
    innovation = ResidualSpace.of(np.zeros(2), g, g @ g.T + 1e-4 * np.eye(2))
    assert fusco2014.clusters(innovation.a).tolist() == [0, 0, 1, 1, 1, -1]
