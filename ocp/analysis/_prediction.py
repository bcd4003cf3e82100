"""What a nominal and its gains promise, by linear covariance analysis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp._errors import PropagationError
from ocp.analysis._checks import INTEGRATION_TOLERANCE, spread_checks
from ocp.analysis._loop import Dispersion, close_loop
from ocp.analysis._plant import Plant
from ocp.analysis._policy import augmented_gains
from ocp.design import Check
from ocp.problem._arrays import Array
from ocp.problem._guess import Trajectory
from ocp.problem._statement import Statement
from ocp.propagation._nominal import delta_v, nominal_cost
from ocp.propagation._scales import Scales
from ocp.uncertainty._matrices import largest_deviation
from ocp.uncertainty._quantiles import norm_margin

DIVERGED = Check("covariance propagation", np.inf, 0.0, 0)


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a design promises under the problem's errors, and the checks of those promises."""

    cost: float
    checks: tuple[Check, ...] = ()
    covariances: Array | None = None
    control_covariances: Array | None = None
    delta_v_bound: float | None = None
    details: Mapping[str, Any] = field(default_factory=dict)


def linear_prediction(
    statement: Statement,
    trajectory: Trajectory,
    gains: Array,
    scales: Scales,
    *,
    parameter_gains: Array | None = None,
    correction_noise: bool = True,
) -> Prediction:
    """Propagate the covariances with the design's own gains, and check every risk and bound on them."""
    plant = Plant(statement, trajectory, scales, INTEGRATION_TOLERANCE)
    flown = augmented_gains(statement, plant.timeline, gains, parameter_gains)
    try:
        with np.errstate(all="ignore"):
            dispersion = close_loop(plant, flown, correction_noise=correction_noise)
    except PropagationError:
        return Prediction(nominal_cost(statement, trajectory, scales), (DIVERGED,))
    return prediction_from(plant, dispersion)


def prediction_from(plant: Plant, dispersion: Dispersion) -> Prediction:
    statement, trajectory = plant.statement, plant.trajectory
    cost = nominal_cost(statement, trajectory, plant.scales)
    if not np.isfinite(dispersion.joint).all():
        return Prediction(cost, (DIVERGED,))
    margin = correction_budget(statement, trajectory, dispersion.control)
    return Prediction(
        cost=cost + margin + quadratic_spread_cost(statement, trajectory, dispersion.state, dispersion.control),
        checks=tuple(spread_checks(plant, dispersion)),
        covariances=dispersion.state,
        control_covariances=dispersion.control,
        delta_v_bound=None if statement.quantile is None else delta_v(statement.model, trajectory) + margin,
        details={"error_covariances": dispersion.error},
    )


def correction_budget(statement: Statement, trajectory: Trajectory, control_covariances: Array) -> float:
    """sum_k w_k r sqrt(largest eigenvalue of Cov[u_k]), r being the chi quantile; 0 with no delta-v cost."""
    if statement.quantile is None:
        return 0.0
    radius = norm_margin(1 - statement.quantile, statement.model.nu)
    return radius * float(statement.model.burn_weights(trajectory.times) @ largest_deviation(control_covariances))


def quadratic_spread_cost(statement: Statement, trajectory: Trajectory, state: Array, control: Array) -> float:
    """What the covariances of the state and the control add to the expected quadratic cost."""
    Q, R, F = statement.quadratic_weights()
    weights = statement.model.burn_weights(trajectory.times)
    running = np.diff(trajectory.times) @ np.sum(Q * state[:-1], axis=(1, 2))
    return float(running + weights @ np.sum(R * control, axis=(1, 2)) + np.sum(F * state[-1]))
