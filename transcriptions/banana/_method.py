"""The public face of manoeuvre targeting."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import assign, choice, count, number
from ocp.analysis import Analysis, Contours, Outcome, checks_of, verified
from ocp.design import Aspect, Design, Iteration, trajectory_of
from ocp.formulation import Problem, Statement, Trajectory, fixed_components, on_grid
from ocp.problem import ChanceTerm, Feature, Guess, NormTerm
from ocp.propagation import starting_trajectory, typical_scales
from ocp.solvers import NLP_SOLVERS, NlpSettings, NonlinearProgram, require
from ocp.transcriptions import BuiltInMethod, Report, check_solver_settings
from ocp.transcriptions.banana._forms import FORMS
from ocp.transcriptions.banana._program import BurnProgram
from ocp.transcriptions.banana._search import search
from ocp.transcriptions.common import flown
from ocp.uncertainty import blend, normal_margin

_ROUGH_TOLERANCE = 1e-4  # of the LinCov design that every design starts from


@dataclass(frozen=True, kw_only=True)
class ManeuverTargeting(BuiltInMethod):
    """Impulses, flown with no feedback, whose bent dispersion meets the chance constraints (Burnett et al.).

    `Design.covariances` are the linear ones. `Design.details["supports"]` has the largest value on the contour for each
    chance constraint, node and row, in that order. It is zero where a constraint is active. Of a guess, only the burns
    are used.

    Args:
        form: "lincov" keeps the linear covariance ellipse inside each constraint. The others do so for the
            banana contour: by its "active" angle, by "sampled" points, or by a log-"integral"-exp bound.
        rho: The banana's covariance is (1 - rho) times the linear one plus rho times that of CUT4.
        smoothing: Of the "active" and "integral" forms, as a share of the contour's reach towards a constraint.
        angles: How many points the "sampled" form takes.
        solver, tolerance, max_iterations, options: As for `MultipleShooting`.
    """

    form: str = "active"
    rho: float = 0.0
    smoothing: float = 3e-4
    angles: int = 128
    solver: str = "ipopt"
    tolerance: float = 1e-8
    max_iterations: int = 300
    options: Mapping[str, Any] = field(default_factory=dict)

    features = frozenset(
        {
            Feature.IMPULSIVE_BURNS,
            Feature.MASS_FLOW,
            Feature.TARGET,
            Feature.SCHEDULED_BURNS,
            Feature.NO_CORRECTIONS,
            Feature.INITIAL_SPREAD,
            Feature.EXECUTION_ERROR,
            Feature.NOMINAL_EXECUTION_ERROR,
            Feature.UNCERTAIN_CONSTANTS,
            Feature.REQUIREMENT_ON_PARAMETERS,
            Feature.PERFECT_KNOWLEDGE,
            Feature.DELTA_V_COST,
            Feature.TIGHT_BUDGET,  # with no corrections, either budget is the nominal
            Feature.QUADRATIC_COST,
            Feature.FINAL_COST,
            Feature.NOMINAL_CONSTRAINT,
            Feature.CONTROL_LIMIT,
            Feature.LEAST_CONTROL,
            Feature.CHANCE_CONSTRAINT,
            Feature.RELATIVE_CHANCE_CONSTRAINT,
        }
    )

    def __post_init__(self) -> None:
        check_solver_settings(self, NLP_SOLVERS)
        choice(self.form, "ManeuverTargeting form", ("lincov", *FORMS))
        assign(
            self,
            rho=blend(self.rho, "ManeuverTargeting rho"),
            smoothing=number(self.smoothing, "ManeuverTargeting smoothing"),
            angles=count(self.angles, "ManeuverTargeting angles", 8, 10_000),
        )
        if not 1e-7 <= self.smoothing <= 1:
            raise InputError(f"ManeuverTargeting smoothing: expected a number from 1e-7 to 1, got {self.smoothing:g}")
        if self.form == "lincov" and self.rho:
            raise InputError(f"ManeuverTargeting rho: expected 0 with the form 'lincov', got {self.rho:g}")

    @property
    def analysis(self) -> Analysis:
        return Contours(bent=self.form != "lincov", rho=self.rho)

    def objections(self, problem: Problem) -> list[str]:
        statement = problem._statement
        likely = [term for term in statement.terms(ChanceTerm) if term.row_risk >= 0.5]
        dispersed = [term for term in statement.terms(NormTerm) if term.risk and term.function.jac_sparsity(0, 0).nnz()]
        return [
            *super().objections(problem),
            *(f"a risk of one half or more ({term.name!r})" for term in likely),
            *(f"a risk on a control limit that depends on the state ({term.name!r})" for term in dispersed),
        ]

    def _solve(self, statement: Statement, guess: Guess | Design | None, report: Report) -> Outcome:
        require(self.solver)
        start = _start(statement, guess)
        if not np.isnan(fixed_components(statement)).any():
            return Outcome(start)
        linear = replace(self, form="lincov", rho=0.0)
        rough = linear._optimise(statement, start, report, rough=True)
        if rough.failure and _is_hopeless(statement, verified(statement, linear, Outcome(rough.trajectory))):
            return rough
        return (self if statement.terms(ChanceTerm) else linear)._optimise(statement, rough.trajectory, report)

    def _optimise(self, statement: Statement, start: Trajectory, report: Report, *, rough: bool = False) -> Outcome:
        phase = "rough LinCov" if rough else "LinCov" if self.form == "lincov" else "banana"
        program = BurnProgram(self, statement, start, rough)

        def on_iteration(objective: float, violation: float) -> None:
            report(Iteration(phase, objective * program.cost_scale, violation))

        tolerance = max(self.tolerance, _ROUGH_TOLERANCE) if rough else self.tolerance
        settings = NlpSettings(tolerance, self.max_iterations, True, self.options, on_iteration)
        result = search(self.solver, program.program(), program.burn_variables, settings)
        end = flown(statement, program.decode(result.solution), typical_scales(statement, start))
        if not np.isfinite(end.states).all():
            return Outcome(start, failure=f"the {phase} program ended on burns that cannot be flown")
        return Outcome(
            end, failure=None if result.status.usable else f"the {phase} program ended with {result.message}"
        )

    def _nonlinear_program(self, statement: Statement, design: Design) -> NonlinearProgram:
        return BurnProgram(self, statement, trajectory_of(design)).standalone()


def _is_hopeless(statement: Statement, linear: Design) -> bool:
    """A banana may fit where the ellipse does not, but not if that misses by more than its whole width."""
    terms = statement.terms(ChanceTerm)
    width = 2 * max((normal_margin(term.row_risk) for term in terms), default=0.0)
    return sum(max(check.violation, 0.0) for check in checks_of(linear.checks, terms, Aspect.DISPERSION)) > width


def _start(statement: Statement, guess: Guess | Design | None) -> Trajectory:
    """Only the guess's burns count: the states follow from them."""
    burns = Guess(controls=guess.controls, times=guess.times) if guess else Guess()
    given = on_grid(burns, statement)
    fixed = fixed_components(statement)
    path = flown(statement, np.where(np.isnan(fixed), given.controls, fixed), typical_scales(statement, given))
    # Where the flight failed, the shared checks of a guess say why.
    starting_trajectory(statement, Guess(np.where(np.isfinite(path.states), path.states, given.states), path.controls))
    return path
