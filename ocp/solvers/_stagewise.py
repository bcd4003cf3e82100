"""Assemble a large sparse NLP from small functions that repeat over stages.

Each function is differentiated once and then mapped, so the time to build does not grow with the horizon.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp.kernels import Evaluator, side_by_side
from ocp.solvers._nlp import NonlinearProgram, Vector

Positions = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Stage:
    """A cost and constraint rows in a few variables z and some data d, with their derivatives in z."""

    cost: ca.Function  # (z, d) -> scalar
    rows: ca.Function
    gradient: ca.Function
    jacobian: ca.Function
    hessian: ca.Function  # (z, d, sigma, multipliers) -> upper triangle
    evaluators: Mapping[str, Evaluator] = field(default_factory=dict)  # for some of those, by the function's name

    @classmethod
    def of(cls, variables: Sequence[Any], data: Sequence[Any] = (), *, cost: Any = 0, rows: Any = ()) -> Stage:
        """From SX expressions of the symbols in `variables` and `data`."""
        z, d = ca.vertcat(*variables), ca.vertcat(ca.SX(0, 1), *data)
        cost = ca.densify(ca.SX(cost))
        rows = ca.densify(ca.vertcat(ca.SX(0, 1), *rows) if isinstance(rows, list | tuple) else rows)
        sigma, multipliers = ca.SX.sym("sigma"), ca.SX.sym("multipliers", rows.numel())
        hessian = ca.hessian(sigma * cost + ca.dot(multipliers, rows), z)[0]
        return cls(
            ca.Function("stage_cost", [z, d], [cost]),
            ca.Function("stage_rows", [z, d], [rows]),
            ca.Function("stage_gradient", [z, d], [ca.gradient(cost, z)]),
            ca.Function("stage_jacobian", [z, d], [ca.jacobian(rows, z)]),
            ca.Function("stage_hessian", [z, d, sigma, multipliers], [ca.triu(hessian)]),
        )


@dataclass(frozen=True, eq=False)
class _Use:
    stage: Stage
    positions: Positions  # (m, nz)
    data: Vector  # (m, nd)
    rows: Positions  # (m, nr), in the whole program
    row_scales: Vector  # (m, nr)


class ProgramBuilder:
    """Takes everything in the caller's units; the program sees it divided by the given scales."""

    def __init__(self, cost_scale: float = 1.0) -> None:
        self.cost_scale = cost_scale
        self._variables = np.zeros((4, 0))  # guess, scale, lower, upper
        self._row_bounds = np.zeros((2, 0))
        self._uses: list[_Use] = []

    def variables(self, guess: Any, scale: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Positions:
        """New variables shaped like `guess`; returns their positions."""
        shape, first = np.shape(guess), self._variables.shape[1]
        block = [np.broadcast_to(value, shape).ravel() for value in (guess, scale, lower, upper)]
        self._variables = np.hstack([self._variables, block])
        return np.arange(first, self._variables.shape[1]).reshape(shape)

    def restrict(self, positions: Positions, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        """Narrow the variables' bounds, never past each other: a variable already fixed stays as it is."""
        _, _, least, most = self._variables[:, positions]
        least = np.clip(lower, least, most)
        self._variables[2:, positions] = least, np.clip(upper, least, most)

    def is_fixed(self, positions: Positions) -> NDArray[np.bool_]:
        return self._variables[2, positions] == self._variables[3, positions]

    def add(
        self,
        stage: Stage,
        variables: Sequence[Positions],
        data: Sequence[Any] = (),
        *,
        lower: Any = 0.0,
        upper: Any = 0.0,
        scale: Any = 1.0,
    ) -> Positions:
        """Use `stage` m times, and return its rows' places, (m, nr).

        Each entry of `variables` and `data` has m rows; the rest broadcast to (m, nr).
        """
        positions = np.column_stack(variables)
        m, first = len(positions), self._row_bounds.shape[1]
        shape = (m, stage.rows.nnz_out(0))
        if m == 0:
            return np.zeros(shape, dtype=np.intp)
        scales = np.broadcast_to(scale, shape)
        self._row_bounds = np.hstack([self._row_bounds, [(bound / scales).ravel() for bound in (lower, upper)]])
        rows = np.arange(first, self._row_bounds.shape[1]).reshape(shape)
        self._uses.append(_Use(stage, positions, np.column_stack([np.zeros((m, 0)), *data]), rows, scales))
        return rows

    def unscaled(self, solution: Vector) -> Vector:
        """The program's solution in the caller's units, to index with positions."""
        _, scales, lower, upper = self._variables
        return np.clip(solution * scales, lower, upper)

    def program(self, *, fast: bool = False) -> NonlinearProgram:
        """A `fast` one evaluates its stages side by side, and cannot be exported."""
        maps: list[ca.Function] = []

        def mapped(function: ca.Function, use: _Use, *arguments: Any) -> ca.MX:
            count, evaluate = len(use.positions), use.stage.evaluators.get(function.name())
            maps.append(
                side_by_side(function, count, evaluate) if fast and function.nnz_out(0) else function.map(count)
            )
            # With the function's own sparsity, which CasADi drops where it sees that the result is zero.
            return ca.project(maps[-1](*arguments), maps[-1].sparsity_out(0))

        guess, scales, lower, upper = self._variables
        n, m = len(guess), self._row_bounds.shape[1]
        w, sigma, multipliers = ca.MX.sym("w", n), ca.MX.sym("sigma"), ca.MX.sym("multipliers", m)
        physical = w * scales
        objective, rows = ca.MX(0), [ca.MX(0, 1)]
        gradient, jacobian, hessian = _Scatter(n, 1), _Scatter(m, n), _Scatter(n, n)
        for use in self._uses:
            stage, count, at = use.stage, len(use.positions), use.positions
            arguments = [_gather(physical, at), ca.DM(use.data.T) if use.data.size else ca.DM(0, count)]
            i, _ = stage.gradient.sparsity_out(0).get_triplet()
            if i:
                objective += ca.sum2(mapped(stage.cost, use, *arguments)) / self.cost_scale
                values = mapped(stage.gradient, use, *arguments)
                gradient.add(values, at[:, i], 0 * at[:, i], scales[at[:, i]] / self.cost_scale)
            weights = ca.MX(0, count)
            if use.rows.size:
                rows.append(ca.vec(mapped(stage.rows, use, *arguments) / use.row_scales.T))
                weights = _gather(multipliers, use.rows) / use.row_scales.T
                i, j = stage.jacobian.sparsity_out(0).get_triplet()
                values = mapped(stage.jacobian, use, *arguments)
                jacobian.add(values, use.rows[:, i], at[:, j], scales[at[:, j]] / use.row_scales[:, i])
            i, j = stage.hessian.sparsity_out(0).get_triplet()
            first, second = np.minimum(at[:, i], at[:, j]), np.maximum(at[:, i], at[:, j])
            # An entry off the stage's diagonal counts twice where one variable fills both its slots.
            factors = scales[first] * scales[second] * (1 + ((first == second) & np.not_equal(i, j)))
            hessian.add(
                mapped(stage.hessian, use, *arguments, sigma / self.cost_scale, weights), first, second, factors
            )
        return NonlinearProgram(
            ca.Function("objective", [w], [objective]),
            ca.Function("constraints", [w], [ca.vertcat(*rows)]),
            ca.Function("gradient", [w], [ca.densify(gradient.matrix())]),
            ca.Function("jacobian", [w], [jacobian.matrix()]),
            ca.Function("hessian", [w, sigma, multipliers], [hessian.matrix()]),
            np.clip(guess, lower, upper) / scales,
            lower / scales,
            upper / scales,
            *self._row_bounds,
            callbacks=maps,
        )


def _gather(vector: ca.MX, positions: Positions) -> ca.MX:
    """One column per row of `positions`."""
    return ca.reshape(vector[positions.ravel().tolist()], positions.shape[1], len(positions))


class _Scatter:
    """Sums scaled values into the entries of one sparse matrix."""

    def __init__(self, height: int, width: int) -> None:
        self._shape = height, width
        self._values: list[ca.MX] = []
        self._places: list[Positions] = []

    def add(self, values: ca.MX, rows: Positions, columns: Positions, factors: Vector) -> None:
        if rows.size:
            self._values.append(ca.sparsity_cast(values, ca.Sparsity.dense(rows.size)) * factors.ravel())
            self._places.append((columns * self._shape[0] + rows).ravel())

    def matrix(self) -> ca.MX:
        if not self._values:
            return ca.MX(*self._shape)
        height, width = self._shape
        places, slots = np.unique(np.concatenate(self._places), return_inverse=True)
        starts = np.searchsorted(places, np.arange(width + 1) * height)
        pattern = ca.Sparsity(height, width, starts.tolist(), (places % height).tolist())
        summation = ca.DM.ones(ca.Sparsity(len(places), len(slots), list(range(len(slots) + 1)), slots.tolist()))
        return ca.sparsity_cast(summation @ ca.vertcat(*self._values), pattern)
