"""Stacks of small affine expressions, for building a conic model a whole block at a time."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Affine:
    """m vectors of size r: coefficients[i] @ w[columns[i]] + constant[i], w being the model's variables.

    Arithmetic broadcasts against arrays of shape (m, r), and `matrices @ affine` applies one matrix to each.
    """

    coefficients: Floats  # (m, r, c)
    columns: NDArray[np.intp]  # (m, c)
    constant: Floats  # (m, r)

    __array_ufunc__ = None  # so that `array @ affine` and its like come here

    @classmethod
    def of_constant(cls, value: Floats) -> Affine:
        return cls(np.zeros((*value.shape, 0)), np.zeros((len(value), 0), dtype=np.intp), value)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    def __getitem__(self, index: Any) -> Affine:
        """Choose vectors, or (vectors, entries), by slices or index arrays."""
        vectors, entries = index if isinstance(index, tuple) else (index, slice(None))
        return Affine(self.coefficients[vectors][:, entries], self.columns[vectors], self.constant[vectors][:, entries])

    def __add__(self, other: Any) -> Affine:
        if not isinstance(other, Affine):
            return Affine(self.coefficients, self.columns, self.constant + other)
        coefficients = np.concatenate([self.coefficients, other.coefficients], axis=2)
        return Affine(coefficients, np.hstack([self.columns, other.columns]), self.constant + other.constant)

    def __mul__(self, factor: Any) -> Affine:
        return Affine(self.coefficients * np.asarray(factor)[..., None], self.columns, self.constant * factor)

    def __rmatmul__(self, matrices: Floats) -> Affine:
        return Affine(matrices @ self.coefficients, self.columns, (matrices @ self.constant[..., None])[..., 0])

    def __neg__(self) -> Affine:
        return self * -1.0

    def __sub__(self, other: Any) -> Affine:
        return self + -other

    def __rsub__(self, other: Any) -> Affine:
        return -self + other

    def __truediv__(self, divisor: Any) -> Affine:
        return self * (1 / np.asarray(divisor))

    __radd__ = __add__
    __rmul__ = __mul__

    def placed(self, places: NDArray[np.intp], count: int) -> Affine:
        """A stack of `count` vectors, with these at the given `places` and zeros elsewhere."""

        def spread(part: NDArray[Any]) -> NDArray[Any]:
            whole = np.zeros((count, *part.shape[1:]), part.dtype)
            whole[places] = part
            return whole

        return Affine(spread(self.coefficients), spread(self.columns), spread(self.constant))

    def value(self, solution: Floats) -> Floats:
        return (self.coefficients @ solution[self.columns][..., None])[..., 0] + self.constant

    def triplets(self) -> tuple[Floats, NDArray[np.intp], NDArray[np.intp]]:
        """The nonzero coefficients with their rows, counted through the whole stack, and their columns."""
        vector, entry, column = np.nonzero(self.coefficients)
        return (self.coefficients[vector, entry, column], vector * self.shape[1] + entry, self.columns[vector, column])


def join(*parts: Affine) -> Affine:
    """Each vector of the result is the parts' vectors end to end."""
    sizes = [part.shape[1] for part in parts]
    selectors = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
    return functools.reduce(Affine.__add__, (part.__rmatmul__(s) for s, part in zip(selectors, parts, strict=True)))


def chain(*parts: Affine) -> Affine:
    """The parts' vectors one after another, in one stack."""
    width = max(part.columns.shape[1] for part in parts)
    pads = [(0, width - part.columns.shape[1]) for part in parts]
    return Affine(
        np.concatenate([np.pad(p.coefficients, [(0, 0), (0, 0), pad]) for p, pad in zip(parts, pads, strict=True)]),
        np.concatenate([np.pad(p.columns, [(0, 0), pad]) for p, pad in zip(parts, pads, strict=True)]),
        np.concatenate([part.constant for part in parts]),
    )


@functools.cache
def _basis(size: int) -> Floats:
    """Orthonormal symmetric matrices in Pyomo's order: the lower triangle by columns."""
    i, j = np.triu_indices(size)
    basis = np.zeros((len(i), size, size))
    basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = np.where(i == j, 1.0, 0.5**0.5)
    return basis


def svec(matrices: Floats) -> Floats:
    """Symmetric matrices as vectors, scaled so that svec(A) . svec(B) = trace(A B)."""
    return np.tensordot(matrices, _basis(matrices.shape[-1]), axes=([-2, -1], [1, 2]))


def smat(vectors: Floats) -> Floats:
    """The inverse of `svec`."""
    return np.tensordot(vectors, _basis(triangle_side(vectors.shape[-1])), axes=1)


def triangle_side(entries: int) -> int:
    return int((2 * entries) ** 0.5)


def congruence(outer: Floats) -> Floats:
    """The matrices that take svec(Z) to svec(outer Z outer'), for `outer` of shape (m, p, n)."""
    i, j = np.triu_indices(outer.shape[-2])
    products = outer[:, i, :, None] * outer[:, j, None, :]
    return svec(products) * np.where(i == j, 1.0, 2**0.5)[:, None]
