"""The problem as a whole, and the bound form of it that methods, analyses and the Monte Carlo read."""

from ocp.formulation._augmented import Augmented, with_disturbances
from ocp.formulation._events import Arc, Checkpoint, CutOff, Event, Manoeuvre, Measurement, OrbitSolution
from ocp.formulation._fixed_controls import (
    fixed_components,
    fixes_a_component,
    has_fixed_nominal,
    may_burn,
    movable_burns,
)
from ocp.formulation._layout import Leg
from ocp.formulation._legend import Legend
from ocp.formulation._problem import Problem
from ocp.formulation._regridding import STATED_NODES, grid_objections, on_grid_of, regridded
from ocp.formulation._statement import Statement
from ocp.formulation._timeline import Timeline, timeline_of
from ocp.formulation._trajectory import Trajectory, on_grid, stated_guess, with_boundary_values, with_memories
