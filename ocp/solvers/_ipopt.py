"""IPOPT as shipped inside CasADi."""

from __future__ import annotations

from typing import Any

import casadi as ca

from ocp._support import InputError
from ocp.solvers._casadi_nlp import DIVERGING, run_plugin
from ocp.solvers._nlp import NlpResult, NlpSettings, NonlinearProgram
from ocp.solvers._status import Status

_DUAL_SLACK = 1e4  # times the tolerance
_STATUSES = {
    "Solve_Succeeded": Status.OPTIMAL,
    "Solved_To_Acceptable_Level": Status.INACCURATE,
    "Search_Direction_Becomes_Too_Small": Status.INACCURATE,
    "Feasible_Point_Found": Status.INACCURATE,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    DIVERGING: Status.STALLED,
}


def ipopt_options(settings: NlpSettings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "tol": settings.tolerance,
        "constr_viol_tol": settings.tolerance,
        "acceptable_tol": 1e3 * settings.tolerance,
        "acceptable_constr_viol_tol": 10 * settings.tolerance,
        # IPOPT divides its dual error by the multipliers, which dependent rows make huge far from any optimum.
        "dual_inf_tol": _DUAL_SLACK * settings.tolerance,
        "acceptable_dual_inf_tol": _DUAL_SLACK * settings.tolerance,
        "max_iter": settings.max_iterations,
        "bound_relax_factor": 0.0,  # bounds guard square roots and divisions, so they must hold exactly
        "mumps_pivot_order": 0,  # AMD, which is quick to compute and suits banded systems
        "mumps_mem_percent": 50,  # IPOPT adds more as needed; clearing its default takes a third of the time
        "print_level": 0,
        "sb": "yes",
    }
    if not settings.bold:
        options["theta_max_fact"] = 1.0  # refuse steps far off the constraints, from which a program seldom returns
    if settings.near_solution:
        # An active bound starts with its slack and its multiplier alike, which lets the first steps be long.
        options |= {"mu_init": 1e-6, "bound_push": 1e-3, "bound_frac": 1e-3, "bound_mult_init_method": "mu-based"}
    elif not settings.bold:
        options["mu_strategy"] = "adaptive"
    return options | dict(settings.options)


def ipopt_outcome(word: str, dual_error: float, settings: NlpSettings) -> tuple[Status, str]:
    """The status and the message for the name of IPOPT's return code, and its last iterate's dual infeasibility."""
    if word == "Search_Direction_Becomes_Too_Small" and dual_error > _DUAL_SLACK * settings.tolerance:
        return Status.FAILED, f"{word}, far from an optimum"
    return _STATUSES.get(word, Status.FAILED), word


def _takes_whole_numbers(name: str) -> bool:
    """CasADi would cut a fraction off without a word. It names an option's type only when that is given text."""
    w = ca.SX.sym("w")
    try:
        ca.nlpsol("probe", "ipopt", {"x": w, "f": w}, {"ipopt": {"print_level": 0, "sb": "yes", name: "text"}})
    except RuntimeError as error:
        return "is_int" in str(error)
    return False


def solve(program: NonlinearProgram, settings: NlpSettings) -> NlpResult:
    for name, value in settings.options.items():
        if isinstance(value, float) and not value.is_integer() and _takes_whole_numbers(name):
            raise InputError(f"ipopt option {name!r}: expected a whole number, got {value!r}")
    stats, solution, multipliers = run_plugin("ipopt", program, settings, {"ipopt": ipopt_options(settings)})
    dual_errors = stats.get("iterations", {}).get("inf_du", [0.0])
    status, words = ipopt_outcome(stats["return_status"], dual_errors[-1], settings)
    return NlpResult(status, f"IPOPT: {words}", solution, multipliers)
