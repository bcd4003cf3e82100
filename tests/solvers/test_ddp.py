"""The DDP solver on problems that have nothing to do with beliefs."""

import casadi as ca
import numpy as np
import pytest

from ocp.solvers._ddp import ControlProblem, DdpSettings, solve_ddp
from ocp.solvers._ddp_sweeps import StageDynamics, Terms, damped_inverse
from ocp.solvers._status import Status

X, U, DATA = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("data")
Z, STEPS = ca.vertcat(X, U), 20
PENDULUM = ca.vertcat(X[0] + DATA * X[1], X[1] + DATA * (U - ca.sin(X[0])))


def problem(following, cost, rows, final_cost, final_rows, hold=1):
    """`rows` are inequalities and `final_rows` equalities."""
    costate = ca.SX.sym("costate", 2)
    derivatives = [ca.jacobian(following, Z), ca.hessian(ca.dot(costate, following), Z)[0]]
    transition = StageDynamics(
        ca.Function("f", [Z, DATA], [following]), ca.Function("d", [Z, DATA, costate], derivatives)
    )
    running = Terms(ca.Function("l", [Z, DATA], [cost, rows]), np.zeros(rows.numel(), dtype=bool))
    final = Terms(ca.Function("m", [X, DATA], [final_cost, final_rows]), np.ones(final_rows.numel(), dtype=bool))
    lengths, start = np.full((STEPS + 1, 1), 0.2), np.array([1.0, 0.0])
    terms = [running] * STEPS + [final]
    return ControlProblem(
        [transition] * STEPS, lengths, terms, [lengths], start, np.zeros((STEPS, 1)), np.ones(1), hold
    )


def test_it_finds_the_linear_quadratic_regulator():
    A, B, nothing = np.array([[1.0, 0.2], [0.1, 1.0]]), np.array([[0.0], [0.2]]), ca.SX(0, 1)
    result = solve_ddp(problem(A @ X + B @ U, ca.sumsqr(Z), nothing, ca.sumsqr(X), nothing), DdpSettings(1e-12))
    assert result.status is Status.OPTIMAL
    S = np.eye(2)
    for k in reversed(range(STEPS)):
        K = -np.linalg.solve(1 + B.T @ S @ B, B.T @ S @ A)
        S = np.eye(2) + A.T @ S @ (A + B @ K)
        assert result.controls[k] == pytest.approx(K @ result.states[k], abs=1e-7)


@pytest.mark.parametrize("hold", [1, 4])
def test_it_agrees_with_ipopt_under_constraints(hold):
    result = solve_ddp(problem(PENDULUM, DATA * U**2, U**2 - 0.3, ca.SX(0), X, hold), DdpSettings(1e-9))
    controls, x = ca.SX.sym("controls", STEPS // hold), ca.SX([1.0, 0.0])
    for k in range(STEPS):
        x = ca.Function("f", [X, U, DATA], [PENDULUM])(x, controls[k // hold], 0.2)
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11}}
    solver = ca.nlpsol("solver", "ipopt", {"x": controls, "f": ca.sumsqr(controls), "g": x}, quiet)
    expected = solver(lbx=-(0.3**0.5), ubx=0.3**0.5, lbg=0, ubg=0)["x"].full().repeat(hold, axis=0)
    assert result.status is Status.OPTIMAL
    assert np.abs(expected).max() == pytest.approx(0.3**0.5)
    assert result.controls == pytest.approx(expected, abs=1e-5)


def test_no_failure_looks_like_success():
    def status(rows, **settings):
        return solve_ddp(problem(PENDULUM, DATA * U**2, rows, ca.SX(0), X), DdpSettings(**settings)).status

    assert status(ca.vertcat(U + 1, 1 - U)) is Status.INFEASIBLE
    assert status(U**2 - 0.3, max_iterations=3) is Status.FAILED
    assert status(ca.log(U - 1)) is Status.FAILED


def test_a_stall_is_no_optimum():
    """The cost's slope points the wrong way, so no step is ever accepted."""
    nothing = ca.SX(0, 1)
    deceptive = U - 2e-9 * ca.floor(1e9 * U)
    result = solve_ddp(problem(PENDULUM, deceptive, nothing, ca.SX(0), nothing), DdpSettings(max_iterations=200))
    assert result.status is Status.FAILED


@pytest.mark.parametrize("curvatures", [[2.0, 1e-3], [2.0, 0.0], [2.0, -3.0]])
def test_the_step_descends_and_stays_in_the_trust_region(curvatures):
    inverse = damped_inverse(np.diag(curvatures), np.ones(2), 0.1)
    assert np.linalg.eigvalsh(inverse).min() > 0
    assert np.linalg.norm(inverse @ np.ones(2)) == pytest.approx(0.1, rel=1e-3)
