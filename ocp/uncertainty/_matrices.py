"""Operations on covariance matrices that stay valid when the matrices are singular."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp._support.arguments import Array

RANK_TOLERANCE = 1e-13  # a pivot this far below its diagonal entry is rounding error
_ZERO_CORRELATION = 1e-10  # an eigenvalue of a correlation matrix
_MOST_RESOLVED = 1e-6


def cholesky(covariance: ca.SX) -> ca.SX:
    """Lower-triangular L with L L' = covariance. A direction of no variance gets a column of zeros."""
    n = covariance.shape[0]
    factor = ca.SX(n, n)
    for j in range(n):
        column = covariance[j:, j] - factor[j:, :] @ factor[j, :].T
        kept = column[0] > RANK_TOLERANCE * covariance[j, j]
        factor[j:, j] = column * (kept / ca.sqrt(kept * column[0] + (1 - kept)))
    return factor


def gram(factor: Array) -> Array:
    """The covariance S S' of a factor S, over any leading axes."""
    return factor @ factor.mT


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


def whitening(bound: Array, resolution: Array, share: float = 0.0) -> Array:
    """W with W bound W' = I, apart from the directions in which the bound is zero.

    There a deviation of `resolution` (n,) counts as one; or that `share` of the bound's own deviations, if larger.
    """
    deviations = standard_deviations(bound)
    stated = deviations > 0
    tightest = (deviations / np.where(stated, resolution, 1.0))[stated].min(initial=np.inf) if stated.any() else 0.0
    deviations = np.where(stated, deviations, resolution * max(1.0, share * tightest))
    correlation = bound / np.outer(deviations, deviations)
    np.fill_diagonal(correlation, 1.0)
    values, vectors = np.linalg.eigh(correlation)
    resolved = np.clip((resolution / deviations) ** 2 @ vectors**2, _ZERO_CORRELATION, _MOST_RESOLVED)
    values = np.where(values > _ZERO_CORRELATION, values, np.maximum(resolved, share**2))
    return (vectors / np.sqrt(values)) @ vectors.T / deviations
