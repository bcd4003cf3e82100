"""What the orbital models share: a point mass under a field, thrust and white acceleration noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca

from ocp._support.arguments import count, positive
from ocp.problem import Body, Dynamics, InertialFrame, Units


def point_mass(
    acceleration: Callable[..., ca.SX],
    constants: Mapping[str, float],
    *,
    dimensions: int = 3,
    noise: float = 0.0,
    impulsive: bool = False,
    units: Units | None = None,
    frame: InertialFrame | None = None,
    starts: Any = None,
    bodies: Sequence[Body] = (),
) -> Dynamics:
    """Dynamics of (r, v) with dv/dt = acceleration(r, v, t, *constants), plus the control unless impulsive."""
    axes = "xyz"[: count(dimensions, "dimensions", 2, 3)]
    r, v, u = (ca.vertcat(*(ca.SX.sym(prefix + axis) for axis in axes)) for prefix in ("", "v", "u"))
    t, intensity = ca.SX.sym("t"), ca.SX.sym("noise")
    symbols = [ca.SX.sym(name) for name in constants]
    noise = positive(noise, "noise", or_zero=True)
    return Dynamics(
        state=ca.vertcat(r, v),
        control=u,
        rhs=ca.vertcat(v, acceleration(r, v, t, *symbols) + (0 if impulsive else u)),
        noise=ca.vertcat(ca.SX(dimensions, dimensions), intensity * ca.SX.eye(dimensions)) if noise else None,
        impulse=ca.vertcat(r, v + u) if impulsive else None,
        time=t,
        parameters=ca.vertcat(*symbols, intensity),
        parameter_values=[*constants.values(), noise],
        units=units,
        frame=frame,
        starts=starts,
        bodies=bodies,
    )


def gravity(gm: ca.SX | float, offset: ca.SX) -> ca.SX:
    """The pull of a point mass on a body at `offset` from it."""
    square = ca.sumsqr(offset)
    return -gm / (square * ca.sqrt(square)) * offset
