"""Motion about one body, and relative to a circular orbit."""

from __future__ import annotations

import casadi as ca

from ocp._support.arguments import count, positive
from ocp.models.forces import gravity, point_mass
from ocp.models.orbits._transfers import TwoBodyStarts
from ocp.problem import Body, Dynamics, InertialFrame, Units


def two_body(
    gm: float,
    *,
    dimensions: int = 3,
    noise: float = 0.0,
    impulsive: bool = False,
    units: Units | None = None,
    frame: InertialFrame | None = None,
) -> Dynamics:
    """r'' = -gm r / |r|^3 + u, for the state (r, v) in any consistent units.

    A solve with no guess tries Lambert arcs if it is impulsive, and spirals if not.

    Args:
        dimensions: 2 or 3.
        noise: White acceleration on each axis, in velocity per square root of time.
        impulsive: The control is a velocity change at each segment's start, not an acceleration.
        units, frame: As for `Dynamics`: how figures show the quantities, and where and when t = 0 is.
    """
    gm = positive(gm, "two_body gm")
    centre = frame.centre.capitalize() if isinstance(frame, InertialFrame) else "central body"
    return point_mass(
        lambda r, v, t, gm: gravity(gm, r),
        {"gm": gm},
        dimensions=dimensions,
        noise=noise,
        impulsive=impulsive,
        units=units,
        frame=frame,
        starts=TwoBodyStarts(gm, impulsive),
        bodies=[Body(centre, [0] * count(dimensions, "dimensions", 2, 3))],
    )


def clohessy_wiltshire(
    mean_motion: float, *, noise: float = 0.0, impulsive: bool = False, units: Units | None = None
) -> Dynamics:
    """Linear motion near a circular orbit: x is radial and outward, y along the track, z along the normal.

    x'' = 3 n^2 x + 2 n y',  y'' = -2 n x',  z'' = -n^2 z, with n the mean motion in radians per unit time.
    The other arguments are those of `two_body`.
    """
    return point_mass(
        lambda r, v, t, n: ca.vertcat(3 * n**2 * r[0] + 2 * n * v[1], -2 * n * v[0], -(n**2) * r[2]),
        {"mean_motion": positive(mean_motion, "clohessy_wiltshire mean_motion")},
        noise=noise,
        impulsive=impulsive,
        units=units,
        bodies=[Body("chief", [0, 0, 0])],
    )
