"""What a control means at the end of a phase, and a design as the guess for a changed problem."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import ocp
from ocp.propagation._start import starting_trajectory

x, u, p, q = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p"), ca.SX.sym("q")
STEP, SEGMENTS = 0.2, 10
PICK = np.eye(SEGMENTS)
POSITION, SPEED = STEP**2 * (SEGMENTS - 0.5 - np.arange(SEGMENTS)), np.full(SEGMENTS, STEP)  # at the end, per control


def cart_phase(control=u, **more):
    return ocp.Phase(ocp.Dynamics(x, control, [x[1], control]), ocp.Horizon(1, 5), **more)


def rest_to_rest(*phases, cost=u**2, **more):
    return ocp.Problem(phases=phases, initial=[0, 0], target=[1, 0], cost=ocp.RunningCost(cost), **more)


def least_controls(row, value=0.0):
    return np.linalg.pinv([POSITION, SPEED, row]) @ [1, 0, value]


@pytest.mark.parametrize(
    ("of", "ends", "row"),
    [
        (u, lambda a, b: (a.final, b.initial), PICK[4] - PICK[5]),
        (u, lambda a, b: (b.initial, a.final), PICK[4] - PICK[5]),
        (u, lambda a, b: (a.final, b.final), PICK[4] - PICK[9]),
        (u, lambda a, b: ("initial", "final"), PICK[0] - PICK[9]),
        (u, lambda a, b: (5, 7), PICK[5] - PICK[7]),
        (u + x[1], lambda a, b: (a.initial, a.final), PICK[4] + STEP * PICK[:5].sum(axis=0) - PICK[0]),
    ],
)
def test_a_link_reads_the_last_control_of_a_phase_at_its_end(of, ends, row):
    phases = cart_phase(), cart_phase()
    design = ocp.solve(rest_to_rest(*phases, constraints=ocp.Link(of, between=ends(*phases))))
    assert design.controls.ravel() == pytest.approx(least_controls(row), abs=1e-6)


def test_a_link_on_the_control_within_a_phase():
    link = ocp.Link(u, lambda first, last: first - last == 0.5)
    design = ocp.solve(rest_to_rest(cart_phase(constraints=link), cart_phase()))
    assert design.controls.ravel() == pytest.approx(least_controls(PICK[0] - PICK[4], 0.5), abs=1e-6)


def test_a_link_between_two_controls_across_a_jump():
    v = ca.SX.sym("v")
    first, second = cart_phase(), cart_phase(v, jump=x)
    link = ocp.Link(u + v, between=(first.final, second.initial))
    design = ocp.solve(rest_to_rest(first, second, cost=u**2 + v**2, constraints=link))
    assert np.delete(design.controls.sum(axis=1), 5) == pytest.approx(least_controls(PICK[4] - PICK[5]), abs=1e-6)


@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize(
    "part",
    [
        {"cost": ocp.FinalCost(u**2)},
        {"constraints": ocp.Constraint(u == 0, at="final")},
        {"constraints": ocp.Constraint(u == 0, at=5)},
        {"constraints": ocp.Chance(u <= 0, risk=0.1, at="final")},
        {"constraints": ocp.ControlLimit(1.0, at="final")},
    ],
)
def test_nothing_else_reads_a_control_at_the_end_of_a_phase(part, place):
    with pytest.raises(ocp.InputError, match="control"):
        rest_to_rest(*(cart_phase(**(part if index == place else {})) for index in range(2)))


ADDITIONS = {
    "nothing": {},
    "integral": {"constraints": ocp.Integral(x[1] ** 2, maximum=5.0)},
    "free": {"free": ocp.Free(p, 1, 2)},
    "both": {"free": ocp.Free(p, 1, 2), "constraints": [ocp.Link(x[1]), ocp.Integral(u**2, maximum=9.0)]},
}


@pytest.mark.parametrize("is_recorded", [True, False], ids=["new file", "earlier file"])
@pytest.mark.parametrize("has_phases", [True, False])
@pytest.mark.parametrize("before", ADDITIONS)
def test_a_stored_design_is_a_guess_when_inactive_parts_come_and_go(before, has_phases, is_recorded, tmp_path):
    phases = [cart_phase(), cart_phase()] if has_phases else [replace(cart_phase(), horizon=ocp.Horizon(2, SEGMENTS))]
    design = ocp.solve(rest_to_rest(*phases, **ADDITIONS[before]))
    (design if is_recorded else replace(design, added_states=None)).save(tmp_path / "design.npz")
    for after in ADDITIONS.values():
        again = ocp.solve(rest_to_rest(*phases, **after), guess=ocp.load(tmp_path / "design.npz"))
        assert again.controls.ravel() == pytest.approx(np.linalg.pinv([POSITION, SPEED]) @ [1, 0], abs=1e-5)


def test_a_guess_keeps_its_free_parameter_and_its_durations():
    first = replace(cart_phase(), horizon=ocp.Horizon(1, 5, duration_bounds=(0.5, 1.5)))
    problem = rest_to_rest(first, cart_phase(), cost=u**2 + (p - 3) ** 2, free=ocp.Free(p))
    changed = replace(problem, free=[ocp.Free(q, guess=7), ocp.Free(p)])
    start = starting_trajectory(changed._statement, ocp.solve(problem))
    assert start.states[0, 2:4] == pytest.approx([7, 3], abs=1e-5)
    assert start.times[[5, 10]] == pytest.approx([1.5, 2.5], abs=1e-5)


def test_a_design_of_other_dynamics_is_no_guess():
    design = ocp.solve(rest_to_rest(cart_phase(), cart_phase()))
    y = ca.SX.sym("y", 3)
    other = ocp.Problem(
        ocp.Dynamics(y, u, [y[1], y[2], u]), ocp.Horizon(2, SEGMENTS), initial=[0, 0, 0], cost=ocp.DeltaV()
    )
    with pytest.raises(ocp.InputError, match="3 states, got one with 2"):
        ocp.solve(other, guess=design)
