"""Ready-made dynamics, observations and delivery measures, and the trajectories in other tools' files."""

from ocp.models.delivery import b_plane, entry_angle, periapsis_radius, time_to_periapsis
from ocp.models.forces import Drag, Ephemeris, GravityField, SolarPressure, lander
from ocp.models.measurements import DeltaDor, GroundStation, OpticalAngles, Range, RangeRate, range_and_rate
from ocp.models.orbits import (
    CR3BP,
    BallisticArc,
    PeriodicOrbit,
    RotoPulsatingFrame,
    TrajectoryFile,
    clohessy_wiltshire,
    gravity_assist,
    lambert,
    lyapunov_exponents,
    to_icrf,
    tschauner_hempel,
    two_body,
)

__all__ = [
    "CR3BP",
    "BallisticArc",
    "DeltaDor",
    "Drag",
    "Ephemeris",
    "GravityField",
    "GroundStation",
    "OpticalAngles",
    "PeriodicOrbit",
    "Range",
    "RangeRate",
    "RotoPulsatingFrame",
    "SolarPressure",
    "TrajectoryFile",
    "b_plane",
    "clohessy_wiltshire",
    "entry_angle",
    "gravity_assist",
    "lambert",
    "lander",
    "lyapunov_exponents",
    "periapsis_radius",
    "range_and_rate",
    "time_to_periapsis",
    "to_icrf",
    "tschauner_hempel",
    "two_body",
]
