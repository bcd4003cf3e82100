"""Orbits and trajectories to start from."""

from ocp.models.orbits._ballistic import BallisticArc
from ocp.models.orbits._cr3bp import CR3BP
from ocp.models.orbits._discontinuities import Discontinuity
from ocp.models.orbits._gravity_assist import gravity_assist
from ocp.models.orbits._periodic import PeriodicOrbit
from ocp.models.orbits._relative import clohessy_wiltshire, tschauner_hempel
from ocp.models.orbits._roto_pulsating import RotoPulsatingFrame
from ocp.models.orbits._stability import lyapunov_exponents
from ocp.models.orbits._trajectory_file import TrajectoryFile, to_icrf
from ocp.models.orbits._transfers import lambert
from ocp.models.orbits._two_body import two_body
