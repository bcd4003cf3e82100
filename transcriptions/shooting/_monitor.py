"""Watch a solver's iterates, and stop it when going on would be a waste."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import nominal_checks
from ocp.design import Iteration
from ocp.formulation import Statement, Trajectory
from ocp.problem import FinalTerm, RunningTerm
from ocp.propagation import Scales, integrated_model, nominal_cost, without_offsets
from ocp.transcriptions import Report
from ocp.transcriptions.shooting._kinks import kinked_tables
from ocp.transcriptions.shooting._program import ShootingProgram

RUNAWAY = 1e10  # typical sizes
_EXPLOITABLE_STEP_ERROR = 1e-3
_MOST_GROWTH = 10.0  # of a variable, over its scale
_CHECK_EVERY = 10  # iterations
_STALL_WINDOW = 120  # iterations
_KINKED_WINDOW = 30  # where a stall is to be expected
_LEAST_MENDING = 2.0  # the factor by which the violation must fall within the window, unless...
_LEAST_SAVING = 1e-5  # ...the cost falls by this much of its scale, at a violation below...
_NEARLY_FEASIBLE = 0.1


@dataclass
class Monitor:
    """Reports a program's iterates. It notices when they outrun their mesh or scales, stall, or need no control."""

    statement: Statement
    program: ShootingProgram
    scales: Scales
    phase: str
    report: Report
    may_stop: bool
    history: list[tuple[float, float]] | None  # the cost and the violation since the first mesh; None for no stall
    steps: int = 0
    outrun: bool = False
    outgrown: bool = False
    stalled: bool = False
    _violation: float = np.inf

    @property
    def restarts(self) -> bool:
        return self.outrun or self.outgrown

    @property
    def is_nearly_feasible(self) -> bool:
        return self._violation < _NEARLY_FEASIBLE

    def on_iteration(self, objective: float, violation: float) -> None:
        cost = objective * self.program.builder.cost_scale
        self.steps += 1
        self._violation = violation
        if self.history is not None:
            self.history.append((cost, violation))
        self.report(Iteration(self.phase, cost, violation))

    def should_stop(self, iterate: Array) -> bool:
        if np.abs(iterate).max() > RUNAWAY:
            return True
        if self.steps % _CHECK_EVERY:
            return False
        self.stalled = self._has_stalled()
        if self.may_stop and not self.stalled:
            mesh = self.program.decode(iterate)
            self.outrun = bool(mesh.errors(self.statement.model, self.scales).max() > _EXPLOITABLE_STEP_ERROR)
            growth = np.append(np.abs(mesh.states) / self.scales.state, np.abs(mesh.controls) / self.scales.control)
            self.outgrown = bool(growth.max() > _MOST_GROWTH and self._violation < 1)
            return self.restarts or free_coast(self.statement, mesh.trajectory(), self.scales) is not None
        return self.stalled

    def _has_stalled(self) -> bool:
        """Compares the medians of the last two halves of the window, which single wild steps do not move."""
        window = _KINKED_WINDOW if kinked_tables(integrated_model(self.statement)) else _STALL_WINDOW
        if self.history is None or len(self.history) < window:
            return False
        costs, violations = np.median(np.reshape(self.history[-window:], (2, -1, 2)), axis=1).T
        is_mending = violations[1] * _LEAST_MENDING < violations[0]
        is_saving = (
            violations[1] < _NEARLY_FEASIBLE and costs[1] < costs[0] - _LEAST_SAVING * self.program.builder.cost_scale
        )
        return not (is_mending or is_saving)


def free_coast(statement: Statement, path: Trajectory, scales: Scales) -> Trajectory | None:
    """The path without its controls, if that is feasible and no design can cost less.

    Left to go on, a solver would chase the integration error with burns too small to steer.
    """
    if statement.quantile is None or any(isinstance(cost, RunningTerm | FinalTerm) for cost in statement.costs):
        return None
    coast = path._replace(controls=np.zeros_like(path.controls))
    checks = nominal_checks(statement, coast, without_offsets(statement.model, coast, scales))
    feasible = all(check.violation * statement.segments <= check.tolerance / 4 for check in checks)
    return coast if feasible and nominal_cost(statement, coast, scales) == 0 else None
