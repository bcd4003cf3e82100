"""A design gives back the user's own states, phases, free parameters and integrals."""

import functools
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import ocp

height, speed, push, drag = (ca.SX.sym(name) for name in ("height", "speed", "push", "drag"))
x = ca.vertcat(height, speed)


@functools.cache
def thrown():
    """The least effort to reach a height of 5 in a 1 s push and a 2 s coast: push = 6 (3 - t) / 7.6."""
    rising = ocp.Dynamics(x, push, [speed, push - drag], parameters=drag, parameter_values=[0.5])
    boost = ocp.Phase(rising, ocp.Horizon(1.0, 20), cost=ocp.RunningCost(push**2), name="boost")
    coast = ocp.Phase(ocp.Dynamics(x, rhs=[speed, 0]), ocp.Horizon(2.0, 4), name="coast")
    problem = ocp.Problem(
        phases=[boost, coast],
        initial=[0, 0],
        target=[5, None],
        free=ocp.Free(drag, 0.0, 1.0),
        constraints=[
            ocp.Integral(speed, maximum=10, name="distance"),
            ocp.Link(speed, between=(coast.initial, coast.final)),
        ],
    )
    return problem, ocp.solve(problem)


def test_the_parts_are_found_by_name(tmp_path):
    problem, solved = thrown()
    solved.save(tmp_path / "design.npz")
    for design in (solved, ocp.load(tmp_path / "design.npz")):
        assert design.states.shape == (25, 6)
        assert design.own_states.shape == (25, 2)
        assert design.parameters == pytest.approx({"drag": 0.0}, abs=1e-6)
        assert design.integrals == pytest.approx({"distance": 5.0})
        np.testing.assert_allclose(design["speed"], ocp.sample(problem, design, speed).ravel())

        boost, coast = design.phases.values()
        assert list(design.phases) == ["boost", "coast"]
        assert (boost.duration, coast.duration) == pytest.approx((1.0, 2.0))
        assert coast.controls.shape == (4, 0)
        np.testing.assert_array_equal(boost.states[-1], coast.states[0])
        middles = (boost.times[1:] + boost.times[:-1]) / 2
        np.testing.assert_allclose(boost.controls[:, 0], 6 * (3 - middles) / 7.6, rtol=1e-3)
        np.testing.assert_array_equal(design["push"][:20], boost.controls[:, 0])


def test_the_phases_follow_a_refined_grid():
    problem, _ = thrown()
    design = ocp.solve(problem, ocp.MultipleShooting(refine=1e-6))
    assert len(design.phases["boost"].controls) > 20
    assert [phase.duration for phase in design.phases.values()] == pytest.approx([1.0, 2.0])


def test_an_unknown_name_is_refused_with_the_known_ones():
    with pytest.raises(ocp.InputError, match="height, speed, push"):
        thrown()[1]["phase"]


def test_a_file_without_names_says_so():
    with pytest.raises(ocp.InputError, match=r"ocp\.sample"):
        _ = ocp.load(Path(__file__).parents[1] / "format-1.npz").parameters
