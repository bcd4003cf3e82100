"""Hand a `NonlinearProgram` to one of CasADi's solver plug-ins."""

from __future__ import annotations

import threading
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError, deferred_interrupt
from ocp.solvers._nlp import NlpSettings, NonlinearProgram, Vector

DIVERGING = "Diverging_Multipliers"
_LASTING = 10  # iterations; a large barrier parameter inflates the multipliers for a few


def run_plugin(
    plugin: str, program: NonlinearProgram, settings: NlpSettings, options: dict[str, Any]
) -> tuple[dict[str, Any], Vector, Vector]:
    """The statistics, the last iterate and the rows' multipliers of a plug-in that reports its iterates."""
    with deferred_interrupt() as interrupted:
        watcher = Watcher(program, settings, interrupted)
        options = {"cache": exact_derivatives(program), "iteration_callback": watcher} | options
        stats, solution, multipliers = call_plugin(plugin, program, settings, options)
    return stats | ({"return_status": DIVERGING} if watcher.growth.diverged else {}), solution, multipliers


def exact_derivatives(program: NonlinearProgram) -> dict[str, ca.Function]:
    """For the `cache` option: CasADi looks there, by these names, before it differentiates anything itself."""
    w, nothing = ca.MX.sym("w", len(program.guess)), ca.MX.sym("p", 0)
    sigma, multipliers = ca.MX.sym("sigma"), ca.MX.sym("multipliers", len(program.row_lower))
    signatures = {
        "nlp_grad_f": ([w, nothing], [program.objective(w), program.gradient(w)]),
        "nlp_jac_g": ([w, nothing], [program.constraints(w), program.jacobian(w)]),
        "nlp_hess_l": ([w, nothing, sigma, multipliers], [program.hessian(w, sigma, multipliers)]),
    }
    return {name: ca.Function(name, *signature) for name, signature in signatures.items()}


def call_plugin(
    plugin: str, program: NonlinearProgram, settings: NlpSettings, options: dict[str, Any]
) -> tuple[dict[str, Any], Vector, Vector]:
    w = ca.MX.sym("w", len(program.guess))
    quiet = {
        "calc_lam_p": False,
        "no_nlp_grad": True,
        "error_on_fail": False,
        "print_time": False,
        "show_eval_warnings": False,
    }
    try:
        solver = ca.nlpsol(
            plugin, plugin, {"x": w, "f": program.objective(w), "g": program.constraints(w)}, quiet | options
        )
        result = solver(
            x0=program.guess, lbx=program.lower, ubx=program.upper, lbg=program.row_lower, ubg=program.row_upper
        )
    except RuntimeError as error:
        if not settings.options:
            raise
        raise InputError(f"{plugin} options {dict(settings.options)}: {str(error).strip().splitlines()[-1]}") from None
    return solver.stats(), result["x"].full().ravel(), result["lam_g"].full().ravel()


class MultiplierGrowth:
    """Tells when the multipliers have stayed beyond `NlpSettings.largest_multiplier`."""

    def __init__(self, settings: NlpSettings) -> None:
        self._largest = settings.largest_multiplier
        self._beyond = 0  # iterations in a row

    @property
    def diverged(self) -> bool:
        return self._beyond >= _LASTING

    def observe(self, multipliers: Vector) -> None:
        is_beyond = np.abs(multipliers).max(initial=0.0) > self._largest
        self._beyond = self._beyond + 1 if is_beyond else 0


class Watcher(ca.Callback):
    """Reports each iterate, and stops the solver on request or after Ctrl-C."""

    def __init__(self, program: NonlinearProgram, settings: NlpSettings, interrupted: threading.Event) -> None:
        super().__init__()
        self._program, self._settings, self._interrupted = program, settings, interrupted
        self.growth = MultiplierGrowth(settings)
        self.construct("watcher", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        sizes = {"x": len(self._program.guess), "f": 1, "g": len(self._program.row_lower)}
        sizes["lam_g"] = sizes["g"]
        name = ca.nlpsol_out(index)
        return ca.Sparsity.dense(sizes[name]) if name in sizes else ca.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        iterate = dict(zip(ca.nlpsol_out(), arguments, strict=True))
        w, objective, rows, multipliers = (np.frombuffer(iterate[name] or b"").copy() for name in (*"xfg", "lam_g"))
        self.growth.observe(multipliers)
        np.frombuffer(results[0])[0] = self.observe(w, objective, rows) or self.growth.diverged
        return 0

    def observe(self, w: Vector, objective: Vector, rows: Vector) -> bool:
        """Whether to stop here."""
        self._settings.on_iteration(objective.item(), self._program.violation(rows))
        return self._interrupted.is_set() or self._settings.should_stop(w)
