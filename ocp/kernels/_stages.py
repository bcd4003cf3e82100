"""Evaluate a function at all the stages of a nonlinear program side by side.

CasADi's interpreter spends most of its time deciding what each instruction is, and a compiler needs minutes for the
Hessian of a belief transition. A tape decides once for many stages.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.kernels._kernel import Kernel

# Fills the outputs from the inputs. Each holds the non-zeros of one argument, with a row for each stage.
Evaluator: TypeAlias = Callable[[list[Array], list[Array]], None]

_FEWEST_STAGES = 8  # fewer do not fill a vector, nor repay the reading of the instructions
_LEAST_WORK = 20_000  # operations in one call, to repay the call through Python

_kernel_of = functools.lru_cache(maxsize=32)(Kernel.of)


def side_by_side(function: ca.Function, count: int, evaluate: Evaluator | None = None) -> ca.Function:
    """As `function.map(count)`, but with no derivatives and no C code. The caller has to keep the result alive.

    `evaluate` stands in for a tape, where the caller has a quicker way.
    """
    if evaluate is not None:
        return _Mapped(function, count, evaluate)
    is_small = function.is_a("SXFunction") and count * function.n_instructions() < _LEAST_WORK
    if count < _FEWEST_STAGES or is_small or (kernel := _kernel_of(function)) is None:
        return function.map(count)
    return _Mapped(function, count, kernel.apply)


class _Mapped(ca.Callback):
    def __init__(self, function: ca.Function, count: int, evaluate: Evaluator) -> None:
        super().__init__()
        self._plain = function.map(count)
        self._evaluate = evaluate
        self._shapes = [(count, function.nnz_in(i)) for i in range(function.n_in())]
        self._shapes += [(count, function.nnz_out(i)) for i in range(function.n_out())]
        self.construct(function.name(), {})

    def get_n_in(self) -> int:
        return self._plain.n_in()

    def get_n_out(self) -> int:
        return self._plain.n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return self._plain.sparsity_in(index)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._plain.sparsity_out(index)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        buffers = zip((*arguments, *results), self._shapes, strict=True)
        arrays = [np.frombuffer(data).reshape(shape) if data else np.zeros(shape) for data, shape in buffers]
        self._evaluate(arrays[: len(arguments)], arrays[len(arguments) :])
        return 0
