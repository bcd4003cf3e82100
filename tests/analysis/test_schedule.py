"""Who honours a schedule or an uncertain parameter, who refuses it, and what bad ones are told."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from analysis_support import drifting, with_gains

import ocp


def hop(**changes):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    dynamics = ocp.Dynamics(x, u, ca.vertcat(x[1], 0), impulse=x + ca.vertcat(0, u))
    return ocp.Problem(dynamics, ocp.Horizon(10.0, 10), initial=[0, 0], target=[1, 0], cost=ocp.DeltaV(), **changes)


def test_shooting_burns_only_where_it_may():
    design = ocp.solve(hop(schedule=ocp.Schedule(burns=[3, 7])), ocp.MultipleShooting())
    assert design.controls[[3, 7], 0] == pytest.approx([0.25, -0.25], abs=1e-6)
    assert not np.delete(design.controls, [3, 7], axis=0).any()


@pytest.mark.parametrize("burns", [[3], []])
def test_too_few_burns_are_no_design(burns):
    with pytest.raises(ocp.SolveError):
        ocp.solve(hop(schedule=ocp.Schedule(burns=burns)), ocp.MultipleShooting())


@pytest.mark.parametrize("burns", [[3], []])
def test_too_few_burns_will_do_if_they_happen_to_reach_the_target(burns):
    problem = dataclasses.replace(hop(schedule=ocp.Schedule(burns=burns)), initial=[0, 0.1], target=[1, 0.1])
    assert ocp.solve(problem, ocp.MultipleShooting()).delta_v == pytest.approx(0, abs=1e-6)


def test_a_burn_outside_the_schedule_is_found_and_never_flown():
    design = ocp.solve(hop(), ocp.MultipleShooting())
    problem = hop(schedule=ocp.Schedule(burns=[3, 7]))
    assert [check.name for check in ocp.assess(problem, design).checks if not check.passed] == ["scheduled burns"]
    with pytest.raises(ocp.InputError, match="burn"):
        ocp.monte_carlo(problem, design)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"burns": [10]}, "Schedule burns"),
        ({"corrections": [1.5]}, "Schedule corrections"),
        ({"cutoff": -1.0}, "cutoff: expected zero or more"),
        ({"cutoff": np.nan}, "Schedule cutoff"),
        ({"corrections": [1, 2, 3], "cutoff": [1.0, 2.0]}, "one for each of the 3 corrections"),
    ],
)
def test_a_bad_schedule_is_named(settings, message):
    with pytest.raises(ocp.InputError, match=message):
        hop(schedule=ocp.Schedule(**settings))


@pytest.mark.parametrize(
    ("uncertain", "message"),
    [
        (lambda p: [ocp.Uncertain(ca.SX.sym("other"), 1.0)], "symbols of Dynamics.parameters"),
        (lambda p: [ocp.Uncertain(2 * p[0], 1.0)], "symbols of Dynamics.parameters"),
        (lambda p: [ocp.Uncertain(p, [1.0, 2.0, 3.0])], "one number or 2"),
        (lambda p: [ocp.Uncertain(p, -1.0)], "zero or more"),
        (lambda p: [ocp.Uncertain(p, 1.0, role="solved")], "role"),
        (lambda p: [ocp.Uncertain(p, 1.0, correlation_time=0)], "correlation_time"),
        (lambda p: [ocp.Uncertain(p, 1.0), ocp.Uncertain(p[0], 1.0)], "each parameter once"),
    ],
)
def test_a_bad_uncertain_parameter_is_named(uncertain, message):
    problem = drifting("estimated")
    with pytest.raises(ocp.InputError, match=message):
        dataclasses.replace(problem, uncertain=uncertain(problem.dynamics.parameters))


def test_gains_that_blow_up_are_an_error():
    problem = drifting("estimated")
    with pytest.raises(ocp.PropagationError, match="not finite"):
        ocp.assess(problem, with_gains(problem, np.full((8, 1, 2), 1e150)))
