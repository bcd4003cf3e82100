"""Directions in which neither an error nor a command can move the state, such as along a unit quaternion."""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import Dispersion, Plant
from ocp.uncertainty import sandwich

_UNMOVED = 1e-13  # of the largest variance
_UNCHANGED = 1e-6  # of a command's variance


def without_gain_on_invariants(plant: Plant, dispersion: Dispersion) -> Array:
    """The gains (N, nu, nz), less their parts along those directions.

    To first order such a gain is free, so an optimiser may leave it at any size. In flight it would amplify the
    second-order errors that do lie there.
    """
    own = plant.statement.layout.own
    sizes = plant.scales.state[:own]
    A = plant.transition.A[:, :own, :own] * sizes / sizes[:, None]
    B = plant.transition.B[:, :own] * plant.scales.control / sizes[:, None]
    spreads = dispersion.state[:, :own, :own] / np.outer(sizes, sizes)
    gains = dispersion.gains.copy()
    reached = np.zeros((own, own))
    for node, gain in enumerate(gains):
        values, vectors = np.linalg.eigh(_normalised(spreads[node]) + reached)
        still = vectors[:, values < _UNMOVED]
        removed = (gain[:, :own] * sizes) @ still @ still.T
        if np.trace(sandwich(removed, spreads[node])) <= _UNCHANGED * np.trace(dispersion.control[node]):
            gain[:, :own] -= removed / sizes
        reached = _normalised(_normalised(sandwich(A[node], reached)) + _normalised(B[node] @ B[node].T))
    return gains


def _normalised(matrix: Array) -> Array:
    return matrix / (np.trace(matrix) or 1.0)
