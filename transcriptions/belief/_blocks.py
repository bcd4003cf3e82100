"""The links of a belief transition: small functions of named columns, each differentiated in its own few inputs."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.kernels import Batch, stack_rows

_SHARED = {"cse": True}


class NamedSymbols(dict[str, ca.SX]):
    """Columns by name. Calling gives one, and makes it if it is new."""

    def __call__(self, name: str, size: int) -> ca.SX:
        return self.setdefault(name, ca.SX.sym(name, size))


class Matrix:
    """A sparse matrix that depends on one column."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._nonzeros = Batch.of_nonzeros(function)
        self._rows, self._columns = np.array(function.sparsity_out(0).get_triplet(), dtype=np.intp)

    def at(self, columns: Array) -> Array:
        """Dense, for each row of `columns`."""
        matrices = np.zeros((len(columns), *self.function.size_out(0)))
        matrices[:, self._rows, self._columns] = self._nonzeros(columns)[0]
        return matrices


class Block:
    """Named dense columns in, and named dense columns out."""

    def __init__(self, symbols: NamedSymbols, **outputs: ca.SX) -> None:
        """Its inputs are those of `symbols` that the outputs use."""
        self._y = ca.densify(ca.vertcat(ca.SX(0, 1), *outputs.values()))
        self.inputs = {
            name: symbol.numel()
            for name, symbol in symbols.items()
            if symbol.numel() and ca.depends_on(self._y, symbol)
        }
        self.outputs = {name: value.numel() for name, value in outputs.items()}
        for name, size in self.outputs.items():
            symbols(name, size)
        self._v = ca.vertcat(ca.SX(0, 1), *(symbols[name] for name in self.inputs))
        self.value = ca.Function("link", [self._v], [self._y], _SHARED)
        self._values = Batch.of_nonzeros(self.value)
        self._derivatives: dict[tuple[int, ...], tuple[Matrix, Matrix]] = {}

    def derivatives(self, moving: tuple[int, ...]) -> tuple[Matrix, Matrix]:
        """v -> Jacobian, and v above an adjoint -> the Hessian's upper triangle; in the entries `moving` of v."""
        if moving not in self._derivatives:
            y = self.value(self._v)
            free = self._v[list(moving)]
            adjoint = ca.SX.sym("adjoint", y.numel())
            gradient = ca.gradient(ca.dot(adjoint, y), free)
            hessian = ca.triu(ca.jacobian(gradient, free, {"symmetric": True}))
            self._derivatives[moving] = (
                Matrix(ca.Function("link_jacobian", [self._v], [ca.jacobian(y, free)])),
                Matrix(ca.Function("link_hessian", [ca.vertcat(self._v, adjoint)], [hessian])),
            )
        return self._derivatives[moving]

    def evaluate(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """For one case, or for rows of cases. An input that is not among `values` is zero."""
        return split_columns(self._values(self.arguments(values))[0], self.outputs)

    def arguments(self, values: Mapping[str, Array]) -> Array:
        """Rows of v."""
        return stack_rows(
            [values.get(name, np.zeros(size)) for name, size in self.inputs.items()], [*self.inputs.values()]
        )

    def apply(self, values: dict[str, ca.MX]) -> ca.MX:
        """Add the outputs to `values`, and return v."""
        v = ca.vertcat(ca.MX(0, 1), *(values[name] for name in self.inputs))
        values.update(split(self.value(v), self.outputs))
        return v


def split(stacked: ca.MX, sizes: Mapping[str, int]) -> dict[str, ca.MX]:
    """The rows of `stacked`, by name."""
    offsets = [0]
    for size in sizes.values():
        offsets.append(offsets[-1] + size)
    return dict(zip(sizes, ca.vertsplit(stacked, offsets), strict=True))


def split_columns(stacked: Array, sizes: Mapping[str, int]) -> dict[str, Array]:
    """Likewise along an array's second axis."""
    return dict(zip(sizes, np.split(stacked, np.cumsum(list(sizes.values()))[:-1], axis=1), strict=True))
