"""Read a `pyomo.kernel` model into matrices, taking each matrix constraint whole."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ocp._support import InputError
from ocp.solvers.conic._affine import Floats
from ocp.solvers.conic._form import StandardForm
from ocp.solvers.conic._pyomo import IBlock, IConstraint, IObjective, _ConicBase, generate_standard_repn, pmo


def read_model(root: Any, columns: list[Any]) -> tuple[StandardForm, list[Any]]:
    """The program, and Pyomo's variable for each entry of w: `columns`, and then any others that the model uses."""
    if not isinstance(root, IBlock):
        raise InputError(f"expected a pyomo.kernel block, got {type(root).__name__}")
    objectives = list(root.components(ctype=IObjective))
    if len(objectives) != 1:
        raise InputError(f"expected a Pyomo model with one active objective, got {len(objectives)}")
    variables = list(columns)
    positions = {id(variable): i for i, variable in enumerate(variables)}

    def locate(members: Iterable[Any]) -> np.ndarray:
        found = []
        for member in members:
            position = positions.get(id(member))
            if position is None:
                position = positions[id(member)] = len(variables)
                variables.append(member)
            found.append(position)
        return np.array(found, dtype=np.intp)

    values, indices, lengths = [np.zeros(0)], [np.zeros(0, dtype=np.intp)], [np.zeros(1, dtype=np.intp)]
    bounds, cones = [np.zeros((2, 0))], []
    for constraint in _constraints(root):
        if isinstance(constraint, pmo.conic.svec_psdcone):
            cones.append(("semidefinite", locate(constraint.x)))
        elif isinstance(constraint, pmo.conic.quadratic):
            cones.append(("quadratic", locate((constraint.r, *constraint.x))))
        elif isinstance(constraint, pmo.matrix_constraint):
            block = scipy.sparse.csr_array(constraint.A)
            values.append(block.data)
            indices.append(locate(constraint.x)[block.indices])
            lengths.append(np.diff(block.indptr))
            bounds.append(np.array([constraint.lb, constraint.ub]))
        else:
            row = _linear(constraint, None if isinstance(constraint, _ConicBase) else constraint.body)
            values.append(np.array(row.linear_coefs, dtype=float))
            indices.append(locate(row.linear_vars))
            lengths.append(np.array([len(row.linear_vars)]))
            bounds.append(_limits([constraint.bounds]) - row.constant)
    objective = _linear(objectives[0], objectives[0].sense * objectives[0].expr)  # the sense is -1 to maximise
    weighted = locate(objective.linear_vars)
    cost = np.zeros(len(variables))
    cost[weighted] = objective.linear_coefs
    row_lower, row_upper = np.hstack(bounds)
    matrix = scipy.sparse.csr_array(
        (np.concatenate(values), np.concatenate(indices), np.cumsum(np.concatenate(lengths))),
        shape=(len(row_lower), len(variables)),
    )
    lower, upper = _limits([(v.value, v.value) if v.fixed else (v.lower, v.upper) for v in variables])
    return StandardForm(cost, matrix, row_lower, row_upper, lower, upper, cones), variables


def _constraints(node: Any) -> Iterator[Any]:
    for child in node.children():
        if child.ctype not in (IBlock, IConstraint) or not child.active:
            continue
        if child._is_container and not isinstance(child, pmo.matrix_constraint):
            yield from _constraints(child)
        else:
            yield child


def _linear(component: Any, expression: Any) -> Any:
    row = None if expression is None else generate_standard_repn(expression, quadratic=False)
    if row is None or not row.is_linear():
        raise InputError(
            f"Pyomo component {component.name}: expected a linear expression, conic.quadratic "
            f"or conic.svec_psdcone, got {type(component).__name__ if row is None else 'a nonlinear one'}"
        )
    return row


def _limits(pairs: list[tuple[Any, Any]]) -> Floats:
    """Shape (2, n), with infinities for None."""
    limits = np.array(pairs, dtype=object).reshape(-1, 2).T
    return np.where(limits == np.array(None), [[-np.inf], [np.inf]], limits).astype(float)
