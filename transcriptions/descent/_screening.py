"""What the boundary values alone rule out, before any program is solved."""

from __future__ import annotations

import numpy as np

from ocp._support import InfeasibleError
from ocp.analysis import NOMINAL_TOLERANCE
from ocp.formulation import Trajectory
from ocp.propagation import constraint_rows
from ocp.transcriptions.descent._landing import Landing
from ocp.transcriptions.descent._mean import pinned_nodes

_SCREENED_DURATIONS = 400


def possible_durations(landing: Landing) -> tuple[float, float]:
    """The stated bounds, less the flight times in which no throttle could bring the velocity to its target."""
    statement = landing.statement
    vehicle = landing.vehicle
    if statement.horizon.duration_bounds is None:
        return (float(statement.times[-1] - statement.times[0]),) * 2
    durations = np.geomspace(*statement.horizon.duration_bounds, _SCREENED_DURATIONS)
    change = (statement.target_mean - statement.initial_mean)[vehicle.motion[3:]]
    needed = np.linalg.norm(np.nan_to_num(change - durations[:, None] * vehicle.gravity), axis=1)
    lightest, heaviest = landing.mass_bounds(statement.times[0] + durations)
    possible = (vehicle.fuel_rate * needed <= np.log(vehicle.wet_mass / lightest)) & (heaviest > landing.least_mass)
    if not possible.any():
        raise InfeasibleError(
            "too little thrust or propellant to reach the target's velocity "
            f"in any flight time from {durations[0]:.4g} to {durations[-1]:.4g}"
        )
    first, last = np.flatnonzero(possible)[[0, -1]]
    return float(durations[max(first - 1, 0)]), float(durations[min(last + 1, len(durations) - 1)])


def check_boundary_values(landing: Landing) -> None:
    statement = landing.statement
    steps = landing.statement.segments
    states = np.linspace(statement.initial_mean, np.nan_to_num(statement.target_mean), steps + 1)
    ends = Trajectory(statement.times, states, np.zeros((steps, 3)))
    sizes = np.append(np.abs(states).max(axis=0), np.zeros(3))
    for term in landing.path:
        if statement.horizon.duration_bounds is not None and term.function.jac_sparsity(0, 2).nnz():
            continue  # it depends on the flight time
        nodes, value, slope = constraint_rows(term, ends)
        broken = (np.where(term.equality, np.abs(value), value) > NOMINAL_TOLERANCE * np.abs(slope) @ sizes).any(axis=1)
        for node in np.intersect1d(nodes[broken], pinned_nodes(landing, term, steps)):
            raise InfeasibleError(f"the {'target' if node else 'initial state'} breaks the constraint {term.name!r}")
