"""Each fault is named, with what was expected and what came, before any solve."""

import math
from dataclasses import FrozenInstanceError, replace

import casadi as ca
import numpy as np
import pytest
from support import cart

import ocp

X, U, STRAY = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("stray")
DYNAMICS = ocp.Dynamics(X, U, [X[1], U])


def problem(dynamics=DYNAMICS, **changes):
    arguments = {"initial": [0, 0], "target": [1, 0], "cost": ocp.Quadratic(control=1)} | changes
    return ocp.Problem(dynamics, arguments.pop("horizon", ocp.Horizon(1, 4)), **arguments)


def solve(guess=None, **changes):
    return ocp.solve(problem(**changes), ocp.MultipleShooting(), guess=guess)


FAULTS = {
    r"rhs: expected shape \(2, 1\) like the state, got shape \(3, 1\)": lambda: ocp.Dynamics(X, U, [U, U, U]),
    r"noise: expected 2 rows": lambda: ocp.Dynamics(X, U, X, noise=[[1, 2]]),
    r"rhs: .*free symbols stray": lambda: ocp.Dynamics(X, U, X * STRAY),
    r"state: expected a column of CasADi symbols": lambda: ocp.Dynamics(2 * X, U, X),
    r"rhs: .*without NaN.*math.sin": lambda: ocp.Dynamics(X, U, [X[1], U - math.sin(X[0])]),
    r"rhs: expected a CasADi expression, got a function": lambda: ocp.Dynamics(X, U, lambda x, u: x),
    r"save path: expected str or PathLike, got NoneType": lambda: solve().save(None),
    r"save path: expected a file, got the folder": lambda: solve().save("."),
    r"listed twice": lambda: ocp.Dynamics(X, X[0], X),
    r"all SX or all MX": lambda: ocp.Dynamics(X, ca.MX.sym("u"), X),
    r"exactly one of rhs and next_state": lambda: ocp.Dynamics(X, U),
    r"parameter_values: expected a vector of 1": lambda: ocp.Dynamics(
        X, U, X, parameters=STRAY, parameter_values=[1, 2]
    ),
    r"duration: expected a positive number, got -1": lambda: ocp.Horizon(-1, 4),
    r"duration: expected finite numbers, got inf": lambda: ocp.Horizon(np.inf, 4),
    r"segments: expected a whole number, got 2.5": lambda: ocp.Horizon(1, 2.5),
    r"segments: expected 1 to 100,000, got 1000000000": lambda: ocp.Horizon(1, 10**9),
    r"times: expected increasing times, got 1 after 2": lambda: ocp.Horizon(times=[0, 2, 1]),
    r"expected 0 < shortest": lambda: ocp.Horizon(1, 4, duration_bounds=(-1, 2)),
    r"no repeated time": lambda: problem(horizon=ocp.Horizon(times=[0, 1, 1])),
    r"mean: expected finite numbers, got nan at index 1": lambda: ocp.Gaussian([0, np.nan], np.eye(2)),
    r"covariance: expected a 2 x 2 matrix, got shape \(2,\)": lambda: ocp.Gaussian([0, 0], [1, 1]),
    r"expected a symmetric matrix, got 0.5 at \(0, 1\)": lambda: ocp.Gaussian([0, 0], [[1, 0.5], [0, 1]]),
    r"positive semidefinite matrix, got an eigenvalue of -1": lambda: ocp.Gaussian([0, 0], [[1, 2], [2, 1]]),
    r"error: expected a positive semidefinite": lambda: ocp.Estimate([0, 0], error=np.diag([1e6, -1e-12])),
    r"initial: expected 2 components like the state, got 3": lambda: problem(initial=[0, 0, 0]),
    r"initial: expected real numbers": lambda: problem(initial="origin"),
    r"risk: expected a probability strictly between 0 and 1, got 1": lambda: ocp.Chance(X[0] <= 1, risk=1),
    r"ControlLimit risk: expected a probability": lambda: ocp.ControlLimit(1, risk=0),
    r"quantile: expected a probability.*99": lambda: ocp.DeltaV(99),
    r"fixed_pointing: expected zero or more": lambda: ocp.Gates(fixed_pointing=-1),
    r"fence: .*free symbols stray": lambda: problem(constraints=ocp.Constraint(X[0] <= STRAY, name="fence")),
    r"constraint: expected comparisons": lambda: problem(constraints=ocp.Constraint(X[0] - 1)),
    r"expected an SX expression like the state, got MX": lambda: problem(cost=ocp.FinalCost(ca.MX.sym("y"))),
    r"got an equality": lambda: problem(constraints=ocp.Chance(X[0] == 1, 0.1)),
    r"constraints: expected a Constraint.*got SX": lambda: problem(constraints=[X[0] <= 1]),
    r"at: expected nodes 0 to 4, got 9": lambda: problem(constraints=ocp.Constraint(X[0] <= 1, at=[9])),
    r"final node has no control": lambda: problem(constraints=ocp.Constraint(U <= 1, at="final")),
    r"at: expected \"all\"": lambda: ocp.Constraint(X[0] <= 1, at="end"),
    r"covariance bound matrix: expected a 2 x 2 matrix": lambda: problem(constraints=ocp.CovarianceBound(np.eye(3))),
    r"of: expected a multiple of the control": lambda: problem(constraints=ocp.ControlLimit(1, of=U + 1)),
    r"noise: expected a matrix of 2 rows, such as np.diag": lambda: problem(navigation=ocp.Observation(X, [1, 1])),
    r"Quadratic state: expected a 2 x 2": lambda: problem(cost=ocp.Quadratic(state=np.eye(3))),
    r"running cost: expected a scalar": lambda: problem(cost=ocp.RunningCost(X)),
    r"cost: expected at least one term": lambda: problem(cost=[]),
    r"solver: expected one of 'ipopt'": lambda: ocp.MultipleShooting(solver="ipop"),
    r"solve method: expected a method": lambda: ocp.solve(problem(), ocp.MultipleShooting),
    r"Guess states: expected rows of 2, got shape \(5, 3\)": lambda: solve(ocp.Guess(np.zeros((5, 3)))),
    r"state 'x_1' is inf at node 2 of the guess": lambda: solve(dynamics=ocp.Dynamics(X, U, [U, 1 / (X[0] - 0.5)])),
    r"derivative of the equation for state 'x_0'.* node 0": lambda: solve(
        dynamics=ocp.Dynamics(X, U, [ca.sqrt(X[0]), U])
    ),
    r"lid: the value is -inf at node 0": lambda: solve(constraints=ocp.Constraint(ca.log(X[0]) <= 1, name="lid")),
    r"guess: .*from node 0.*singularity": lambda: solve(dynamics=ocp.Dynamics(X, U, [100 + X[0] ** 2, U])),
    r"samples: expected 2 to": lambda: ocp.monte_carlo(problem(), solve(), samples=0),
    r"design: expected the problem's numbers": lambda: ocp.monte_carlo(cart(), solve()),
    r"times: expected 0 to 1, got 2": lambda: ocp.sample(problem(), solve(), X, 2.0),
}


@pytest.mark.parametrize("message", FAULTS)
def test_the_fault_is_named(message):
    with pytest.raises(ocp.InputError, match=message):
        FAULTS[message]()


@pytest.mark.parametrize("convert", [lambda v: v, tuple, np.array, ca.DM, lambda v: np.array(v, dtype=np.float32)])
def test_any_array_type_gives_the_same_problem(convert):
    singular = convert([[1, 1], [1, 1]])
    stated = problem(initial=ocp.Gaussian(convert([2, 3]), singular), target=convert([1, 0]))._statement
    assert (stated.initial_mean.tolist(), stated.target_mean.tolist()) == ([2, 3], [1, 0])
    assert stated.prior.error.tolist() == [[1, 1], [1, 1]]


def test_a_problem_is_an_immutable_value():
    covariance = np.eye(2)
    stated = problem(initial=ocp.Gaussian([0, 0], covariance))
    covariance[0, 0] = 9
    assert stated.initial.covariance[0, 0] == 1
    with pytest.raises(FrozenInstanceError):
        stated.target = [2, 0]
    assert replace(stated, target=[2, 0])._statement.target_mean[0] == 2


def test_a_numpy_array_of_expressions_is_taken_like_a_list():
    dynamics = ocp.Dynamics(X, U, np.array([X[1], U]))
    assert ocp.propagate(dynamics, [0, 2], [0, 3])[-1] == pytest.approx([6, 2])


def test_a_design_is_saved_into_a_new_folder(tmp_path):
    design, path = solve(), tmp_path / "new folder" / "design.npz"
    design.save(path)
    assert ocp.load(path).cost == design.cost


def test_nan_may_mark_the_edge_of_a_models_domain():
    dynamics = ocp.Dynamics(X, U, [ca.if_else(X[0] < 10, X[1], np.nan), U])
    assert ocp.propagate(dynamics, [0, 2], [0, 3])[-1] == pytest.approx([6, 2])
