"""Evaluate a CasADi function on many rows of NumPy data."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.kernels._kernel import Kernel
from ocp.kernels._rows import as_rows, empty_rows, split_rows, stack_rows

_ROWS_TO_REPAY = 500  # the making of a tape, against CasADi's own interpreter


def flatten(matrices: Sequence[Any]) -> ca.SX:
    """The matrices' entries in one dense column, row by row as NumPy stores them."""
    return ca.densify(ca.vertcat(*(ca.vec((part if isinstance(part, ca.SX) else ca.SX(part)).T) for part in matrices)))


def shapes_of(columns: Sequence[Any], matrices: Sequence[Any]) -> list[tuple[int, ...]]:
    return [(ca.SX(column).numel(),) for column in columns] + [matrix.shape for matrix in matrices]


def interpret(function: ca.Function, inputs: Array) -> Array:
    """Apply a function from one dense column to another to each row of `inputs`."""
    inputs = np.ascontiguousarray(inputs, dtype=float)
    outputs = np.empty((len(inputs), function.nnz_out(0)))
    if outputs.size:
        mapped = _mapped(function, len(inputs))
        buffer, run = mapped.buffer()
        buffer.set_arg(0, inputs.reshape(-1).data)
        buffer.set_res(0, outputs.reshape(-1).data)
        run()
    return outputs


@functools.lru_cache(maxsize=256)
def _mapped(function: ca.Function, rows: int) -> ca.Function:
    return function if rows == 1 else function.map(rows)


class Batch:
    """outputs(inputs) for many rows at once.

    Each argument has one row per evaluation, or is a single value for all rows. Each result has shape
    (rows, n, m) if its expression is among `matrices`, and (rows, n) otherwise.
    """

    def __init__(self, inputs: Sequence[ca.SX], columns: Sequence[Any] = (), matrices: Sequence[Any] = ()) -> None:
        function = ca.Function("batch", [flatten(inputs)], [flatten([*columns, *matrices])], {"cse": True})
        self._take(function, [symbol.numel() for symbol in inputs], shapes_of(columns, matrices))

    @classmethod
    def of(cls, function: ca.Function) -> Batch:
        """For an SX function whose outputs are all columns."""
        inputs = function.sx_in()
        return cls(inputs, function.call(inputs))

    @classmethod
    def of_nonzeros(cls, function: ca.Function) -> Batch:
        """For an SX function from one column to one sparse matrix. It is not rebuilt, so it may be large."""
        batch = cls.__new__(cls)
        batch._take(function, [function.nnz_in(0)], [(function.nnz_out(0),)])
        return batch

    def _take(self, function: ca.Function, sizes: list[int], shapes: list[tuple[int, ...]]) -> None:
        self._function = function
        self._sizes = sizes
        self._shapes = shapes
        self._width = function.nnz_out(0)
        self._rows = 0

    def row_by_row(self) -> Callable[..., list[Array]]:
        """For a recursion in one thread: a function of single rows, with less overhead and no axis of rows."""
        inputs = np.zeros(sum(self._sizes))
        outputs = np.zeros(self._width)
        places = [part[0] for part in split_rows(outputs[None], self._shapes)]
        buffer, run = self._function.buffer()

        def evaluate(*arguments: Array) -> list[Array]:
            np.concatenate(arguments, axis=None, out=inputs)
            buffer.set_arg(0, inputs.data)
            buffer.set_res(0, outputs.data)
            run()
            return [place.copy() for place in places]

        return evaluate

    def __call__(self, *arguments: Any) -> list[Array]:
        parts, rows = as_rows(arguments, self._sizes)
        self._rows += rows
        if self._rows >= _ROWS_TO_REPAY and rows > 1 and self._kernel:
            outputs = empty_rows(rows, self._width)
            self._kernel.apply(parts, [outputs])
        else:
            outputs = interpret(self._function, stack_rows(arguments, self._sizes))
        return split_rows(outputs, self._shapes)

    @functools.cached_property
    def _kernel(self) -> Kernel | None:
        return Kernel.of(self._function)
