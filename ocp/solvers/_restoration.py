"""Bring a crude guess near to the constraints, before any solver weighs its cost.

Far from them a solver's multipliers mean nothing, and nor does the Hessian that they weigh. Least squares needs
neither.
"""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from ocp._support import is_out_of_time
from ocp.solvers._nlp import NonlinearProgram, Vector

_NUDGE = 1e-2  # of each variable's scale
_NEAR = 1e-3  # a violation, at which to stop
_NEAR_ENOUGH = 1e-2  # after a stall
_MAX_STEPS = 200
_PATIENCE = 20  # steps, in which the sum of squares must fall...
_LEAST_FALL = 0.95  # ...to this share
_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-10
_EASING, _STIFFENING = 3.0, 4.0  # of the damping, after a step that gains and one that does not


def restored(program: NonlinearProgram) -> Vector | None:
    """A point that nearly meets the rows, by Levenberg and Marquardt's method; None if it stalls far from one.

    The guess is first nudged at random. One that is planar, or has a zero control, is often a stationary point of the
    violations, which no step that follows derivatives could leave.
    """
    nudge = _NUDGE * np.random.default_rng(0).standard_normal(len(program.guess))
    point = np.clip(_off_the_bounds(program) + nudge, program.lower, program.upper)
    misses = _misses(program, point)
    damping = _FIRST_DAMPING
    squares: list[float] = []
    jacobian = None
    while len(squares) < _MAX_STEPS and not np.abs(misses).max(initial=0.0) <= _NEAR:
        squares.append(float(misses @ misses))
        has_stalled = len(squares) > _PATIENCE and squares[-1] > _LEAST_FALL * squares[-_PATIENCE]
        if jacobian is None:
            is_active = (misses != 0) | (program.row_lower == program.row_upper)
            jacobian = program.jacobian(point).tocsc().multiply(is_active[:, None]).tocsc()
        if has_stalled or is_out_of_time() or not np.isfinite(squares[-1] + jacobian.sum()):
            break
        trial = _trial(program, point, jacobian, misses, damping)
        new_misses = _misses(program, trial)
        with np.errstate(over="ignore"):
            has_gained = new_misses @ new_misses < squares[-1]
        if has_gained:
            point, misses, jacobian = trial, new_misses, None
        damping = max(damping / _EASING, _LEAST_DAMPING) if has_gained else damping * _STIFFENING
    return point if np.abs(misses).max(initial=0.0) <= _NEAR_ENOUGH else None


def _off_the_bounds(program: NonlinearProgram) -> Vector:
    """The guess, but a zero at one end of a range, which is what no guess gives, goes to its middle."""
    lower, upper = program.lower, program.upper
    is_cornered = (program.guess == 0) & ((lower == 0) | (upper == 0)) & np.isfinite(upper - lower)
    guess = program.guess.copy()
    guess[is_cornered] = (lower[is_cornered] + upper[is_cornered]) / 2
    return guess


def _misses(program: NonlinearProgram, point: Vector) -> Vector:
    rows = program.constraints(point).full().ravel()
    return rows - np.clip(rows, program.row_lower, program.row_upper)


def _trial(program: NonlinearProgram, point: Vector, jacobian: Any, misses: Vector, damping: float) -> Vector:
    """Two steps of (J'J + damping I) step = -J' misses with one J, in the variables that no bound blocks.

    The second brings the first back to the floor of a curved valley.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    is_free = np.where(jacobian.T @ misses < 0, point < program.upper, point > program.lower)
    columns = jacobian[:, is_free]
    trial = point.copy()
    with contextlib.suppress(RuntimeError):  # singular to rounding, which more damping mends
        normal = splu(sparse.csc_array(columns.T @ columns + damping * sparse.eye(is_free.sum())))
        trial[is_free] -= normal.solve(columns.T @ misses)
        trial = np.clip(trial, program.lower, program.upper)
        trial[is_free] -= normal.solve(columns.T @ _misses(program, trial))
    return np.clip(trial, program.lower, program.upper)
