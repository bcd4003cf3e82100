"""Ready-made dynamics, observations and delivery measures, and the trajectories in other tools' files."""

from ocp.models.delivery import b_plane, entry_angle
from ocp.models.forces import Ephemeris, SolarPressure, lander
from ocp.models.measurements import GroundStation, range_and_rate
from ocp.models.orbits import (
    CR3BP,
    BallisticArc,
    PeriodicOrbit,
    RotoPulsatingFrame,
    TrajectoryFile,
    clohessy_wiltshire,
    lyapunov_exponents,
    to_icrf,
    two_body,
)

__all__ = [
    "CR3BP",
    "BallisticArc",
    "Ephemeris",
    "GroundStation",
    "PeriodicOrbit",
    "RotoPulsatingFrame",
    "SolarPressure",
    "TrajectoryFile",
    "b_plane",
    "clohessy_wiltshire",
    "entry_angle",
    "lander",
    "lyapunov_exponents",
    "range_and_rate",
    "to_icrf",
    "two_body",
]
