"""The delta-v to carry for a quantile: as the sum of each command's, and as that of the total."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ocp._support import on_all_cores
from ocp._support.arguments import Array
from ocp.analysis._commands import BLOCK, Corrections, Drawn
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
_WORTH_SHARING = 500  # blocks times corrections, to repay a process on another core


class Budget(NamedTuple):
    """A design's delta-v at one `quantile`, by linear covariance analysis.

    Attributes:
        nominal, mean: Without corrections, and on average with them.
        tight: The quantile of the total.
        error: `tight` is within this of the linear model's exact figure, with 99 % confidence.
        sum: The nominal, plus a bound on each correction's own quantile; or `tight`, if that is more.
    """

    quantile: float
    nominal: float
    mean: float
    tight: float
    error: float
    sum: float


class _Sampled(NamedTuple):
    """Of the total less the nominal."""

    mean: float
    allowance: float
    error: float


@dataclass(frozen=True, eq=False)
class Total:
    """A closed loop's random total delta-v, sum_k w_k |planned_k + correction_k| for each actuator."""

    plant: Plant
    dispersion: Dispersion
    corrections: Corrections
    _known: dict[tuple[float, int], _Sampled] = field(default_factory=dict, init=False, repr=False)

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
        """What the corrections, and any execution errors that count, add to the problem's delta-v cost."""
        statement = self.plant.statement
        if statement.quantile is None:
            return 0.0
        if statement.has_tight_budget:
            return self._sampled(statement.quantile).allowance
        return self._summed(statement.quantile)

    def excess(self, commands: Iterable[Drawn]) -> Array:
        """Over the nominal's delta-v, for one block of draws."""
        statement = self.plant.statement
        excess = np.zeros(BLOCK)
        for index, (correction, error) in enumerate(commands):
            planned = self.plant.trajectory.controls[self.corrections.nodes[index]]
            burn = planned[:, None] + error if statement.counts_executed else planned[:, None]
            burns = [burn + correction] if statement.execution.on_corrections else [burn, correction]
            for actuator, weights in self.weights.items():
                sizes = sum(actuator.sizes(each.T) for each in burns)
                excess += weights[index] * (sizes - actuator.sizes(planned))
        return excess

    def budget(self, quantile: float) -> Budget:
        """From fixed draws, so that the same inputs give the same figures."""
        nominal = delta_v(self.plant.statement.model, self.plant.trajectory)
        mean, allowance, error = self._sampled(quantile)
        return Budget(quantile, nominal, nominal + mean, nominal + allowance, error, nominal + self._summed(quantile))

    @functools.cached_property
    def spreads(self) -> Array:
        """The covariance of each burn, as the budget counts it; (N, nu, nu)."""
        return self.dispersion.control + self.corrections.error_covariances() * self.plant.statement.counts_executed

    def _summed(self, quantile: float) -> float:
        """The sum of quantiles covers normal commands. Others may have heavier tails, so their total is drawn."""
        summed = summed_allowance(self.plant.statement, self.plant.trajectory, self.spreads, quantile)
        if self.corrections.are_normal:
            return summed
        _, rough, error = self._sampled(quantile, _LEAST_TAIL)
        return summed if rough + error < summed else max(summed, self._sampled(quantile).allowance)

    def _sampled(self, quantile: float, tail: int = _TAIL) -> _Sampled:
        if (quantile, tail) not in self._known:
            self._known[quantile, tail] = self._drawn(quantile, tail)
        return self._known[quantile, tail]

    def _drawn(self, quantile: float, tail: int) -> _Sampled:
        if not len(self.corrections.nodes):
            return _Sampled(0.0, 0.0, 0.0)
        blocks = math.ceil(min(tail / min(quantile, 1 - quantile), _MOST_DRAWS) / BLOCK)

        def block(number: int) -> Array:
            return self.excess(self.corrections.drawn(np.random.default_rng([_SEED, number])))

        is_long = blocks * len(self.corrections.nodes) > _WORTH_SHARING
        each_of = on_all_cores if is_long else itertools.starmap
        excess = np.concatenate(list(each_of(block, [(number,) for number in range(blocks)])))
        reached = max(1 - quantile, _LEAST_TAIL / len(excess))
        low, value, high = (sampled_quantile(excess, reached, side * _STANDARD_ERRORS) for side in (-1, 0, 1))
        beyond = self._growth(excess, reached, 1 - quantile)
        return _Sampled(float(excess.mean()), value + beyond, max(high - value, value - low) + beyond)

    def _growth(self, draws: Array, reached: float, risk: float) -> float:
        """How much the quantile may grow from the least risk that the draws have `reached` to a smaller one.

        For normal commands it grows with the normal quantile no faster than the total's steepest slope in standard
        normal errors (the Gaussian isoperimetric inequality). A proportional error is a product of two normals, whose
        tail is exponential: each further decade of risk then adds as much as the last that was drawn.
        """
        spreads = self.spreads[self.corrections.nodes]
        steepest = sum(weights @ largest_deviation(each.block(spreads)) for each, weights in self.weights.items())
        normal = float(steepest) * (normal_margin(risk) - normal_margin(reached))
        if self.corrections.are_normal:
            return normal
        last_decade = sampled_quantile(draws, reached) - sampled_quantile(draws, 10 * reached)
        return max(normal, last_decade * math.log10(reached / risk))


def total_of(plant: Plant, gains: Array, *, correction_noise: bool = True) -> Total:
    """The arguments are those of `close_loop`."""
    corrections = Corrections(plant, correction_noise=correction_noise)
    with np.errstate(all="ignore"):
        dispersion = close_loop(plant, gains, correction_noise=correction_noise, watch=corrections.watch)
    return Total(plant, dispersion, corrections)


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
