"""Small problems for the unscented method."""

import dataclasses
import functools

import casadi as ca
import numpy as np

import ocp
from ocp.formulation._trajectory import Trajectory

RADIUS = 1.3
_TIMES = np.array([0.0, 0.8, 1.6, 2.4, 3.2, 3.9, 3.9])


def rendezvous(length=1.0, time=1.0, bound=1e-4, **changes):
    """A planar transfer to a body on a circular orbit, and a guess. `length` and `time` change the units."""
    speed, axis = length / time, (1 + RADIUS) / 2
    sizes = np.array([length, length, speed, speed])
    dynamics = ocp.models.two_body(length * speed**2, dimensions=2, impulsive=True)
    x, u = dynamics.state, dynamics.control
    angle = np.pi + (dynamics.time / time - np.pi * axis**1.5) / RADIUS**1.5
    outward, forward = ca.vertcat(ca.cos(angle), ca.sin(angle)), ca.vertcat(-ca.sin(angle), ca.cos(angle))
    target = ca.vertcat(RADIUS * outward, forward / RADIUS**0.5) * sizes
    start = np.array([1.0, 0.0, 0.0, 1.0]) * sizes
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=_TIMES * time, min_spacing=0.3 * time, duration_bounds=(3.0 * time, 5.0 * time)),
        initial=ocp.Gaussian(start, np.diag(1e-4 * sizes) ** 2),
        cost=ocp.DeltaV(quantile=0.9973),
        constraints=[
            ocp.Constraint(x == target, at="final", name="rendezvous"),
            ocp.Constraint(u == 0, at=range(1, 5)),
            ocp.DispersionBound(bound * length, of=x[:2], at="final", name="miss"),
        ],
        navigation=ocp.NavigationError(np.diag(1e-5 * sizes) ** 2, cutoff=0.2 * time, at=range(1, 5)),
        execution=ocp.OpenLoopGates(proportional_magnitude=0.01, proportional_pointing=0.02, at=[0]),
    )
    controls = np.zeros((6, 2))
    controls[0, 1], controls[-1, 1] = 0.063 * speed, -0.059 * speed
    guess = ocp.Guess(ocp.propagate(dynamics, start, _TIMES * time, controls), controls)
    return dataclasses.replace(problem, **changes), guess


def drifter():
    """A mass on a line, with impulses and no force."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    return ocp.Dynamics(x, u, ca.vertcat(x[1], 0), impulse=x + ca.vertcat(0, u))


@functools.cache
def solved(guidance):
    problem, guess = rendezvous()
    return problem, ocp.solve(problem, ocp.UnscentedGuidance(guidance=guidance), guess=guess)


def awkward(plain=False):
    """Time and the state enter the motion, the burn and the bounds, and the errors are large.

    `plain` adds corrections that err, one with no orbit solution of its own, and a chance constraint.
    """
    x, u, t = ca.SX.sym("x", 3), ca.SX.sym("u", 2), ca.SX.sym("t")
    motion = ca.vertcat(x[1], -x[0] * (1 + 0.3 * x[0] ** 2) + 0.2 * t, 0.1 * x[0] * x[2])
    jump = x + ca.vertcat(0, u[0] * (1 + 0.1 * t) / x[2], u[1] - 0.1 * ca.sumsqr(u))
    dynamics = ocp.Dynamics(x, u, motion, impulse=jump, time=t)
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=[0, 1, 2, 3], min_spacing=0.5, duration_bounds=(2, 4)),
        initial=ocp.Gaussian([1.0, None, 2.0], 0.03**2 * np.eye(3)),
        target=[0.0, None, None],
        cost=[ocp.DeltaV(), ocp.FinalCost(0.1 * t * x[2] ** 2)],
        constraints=[
            ocp.DispersionBound(0.1, of=x[0] * x[1] * t, at=[1, 3]),
            ocp.CovarianceBound(np.diag([0.01, 0.02]), of=x[:2], at="final"),
            ocp.Constraint(x[0] * t <= 3, at=[2]),
            ocp.ControlLimit(1.0),
        ],
        navigation=ocp.NavigationError(0.01**2 * np.eye(3), cutoff=0.3),
        execution=ocp.OpenLoopGates(proportional_magnitude=0.1, proportional_pointing=0.2, fixed_magnitude=0.01),
    )
    if plain:
        problem = dataclasses.replace(
            problem,
            constraints=[*problem.constraints, ocp.Chance([x[0] * t <= 1, x[1] ** 2 <= 1], risk=0.02, at=[2, 3])],
            navigation=ocp.NavigationError(0.01**2 * np.eye(3), cutoff=0.3, at=[0, 1]),
            execution=ocp.Gates(proportional_magnitude=0.1, proportional_pointing=0.2, fixed_magnitude=0.01),
            schedule=ocp.Schedule(corrections=[0, 1, 2]),
        )
    statement, controls = problem._statement, np.array([[0.2, 0.1], [-0.1, 0.3], [0.3, -0.2]])
    start = Trajectory(statement.times, ocp.propagate(dynamics, [1, 0.1, 2], statement.times, controls), controls)
    return statement, start


def along(function, w, direction):
    return (function(w + 1e-5 * direction) - function(w - 1e-5 * direction)).full().ravel() / 2e-5
