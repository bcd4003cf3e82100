"""Descend on the quantile of the total delta-v, from the design with the least sum of quantiles."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from ocp._support import PropagationError, is_out_of_time
from ocp._support.arguments import Array
from ocp.analysis import (
    INTEGRATION_TOLERANCE,
    Outcome,
    Plant,
    augmented_gains,
    design_gains,
    nominal_checks,
    quadratic_spread_cost,
    spread_checks,
    total_of,
)
from ocp.formulation import Statement, has_fixed_nominal
from ocp.propagation import nominal_cost, typical_scales
from ocp.transcriptions.common._tail import Tail

Solution = TypeVar("Solution")

_MAX_STEPS = 4  # more gain under 0.5 % of the allowance, on coasts and transfers alike
_SETTLED = 2e-3  # a change of cost, over the allowance for corrections


def tightened(
    statement: Statement,
    summed: Solution,
    step: Callable[[Solution, Array], Solution],
    settle: Callable[[Solution, Array], Solution],
    outcome_of: Callable[[Solution], Outcome],
    correction_noise: bool,
    may_change_gains: bool = True,
) -> Outcome:
    """The outcome with the least cost that was found, which is that of `summed` if nothing lowers the quantile.

    A `step` solves with the given prices, and may fail to meet the constraints. `settle` then goes on until it does.
    Those move the nominal. If the method `may_change_gains` without them, a direct descent then finds the best for it.
    """
    if not statement.has_tight_budget or outcome_of(summed).failure:
        return outcome_of(summed)

    def judged(solution: Solution) -> _Judged[Solution]:
        return _Judged(statement, solution, outcome_of(solution), correction_noise)

    def cheapest() -> _Judged[Solution]:
        return min((each for each in tried if each.faults <= tried[0].faults), key=lambda each: each.cost)

    is_direct = may_change_gains and statement.horizon.hold == 1
    tried: list[_Judged[Solution]] = []
    try:
        tried.append(judged(summed))
        if not tried[0].has_corrections:
            return outcome_of(summed)
        if not (is_direct and has_fixed_nominal(statement)):
            best, prices = _descend(tried, lambda start, prices: judged(step(start, prices)))
            if best.faults - tried[0].faults:
                tried.append(judged(settle(best.solution, prices)))
        if is_direct and cheapest().has_corrections:
            tried.append(cheapest().with_best_gains())
        obstacle = "; ".join(sorted(tried[-1].faults - tried[0].faults))
    except (PropagationError, np.linalg.LinAlgError) as error:
        obstacle = str(error)
    if obstacle and not any(each.faults <= tried[0].faults for each in tried[1:]):
        warnings.warn(f"the design has the gains of the least sum, since tighter ones failed: {obstacle}", stacklevel=1)
    return cheapest().outcome if tried else outcome_of(summed)


def _descend(
    tried: list[_Judged[Solution]], step: Callable[[Solution, Array], _Judged[Solution]]
) -> tuple[_Judged[Solution], Array]:
    """The cheapest point, and the prices about it. Each step starts from the cheapest so far, and joins `tried`."""
    best = tried[0]
    cancelling = True
    weights = [best.tail.weights(cancelling=cancelling)]
    for _ in range(_MAX_STEPS):
        # The newest weights alone would overshoot: a burn that seems cheap takes over work until it no longer is.
        found = step(best.solution, best.tail.prices(np.mean(weights, axis=0)))
        change = abs(found.cost - tried[-1].cost)
        tried.append(found)
        if found.cost < best.cost:
            best = found
        else:
            cancelling = False
        has_settled = len(tried) > 2 and change < _SETTLED * best.tail.allowance
        if has_settled or not found.has_corrections or is_out_of_time():
            break
        weights.append(found.tail.weights(cancelling=cancelling))
    return best, best.tail.prices(np.mean(weights, axis=0))


class _Judged(Generic[Solution]):
    """A solution with its true cost, and its `faults`: the failure of its solve, and the checks that it fails."""

    def __init__(
        self,
        statement: Statement,
        solution: Solution,
        outcome: Outcome,
        correction_noise: bool,
        plant: Plant | None = None,
    ) -> None:
        self.solution = solution
        self.outcome = outcome
        self._correction_noise = correction_noise
        trajectory = outcome.trajectory
        plant = plant or Plant(statement, trajectory, typical_scales(statement, trajectory), INTEGRATION_TOLERANCE)
        scales = plant.scales
        gains = augmented_gains(statement, plant.timeline, outcome.gains, outcome.parameter_gains)
        self._total = total_of(plant, gains, correction_noise=correction_noise)
        self.has_corrections = bool(self._total.dispersion.control.any())
        dispersion = self._total.dispersion
        if not np.isfinite(dispersion.joint).all():
            raise PropagationError("the covariances diverge")

        self.cost = nominal_cost(statement, trajectory, scales)
        self.cost += quadratic_spread_cost(statement, trajectory, dispersion.state, dispersion.control)
        self._allowance = self._total.allowance()
        self.cost += self._allowance
        checks = *nominal_checks(statement, trajectory, scales), *spread_checks(plant, dispersion)
        self.faults = {check.name for check in checks if not check.passed}
        self.faults |= {outcome.failure} if outcome.failure else set()

    @functools.cached_property
    def tail(self) -> Tail:
        return Tail(self._total, self._total.plant.statement.quantile or 0.0)

    def with_best_gains(self) -> _Judged[Solution]:
        from ocp.transcriptions.common._direct_descent import descended  # SciPy's optimisers are slow to import

        plant = self._total.plant
        flown = descended(self._total, self._allowance, self._correction_noise)
        gains, parameter_gains = design_gains(plant.statement, flown)
        outcome = replace(self.outcome, gains=gains, parameter_gains=parameter_gains)
        return _Judged(plant.statement, self.solution, outcome, self._correction_noise, plant)
