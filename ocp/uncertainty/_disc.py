"""The probability that a normal point in a plane falls within a disc."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ocp._support.arguments import Array

_POINTS = 64
_ZOOMS = 6  # each can narrow the interval thirty times
_NEGLIGIBLE = 30.0  # in the logarithm, below the integrand's peak
_THINNEST = 1e-9  # of the radius: a narrower distribution is taken to be this wide


def log_disc_probability(mean: Any, covariance: Any, radius: float) -> Array:
    """log P(|x| < radius) for x ~ N(mean, covariance), of shapes (..., 2) and (..., 2, 2).

    On the principal axes, the integral along the wider one is a difference of normal distribution functions. That
    along the narrower one, at radius sin(angle), has a single peak. It is taken by Gauss-Legendre quadrature over the
    angles around that peak, so the result keeps its relative accuracy however small it is.
    """
    from scipy.special import log_ndtr, logsumexp

    variances, axes = np.linalg.eigh(covariance)
    sigmas = np.sqrt(np.maximum(variances, (_THINNEST * radius) ** 2))[..., None]
    offsets = np.abs(axes.mT @ np.asarray(mean, dtype=float)[..., None])
    narrow, wide = sigmas[..., 0, :], sigmas[..., 1, :]

    def log_integrand(angles: Array) -> Array:
        half_chord = radius * np.cos(angles)
        near, far = (log_ndtr((side * half_chord - offsets[..., 1, :]) / wide) for side in (1, -1))
        across = (radius * np.sin(angles) - offsets[..., 0, :]) / narrow
        with np.errstate(divide="ignore"):
            return (
                near + np.log(-np.expm1(far - near)) - across**2 / 2 + np.log(half_chord / narrow / (2 * np.pi) ** 0.5)
            )

    nodes, weights = _rule()
    edges = np.concatenate([[-1.0], nodes, [1.0]])
    middle, half = np.array([0.0]), np.array([np.pi / 2])
    for _ in range(_ZOOMS):
        values = log_integrand(middle + half * nodes)
        counts = values >= values.max(axis=-1, keepdims=True) - _NEGLIGIBLE
        first = edges[counts.argmax(axis=-1, keepdims=True)]
        last = edges[_POINTS + 1 - counts[..., ::-1].argmax(axis=-1, keepdims=True)]
        middle, half = middle + half * (first + last) / 2, half * (last - first) / 2
    return np.minimum(logsumexp(log_integrand(middle + half * nodes) + np.log(half * weights), axis=-1), 0.0)


@functools.cache
def _rule() -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(_POINTS)
