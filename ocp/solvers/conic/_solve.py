"""Solve a conic program by a named solver, and check the answer."""

from __future__ import annotations

import logging
from dataclasses import replace

from ocp.solvers import adapter, plain_options
from ocp.solvers.conic._model import ConicModel, ConicResult, ConicSettings, checked, failure

_log = logging.getLogger(__name__)


def solve_conic(name: str, model: ConicModel, settings: ConicSettings) -> ConicResult:
    """A usable answer meets the model's constraints as they were stated, whatever the solver made of them.

    Raises `UnavailableError` if the solver or its licence is missing.
    """

    settings = replace(settings, options=plain_options(name, settings.options))
    form = model.form()
    if not form.is_finite():
        return failure("the conic program holds a NaN or an infinity", model.size)
    result = checked(adapter(name).solve(form, settings), form, settings.tolerance)
    if name == "banded" and not result.status.usable:
        _log.debug("Clarabel takes over (%s)", result.message)
        result = checked(adapter("clarabel").solve(form, settings), form, settings.tolerance)
    return result._replace(solution=result.solution[: model.size])
