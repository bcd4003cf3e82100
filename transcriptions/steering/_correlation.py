"""The part of the covariances that comes from a filter that is not optimal.

Such a filter's errors e at a correction are correlated with the estimate m on which it acts. With X = Cov[m, e] and
V = [I; K] X, whatever is y = G (m, u) + T e + (later noise) gains G V T' and its transpose, and

    next X = step V carry' + (a part that no gain changes).

V is bilinear in K and X, so the subproblem takes it to first order about the last iterate.
"""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.solvers.conic import Affine, ConicModel, join, smat, svec
from ocp.transcriptions.common import Coupling


class Correlation:
    """V in the coordinates of the whitened blocks, with each entry of e over its standard deviation."""

    def __init__(
        self, model: ConicModel, coupling: Coupling, joint: Affine, whitening: Array, inverses: Array, steps: Array
    ) -> None:
        """`joint` holds the blocks, `inverses` their last P^-1, and `steps` (M - 1, nf, nf + nu) join them."""
        count, nf, ne = coupling.cross.shape
        self._coupling = coupling
        self._sizes = coupling.deviations[:, None, :]
        divisors = np.where(self._sizes > 0, self._sizes, np.inf)  # an entry that is known exactly drops out
        cross = whitening @ coupling.cross / divisors

        later = model.variables("covariance.cross.changes", (count - 1, nf * ne))
        cross_changes = later.placed(np.arange(1, count), count)
        # The change of gain is U P^-1, and U is the block's lower left corner.
        corners = smat(np.eye(joint.shape[1]))[:, nf:, :nf]
        on_command = np.einsum("suf,mfe->mues", corners, inverses @ cross).reshape(count, -1, joint.shape[1])
        changes = join(cross_changes, on_command @ joint)
        self._V = changes + np.pad(cross.reshape(count, -1), [(0, 0), (0, on_command.shape[1])])

        carry = coupling.carry * self._sizes[:-1] / divisors[1:].mT
        onward = np.einsum("mab,mcd->macbd", steps, carry).reshape(count - 1, nf * ne, changes.shape[1])
        model.zero("covariance.cross.dynamics", later - onward @ changes[:-1])

    def on_rest(self, through: Array, slope: Array, nodes: Indices, stage: Indices) -> Affine:
        """svec of what the correlation adds to Cov[through (m, u) + slope rest] at these nodes."""
        return self._term(through, slope @ self._coupling.on_rest[nodes], stage)

    def on_added(self, steps: Array, whitening: Array) -> Affine:
        """Likewise for the whitened P of each correction after the first."""
        return self._term(steps, whitening @ self._coupling.on_added, np.arange(len(steps)))

    def _term(self, G: Array, T: Array, stage: Indices) -> Affine:
        products = np.einsum("mia,mjb->mabij", G, T * self._sizes[stage])
        slopes = 2 * svec(products)  # svec takes the symmetric part
        return slopes.reshape(len(stage), self._V.shape[1], slopes.shape[-1]).mT @ self._V[stage]
