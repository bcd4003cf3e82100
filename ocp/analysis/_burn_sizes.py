"""The distribution of the size of a normal command."""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array
from ocp.uncertainty import even_normals, square_root


def size_statistics(mean: Array, covariance: Array, quantile: float) -> tuple[float, float, float]:
    """The mean, standard deviation and quantile of |u|, for a normal u. The same inputs give the same figures."""
    sizes = np.linalg.norm(mean + even_normals(len(mean)) @ square_root(covariance).T, axis=1)
    return float(sizes.mean()), float(sizes.std()), float(np.quantile(sizes, quantile))
