"""The closed-loop analysis against closed forms and against sampling."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from analysis_support import drifting, gains_for, with_gains
from scipy.stats import maxwell

import ocp
from ocp.analysis._execution import averaged_covariance, execution_covariances

ROLES = ["estimated", "considered", "ignored"]


def walker(segments=4, **changes):
    """x+ = x + u + w, with a unit variance at the start and in each step."""
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    arguments = {"initial": ocp.Gaussian([0.0], [[1.0]]), "cost": ocp.DeltaV()}
    arguments |= {name: value(x) if callable(value) else value for name, value in changes.items()}
    dynamics = ocp.Dynamics(x, u, next_state=x + u, noise=[[1.0]])
    return ocp.Problem(dynamics, ocp.Horizon(float(segments), segments), **arguments)


def deadbeat(problem):
    return ocp.assess(problem, with_gains(problem, -np.ones((4, 1, 1))))


def assert_predicted_as_sampled(problem, design):
    predicted, sampled = ocp.assess(problem, design).covariances, ocp.monte_carlo(problem, design, 40_000).covariances
    sigmas = np.sqrt(np.diagonal(predicted, axis1=1, axis2=2))
    assert np.abs((sampled - predicted) / (sigmas[:, :, None] * sigmas[:, None, :])).max() < 0.035


def test_a_guess_flies_open_loop():
    assessment = ocp.assess(walker(), ocp.Guess())
    assert assessment.covariances.ravel() == pytest.approx([1, 2, 3, 4, 5])
    assert not assessment.control_covariances.any()


def test_gains_act_only_at_the_corrections():
    assessment = deadbeat(walker(schedule=ocp.Schedule(corrections=[2])))
    assert assessment.covariances.ravel() == pytest.approx([1, 2, 3, 1, 2])
    assert assessment.control_covariances.ravel() == pytest.approx([0, 0, 3, 0])


@pytest.mark.parametrize(("cutoff", "unseen"), [(0.0, 0), (0.5, 1), (1.0, 1), (2.0, 2), (3.0, 3), (3.5, 4)])
def test_a_correction_removes_only_what_happened_before_its_cutoff(cutoff, unseen):
    schedule = ocp.Schedule(corrections=[3], cutoff=cutoff)
    assessment = deadbeat(walker(schedule=schedule, navigation=lambda x: ocp.Observation(x, 1e-6)))
    assert assessment.covariances[-1].item() == pytest.approx(unseen + 1)
    assert assessment.error_covariances[-1].item() == pytest.approx(0, abs=1e-9)


def test_the_filter_follows_the_riccati_equation():
    prior, expected = 1.0, []
    for _ in range(5):
        expected.append(prior * 4 / (prior + 4))
        prior = expected[-1] + 1
    assessment = deadbeat(walker(navigation=lambda x: ocp.Observation(x, 2.0)))
    assert assessment.error_covariances.ravel() == pytest.approx(expected)


def test_a_correction_has_its_own_execution_error_and_other_nodes_have_none():
    execution = ocp.Gates(fixed_magnitude=0.5, proportional_magnitude=0.1)
    assessment = deadbeat(walker(schedule=ocp.Schedule(burns=[], corrections=[2]), execution=execution))
    assert assessment.covariances.ravel() == pytest.approx([1, 2, 3, 1.28, 2.28])


@pytest.mark.parametrize(("role", "gain"), [("considered", 1 / 6), ("ignored", 1 / 2), ("estimated", 1 / 6)])
def test_one_biased_reading_gives_the_textbook_error(role, gain):
    x, u, bias = map(ca.SX.sym, "xub")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, next_state=x + u, parameters=bias, parameter_values=0.0),
        ocp.Horizon(1.0, 1),
        initial=ocp.Gaussian([0.0], [[1.0]]),
        cost=ocp.DeltaV(),
        navigation=ocp.Observation(x + bias, 1.0, at="initial"),
        uncertain=[ocp.Uncertain(bias, 2.0, role=role)],
    )
    assessment = ocp.assess(problem, ocp.Guess())
    assert assessment.error_covariances[0].item() == pytest.approx((1 - gain) ** 2 + 5 * gain**2)
    assert assessment.parameter_errors["b"][0].item() ** 2 == pytest.approx(4 - 16 / 6 * (role == "estimated"))


def test_a_gauss_markov_rate_spreads_as_its_integral():
    x, u, rate = map(ca.SX.sym, "xuq")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, u + rate, parameters=rate, parameter_values=0.0),
        ocp.Horizon(6.0, 3),
        initial=[0.0],
        cost=ocp.DeltaV(),
        uncertain=[ocp.Uncertain(rate, 0.3, correlation_time=2.0)],
    )
    ages = np.arange(4.0)
    expected = 2 * (0.3 * 2.0) ** 2 * (ages - 1 + np.exp(-ages))
    assert ocp.assess(problem, ocp.Guess()).covariances.ravel() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("correlation_time", [None, 3.0])
@pytest.mark.parametrize("role", ROLES)
def test_parameters_and_cutoffs_are_predicted_as_sampled(role, correlation_time):
    problem = drifting(role, correlation_time)
    assert_predicted_as_sampled(problem, with_gains(problem, *gains_for(problem)))


@pytest.mark.parametrize("navigation", ["perfect", "fixes"])
def test_cutoffs_without_a_filter_are_predicted_as_sampled(navigation):
    fixes = [
        ocp.NavigationError(np.diag([0.2, 0.02]) ** 2, at=[2], name="early"),
        ocp.NavigationError(np.diag([0.01, 0.004]) ** 2, at=[5, 7], cutoff=0.5, name="late"),
    ]
    problem = dataclasses.replace(
        drifting("ignored"),
        navigation=fixes if navigation == "fixes" else None,
        schedule=ocp.Schedule(corrections=[2, 5, 7], cutoff=0.4 * (navigation == "perfect")),
    )
    assert_predicted_as_sampled(problem, with_gains(problem, gains_for(problem)[0]))


def test_the_execution_error_is_averaged_over_the_command():
    gates = ocp.Gates(fixed_magnitude=0.3, fixed_pointing=0.1, proportional_magnitude=0.1, proportional_pointing=0.2)
    mean, covariance = np.array([0.5, 0.0, 0.2]), np.diag([0.1, 1.0, 0.01])
    commands = np.random.default_rng(0).multivariate_normal(mean, covariance, 400_000)
    expected = execution_covariances(gates, commands).mean(axis=0)
    assert averaged_covariance(gates, mean, covariance) == pytest.approx(expected, abs=4e-4)


def test_shares_name_each_source():
    problem = walker(
        initial=ocp.Estimate([0.0], error=[[2.0]], spread=[[3.0]]),
        navigation=lambda x: ocp.Observation(x, 1.0, at="final"),
        schedule=ocp.Schedule(burns=[0], corrections=[]),
        execution=ocp.Gates(fixed_magnitude=1.0),
    )
    assessment, x = ocp.assess(problem, ocp.Guess()), problem.dynamics.state
    expected = {"process noise": 0.4, "initial spread": 0.3, "initial knowledge": 0.2, "execution error": 0.1}
    assert assessment.shares(x) == pytest.approx(expected | {"observation": 0.0})
    assert assessment.shares(3 * x, at="initial")["initial spread"] == pytest.approx(0.6)
    assert assessment.covariance(3 * x, at=1).item() == pytest.approx(9 * 7)


@pytest.mark.parametrize("role", ROLES)
def test_the_shares_of_a_suboptimal_filter_add_up(role):
    problem = drifting(role, 3.0)
    assessment = ocp.assess(problem, with_gains(problem, *gains_for(problem)))
    assert assessment.covariance(problem.dynamics.state) == pytest.approx(assessment.covariances[-1])
    assert {"push", "bias", "range"} <= assessment.shares(problem.dynamics.state[0]).keys()


def test_the_size_of_an_isotropic_burn_is_maxwellian():
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u", 3)
    dynamics = ocp.Dynamics(x, u, next_state=x + u)
    problem = ocp.Problem(dynamics, ocp.Horizon(1.0, 1), initial=ocp.Gaussian([0] * 3, np.eye(3)), cost=ocp.DeltaV())
    sizes = ocp.assess(problem, with_gains(problem, -np.eye(3)[None])).burn_size(0)
    assert sizes == pytest.approx([maxwell.mean(), maxwell.std(), maxwell.ppf(0.99)], rel=5e-3)


def test_a_broken_promise_fails_the_assessment():
    assessment = ocp.assess(walker(constraints=ocp.DispersionBound(2.0, at="final", name="arrival")), ocp.Guess())
    (check,) = (check for check in assessment.checks if not check.passed)
    assert (check.name, check.violation) == ("arrival", pytest.approx(0.25))
    assert not assessment.passed and "FAILS arrival" in repr(assessment)


def test_parameter_gains_are_saved(tmp_path):
    problem = drifting("estimated")
    design = with_gains(problem, *gains_for(problem))
    design.save(tmp_path / "design.npz")
    assert np.array_equal(ocp.load(tmp_path / "design.npz").parameter_gains, design.parameter_gains)
    assert design.parameter_gains.any()
