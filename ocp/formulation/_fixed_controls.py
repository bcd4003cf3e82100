"""The components of the nominal control that the problem leaves no choice about."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ocp._support import cached_with
from ocp._support.arguments import Array, Mask
from ocp.formulation._statement import Statement
from ocp.problem import NominalTerm


def fixed_components(statement: Statement) -> Array:
    """Shape (N, nu): the values at which the schedule, or rows such as u[2] == 0, fix the control; NaN elsewhere."""
    segments, nu = statement.segments, statement.model.nu
    fixed = np.full((segments, nu), np.nan)
    through_zero: list[list[Array]] = [[] for _ in range(segments)]
    for term in statement.terms(NominalTerm):
        for slope, offset in _affine_equalities(term).values():
            nodes, components = term.nodes(segments), np.flatnonzero(slope)
            if len(components) == 1:
                fixed[nodes, components[0]] = -offset / slope[components[0]] + 0.0
            for node in nodes if offset == 0 else ():
                through_zero[node].append(slope)
    is_idle = [bool(slopes) and np.linalg.matrix_rank(slopes) == nu for slopes in through_zero]
    fixed[is_idle | ~statement.burns] = 0.0
    return fixed


@functools.lru_cache(maxsize=16)
def has_fixed_nominal(statement: Statement) -> bool:
    """With no free burn, no free initial state and no free time, there is only one nominal."""
    is_free = np.isnan(statement.initial_mean).any() or statement.free_legs(statement.segments)
    return not (is_free or np.isnan(fixed_components(statement)).any())


def movable_burns(statement: Statement) -> Mask:
    """The nodes at which a method may change the nominal control, (N,)."""
    return statement.burns & (not has_fixed_nominal(statement))


def may_burn(statement: Statement) -> Mask:
    """The nodes whose nominal control is not fixed at zero, (N,)."""
    return (fixed_components(statement) != 0).any(axis=1)


def fixes_a_component(term: NominalTerm, row: int) -> bool:
    equalities = _affine_equalities(term)
    return row in equalities and np.count_nonzero(equalities[row][0]) == 1


@cached_with
def _affine_equalities(term: NominalTerm) -> dict[int, tuple[Array, float]]:
    """By row, a and b of each equality a u + b == 0 with constant a and b."""
    x, u, t = term.function.sx_in()
    found = {}
    for index, row in enumerate(term.function(x, u, t).elements()):
        slope, offset = ca.jacobian(row, u), ca.substitute(row, u, ca.SX.zeros(u.shape))
        if term.equality[index] and slope.nnz() and slope.is_constant() and offset.is_constant():
            found[index] = ca.evalf(slope).full()[0], float(ca.evalf(offset))
    return found
