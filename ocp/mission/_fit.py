"""The trajectory under the mission's forces that is nearest to a file's rows.

A real file has jumps between orbit solutions and burns too small to plan, so no trajectory passes through all its rows.
The first state and the planned burns are fitted, by Gauss-Newton steps on all the nodes at once (multiple shooting).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Indices
from ocp.formulation import Trajectory
from ocp.mission._course import Course
from ocp.models.forces import Ephemeris

_WIDTH = 9  # a node's state and burn
_MOST_ROWS = 4000
_KEPT_WEIGHT = 100.0  # over that of all the rows of one radian
_BURN_WEIGHT = 0.03  # a burn that is 1 % off counts as 100 km at the Moon's distance
_MOST_STEPS = 30
_LONGEST_STEP = 0.05  # of the distance to the nearest body
_CLOSED = 1e-12  # a defect, over the state's size
_SETTLED = 1e-6  # a step, likewise


class Kept(NamedTuple):
    """A function of (x, u, t) that is to have the file's `value` at a node."""

    function: ca.Function
    node: int
    value: float


def fitted(guess: Course, ephemeris: Ephemeris, row_times: Array, rows: Array, kept: Sequence[Kept]) -> Course:
    """`guess` has the file's states and burns at its nodes."""
    from scipy import sparse

    chosen = np.unique(np.linspace(0, len(rows) - 1, _MOST_ROWS).astype(int))
    row_times, rows = row_times[chosen], rows[chosen]
    weights = _weights(ephemeris, row_times, rows)
    times, states, controls = guess.trajectory
    distances = _nearest_body(ephemeris, times, states)[0]

    units = guess.flow.scales.state
    is_free = np.ones((len(times), _WIDTH), dtype=bool)
    is_free[:, 6:] = np.append(controls.any(axis=1), False)[:, None]
    unknowns = sparse.diags(np.tile(np.append(units, units[3:]), len(times)), format="csc")[:, is_free.ravel()]
    per_unit = sparse.diags(np.tile(1 / units, len(controls)))

    course = guess
    for _ in range(_MOST_STEPS):
        defects, on_defects = _defects(course)
        misses, on_misses = _misses(course, row_times, rows, weights)
        errors, on_errors = _errors(course, kept, distances)
        changes, on_changes = _changes(course, guess)
        residuals = np.concatenate([misses.ravel(), errors, changes.ravel()])
        slopes = sparse.vstack([on_misses, on_errors, on_changes]) @ unknowns
        scaled = _least_squares(residuals, slopes, per_unit @ defects, per_unit @ on_defects @ unknowns)
        if np.abs(per_unit @ defects).max() < _CLOSED and np.abs(scaled).max() < _SETTLED:
            return course

        step = (unknowns @ scaled).reshape(-1, _WIDTH)
        step /= max(1.0, (np.linalg.norm(step[:, :3], axis=1) / distances).max() / _LONGEST_STEP)
        states, controls = states + step[:, :6], controls + step[:-1, 6:]
        course = Course(guess.dynamics, Trajectory(times, states, controls))
    raise InputError(
        "expected a file that one trajectory can follow, got one for which the fit does not settle. "
        "Likely [forces] lacks something that the file has, or least_burn_m_s leaves out a burn that matters"
    )


def _nearest_body(ephemeris: Ephemeris, times: Array, states: Array) -> tuple[Array, Array]:
    """The distance to it, and the speed relative to it."""
    relative = np.array([states - ephemeris.state(body, times) for body in (ephemeris.centre, *ephemeris.bodies)])
    distances = np.linalg.norm(relative[..., :3], axis=2)
    nearest = relative[distances.argmin(axis=0), np.arange(len(times))]
    return distances.min(axis=0), np.linalg.norm(nearest[:, 3:], axis=1)


def _weights(ephemeris: Ephemeris, times: Array, states: Array) -> Array:
    """A miss counts as an angle seen from the nearest body, for as many radians as the row stands for.

    So a flyby weighs as much as the cruise before it, however densely the file lists either.
    """
    distances, speeds = _nearest_body(ephemeris, times, states)
    intervals = (np.diff(times, prepend=times[0]) + np.diff(times, append=times[-1])) / 2
    return np.sqrt(intervals * speeds / distances) / distances


def _defects(course: Course) -> tuple[Array, Any]:
    """With their slopes in each node's state and burn, as for the others."""
    transition = course.flow.along(course.trajectory, noise=False)
    nodes = np.arange(len(transition.end))
    leaving = _placed(np.concatenate([transition.A, transition.B], axis=2), nodes, course)
    arriving = _placed(np.tile(np.eye(6, _WIDTH), (len(nodes), 1, 1)), nodes + 1, course)
    return (transition.end - course.trajectory.states[1:]).ravel(), leaving - arriving


def _misses(course: Course, row_times: Array, rows: Array, weights: Array) -> tuple[Array, Any]:
    times, states, controls = course.trajectory
    nodes = course.nodes_before(row_times).clip(max=len(controls) - 1)
    transition = course.flow.transition(states[nodes], controls[nodes], times[nodes], row_times, noise=False)
    slopes = np.concatenate([transition.A, transition.B], axis=2)[:, :3] * weights[:, None, None]
    return (transition.end - rows)[:, :3] * weights[:, None], _placed(slopes, nodes, course)


def _errors(course: Course, kept: Sequence[Kept], distances: Array) -> tuple[Array, Any]:
    """Each is taken as the angle by which the position would have to move."""
    times, states, _ = course.trajectory
    errors = np.zeros(len(kept))
    slopes = np.zeros((len(kept), 1, _WIDTH))
    for row, (function, node, value) in enumerate(kept):
        arguments = states[node], 0, times[node]
        slope = function.jacobian()(*arguments, 0)[0].full()[0]
        weight = _KEPT_WEIGHT / (np.linalg.norm(slope[:3]) * distances[node])
        errors[row] = weight * (float(function(*arguments)) - value)
        slopes[row, 0, :6] = weight * slope
    return errors, _placed(slopes, np.array([each.node for each in kept], dtype=np.intp), course)


def _changes(course: Course, guess: Course) -> tuple[Array, Any]:
    """Of each burn, relative to the file's."""
    stated = guess.trajectory.controls
    nodes = np.flatnonzero(stated.any(axis=1))
    weights = _BURN_WEIGHT / np.linalg.norm(stated[nodes], axis=1, keepdims=True)
    slopes = weights[:, None] * np.eye(3, _WIDTH, 6)
    return weights * (course.trajectory.controls - stated)[nodes], _placed(slopes, nodes, course)


def _placed(blocks: Array, nodes: Indices, course: Course) -> Any:
    """A sparse matrix with each block in the columns of its node."""
    from scipy import sparse

    shape = blocks.shape[0] * blocks.shape[1], _WIDTH * len(course.trajectory.times)
    return sparse.bsr_array((blocks, nodes, np.arange(len(nodes) + 1)), shape=shape).tocsc()


def _least_squares(residuals: Array, slopes: Any, defects: Array, on_defects: Any) -> Array:
    """The step s with the least |residuals + slopes s| for which defects + on_defects s = 0."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    # With the residuals as unknowns too, the system has the condition number of the slopes and not its square.
    rows, columns = slopes.shape
    blocks = [[sparse.eye(rows), slopes, None], [slopes.T, None, on_defects.T], [None, on_defects, None]]
    right = -np.concatenate([residuals, np.zeros(columns), defects])
    return spsolve(sparse.bmat(blocks, format="csc"), right)[rows : rows + columns]
