"""Differential dynamic programming with a trust region, inside an augmented Lagrangian.

    minimise sum_k l_k(x_k, u_k) + l_N(x_N)   subject to   x_{k+1} = F_k(x_k, u_k),   c_k <= 0 or c_k == 0

The method is that of Fujiwara and Ozaki (arXiv:2605.07529), with exact second derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp._support import OUT_OF_TIME, is_out_of_time
from ocp.solvers._ddp_sweeps import Path, StageDynamics, Sweeps, Terms
from ocp.solvers._nlp import Vector
from ocp.solvers._status import Status

_FIRST_RADIUS, _LEAST_RESTART, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.1, 0.01, 10.0, 1e-9
_TELLING_RADIUS = 1e-3
_ACCEPTED, _GOOD = 0.1, 0.5  # ratios of the actual to the expected change
_GROWTH, _LARGEST_PENALTY = 4.0, 1e12
_PROGRESS = 0.3  # the penalty grows unless a round cuts the violation to this share
_STEPS_PER_ROUND = 100
_ROUGH_TOLERANCE = 1e-6  # for the easier problems of the schedule
_NEARLY_FEASIBLE = 1e-2  # the schedule waits for this
_MAX_ROUNDS = 200
_ACCEPTABLE = 10.0  # tolerances on the rows, as the IPOPT adapter allows
_DAMPING_GROWTH, _MOST_DAMPING = 100.0, 1.0  # after a round that stalls


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """N steps. Scale the cost and the rows to order one beforehand.

    Attributes:
        transitions, transition_data: One for each step; steps that are alike should share their `StageDynamics`.
        terms: One for each of the N + 1 nodes, shared likewise.
        schedule: The terms' data, one row a node, for a sequence of ever harder problems. The last is the one to
            solve. Each of the others is left as soon as a round of the augmented Lagrangian ends nearly feasible.
        controls: The first guess, shape (N, nu).
        control_sizes: The trust region is a ball in the controls divided by these.
        hold: The control stays the same over this many steps in a row.
    """

    transitions: Sequence[StageDynamics]
    transition_data: Vector
    terms: Sequence[Terms]
    schedule: Sequence[Vector]
    initial: Vector
    controls: Vector
    control_sizes: Vector
    hold: int = 1


@dataclass(frozen=True)
class DdpSettings:
    """`tolerance` bounds the rows' violation and the expected change of the cost.

    `on_iteration` gets the cost, the largest violation and whether the step was accepted.
    """

    tolerance: float = 1e-7
    max_iterations: int = 20_000
    on_iteration: Callable[[float, float, bool], None] = lambda cost, violation, accepted: None


class DdpResult(NamedTuple):
    status: Status
    message: str
    states: Vector  # (N + 1, nx)
    controls: Vector  # (N, nu)


def solve_ddp(problem: ControlProblem, settings: DdpSettings) -> DdpResult:
    sweeps = Sweeps(problem.transitions, problem.transition_data, problem.terms, problem.control_sizes, problem.hold)
    with np.errstate(all="ignore"):
        search = _Optimiser(sweeps, sweeps.rollout(problem.initial, problem.controls), settings)
        status, message = search.run(problem.schedule)
    return DdpResult(status, f"DDP: {message}", *search.path)


class _Optimiser:
    """The current path, and the two loops that improve it."""

    def __init__(self, sweeps: Sweeps, path: Path, settings: DdpSettings) -> None:
        self._sweeps, self.path, self._settings = sweeps, path, settings
        self._radius, self._iterations = _FIRST_RADIUS, 0

    def run(self, schedule: Sequence[Vector]) -> tuple[Status, str]:
        """Penalties grow only where they must: a needless one narrows the valley that the steps follow."""
        sweeps, settings = self._sweeps, self._settings
        level, residual, acceptable = 0, 0.0, None
        for _ in range(_MAX_ROUNDS + len(schedule)):
            is_easier = level < len(schedule) - 1
            sweeps.restate(schedule[level])
            start = sweeps.measure(self.path)
            if not np.isfinite(start.merit):
                return Status.FAILED, "the cost or a constraint is not finite along the path"
            settled = self._minimise(max(settings.tolerance, _ROUGH_TOLERANCE * is_easier))
            before, residual = residual, sweeps.update_multipliers(self.path)
            if settled and not is_easier and residual <= _ACCEPTABLE * settings.tolerance:
                if residual <= settings.tolerance:
                    return Status.OPTIMAL, "converged"
                acceptable = self.path
            if self._iterations >= settings.max_iterations:
                return Status.FAILED, "the iteration limit was reached"
            if is_out_of_time():
                return Status.FAILED, OUT_OF_TIME
            if not (settled or is_easier) and abs(sweeps.measure(self.path).cost - start.cost) <= settings.tolerance:
                # Along a flat direction the feedback is huge at any radius, and spoils every step.
                sweeps.damping = min(_DAMPING_GROWTH * sweeps.damping, _MOST_DAMPING)
            largest = 0.0
            if residual > max(settings.tolerance, _PROGRESS * before):
                largest = sweeps.raise_penalties(_PROGRESS * residual, _GROWTH)
            if largest > _LARGEST_PENALTY and not is_easier:
                if sweeps.measure(self.path).violation > settings.tolerance**0.5:
                    return Status.INFEASIBLE, "the constraints stay violated at the largest penalty"
                break
            if is_easier and (residual < _NEARLY_FEASIBLE or largest > _LARGEST_PENALTY**0.5):
                level += 1
        if acceptable is not None:
            self.path = acceptable
            return Status.INACCURATE, "converged to an acceptable level, and then stalled"
        return Status.FAILED, "the steps stalled, or the multipliers did not settle"

    def _minimise(self, tolerance: float) -> bool:
        """Lower the augmented cost; returns whether it has stopped falling."""
        sweeps, here = self._sweeps, self._sweeps.measure(self.path)
        self._radius = max(self._radius, _LEAST_RESTART)
        for _ in range(min(_STEPS_PER_ROUND, self._settings.max_iterations - self._iterations)):
            self._iterations += 1
            law = sweeps.backward(self.path, self._radius)
            trial = sweeps.forward(self.path, law)
            there = sweeps.measure(trial)
            ratio = (there.merit - here.merit) / law.expected_change
            accepted = bool(law.expected_change < 0 and _ACCEPTED < ratio < np.inf)
            if accepted:
                self.path, here = trial, there
            self._settings.on_iteration(here.cost, here.violation, accepted)
            # A small change says nothing if the radius is what keeps it so. The next round starts with a wider one.
            change = abs(law.expected_change)
            if change < tolerance and self._radius > _TELLING_RADIUS:
                return True
            if change < _TELLING_RADIUS * tolerance or self._radius < _SMALLEST_RADIUS or is_out_of_time():
                return False
            if not accepted:
                self._radius /= 2
            elif ratio > _GOOD:
                self._radius = min(1.5 * self._radius, _LARGEST_RADIUS)
        return False
