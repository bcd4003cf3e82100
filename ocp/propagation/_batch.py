"""Evaluate a CasADi function on many rows of NumPy data."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.propagation._kernel import Kernel
from ocp.propagation._rows import as_rows, empty_rows, split_rows, stack_rows, tables

_WORTH_COMPILING = 300_000  # operations in one call
_ROW_OVERHEAD = 300  # of the interpreter, in operations

_DRIVER = """
void apply(const Table* arguments, int count, const Table* results) {
  double in[INPUTS][LANES], out[OUTPUTS][LANES];
  for (long first = 0; first < results->rows; first += LANES) {
    for (long i = 0, filled = 0; i < count; ++i) filled += gather(in + filled, arguments + i, first);
    evaluate(in, out);
    scatter(out, results, first);
  }
}
"""


def flatten(matrices: Sequence[Any]) -> ca.SX:
    """The matrices' entries in one dense column, row by row as NumPy stores them."""
    return ca.densify(ca.vertcat(*(ca.vec((part if isinstance(part, ca.SX) else ca.SX(part)).T) for part in matrices)))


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
    """outputs(inputs) for many rows at once; compiled when the work is large enough to repay it.

    Each argument has one row per evaluation, or is a single value for all rows. Each result has shape
    (rows, n, m) if its expression is among `matrices`, and (rows, n) otherwise.
    """

    def __init__(
        self,
        inputs: Sequence[ca.SX],
        columns: Sequence[Any] = (),
        matrices: Sequence[Any] = (),
        *,
        compile: bool = True,
    ) -> None:
        self._compile = compile
        self._sizes = [symbol.numel() for symbol in inputs]
        self._shapes = [(ca.SX(column).numel(),) for column in columns] + [m.shape for m in matrices]
        self._function = ca.Function("batch", [flatten(inputs)], [flatten([*columns, *matrices])], {"cse": True})
        self._kernel = Kernel(self._function, _DRIVER)
        self._width = self._function.nnz_out(0)
        self._operations = self._function.n_instructions() + _ROW_OVERHEAD

    @classmethod
    def of(cls, function: ca.Function) -> Batch:
        """For an SX function whose outputs are all columns."""
        inputs = function.sx_in()
        return cls(inputs, function.call(inputs))

    def once(self, *arguments: Array) -> list[Array]:
        """For a single row, with less overhead. The results have no axis of rows."""
        row = np.concatenate([np.ravel(argument) for argument in arguments])
        return [part[0] for part in split_rows(interpret(self._function, row[None]), self._shapes)]

    def __call__(self, *arguments: Any) -> list[Array]:
        parts, rows = as_rows(arguments, self._sizes)
        is_worth_it = self._compile and rows * self._operations >= _WORTH_COMPILING
        library = self._kernel.library(rows) if is_worth_it else None
        self._kernel.spend(rows)
        if library is not None:
            outputs = empty_rows(rows, self._width)
            library.apply(tables(*parts), len(parts), tables(outputs))
        else:
            outputs = interpret(self._function, stack_rows(arguments, self._sizes))
        return split_rows(outputs, self._shapes)
