"""The parts of a `ConicModel` as `pyomo.kernel` components in named blocks."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ocp.solvers.conic._affine import Affine, Floats
from ocp.solvers.conic._pyomo import LinearExpression, pmo


class PyomoModel:
    def __init__(self) -> None:
        self.root = pmo.block()
        self.root.objective = pmo.objective(0.0)
        self.columns: list[Any] = []

    def variables(self, name: str, lower: Floats, upper: Floats) -> None:
        made = [
            pmo.variable(lb=None if least == -np.inf else least, ub=None if most == np.inf else most)
            for least, most in zip(lower.tolist(), upper.tolist(), strict=True)
        ]
        self._attach(name, pmo.variable_tuple(made))
        self.columns += made

    def cones(self, name: str, kind: str, columns: np.ndarray) -> None:
        stack = [[self.columns[column] for column in row] for row in columns.tolist()]
        if kind == "semidefinite":
            cones = [pmo.conic.svec_psdcone(members) for members in stack]
        else:
            cones = [pmo.conic.quadratic(members[0], members[1:]) for members in stack]
        self._attach(name, pmo.constraint_tuple(cones))

    def rows(self, name: str, expression: Affine, is_equality: bool) -> None:
        values, rows, columns = expression.triplets()
        used, local = np.unique(np.append(columns, 0), return_inverse=True)  # Pyomo needs one column at least
        matrix = scipy.sparse.csr_matrix((values, (rows, local[:-1])), shape=(expression.constant.size, len(used)))
        variables = [self.columns[column] for column in used.tolist()]
        side = {"rhs" if is_equality else "ub": -expression.constant.ravel()}
        self._attach(name, pmo.matrix_constraint(matrix, x=variables, **side))

    def objective(self, weights: Floats) -> None:
        self.root.objective.expr = self._linear(weights[weights != 0], np.flatnonzero(weights), 0.0)

    def expressions(self, stack: Affine) -> np.ndarray:
        result = np.empty(stack.shape, dtype=object)
        for i, j in np.ndindex(*stack.shape):
            used = stack.coefficients[i, j] != 0
            result[i, j] = self._linear(stack.coefficients[i, j, used], stack.columns[i, used], stack.constant[i, j])
        return result

    def _linear(self, weights: Floats, columns: np.ndarray, constant: Any) -> Any:
        variables = [self.columns[column] for column in columns.tolist()]
        return LinearExpression(constant=float(constant), linear_coefs=weights.tolist(), linear_vars=variables)

    def _attach(self, name: str, component: Any) -> None:
        *path, leaf = name.split(".")
        block = self.root
        for part in path:
            if not hasattr(block, part):
                setattr(block, part, pmo.block())
            block = getattr(block, part)
        setattr(block, leaf, component)
