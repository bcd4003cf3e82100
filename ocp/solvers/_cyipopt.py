"""The system's IPOPT, through cyipopt. It can use linear solvers that the copy inside CasADi lacks."""

from __future__ import annotations

import threading
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError, deferred_interrupt
from ocp.solvers._backends import import_extra
from ocp.solvers._casadi_nlp import DIVERGING, MultiplierGrowth
from ocp.solvers._ipopt import ipopt_options, ipopt_outcome
from ocp.solvers._nlp import NlpResult, NlpSettings, NonlinearProgram, Vector

# From IPOPT's ApplicationReturnStatus. Any other code is a failure, reported in cyipopt's own words.
_RETURN_CODES = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small",
    6: "Feasible_Point_Found",
    -12: "Invalid_Option",
}


def require() -> Any:
    return import_extra("cyipopt")


def solve(program: NonlinearProgram, settings: NlpSettings) -> NlpResult:
    cyipopt = require()
    with deferred_interrupt() as interrupted:
        callbacks = _Callbacks(program, settings, interrupted)
        problem = cyipopt.Problem(
            n=len(program.guess),
            m=len(program.row_lower),
            problem_obj=callbacks,
            lb=program.lower,
            ub=program.upper,
            cl=program.row_lower,
            cu=program.row_upper,
        )
        for name, value in ipopt_options(settings).items():
            try:
                problem.add_option(name, value)
            except TypeError:
                raise InputError(f"cyipopt option {name!r}: IPOPT has no such option that takes {value!r}") from None
        solution, info = problem.solve(program.guess)
    word = _RETURN_CODES.get(info["status"], info["status_msg"].decode())
    if word == "Invalid_Option":
        raise InputError(f"cyipopt options: this IPOPT cannot use {dict(settings.options)}")
    status, words = ipopt_outcome(DIVERGING if callbacks.growth.diverged else word, callbacks.dual_error, settings)
    return NlpResult(status, f"cyipopt: {words}", solution, info["mult_g"])


class _Callbacks:
    """The program under the method names that cyipopt looks for."""

    def __init__(self, program: NonlinearProgram, settings: NlpSettings, interrupted: threading.Event) -> None:
        self._program, self._settings, self._interrupted = program, settings, interrupted
        self._iterate = program.guess
        self._multipliers = np.zeros(0)
        self.growth = MultiplierGrowth(settings)
        self.dual_error = 0.0

    def objective(self, w: Vector) -> float:
        return _nonzeros(self._program.objective, w)[0]

    def gradient(self, w: Vector) -> Vector:
        self._iterate = w.copy()  # IPOPT asks for derivatives at its iterates only, not at trial points
        return _nonzeros(self._program.gradient, w)

    def constraints(self, w: Vector) -> Vector:
        return _nonzeros(self._program.constraints, w)

    def jacobian(self, w: Vector) -> Vector:
        return _nonzeros(self._program.jacobian, w)

    def jacobianstructure(self) -> np.ndarray:
        return np.array(self._program.jacobian.sparsity_out(0).get_triplet(), dtype=np.intp)

    def hessian(self, w: Vector, multipliers: Vector, sigma: float) -> Vector:
        # IPOPT before 3.14 shows its multipliers nowhere else. Sigma is the cost's scale, or zero in restoration.
        if sigma:
            self._multipliers = multipliers / sigma
        return _nonzeros(self._program.hessian, w, np.array([sigma]), multipliers)

    def hessianstructure(self) -> np.ndarray:
        """Transposed, since IPOPT takes the lower triangle."""
        return np.array(self._program.hessian.sparsity_out(0).get_triplet()[::-1], dtype=np.intp)

    def intermediate(
        self, mode: int, iteration: int, objective: float, violation: float, dual_error: float, *_: Any
    ) -> bool:
        self.dual_error = dual_error
        self.growth.observe(self._multipliers)
        self._settings.on_iteration(objective, violation)
        return not (self._interrupted.is_set() or self._settings.should_stop(self._iterate) or self.growth.diverged)


def _nonzeros(function: ca.Function, *arguments: Vector) -> Vector:
    """Evaluate in place, which spares CasADi's slow conversion of arrays."""
    inputs, values = [np.array(argument, dtype=float) for argument in arguments], np.empty(function.nnz_out(0))
    buffer, run = function.buffer()
    for i, argument in enumerate(inputs):
        buffer.set_arg(i, argument.data)
    buffer.set_res(0, values.data)
    run()
    return values
