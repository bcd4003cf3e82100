"""Guesses that are symmetric, wind the wrong way, or lie beyond a singularity."""

import casadi as ca
import numpy as np
import pytest

import ocp


@pytest.mark.parametrize("controls", [None, [0.6, np.pi / 2]])
def test_a_sail_transfer_in_space_from_a_planar_guess(controls):
    """Problem P0 of ESA's TOPS set, whose recorded time is 7.758654."""
    x, u, t = ca.SX.sym("x", 6), ca.SX.sym("u", 2), ca.SX.sym("t")
    r, v, (cone, clock) = x[:3], x[3:], u.elements()
    outward, normal = r / ca.norm_2(r), ca.cross(r, v) / ca.norm_2(ca.cross(r, v))
    sideways = ca.sin(clock) * ca.cross(normal, outward) + ca.cos(clock) * normal
    push = 0.05247645483417082 * ca.cos(cone) ** 2 * (ca.cos(cone) * outward + ca.sin(cone) * sideways)
    problem = ocp.Problem(
        ocp.Dynamics(x, u, ca.vertcat(v, (push - outward) / ca.sumsqr(r)), time=t),
        ocp.Horizon(7.8, 40, duration_bounds=(5, 10)),
        initial=[1, 0, 0, 0, 1, 0],
        target=[1.1, 0, 0, 0, 1, 0],
        cost=ocp.FinalCost(t),
        constraints=ocp.Constraint([cone >= -np.pi / 2, cone <= np.pi / 2, clock >= 0, clock <= 2 * np.pi]),
    )
    assert ocp.solve(problem, guess=ocp.Guess(controls=controls)).cost == pytest.approx(7.758654, rel=1e-4)


@pytest.mark.parametrize("litres", [1, 6.5, 9])
def test_a_water_rocket_from_straight_lines(litres):
    """The data are those of Dymos's example. Its bottle holds 2 litres, and SciPy confirms a range of 86.437 m."""
    x, empty = ca.SX.sym("x", 6), ca.SX.sym("empty")
    distance, height, slope, speed, pressure, water = x.elements()
    gravity, nozzle, steep = 9.80665, np.pi * 0.022**2 / 4, np.radians(80)
    cooling = 1 - 0.0065 * height / 288.15
    drag = 1.225 * cooling**4.2559 * speed**2 * 0.345 * np.pi * 0.106**2 / 8
    jet = ca.sqrt((pressure - 101325 * cooling**5.2559) / 500)

    def phase(jet, mass, horizon, ends, constraints=()):
        rates = [
            speed * ca.cos(slope),
            speed * ca.sin(slope),
            -gravity * ca.cos(slope) / speed,
            (1000 * jet**2 * nozzle - drag) / mass - gravity * ca.sin(slope),
            -1.2 * pressure * jet * nozzle / (2e-3 - water),
            -jet * nozzle,
        ]
        dynamics = ocp.Dynamics(x, rhs=rates, parameters=empty, parameter_values=[0.15])
        return ocp.Phase(dynamics, horizon, guess=ocp.Guess(ends), constraints=constraints)

    limits = [slope >= 0, slope <= np.radians(85), speed >= 0.01, pressure >= 1.02e5, water >= 0]
    spent = [3, 10, steep, 100, 3.5e5, 0]
    top = [10, 100, 0, 20, 3.5e5, 0]
    phases = [
        phase(
            jet,
            empty + 1000 * water,
            ocp.Horizon(0.3, 20, duration_bounds=(0.001, 0.5)),
            [[0, 0, steep, 0.1, 6.5e5, 1e-3 * litres], spent],
            [ocp.Constraint(limits), ocp.Constraint(water == 0, at="final")],
        ),
        phase(
            0,
            empty,
            ocp.Horizon(5, 10, duration_bounds=(0.001, 10)),
            [spent, top],
            ocp.Constraint(slope == 0, at="final"),
        ),
        phase(0, empty, ocp.Horizon(10, 10, duration_bounds=(0.5, 100)), [top, [20, 0, -0.8, 60, 3.5e5, 0]]),
    ]
    problem = ocp.Problem(
        phases=phases,
        initial=[0, 0, None, 0.1, 6.5e5, None],
        target=[None, 0, None, None, None, None],
        cost=ocp.FinalCost(-distance),
        free=ocp.Free(empty, 0.001, 1),
    )
    assert -ocp.solve(problem).cost == pytest.approx(86.437, abs=1e-3)


@pytest.mark.parametrize("size", [ca.sumsqr, ca.norm_2])
@pytest.mark.parametrize("states", [None, [[0, 0, 0, 0], [0, 5, 45, 0]]])
def test_a_zero_guess_for_a_unit_vector(size, states):
    """Bryson and Ho's linear tangent steering, whose least time is 0.554571."""
    x, u, t = ca.SX.sym("x", 4), ca.SX.sym("u", 2), ca.SX.sym("t")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, ca.vertcat(x[2:], 100 * u), time=t),
        ocp.Horizon(1.0, 60, duration_bounds=(0.1, 5)),
        initial=[0, 0, 0, 0],
        target=[None, 5, 45, 0],
        cost=ocp.FinalCost(t),
        constraints=ocp.Constraint(size(u) == 1),
    )
    assert ocp.solve(problem, guess=ocp.Guess(states, [0, 0])).cost == pytest.approx(0.554571, rel=2e-4)
