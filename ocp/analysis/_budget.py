"""The delta-v to carry for a quantile: as the sum of each command's, and as that of the total."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis._commands import BLOCK, Corrections
from ocp.analysis._loop import Dispersion, close_loop
from ocp.analysis._plant import Plant
from ocp.analysis._quantile import sampled_quantile
from ocp.formulation import Statement, Trajectory
from ocp.problem import Actuator
from ocp.propagation import delta_v
from ocp.uncertainty import largest_deviation, norm_margin, normal_margin

_TAIL = 2000  # draws beyond the quantile, which fix its risk to about 2 %
_LEAST_TAIL = 100
_MOST_DRAWS = 2**22
_STANDARD_ERRORS = normal_margin(0.005)  # 99 % confidence
_SEED = 0


class Budget(NamedTuple):
    """A design's delta-v at one `quantile`, by linear covariance analysis.

    Attributes:
        nominal, mean: Without corrections, and on average with them.
        tight: The quantile of the total.
        error: `tight` is within this of the linear model's exact figure, with 99 % confidence.
        sum: The nominal, plus a bound on each correction's own quantile.
    """

    quantile: float
    nominal: float
    mean: float
    tight: float
    error: float
    sum: float


@dataclass(frozen=True, eq=False)
class Total:
    """A closed loop's random total delta-v, sum_k w_k |planned_k + correction_k| for each actuator."""

    plant: Plant
    dispersion: Dispersion
    corrections: Corrections

    @functools.cached_property
    def planned(self) -> Array:
        """What each correction adds to as a vector, (M, nu). One that is a manoeuvre of its own adds to nothing."""
        return self.plant.trajectory.controls[self.corrections.nodes] * self.plant.statement.execution.on_corrections

    @functools.cached_property
    def weights(self) -> dict[Actuator, Array]:
        """w of each correction, (M,)."""
        times = self.plant.trajectory.times
        return {each: each.weights(times)[self.corrections.nodes] for each in self.plant.statement.model.actuators}

    def allowance(self) -> float:
        """What the corrections add to the problem's delta-v cost, if it has one."""
        statement = self.plant.statement
        if statement.quantile is None:
            return 0.0
        if not statement.has_tight_budget:
            return summed_allowance(statement, self.plant.trajectory, self.dispersion.control, statement.quantile)
        budget = self.budget(statement.quantile)
        return budget.tight - budget.nominal

    def excess(self, corrections: Iterable[Array]) -> Array:
        """Over the nominal's delta-v, for one block of draws."""
        excess = np.zeros(BLOCK)
        for index, correction in enumerate(corrections):
            planned = self.planned[index]
            squares = (planned[:, None] + correction) ** 2
            for actuator, weights in self.weights.items():
                size = np.sqrt(sum(squares[entry] for entry in actuator.entries))
                excess += weights[index] * (size - actuator.sizes(planned))
        return excess

    def budget(self, quantile: float) -> Budget:
        """From fixed draws, so that the same inputs give the same figures."""
        plant = self.plant
        nominal = delta_v(plant.statement.model, plant.trajectory)
        summed = summed_allowance(plant.statement, plant.trajectory, self.dispersion.control, quantile)
        if not len(self.corrections.nodes):
            return Budget(quantile, nominal, nominal, nominal, 0.0, nominal + summed)
        random = np.random.default_rng(_SEED)
        blocks = math.ceil(min(_TAIL / min(quantile, 1 - quantile), _MOST_DRAWS) / BLOCK)
        excess = np.concatenate([self.excess(self.corrections.drawn(random)) for _ in range(blocks)])
        spreads = self.dispersion.control[self.corrections.nodes]
        steepest = sum(weights @ largest_deviation(each.block(spreads)) for each, weights in self.weights.items())
        allowance, error = _quantile_of(excess, 1 - quantile, float(steepest))
        return Budget(quantile, nominal, nominal + float(excess.mean()), nominal + allowance, error, nominal + summed)


def total_of(plant: Plant, gains: Array, *, correction_noise: bool = True) -> Total:
    """The arguments are those of `close_loop`."""
    corrections = Corrections()
    with np.errstate(all="ignore"):
        dispersion = close_loop(plant, gains, correction_noise=correction_noise, watch=corrections.watch)
    return Total(plant, dispersion, corrections)


def _quantile_of(draws: Array, risk: float, steepest: float) -> tuple[float, float]:
    """The value that is exceeded with this risk, and its error.

    Past the draws' reach the value is an upper bound. By the Gaussian isoperimetric inequality, it grows with the
    normal quantile of the risk no faster than the total's `steepest` slope in standard normal errors.
    """
    reached = max(risk, _LEAST_TAIL / len(draws))
    low, value, high = (sampled_quantile(draws, reached, side * _STANDARD_ERRORS) for side in (-1, 0, 1))
    beyond = steepest * (normal_margin(risk) - normal_margin(reached))
    return float(value + beyond), float(max(high - value, value - low) + beyond)


def summed_allowance(
    statement: Statement, trajectory: Trajectory, control_covariances: Array, quantile: float
) -> float:
    """sum_k w_k r sqrt(largest eigenvalue of Cov[u_k]), r being the chi quantile; for each actuator."""
    allowance = 0.0
    for actuator in statement.model.actuators:
        deviations = largest_deviation(actuator.block(control_covariances))
        radius = norm_margin(1 - quantile, len(actuator.entries))
        allowance += radius * float(actuator.weights(trajectory.times) @ deviations)
    return allowance
