"""The filter, in the analysis, the Monte Carlo and C, against a batch least-squares fit by QR."""

import casadi as ca
import numpy as np
import pytest
from export_support import STRICT, build, flown, needs_compiler, run
from scipy.linalg import expm, solve_triangular

import ocp
from ocp.uncertainty._factors import factor_of

SEGMENTS = 12
PRIORS = 10.0 ** np.arange(0, 11, 2)  # over the measurement noise

_PRINT_COVARIANCES = """
#include <stdio.h>
#include "guidance.h"
int main(void) {
  guidance_filter filter;
  const double zeros[GUIDANCE_NX] = {0};
  if (guidance_start(&filter, zeros)) return 1;
  CHANGE;
  for (;;) {
    if (guidance_update(&filter, 0, zeros)) return 1;
    for (int i = 0; i < GUIDANCE_NX * GUIDANCE_NX; ++i) printf("%.17g ", filter.covariance[i]);
    if (filter.node == GUIDANCE_SEGMENTS) return 0;
    if (guidance_predict(&filter, zeros)) return 1;
  }
}
"""


def random_fit(seed, prior):
    """A linear system in mixed units, and a factor of the batch fit's covariance at each node."""
    random = np.random.default_rng(seed)
    nx = int(random.integers(2, 6))
    ny = int(random.integers(1, 3))
    units = 10.0 ** random.uniform(-3, 3, nx)
    A = units[:, None] * expm(0.3 * random.normal(size=(nx, nx))) / units
    C = random.normal(size=(ny, nx)) / units
    D = np.eye(ny) + 0.5 * np.tril(random.normal(size=(ny, ny)), -1)
    sigmas = prior * units
    x, u = ca.SX.sym("x", nx), ca.SX.sym("u")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, next_state=ca.DM(A) @ x + ca.DM(units) * u),
        ocp.Horizon(float(SEGMENTS), SEGMENTS),
        initial=ocp.Gaussian(np.zeros(nx), np.diag(sigmas**2)),
        cost=ocp.DeltaV(),
        navigation=ocp.Observation(ca.DM(C) @ x, D),
    )
    rows = [np.eye(nx)]
    factors = []
    for node in range(SEGMENTS + 1):
        carried = np.linalg.matrix_power(A, node) * sigmas
        rows.insert(0, np.linalg.solve(D, C @ carried))  # the heavy rows first, as QR needs
        information = np.linalg.qr(np.vstack(rows), mode="r")
        factors.append(solve_triangular(information, carried.T, trans="T").T)
    return problem, np.array(factors)


def assert_agrees(covariances, factors):
    """Entry by entry, beside the two standard deviations; and no correlation matrix is indefinite."""
    deviations = np.linalg.norm(factors, axis=2)
    sizes = deviations[:, :, None] * deviations[:, None]
    np.testing.assert_allclose(covariances / sizes, factors @ factors.mT / sizes, atol=1e-3)
    assert np.linalg.eigvalsh(covariances / sizes).min() > -1e-14


def coasting_design(problem):
    nx = len(problem.initial.mean)
    return flown(problem, np.zeros((SEGMENTS, 1)), np.zeros((SEGMENTS, 1, nx)))[1]


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("seed", range(10))
def test_the_analysis_is_the_batch_fit(seed, prior):
    problem, factors = random_fit(seed, prior)
    assert_agrees(ocp.assess(problem, coasting_design(problem)).error_covariances, factors)


@pytest.mark.parametrize("prior", [1e2, 1e10])
@pytest.mark.parametrize("seed", range(2))
def test_the_sampled_filter_errs_as_much_as_it_says(seed, prior):
    problem, _ = random_fit(seed, prior)
    result = ocp.monte_carlo(problem, coasting_design(problem), samples=4000)
    np.testing.assert_allclose(result.filter_errors[:SEGMENTS], 1.0, atol=0.1)


def covariances_in_c(problem, folder, change=""):
    ocp.export_c(problem, coasting_design(problem), folder)
    build(folder)
    (folder / "main.c").write_text(_PRINT_COVARIANCES.replace("CHANGE", change))
    run("cc", *STRICT, "main.c", "guidance.o", "-lm", "-o", "main", folder=folder)
    nx = len(problem.initial.mean)
    return np.array(run("./main", folder=folder).split(), dtype=float).reshape(-1, nx, nx)


@needs_compiler
@pytest.mark.parametrize(("seed", "prior"), [(0, 1.0), (1, 1e6), (2, 1e10), (3, 1e10)])
def test_the_exported_filter_is_the_batch_fit(seed, prior, tmp_path):
    problem, factors = random_fit(seed, prior)
    assert_agrees(covariances_in_c(problem, tmp_path), factors)


@needs_compiler
def test_a_covariance_that_the_caller_sets_in_c_is_used(tmp_path):
    widen = "for (int i = 0; i < GUIDANCE_NX * GUIDANCE_NX; ++i) filter.covariance[i] *= 100"
    assert_agrees(covariances_in_c(random_fit(1, 1.0)[0], tmp_path, widen), random_fit(1, 10.0)[1])


def test_an_exact_measurement_says_nothing_the_second_time():
    x = ca.SX.sym("x", 3)
    prior = np.array([[2.0, 0.3, 0.1], [0.3, 1.0, 0.7], [0.1, 0.7, 3.0]])
    for row in ([0.0, 1.0, 0.0], [0.3, -0.7, 0.11]):
        problem = ocp.Problem(
            ocp.Dynamics(x, next_state=x),
            ocp.Horizon(3.0, 3),
            initial=ocp.Gaussian(np.zeros(3), prior),
            navigation=ocp.Observation([ca.dot(ca.DM(row), x)] * 2, np.zeros((2, 2))),
        )
        once = prior - np.outer(prior @ row, prior @ row) / (row @ prior @ row)
        np.testing.assert_allclose(ocp.assess(problem, ocp.Guess()).error_covariances, [once] * 4, atol=1e-13)


def test_a_well_known_difference_of_two_wide_states_keeps_its_variance():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, next_state=[x[0] + u, x[1]]),
        ocp.Horizon(1.0, 1),
        initial=ocp.Gaussian([0, 0], 1e20 * np.eye(2)),
        cost=ocp.DeltaV(),
        navigation=ocp.Observation(x[0] - x[1], 1.0),
        constraints=ocp.DispersionBound(0.9, of=x[0] - x[1], at="final"),
    )
    found = ocp.assess(*flown(problem, np.zeros((1, 1)), np.array([[[-1.0, 1.0]]])))
    assert found.covariance(x[0] - x[1]).item() == pytest.approx(1.0, rel=1e-4)
    assert not found.passed


@pytest.mark.parametrize("method", [ocp.CovarianceSteering(), ocp.BeliefSpace()], ids=lambda each: type(each).__name__)
@pytest.mark.parametrize("prior", [1e3, 1e7])
def test_the_methods_design_with_precise_tracking_after_a_loose_start(method, prior):
    """The speed is known at once, so one burn takes out all of the final miss that the bound does not allow."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, [x[1], 0], impulse=[x[0], x[1] + u]),
        ocp.Horizon(10.0, 10),
        initial=ocp.Gaussian([0, 0], np.eye(2)),
        cost=ocp.DeltaV(0.99),
        navigation=ocp.Observation(x[0], 1 / prior),
        schedule=ocp.Schedule(burns=[], corrections=[4]),
        constraints=ocp.DispersionBound(0.1, of=x[0], at="final"),
    )
    assert ocp.solve(problem, method).cost == pytest.approx(2.5758 * (101**0.5 - 0.1) / 6, rel=2e-3)


def test_an_entry_that_holds_only_integration_error_spoils_no_other():
    covariance = np.array([[1e-40, 1e-17, 0.0], [1e-17, 4.0, 1.0], [0.0, 1.0, 1.0]])
    factor = factor_of(covariance)
    np.testing.assert_allclose(factor @ factor.T, covariance, atol=1e-15)


def test_too_many_uncertain_parameters_are_refused():
    x, p = ca.SX.sym("x"), ca.SX.sym("p", 251)
    dynamics = ocp.Dynamics(x, next_state=x + ca.sum1(p), parameters=p, parameter_values=np.zeros(251))
    with pytest.raises(ocp.InputError, match="at most 250 parameters, got 251"):
        ocp.Problem(dynamics, ocp.Horizon(1.0, 1), initial=[0.0], uncertain=ocp.Uncertain(p, 1.0))


def test_an_empty_entry_of_no_size_is_never_a_pivot():
    covariance = np.diag([0.0, 4.0])
    factor = factor_of(covariance, np.array([0.0, 2.0]))
    assert np.array_equal(factor @ factor.T, covariance)
