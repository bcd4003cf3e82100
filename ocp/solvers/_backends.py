"""Solvers by name. Each is one module with a `solve` function, imported only when it is asked for."""

from __future__ import annotations

import contextlib
import importlib
import threading
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING

from ocp._support import UnavailableError
from ocp.solvers._options import plain_options

if TYPE_CHECKING:
    from ocp.solvers._nlp import NlpResult, NlpSettings, NonlinearProgram

NLP_SOLVERS = ("ipopt", "cyipopt", "uno", "snopt")
CONIC_SOLVERS = ("clarabel", "banded", "mosek")
_DEPENDENCIES = ("ipopt", "clarabel", "banded")  # installed with the package; every other adapter also has `require`
# These keep global state, so threads take turns: Uno's QP solver, SNOPT's plug-in, and the MUMPS of an older IPOPT.
_LOCKS = {name: threading.RLock() for name in ("cyipopt", "uno", "snopt")}


def require(name: str) -> None:
    """Raise `UnavailableError` now, before any time is spent, if the solver or its licence is missing."""
    if name not in _DEPENDENCIES:
        with _LOCKS.get(name, contextlib.nullcontext()):
            adapter(name).require()


def import_extra(name: str) -> ModuleType:
    """A solver's package, which the extra of the same name installs."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise UnavailableError(
            f"solver {name!r} cannot be imported ({error}); install it with: pip install 'stochastic-ocp[{name}]'"
        ) from None


def adapter(name: str) -> ModuleType:
    return importlib.import_module(f"ocp.solvers.conic._{name}" if name in CONIC_SOLVERS else f"ocp.solvers._{name}")


def solve_nlp(name: str, program: NonlinearProgram, settings: NlpSettings) -> NlpResult:
    """Raises `UnavailableError` if the solver or its licence is missing."""
    with _LOCKS.get(name, contextlib.nullcontext()):
        return adapter(name).solve(program, replace(settings, options=plain_options(name, settings.options)))
