"""The public face of multiple shooting."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ocp._support import InputError
from ocp._support.arguments import assign, positive
from ocp.analysis import Analysis, Nominal, Outcome
from ocp.design import Design, trajectory_of
from ocp.formulation import Problem, Statement, grid_objections, on_grid_of
from ocp.problem import Feature, Guess
from ocp.solvers import NLP_SOLVERS, NlpSettings, NonlinearProgram, require
from ocp.transcriptions import (
    BY_THE_ANALYSIS,
    BY_THE_DRIVER,
    CLOSED_LOOP,
    REWRITES,
    BuiltInMethod,
    Report,
    check_solver_settings,
)
from ocp.transcriptions.shooting._adaptation import outcome_of, refined
from ocp.transcriptions.shooting._run import RunSetup
from ocp.transcriptions.shooting._solve import best_shot, program_about


@dataclass(frozen=True, kw_only=True)
class MultipleShooting(BuiltInMethod):
    """Solves the nominal problem: errors are set to zero, and chance constraints apply to the nominal.

    The design lists the risks and bounds that it ignored as `unchecked`.

    Args:
        solver: The NLP solver's name.
        tolerance: On the scaled program's optimality and constraints.
        max_iterations: For each program solved.
        options: The solver's own, by its own names.
        refine: Cut segments until the cost is within this fraction of that of a control that changes continuously.
            Without it the grid stays, and `Design.details["grid_cost"]` estimates the difference.
    """

    solver: str = "ipopt"
    tolerance: float = 1e-9
    max_iterations: int = 1000
    options: Mapping[str, Any] = field(default_factory=dict)
    refine: float | None = None

    # Whatever concerns errors falls away by definition, so only the grid can be out of reach.
    features = (
        CLOSED_LOOP
        | BY_THE_ANALYSIS
        | BY_THE_DRIVER
        | REWRITES
        | {Feature.FREE_START, Feature.LINEAR_CONTROL}
        | {Feature.FREE_INITIAL_STATE, Feature.HELD_CONTROL, Feature.LEAST_CONTROL, Feature.SEVERAL_ACTUATORS}
    )

    def __post_init__(self) -> None:
        check_solver_settings(self, NLP_SOLVERS)
        if self.refine is not None:
            assign(self, refine=positive(self.refine, "MultipleShooting refine"))

    @property
    def analysis(self) -> Analysis:
        return Nominal()

    def objections(self, problem: Problem) -> list[str]:
        fixed = grid_objections(problem._statement) if self.refine else []
        return super().objections(problem) + [f"refine, with {part}" for part in fixed]

    def optimise(self, problem: Problem, guess: Guess | Design | None, report: Report) -> Outcome:
        attempt = self._attempt(problem._statement, report)
        shot = best_shot(attempt, guess)
        return outcome_of(attempt, shot) if self.refine is None else refined(attempt, shot, self.refine)

    def _solve(self, statement: Statement, guess: Guess | Design | None, report: Report) -> Outcome:
        """As a step of another method."""
        if self.refine is not None:
            raise InputError("MultipleShooting refine: expected none in a reference, which keeps the problem's grid")
        shot = best_shot(self._attempt(statement, report), guess)
        return Outcome(shot.trajectory, failure=shot.failure)

    def _attempt(self, statement: Statement, report: Report) -> RunSetup:
        require(self.solver)
        settings = NlpSettings(self.tolerance, self.max_iterations, options=self.options)
        return RunSetup(statement, self.solver, settings, report)

    def _nonlinear_program(self, statement: Statement, design: Design) -> NonlinearProgram:
        return program_about(on_grid_of(statement, design, design.details), trajectory_of(design))
