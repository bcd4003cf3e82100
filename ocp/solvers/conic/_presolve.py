"""Bring a conic program to the form min c' x, A x = b, with every variable bounded below by zero or in a cone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ocp.solvers.conic._affine import Floats, triangle_side
from ocp.solvers.conic._form import StandardForm
from ocp.solvers.conic._stages import staged

_MAX_ROUNDS = 4
_LEAST_PIVOT = 1e-3  # of the largest entry of its column
_INCONSISTENT = 1e-12  # for a row with no variable left
_CANCELLED = 1e-11  # of its terms: a sum this small is the rounding error of a few substitutions


class Substitution(NamedTuple):
    """w[columns] = constant + matrix w."""

    columns: np.ndarray
    matrix: sparse.csr_array
    constant: Floats


class PrimalForm(NamedTuple):
    """Minimise cost' x + free_cost' f + constant, with matrix x + links f = right.

    In x the scalars come first, each between zero and its `upper`. A cone's `side` is zero if it is of second order.
    """

    cost: Floats
    free_cost: Floats
    constant: float
    matrix: sparse.csc_array
    links: sparse.csc_array
    right: Floats
    upper: Floats
    sides: np.ndarray
    sizes: np.ndarray
    kept: np.ndarray  # w[kept] = offset[kept] + signs * (x, f), and then the substitutions in reverse
    signs: Floats
    offset: Floats
    substitutions: list[Substitution]

    def restored(self, x: Floats, f: Floats) -> Floats:
        """The given form's variables, followed by those added here."""
        w = self.offset.copy()
        w[self.kept] += self.signs * np.append(x, f)
        for columns, matrix, constant in reversed(self.substitutions):
            w[columns] = constant + matrix @ w
        return w


class _Reduced(NamedTuple):
    matrix: sparse.csr_array
    right: Floats
    cost: Floats
    constant: float
    substitutions: list[Substitution]


def primal_form(form: StandardForm) -> PrimalForm | None:
    """None if a cone's member has bounds or a second cone, or if bounds or empty rows contradict themselves."""
    is_equation = form.row_lower == form.row_upper
    slacks = -sparse.eye_array(len(is_equation), format="csr")[:, ~is_equation]
    matrix = sparse.hstack([form.matrix, slacks], format="csr")
    lower = np.append(form.own_lower(), form.row_lower[~is_equation])
    upper = np.append(form.upper, form.row_upper[~is_equation])
    members = np.concatenate([np.zeros(0, dtype=np.intp), *(columns for _, columns in form.cones)])
    is_bounded = np.isfinite(lower) | np.isfinite(upper)
    if is_bounded[members].any() or np.bincount(members).max(initial=0) > 1 or (lower > upper).any():
        return None
    is_free = ~is_bounded
    is_free[members] = False

    stages = staged(form, matrix, np.where(is_equation, form.row_upper, 0.0), is_free)
    width = len(stages.is_link)
    is_free = _padded(is_free, width) | stages.is_link
    whole = _Reduced(stages.matrix, stages.right, _padded(form.cost, width), 0.0, [])
    reduced = _substituted(whole, is_free & ~stages.is_link, stages.is_equation)
    # A row of links alone would have no pivot in the normal equations, so it is solved for one of them.
    is_variable = np.append(lower < upper, np.ones(width - len(lower), dtype=bool))
    while (has_only_links := abs(reduced.matrix) @ (is_variable & ~is_free) == 0).any():
        rows = len(reduced.right)
        reduced = _substituted(reduced, is_free, has_only_links)
        if len(reduced.right) == rows:
            break
    for substitution in reduced.substitutions:
        is_free[substitution.columns] = False

    offset = _padded(np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0)), width)
    scalars = np.flatnonzero(is_bounded & (lower < upper))
    kept = np.concatenate([scalars, members, np.flatnonzero(is_free)])
    signs = np.ones(len(kept))
    signs[: len(scalars)] = np.where(np.isfinite(lower[scalars]), 1.0, -1.0)
    right = reduced.right - reduced.matrix @ offset
    by_column = reduced.matrix.tocsc()[:, kept]
    by_column.data *= np.repeat(signs, np.diff(by_column.indptr))
    is_empty = np.bincount(by_column.indices, minlength=len(right)) == 0
    if np.abs(right[is_empty]).max(initial=0.0) > _INCONSISTENT:
        return None
    conic = len(scalars) + len(members)
    cost = reduced.cost[kept] * signs
    return PrimalForm(
        cost=cost[:conic],
        free_cost=cost[conic:],
        constant=reduced.constant + float(reduced.cost @ offset),
        matrix=by_column[:, :conic],
        links=by_column[:, conic:],
        right=np.where(is_empty, 0.0, right),
        upper=(upper - lower)[scalars],
        sides=np.array([triangle_side(len(columns)) * (kind == "semidefinite") for kind, columns in form.cones]),
        sizes=np.array([len(columns) for _, columns in form.cones]),
        kept=kept,
        signs=signs,
        offset=offset,
        substitutions=reduced.substitutions,
    )


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return np.pad(values, (0, size - len(values)))


def _substituted(program: _Reduced, is_wanted: np.ndarray, is_equation: np.ndarray) -> _Reduced:
    """Solve the marked rows for the wanted variables, and put the result in the others. That is more accurate."""
    matrix, right, cost, constant, substitutions = program
    is_wanted = is_wanted.copy()
    substitutions = list(substitutions)
    for _ in range(_MAX_ROUNDS):
        rows, columns, pivots = _pivots(matrix, is_wanted, ~is_equation)
        if not len(rows):
            break
        others = np.ones(len(cost))
        others[columns] = 0.0
        solved = matrix[rows]
        solved.data *= others[solved.indices] / -np.repeat(pivots, np.diff(solved.indptr))
        values = right[rows] / pivots
        substitutions.append(Substitution(columns, solved, values))
        is_left = np.ones(len(right), dtype=bool)
        is_left[rows] = False
        matrix = matrix[is_left]
        uses = matrix[:, columns]
        matrix.data *= others[matrix.indices]
        matrix = _without_rounding(matrix + uses @ solved, abs(uses) @ abs(solved))
        right = right[is_left] - uses @ values
        right[np.abs(right) <= _CANCELLED * (abs(uses) @ np.abs(values))] = 0.0
        is_equation = is_equation[is_left]
        constant += float(cost[columns] @ values)
        cost = cost * others + cost[columns] @ solved
        is_wanted[columns] = False
    return _Reduced(matrix, right, cost, constant, substitutions)


def _without_rounding(sums: sparse.csr_array, terms: sparse.csr_array) -> sparse.csr_array:
    """Drop the entries whose terms cancel. Otherwise a redundant equation becomes 1e-17 w = 0, which fixes w."""
    return sums.multiply(abs(sums) > _CANCELLED * terms).tocsr()


def _pivots(
    matrix: sparse.csr_array, is_free: np.ndarray, is_barred: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Floats]:
    """Rows, and a free variable to solve each for, such that no such row holds another's variable."""
    free = np.flatnonzero(is_free)
    entries = matrix[:, free].tocoo()
    rows, columns, values = entries.row, free[entries.col], entries.data
    largest = np.zeros(len(is_free))
    np.maximum.at(largest, columns, np.abs(values))
    is_stable = np.abs(values) > _LEAST_PIVOT * largest[columns]
    # A short row brings the least fill.
    order = np.lexsort((np.diff(matrix.indptr)[rows], is_barred[rows], ~is_stable, columns))
    best = order[np.unique(columns[order], return_index=True)[1]]
    best = best[~is_barred[rows[best]] & is_stable[best]]
    best = best[np.unique(rows[best], return_index=True)[1]]
    rank = np.full(len(is_free), len(best))
    rank[columns[best]] = np.arange(len(best))
    row_rank = np.full(matrix.shape[0], len(best))
    row_rank[rows[best]] = np.arange(len(best))
    # Of two pivots that meet, the later waits for the next round.
    meets = (rank[columns] != row_rank[rows]) & (np.maximum(rank[columns], row_rank[rows]) < len(best))
    best = np.delete(best, np.maximum(rank[columns], row_rank[rows])[meets])
    return rows[best], columns[best], values[best]
