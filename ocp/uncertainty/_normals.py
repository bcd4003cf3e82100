"""Standard normal points in bulk, for the analysis. The Monte Carlo draws its own."""

from __future__ import annotations

import functools
import math

import numpy as np

from ocp._support.arguments import Array

_EVEN_POINTS = 2**17  # a 99 % quantile is then good to about 0.1 %
_FIXED_POINT_STEPS = 64


def quick_normals(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """In single precision, out to 6.7 standard deviations. Unlike NumPy's own method, this one vectorises."""
    size = math.prod(shape)
    words = random.bit_generator.random_raw(-(-size // 2)).view(np.uint32)
    uniform = (words.astype(np.float32) + 0.5) * np.float32(2.0**-32)
    return _box_muller(uniform.reshape(2, -1)).ravel()[:size].reshape(shape)


@functools.lru_cache(maxsize=4)
def even_normals(dimensions: int) -> Array:
    """Fixed points (m, dimensions) that fill the distribution evenly.

    They are the multiples of (1/g, 1/g^2, ...) modulo one, where g^(d + 1) = g + 1 (Roberts's sequence).
    """
    count = dimensions + dimensions % 2
    ratio = 2.0
    for _ in range(_FIXED_POINT_STEPS):
        ratio = (1 + ratio) ** (1 / (count + 1))
    uniform = (0.5 + np.outer(ratio ** -np.arange(1.0, count + 1), np.arange(_EVEN_POINTS))) % 1
    return _box_muller(uniform.reshape(2, -1)).reshape(count, -1)[:dimensions].T


def _box_muller(uniform: np.ndarray) -> np.ndarray:
    """Two rows of normal numbers from two of uniform ones."""
    radii, angles = np.sqrt(-2 * np.log(uniform[0])), 2 * np.pi * uniform[1]
    return np.array([radii * np.cos(angles), radii * np.sin(angles)])
