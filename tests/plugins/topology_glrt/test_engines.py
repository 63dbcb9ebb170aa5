import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.stats import chi2

import pipewarden as pw
from pipewarden_topology_glrt.estimation import first_state
from pipewarden_topology_glrt.priors import ErrorSizes
from pipewarden_topology_glrt.relaxation import Relaxation
from pipewarden_topology_glrt.valves import BELIEVED
from pipewarden_topology_glrt.verification import PooledRecord


def least_cost(grid, readings, **changes):
    """The paper's maximum likelihood, by scipy on the grid's own solver."""
    columns = [[c.id for c in grid.sensors()].index(name) for name in readings.ids]
    means, sds = readings.values.mean(axis=0), readings.sigmas / len(readings) ** 0.5

    def misfit(demands):
        return (grid.state(demands, **changes)[columns] - means) / sds

    return 2 * least_squares(misfit, grid.demands, diff_step=1e-5).cost


@pytest.fixture(scope="module")
def readings(ladder):
    return ladder.record(ladder.state(L7=True), rows=2, keep=("p2", "p3", "p5", "q", "fL1", "fL5"))


@pytest.mark.parametrize("engine", ["gauss-newton", "relaxation"])
def test_the_statistic_is_the_likelihood_ratio(ladder, network, readings, engine):
    result = pw.detect(network, readings, "topology-glrt", engine=engine, model_error=0)
    expected = least_cost(ladder, readings) - least_cost(ladder, readings, L7=True)
    assert [finding.location for finding in result.findings] == ["L7"]
    assert result.details["statistic"] == pytest.approx(expected, rel=1e-3)


def test_the_relaxation_finds_the_optimum_without_being_started_there(ladder, network, readings):
    problem = PooledRecord.of(pw.Case(network, readings.in_si(network)), (), 1).problem(
        ErrorSizes(0, 0)
    )
    start, relaxation = first_state(problem, BELIEVED), Relaxation()
    expected = least_cost(ladder, readings)
    assert start.cost > 1.1 * expected
    assert relaxation.cost(start) == pytest.approx(expected, rel=1e-5)
    assert relaxation.rank_one == 1


def test_a_relaxation_that_is_not_exact_is_not_used(make_grid, tmp_path):
    grid = make_grid((10,), ((0, 1, 100), (0, 1, 100)), {"L1": True})
    readings = grid.record(np.array([900.0, -10.0, 25.0, -15.0]), keep=("p", "q", "f"))
    network = grid.load(tmp_path)
    results = [
        pw.detect(network, readings, "topology-glrt", engine=engine, search="none", model_error=0)
        for engine in ("gauss-newton", "relaxation")
    ]
    assert results[1].details["rank_one"] == 0
    assert any("not of rank one" in warning for warning in results[1].warnings)
    assert results[1].details["fit"] == results[0].details["fit"]


def test_the_relaxation_refuses_a_national_grid(shared):
    network = pw.load_network(shared / "data/gaslib/GasLib-582-v2.net")
    readings = pw.simulate(network, duration=1, step=1)
    with pytest.raises(pw.InputError, match="Use the default engine"):
        pw.detect(network, readings, "topology-glrt", engine="relaxation")


@pytest.mark.parametrize("engine", ["gauss-newton", "relaxation"])
def test_as_published_a_faint_change_is_named_by_the_likelihood_ratio(ladder, network, engine):
    faint = ladder.record(
        ladder.state(L7=True), rows=1, keep=("p", "q", "f"), sigmas=(15, 2.5, 2.5)
    )
    result = pw.detect(network, faint, "topology-glrt", pfa=0.01, published=True, engine=engine)
    believed = least_cost(ladder, faint)
    assert [finding.location for finding in result.findings] == ["L7"]
    assert result.details["fit"]["believed"]["p_value"] == pytest.approx(
        chi2.sf(believed, 21 - 6), rel=0.01
    )
    assert result.details["statistic"] == pytest.approx(
        believed - least_cost(ladder, faint, L7=True), rel=1e-3
    )


def test_as_published_a_gross_misfit_ends_the_decision(ladder, network):
    readings = ladder.record(ladder.state(L7=True), keep=("p", "q1", "q2", "q3", "q4"))
    result = pw.detect(network, readings, "topology-glrt", published=True)
    assert [finding.kind for finding in result.findings] == ["poor-fit"]
    assert result.details["fit"]["believed"]["degrees_of_freedom"] == 10 - 6
    assert result.details["topologies_fitted"] == 1
