"""Covariances held as factors S, with P = S S', and changed by orthogonal transformations.

A factor resolves standard deviations that differ by 1e15, where the covariance itself gives out at 1e8, and no rounding
can make its product indefinite (Bierman, Factorization Methods for Discrete Sequential Estimation, 1977).
"""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.uncertainty._matrices import RANK_TOLERANCE, cholesky, gram, square_root

ROUNDING = 1e-14  # of a standard deviation: a smaller remainder of it is rounding error


def triangular(columns: ca.SX, lower: ca.SX | None = None, tolerance: float = ROUNDING) -> ca.SX:
    """The lower-triangular factor (n, n) of W W' + L L', by one Householder reflection for each row.

    Args:
        columns: W, (n, m).
        lower: L, lower-triangular with no negative pivot, and with nothing below a zero one. By default zero.
        tolerance: A row that the earlier rows explain to within this share of its size gets a zero column.
    """
    n = columns.shape[0]
    columns = ca.SX(columns)
    lower = ca.SX(n, n) if lower is None else ca.SX(lower)
    negligible = tolerance**2 * variances(columns)
    for i in range(n):
        row = columns[i, :]
        if row.is_zero():
            continue
        if tolerance:
            row *= ca.sumsqr(row) > negligible[i]
        old = lower[i:, i]
        square = old[0] ** 2 + ca.sumsqr(row)
        new = (old[0] * old + columns[i:, :] @ row.T) * reciprocal_root(square)
        lower[i:, i] = new
        columns[i:, :] -= (old + new) * reciprocal(old[0] + new[0]) @ row
    return lower


def rotate(array: ca.SX, row: int, column: int) -> None:
    """Move array[row, column] into that row's diagonal entry, by a Givens rotation of the two columns, in place."""
    pivot = array[row, row]
    entry = array[row, column]
    if entry.is_zero():
        return
    square = pivot**2 + entry**2
    scale = reciprocal_root(square)
    cosine = pivot * scale + (square == 0)
    sine = entry * scale
    kept = array[row:, row]
    emptied = array[row:, column]
    array[row:, row] = cosine * kept + sine * emptied
    array[row:, column] = cosine * emptied - sine * kept
    array[row, column] = ca.SX(1, 1)


def solve_triangular(lower: ca.SX, right: ca.SX) -> ca.SX:
    """X with L X = right. A zero pivot gives a row of zeros."""
    solution = ca.SX(*right.shape)
    for i in range(lower.shape[0]):
        solution[i, :] = (right[i, :] - lower[i, :] @ solution) * reciprocal(lower[i, i])
    return solution


def solve_semidefinite(covariance: ca.SX, right: ca.SX) -> ca.SX:
    """X with covariance X = right, for `right` in the range of the covariance."""
    inverse = solve_triangular(cholesky(covariance), ca.SX.eye(covariance.shape[0]))
    return inverse.T @ (inverse @ right)


def variances(factor: ca.SX) -> ca.SX:
    """The diagonal of S S', as a column."""
    return ca.sum2(factor**2)


def reciprocal(value: ca.SX) -> ca.SX:
    """1 / value, and zero at zero, with no branch."""
    return (value != 0) / (value + (value == 0))


def reciprocal_root(value: ca.SX) -> ca.SX:
    """1 / sqrt(value), and zero at zero, with no branch."""
    return (value != 0) / ca.sqrt(value + (value == 0))


def narrowed(factor: Array) -> Array:
    """A lower-triangular factor of the same covariance, with no more columns than rows; over any leading axes."""
    reflections = np.linalg.qr(factor.mT, mode="raw")[0][..., : factor.shape[-2]]
    return np.where(_lower_triangle(*reflections.shape[-2:]), reflections, 0.0)


@functools.cache
def _lower_triangle(rows: int, columns: int) -> np.ndarray:
    return np.tri(rows, columns, dtype=bool)


def lower_factor(*factors: Array) -> Array:
    """The square lower-triangular factor of the sum of these factors' covariances."""
    rows = len(factors[0])
    return narrowed(np.concatenate([*factors, np.zeros((rows, rows))], axis=1))


def factor_of(covariance: Array, sizes: Array | float = 1.0) -> Array:
    """A factor (..., n, rank) of covariances (..., n, n) that may be singular, or indefinite by integration error.

    This is Cholesky's method, taking first the entry whose remaining deviation is largest beside its typical size.
    An entry that holds only error thus comes last, and cannot spoil the others. No variance is ever raised.
    """
    if not np.isfinite(covariance).all():
        spoilt = ~np.isfinite(covariance).all(axis=(-2, -1), keepdims=True)
        return np.where(spoilt, np.nan, factor_of(np.where(spoilt, np.eye(covariance.shape[-1]), covariance), sizes))
    remaining = covariance.reshape(-1, *covariance.shape[-2:]).copy()
    left = np.diagonal(remaining, axis1=1, axis2=2)  # a view, which follows `remaining`
    negligible = RANK_TOLERANCE * np.abs(left)
    each = np.arange(len(remaining))
    columns = [left[..., None][..., :0]]
    while (unexplained := left * (left > negligible)).any():
        pivots = (unexplained / (sizes**2 + (unexplained == 0))).argmax(axis=1)  # an empty entry may have no size
        deviations = np.sqrt(unexplained)
        divisors = deviations[each, pivots, None]
        column = (remaining[each, pivots] / np.where(divisors > 0, divisors, np.inf))[..., None]
        most = np.sqrt(unexplained + negligible)[..., None]
        columns.append(np.minimum(np.maximum(column, -most), most))
        remaining -= columns[-1] * columns[-1].mT
    return np.concatenate(columns, axis=-1).reshape(*covariance.shape[:-1], len(columns) - 1)


def prior_factor(covariance: Array, nx: int) -> Array:
    """A square factor of the covariance of (x, q), in which q has no part in the first nx columns.

    The other columns then hold all that the parameters q explain of the state x.
    """
    factor = np.zeros_like(covariance)
    if len(covariance) > nx:
        of_parameters = square_root(covariance[nx:, nx:])
        sizes = np.linalg.norm(of_parameters, axis=1)
        sizes = np.where(sizes > 0, sizes, 1.0)
        inverse = np.linalg.pinv(of_parameters / sizes[:, None], rtol=RANK_TOLERANCE**0.5) / sizes
        factor[nx:, nx:] = of_parameters
        factor[:nx, nx:] = covariance[:nx, nx:] @ inverse.T
    factor[:nx, :nx] = square_root(covariance[:nx, :nx] - gram(factor[:nx, nx:]))
    return factor
