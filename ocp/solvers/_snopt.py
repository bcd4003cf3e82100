"""SNOPT through CasADi's plug-in, which loads the user's own libsnopt7."""

from __future__ import annotations

import contextlib
import ctypes
import io
import os
import re
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError, UnavailableError, deferred_interrupt, is_out_of_time
from ocp.solvers._casadi_nlp import call_plugin, exact_derivatives
from ocp.solvers._nlp import NlpResult, NlpSettings, NonlinearProgram
from ocp.solvers._status import Status

# CasADi gives SNOPT's INFO code only in its own words, and its own `success` takes in elastic exits 5 and 6.
_STATUSES = {
    "optimality conditions satisfied": Status.OPTIMAL,  # 1
    "feasible point found": Status.INACCURATE,  # 2
    "requested accuracy could not be achieve": Status.INACCURATE,  # 3
    "requested accuracy could not be achieved": Status.INACCURATE,
}
_INFEASIBLE = "The problem appears to be infeasible"  # EXIT 10: INFO 11 to 16
_ENTRY_POINTS = "snInit", "solveC", "deleteSNOPT", "setParameter", "setIntParameter", "setRealParameter"
_WHOLE = re.compile(
    r"(iterations|superbasics)( limit)?$|(frequency|level|file|updates|dimension|option)$", re.IGNORECASE
)
_PRINT_FILE = Path("snopt.out")  # the plug-in opens it whatever the options say
_ADVICE = "put libsnopt7 on the library path and name its licence in SNOPT_LICENSE, or choose solver 'uno' or 'ipopt'"


def require() -> None:
    """Only a solve shows whether there is a licence."""
    w = ca.SX.sym("w")
    result = solve(NonlinearProgram.from_expressions(w, w**2, w, 2.0, (-5, 5), (1, 5)), NlpSettings(1e-6))
    if not result.status.usable:
        raise UnavailableError(f"solver 'snopt' fails a trivial problem ({result.message}); {_ADVICE}")


def solve(program: NonlinearProgram, settings: NlpSettings) -> NlpResult:
    _check_library()
    if not ca.has_nlpsol("snopt"):
        raise UnavailableError(f"solver 'snopt' needs the SNOPT library and a licence: {_ADVICE}")
    rows, options = len(program.row_lower), snopt_options(settings)
    program = program if rows else _with_free_row(program)
    keep_print_file = options["Print file"] != 0 or _PRINT_FILE.exists()
    try:
        with deferred_interrupt() as interrupted, contextlib.ExitStack() as cleanup:
            objective = _WatchedObjective(program, settings, interrupted, cleanup)
            cache = exact_derivatives(program) | {"nlp_jac_f": objective}
            stats, solution, multipliers = call_plugin("snopt", program, settings, {"snopt": options, "cache": cache})
    except (RuntimeError, InputError):
        if not objective.is_undefined:
            raise
        return NlpResult(Status.FAILED, "SNOPT: the program is not finite at its guess", program.guess, np.zeros(rows))
    finally:
        if not keep_print_file:
            _PRINT_FILE.unlink(missing_ok=True)
    outcome, detail = stats["return_status"], stats["secondary_return_status"]
    status = Status.INFEASIBLE if outcome == _INFEASIBLE else _STATUSES.get(detail, Status.FAILED)
    return NlpResult(status, f"SNOPT: {outcome}: {detail}", solution, multipliers[:rows])


def _check_library() -> None:
    """CasADi binds the library's functions on first use, and the loader ends the process if one is not there."""
    plugin = next(Path(ca.__file__).parent.glob("libcasadi_nlpsol_snopt.*"), None)
    if plugin is None or os.name == "nt":  # Windows binds them all on loading, and fails safely
        return
    try:
        library = ctypes.CDLL(str(plugin))
        missing = [name for name in _ENTRY_POINTS if not hasattr(library, name)]
    except OSError as error:
        missing = [name for name in _ENTRY_POINTS if name in str(error)]
    if missing:
        raise UnavailableError(
            f"solver 'snopt' found a libsnopt7 without the C interface of snInit: {missing[0]} is missing; "
            "install the build that has it, or choose solver 'uno' or 'ipopt'"
        )


def snopt_options(settings: NlpSettings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "Major feasibility tolerance": settings.tolerance,
        "Minor feasibility tolerance": settings.tolerance,
        # With first derivatives only, the last digits of optimality are out of reach.
        "Major optimality tolerance": 100 * settings.tolerance,
        "Major iterations limit": settings.max_iterations,
        "Iterations limit": min(1000 * settings.max_iterations, 10**9),  # minor ones, in all
        "Verify level": -1,  # the derivatives are exact
        "Print file": 0,
        "Summary file": 0,
    }
    # SNOPT ignores case and CasADi underscores, so a user's spelling must not leave the adapter's value beside it.
    options |= {str(name).replace("_", " ").capitalize(): value for name, value in settings.options.items()}
    for name, value in options.items():
        if isinstance(value, float) and _WHOLE.search(name) and not value.is_integer():
            raise InputError(f"snopt option {name!r}: expected a whole number, got {value!r}")
    # The plug-in truncates every number to an integer, but passes text on as it is.
    return {name: f"{value:.8g}" if isinstance(value, float) else value for name, value in options.items()}


def _with_free_row(program: NonlinearProgram) -> NonlinearProgram:
    """SNOPT needs at least one constraint."""
    w = ca.MX.sym("w", len(program.guess))
    sigma, multiplier = ca.MX.sym("sigma"), ca.MX.sym("multiplier")
    return replace(
        program,
        constraints=ca.Function("constraints", [w], [w[0]]),
        jacobian=ca.Function("jacobian", [w], [ca.jacobian(w[0], w)]),
        hessian=ca.Function("hessian", [w, sigma, multiplier], [program.hessian(w, sigma, ca.DM(0, 1))]),
        row_lower=np.array([-np.inf]),
        row_upper=np.array([np.inf]),
    )


class _WatchedObjective(ca.Callback):
    """(w, p) -> (f, df/dw). The plug-in has no iteration callback, so each evaluation counts as a step.

    SNOPT shortens its step after an evaluation that raises, and takes NaN for a number. The one way to stop it from
    here is to fail every evaluation, after which it gives up.
    """

    def __init__(
        self,
        program: NonlinearProgram,
        settings: NlpSettings,
        interrupted: threading.Event,
        cleanup: contextlib.ExitStack,
    ) -> None:
        super().__init__()
        self._program, self._settings, self._interrupted, self._cleanup = program, settings, interrupted, cleanup
        self._stopping = False
        self._is_quiet = False
        self.is_undefined = False
        self.construct("nlp_jac_f", {})

    def get_n_in(self) -> int:
        return 2

    def get_n_out(self) -> int:
        return 2

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(0 if index else len(self._program.guess))

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(1, len(self._program.guess) if index else 1)

    def eval(self, arguments: list[ca.DM]) -> list[ca.DM]:
        program, w = self._program, arguments[0]
        if self._stopping:
            raise RuntimeError("asked to stop")
        functions = program.objective, program.gradient, program.constraints, program.jacobian
        objective, gradient, rows, _ = values = [function(w) for function in functions]
        self.is_undefined = not all(value.is_regular() for value in values)
        if self.is_undefined:
            self._quieten()
            raise RuntimeError("the program is not finite here")
        self._settings.on_iteration(float(objective), program.violation(rows.full().ravel()))
        if self._interrupted.is_set() or is_out_of_time():
            self._stopping = True
            self._quieten()
        return [objective, gradient.T]

    def _quieten(self) -> None:
        """CasADi reports each failed evaluation."""
        if not self._is_quiet:
            self._is_quiet = True
            self._cleanup.enter_context(contextlib.redirect_stderr(io.StringIO()))
