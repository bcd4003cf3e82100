"""MOSEK, from the same matrices that Clarabel gets.

This is the fast path. `SolverFactory("mosek")` gets the same program, which Pyomo expands row by row.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ocp._support import InputError, UnavailableError, deferred_interrupt, is_out_of_time
from ocp.solvers import Status, import_extra
from ocp.solvers.conic._affine import Floats
from ocp.solvers.conic._form import StandardForm
from ocp.solvers.conic._model import ConicModel, ConicResult, ConicSettings, failure


def require() -> None:
    """Only a solve shows whether there is a licence."""
    model = ConicModel()
    model.minimize(model.square_bound("square", model.variables("x", (1, 1), lower=1.0)))
    solve(model.form(), ConicSettings())


def solve(form: StandardForm, settings: ConicSettings) -> ConicResult:
    mosek = import_extra("mosek")
    with build_task(form, settings) as task:
        try:
            with deferred_interrupt() as interrupted:
                task.set_Progress(lambda _: int(interrupted.is_set() or is_out_of_time()))
                ending = task.optimize()
        except mosek.Error as error:
            if is_about_licence(error.errno):
                raise UnavailableError(
                    f"solver 'mosek' has no valid licence ({_name(error.errno)}); put one at ~/mosek/mosek.lic "
                    "or name it in MOSEKLM_LICENSE_FILE, or choose solver 'clarabel'"
                ) from None
            return failure(f"MOSEK: {_name(error.errno)}", len(form.cost))
        interior = mosek.soltype.itr
        if not task.solutiondef(interior):
            return failure(f"MOSEK: {_name(ending)}", len(form.cost))
        verdict = task.getsolsta(interior)
        return ConicResult(
            status_of(verdict, ending),
            f"MOSEK: {_name(verdict)}, {_name(ending)}",
            np.array(task.getxx(interior)),
            task.getintinf(mosek.iinfitem.intpnt_iter),
        )


def build_task(form: StandardForm, settings: ConicSettings) -> Any:
    """This needs no licence. MOSEK's svec has Pyomo's order and scaling, so cones carry over as they are."""
    mosek = import_extra("mosek")
    task, matrix = mosek.Task(), form.matrix.copy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    rows, columns = matrix.shape
    _set_parameters(mosek, task, settings)
    task.appendvars(columns)
    task.putobjsense(mosek.objsense.minimize)
    task.putcslice(0, columns, form.cost)
    task.putvarboundslice(0, columns, *_bounds(mosek, form.lower, form.upper))
    if rows:
        task.appendcons(rows)
        starts = matrix.indptr.astype(np.int64)
        task.putarowslice(0, rows, starts[:-1], starts[1:], matrix.indices.astype(np.int32), matrix.data)
        task.putconboundslice(0, rows, *_bounds(mosek, form.row_lower, form.row_upper))
    if form.cones:
        append = {"quadratic": task.appendquadraticconedomain, "semidefinite": task.appendsvecpsdconedomain}
        domains = [append[kind](len(members)) for kind, members in form.cones]
        inside = np.concatenate([members for _, members in form.cones]).astype(np.int32)
        task.appendafes(len(inside))
        task.putafefentrylist(np.arange(len(inside), dtype=np.int64), inside, np.ones(len(inside)))
        task.appendaccsseq(domains, len(inside), 0, None)
    return task


def status_of(verdict: Any, ending: Any) -> Status:
    """From the solution status and the termination code.

    After a stall, MOSEK still says optimal if the point meets tolerances that are 1000 times as wide.
    """
    mosek = import_extra("mosek")
    if verdict == mosek.solsta.optimal:
        return Status.OPTIMAL if ending == mosek.rescode.ok else Status.INACCURATE
    return Status.INFEASIBLE if verdict == mosek.solsta.prim_infeas_cer else Status.FAILED


def is_about_licence(code: Any) -> bool:
    return "licens" in _name(code) or _name(code) == "err_flexlm"


def _set_parameters(mosek: Any, task: Any, settings: ConicSettings) -> None:
    # The conic optimiser's tolerances, and the linear one's for a model with no cones.
    families, measures = ("CO_TOL", "TOL"), ("PFEAS", "DFEAS", "REL_GAP")
    options: dict[str, Any] = {
        **{f"MSK_DPAR_INTPNT_{family}_{measure}": settings.tolerance for family in families for measure in measures},
        "MSK_IPAR_OPTIMIZER": "MSK_OPTIMIZER_INTPNT",
        "MSK_IPAR_INTPNT_BASIS": "MSK_BI_NEVER",
        "MSK_IPAR_NUM_THREADS": 1,
        "MSK_IPAR_LOG": 0,
    }
    for name, value in (options | dict(settings.options)).items():
        try:
            task.putparam(str(name), str(int(value) if isinstance(value, bool) else value))
        except mosek.Error as error:
            raise InputError(f"mosek option {name!r}: {error.msg.strip()}") from None
    if task.getintparam(mosek.iparam.log):
        task.set_Stream(mosek.streamtype.log, lambda text: print(text, end=""))


def _bounds(mosek: Any, lower: Floats, upper: Floats) -> tuple[list[Any], Floats, Floats]:
    keys = [getattr(mosek.boundkey, name) for name in ("fr", "lo", "up", "ra", "fx")]
    kinds = np.where(lower == upper, 4, np.isfinite(lower) + 2 * np.isfinite(upper))
    return [keys[kind] for kind in kinds], np.ascontiguousarray(lower), np.ascontiguousarray(upper)


def _name(constant: Any) -> str:
    return str(constant).rpartition(".")[2]
