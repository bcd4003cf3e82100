"""The probability that a normal point falls within an interval, a disc or a ball about the origin."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ocp._support.arguments import Array

_POINTS = 32
_ZOOMS = 10  # each can narrow the interval ten times
_FILLED = 0.6  # of the interval, by the peak
_NEGLIGIBLE = 25.0  # in the logarithm, below the integrand's peak
_NEWTON_STEPS = 8
_THINNEST = 1e-9  # of the radius: a narrower distribution is taken to be this wide


def log_ball_probability(mean: Any, covariance: Any, radius: float) -> Array:
    """log P(|x| < radius) for x ~ N(mean, covariance), of shapes (..., n) and (..., n, n), with n up to 3.

    On the principal axes, the integral along the widest is a difference of normal distribution functions. That along
    each other one, at radius sin(angle), has a single peak. It is taken by Gauss-Legendre quadrature over the angles
    around that peak, so the result keeps its relative accuracy however small it is.
    """
    offsets, sigmas, _ = _principal(mean, covariance, radius)
    offsets, sigmas = np.broadcast_arrays(np.abs(offsets), sigmas)
    *shape, size = offsets.shape
    radii = np.full(offsets.size // size, radius)
    return np.minimum(_log_within(offsets.reshape(-1, size), sigmas.reshape(-1, size), radii), 0.0).reshape(shape)


def points_in_ball(mean: Array, covariance: Array, radius: float, uniforms: Array) -> tuple[Array, Array]:
    """For m normals, q points (m, q, n) in the ball and their log weights (m, q), whose mean weight is its probability.

    Each principal axis in turn is drawn within the chord that the narrower ones leave (Genz, 1992). `uniforms` is
    (q, n) or (m, q, n).
    """
    from scipy.special import log_ndtr, ndtri_exp

    offsets, sigmas, axes = _principal(mean, covariance, radius)
    signs = np.where(offsets < 0, -1.0, 1.0)
    points = np.zeros((len(offsets), *uniforms.shape[-2:]))
    log_weights = np.zeros(points.shape[:2])
    offsets = np.abs(offsets)
    proposed = _tilted(offsets, sigmas, radius)
    for axis, (offset, centre, sigma) in enumerate(np.stack([offsets.T, proposed.T, sigmas.T], axis=1)[..., None]):
        half = np.sqrt(np.maximum(radius**2 - np.sum(points**2, axis=-1), (_THINNEST * radius) ** 2))
        log_mass = _log_interval(centre, sigma, half)
        below = np.logaddexp(log_ndtr((-half - centre) / sigma), np.log(uniforms[..., axis]) + log_mass)
        points[..., axis] = drawn = np.clip(centre + sigma * ndtri_exp(np.minimum(below, 0.0)), -half, half)
        log_weights += log_mass + (offset - centre) * (2 * drawn - offset - centre) / (2 * sigma**2)
    return (points * signs[:, None]) @ axes.mT, log_weights


def _nearest_in_ball(offsets: Array, sigmas: Array, radius: float) -> Array:
    """The likeliest point, offsets / (1 + m sigmas^2), by Newton's method for the multiplier m on 1 / its length."""
    multiplier = np.zeros((*offsets.shape[:-1], 1))
    for _ in range(_NEWTON_STEPS):
        shrinking = 1 + multiplier * sigmas**2
        point = offsets / shrinking
        square = np.sum(point**2, axis=-1, keepdims=True)
        slope = np.sum(point**2 * sigmas**2 / shrinking, axis=-1, keepdims=True) + np.finfo(float).tiny
        multiplier += np.maximum(square**0.5 / radius - 1, 0.0) * square / slope
    return offsets / (1 + multiplier * sigmas**2)


def _tilted(offsets: Array, sigmas: Array, radius: float) -> Array:
    """Each axis is drawn about the likeliest point, unless the end of its own chord already holds it there."""
    nearest = _nearest_in_ball(offsets, sigmas, radius)
    halves = np.sqrt((radius**2 - np.cumsum(nearest**2, axis=-1) + nearest**2).clip(min=0.0))
    return offsets + (nearest - offsets) * ((halves - nearest) / sigmas).clip(0.0, 1.0)


def _principal(mean: Any, covariance: Any, radius: float) -> tuple[Array, Array, Array]:
    """The mean and the standard deviations on the principal axes, the narrowest first; and those axes."""
    variances, axes = np.linalg.eigh(covariance)
    offsets = (axes.mT @ np.asarray(mean, dtype=float)[..., None])[..., 0]
    return offsets, np.sqrt(np.maximum(variances, (_THINNEST * radius) ** 2)), axes


def _log_interval(offset: Array, sigma: Array, half: Array) -> Array:
    from scipy.special import log_ndtr

    near, far = (log_ndtr((side * half - offset) / sigma) for side in (1, -1))
    return near + np.log(np.maximum(-np.expm1(far - near), np.finfo(float).tiny))


def _log_within(offsets: Array, sigmas: Array, radii: Array) -> Array:
    """For rows of independent normals, (m, n), each with its radius."""
    if offsets.shape[1] == 1:
        return _log_interval(offsets[:, 0], sigmas[:, 0], radii)
    nodes, weights = _rule()
    edges = np.concatenate([[-1.0], nodes, [1.0]])
    middle, half = np.zeros((len(radii), 1)), np.full((len(radii), 1), np.pi / 2)
    found = np.zeros(len(radii))
    rows = np.arange(len(radii))
    for _ in range(_ZOOMS):
        angles, radius, sigma = middle + half * nodes, radii[rows, None], sigmas[rows, :1]
        chords = radius * np.cos(angles)
        repeated = np.repeat(rows, _POINTS)
        values = _log_within(offsets[repeated, 1:], sigmas[repeated, 1:], chords.ravel()).reshape(chords.shape)
        values += (
            np.log(chords / sigma / (2 * np.pi) ** 0.5)
            - ((radius * np.sin(angles) - offsets[rows, :1]) / sigma) ** 2 / 2
        )
        peaks = values.max(axis=1, keepdims=True)
        found[rows] = peaks[:, 0] + np.log(half[:, 0] * (np.exp(values - peaks) @ weights))

        counts = values >= peaks - _NEGLIGIBLE
        first = edges[counts.argmax(axis=1, keepdims=True)]
        last = edges[_POINTS + 1 - counts[:, ::-1].argmax(axis=1, keepdims=True)]
        is_narrow = (last - first)[:, 0] < 2 * _FILLED
        middle, half = (middle + half * (first + last) / 2)[is_narrow], (half * (last - first) / 2)[is_narrow]
        if not len(rows := rows[is_narrow]):
            break
    return found


@functools.cache
def _rule() -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(_POINTS)
