"""Our own interior-point method, for programs that are a chain of stages. Clarabel takes over where it cannot go on.

Each cone touches the equations of only a stage or two, so in the right order the normal equations are banded. Their
cost then grows linearly with the stages, in dense loops that vectorise. The C sources have the algorithm.
"""

from __future__ import annotations

import ctypes
import functools
from importlib import resources
from typing import Any

import numpy as np
from scipy import sparse

from ocp._support import library
from ocp.solvers import Status
from ocp.solvers.conic._form import StandardForm
from ocp.solvers.conic._model import ConicResult, ConicSettings, failure
from ocp.solvers.conic._presolve import primal_form

_SOURCES = "dense.c", "frontal.c", "cones.c", "newton.c", "interior_point.c"
# Where rounding stops it this near the tolerance, Clarabel too ends at its "almost solved", which allows more error.
_NEARLY = 100.0
_MOST_ERROR = 1e-5


class _NativeProgram(ctypes.Structure):
    """As in `newton.c`."""

    _fields_ = [
        *((name, ctypes.c_int) for name in ("rows", "variables", "scalars", "cones", "links")),
        *((name, ctypes.c_void_p) for name in ("starts", "indices", "link_rows", "link_free", "sides", "sizes")),
        *((name, ctypes.c_void_p) for name in ("values", "link_values", "signs", "b", "c", "upper")),
        ("constant", ctypes.c_double),
    ]


def solve(form: StandardForm, settings: ConicSettings) -> ConicResult:
    """It has no options of its own, so any that are given are Clarabel's, and choose that."""
    result = None if settings.options else solve_form(form, settings.tolerance)
    return result or failure("banded: not tried", len(form.cost))


def solve_form(form: StandardForm, tolerance: float) -> ConicResult | None:
    """None with no compiler, or for a program that is not of its form."""
    if (kernel := _kernel()) is None or (primal := primal_form(form)) is None:
        return None
    row_places, free_places = _places(primal.links)
    unknowns = len(row_places) + len(free_places)
    signs = np.ones(unknowns)
    signs[free_places] = -1.0
    right = np.empty(unknowns)
    right[row_places] = primal.right
    right[free_places] = primal.free_cost
    matrix = primal.matrix
    links = primal.links.tocsr().tocoo()
    integers = matrix.indptr, row_places[matrix.indices], row_places[links.row], free_places[links.col]
    numbers = matrix.data, links.data, signs, right, primal.cost, primal.upper
    arrays = [
        *(np.ascontiguousarray(array, dtype=np.intc) for array in (*integers, primal.sides, primal.sizes)),
        *(np.ascontiguousarray(array, dtype=float) for array in numbers),
    ]
    counts = unknowns, len(primal.cost), len(primal.upper), len(primal.sizes), links.nnz
    program = _NativeProgram(*counts, *(array.ctypes.data for array in arrays), primal.constant)

    x = np.full(len(primal.cost), np.nan)
    y = np.full(unknowns, np.nan)
    error = ctypes.c_double()
    iterations = kernel.solve(
        ctypes.byref(program), ctypes.c_double(tolerance), x.ctypes, y.ctypes, ctypes.byref(error)
    )
    status = Status.OPTIMAL
    if error.value > tolerance:
        status = Status.INACCURATE if error.value <= min(_NEARLY * tolerance, _MOST_ERROR) else Status.FAILED
    solution = primal.restored(x, y[free_places])[: len(form.cost)]
    return ConicResult(status, f"banded: error {error.value:.1e}", solution, iterations)


def _places(links: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    """Of the rows and of the free variables among the unknowns: each variable just after its last row."""
    rows = links.shape[0]
    entries = links.tocoo()
    last_rows = np.zeros(links.shape[1], dtype=entries.row.dtype)
    np.maximum.at(last_rows, entries.col, entries.row)
    places = np.argsort(np.argsort(np.append(np.arange(rows), last_rows), kind="stable"))
    return places[:rows], places[rows:]


@functools.cache
def _kernel() -> Any:
    source = "".join(
        resources.files("ocp.solvers").joinpath("native", name).read_text(encoding="utf-8") for name in _SOURCES
    )
    path = library(source, lambda: source, ["-O2", "-ftree-vectorize"], ["-march=native", "-fvect-cost-model=dynamic"])
    return None if path is None else ctypes.CDLL(str(path))
