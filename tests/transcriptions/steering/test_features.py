"""Modelling features under feedback, each confirmed by sampling."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pyomo.kernel as pmo
import pytest
from scipy.stats import norm
from support import cart

import ocp
from ocp.solvers._status import Status
from ocp.solvers.conic._model import ConicResult
from ocp.transcriptions.steering import _solve

STEERING = ocp.CovarianceSteering()
SHORT = ocp.Horizon(10.0, 20)


def flown(problem, method=STEERING, guess=None, samples=4000):
    design = ocp.solve(problem, method, guess=guess)
    result = ocp.monte_carlo(problem, design, samples)
    assert result.passed, str(result)
    predicted, sampled = (np.diagonal(c[1:], axis1=1, axis2=2) for c in (design.covariances, result.covariances))
    np.testing.assert_allclose(sampled, predicted, rtol=0.15, atol=1e-3 * predicted.max(axis=0).min())
    return design, result


def test_an_active_chance_constraint_is_broken_at_its_stated_rate():
    problem = cart(horizon=SHORT, constraints=lambda x, u: [ocp.Chance(x[1] <= 0.135, risk=0.05, name="speed")])
    _, result = flown(problem, samples=20_000)
    assert result.finding("speed").sampled == pytest.approx(0.05, abs=0.008)


def test_a_joint_risk_is_shared_between_its_rows():
    problem = cart(horizon=SHORT, constraints=lambda x, u: ocp.Chance([x[1] <= 0.14, u <= 0.15], risk=0.1))
    design, _ = flown(problem)
    speed = design.states[:, 1] + norm.ppf(0.95) * design.covariances[:, 1, 1] ** 0.5
    push = design.controls[:, 0] + norm.ppf(0.95) * design.control_covariances[:, 0, 0] ** 0.5
    assert (speed.max(), push.max()) == pytest.approx((0.14, 0.15), rel=2e-3)


def test_sparse_nonlinear_observations_cost_more_than_perfect_knowledge():
    def beacon(x, u):
        return ocp.Observation(ca.sqrt((x[0] + 3) ** 2 + 1), noise=0.004, at=range(0, 21, 2))

    sparse, _ = flown(cart(horizon=SHORT, navigation=beacon))
    perfect, _ = flown(cart(horizon=SHORT, navigation=None))
    assert sparse.cost > 1.01 * perfect.cost


def test_path_bounds_are_met_and_active():
    def bounds(x, u):
        return [
            ocp.CovarianceBound([[0.06**2]], of=x[0], at=range(8, 20)),
            ocp.DispersionBound(0.025, of=x[1], at=[15]),
        ]

    design, _ = flown(cart(horizon=SHORT, constraints=bounds))
    assert design.covariances[8:20, 0, 0].max() == pytest.approx(0.06**2, rel=5e-3)
    assert design.covariances[15, 1, 1] <= 0.025**2


def test_uncertain_mass_is_an_ordinary_state():
    x, thrust = ca.SX.sym("x", 5), ca.SX.sym("thrust", 2)
    problem = ocp.Problem(
        ocp.Dynamics(x, thrust, ca.vertcat(x[2:4], thrust / x[4], -ca.norm_2(thrust) / 2000)),
        ocp.Horizon(600.0, 15),
        initial=ocp.Gaussian([0, 0, 0, 0, 500], np.diag([5, 5, 0.02, 0.02, 10]) ** 2),
        target=[3000, 1000, 0, 0, None],
        cost=ocp.DeltaV(),
        constraints=[
            ocp.ControlLimit(50.0, risk=0.01),
            ocp.CovarianceBound(np.diag([5, 5, 0.2, 0.2]) ** 2, of=x[:4], at="final"),
        ],
        navigation=ocp.Observation(x[:4], np.diag([1, 1, 0.01, 0.01])),
    )
    design, _ = flown(problem)
    assert design.states[-1, 4] == pytest.approx(500 - design.delta_v / 2000, abs=1e-3)
    assert design.details["error_covariances"][-1, 4, 4] < 1.0  # the filter learns the mass from the burns


def test_a_free_final_time_balances_time_against_effort():
    # With effort 12 / T^3 and a price of 36 on time, the best T is 1.
    problem = cart(
        horizon=ocp.Horizon(1.5, 20, duration_bounds=(0.2, 5.0)),
        cost=lambda x, u: [ocp.RunningCost(u**2 + 36)],
        constraints=[],
    )
    slow = ocp.solve(replace(problem, horizon=ocp.Horizon(1.5, 20)), ocp.MultipleShooting())
    design, _ = flown(problem, guess=slow)
    assert design.times[-1] == pytest.approx(1.0, abs=0.02)


def test_time_dependence_free_boundaries_and_a_nonlinear_final_constraint():
    x, u, t = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("t")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, [x[1], (1 + 0.1 * t) * u - 0.3 * ca.sin(x[0])], noise=[0, 0.003], time=t),
        ocp.Horizon(times=4 * np.linspace(0, 1, 16) ** 1.3),
        initial=ocp.Gaussian([None, 0], 1e-4 * np.eye(2)),
        target=ocp.Gaussian([None, None], 1e-4 * np.eye(2)),
        cost=[ocp.Quadratic(control=1.0), ocp.FinalCost((x[1] - 0.2) ** 2)],
        constraints=[ocp.Constraint(x[0] <= 0.1, at="initial"), ocp.Constraint(ca.sumsqr(x) == 1, at="final")],
    )
    guess = ocp.Guess([[0, 0], [1, 0.2]])
    design, _ = flown(problem, guess=guess)
    nominal = ocp.solve(problem, ocp.MultipleShooting(), guess=guess)
    np.testing.assert_allclose(design.states, nominal.states, atol=0.02)


def test_a_burn_is_throttled_when_its_own_error_would_break_the_bound():
    problem = cart(
        horizon=SHORT,
        target=ocp.Gaussian([1, 0], np.diag([0.05, 0.012]) ** 2),
        execution=ocp.Gates(proportional_magnitude=0.15),
    )
    design, _ = flown(problem)
    assert abs(design.controls[-1, 0]) < 0.7 * abs(design.details["reference_controls"][-1, 0])


def test_the_hook_adds_pyomo_constraints():
    def extra(block, variables):
        block.waypoint = pmo.constraint(variables.states[10, 0] >= 0.6)
        block.spread = pmo.constraint(variables.covariances[10, 0, 0] <= 0.05**2)
        block.gentle = pmo.conic.quadratic.as_domain(r=0.15, x=list(variables.controls[:2, 0]))

    design, _ = flown(cart(horizon=SHORT), ocp.CovarianceSteering(extra_constraints=extra))
    assert design.states[10, 0] == pytest.approx(0.6, abs=1e-5)
    assert design.covariances[10, 0, 0] == pytest.approx(0.05**2, rel=1e-3)
    assert np.linalg.norm(design.controls[:2]) == pytest.approx(0.15, abs=1e-5)


def test_a_contradictory_hook_fails_clearly():
    def extra(block, variables):
        block.impossible = pmo.constraint(variables.states[0, 0] >= 1)

    with pytest.raises(ocp.SolveError, match="Infeasible"):
        ocp.solve(cart(horizon=SHORT), ocp.CovarianceSteering(extra_constraints=extra))


def test_a_failed_subproblem_is_a_rejected_step(monkeypatch):
    calls, real = [], _solve.solve_conic

    def flaky(name, model, settings):
        calls.append(name)
        return ConicResult(Status.FAILED, "stalled", np.zeros(0), 0) if len(calls) <= 2 else real(name, model, settings)

    monkeypatch.setattr(_solve, "solve_conic", flaky)
    design = ocp.solve(cart(horizon=SHORT), STEERING)
    assert [step.accepted for step in design.history[-design.iterations :]][:3] == [False, False, True]


def test_running_out_of_iterations_is_no_success():
    with pytest.raises(ocp.SolveError, match="did not converge in 1 iterations") as caught:
        ocp.solve(cart(horizon=SHORT), ocp.CovarianceSteering(max_iterations=1))
    assert not caught.value.design.converged


def test_a_bound_below_the_noise_floor_is_explained():
    problem = cart(horizon=SHORT, navigation=None, target=ocp.Gaussian([1, 0], np.diag([0.05, 0.001]) ** 2))
    # The last segment alone adds 0.01^2 * 0.5 to the speed's variance.
    with pytest.raises(ocp.InfeasibleError, match=r"50 times the bound in variance.*process noise \(100 %"):
        ocp.solve(problem, STEERING)


def test_a_chance_constraint_out_of_reach_is_named():
    problem = cart(horizon=SHORT, constraints=lambda x, u: ocp.Chance(x[0] >= -0.05, risk=0.01, name="wall"))
    with pytest.raises(ocp.SolveError, match=r"wall \(risk\) is violated"):
        ocp.solve(problem, STEERING)


def test_what_it_cannot_honour_is_refused_by_name():
    problem = cart(horizon=ocp.Horizon(10.0, 10, start_bounds=(0.0, 1.0)))
    with pytest.raises(ocp.UnsupportedError, match=r"a free start.*MultipleShooting"):
        ocp.solve(problem, STEERING)


@pytest.mark.parametrize(("x", "revolutions"), [(0.8234, 1), (0.823383959653906, 3)], ids=["once", "three times"])
def test_an_unstable_orbit_is_kept_with_corrections_alone(x, revolutions):
    system = ocp.models.CR3BP()
    orbit, dynamics = (
        system.periodic_orbit([x, 0, 0.010388134109586, 0, 0.128105259453086, 0]),
        system.dynamics(impulsive=True),
    )
    sigmas = np.diag([10 * system.km] * 3 + [0.1 * system.m_s] * 3)
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(revolutions * orbit.period, 8 * revolutions),
        initial=ocp.Gaussian(orbit.state, sigmas**2),
        target=ocp.Gaussian(orbit.state, (3 * sigmas) ** 2),
        cost=ocp.DeltaV(),
        navigation=ocp.Observation(dynamics.state, sigmas / 10),
    )
    design, _ = flown(problem, guess=ocp.Guess(orbit.at))
    assert design.delta_v < 1e-2 * design.delta_v_bound
    assert design.iterations < 15
