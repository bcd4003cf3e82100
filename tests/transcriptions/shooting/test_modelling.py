"""Each modelling feature against a closed form."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support import cart

import ocp
from ocp.propagation._start import starting_trajectory

SHOOTING = ocp.MultipleShooting()
X, U, T = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("t")
MASS_POINT = ocp.Dynamics(X, U, [X[1], U], time=T)


def transfer(dynamics=MASS_POINT, horizon=None, **changes):
    arguments = {"initial": [0, 0], "target": [1, 0], "cost": ocp.Quadratic(control=1.0)} | changes
    return ocp.Problem(dynamics, horizon or ocp.Horizon(1.0, 20), **arguments)


def test_minimum_fuel_coasts_exactly():
    # Burns of 1 s at 0.1 cover 0.1 * (10 - 1).
    problem = transfer(
        horizon=ocp.Horizon(10.0, 20), target=[0.9, 0], cost=ocp.DeltaV(), constraints=ocp.ControlLimit(0.1)
    )
    design = ocp.solve(problem, SHOOTING)
    assert design.delta_v == pytest.approx(0.2, rel=1e-6)
    assert np.abs(design.controls[3:-3]).max() == 0.0


def test_mass_flow_with_a_norm_at_zero_thrust_follows_the_rocket_equation():
    x, thrust = ca.SX.sym("x", 5), ca.SX.sym("thrust", 2)
    dynamics = ocp.Dynamics(x, thrust, ca.vertcat(x[2:4], thrust / x[4], -ca.norm_2(thrust) / 2.0))
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(10.0, 20),
        initial=[0, 0, 0, 0, 5.0],
        target=[None, None, 0.3, 0.4, None],
        cost=ocp.FinalCost(-x[4]),
        constraints=ocp.ControlLimit(1.0),
    )
    assert ocp.solve(problem, SHOOTING).states[-1, 4] == pytest.approx(5 * np.exp(-0.5 / 2.0), rel=1e-6)


def test_hohmann_transfer_with_impulses_and_a_free_time():
    dynamics = ocp.models.two_body(1.0, dimensions=2, impulsive=True)
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=[0.0, 5.0, 5.0], duration_bounds=(3.0, 8.0)),
        initial=[1, 0, 0, 1],
        target=[-2, 0, 0, -(0.5**0.5)],
        cost=ocp.DeltaV(),
    )
    guess = ocp.Guess([[1, 0, 0, 1], [-2, 0, 0, -0.6], [-2, 0, 0, -0.7]], [[0, 0.15], [0, -0.1]])
    design = ocp.solve(problem, SHOOTING, guess=guess)
    assert design.delta_v == pytest.approx((4 / 3) ** 0.5 - 1 + 0.5**0.5 - (1 / 3) ** 0.5, rel=1e-6)
    assert design.times[-1] == pytest.approx(np.pi * 1.5**1.5, rel=1e-4)


def test_discrete_dynamics_on_an_uneven_grid_match_the_continuous_ones():
    h, horizon = ca.SX.sym("h"), ocp.Horizon(times=np.linspace(0, 1, 15) ** 2)
    discrete = ocp.Dynamics(X, U, next_state=[X[0] + h * X[1] + h**2 / 2 * U, X[1] + h * U], interval=h)
    first, second = (ocp.solve(transfer(dynamics, horizon), SHOOTING) for dynamics in (discrete, MASS_POINT))
    np.testing.assert_allclose(first.controls, second.controls, atol=1e-6)


def test_parameters_take_new_values():
    gain = ca.SX.sym("gain")
    dynamics = ocp.Dynamics(X, U, [X[1], gain * U], parameters=gain, parameter_values=1.0)
    weak, strong = (ocp.solve(transfer(replace(dynamics, parameter_values=g)), SHOOTING) for g in (1, 2))
    assert weak.cost == pytest.approx(4 * strong.cost, rel=1e-7)


def test_a_free_initial_speed_and_a_late_start():
    problem = transfer(
        horizon=ocp.Horizon(1.0, 20, start=3.0),
        initial=[0, None],
        target=None,
        constraints=ocp.Constraint(X[0] == T, at="final"),
    )
    design = ocp.solve(problem, SHOOTING)
    np.testing.assert_allclose(design.states[0], [0, 4], atol=1e-6)


def test_minimum_time_is_bang_bang():
    horizon = ocp.Horizon(5.0, 20, duration_bounds=(1e-3, 10.0))
    design = ocp.solve(transfer(horizon=horizon, cost=ocp.RunningCost(1), constraints=ocp.ControlLimit(1.0)), SHOOTING)
    assert design.cost == pytest.approx(2.0, rel=1e-6)


def test_a_free_time_stays_within_its_bounds():
    problem = transfer(horizon=ocp.Horizon(1.0, 5, duration_bounds=(0.25, 2.0)), target=None, cost=ocp.FinalCost(T))
    assert ocp.solve(problem, SHOOTING).times[-1] == pytest.approx(0.25, rel=1e-6)


def test_a_held_control_repeats():
    held, coarse = (ocp.solve(transfer(horizon=ocp.Horizon(1.0, n, hold=n // 5)), SHOOTING) for n in (15, 5))
    np.testing.assert_allclose(held.controls, coarse.controls.repeat(3, axis=0), atol=1e-6)


@pytest.mark.parametrize(("length", "time"), [(1e6, 1e3), (1e-4, 1e-2)])
def test_units_do_not_change_the_design(length, time):
    plain, scaled = (ocp.solve(cart(*units), SHOOTING) for units in ((1, 1), (length, time)))
    np.testing.assert_allclose(scaled.controls * time**2 / length, plain.controls, atol=1e-6)


@pytest.mark.parametrize(
    "guess",
    [
        ocp.Guess(states=lambda t: [t, 1.0], controls=lambda t: 1 - 2 * t),
        ocp.Guess(states=[[5, 5], [7, 7], [9, 9]], controls=[1, 2, 3, 4]),
        ocp.Guess(states=[3, 3], controls=0.5),
        "coarser design",
    ],
)
def test_no_guess_overrides_the_boundary_values(guess):
    if guess == "coarser design":
        guess = ocp.solve(transfer(horizon=ocp.Horizon(2.0, 7), initial=[0.3, 0], target=[2, 1]), SHOOTING)
    design = ocp.solve(transfer(), SHOOTING, guess=guess)
    assert design.states[[0, -1]].tolist() == [[0, 0], [1, 0]]
    assert design.cost == pytest.approx(12 / (1 - 1 / 20**2), rel=1e-7)


def test_an_infeasible_problem_raises_with_its_last_iterate():
    with pytest.raises(ocp.SolveError, match="MultipleShooting found no valid design") as caught:
        ocp.solve(transfer(constraints=ocp.ControlLimit(0.1, name="engine")), SHOOTING)
    assert not caught.value.design.converged
    assert {check.name for check in caught.value.violations} & {"engine", "dynamics"}


def test_a_constraint_that_the_start_breaks_is_named():
    with pytest.raises(ocp.SolveError, match=r"fence is violated .* at node 0"):
        ocp.solve(transfer(constraints=ocp.Constraint(X[0] >= 0.01, name="fence")), SHOOTING)


def test_half_a_revolution_needs_no_guess():
    dynamics, start = ocp.models.two_body(398600.4418, impulsive=True), [7000, 0, 0, 0, 7.546, 0]
    target = ocp.propagate(dynamics, start, [0, 3000])[-1] + [5, 0, 0, 0, 0, 0]
    problem = ocp.Problem(dynamics, ocp.Horizon(3000, 4), initial=start, target=target, cost=ocp.DeltaV())
    assert 0 < ocp.solve(problem, SHOOTING).delta_v < 0.05


def test_a_design_moves_to_a_finer_grid_along_its_own_path():
    coarse = ocp.solve(transfer(horizon=ocp.Horizon(1.0, 2)), SHOOTING)
    start = starting_trajectory(transfer(horizon=ocp.Horizon(1.0, 8))._statement, coarse)
    np.testing.assert_allclose(start.states[:5, 0], 2 * start.times[:5] ** 2, atol=1e-7)


def test_an_unbounded_problem_says_so():
    with pytest.raises(ocp.SolveError, match="grow without bound"):
        ocp.solve(transfer(target=None, cost=ocp.FinalCost(X[0])), SHOOTING)


def test_a_path_that_speeds_up_without_end_says_so():
    pendulum = ocp.Dynamics(X, U, [X[1], U - ca.sin(X[0])])
    with pytest.raises(ocp.SolveError, match="a constraint may be missing"):
        ocp.solve(transfer(pendulum, ocp.Horizon(1.0, 4), target=None, cost=ocp.FinalCost(X[0])), SHOOTING)
