"""Exact first and second derivatives of a composition of small functions.

Written as one expression, the Hessian of a belief transition has millions of operations. Here each link is
differentiated in its own few inputs v, and the chain rule joins them with sparse products:

    dy/dz = (dy/dv) S,    Hessian = sum over links of S' (d2 (adjoint' y) / dv2) S,    S = dv/dz.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array

_SHARED = {"cse": True}


class NamedSymbols(dict[str, ca.SX]):
    """Columns by name. Calling gives one, and makes it if it is new."""

    def __call__(self, name: str, size: int) -> ca.SX:
        return self.setdefault(name, ca.SX.sym(name, size))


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
        self._derivatives: dict[tuple[int, ...], tuple[ca.Function, ca.Function]] = {}

    def derivatives(self, moving: tuple[int, ...]) -> tuple[ca.Function, ca.Function]:
        """v -> Jacobian and (v, adjoint) -> the Hessian's upper triangle, in the entries `moving` of v."""
        if moving not in self._derivatives:
            y = self.value(self._v)
            free = self._v[list(moving)]
            adjoint = ca.SX.sym("adjoint", y.numel())
            gradient = ca.gradient(ca.dot(adjoint, y), free)
            hessian = ca.triu(ca.jacobian(gradient, free, {"symmetric": True}))
            self._derivatives[moving] = (
                ca.Function("link_jacobian", [self._v], [ca.jacobian(y, free)]),
                ca.Function("link_hessian", [self._v, adjoint], [hessian]),
            )
        return self._derivatives[moving]

    def evaluate(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """For one case, or for rows of cases. An input that is not among `values` is zero."""
        given = [np.atleast_2d(values.get(name, np.zeros(size))) for name, size in self.inputs.items()]
        count = max((len(part) for part in given), default=1)
        v = np.hstack([np.zeros((count, 0)), *(np.broadcast_to(part, (count, part.shape[1])) for part in given)])
        y = self.value.map(count)(v.T).full().T.reshape(count, self._y.numel())
        return dict(zip(self.outputs, np.split(y, np.cumsum(list(self.outputs.values()))[:-1], axis=1), strict=True))

    def apply(self, values: dict[str, ca.MX]) -> ca.MX:
        """Add the outputs to `values`, and return v."""
        v = ca.vertcat(ca.MX(0, 1), *(values[name] for name in self.inputs))
        values.update(split(self.value(v), self.outputs))
        return v


class Derivatives(NamedTuple):
    """Of y(z, data)."""

    value: ca.Function  # (z, data) -> y
    jacobian: ca.Function  # (z, data) -> dy/dz
    both: ca.Function  # (z, data, weights) -> dy/dz, and the Hessian of weights' y
    operations: int  # in the links' derivatives, which is what a compiler has to work through


def split(stacked: ca.MX, sizes: Mapping[str, int]) -> dict[str, ca.MX]:
    """The rows of `stacked`, by name."""
    offsets = [0]
    for size in sizes.values():
        offsets.append(offsets[-1] + size)
    return dict(zip(sizes, ca.vertsplit(stacked, offsets), strict=True))


def compose(
    links: Sequence[Block],
    variables: Mapping[str, int],
    data: Mapping[str, int],
    results: Sequence[str],
    constant: Sequence[str] = (),
) -> Derivatives:
    """`variables` and `data` name the parts of z and of the data, with their sizes; `results`, those of y.

    No derivative is taken in the `constant` variables.
    """
    z = ca.MX.sym("z", sum(variables.values()))
    constants = ca.MX.sym("data", sum(data.values()))
    n = z.numel()
    values = split(z, variables) | split(constants, data)
    slopes = split(ca.MX(ca.DM.eye(n)), variables) | {name: ca.MX(size, n) for name, size in data.items()}
    slopes |= {name: ca.MX(variables[name], n) for name in constant}
    tape = []
    operations = 0
    for link in links:
        v = link.apply(values)
        incoming = ca.vertcat(ca.MX(0, n), *(slopes[name] for name in link.inputs))
        moving = tuple(sorted(set(incoming.sparsity().row())))
        if not moving:
            slopes |= {name: ca.MX(size, n) for name, size in link.outputs.items()}
            continue
        jacobian, hessian = link.derivatives(moving)
        operations += jacobian.n_instructions() + hessian.n_instructions()
        local = jacobian(v)
        incoming = incoming[list(moving), :]
        slopes |= split(local @ incoming, link.outputs)
        tape.append((link, v, moving, local, incoming, hessian))
    y, slope = (ca.vertcat(*(table[name] for name in results)) for table in (values, slopes))

    weights = ca.MX.sym("weights", y.numel())
    adjoints = {name: ca.MX.zeros(value.numel()) for name, value in values.items()}
    adjoints |= split(weights, {name: values[name].numel() for name in results})
    half = ca.MX(n, n)
    for link, v, moving, local, incoming, hessian in reversed(tape):
        adjoint = ca.vertcat(*(adjoints[name] for name in link.outputs))
        upper = hessian(v, adjoint)
        if upper.nnz():
            half += incoming.T @ ((upper - ca.diag(ca.diag(upper)) / 2) @ incoming)
        pulled = ca.MX.zeros(v.numel())
        pulled[list(moving)] = ca.densify(adjoint.T @ local).T
        for name, part in split(pulled, {name: values[name].numel() for name in link.inputs}).items():
            adjoints[name] = adjoints[name] + part
    return Derivatives(
        ca.Function("chain", [z, constants], [y]),
        ca.Function("chain_jacobian", [z, constants], [slope]),
        ca.Function("chain_derivatives", [z, constants, weights], [slope, half + half.T]),
        operations,
    )
