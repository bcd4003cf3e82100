"""Designs that must not pass, and what the judge says of them."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.stats import norm
from support import cart

import ocp

GRID = ocp.Horizon(10.0, 10)


def pushed(push=0.0, **changes):
    problem = cart(horizon=GRID, cost=ocp.Quadratic(control=1), constraints=[], **changes)
    dynamics = problem.dynamics
    return replace(problem, dynamics=replace(dynamics, rhs=dynamics.rhs + ca.DM([0, push])))


def uncorrected(problem):
    return ocp.solve(problem, ocp.MultipleShooting())


@pytest.mark.parametrize(
    "other",
    [
        {"target": ocp.Gaussian([50, 0], 0.05**2 * np.eye(2))},
        {"target": [1.2, None]},
        {"initial": ocp.Gaussian([50, 0], np.diag([0.1, 0.01]) ** 2)},
        {"push": 0.05},
    ],
)
def test_missing_the_target_fails(other):
    design = ocp.solve(pushed(), ocp.CovarianceSteering())
    assert ocp.monte_carlo(pushed(), design, 2000).finding("target").verdict == "met"
    result = ocp.monte_carlo(pushed(**other), design, 2000)
    assert result.finding("target").verdict == "violated"
    assert not result.passed


def test_a_bound_is_on_the_spread_about_the_target():
    design = ocp.solve(pushed(), ocp.CovarianceSteering())
    moved = pushed(target=ocp.Gaussian([1.04, 0], 0.05**2 * np.eye(2)))
    expected = np.linalg.eigvalsh(design.covariances[-1] + np.diag([0.04**2, 0]))[-1] / 0.05**2
    assert ocp.monte_carlo(moved, design).finding("final covariance").sampled == pytest.approx(expected, rel=0.04)


def test_the_filter_is_not_told_the_truth():
    """A separate NumPy simulation misses by 0.628; by 0.324 if the filter knows the push."""
    ranging = {"navigation": lambda x, u: ocp.Observation(x[0], 0.02)}
    design = ocp.solve(pushed(**ranging), ocp.CovarianceSteering())
    result = ocp.monte_carlo(pushed(**ranging), design, truth=pushed(0.05, **ranging))
    assert result.means[-1, 0] - 1 == pytest.approx(0.628, abs=0.01)
    assert result.filter_is_consistent is False
    assert "the truth has" in result.cause
    assert ocp.monte_carlo(pushed(0.05, **ranging), design).means[-1, 0] - 1 == pytest.approx(0.324, abs=0.01)


def test_a_world_with_noisier_sensors_makes_the_filter_overconfident():
    design = ocp.solve(pushed(), ocp.CovarianceSteering())
    noisy = pushed(navigation=lambda x, u: ocp.Observation(x, np.diag([0.03, 0.015])))
    assert ocp.monte_carlo(pushed(), design).filter_errors[:-1] == pytest.approx(1, abs=0.05)
    assert ocp.monte_carlo(pushed(), design, truth=noisy).filter_errors[:-1].min() > 4
    with pytest.raises(ocp.InputError, match="truth: expected the problem's navigation"):
        ocp.monte_carlo(pushed(), design, truth=pushed(navigation=None))


def test_noise_passes_through_the_dynamics_within_a_segment():
    """y(1) is the integral of a Brownian motion's square, with mean 1/2 and variance 1/3."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    dynamics = ocp.Dynamics(x, u, [u, x[0] ** 2], noise=[[1.0], [0.0]])
    problem = ocp.Problem(dynamics, ocp.Horizon(1.0, 1), initial=[0, 0], cost=ocp.DeltaV())
    result = ocp.monte_carlo(problem, uncorrected(problem), 20_000)
    assert result.means[-1, 1] == pytest.approx(1 / 2, rel=0.04)
    assert result.covariances[-1, 1, 1] == pytest.approx(1 / 3, rel=0.12)


def test_noise_that_grows_with_the_state_gives_the_lognormal():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    problem = ocp.Problem(ocp.Dynamics(x, u, u, noise=0.5 * x), ocp.Horizon(1.0, 1), initial=[1], cost=ocp.DeltaV())
    finals = ocp.monte_carlo(problem, uncorrected(problem), 20_000).final_states
    assert np.median(finals) == pytest.approx(np.exp(-(0.5**2) / 2), rel=0.02)


@pytest.mark.parametrize(
    ("bearing", "factor", "angles"),
    [
        (lambda r: ca.atan2(r[1], r[0]), 1, ()),
        (lambda r: 0.3 - ca.atan2(r[1], r[0]), 1, ()),
        (lambda r: np.degrees(1) * ca.atan2(r[1], r[0]) + 2, np.degrees(1), ()),
        (lambda r: ca.fmod(ca.atan2(-r[1], -r[0]) + 2 * np.pi, 2 * np.pi), 1, [1]),
    ],
)
def test_a_bearing_at_its_jump(bearing, factor, angles):
    s, a = ca.SX.sym("s", 4), ca.SX.sym("a", 2)
    problem = ocp.Problem(
        ocp.Dynamics(s, a, ca.vertcat(s[2:], a)),
        ocp.Horizon(100, 10),
        initial=ocp.Gaussian([-100, 0, 0, 0], np.diag([1, 1, 0.01, 0.01]) ** 2),
        target=ocp.Gaussian([-20, 0, 0, 0], np.diag([0.5, 0.5, 0.05, 0.05]) ** 2),
        cost=ocp.DeltaV(),
        navigation=ocp.Observation([ca.norm_2(s[:2]), bearing(s)], np.diag([0.1, 1e-3 * factor]), angles=angles),
    )
    result = ocp.monte_carlo(problem, ocp.solve(problem, ocp.CovarianceSteering()), 4000)
    assert result.covariances[-1, 1, 1] ** 0.5 == pytest.approx(0.5, rel=0.06)


@pytest.mark.parametrize(
    ("filter", "is_consistent"), [("extended", False), ("linearised", True), ("underweighted", True)]
)
def test_a_precise_range_across_a_wide_dispersion(filter, is_consistent):
    s, a = ca.SX.sym("s", 4), ca.SX.sym("a", 2)
    problem = ocp.Problem(
        ocp.Dynamics(s, a, ca.vertcat(s[2:], a)),
        ocp.Horizon(10, 10),
        initial=ocp.Gaussian([10, -5, 0, 1], np.diag([0.1, 0.3, 0.001, 0.001]) ** 2),
        cost=ocp.DeltaV(),
        navigation=ocp.Observation(ca.norm_2(s[:2]), 1e-3, at=range(1, 10)),
        filter=filter,
    )
    design = ocp.solve(problem, ocp.LinearTargeting(of=s[:2]))
    assert ocp.monte_carlo(problem, design, 4000).filter_is_consistent is is_consistent


def test_a_path_constraint_is_judged_between_its_nodes():
    """A throw peaks at 0.125 in mid-segment, and is at zero at both nodes."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, [x[1], u - 1]),
        ocp.Horizon(1.0, 1),
        initial=ocp.Gaussian([0, 0.5], np.diag([0.02, 0]) ** 2),
        cost=ocp.DeltaV(),
        constraints=[ocp.Chance(x[0] <= 0.145, 0.01, name="roof"), ocp.DispersionBound(0.04, of=x[0], name="spread")],
    )
    result = ocp.monte_carlo(problem, uncorrected(problem))
    assert result.finding("roof").sampled == 0
    assert result.finding("roof").between == pytest.approx(norm.sf(1), abs=0.01)
    assert result.finding("spread").between == pytest.approx(0.25, rel=0.05)
    assert "between nodes" in str(result)


def test_too_few_samples_are_named():
    problem = cart(horizon=GRID, constraints=lambda x, u: ocp.Chance(x[1] <= 1, 1e-6, at="final", name="rare"))
    result = ocp.monte_carlo(problem, ocp.solve(problem, ocp.CovarianceSteering()), 2000)
    assert result.finding("rare").samples_needed == pytest.approx(-np.log(0.005) / 1e-6, rel=1e-5)
    assert "Too few samples for rare" in str(result)


def test_a_dispersion_interval_covers_heavy_tails():
    """The cube of a standard normal has a variance of 15."""
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    bound = ocp.DispersionBound(15**0.5, of=x**3, at="final", name="cube")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, u),
        ocp.Horizon(1.0, 1),
        initial=ocp.Gaussian([0], [[1]]),
        cost=ocp.DeltaV(),
        constraints=bound,
    )
    design = uncorrected(problem)
    verdicts = {ocp.monte_carlo(problem, design, 4000, seed).finding("cube").verdict for seed in range(30)}
    assert verdicts == {"consistent"}


def test_saturation_is_named_as_the_cause():
    design = ocp.solve(pushed(), ocp.CovarianceSteering())
    clipped = replace(pushed(), constraints=ocp.ControlLimit(0.03, saturate=True))
    assert ocp.monte_carlo(clipped, design, 2000).cause.startswith("saturation")
