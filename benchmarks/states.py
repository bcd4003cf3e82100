"""A row of masses on springs, each with a thruster and a sensor, to show how the work grows with the states."""

from __future__ import annotations

import time
from typing import Any


def _problem(states: int, biases: int) -> Any:
    """The biases are all on the first sensor, and the filter estimates them."""
    import casadi as ca
    import numpy as np

    import ocp

    masses = states // 2
    r, v, u = (ca.SX.sym(name, masses) for name in "rvu")
    springs = 0.1 * (np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses))
    bias = ca.SX.sym("bias", biases)
    motion = ca.vertcat(v, ca.sparsify(springs) @ r + u)
    dynamics = ocp.Dynamics(ca.vertcat(r, v), u, motion, noise=0.01 * np.eye(states, masses, -masses))
    return ocp.Problem(
        dynamics.with_parameters(bias, np.zeros(biases)) if biases else dynamics,
        ocp.Horizon(duration=10.0, segments=20),
        initial=ocp.Gaussian(np.zeros(states), np.diag(np.repeat([0.1, 0.01], masses)) ** 2),
        target=ocp.Gaussian(np.repeat([1.0, 0.0], masses), 0.05**2 * np.eye(states)),
        cost=ocp.DeltaV(0.99),
        navigation=ocp.Observation(r + ca.sum1(bias) * np.eye(masses, 1), noise=0.01 * np.eye(masses)),
        uncertain=[ocp.Uncertain(bias, 1e-3)] if biases else [],
    )


def solve(states: int, biases: int = 0) -> float:
    import ocp

    return ocp.solve(_problem(states, biases), ocp.CovarianceSteering()).cost


def monte_carlo(states: int, biases: int = 0) -> dict[str, float]:
    import ocp

    problem = _problem(states, biases)
    design = ocp.solve(problem, ocp.CovarianceSteering())
    started = time.perf_counter()
    return {"value": ocp.monte_carlo(problem, design).delta_v_quantile(0.99), "seconds": time.perf_counter() - started}
