"""The distribution of the size of a normal command."""

from __future__ import annotations

import functools

import numpy as np

from ocp._support.arguments import Array
from ocp.uncertainty import square_root

_LOG2_POINTS = 16  # a 99 % quantile is then good to about 0.1 %


def size_statistics(mean: Array, covariance: Array, quantile: float) -> tuple[float, float, float]:
    """The mean, standard deviation and quantile of |u|, for a normal u. The same inputs give the same figures."""
    sizes = np.linalg.norm(mean + _normal_points(len(mean)) @ square_root(covariance).T, axis=1)
    return float(sizes.mean()), float(sizes.std()), float(np.quantile(sizes, quantile))


@functools.lru_cache(maxsize=4)
def _normal_points(dimensions: int) -> Array:
    """Sobol points, each moved to the middle of its cell, through the normal quantile function."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    return ndtri(qmc.Sobol(dimensions, scramble=False).random_base2(_LOG2_POINTS) + 0.5 ** (_LOG2_POINTS + 1))
