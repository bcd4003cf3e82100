"""Cut the segments that cost the most, until the grid costs next to nothing."""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import Outcome
from ocp.design import GRID_COST
from ocp.formulation import STATED_NODES, Statement, Trajectory, regridded, with_boundary_values
from ocp.propagation import typical_scales
from ocp.transcriptions.common import Mesh
from ocp.transcriptions.shooting._grid_cost import divisible_segments
from ocp.transcriptions.shooting._run import RunSetup
from ocp.transcriptions.shooting._solve import Shot, shoot

_MAX_ROUNDS = 16
_MAX_SEGMENTS = 20_000
_MOST_PIECES = 6  # of one segment in one round
_SAFETY = 2.0  # the factor by which the estimate may be low
_LEAST_GAIN = 3.0  # what a halving saves, over what it leaves
_LEAST_COST = 1e-4  # of the cost's scale, against which a cost of zero is measured


def outcome_of(attempt: RunSetup, shot: Shot, **details: Indices) -> Outcome:
    if shot.failure or not divisible_segments(attempt.statement).any():
        return Outcome(shot.trajectory, failure=shot.failure, details=details)
    return Outcome(shot.trajectory, details={GRID_COST: shot.losses(attempt.statement).sum(), **details})


def refined(attempt: RunSetup, shot: Shot, tolerance: float) -> Outcome:
    """Ends when the estimate is within the relative `tolerance`, and foretold the last round's saving.

    A linear control has no estimate. Its segments are halved until that saves less than is allowed, and by then what is
    left is less again: a loss falls at least with the square of the lengths.
    """
    stated = attempt.statement
    nodes = np.arange(stated.segments + 1)
    saving, foretold = np.inf, 0.0
    for _ in range(_MAX_ROUNDS):
        statement = attempt.statement
        if shot.failure or shot.run is None or not divisible_segments(statement).any():
            return outcome_of(attempt, shot, **{STATED_NODES: nodes})
        cost = shot.cost(statement)
        losses = shot.losses(statement)
        left = abs(saving) / _LEAST_GAIN if statement.model.ramps else losses.sum()
        # Only a cost that is all loss, as one whose optimum is zero, has to be measured against something else.
        size = abs(cost) - left if abs(cost) > _SAFETY * left else _LEAST_COST * shot.run.last[0].builder.cost_scale
        allowed = tolerance * size / _SAFETY
        if left <= allowed and (statement.model.ramps or saving <= _SAFETY * foretold + allowed):
            return Outcome(shot.trajectory, details={GRID_COST: left, STATED_NODES: nodes})
        pieces = _pieces(losses, max(allowed, tolerance * abs(cost) / _SAFETY**2), divisible_segments(statement))
        if pieces.sum() > _MAX_SEGMENTS:
            break
        nodes = np.append(0, np.cumsum(pieces))[nodes]
        start = _cut(statement, shot.trajectory, pieces)
        attempt = shot.run.attempt._replace(statement=regridded(stated, start.times, nodes))
        start = start._replace(states=with_boundary_values(start.states, attempt.statement))
        shot = shoot(attempt, start, guessed=True)
        saving, foretold = cost - shot.cost(attempt.statement), float(np.nansum(losses))
    segments = len(shot.trajectory.controls)
    failure = shot.failure or f"refine={tolerance:g} was not reached with {segments} segments; ask for less"
    advice = "" if shot.failure or stated.model.ramps else ', or take Horizon(control="linear")'
    return Outcome(shot.trajectory, failure=failure + advice, details={STATED_NODES: nodes})


def _pieces(losses: Array, allowed: float, divisible: np.ndarray) -> Indices:
    """The fewest that leave half of what is allowed. A segment's loss falls with the square of its pieces."""
    if losses.sum() <= allowed:  # an estimate that has not been tried yet
        return np.where(divisible, 2, 1)
    roots = np.cbrt(losses)
    pieces = np.nan_to_num(roots * np.sqrt(2 * np.nansum(roots) / allowed), nan=2.0)
    return np.round(pieces).clip(1, _MOST_PIECES).astype(np.intp)


def _cut(statement: Statement, trajectory: Trajectory, pieces: Indices) -> Trajectory:
    """The same flight on the finer grid."""
    mesh, _ = Mesh.of(trajectory).split(statement.model, typical_scales(statement, trajectory), pieces)
    return Trajectory(mesh.times, mesh.states, mesh.lines(statement.model)[0])
