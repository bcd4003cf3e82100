"""Both adapters of IPOPT give the same status for the same ending."""

import casadi as ca
import numpy as np
import pytest
from solvers_support import available, hock_schittkowski_71, rosenbrock

from ocp.solvers._backends import solve_nlp
from ocp.solvers._nlp import NlpSettings, NonlinearProgram
from ocp.solvers._status import Status

w = ca.SX.sym("w", 2)
FREE = -np.inf, np.inf


def program(cost, rows, row_bounds):
    return lambda: NonlinearProgram.from_expressions(w, cost, rows, [3.0, 2.0], FREE, row_bounds)


ENDINGS = {
    "solved": (hock_schittkowski_71, {}, Status.OPTIMAL),
    "acceptable": (rosenbrock, {"options": {"tol": 1e-30, "acceptable_iter": 1}}, Status.INACCURATE),
    "infeasible": (program(w[0], ca.sumsqr(w), (-np.inf, -1)), {}, Status.INFEASIBLE),
    "unbounded": (program(-ca.sumsqr(w), w[1], (0, 0)), {}, Status.FAILED),
    "not a number": (program(ca.sqrt(-w[0]), w[1], (0, 0)), {}, Status.FAILED),
    "iteration limit": (rosenbrock, {"max_iterations": 2}, Status.FAILED),
    "stopped": (rosenbrock, {"should_stop": lambda _: True}, Status.FAILED),
    "tiny step": (
        rosenbrock,
        {"options": {"tiny_step_tol": 1e3, "mu_strategy": "monotone", "mu_init": 1e-12}},
        Status.FAILED,
    ),
    # The one feasible point has no multiplier.
    "diverging multipliers": (program(w[0], ca.sumsqr(w), (0, 0)), {"largest_multiplier": 1.0}, Status.STALLED),
}


@pytest.mark.parametrize("solver", ["ipopt", "cyipopt"])
@pytest.mark.parametrize("ending", ENDINGS)
def test_the_status_of_each_ending(solver, ending):
    build, settings, status = ENDINGS[ending]
    result = solve_nlp(available(solver), build(), NlpSettings(**settings))
    assert result.status is status, result.message
    assert ("Too_Small" in result.message) == (ending == "tiny step")
