"""What a correction costs in propellant, where the cost is the mass or the like and not delta-v."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.analysis._plant import Plant
from ocp.problem._arrays import Array
from ocp.problem._costs import FinalTerm, RunningTerm
from ocp.propagation._nominal import integrated_model, running_cost
from ocp.uncertainty._quantiles import norm_margin


def propellant_prices(plant: Plant) -> Array:
    """What a unit of each correction's standard deviation adds to the final and running costs, as through the mass.

    Shape (N,). A correction burns propellant whichever way it points, and its size is about sqrt(nu) deviations.
    """
    statement, trajectory = plant.statement, plant.trajectory
    prices = np.zeros(len(trajectory.controls))
    if not integrated_model(statement).uses_magnitude:
        return prices
    x, u, t = statement.model.symbols()
    gradient = ca.Function("gradient", [x, u, t], [ca.gradient(statement.summed_cost(FinalTerm)(x, u, t), x)])
    adjoint = gradient(trajectory.states[-1], 0, trajectory.times[-1]).full().ravel()
    transition = plant.transition
    for node in reversed(range(len(prices))):
        prices[node] = adjoint @ transition.magnitude[node]
        adjoint = adjoint @ transition.A[node]
    if statement.terms(RunningTerm):
        prices += running_cost(statement, trajectory, plant.scales, sensitivities=True).magnitude[:, -1]
    return statement.model.nu**0.5 * np.maximum(prices, 0.0)


def correction_prices(plant: Plant) -> Array:
    """What a method should pay for one unit of each correction's largest standard deviation, (N,)."""
    statement, model = plant.statement, plant.statement.model
    prices = propellant_prices(plant)
    if statement.quantile is not None:
        prices += norm_margin(1 - statement.quantile, model.nu) * model.burn_weights(plant.trajectory.times)
    return prices
