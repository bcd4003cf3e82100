"""A round as a nonlinear program, with the dispersion bounds as rows or in an augmented Lagrangian."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.solvers import NonlinearProgram
from ocp.transcriptions.unscented._round import Evaluation, RoundProgram

_MAX_EXPONENT = 200.0  # short of overflow


class BoundPenalty(NamedTuple):
    """Adds sum(prices exp(power c)) / power for the bounds c <= 0: a power of each variance over its bound.

    Unlike a quadratic penalty it has no kink, so a step sees a bound coming however little that bound costs.
    """

    prices: Array
    power: float

    def forces(self, excess: Array) -> Array:
        """Its gradient in c, and the next estimate of the multipliers."""
        return self.prices * np.exp(np.minimum(self.power * excess, _MAX_EXPONENT))

    def value(self, excess: Array) -> float:
        return float(self.forces(excess).sum()) / self.power


def program_of(round: RoundProgram, penalty: BoundPenalty | None = None) -> NonlinearProgram:
    variables = round.variables
    nominal = round.nominal
    hard = len(round.bounds) if penalty is None else 0
    n = variables.count
    m = len(nominal.row_lower) + hard
    soft = penalty or BoundPenalty(np.zeros(0), 1.0)

    @functools.lru_cache(maxsize=1)
    def at(w: bytes) -> Evaluation:
        return Evaluation(round, np.frombuffer(w))

    def objective(point: Evaluation) -> float:
        return point.values[0] + soft.value(point.values[1 + m :])

    def gradient(point: Evaluation) -> Array:
        return point.jacobian[0] + soft.forces(point.values[1 + m :]) @ point.jacobian[1 + m :]

    def hessian(point: Evaluation, sigma: Array, multipliers: Array) -> Array:
        forces = soft.forces(point.values[1 + m :])
        slopes = point.jacobian[1 + m :]
        whole = point.hessian(np.hstack([sigma, multipliers, sigma * forces]))
        return (whole + sigma * soft.power * (slopes.T * forces) @ slopes)[np.tril_indices(n)]

    def numeric(name: str, result: ca.Sparsity, function: Callable[..., Any], *more: int) -> ca.Function:
        return _Numeric(name, [n, *more], result, lambda w, *rest: function(at(w.tobytes()), *rest))

    return NonlinearProgram(
        numeric("objective", ca.Sparsity.dense(1), objective),
        numeric("constraints", ca.Sparsity.dense(m), lambda point: point.values[1 : 1 + m]),
        numeric("gradient", ca.Sparsity.dense(n), gradient),
        numeric("jacobian", ca.Sparsity.dense(m, n), lambda point: point.jacobian[1 : 1 + m].T),
        numeric("hessian", ca.Sparsity.upper(n), hessian, 1, m),
        np.clip(0.0, variables.lower, variables.upper),
        variables.lower,
        variables.upper,
        np.append(nominal.row_lower, np.full(hard, -np.inf)),
        np.append(nominal.row_upper, np.zeros(hard)),
    )


class _Numeric(ca.Callback):
    """A NumPy function of vectors as a CasADi function. It returns the result's entries column by column."""

    def __init__(self, name: str, sizes: Sequence[int], result: ca.Sparsity, function: Callable[..., Any]) -> None:
        super().__init__()
        self._sizes = sizes
        self._result = result
        self._function = function
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._sizes)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._sizes[index])

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._result

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        vectors = [
            np.zeros(n) if data is None else np.frombuffer(data) for data, n in zip(arguments, self._sizes, strict=True)
        ]
        if results[0] is not None:
            with np.errstate(all="ignore"):
                np.frombuffer(results[0])[:] = np.ravel(self._function(*vectors))
        return 0
