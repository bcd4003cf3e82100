"""Sigma-point rules: weighted points that match the moments of a normal distribution."""

from __future__ import annotations

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, choice, instance
from ocp.problem import Gaussian
from ocp.uncertainty._matrices import cholesky

RULES = ("unscented", "cut4")
_ALL_CORNERS_UP_TO = 8  # dimensions
_RATIO_STEPS = 64


class Cubature(NamedTuple):
    points: Array  # (m, n)
    weights: Array  # (m,), positive and summing to one


def sigma_points(gaussian: Gaussian, method: str = "cut4") -> Cubature:
    """(points, weights), shapes (m, n) and (m,), along the columns of the covariance's lower Cholesky factor.

    Args:
        method: "unscented" is exact for polynomials to degree 3, and "cut4" to degree 5.
    """
    mean = stated_mean(gaussian, "sigma_points gaussian")
    points, weights = standard_rule(choice(method, "sigma_points method", RULES), len(mean))
    factor = ca.evalf(cholesky(ca.SX(gaussian.covariance))).full()
    return Cubature(mean + points @ factor.T, weights.copy())


def stated_mean(gaussian: Gaussian, what: str) -> Array:
    instance(gaussian, what, Gaussian)
    if None in gaussian.mean:
        raise InputError(f"{what}: expected a number for every component of the mean, got {gaussian.mean}")
    return np.array(gaussian.mean)


@functools.lru_cache(maxsize=32)
def standard_rule(method: str, n: int) -> Cubature:
    """For N(0, I) in n dimensions. "lincov" is the centre alone."""
    centre, axes = np.zeros((1, n)), np.vstack([np.eye(n), -np.eye(n)])
    if method == "lincov":
        groups = [(centre, 1.0)]
    elif method == "unscented" or n == 1:
        # A radius of sqrt(3) matches the kurtosis, but beyond three dimensions it needs a negative weight.
        square = max(n, 3)
        groups = [(centre, 1 - n / square), (square**0.5 * axes, n / square)]
    elif n == 2:
        groups = [(centre, 4 / 9), (3**0.5 * axes, 4 / 9), (3**0.5 * _corners(n), 1 / 9)]
    else:
        ratio = (n - 2) / (n + 2)
        groups = [((n / 2 + 1) ** 0.5 * axes, 1 - ratio**2), (_corners(n) / ratio**0.5, ratio**2)]
    groups = [(points, share) for points, share in groups if share > 0]
    weights = np.concatenate([np.full(len(points), share / len(points)) for points, share in groups])
    return Cubature(np.vstack([points for points, _ in groups]), weights)


def _corners(n: int) -> Array:
    """Corners of the cube (+-1)^n over which the product of any one to five coordinates averages to zero.

    Coordinate j of corner i is the parity of i & words[j]. In many dimensions a fractional factorial design
    does what all 2^n corners do: no four words cancel, and adding the opposite corners removes odd products.
    """
    if n <= _ALL_CORNERS_UP_TO:
        words = [1 << j for j in range(n - 1)]
    else:
        words, sums = [], [{0}, {0}, {0}, {0}]  # sums[m] holds the exclusive-ors of at most m words
        while len(words) < n - 1:
            words.append(min(set(range(len(sums[3]) + 1)) - sums[3]))
            for m in (3, 2, 1):
                sums[m] |= {words[-1] ^ other for other in sums[m - 1]}
    indices = np.arange(1 << max(words).bit_length())
    half = 1.0 - 2.0 * (np.bitwise_count(indices[:, None] & np.array([0, *words])) % 2)
    return np.vstack([half, -half])


@functools.cache
def even_points(count: int, dimensions: int) -> Array:
    """A Kronecker sequence in the unit cube, of which every leading part is evenly spread."""
    ratio = 2.0  # becomes the root of r^(d + 1) = r + 1, whose powers are the most evenly irrational steps
    for _ in range(_RATIO_STEPS):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    points = 0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, dimensions + 1))
    return np.mod(points, 1.0).astype(float)
