"""A row of masses on springs, each with a thruster and a sensor, to show how the work grows with the states."""

from __future__ import annotations

import time
from typing import Any


def _problem(states: int) -> Any:
    import casadi as ca
    import numpy as np

    import ocp

    masses = states // 2
    r, v, u = (ca.SX.sym(name, masses) for name in "rvu")
    springs = 0.1 * (np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses))
    return ocp.Problem(
        ocp.Dynamics(
            ca.vertcat(r, v),
            u,
            ca.vertcat(v, ca.sparsify(springs) @ r + u),
            noise=0.01 * np.eye(states, masses, -masses),
        ),
        ocp.Horizon(duration=10.0, segments=20),
        initial=ocp.Gaussian(np.zeros(states), np.diag(np.repeat([0.1, 0.01], masses)) ** 2),
        target=ocp.Gaussian(np.repeat([1.0, 0.0], masses), 0.05**2 * np.eye(states)),
        cost=ocp.DeltaV(0.99),
        navigation=ocp.Observation(r, noise=0.01 * np.eye(masses)),
    )


def solve(states: int) -> float:
    import ocp

    return ocp.solve(_problem(states), ocp.CovarianceSteering()).cost


def monte_carlo(states: int) -> dict[str, float]:
    import ocp

    problem = _problem(states)
    design = ocp.solve(problem, ocp.CovarianceSteering())
    started = time.perf_counter()
    return {"value": ocp.monte_carlo(problem, design).delta_v_quantile(0.99), "seconds": time.perf_counter() - started}
