from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from descent_support import fixed, stated
from scipy.optimize import fsolve

import ocp

UP = [1.0, 0.0, 0.0]


def own_lander(length=1.0, kilogram=1.0, start=0.0):
    """The case in other units, with the state as (mass, v, r) and the third axis up."""
    mass, v, r, u = ca.MX.sym("m"), ca.MX.sym("v", 3), ca.MX.sym("r", 3), ca.MX.sym("u", 3)
    force, up = length * kilogram, np.array([0.0, 0.0, 1.0])
    dynamics = ocp.Dynamics(
        ca.vertcat(mass, v, r),
        u,
        ca.vertcat(-4.4865e-4 / length * ca.norm_2(u) * mass, u - 3.7114 * length * up, v),
        ca.vertcat(ca.MX(1, 3), 575 * force / mass * ca.MX.eye(3), ca.MX(3, 3)),
    )
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(88, 60, start=start),
        initial=ocp.Gaussian(
            [1905 * kilogram, *length * np.array([100, 0, -75, 2000, 0, 1500])],
            np.diag([0, 10, 10, 10, 200, 200, 200]) * length**2,
        ),
        target=[None, 0, 0, 0, 0, 0, 0],
        cost=ocp.FinalCost(-mass),
        constraints=[
            ocp.ControlLimit(13258.177 * force, 0.001, minimum=4971.816 * force, of=mass * u),
            ocp.Cone(r, axis=up, half_angle=np.radians(86)),
            ocp.Cone(mass * u, axis=2 * up, half_angle=np.radians(75)),
            ocp.CovarianceBound(np.diag([1, 1, 1, 10, 10, 10]) * length**2, of=ca.vertcat(v, r), at="final"),
        ],
    )
    return problem, ocp.PoweredDescent(state_weight=length**-2, control_weight=force**-2)


def test_order_units_and_epoch_do_not_change_the_design():
    problem, method = stated(fixed(88, 60))
    library = ocp.solve(replace(problem, horizon=ocp.Horizon(88, 60)), method)
    own = ocp.solve(*own_lander(length=1e-3, kilogram=1e-3, start=500.0))
    assert 1e3 * own.states[:, 0] == pytest.approx(library.states[:, 6], abs=1e-3)
    assert own.gains[:, 2, [6, 3]] == pytest.approx(library.gains[:, 0, [0, 3]], rel=1e-5)


def drop(constraints=lambda x, a: [], **changes):
    """A vertical landing on the Moon with no uncertainty."""
    dynamics = ocp.models.lander(gravity=[-1.62, 0, 0], fuel_rate=3e-4)
    x, a = dynamics.state, dynamics.control
    parts = {
        "horizon": ocp.Horizon(30, 80, duration_bounds=(5, 200)),
        "initial": [1000, 0, 0, -20, 0, 0, 1000],
        "target": [0] * 6 + [None],
        "cost": ocp.DeltaV(),
        "constraints": [ocp.ControlLimit(5000, of=x[6] * a), *constraints(x, a)],
    }
    return ocp.Problem(dynamics, **parts | changes)


def test_a_certain_vertical_landing_is_a_free_fall_and_a_full_burn():
    def arrival(times):
        fall, burn = times
        left = 1 - 1.5e-3 * burn
        total = fall + burn
        height = 1000 - 20 * total - 0.81 * total**2 + (burn + left * np.log(left) / 1.5e-3) / 3e-4
        return height, -20 - 1.62 * total - np.log(left) / 3e-4

    fall, burn = fsolve(arrival, [15, 15])
    design = ocp.solve(drop(), ocp.PoweredDescent())
    assert design.gains is None
    assert 1000 - design.states[-1, 6] == pytest.approx(1.5 * burn, rel=2e-3)
    assert design.times[-1] == pytest.approx(fall + burn, abs=0.3)


def test_linear_constraints_and_a_free_target_component():
    problem = drop(
        lambda x, a: [ocp.Constraint(x[3] >= -30), ocp.Constraint(x[2] == 25, at=20), ocp.Constraint(a[2] <= 0.3)],
        horizon=ocp.Horizon(45, 40),
        target=[0, 0, None, 0, 0, 0, None],
    )
    design = ocp.solve(problem, ocp.PoweredDescent())
    assert design.states[:, 3].min() >= -30 - 1e-5
    assert design.states[20, 2] == pytest.approx(25)
    assert design.controls[:, 2].max() <= 0.3 + 1e-6
    assert design.states[-1, 2] > 25


def test_multiple_shooting_takes_the_same_cones_and_finds_nothing_cheaper():
    problem, method = stated(fixed(80) | {"flight.throttle_margin": "none", "vehicle.min_thrust_n": 0})
    problem = replace(problem, horizon=ocp.Horizon(80, 40))
    convex = ocp.solve(problem, method)
    assert ocp.solve(problem, ocp.MultipleShooting(), guess=convex).cost == pytest.approx(convex.cost, abs=0.01)


def test_an_unfinished_search_is_no_success():
    with pytest.raises(ocp.SolveError, match="did not end in 2 trials"):
        ocp.solve(drop(), ocp.PoweredDescent(max_iterations=2))


def test_a_fixed_grid_too_coarse_for_the_target_asks_for_more_segments():
    problem, method = stated()
    with pytest.raises(ocp.SolveError, match="more segments"):
        ocp.solve(replace(problem, horizon=ocp.Horizon(100, 10)), method)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda r, v, m, u: {"acceleration": u / m}, "thrust over mass"),
        (lambda r, v, m, u: {"acceleration": 2 * u}, "not the thrust acceleration"),
        (lambda r, v, m, u: {"acceleration": u - 0.01 * v}, "drag"),
        (lambda r, v, m, u: {"acceleration": u - 1e-6 * r}, "gravity that is not constant"),
        (lambda r, v, m, u: {"flow": ca.norm_2(u)}, "mass flow"),
        (lambda r, v, m, u: {"flow": m * ca.sumsqr(u)}, "mass flow"),
        (lambda r, v, m, u: {"noise": ca.SX.eye(3)}, "process noise"),
        (lambda r, v, m, u: {"noise": ca.diag([1, 2, 1]) / m}, "process noise"),
        (lambda r, v, m, u: {"limit": u}, "not on the thrust"),
        (lambda r, v, m, u: {"extra": ocp.Constraint(ca.sumsqr(v) <= 1e4, name="speed")}, "nonlinear.*'speed'"),
        (lambda r, v, m, u: {"extra": ocp.Constraint(m <= 2000)}, "other than a dry mass"),
        (lambda r, v, m, u: {"extra": ocp.Cone(r, axis=UP, half_angle=2)}, "not convex"),
        (lambda r, v, m, u: {"extra": ocp.Cone(u + v, axis=UP, half_angle=1)}, "other than the thrust"),
        (lambda r, v, m, u: {"extra": ocp.Chance(r[0] >= 0, 0.01)}, "chance constraint"),
        (lambda r, v, m, u: {"extra": ocp.CovarianceBound(np.eye(3), of=r)}, "2 covariance bounds"),
        (lambda r, v, m, u: {"bounded": ca.vertcat(r, v, m)}, "bound on the mass"),
        (lambda r, v, m, u: {"bounded": r}, "other functions"),
        (lambda r, v, m, u: {"cost": ocp.FinalCost(m)}, "not the fuel"),
        (lambda r, v, m, u: {"cost": ocp.DeltaV()}, "quantile"),
        (lambda r, v, m, u: {"initial": np.eye(7)}, "uncertain initial mass"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(change, words):
    r, v, m, u = ca.SX.sym("r", 3), ca.SX.sym("v", 3), ca.SX.sym("m"), ca.SX.sym("u", 3)
    parts = {"acceleration": u, "flow": m * ca.norm_2(u), "noise": ca.SX.eye(3) / m, "limit": m * u}
    parts |= {"extra": ocp.Constraint(m >= 500), "bounded": ca.vertcat(r, v), "cost": ocp.FinalCost(-m)}
    parts |= {"initial": np.zeros((7, 7))} | change(r, v, m, u)
    rhs = ca.vertcat(v, parts["acceleration"] - np.array(UP), -3e-4 * parts["flow"])
    problem = ocp.Problem(
        ocp.Dynamics(ca.vertcat(r, v, m), u, rhs, ca.vertcat(ca.SX(3, 3), parts["noise"], ca.SX(1, 3))),
        ocp.Horizon(40, 20),
        initial=ocp.Gaussian([1000, 0, 0, -20, 0, 0, 1000], parts["initial"]),
        target=[0] * 6 + [None],
        cost=parts["cost"],
        constraints=[
            ocp.ControlLimit(5000, 0.01, of=parts["limit"]),
            ocp.CovarianceBound(np.eye(parts["bounded"].numel()), of=parts["bounded"], at="final"),
            parts["extra"],
        ],
    )
    with pytest.raises(ocp.UnsupportedError, match=f"PoweredDescent cannot honour .*{words}"):
        ocp.solve(problem, ocp.PoweredDescent())


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ocp.PoweredDescent(control_weight=np.diag([1, 2, 4])), "control_weight: expected one number"),
        (lambda: ocp.PoweredDescent(state_weight=np.eye(7)), "state_weight: expected a 6 x 6"),
        (lambda: ocp.PoweredDescent(margin="large"), "margin"),
        (lambda: ocp.models.lander(gravity=3.7, fuel_rate=1e-4), "gravity: expected a vector of 3"),
        (lambda: ocp.Cone(ca.SX.sym("r", 3), axis=UP, half_angle=86), "radians"),
        (lambda: ocp.Cone(ca.SX.sym("r", 3), axis=[0, 0, 0], half_angle=1), "zero vector"),
        (lambda: drop(lambda x, a: [ocp.Cone(x[:2], axis=UP, half_angle=1)]), "axis: expected a vector of 2"),
    ],
)
def test_bad_input(build, words):
    with pytest.raises(ocp.InputError, match=words):
        build()
