"""The sizes by which a shooting program divides its variables.

A guess says nothing of the size of a variable that it holds near zero, such as an orbital element or one part of a
unit vector.
"""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.formulation import Statement, Trajectory
from ocp.problem import NominalTerm
from ocp.propagation import Flow, Scales, typical_scales
from ocp.transcriptions.shooting._magnitudes import needed_norms


def solution_scales(statement: Statement, trajectory: Trajectory) -> Scales:
    """The typical ones, but entries of the control that add up in squares share their size."""
    scales = typical_scales(statement, trajectory)
    control = scales.control.copy()
    for weights in _sums_of_squares(statement):
        members = weights > 0
        control[members] = (control * weights).max() / weights[members]
    return scales._replace(control=control)


def guess_scales(statement: Statement, guess: Trajectory) -> Scales:
    """A state that one segment's control would move out of its range gets the size of a random walk of such moves."""
    scales = solution_scales(statement, guess)
    times, states, controls = guess
    slopes = Flow(statement.model, scales).transition(states[:-1], controls, times[:-1], times[1:], noise=False).B
    acting = statement.burns[:, None] & statement.available(len(controls))
    moves = np.median((np.nan_to_num(np.abs(slopes), posinf=0.0) * acting[:, None]) @ scales.control, axis=0)
    return scales._replace(state=np.where(moves > scales.state, moves * len(controls) ** 0.5, scales.state))


@functools.lru_cache(maxsize=16)
def _sums_of_squares(statement: Statement) -> list[Array]:
    """w (nu,) of each norm, or constraint, in which the control appears as the sum of (w_i u_i)^2."""
    x, u, t = statement.model.symbols()
    found = [np.isin(np.arange(u.numel()), entries).astype(float) for entries in needed_norms(statement)]
    for term in statement.terms(NominalTerm):
        for row in term.function(x, u, t).elements():
            curvature = ca.diag(ca.hessian(row, u)[0])
            if curvature.nnz() > 1 and curvature.is_constant():
                found.append(np.sqrt(np.abs(ca.evalf(curvature).full().ravel())))
    return found
