"""Ready-made dynamics, observations and delivery measures, and the trajectories in other tools' files."""

from ocp.models._ballistic import BallisticArc
from ocp.models._cr3bp import CR3BP
from ocp.models._delivery import b_plane, entry_angle
from ocp.models._lander import lander
from ocp.models._n_body import Ephemeris, SolarPressure
from ocp.models._orbits import clohessy_wiltshire, two_body
from ocp.models._periodic import PeriodicOrbit
from ocp.models._roto_pulsating import RotoPulsatingFrame
from ocp.models._stability import lyapunov_exponents
from ocp.models._stations import GroundStation
from ocp.models._tracking import range_and_rate
from ocp.models._trajectory_file import TrajectoryFile, to_icrf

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
