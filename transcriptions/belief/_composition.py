"""Exact first and second derivatives of a composition of small functions.

Written as one expression, the Hessian of a belief transition has millions of operations. Here each link is
differentiated in its own few inputs v, and the chain rule joins them:

    dy/dz = (dy/dv) S,    Hessian = sum over links of S' (d2 (adjoint' y) / dv2) S,    S = dv/dz.

The products are sparse in CasADi, for DDP and for export. For many stages at once they are dense, in NumPy.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.transcriptions.belief._blocks import Block, Matrix, split, split_columns


class _Slope(NamedTuple):
    """Of a link that z moves."""

    moving: list[int]  # the entries of v
    causes: list[int]  # the entries of z that move them
    jacobian: Matrix
    hessian: Matrix


class Composition:
    """y(z, data).

    Attributes:
        value, jacobian: (z, data) -> y, and dy/dz.
        both: (z, data, weights) -> dy/dz, and the Hessian of weights' y.
        operations: In the links' derivatives, which is what a compiler has to work through.
    """

    def __init__(
        self,
        links: Sequence[Block],
        variables: Mapping[str, int],
        data: Mapping[str, int],
        results: Sequence[str],
        constant: Sequence[str] = (),
    ) -> None:
        """`variables` and `data` name the parts of z and of the data, with their sizes; `results`, those of y.

        No derivative is taken in the `constant` variables.
        """
        self._links, self._variables, self._data = links, variables, data
        self._is_free = np.repeat([name not in constant for name in variables], list(variables.values()))
        self._slopes: dict[Block, _Slope] = {}

        z = ca.MX.sym("z", sum(variables.values()))
        constants = ca.MX.sym("data", sum(data.values()))
        n = z.numel()
        values = split(z, variables) | split(constants, data)
        slopes = split(ca.MX(ca.sparsify(ca.DM(np.diag(self._is_free * 1.0)))), variables)
        slopes |= {name: ca.MX(size, n) for name, size in data.items()}
        passed = []
        for link in links:
            v = link.apply(values)
            incoming = ca.vertcat(ca.MX(0, n), *(slopes[name] for name in link.inputs))
            moving, causes = (sorted(set(places)) for places in incoming.sparsity().get_triplet())
            if not moving:
                slopes |= {name: ca.MX(size, n) for name, size in link.outputs.items()}
                continue
            self._slopes[link] = own = _Slope(moving, causes, *link.derivatives(tuple(moving)))
            local = own.jacobian.function(v)
            slopes |= split(local @ incoming[moving, :], link.outputs)
            passed.append((link, v, local, incoming[moving, :]))
        y, slope = (ca.vertcat(*(table[name] for name in results)) for table in (values, slopes))
        self._results = {name: values[name].numel() for name in results}

        weights = ca.MX.sym("weights", y.numel())
        adjoints = {name: ca.MX.zeros(value.numel()) for name, value in values.items()} | split(weights, self._results)
        half = ca.MX(n, n)
        for link, v, local, incoming in reversed(passed):
            adjoint = ca.vertcat(*(adjoints[name] for name in link.outputs))
            upper = self._slopes[link].hessian.function(ca.vertcat(v, adjoint))
            if upper.nnz():
                half += incoming.T @ ((upper - ca.diag(ca.diag(upper)) / 2) @ incoming)
            pulled = ca.MX.zeros(v.numel())
            pulled[self._slopes[link].moving] = ca.densify(adjoint.T @ local).T
            for name, part in split(pulled, link.inputs).items():
                adjoints[name] = adjoints[name] + part

        self.value = ca.Function("chain", [z, constants], [y])
        self.jacobian = ca.Function("chain_jacobian", [z, constants], [slope])
        self.both = ca.Function("chain_derivatives", [z, constants, weights], [slope, half + half.T])
        self.operations = sum(each.function.n_instructions() for own in self._slopes.values() for each in own[2:])
        self._last: tuple[bytes, Array, list[tuple[Block, Array, Array, Array]]] = b"", np.zeros(0), []

    def jacobians(self, z: Array, data: Array) -> Array:
        """For rows of z and of the data, (rows, ny, n)."""
        key = z.tobytes() + data.tobytes()
        if key == self._last[0]:  # a solver asks for the Hessian where it has just had the Jacobian
            return self._last[1]
        rows, n = z.shape
        values = split_columns(z, self._variables) | split_columns(data, self._data)
        slopes = split_columns(np.broadcast_to(np.diag(self._is_free * 1.0), (rows, n, n)), self._variables)
        slopes |= {name: np.zeros((rows, size, n)) for name, size in self._data.items()}
        passed = []
        for link in self._links:
            outgoing = np.zeros((rows, sum(link.outputs.values()), n))
            if own := self._slopes.get(link):
                v = link.arguments(values)
                incoming = np.concatenate([slopes[name][..., own.causes] for name in link.inputs], axis=1)[
                    :, own.moving
                ]
                local = own.jacobian.at(v)
                outgoing[..., own.causes] = local @ incoming
                passed.append((link, v, local, incoming))
            values |= link.evaluate(values)
            slopes |= split_columns(outgoing, link.outputs)
        self._last = key, np.concatenate([slopes[name] for name in self._results], axis=1), passed
        return self._last[1]

    def hessians(self, z: Array, data: Array, weights: Array) -> Array:
        """Likewise of weights' y, (rows, n, n)."""
        rows, _, n = self.jacobians(z, data).shape
        adjoints = split_columns(weights, self._results)
        half = np.zeros((rows, n, n))
        for link, v, local, incoming in reversed(self._last[2]):
            own = self._slopes[link]
            adjoint = np.hstack([adjoints.get(name, np.zeros((rows, size))) for name, size in link.outputs.items()])
            upper = own.hessian.at(np.hstack([v, adjoint]))
            np.einsum("kii->ki", upper)[...] /= 2
            half[np.ix_(range(rows), own.causes, own.causes)] += incoming.mT @ (upper @ incoming)
            pulled = np.zeros(v.shape)
            pulled[:, own.moving] = (adjoint[:, None] @ local)[:, 0]
            for name, part in split_columns(pulled, link.inputs).items():
                adjoints[name] = adjoints.get(name, 0.0) + part
        return half + half.mT
