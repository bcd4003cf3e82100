"""Design the rest of a flight anew from an orbit solution. Internal: the public names are in `ocp`."""

from ocp.replanning._replan import replan
from ocp.replanning._result import NextBurn, Replan
