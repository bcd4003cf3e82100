"""Small problems with a schedule and uncertain parameters, and designs made for them without a solver."""

import casadi as ca
import numpy as np

import ocp


def drifting(role, correlation_time=None):
    """A cart with an unknown push and a biased range. The last correction has an earlier cut-off than the second."""
    x, u, push, bias = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("push"), ca.SX.sym("bias")
    dynamics = ocp.Dynamics(
        x,
        u,
        ca.vertcat(x[1], push),
        noise=[[0.0], [0.01]],
        impulse=x + ca.vertcat(0, u),
        parameters=ca.vertcat(push, bias),
        parameter_values=[0.0, 0.0],
    )
    return ocp.Problem(
        dynamics,
        ocp.Horizon(8.0, 8),
        initial=ocp.Estimate([0.0, 1.0], error=np.diag([0.1, 0.02]) ** 2, spread=np.diag([0.1, 0.01]) ** 2),
        cost=ocp.DeltaV(),
        navigation=ocp.Observation(x[0] + bias, 0.02, name="range"),
        execution=ocp.Gates(fixed_magnitude=0.003, proportional_magnitude=0.02),
        schedule=ocp.Schedule(burns=[], corrections=[2, 5, 7], cutoff=[0.0, 1.0, 4.0]),
        uncertain=[
            ocp.Uncertain(push, 0.01, role=role, correlation_time=correlation_time),
            ocp.Uncertain(bias, 0.05, role=role),
        ],
    )


def gains_for(problem):
    """For `drifting`: on the state, and on the parameters if the filter learns them."""
    gains = np.zeros((8, 1, 4))
    gains[[2, 5, 7], 0] = [-0.3, -0.9, -1.5, 0.1]
    return gains[..., :2], gains[..., 2:] if problem.uncertain[0].role == "estimated" else None


def with_gains(problem, gains, parameter_gains=None):
    coast = ocp.assess(problem, ocp.Guess())
    return ocp.Design(
        method="Given",
        converged=True,
        times=coast.times,
        states=coast.states,
        controls=coast.controls,
        gains=gains,
        parameter_gains=parameter_gains,
        cost=0.0,
        delta_v=0.0,
    )
