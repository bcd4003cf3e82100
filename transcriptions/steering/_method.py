"""The public face of covariance steering."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ocp._support import InputError, SolveError, UnsupportedError, deferred_interrupt
from ocp._support.arguments import instance
from ocp.analysis import Analysis, LinearCovariance, Outcome
from ocp.design import Design
from ocp.formulation import Problem, Statement
from ocp.problem import ChanceTerm, Feature, Guess
from ocp.solvers import CONIC_SOLVERS, PyomoSolver, require
from ocp.transcriptions import (
    BY_THE_ANALYSIS,
    BY_THE_DRIVER,
    CLOSED_LOOP,
    REWRITES,
    BuiltInMethod,
    Report,
    check_solver_settings,
)
from ocp.transcriptions.common import reference_for
from ocp.transcriptions.shooting import MultipleShooting, is_reference


@dataclass(frozen=True, kw_only=True)
class CovarianceSteering(BuiltInMethod):
    """Optimises the nominal and linear feedback on a Kalman filter's estimate together (Kumagai and Oguri).

    It starts from the guess if that already follows the dynamics. Otherwise it first solves the nominal
    problem from it.

    `Design.details` has the `error_covariances` at each node; and the deterministic trajectory that it started from,
    as `reference_times`, `reference_states`, `reference_controls` and `reference_delta_v`.

    Args:
        solver: "banded", our own for chains of stages, with Clarabel behind it; "clarabel"; "mosek";
            or a Pyomo solver object, such as `SolverFactory("mosek")` or `ClarabelSolver()`.
        tolerance: Stop once a feasible step changes the cost by less than this fraction of its scale.
        max_iterations: Of subproblems.
        options: The conic solver's own, by its own names. "banded" has none; given any, it leaves all to Clarabel.
        reference: Solves the nominal problem.
        extra_constraints: Called as `f(block, variables)` for every subproblem, to add linear or conic
            `pyomo.kernel` constraints to `block`. `variables` has `states`, `controls`, `covariances` and
            `control_covariances`: arrays of Pyomo expressions shaped like the design's.
        correction_noise: Count the execution error of the corrections themselves. The paper does not.
    """

    solver: str | PyomoSolver = "banded"
    tolerance: float = 1e-4
    max_iterations: int = 100
    options: Mapping[str, Any] = field(default_factory=dict)
    reference: MultipleShooting = field(default_factory=MultipleShooting)
    extra_constraints: Callable[[Any, Any], None] | None = None
    correction_noise: bool = True

    features = (
        CLOSED_LOOP
        | BY_THE_ANALYSIS
        | BY_THE_DRIVER
        | REWRITES
        | {Feature.LEAST_CONTROL, Feature.LINEAR_CONTROL}
        | {Feature.FREE_INITIAL_STATE, Feature.HELD_CONTROL, Feature.SEVERAL_ACTUATORS}
    )

    def __post_init__(self) -> None:
        check_solver_settings(self, CONIC_SOLVERS)
        instance(self.reference, "CovarianceSteering reference", MultipleShooting)
        instance(self.correction_noise, "CovarianceSteering correction_noise", bool)
        if self.extra_constraints is not None and not callable(self.extra_constraints):
            raise InputError(
                f"CovarianceSteering extra_constraints: expected a function, got {self.extra_constraints!r}"
            )

    @property
    def analysis(self) -> Analysis:
        return LinearCovariance(correction_noise=self.correction_noise)

    def objections(self, problem: Problem) -> list[str]:
        statement = problem._statement
        on_control = [term for term in statement.terms(ChanceTerm) if term.on_control and statement.model.ramps]
        return super().objections(problem) + [
            f"a chance constraint on a linear control ({t.name!r})" for t in on_control
        ]

    def subproblem(self, problem: Problem, guess: Guess | Design | None = None) -> Any:
        """The first semidefinite program that `solve` would pose from this guess, as a `pyomo.kernel` block.

        Its blocks are named, such as `mean`, `covariance` and `slack`, and its numbers are scaled to be near one.
        Its attribute `variables` gives the answer in the problem's units, as `extra_constraints` gets it.

        Raises:
            UnsupportedError: The method cannot honour the problem.
            SolveError: No reference trajectory was found.
        """
        instance(problem, "CovarianceSteering.subproblem problem", Problem)
        instance(guess, "CovarianceSteering.subproblem guess", Guess, Design, type(None))
        if objections := self.objections(problem):
            raise UnsupportedError(f"CovarianceSteering cannot honour {'; '.join(objections)}")
        with deferred_interrupt():
            from ocp.transcriptions.steering._solve import first_subproblem

        reference = reference_for(problem._statement, guess, self.reference, lambda step: None, keeps=is_reference)
        if reference.failure:
            raise SolveError(reference.failure)
        return first_subproblem(problem._statement, reference.trajectory, self)

    def _solve(self, statement: Statement, guess: Guess | Design | None, report: Report) -> Outcome:
        # SciPy is slow to import, so only those who steer pay for it. An import cut short cannot be repeated.
        with deferred_interrupt():
            require(self.solver)
            from ocp.transcriptions.steering._solve import steer

        reference = reference_for(statement, guess, self.reference, report, keeps=is_reference)
        return reference if reference.failure else steer(statement, reference.trajectory, guess, self, report)
