"""Three textbook problems, built and solved by ocp and by yapss.

Each value is the relative error of the objective. The data and optima are those of Bryson and Ho (orbit raising),
of yapss's test (Goddard's rocket) and of Betts (the aeroassisted plane change).
"""

from __future__ import annotations

from typing import Any

import numpy as np

RADIUS_RAISED, GODDARD_HEIGHT, EXIT_SPEED = 1.5252777006, 18550.8718638, 22043.5079

ENTRY = [0, 365000, 25745.704, np.radians(-0.55), 0]  # latitude, height in ft, speed in ft/s, path angle, heading
EXIT_GUESS = [0, 365000, 25715.704, 0, np.radians(18)]
LOWEST = [np.radians(-89), 0, 2e4, np.radians(-10), np.radians(-89)]
HIGHEST = [np.radians(89), 4e5, 2.8e4, np.radians(10), np.radians(89)]
PLANE_CHANGE, MOST_HEATING = np.radians(18), 800


def orbit_raising() -> float:
    import casadi as ca

    import ocp

    r, vr, vt, angle, t = (ca.SX.sym(name) for name in ("r", "vr", "vt", "angle", "t"))
    thrust = 0.1405 / (1 - 0.0749 * t)
    rates = [vr, vt**2 / r - 1 / r**2 + thrust * ca.sin(angle), -vr * vt / r + thrust * ca.cos(angle)]
    problem = ocp.Problem(
        ocp.Dynamics([r, vr, vt], angle, rates, time=t),
        ocp.Horizon(duration=3.32, segments=90, control="linear"),
        initial=[1, 0, 1],
        target=[None, 0, None],
        cost=ocp.FinalCost(-r),
        constraints=ocp.Constraint(vt == 1 / ca.sqrt(r), at="final"),
    )
    guess = ocp.Guess([[1, 0, 1], [1.5, 0, 0.5]], [[0.5], [5.5]])  # an angle must be guessed to turn the right way
    return abs(ocp.solve(problem, ocp.MultipleShooting(), guess=guess).states[-1, 0] / RADIUS_RAISED - 1)


def goddard() -> float:
    import casadi as ca

    import ocp

    x, thrust = ca.SX.sym("x", 3), ca.SX.sym("thrust")
    height, speed, mass = x.elements()
    most, gravity, exhaust = 193.044, 32.174, 1580.9425279876559
    drag = 5.49153484923381010e-05 * speed**2 * ca.exp(-height / 23800)

    def phase(index: int, push: Any, **more: Any) -> Any:
        control = push if isinstance(push, ca.SX) else None
        dynamics = ocp.Dynamics(x, control, [speed, (push - drag) / mass - gravity, -push / exhaust])
        ends = [[6000 * end, 500, 3 - 2 / 3 * end] for end in (index, index + 1)]
        guess = ocp.Guess(ends, None if control is None else [most / 2])
        horizon = ocp.Horizon(15, 10, duration_bounds=(0.1, 100), control="constant" if control is None else "linear")
        return ocp.Phase(dynamics, horizon, guess=guess, **more)

    singular = ocp.Constraint([thrust >= 0, thrust <= most, mass * gravity == (1 + speed / exhaust) * drag])
    problem = ocp.Problem(
        phases=[phase(0, most), phase(1, thrust, constraints=singular), phase(2, 0)],
        initial=[0, 0, 3],
        target=[None, None, 1],
        cost=ocp.FinalCost(-height),
    )
    return abs(-ocp.solve(problem, ocp.MultipleShooting()).cost / GODDARD_HEIGHT - 1)


def _glide(state: Any, control: Any, math: Any) -> tuple[list[Any], Any]:
    """The rates and the heating, with the functions of `math`."""
    latitude, height, speed, slope, heading = state
    lift, bank = control
    radius, gm, area_to_mass, scale_height = 2.092643e7, 1.40895e16, 125.84 / 331.5, 24138.8
    r = radius + height
    slowing = area_to_mass / 2 * 3.3195e-5 * math.exp((1e5 - height) / scale_height) * speed
    turning = np.sqrt(0.032 / 1.4) * slowing * lift
    level = speed / r * math.cos(slope)
    rates = [
        level * math.sin(heading),
        speed * math.sin(slope),
        -0.032 * slowing * speed * (1 + lift**2) - gm * math.sin(slope) / r**2,
        turning * math.cos(bank) + level - gm / (r**2 * speed) * math.cos(slope),
        turning * math.sin(bank) / math.cos(slope) - level * math.cos(heading) * math.tan(latitude),
    ]
    return rates, 17600 * math.exp(-height / (2 * scale_height)) * (speed / np.sqrt(gm / radius)) ** 3.15


def aeroassist() -> float:
    import casadi as ca

    import ocp

    x, u = ca.SX.sym("x", 5), ca.SX.sym("u", 2)
    rates, heating = _glide(x.elements(), u.elements(), ca)
    rows = [x >= ca.DM(LOWEST), x <= ca.DM(HIGHEST), u >= 0, u <= ca.DM([2, np.pi]), heating <= MOST_HEATING]
    turned = ocp.Constraint(ca.cos(x[0]) * ca.cos(x[4]) == np.cos(PLANE_CHANGE), at="final")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, rates),
        ocp.Horizon(800, 140, duration_bounds=(800, 2000), control="linear"),
        initial=ENTRY,
        target=[None, ENTRY[1], None, None, None],
        cost=ocp.FinalCost(-x[2]),
        constraints=[ocp.Constraint(rows), turned],
    )
    guess = ocp.Guess([ENTRY, EXIT_GUESS], [1, np.pi / 4])
    return abs(-ocp.solve(problem, ocp.MultipleShooting(), guess=guess).cost / EXIT_SPEED - 1)


def _by_yapss(problem: Any, optimum: float) -> float:
    problem.ipopt_options.print_level = 0
    return abs(abs(problem.solve().objective) / optimum - 1)


def yapss_orbit_raising() -> float:
    """Its own example, whose control is a vector."""
    from yapss.examples.orbit_raising import setup

    return _by_yapss(setup(), RADIUS_RAISED)


def yapss_goddard() -> float:
    from yapss.examples.goddard_problem_3_phase import setup

    return _by_yapss(setup(), GODDARD_HEIGHT)


def yapss_aeroassist() -> float:
    """It has no such example. It is given the scales that ocp finds for itself."""
    import yapss
    from yapss import math

    def objective(arg: Any) -> None:
        arg.objective = -arg.phase[0].final_state[2]

    def continuous(arg: Any) -> None:
        phase = arg.phase[0]
        phase.dynamics[:], phase.path[0] = _glide(phase.state, phase.control, math)

    def discrete(arg: Any) -> None:
        final = arg.phase[0].final_state
        arg.discrete[0] = math.cos(final[0]) * math.cos(final[4])

    problem = yapss.Problem(name="aeroassist", nx=[5], nu=[2], nh=[1], nd=1)
    problem.functions.objective, problem.functions.continuous = objective, continuous
    problem.functions.discrete = discrete
    bounds, guess, scale = problem.bounds.phase[0], problem.guess.phase[0], problem.scale.phase[0]
    bounds.initial_time.lower = bounds.initial_time.upper = 0
    bounds.final_time.lower, bounds.final_time.upper = 800, 2000
    bounds.initial_state.lower[:] = bounds.initial_state.upper[:] = ENTRY
    bounds.final_state.lower[1] = bounds.final_state.upper[1] = ENTRY[1]
    bounds.state.lower[:], bounds.state.upper[:] = LOWEST, HIGHEST
    bounds.control.lower[:], bounds.control.upper[:] = 0, [2, np.pi]
    bounds.path.upper[0] = MOST_HEATING
    problem.bounds.discrete.lower[0] = problem.bounds.discrete.upper[0] = np.cos(PLANE_CHANGE)
    guess.time, guess.state, guess.control = [0, 800], np.transpose([ENTRY, EXIT_GUESS]), [[1, 1], [np.pi / 4] * 2]
    scale.state[:] = scale.dynamics[:] = [0.3, 365000, 25000, 0.1, 0.3]
    scale.time, scale.path[0], problem.scale.objective = 800, MOST_HEATING, 25000
    return _by_yapss(problem, EXIT_SPEED)
