"""Solvers by name. Each is one module with a `solve` function, imported only when it is asked for."""

from __future__ import annotations

import contextlib
import importlib
import threading
from dataclasses import replace
from types import ModuleType
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ocp._support import OUT_OF_TIME, UnavailableError, is_out_of_time
from ocp.solvers._nlp import NlpResult, NlpSettings, NonlinearProgram, Vector
from ocp.solvers._options import plain_options
from ocp.solvers._status import Status

NLP_SOLVERS = ("ipopt", "cyipopt", "uno", "snopt")
CONIC_SOLVERS = ("clarabel", "banded", "mosek")
_DEPENDENCIES = ("ipopt", "clarabel", "banded")  # installed with the package; every other adapter also has `require`
# These keep global state, so threads take turns: Uno's QP solver, SNOPT's plug-in, and the MUMPS of an older IPOPT.
_LOCKS = {name: threading.RLock() for name in ("cyipopt", "uno", "snopt")}


@runtime_checkable
class PyomoSolver(Protocol):
    """Such as `SolverFactory("mosek")` returns. It leaves its answer in the model's variables."""

    def solve(self, model: Any, /, *, options: Any = ...) -> Any: ...


def require(solver: str | PyomoSolver) -> None:
    """Raise `UnavailableError` now, before any time is spent, if the solver or its licence is missing."""
    if not isinstance(solver, str):
        adapter("pyomo_solver").require(solver)
    elif solver not in _DEPENDENCIES:
        with _LOCKS.get(solver, contextlib.nullcontext()):
            adapter(solver).require()


def import_extra(name: str) -> ModuleType:
    """A solver's package, which the extra of the same name installs."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise UnavailableError(
            f"solver {name!r} cannot be imported ({error}); install it with: pip install 'stochastic-ocp[{name}]'"
        ) from None


def adapter(name: str) -> ModuleType:
    return importlib.import_module(f"ocp.solvers._{name}" if name in NLP_SOLVERS else f"ocp.solvers.conic._{name}")


def solve_nlp(name: str, program: NonlinearProgram, settings: NlpSettings) -> NlpResult:
    """A time limit ends it at the iterate of the moment.

    Raises `UnavailableError` if the solver or its licence is missing.
    """
    if is_out_of_time():
        return NlpResult(Status.FAILED, OUT_OF_TIME, program.guess, np.zeros(len(program.row_lower)))

    def should_stop(iterate: Vector) -> bool:
        return is_out_of_time() or settings.should_stop(iterate)

    watched = replace(settings, options=plain_options(name, settings.options), should_stop=should_stop)
    with _LOCKS.get(name, contextlib.nullcontext()):
        result = adapter(name).solve(program, watched)
    return result._replace(message=OUT_OF_TIME) if is_out_of_time() and not result.status.usable else result
