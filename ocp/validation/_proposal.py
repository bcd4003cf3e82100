"""The distribution from which importance sampling draws, made from failures that are known.

A flight is a function of d standard normal draws u. At a failure, a row's tangent plane g + a'(v - u) = 0 has its
likeliest point at c = a (a'u - g) / |a|^2. Most draws come from unit normals about such centres. The others come from a
normal that is fitted to the failures within the span of the slopes a, which suits a small target or a whole shell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array

_MOST_CENTRES = 1024
_FITTED_SHARE = 0.3
_INFLATION = 2.0  # of the fitted covariance, since the failures are few and correlated
_LEAST_VARIANCE = 1e-12
_MOST_AXES = 16
_MINOR_AXIS = 0.03  # of the largest singular value of the planes' normals


class Planes(NamedTuple):
    normals: Array  # (k, d), of unit length
    distances: Array  # (k,), from the origin

    def separate(self, draws: Array) -> np.ndarray:
        """The draws that lie beyond any of them."""
        return np.sum(draws @ self.normals.T > self.distances, axis=1) > 0


class Proposal:
    def __init__(self, planes: Planes, failures: Array, risk: float, random: np.random.Generator) -> None:
        """`failures` are draws (m, d), and `risk` is their rough probability."""
        from scipy.special import ndtr

        # A plane's share goes with its own risk. One that claims more than the whole is a poor fit.
        ratios = ndtr(-planes.distances) / risk
        shares = np.sqrt(np.minimum(ratios, 1 / ratios))
        chosen = np.arange(len(shares))
        if len(shares) > _MOST_CENTRES:
            drawn = random.choice(chosen, _MOST_CENTRES, p=shares / shares.sum())
            chosen, shares = np.unique(drawn, return_counts=True)
        self._shares = shares / shares.sum()
        self._centres = planes.normals[chosen] * planes.distances[chosen, None]

        _, sizes, axes = np.linalg.svd(planes.normals[chosen] * np.sqrt(self._shares)[:, None], full_matrices=False)
        span = axes[sizes > _MINOR_AXIS * sizes[0]][:_MOST_AXES]
        variances, turn = np.linalg.eigh(np.atleast_2d(np.cov(span @ failures.T, bias=True)))
        self._axes = turn.T @ span
        self._mean = self._axes @ failures.mean(axis=0)
        self._deviations = np.sqrt(_INFLATION * np.maximum(variances, _LEAST_VARIANCE))

    def drawn(self, count: int, random: np.random.Generator) -> Array:
        draws = random.standard_normal((count, self._centres.shape[1]))
        along = draws @ self._axes.T
        fitted = (self._mean + along * self._deviations - along) @ self._axes
        centres = self._centres[random.choice(len(self._shares), count, p=self._shares)]
        return draws + np.where(random.random((count, 1)) < _FITTED_SHARE, fitted, centres)

    def weights(self, draws: Array) -> Array:
        """The standard normal density over this one."""
        from scipy.special import logsumexp

        exponents = draws @ self._centres.T - np.sum(self._centres**2, axis=1) / 2
        about_centres = logsumexp(exponents, axis=1, b=(1 - _FITTED_SHARE) * self._shares)
        along = draws @ self._axes.T
        squares = along**2 - ((along - self._mean) / self._deviations) ** 2
        fitted = np.sum(squares / 2 - np.log(self._deviations), axis=1) + np.log(_FITTED_SHARE)
        with np.errstate(over="ignore"):
            return np.exp(-np.logaddexp(about_centres, fitted))
