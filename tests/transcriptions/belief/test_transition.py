"""The belief transition against published one-stage values, linear covariance analysis and differences."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from belief_support import case, flown, transition_of
from feasible_problems import feasible_problem

import ocp
from ocp.analysis._base import Policy
from ocp.analysis._verification import verified
from ocp.formulation._trajectory import Trajectory
from ocp.models import range_and_rate, two_body
from ocp.propagation._scales import typical_scales
from ocp.transcriptions.belief._events import commands_of
from ocp.transcriptions.belief._motion import Control, Scheme, linearised, segment_end
from ocp.transcriptions.belief._solve import _outcome, _transcribe

CONTROL, GAIN = np.array([0.3, 0.4]), -np.hstack([np.eye(2), 2 * np.eye(2)])


def deviations(covariance):
    return np.sqrt(np.diag(covariance))


def test_one_stage_of_light_dark():
    states, error, spread = flown(case("light-dark")[2], CONTROL, GAIN)
    assert states[1] == pytest.approx([0.006, 0.008, 0.06, 0.08])
    assert deviations(error[1]) == pytest.approx(np.repeat([0.0010476, 0.0099875], 2), abs=6e-8)
    assert deviations(spread[1]) == pytest.approx(np.repeat([0.0560545, 0.0100125], 2), abs=6e-8)


def test_one_stage_of_mars():
    """The reference values integrate the noise by the trapezoid rule, which a discrete model can state."""
    changes = {"shutoff_percent": 3.0, "transfer.stages": 1, "transfer.duration_days": 348.79 / 40}
    problem = case("earth-mars", changes)[2]
    model, (x, u, t), h = problem._statement.model, (problem.dynamics._symbols.inputs[:3]), ca.SX.sym("h")
    control = Control(u, ca.SX(0, 1), 0.0, ca.SX(0, 1), 1.0)
    end, factor = segment_end(model, 1, x, control, t, h), model.equations(x, u, t).noise
    intensity = ca.Function("intensity", [u], [factor @ factor.T])(CONTROL).full()
    assert intensity[[2, 2, 3], [2, 3, 3]] == pytest.approx([9.4184694e-5, 9.8861473e-5, 1.5185389e-4], rel=1e-6)
    A = linearised(model, Scheme(1, 8), x, control, t, h)[0][:, :4]
    noise = ca.sqrt(h / 2) * ca.horzcat(A @ factor, factor)
    trapezoid = replace(problem, dynamics=ocp.Dynamics(x, u, next_state=end, noise=noise, time=t, interval=h))
    for stated, tolerance in ((trapezoid, {"abs": 6e-8}), (problem, {"rel": 0.02})):
        states, error, spread = flown(stated, CONTROL, GAIN)
        assert states[3] == pytest.approx([-1.3575511, -0.7005902, 1.3931271, -2.6099081], abs=6e-8)
        assert deviations(error[3]) == pytest.approx([0.0003494, 0.0006725, 0.0052403, 0.0094352], **tolerance)
        assert deviations(spread[3]) == pytest.approx([0.0009633, 0.0007835, 0.0119561, 0.0094945], **tolerance)


@pytest.fixture(scope="module", params=[False, True], ids=["thrust", "impulses"])
def orbit(request):
    """Two observations at some nodes, one or none at others, and both kinds of execution error."""
    dynamics = two_body(1.0, dimensions=2, impulsive=request.param)
    gates = ocp.Gates(fixed_magnitude=1e-3, proportional_magnitude=0.03, fixed_pointing=2e-3, proportional_pointing=0.1)
    factor, x = gates.factor(dynamics.control), dynamics.state
    return ocp.Problem(
        replace(dynamics, noise=x[0] * ca.vertcat(ca.SX(*factor.shape), factor)),
        ocp.Horizon(times=[0.0, 0.05, 0.1, 0.15, 0.6]),
        initial=ocp.Gaussian([1.0, 0.0, 0.0, 1.0], 1e-4 * np.eye(4)),
        cost=ocp.DeltaV(),
        navigation=[
            range_and_rate(dynamics, [0.2, -0.3, 0.0, 0.0], range_noise=1e-2, rate_noise=1e-2, at=[0, 2, 4]),
            ocp.Observation(ca.atan2(x[1], x[0]), noise=1e-2 * (1 + x[1] ** 2), at=[2, 3]),
        ],
        execution=gates,
    )


def test_it_agrees_with_linear_covariance_analysis(orbit):
    statement, trajectory = orbit._statement, transition_of(orbit, CONTROL)[2]
    expected = ocp.analysis.LinearCovariance(correction_noise=False)._predict(
        statement, trajectory, Policy(np.tile(GAIN, (4, 1, 1))), typical_scales(statement, trajectory)
    )
    states, error, spread = flown(orbit, CONTROL, GAIN)
    assert states == pytest.approx(trajectory.states, abs=1e-7)
    assert error == pytest.approx(expected.details["error_covariances"], rel=1e-4, abs=1e-8)
    assert error + spread == pytest.approx(expected.covariances, rel=1e-4, abs=1e-8)


def test_its_derivatives_are_exact(orbit):
    transition, steps, _ = transition_of(orbit, CONTROL, correction_noise=True)
    step, data, random = steps[1], transition.data[1], np.random.default_rng(0)
    factor = 0.02 * (np.eye(4) + 0.2 * random.normal(size=(4, 4)))[np.tril_indices(4)]
    z = np.concatenate([[1.0, 0.1, -0.1, 1.0], factor, factor, CONTROL, GAIN.ravel()])
    weights = random.normal(size=24)
    jacobian, hessian = (matrix.full() for matrix in step.both(z, data, weights))
    rows = [np.tile(part, (2, 1)) for part in (z, data, weights)]
    assert step.jacobians(*rows[:2])[1] == pytest.approx(jacobian, rel=1e-10, abs=1e-12)
    assert step.hessians(*rows)[1] == pytest.approx(hessian, rel=1e-9, abs=1e-9)
    for i, shift in enumerate(1e-7 * np.eye(len(z))):
        slope, bend = ((f(z + shift, data) - f(z - shift, data)).full() / 2e-7 for f in (step.value, step.jacobian))
        assert jacobian[:, i] == pytest.approx(slope.ravel(), rel=1e-5, abs=1e-7)
        assert hessian[i] == pytest.approx(weights @ bend, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("pointing", [1e-3, 2e-3, 0.0])
def test_the_gates_factor_is_a_root_of_the_covariance(size, pointing):
    gates = ocp.Gates(
        fixed_magnitude=1e-3, proportional_magnitude=0.03, fixed_pointing=pointing, proportional_pointing=0.01
    )
    u = ca.SX.sym("u", size)
    factor = gates.factor(u)
    values = ca.Function("values", [u], [factor @ factor.T, gates._covariance(u), ca.jacobian(factor, u)])
    for control in (np.zeros(size), np.full(size, 1e-3), np.array([0.3, -0.4, 1.2])[:size]):
        product, covariance, slope = (value.full() for value in values(control))
        assert product == pytest.approx(covariance, abs=1e-17)
        assert np.isfinite(slope).all()
    square = control @ control
    variances = [1e-6 + 9e-4 * square] + [pointing**2 + 1e-4 * square] * (size - 1)
    assert np.linalg.eigvalsh(product) == pytest.approx(sorted(variances), rel=1e-5)


def test_the_gates_factor_needs_an_expression():
    with pytest.raises(ocp.InputError, match=r"Gates\.factor control"):
        ocp.Gates().factor([1.0, 2.0])


@pytest.mark.parametrize("seed", [4, 10, 35, 134])
def test_it_agrees_with_the_analysis_under_cutoffs_and_uncertain_parameters(seed):
    problem, guess, _, description = feasible_problem(seed)
    statement = problem._statement
    reference = Trajectory(guess.times, guess.states, guess.controls)
    nodes, _, path, _ = _transcribe(statement, ocp.BeliefSpace(), reference, None)
    outcome = _outcome(nodes, path, "not solved")
    expected = verified(statement, ocp.BeliefSpace(), outcome).covariances
    for node, command in enumerate(commands_of(nodes.transition.events)):
        belief = {name: ca.SX(path.beliefs[node, nodes.layout.place(name)]) for name in nodes.layout.belief}
        factor = ca.evalf(nodes.transition.covariances.deviations(belief, command)[0]).full()
        assert np.sum(factor**2, axis=1) == pytest.approx(np.diag(expected[node]), rel=0.01), description
