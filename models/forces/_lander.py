"""A rocket-powered point mass near a flat surface."""

from __future__ import annotations

from typing import Any

import casadi as ca

from ocp._support.arguments import positive, vector
from ocp.problem import Dynamics, Unit, Units

_SI = Units(
    state=[Unit("m")] * 3 + [Unit("m/s")] * 3 + [Unit("kg")],
    control=Unit("m/s\N{SUPERSCRIPT TWO}"),
    time=Unit("s"),
    delta_v=Unit("m/s"),
)


def lander(*, gravity: Any, fuel_rate: float, force_noise: float = 0.0, units: Units | None = _SI) -> Dynamics:
    """dr = v dt, dv = (a + gravity) dt + force_noise / m dw, dm = -fuel_rate m |a| dt.

    The state is (r, v, m). The control a is the thrust acceleration, so the thrust is m a.

    Args:
        gravity: The constant acceleration, shape (3,).
        fuel_rate: Mass flow per unit of thrust: one over the effective exhaust speed.
        force_noise: The intensity of a white force on each axis, in force times the square root of time.
        units: For figures and reports; SI by default.
    """
    r, v, a, g = (ca.vertcat(*(ca.SX.sym(prefix + axis) for axis in "xyz")) for prefix in ("", "v", "a", "g"))
    mass, rate, intensity = ca.SX.sym("mass"), ca.SX.sym("fuel_rate"), ca.SX.sym("force_noise")
    force_noise = positive(force_noise, "lander force_noise", or_zero=True)
    return Dynamics(
        state=ca.vertcat(r, v, mass),
        control=a,
        rhs=ca.vertcat(v, a + g, -rate * mass * ca.norm_2(a)),
        noise=ca.vertcat(ca.SX(3, 3), intensity / mass * ca.SX.eye(3), ca.SX(1, 3)) if force_noise else None,
        parameters=ca.vertcat(g, rate, intensity),
        parameter_values=[*vector(gravity, "lander gravity", 3), positive(fuel_rate, "lander fuel_rate"), force_noise],
        units=units,
    )
