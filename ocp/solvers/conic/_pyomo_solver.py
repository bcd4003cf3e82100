"""Hand a conic program to any Pyomo solver, as a `pyomo.kernel` model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ocp._support import OcpError, UnavailableError
from ocp.solvers import PyomoSolver, Status, plain_options
from ocp.solvers.conic import _clarabel
from ocp.solvers.conic._model import ConicModel, ConicResult, ConicSettings, checked
from ocp.solvers.conic._pyomo import SolverResults, TerminationCondition
from ocp.solvers.conic._standard_form import read_model

_STATUSES = {
    TerminationCondition.optimal: Status.OPTIMAL,
    TerminationCondition.globallyOptimal: Status.OPTIMAL,
    TerminationCondition.locallyOptimal: Status.OPTIMAL,  # the program is convex
    TerminationCondition.feasible: Status.INACCURATE,
    TerminationCondition.infeasible: Status.INFEASIBLE,
}
_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.optimal,
    Status.INACCURATE: TerminationCondition.feasible,
    Status.INFEASIBLE: TerminationCondition.infeasible,
}


def require(solver: PyomoSolver) -> None:
    """Only a solve shows whether it is installed, has a licence and takes cones."""
    model = ConicModel()
    model.minimize(model.square_bound("square", model.variables("x", (1, 1), lower=1.0)))
    solve(solver, model, ConicSettings())


def solve(solver: PyomoSolver, model: ConicModel, settings: ConicSettings) -> ConicResult:
    """The solver keeps its own tolerances. The solution has an entry for each variable of `model.form()`."""
    name = getattr(solver, "name", None) or type(solver).__name__
    keywords = {"options": dict(settings.options)} if settings.options else {}
    try:
        results = solver.solve(model.root, **keywords)
    except OcpError:
        raise
    except Exception as error:  # each solver has its own classes
        raise UnavailableError(f"the Pyomo solver {name!r} cannot solve a conic program: {error}") from error
    condition = results.solver.termination_condition
    form, variables = read_model(model.root, model.columns)
    # A solver gives no value to a variable that nothing uses.
    unused = np.clip(0.0, form.lower, form.upper)
    values = [default if each.value is None else each.value for each, default in zip(variables, unused, strict=True)]
    return ConicResult(_STATUSES.get(condition, Status.FAILED), f"{name}: {condition}", np.array(values), 0)


def solve_by_clarabel(model: Any, options: Mapping[str, Any]) -> Any:
    """What `ClarabelSolver.solve` does."""
    form, variables = read_model(model, [])
    settings = ConicSettings(options=plain_options("clarabel", options))
    result = checked(_clarabel.solve(form, settings), form, settings.tolerance)
    if result.status.usable:
        for variable, value in zip(variables, result.solution.tolist(), strict=True):
            variable.value = value

    results = SolverResults()
    results.solver.name = "clarabel"
    results.solver.message = result.message
    condition = _CONDITIONS.get(result.status, TerminationCondition.error)
    results.solver.termination_condition = condition
    results.solver.status = TerminationCondition.to_solver_status(condition)
    return results
