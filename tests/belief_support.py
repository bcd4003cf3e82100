"""Problems and probes for the tests of belief-space design."""

from unittest import mock

import casadi as ca
import numpy as np

import ocp
from ocp.cli._cases import Case
from ocp.formulation._trajectory import Trajectory
from ocp.propagation._scales import augmented_scales, typical_scales
from ocp.transcriptions.belief._layout import BeliefPath
from ocp.transcriptions.belief._transition import BeliefTransition


def case(name, changes=None):
    """The case's module, parameters and problem; `changes` has dotted keys."""
    params = Case(name).defaults()
    for key, value in (changes or {}).items():
        table, _, last = key.rpartition(".")
        (params[table] if table else params)[last] = value
    module = Case(name).module
    return module, params, module.problem(params)


def cart(*, length=1.0, time=1.0, noise=None, hold=1, segments=8, **changes):
    """A cart that is seen better near x = 1.5, on its way to x = 1. `length` and `time` are the units' sizes."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    sizes, push = np.array([length, length / time]), length / time**2
    gust = 2e-3 * sizes[1] / time**0.5 if noise is None else noise(u)
    parts = {
        "initial": ocp.Estimate([0.0, 0.0], error=np.diag(0.02 * sizes) ** 2, spread=np.diag(0.01 * sizes) ** 2),
        "target": ocp.Gaussian([length, 0.0], np.diag([0.02, 0.03] * sizes) ** 2),
        "cost": ocp.DeltaV(),
        "constraints": ocp.ControlLimit(0.8 * push, risk=0.01),
        "navigation": ocp.Observation(x[0], noise=length * (2e-3 + 0.01 * (x[0] / length - 1.5) ** 2)),
    }
    parts |= {name: part(x, u) if callable(part) else part for name, part in changes.items()}
    dynamics = ocp.Dynamics(state=x, control=u, rhs=ca.vertcat(x[1], u), noise=ca.vertcat(0, gust))
    return ocp.Problem(dynamics, ocp.Horizon(duration=4.0 * time, segments=segments, hold=hold), **parts)


def transition_of(problem, control, *, correction_noise=False):
    """The belief transition, its steps and the trajectory under a constant control."""
    statement = problem._statement
    states = ocp.propagate(problem.dynamics, statement.initial_mean, statement.times, control)
    trajectory = Trajectory(statement.times, states, np.tile(control, (statement.segments, 1)))
    scales = typical_scales(statement, trajectory)
    units = mock.Mock(scales=scales, unresolved=1e-12 * augmented_scales(statement.augmented, scales).state)
    transition = BeliefTransition(statement, statement.times, units, correction_noise, 1e-9)
    return transition, transition.steps(transition.schemes(trajectory, 10.0)), trajectory


def flown_path(problem, control, gain, **settings):
    """The transition, and the beliefs under a constant policy."""
    transition, steps, trajectory = transition_of(problem, control, **settings)
    policies = transition.policies(trajectory.controls, np.tile(gain, (len(steps), 1, 1)))
    beliefs = [transition.first_belief(trajectory)]
    for step, policy, data in zip(steps, policies, transition.data, strict=True):
        beliefs.append(step.value(np.append(beliefs[-1], policy), data).full().ravel())
    return transition, BeliefPath(np.array(beliefs), policies)


def flown(problem, control, gain, **settings):
    """States, error covariances and covariances of the estimate under a constant policy."""
    transition, path = flown_path(problem, control, gain, **settings)
    factors = [transition.layout.factor(path, name) for name in ("error", "spread 0")]
    return transition.layout.trajectory(path).states, *(factor @ factor.mT for factor in factors)
