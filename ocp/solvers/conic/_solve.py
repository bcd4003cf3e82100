"""Solve a conic program, and check the answer."""

from __future__ import annotations

import logging
from dataclasses import replace

from ocp.solvers import PyomoSolver, adapter, plain_options
from ocp.solvers.conic._model import ConicModel, ConicResult, ConicSettings, checked, failure

_log = logging.getLogger(__name__)


def solve_conic(solver: str | PyomoSolver, model: ConicModel, settings: ConicSettings) -> ConicResult:
    """A named solver gets the program as matrices, and a Pyomo solver gets it as a Pyomo model.

    A usable answer meets the model's constraints as they were stated, whatever the solver made of them.
    Raises `UnavailableError` if the solver or its licence is missing.
    """
    form = model.form()
    if not form.is_finite():
        return failure("the conic program holds a NaN or an infinity", model.size)
    if not isinstance(solver, str):
        result = checked(adapter("pyomo_solver").solve(solver, model, settings), form, settings.tolerance)
    else:
        settings = replace(settings, options=plain_options(solver, settings.options))
        result = checked(adapter(solver).solve(form, settings), form, settings.tolerance)
    if solver == "banded" and not result.status.usable:
        _log.debug("Clarabel takes over (%s)", result.message)
        result = checked(adapter("clarabel").solve(form, settings), form, settings.tolerance)
    return result._replace(solution=result.solution[: model.size])
