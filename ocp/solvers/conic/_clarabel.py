"""Clarabel, for which Pyomo has no interface: minimise q' x subject to b - A x in a product of cones."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse

from ocp._support import InputError, deferred_interrupt, is_out_of_time
from ocp.solvers import Status
from ocp.solvers.conic._affine import Floats, triangle_side
from ocp.solvers.conic._form import StandardForm
from ocp.solvers.conic._model import ConicResult, ConicSettings, failure

_STATUSES = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.INACCURATE,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
}

# The factorisation does not pivot, and with its defaults it breaks down on long chains of unstable dynamics. A pivot
# that rounding has spoilt is replaced by one of the model's own size, since a tiny one would overflow the next.
_SAFE_PIVOTS = {
    "static_regularization_constant": 1e-7,
    "dynamic_regularization_eps": 5e-8,
    "dynamic_regularization_delta": 1.0,
}
_LAST_REGULARISATION = 1e-6


def solve(form: StandardForm, settings: ConicSettings) -> ConicResult:
    result = solve_form(form, settings)
    if settings.well_scaled and result.message.endswith("NumericalError"):
        result = solve_form(form, replace(settings, options={**_SAFE_PIVOTS, **settings.options}))
    if settings.well_scaled and result.status is Status.FAILED:
        result = solve_form(form, replace(settings, well_scaled=False))
    if result.message.endswith(("NumericalError", "InsufficientProgress")):
        options = {"static_regularization_constant": _LAST_REGULARISATION, **settings.options}
        result = solve_form(form, replace(settings, well_scaled=False, options=options))
    return result


def solve_form(form: StandardForm, settings: ConicSettings) -> ConicResult:
    basis, offset, kept_rows = _without_links(form)
    size = len(form.cost)
    identity = scipy.sparse.eye_array(size, format="csr")
    lower, upper = (
        np.append(form.row_lower[kept_rows], form.own_lower()),
        np.append(form.row_upper[kept_rows], form.upper),
    )
    rows = scipy.sparse.vstack([form.matrix[kept_rows], identity], format="csr")
    equal = lower == upper
    below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(below.sum() + above.sum()))]
    members = [np.zeros(0, dtype=np.intp)]
    for kind, columns in form.cones:
        side = triangle_side(len(columns))
        semidefinite = kind == "semidefinite"
        cones.append(clarabel.PSDTriangleConeT(side) if semidefinite else clarabel.SecondOrderConeT(len(columns)))
        members.append(columns[_upper_by_columns(side)] if semidefinite else columns)
    inside = np.concatenate(members)
    A = scipy.sparse.vstack([rows[equal], rows[below], -rows[above], -identity[inside]], format="csr")
    b = np.concatenate([upper[equal], upper[below], -lower[above], np.zeros(len(inside))]) - A @ offset
    A = scipy.sparse.csc_matrix(A @ basis)
    A.sort_indices()
    no_quadratic = scipy.sparse.csc_matrix((A.shape[1], A.shape[1]))
    native = _settings(settings)
    try:
        solver = clarabel.DefaultSolver(no_quadratic, form.cost @ basis, A, b, cones, native)
    except Exception as error:  # Clarabel raises no narrower class
        if not settings.options:
            raise
        raise InputError(f"clarabel options {dict(settings.options)}: {error}") from None
    with deferred_interrupt() as interrupted:
        solver.set_termination_callback(lambda _: interrupted.is_set() or is_out_of_time())
        try:
            answer = solver.solve()
        except BaseException as error:  # a panic in Rust is no Exception
            if type(error).__name__ != "PanicException":
                raise
            return failure(f"Clarabel: {error}", size)
    word = str(answer.status)
    solution = basis @ np.array(answer.x) + offset
    return ConicResult(_STATUSES.get(word, Status.FAILED), f"Clarabel: {word}", solution, answer.iterations)


def _settings(settings: ConicSettings) -> Any:
    native = clarabel.DefaultSettings()
    options = {
        "verbose": False,
        "tol_gap_abs": settings.tolerance,
        "tol_gap_rel": settings.tolerance,
        "tol_feas": settings.tolerance,
        "chordal_decomposition_enable": False,  # the cones are small and dense
        "direct_solve_method": "qdldl",
        "max_threads": 1,
        # Together these take nearly half the time.
        "equilibrate_enable": not settings.well_scaled,
        "iterative_refinement_enable": not settings.well_scaled,
    }
    for name, value in (options | dict(settings.options)).items():
        try:
            setattr(native, name, value)
        except (AttributeError, TypeError, OverflowError) as error:
            raise InputError(f"clarabel option {name!r}: {error}") from None
    return native


def _without_links(form: StandardForm) -> tuple[scipy.sparse.csr_array, Floats, np.ndarray]:
    """w = basis x + offset, and the rows that remain.

    Pyomo's cones take variables only, so an expression enters one through a new variable and an equality.
    Clarabel takes the expression itself, which is a smaller and better conditioned problem.
    """
    size = len(form.cost)
    by_column = form.matrix.tocsc()
    in_cone = np.zeros(size, dtype=bool)
    for _, members in form.cones:
        in_cone[members] = True
    links = np.flatnonzero(in_cone & (np.diff(by_column.indptr) == 1))
    rows, pivots = by_column.indices[by_column.indptr[links]], by_column.data[by_column.indptr[links]]
    usable = np.flatnonzero((form.row_lower[rows] == form.row_upper[rows]) & (np.abs(pivots) == 1))
    chosen = usable[np.unique(rows[usable], return_index=True)[1]]
    links, rows, pivots = links[chosen], rows[chosen], pivots[chosen]
    kept = np.setdiff1d(np.arange(size), links)
    identity = scipy.sparse.eye_array(size, format="csc")
    place = identity[:, links] @ scipy.sparse.diags_array(pivots, shape=(len(links),) * 2)
    basis = identity[:, kept] - place @ form.matrix[rows][:, kept]
    return basis.tocsr(), place @ form.row_upper[rows], np.setdiff1d(np.arange(len(form.row_lower)), rows)


@functools.cache
def _upper_by_columns(side: int) -> np.ndarray:
    """Where Pyomo's svec, the lower triangle by columns, keeps each entry of Clarabel's."""
    place = np.zeros((side, side), dtype=np.intp)
    place[np.triu_indices(side)] = np.arange(side * (side + 1) // 2)
    return place.T[np.tril_indices(side)]
