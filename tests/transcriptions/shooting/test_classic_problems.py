"""Problems whose optima were published by others."""

import casadi as ca
import numpy as np
import pytest

import ocp


def orbit_raising(segments):
    r, vr, vt, t = (ca.SX.sym(name) for name in ("r", "vr", "vt", "t"))
    u = ca.SX.sym("u", 2)
    thrust = 0.1405 / (1 - 0.0749 * t) * u
    dynamics = ocp.Dynamics([r, vr, vt], u, [vr, vt**2 / r - 1 / r**2 + thrust[0], -vr * vt / r + thrust[1]], time=t)
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(duration=3.32, segments=segments),
        initial=[1, 0, 1],
        target=[None, 0, None],
        cost=ocp.FinalCost(-r),
        constraints=[
            ocp.Constraint(ca.sumsqr(u) == 1, name="unit direction"),
            ocp.Constraint(vt == 1 / ca.sqrt(r), at="final", name="circular speed"),
        ],
    )
    return -ocp.solve(problem, ocp.MultipleShooting(), guess=ocp.Guess(controls=[0, 1])).cost


def brachistochrone(segments):
    x, y, v, angle, t = (ca.SX.sym(name) for name in ("x", "y", "v", "angle", "t"))
    rhs = [v * ca.sin(angle), -v * ca.cos(angle), 9.80665 * ca.cos(angle)]
    problem = ocp.Problem(
        ocp.Dynamics([x, y, v], angle, rhs, time=t),
        ocp.Horizon(duration=2.0, segments=segments, duration_bounds=(0.1, 10.0)),
        initial=[0, 10, 0],
        target=[10, 5, None],
        cost=ocp.FinalCost(t),
    )
    return ocp.solve(problem, ocp.MultipleShooting()).times[-1]


def test_orbit_raising():
    assert orbit_raising(160) == pytest.approx(1.5252777006, rel=1e-5)


def test_brachistochrone():
    assert brachistochrone(150) == pytest.approx(1.801603122453, rel=1e-5)


@pytest.mark.parametrize(("solve", "optimum"), [(orbit_raising, 1.5252777006), (brachistochrone, 1.801603122453)])
def test_a_held_control_converges_at_second_order(solve, optimum):
    coarse, fine = (abs(solve(segments) - optimum) for segments in (40, 80))
    assert np.log2(coarse / fine) == pytest.approx(2.0, abs=0.15)


def test_bryson_denham():
    x, v, u = (ca.SX.sym(name) for name in "xvu")
    problem = ocp.Problem(
        ocp.Dynamics([x, v], u, [v, u]),
        ocp.Horizon(duration=1.0, segments=60),
        initial=[0, 1],
        target=[0, -1],
        cost=ocp.RunningCost(u**2 / 2),
        constraints=ocp.Constraint(x <= 1 / 9),
    )
    design = ocp.solve(problem, ocp.MultipleShooting())
    assert design.cost == pytest.approx(4.0, rel=1e-3)
    assert design.states[:, 0].max() == pytest.approx(1 / 9, abs=1e-7)


def test_goddard_rocket():
    h, v, m, thrust = (ca.SX.sym(name) for name in ("h", "v", "m", "thrust"))
    drag = 5.49153484923381e-5 * v**2 * ca.exp(-h / 23800)
    problem = ocp.Problem(
        ocp.Dynamics([h, v, m], thrust, [v, (thrust - drag) / m - 32.174, -thrust / 1580.9425279876559]),
        ocp.Horizon(duration=40.0, segments=100, duration_bounds=(10.0, 100.0)),
        initial=[0, 0, 3],
        target=[None, None, 1],
        cost=ocp.FinalCost(-h),
        constraints=ocp.Constraint([thrust >= 0, thrust <= 193.044], name="throttle"),
    )
    design = ocp.solve(problem, ocp.MultipleShooting())
    assert -design.cost == pytest.approx(18550.87186, rel=1e-3)
    assert design.times[-1] == pytest.approx(42.8879, rel=1e-3)
    throttled = (design.controls > 20) & (design.controls < 180)
    assert throttled.sum() > 10  # the singular arc
