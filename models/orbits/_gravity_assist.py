"""A flyby that takes no time, as in patched conics."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca

from ocp._support import InputError
from ocp._support.arguments import instance, positive
from ocp.problem import Constraint, Dynamics, Expression, Free, Phase


def gravity_assist(
    dynamics: Dynamics, planet: Expression, *, gm: float, least_radius: float, name: str = "flyby"
) -> Phase:
    """A phase at the planet's place, which turns the excess velocity and keeps its size. It costs no delta-v.

    The turn is at most 2 asin(1 / e), with e = 1 + least_radius v^2 / gm.

    Args:
        dynamics: Those of the legs, whose state starts with three positions and three velocities.
        planet: Its position and velocity, (6,), usually an expression of the dynamics' time.
        gm, least_radius: The planet's GM, and the lowest periapsis.
    """
    instance(dynamics, "gravity_assist dynamics", Dynamics)
    gm, least_radius = positive(gm, "gravity_assist gm"), positive(least_radius, "gravity_assist least_radius")
    state, planet = dynamics.state, ca.vertcat(planet)
    if state.numel() < 6 or planet.shape != (6, 1):
        raise InputError(
            f"gravity_assist: expected 6 or more states and a planet of 6, got {state.numel()} and {planet.numel()}"
        )

    turn = type(state).sym(f"{name}_turn", 3)  # the change of velocity
    jumped = state + ca.vertcat(0, 0, 0, turn, ca.DM.zeros(state.numel() - 6))
    at_rest = replace(
        dynamics.with_parameters(turn, [0, 0, 0]), control=None, rhs=0 * state, noise=None, impulse=jumped
    )

    outgoing = state[3:6] - planet[3:]
    incoming = outgoing - turn
    eccentricity = 1 + least_radius * ca.sumsqr(outgoing) / gm
    constraints = [
        Constraint(state[:3] == planet[:3], at="initial", name="at the planet"),
        Constraint(ca.sumsqr(incoming) == ca.sumsqr(outgoing), at="final", name="excess speed"),
        Constraint(ca.sumsqr(turn) * eccentricity**2 <= 4 * ca.sumsqr(outgoing), at="final", name="periapsis"),
    ]
    return Phase(at_rest, free=Free(turn), constraints=constraints, name=name)
