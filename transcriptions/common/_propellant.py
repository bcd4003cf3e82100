"""What a correction costs in propellant, where the cost is the mass or the like and not delta-v."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import Plant
from ocp.problem import FinalTerm, RunningTerm
from ocp.propagation import integrated_model, running_cost
from ocp.uncertainty import norm_margin


def propellant_prices(plant: Plant) -> Array:
    """What a unit of each correction's standard deviation adds to the final and running costs, as through the mass.

    Shape (N, actuators). A correction burns propellant whichever way it points, and in n entries its size is about
    sqrt(n) deviations.
    """
    statement, trajectory = plant.statement, plant.trajectory
    model = integrated_model(statement)
    if not model.uses_magnitude:
        return np.zeros((len(trajectory.controls), len(model.actuators)))
    x, u, t = statement.model.symbols()
    gradient = ca.Function("gradient", [x, u, t], [ca.gradient(statement.summed_cost(FinalTerm)(x, u, t), x)])
    adjoint = gradient(trajectory.states[-1], 0, trajectory.times[-1]).full().ravel()
    transition = plant.transition
    on_norms = np.zeros((len(trajectory.controls), len(model.norms)))
    for node in reversed(range(len(on_norms))):
        on_norms[node, : len(statement.model.norms)] = adjoint @ transition.on_norms[node]
        adjoint = adjoint @ transition.A[node]
    if statement.terms(RunningTerm):
        on_norms += running_cost(statement, trajectory, plant.scales, sensitivities=True).on_norms[:, -1]
    common = np.array([[len(set(norm) & set(each.entries)) for each in model.actuators] for norm in model.norms])
    return np.maximum(on_norms, 0.0) @ np.sqrt(common)


def correction_prices(plant: Plant) -> Array:
    """What a method should pay for one unit of each correction's largest standard deviation, (N, actuators)."""
    statement = plant.statement
    prices = propellant_prices(plant)
    if statement.quantile is not None:
        for index, actuator in enumerate(statement.model.actuators):
            radius = norm_margin(1 - statement.quantile, len(actuator.entries))
            prices[:, index] += radius * actuator.weights(plant.trajectory.times)
    return prices
