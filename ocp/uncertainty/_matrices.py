"""Operations on covariance matrices that stay valid when the matrices are singular."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.problem._arrays import Array

_RANK_TOLERANCE = 1e-13  # a pivot this far below its diagonal entry is rounding error


def cholesky(covariance: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Lower-triangular L with L L' = covariance, and 1/diag(L). A direction of no variance gets zeros."""
    n = covariance.shape[0]
    factor, reciprocals = ca.SX(n, n), ca.SX(n, 1)
    for j in range(n):
        column = covariance[j:, j] - factor[j:, :] @ factor[j, :].T
        kept = column[0] > _RANK_TOLERANCE * covariance[j, j]
        reciprocals[j] = kept / ca.sqrt(kept * column[0] + (1 - kept))
        factor[j:, j] = column * reciprocals[j]
    return factor, reciprocals


def solve_semidefinite(covariance: ca.SX, right: ca.SX) -> ca.SX:
    """X with covariance X = right, for `right` in the range of the covariance."""
    factor, reciprocals = cholesky(covariance)
    n = covariance.shape[0]
    forward, solution = ca.SX(*right.shape), ca.SX(*right.shape)
    for i in range(n):
        forward[i, :] = (right[i, :] - factor[i, :] @ forward) * reciprocals[i]
    for i in reversed(range(n)):
        solution[i, :] = (forward[i, :] - factor[:, i].T @ solution) * reciprocals[i]
    return solution


def symmetric(matrix: ca.SX) -> ca.SX:
    """The lower triangle mirrored, so that the upper one is never computed."""
    return ca.tril2symm(ca.tril(matrix))


def sandwich(outer: Array, inner: Array) -> Array:
    """outer inner outer', over any leading axes."""
    return outer @ inner @ outer.mT


def matrix_power(matrices: Array, exponent: float, lowest: float = 0.0, highest: float = np.inf) -> Array:
    """A power of symmetric matrices whose eigenvalues are first clipped to [lowest, highest]."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.clip(values, lowest, highest)[..., None, :] ** exponent) @ vectors.mT


def square_root(covariance: Array, lowest: float = 0.0) -> Array:
    """S with S S' = covariance; taken on the correlations, so that mixed units lose no accuracy.

    Their eigenvalues are first raised to `lowest`.
    """
    deviations = standard_deviations(covariance)
    safe = np.where(deviations > 0, deviations, 1.0)
    return deviations[..., :, None] * matrix_power(covariance / (safe[..., :, None] * safe[..., None, :]), 0.5, lowest)


def standard_deviations(covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0.0))


def largest_deviation(covariance: Array) -> Array:
    """The standard deviation along the widest direction."""
    return np.sqrt(np.maximum(np.linalg.eigvalsh(covariance)[..., -1], 0.0))


def whitening(bound: Array, resolution: Array) -> Array:
    """W with W bound W' = I. Where the bound is zero, a deviation of `resolution` (n,) counts as one."""
    deviations = standard_deviations(bound)
    deviations = np.where(deviations > 0, deviations, resolution)
    correlation = bound / np.outer(deviations, deviations)
    np.fill_diagonal(correlation, 1.0)
    return matrix_power(correlation, -0.5, lowest=1e-10) / deviations
