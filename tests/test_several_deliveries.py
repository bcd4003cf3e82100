"""Targeting at more than one node, and outputs of the samples."""

import casadi as ca
import numpy as np
import pytest

import ocp

X, U = ca.SX.sym("x", 2), ca.SX.sym("u")
PROBLEM = ocp.Problem(
    ocp.Dynamics(X, U, [X[1], 0], impulse=[X[0], X[1] + U]),
    ocp.Horizon(times=[0, 1, 3, 4, 8]),
    initial=ocp.Gaussian([0, 1], np.diag([1.0, 0.1]) ** 2),
    cost=ocp.DeltaV(),
    schedule=ocp.Schedule(burns=[], corrections=[1, 3]),
    outputs=[ocp.Output("flyby", X[0], at=2), ocp.Output("first burn", U, at=1)],
)


def test_each_correction_nulls_the_next_delivery():
    design = ocp.solve(PROBLEM, ocp.LinearTargeting(of=[ocp.Aim(X[0], at=2), ocp.Aim(X[0])]))
    np.testing.assert_allclose(design.gains[[1, 3], 0], [[-1 / 2, -1], [-1 / 4, -1]])
    result = ocp.monte_carlo(PROBLEM, design, 50)
    np.testing.assert_allclose(result.outputs["flyby"], 3.0)
    np.testing.assert_allclose(result.outputs["first burn"], result.commands[:, 1])


def test_a_correction_may_aim_past_the_next_delivery():
    design = ocp.solve(PROBLEM, ocp.LinearTargeting(of=[ocp.Aim(X[0], at=2), ocp.Aim(X[0], corrections=[1, 3])]))
    np.testing.assert_allclose(design.gains[1, 0], [-1 / 7, -1])


def test_a_correction_after_its_delivery_is_refused():
    with pytest.raises(ocp.InputError, match="expected corrections before node 2"):
        ocp.solve(PROBLEM, ocp.LinearTargeting(of=ocp.Aim(X[0], at=2, corrections=[3])))
