"""One gain for all the corrections of a hold.

A block's U is its change of gain times its P. With one change for several blocks that is bilinear, so the subproblem
takes each P at the last iterate.
"""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.solvers.conic import Affine, ConicModel, smat
from ocp.uncertainty import sandwich, square_root

_EMPTY = 1e-4  # a whitened variance that is too small to give a gain


class HeldGains:
    """Each hold's change of gain is `departure` X `whitening`, with X a variable of order one."""

    def __init__(
        self, model: ConicModel, holds: list[Indices], joint: Affine, estimates: Array, roots: Array, departures: Array
    ) -> None:
        """By correction: the blocks, their last P, the roots that whiten them, and the units of their commands."""
        count = len(roots)
        nu = departures.shape[-1]
        nf = roots.shape[-1]
        self._hold_of = np.repeat(np.arange(len(holds)), [len(held) for held in holds])
        self._X = model.variables("covariance.held.changes", (len(holds), nu * nf))[self._hold_of]

        def summed(matrices: Array) -> Array:
            return np.array([matrices[held].sum(axis=0) for held in holds])[self._hold_of]

        per_departure = np.linalg.inv(departures)
        self._departure = np.linalg.inv(square_root(summed(per_departure.mT @ per_departure)).mT)
        whitening: Array = np.linalg.inv(square_root(summed(roots @ roots.mT))).astype(float)
        variances, axes = np.linalg.eigh(sandwich(whitening, summed(estimates)))
        self._whitening = (axes * (variances > _EMPTY)[:, None, :]).mT @ whitening

        left = per_departure @ self._departure
        right = self._whitening @ estimates @ np.linalg.inv(roots).mT
        products = np.einsum("mua,mbf->mufab", left, right).reshape(count, nu * nf, nu * nf)
        corners = smat(np.eye(joint.shape[1]))[:, nf:, :nf].reshape(-1, nu * nf).T
        model.zero("covariance.held.link", corners @ joint - products @ self._X)

    def changes(self, solution: Array) -> Array:
        """Of each correction's gain, (M, nu, nf)."""
        X = self._X.value(solution).reshape(len(self._hold_of), self._departure.shape[-1], -1)
        return self._departure @ X @ self._whitening
