"""A conic program as matrices."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ocp.solvers.conic._affine import Floats, smat


@dataclass(frozen=True, eq=False)
class StandardForm:
    """Minimise cost' w with row_lower <= matrix w <= row_upper, lower <= w <= upper and w[members] in cones.

    A cone is ("quadratic", members), the radius first, or ("semidefinite", members), an svec of the lower
    triangle by columns.
    """

    cost: Floats
    matrix: scipy.sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    cones: list[tuple[str, np.ndarray]]

    def own_lower(self) -> Floats:
        """The lower bounds, less those that only repeat that a cone's radius is not negative."""
        lower = self.lower.copy()
        radii = [columns[0] for kind, columns in self.cones if kind == "quadratic"]
        lower[radii] = np.where((lower[radii] <= 0) & (self.upper[radii] > 0), -np.inf, lower[radii])
        return lower

    def is_finite(self) -> bool:
        """Whether every entry is a number. Only a bound may be infinite, and only on its open side."""
        lower = np.append(self.row_lower, self.lower)
        upper = np.append(self.row_upper, self.upper)
        has_numbers = np.isfinite(self.cost).all() and np.isfinite(self.matrix.data).all()
        return bool(has_numbers and (lower < np.inf).all() and (upper > -np.inf).all())

    def violation(self, w: Floats) -> float:
        """The most by which w breaks a row, a bound or a cone, relative to the size of its terms.

        A variable counts as at least one in size. Rescaling a row does not change the result.
        """
        if not np.isfinite(w).all():
            return np.inf
        sizes = np.maximum(np.abs(w), 1.0)
        rows = self.matrix @ w
        terms = abs(self.matrix) @ sizes
        excesses = [
            np.maximum(self.row_lower - rows, rows - self.row_upper) / np.where(terms > 0, terms, 1.0),
            np.maximum(self.lower - w, w - self.upper) / sizes,
        ]
        alike = defaultdict(list)
        for kind, members in self.cones:
            alike[kind, len(members)].append(members)
        for (kind, _), stack in alike.items():
            columns = np.array(stack)
            excesses.append(-_least_eigenvalues(kind, w[columns]) / sizes[columns].max(axis=1))
        return float(np.concatenate(excesses).max(initial=0.0))


def _least_eigenvalues(kind: str, points: Floats) -> Floats:
    """Of each row of `points`, (m,). It is negative for a point outside its cone."""
    if kind == "quadratic":
        return points[:, 0] - np.linalg.norm(points[:, 1:], axis=1)
    return np.linalg.eigvalsh(smat(points))[:, 0].astype(float)
