"""Motion about one body."""

from __future__ import annotations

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
