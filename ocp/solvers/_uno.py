"""Uno as shipped inside CasADi, set up as a trust-region filter SQP with an active-set QP solver."""

from __future__ import annotations

import ctypes
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError, UnavailableError, deferred_interrupt
from ocp.solvers._casadi_nlp import Watcher, call_plugin
from ocp.solvers._nlp import NlpResult, NlpSettings, NonlinearProgram, Vector
from ocp.solvers._status import Status

_STATUSES = {
    "Converged with feasible KKT point": Status.OPTIMAL,
    "Converged with feasible FJ point": Status.INACCURATE,
    "Terminated with feasible small step": Status.INACCURATE,
    "Converged with infeasible stationary point": Status.INFEASIBLE,
}
# By Uno's code for an option's type: the values that it takes, and how CasADi must pass them.
_OPTION_TYPES = {0: (numbers.Integral, int), 1: (numbers.Real, float), 2: (bool, bool), 3: (str, str)}


def require() -> None:
    if not ca.has_nlpsol("uno"):
        raise UnavailableError(
            f"solver 'uno' is not in this build of CasADi {ca.__version__}; install CasADi from PyPI"
        )


def solve(program: NonlinearProgram, settings: NlpSettings) -> NlpResult:
    require()
    options = {
        "preset": "filtersqp",
        "logger": "SILENT",
        "primal_tolerance": settings.tolerance,
        "dual_tolerance": settings.tolerance,
        "loose_primal_tolerance": 10 * settings.tolerance,
        "loose_dual_tolerance": 1e3 * settings.tolerance,
        "max_iterations": settings.max_iterations,
        "TR_radius": 1.0,  # the variables are scaled to one
    }
    _silence()
    product = _HessianProduct(program)
    with deferred_interrupt() as interrupted:
        plugin_options: dict[str, Any] = {
            "uno": _typed(options | dict(settings.options)),
            "cache": _derivatives(program, product),
            "iteration_callback": _UnoWatcher(program, settings, interrupted),
            "no_nlp_grad": False,  # this plug-in always calls it, and corrupts the heap if it is not there
        }
        stats, solution, multipliers = call_plugin("uno", program, settings, plugin_options)
    words, cause = stats["return_status"], stats["unified_return_status"]
    if words not in _STATUSES and cause == "SOLVER_RET_LIMITED":
        is_out = stats["iter_count"] >= plugin_options["uno"]["max_iterations"]
        words = "Iteration limit reached" if is_out else "Stopped by its time limit, or on request"
    elif words not in _STATUSES and not stats["iter_count"] and settings.options and _is_finite_at_guess(program):
        raise InputError(f"uno options {dict(settings.options)}: Uno cannot start with these values")
    return NlpResult(_STATUSES.get(words, Status.FAILED), f"Uno: {words}", solution, multipliers)


def _is_finite_at_guess(program: NonlinearProgram) -> bool:
    functions = program.objective, program.constraints, program.gradient, program.jacobian
    return all(function(program.guess).is_regular() for function in functions)


def _silence() -> None:
    """Uno's log level is global and changes only once a solve begins, after its remarks on fixed variables."""
    w = ca.SX.sym("w")
    options = {"uno": {"preset": "filtersqp", "logger": "SILENT"}, "print_time": False}
    ca.nlpsol("silence", "uno", {"x": w, "f": w**2}, options)(x0=0.0)


class _UnoWatcher(Watcher):
    def observe(self, w: Vector, objective: Vector, rows: Vector) -> bool:
        """Uno passes the variables only."""
        functions = self._program.objective, self._program.constraints
        return super().observe(w, *(function(w).full().ravel() for function in functions))


def _derivatives(program: NonlinearProgram, product: ca.Function) -> dict[str, ca.Function]:
    """All that this plug-in would otherwise derive itself, which it cannot do for compiled functions."""
    inputs = w, _, sigma, multipliers = _lagrangian_inputs(program)
    slope = ca.densify(sigma * program.gradient(w) + program.jacobian(w).T @ multipliers)
    with_product = {"cache": {product.name(): product}, "is_diff_in": [True, False, False, False]}
    functions = (
        ca.Function("nlp_grad_f", inputs[:2], [program.gradient(w)]),
        ca.Function("nlp_jac_g", inputs[:2], [program.jacobian(w)]),
        ca.Function("nlp_hess_l", inputs, [program.hessian(w, sigma, multipliers)]),
        ca.Function("nlp_grad", inputs, [program.objective(w), program.constraints(w), slope, ca.MX(0, 1)]),
        ca.Function("nlp_grad_l", inputs, [slope], with_product),
    )
    return {function.name(): function for function in functions}


def _lagrangian_inputs(program: NonlinearProgram) -> list[ca.MX]:
    sizes = {"w": len(program.guess), "p": 0, "sigma": 1, "multipliers": len(program.row_lower)}
    return [ca.MX.sym(name, size) for name, size in sizes.items()]


class _HessianProduct(ca.Callback):
    """The forward derivative of the Lagrangian's gradient. One QP takes hundreds, so the Hessian is kept."""

    def __init__(self, program: NonlinearProgram) -> None:
        super().__init__()
        inputs = [symbol.sparsity() for symbol in _lagrangian_inputs(program)]
        self._program, self._inputs = program, [*inputs, inputs[0], *inputs]
        self._point = b""
        self._hessian: Any = None
        self.construct("fwd1_nlp_grad_l", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._inputs[0]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        w, sigma, multipliers, direction = (np.frombuffer(arguments[i] or b"") for i in (0, 2, 3, 5))
        point = w.tobytes() + sigma.tobytes() + multipliers.tobytes()
        if point != self._point:
            upper = self._program.hessian(w.copy(), sigma.copy(), multipliers.copy())
            self._point, self._hessian = point, ca.triu2symm(upper).sparse()
        np.frombuffer(results[0])[:] = self._hessian @ direction
        return 0


def _typed(options: Mapping[str, Any]) -> dict[str, Any]:
    """Ask Uno for each option's type, since it ignores an unknown name or another type without a word."""
    path = next((path for path in Path(ca.__file__).parent.glob("libuno.*") if path.suffix != ".a"), None)
    if path is None:  # CasADi was built against a copy elsewhere
        return dict(options)
    uno = ctypes.CDLL(str(path))
    uno.uno_create_solver.restype = ctypes.c_void_p
    solver = ctypes.c_void_p(uno.uno_create_solver())
    codes = {name: uno.uno_get_solver_option_type(solver, str(name).encode()) for name in options}
    uno.uno_destroy_solver(solver)
    typed = {}
    for name, value in options.items():
        if name != "preset" and codes[name] not in _OPTION_TYPES:
            raise InputError(f"uno option {name!r}: Uno has no such option")
        accepted, kind = _OPTION_TYPES.get(codes[name], (str, str))
        if not isinstance(value, accepted):
            raise InputError(f"uno option {name!r}: expected {kind.__name__}, got {value!r}")
        typed[name] = kind(value)
    return typed
