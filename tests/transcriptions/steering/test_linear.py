"""Covariance steering on linear systems, where the answers can be worked out apart."""

import casadi as ca
import numpy as np
import pytest
from scipy.stats import chi2, norm
from support import cart, replay

import ocp

STEERING = ocp.CovarianceSteering()


@pytest.fixture(scope="module")
def design():
    return ocp.solve(cart(), STEERING)


def test_the_design_keeps_its_promises_when_replayed(design):
    def rate(x, u):
        return np.array([x[1], u[0]]), np.array([[0.0, 1.0], [0.0, 0.0]])

    defect, states, commands = replay(
        rate, vars(design), np.array([[0], [0.01]]), np.diag([0.1, 0.01]) ** 2, np.diag([0.01, 0.005]) ** 2
    )
    assert defect < 1e-7
    np.testing.assert_allclose(design.covariances, states, rtol=1e-7, atol=1e-12)
    assert 0.99 < np.linalg.eigvalsh(states[-1])[-1] / 0.05**2 <= 1.001
    margins = chi2.ppf(0.99, 1) ** 0.5 * commands[:, 0] ** 0.5
    assert (np.abs(design.controls) + margins).max() <= 0.2 * (1 + 1e-4)
    assert (design.states[:, 1] + norm.ppf(0.99) * states[:, 1, 1] ** 0.5).max() <= 0.2 * (1 + 1e-4)
    assert design.delta_v_bound == pytest.approx(0.25 * (np.abs(design.controls) + margins).sum(), rel=1e-7)


@pytest.mark.parametrize(("length", "time", "kind"), [(1e3, 1, ca.SX), (1e-3, 1 / 60, ca.MX), (1e7, 1e4, ca.SX)])
def test_units_do_not_change_the_design(design, length, time, kind):
    other = ocp.solve(cart(length, time, kind), STEERING)
    assert other.cost * time / length == pytest.approx(design.cost, rel=1e-5)
    np.testing.assert_allclose(other.controls * time**2 / length, design.controls, atol=1e-4)
    gains = other.gains * [time**2, time]
    np.testing.assert_allclose(gains, design.gains, atol=1e-2 * np.abs(design.gains).max())


@pytest.mark.parametrize("observed", [False, True])
def test_a_quadratic_cost_gives_the_riccati_gains(observed):
    A, B = np.array([[1.0, 0.1, 0], [-0.2, 1.05, 0.1], [0, 0, 0.9]]), np.array([[0, 0.02], [0.1, 0], [0.05, 0.1]])
    Q, R, F = np.diag([1.0, 0.5, 0.1]), np.array([[0.3, 0.1], [0.1, 2.0]]), np.diag([5.0, 1.0, 1.0])
    x, u, start = ca.SX.sym("x", 3), ca.SX.sym("u", 2), np.array([1.0, -0.5, 0.2])
    problem = ocp.Problem(
        ocp.Dynamics(x, u, next_state=A @ x + B @ u, noise=0.05 * np.eye(3)),
        ocp.Horizon(15, 15),
        initial=ocp.Estimate(start, error=0.02 * np.eye(3), spread=0.04 * np.eye(3)),
        cost=ocp.Quadratic(state=Q, control=R, final=F),
        navigation=ocp.Observation(x[:2], 0.05 * np.eye(2)) if observed else None,
    )
    design = ocp.solve(problem, ocp.CovarianceSteering(tolerance=1e-7))
    S, gains, noise_cost = F, [], 0.0
    for _ in range(15):
        gains.insert(0, -np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A))
        noise_cost += 0.05**2 * np.trace(S)
        S = Q + A.T @ S @ (A + B @ gains[0])
    np.testing.assert_allclose(design.gains, gains, atol=2e-3)
    np.testing.assert_allclose(design.controls, (np.array(gains) @ design.states[:-1, :, None])[..., 0], atol=1e-3)
    if not observed:
        assert design.cost == pytest.approx(start @ S @ start + 0.06 * np.trace(S) + noise_cost, rel=1e-6)


def test_one_step_variance_steering_has_its_closed_form():
    # x+ = (1 + K) x + w: the least |K| that brings the variance from 1 to 0.25, with Var[w] = 0.09.
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, next_state=x + u, noise=0.3),
        ocp.Horizon(1, 1),
        initial=ocp.Gaussian([0], [[1.0]]),
        target=ocp.Gaussian([2], [[0.25]]),
        cost=ocp.DeltaV(0.9),
    )
    design = ocp.solve(problem, STEERING)
    assert design.gains.item() == pytest.approx(-0.6, abs=1e-3)
    assert design.delta_v_bound == pytest.approx(2 + 0.6 * norm.ppf(0.95), rel=1e-3)


def test_a_problem_with_no_uncertainty_gives_the_nominal_optimum():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, [x[1], u]),
        ocp.Horizon(10, 20),
        initial=[0, 0],
        target=[0.9, 0],
        cost=ocp.DeltaV(),
        constraints=ocp.ControlLimit(0.1, risk=0.01),
    )
    assert ocp.solve(problem, STEERING).delta_v_bound == pytest.approx(0.2, rel=1e-3)


def test_station_keeping_needs_no_nominal_control():
    problem = cart(target=ocp.Gaussian([0, 0], np.diag([0.05, 0.05]) ** 2))
    design = ocp.solve(problem, STEERING)
    assert design.delta_v < 1e-4 * design.delta_v_bound
    assert ocp.monte_carlo(problem, design, 2000).passed


@pytest.mark.parametrize("seed", range(12))
def test_random_feasible_problems_solve_and_verify(seed):
    """Feasible by construction: the bounds leave room around a regulator's own closed loop."""
    random = np.random.default_rng(seed)
    nx, steps = random.integers(1, 5), random.integers(6, 14)
    nu = random.integers(1, nx + 1)
    A, B = np.eye(nx) + 0.2 * random.normal(size=(nx, nx)), random.normal(size=(nx, nu))
    G, start = 0.02 * random.normal(size=(nx, random.integers(1, nx + 1))), random.normal(size=nx)
    S, gains = np.eye(nx), []
    for _ in range(steps):
        gains.insert(0, -np.linalg.solve(np.eye(nu) + B.T @ S @ B, B.T @ S @ A))
        S = np.eye(nx) + A.T @ S @ (A + B @ gains[0])
    mean, P, peak = start, 0.01 * np.eye(nx), 0.0
    for K in gains:
        peak = max(peak, np.linalg.norm(K @ mean) + 4 * np.trace(K @ P @ K.T) ** 0.5)
        mean, P = (A + B @ K) @ mean, (A + B @ K) @ P @ (A + B @ K).T + G @ G.T
    unit = 10.0 ** random.uniform(-3, 3, nx)
    x, u = ca.SX.sym("x", nx), ca.SX.sym("u", nu)
    problem = ocp.Problem(
        ocp.Dynamics(x, u, next_state=unit * (A @ (x / unit) + B @ u), noise=unit[:, None] * G),
        ocp.Horizon(steps, steps),
        initial=ocp.Gaussian(unit * start, np.diag(0.01 * unit**2)),
        target=ocp.Gaussian(unit * mean, np.outer(unit, unit) * (1.5 * P + 1e-5 * np.eye(nx))),
        cost=ocp.DeltaV() if seed % 2 else ocp.Quadratic(control=1.0),
        constraints=ocp.ControlLimit(1.2 * peak, risk=0.01),
    )
    design = ocp.solve(problem, STEERING)
    assert np.linalg.eigvalsh(design.covariances / np.outer(unit, unit)).min() > -1e-12
    assert ocp.monte_carlo(problem, design, 1000, seed).passed
