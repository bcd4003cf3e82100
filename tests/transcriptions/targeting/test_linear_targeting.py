import dataclasses

import casadi as ca
import numpy as np
import pytest
from analysis_support import drifting
from coasts import mars_cruise

import ocp


def test_each_burn_nulls_the_miss_of_a_cart():
    problem = drifting("estimated")
    design = ocp.solve(problem, ocp.LinearTargeting(of=problem.dynamics.state[0]))
    for node in (2, 5, 7):
        to_go = 8 - node
        assert design.gains[node, 0] == pytest.approx([-1 / to_go, -1])
        assert design.parameter_gains[node, 0] == pytest.approx([-to_go / 2, 0])
    assert not np.delete(design.gains, [2, 5, 7], axis=0).any()


def test_a_miss_that_one_burn_cannot_null_is_left_least():
    problem, x = drifting("ignored"), ca.SX.sym("x", 2)
    design = ocp.solve(problem, ocp.LinearTargeting(of=ca.Function("miss", [x], [x])))
    assert design.gains[5, 0] == pytest.approx([-0.3, -1])


def test_the_mars_cruise_spends_what_a_separate_simulation_does():
    problem, guess, miss = mars_cruise()
    result = ocp.monte_carlo(problem, ocp.solve(problem, ocp.LinearTargeting(of=miss), guess=guess))
    assert result.passed
    assert result.delta_v_quantile(0.99) == pytest.approx(10.03e-3, rel=0.05)


def test_a_bound_that_the_law_breaks_is_no_design():
    problem = drifting("estimated")
    position = problem.dynamics.state[0]
    problem = dataclasses.replace(problem, constraints=ocp.DispersionBound(1e-3, of=position, at="final", name="aim"))
    with pytest.raises(ocp.SolveError, match="aim is violated") as error:
        ocp.solve(problem, ocp.LinearTargeting(of=position))
    assert not error.value.design.converged


@pytest.mark.parametrize("of", [lambda d: d.control, lambda d: 1.0, lambda d: ca.SX.sym("stranger")])
def test_the_miss_must_depend_on_the_state(of):
    problem = drifting("estimated")
    with pytest.raises(ocp.InputError, match="LinearTargeting of"):
        ocp.solve(problem, ocp.LinearTargeting(of=of(problem.dynamics)))
