"""Find the stages of a conic program from its sparsity: the variables that join many, and an order for the rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ocp.solvers.conic._form import StandardForm

_MOST_ROWS = 32  # of a variable that belongs to one stage


class Staged(NamedTuple):
    """Equations `matrix w = right` with their rows in the order of the stages.

    Attributes:
        is_link: For each variable, whether it joins many stages. Those are free, and the copies among them come last.
        is_equation: For each row, whether it is one of the form's own equations, and so has no slack and no copy.
    """

    matrix: sparse.csr_array
    right: np.ndarray
    is_link: np.ndarray
    is_equation: np.ndarray


def staged(form: StandardForm, matrix: sparse.csr_array, right: np.ndarray, is_free: np.ndarray) -> Staged:
    """A variable in many rows would fill the normal equations there, so in those a free copy stands for it.

    A burn's execution error, which reaches the covariances of many later nodes, is of this kind, and so is a duration.
    """
    height, width = matrix.shape
    blocks = np.arange(width)  # a cone's members count as one
    in_cone = np.zeros(width, dtype=bool)
    in_matrix = np.zeros(width, dtype=bool)
    for kind, members in form.cones:
        blocks[members] = members[0]
        in_cone[members] = True
        in_matrix[members] = kind == "semidefinite"
    rows = np.repeat(np.arange(height), np.diff(matrix.indptr))
    columns = matrix.indices

    def has_many(chosen: np.ndarray) -> np.ndarray:
        return ((np.bincount(columns[chosen], minlength=width) > _MOST_ROWS) & ~in_cone)[columns]

    # A variable keeps the nominal's rows if it can, since those may be singular without it.
    holds_matrix = np.zeros(height, dtype=bool)
    holds_matrix[rows[in_matrix[columns]]] = True
    is_far = holds_matrix[rows] & has_many(holds_matrix[rows])
    is_far |= has_many(~is_far)

    far, first_entries = np.unique(columns[is_far], return_index=True)
    is_copied = ~is_free[far] | (np.bincount(columns[~is_far], minlength=width)[far] > 0)
    copied = far[is_copied]
    copies = width + np.arange(len(copied))
    ties = height + np.arange(len(copied))
    stand_ins = np.arange(width)
    stand_ins[copied] = copies
    is_link = np.zeros(width + len(copied), dtype=bool)
    is_link[stand_ins[far]] = True

    shape = height + len(copied), width + len(copied)
    whole = sparse.csr_array(
        (
            np.append(matrix.data, np.tile([1.0, -1.0], len(copied))),
            np.append(np.where(is_far, stand_ins[columns], columns), np.column_stack([copied, copies])),
            np.append(matrix.indptr, matrix.nnz + 2 * np.arange(1, len(copied) + 1)),
        ),
        shape,
    )
    # For the order alone, a variable also keeps the first row that it lost, which holds the two chains side by side.
    near_rows = np.concatenate([rows[~is_far], ties, rows[is_far][first_entries[is_copied]]])
    near_blocks = np.concatenate([blocks[columns[~is_far]], copied, copied])
    order = _from_end_to_end(near_rows, near_blocks, shape)
    right, is_equation = (np.pad(part, (0, len(copied)))[order] for part in (right, form.row_lower == form.row_upper))
    return Staged(whole[order], right, is_link, is_equation)


def _from_end_to_end(rows: np.ndarray, blocks: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The rows by falling distance from one end of their graph, as in the reverse Cuthill-McKee order."""
    height = shape[0]
    is_new = (np.diff(rows, prepend=-1) != 0) | (np.diff(blocks, prepend=-1) != 0)
    # Before SciPy 1.15, Dijkstra's algorithm takes 32-bit indices only.
    edges = rows[is_new].astype(np.int32), (height + blocks[is_new]).astype(np.int32)
    graph = sparse.csr_array((np.ones(is_new.sum()), edges), (sum(shape), sum(shape)))
    graph = graph + graph.T
    parts = csgraph.connected_components(graph, connection="strong")[1][:height]
    order = np.arange(height)
    for _ in range(2):  # the farthest row from any other is at an end
        ends = order[np.unique(parts[order], return_index=True)[1]]
        distances = csgraph.dijkstra(graph, indices=ends, unweighted=True, min_only=True)[:height]
        order = np.lexsort((-distances, parts))
    return order
