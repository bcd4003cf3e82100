"""The public face of belief-space design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ocp._support import InputError
from ocp._support.arguments import assign, choice, count, instance, positive
from ocp.analysis import Analysis, LinearCovariance, Outcome
from ocp.design import Design
from ocp.formulation import Problem, Statement, timeline_of
from ocp.problem import ChanceTerm, Feature, Guess
from ocp.propagation import integrated_model
from ocp.solvers import NLP_SOLVERS, NonlinearProgram, require
from ocp.transcriptions import BY_THE_DRIVER, CLOSED_LOOP, BuiltInMethod, Report, check_solver_settings
from ocp.transcriptions.belief._solve import program_about, solve_in_belief_space
from ocp.transcriptions.common import has_orthogonal_errors
from ocp.transcriptions.shooting import MultipleShooting


@dataclass(frozen=True, kw_only=True)
class BeliefSpace(BuiltInMethod):
    """Optimises the nominal and the gains through the filter, so the path seeks good observations.

    After Fujiwara and Ozaki. The defaults meet every requirement of the problem; the paper's own forms are
    `delta_v="nominal"`, `priced_epochs="manoeuvre"`, `conservative=False` and `correction_noise=False`.

    `Design.details` has the solver's `objective`; the `error_covariances` after each node's observations; each stage's
    finite-time Lyapunov exponent, `ftle`; and at each node `information`, the log determinant of what the noisy
    observations so far say of the initial state, with no process noise. The last two depend on the state's units.

    Args:
        solver: An NLP solver's name, for multiple shooting, or "ddp".
        tolerance: On the scaled optimality and constraints.
        max_iterations: For each program solved; by default 500, or 20,000 for "ddp".
        options: The NLP solver's own, by its own names.
        reference: Solves the nominal problem, unless the guess already follows the dynamics.
        delta_v: "quantile" minimises the budget that `DeltaV` states; "nominal" leaves out the corrections.
        priced_epochs: Where the control is held, "all" prices the corrections of every segment, and
            "manoeuvre" takes those of the first for the whole hold.
        conservative: False lets an n by n covariance reach n^(1 / bound_order) times its bound.
        correction_noise: Count the execution error of the corrections, as well as that of the nominal.
        bound_order, control_order: Of the Schatten norms that stand for the largest eigenvalue, in covariance
            bounds and for the command. Higher is tighter and harder to solve.
        smoothing: Rounds off |u| and its standard deviation at zero, as a fraction of the typical control.
        gain_weight: Adds the time integral of this times the sum of the squared gains to the cost.
    """

    solver: str = "ipopt"
    tolerance: float = 1e-7
    max_iterations: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)
    reference: MultipleShooting = field(default_factory=MultipleShooting)
    delta_v: str = "quantile"
    priced_epochs: str = "all"
    conservative: bool = True
    correction_noise: bool = True
    bound_order: int = 8
    control_order: int = 1
    smoothing: float = 1e-4
    gain_weight: float = 0.0

    features = CLOSED_LOOP | BY_THE_DRIVER | {Feature.HELD_CONTROL}

    def __post_init__(self) -> None:
        if self.max_iterations is None:
            assign(self, max_iterations=20_000 if self.solver == "ddp" else 500)
        check_solver_settings(self, (*NLP_SOLVERS, "ddp"))
        if self.solver == "ddp" and self.options:
            raise InputError(f'BeliefSpace options: expected none with the solver "ddp", got {self.options}')
        instance(self.reference, "BeliefSpace reference", MultipleShooting)
        choice(self.delta_v, "BeliefSpace delta_v", ("quantile", "nominal"))
        choice(self.priced_epochs, "BeliefSpace priced_epochs", ("all", "manoeuvre"))
        for name in ("conservative", "correction_noise"):
            instance(getattr(self, name), f"BeliefSpace {name}", bool)
        assign(
            self,
            bound_order=count(self.bound_order, "BeliefSpace bound_order", most=128),
            control_order=count(self.control_order, "BeliefSpace control_order", most=128),
            smoothing=positive(self.smoothing, "BeliefSpace smoothing"),
            gain_weight=positive(self.gain_weight, "BeliefSpace gain_weight", or_zero=True),
        )

    @property
    def analysis(self) -> Analysis:
        return self._linear_analysis

    @property
    def _linear_analysis(self) -> LinearCovariance:
        relaxed_order = None if self.conservative else self.bound_order
        return LinearCovariance(correction_noise=self.correction_noise, relaxed_order=relaxed_order)

    def objections(self, problem: Problem) -> list[str]:
        statement = problem._statement
        likely = [term.name for term in statement.terms(ChanceTerm) if term.row_risk > 0.5]
        # DDP has no bounds on its variables, and no free first state.
        beyond_ddp = {
            'dynamics or a running cost that depend on |u|, with the solver "ddp"': integrated_model(
                statement
            ).uses_magnitude,
            'a free final time, with the solver "ddp"': statement.horizon.duration_bounds is not None,
        }
        nx = statement.model.nx
        knows_correlated_state = not statement.navigation and statement.prior.error[:nx, nx:].any()
        return [
            *super().objections(problem),
            *(["a known state that is correlated with a parameter"] if knows_correlated_state else []),
            *(f"a risk above one half ({name!r})" for name in likely),
            *(text for text, is_used in beyond_ddp.items() if is_used and self.solver == "ddp"),
        ]

    def _starts_from_steering(self, problem: Problem) -> bool:
        statement = problem._statement
        return statement.has_errors and not has_orthogonal_errors(statement, timeline_of(statement, statement.times))

    def _solve(self, statement: Statement, guess: Guess | Design | None, report: Report) -> Outcome:
        if self.solver != "ddp":
            require(self.solver)
        return solve_in_belief_space(statement, self, guess, report)

    def _nonlinear_program(self, statement: Statement, design: Design) -> NonlinearProgram:
        return program_about(statement, self, design)
