"""A keep-out that is small beside the dispersion."""

import warnings

import casadi as ca
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import ocp
from ocp.uncertainty import log_ball_probability, points_in_ball

X, U = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
MEAN, SIGMAS, RADIUS, TIME = np.array([100.0, 10.0]), np.array([160.0, 25.0]), 15.0, 1000.0
FORMS = {
    "norm": ca.norm_2(X[:2]) >= RADIUS,
    "squares": ca.sumsqr(X[:2] / RADIUS) >= 1,
    "scaled": 1 - ca.hypot(X[0], X[1]) / RADIUS <= 0,
}


def passing(relation, **changes):
    return ocp.Problem(
        ocp.Dynamics(X, U, ca.vertcat(X[2:], 0, 0), impulse=ca.vertcat(X[:2], X[2:] + U)),
        ocp.Horizon(TIME, 2),
        initial=ocp.Gaussian([*MEAN, 0, 0], np.diag([*SIGMAS, 0, 0]) ** 2),
        cost=ocp.DeltaV(),
        constraints=ocp.Chance(relation, risk=1e-6, **{"at": "final"} | changes),
        schedule=ocp.Schedule(burns=[0], corrections=[]),
    )


def true_risk(mean):
    def chord(y):
        half = (RADIUS**2 - y**2) ** 0.5
        return stats.norm.pdf(y, mean[1], SIGMAS[1]) * np.diff(stats.norm.cdf([-half, half], mean[0], SIGMAS[0]))[0]

    return integrate.quad(chord, -RADIUS, RADIUS, epsabs=0)[0]


@pytest.fixture(scope="module")
def least_shift():
    limit = {"type": "eq", "fun": lambda shift: np.log(true_risk(MEAN + shift) / 1e-6)}
    return optimize.minimize(np.linalg.norm, [0.0, 100.0], constraints=limit).fun


@pytest.mark.parametrize(
    ("form", "method"), [*((form, ocp.CovarianceSteering) for form in FORMS), ("norm", ocp.BeliefSpace)]
)
def test_the_burn_is_the_least_for_the_true_risk(form, method, least_shift):
    with warnings.catch_warnings(action="error", category=UserWarning):
        design = ocp.solve(passing(FORMS[form]), method())
    assert 0.8e-6 < true_risk(design.states[-1, :2]) < 1.01e-6
    assert design.delta_v * TIME == pytest.approx(least_shift, rel=0.01)


def test_the_samples_agree():
    problem = passing(FORMS["norm"])
    result = ocp.monte_carlo(problem, ocp.solve(problem, ocp.CovarianceSteering()))
    assert result.verdict == "passed" and result.findings[0].sampled == pytest.approx(1e-6, rel=0.5)


def test_where_a_tangent_plane_is_kept_its_price_is_named():
    with pytest.warns(UserWarning, match="over-designs it: where that binds, the true risk is"):
        ocp.solve(passing([FORMS["norm"], X[0] <= 1e5]), ocp.BeliefSpace())


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize(("sigma", "distance"), [(0.02, 1.1), (1.0, 0.0), (1.0, 7.0), (300.0, 900.0)])
def test_a_round_dispersion_has_the_noncentral_chi_square_risk(size, sigma, distance):
    mean, covariance = np.full(size, distance / size**0.5), sigma**2 * np.eye(size)
    exact = stats.ncx2.cdf(sigma**-2, size, max(distance / sigma, 1e-9) ** 2)
    assert np.exp(log_ball_probability(mean, covariance, 1.0)) == pytest.approx(exact, rel=1e-6)
    uniforms = np.random.default_rng(0).random((20_000, size))
    assert np.exp(points_in_ball(mean[None], covariance[None], 1.0, uniforms)[1]).mean() == pytest.approx(
        exact, rel=0.1
    )
