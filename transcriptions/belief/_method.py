"""The public face of belief-space design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ocp._errors import InputError
from ocp._method import Method, Outcome, Report, check_solver_settings
from ocp.analysis._prediction import Prediction
from ocp.design import Design
from ocp.problem._arrays import assign, choice, count, instance, positive
from ocp.problem._guess import Guess
from ocp.problem._statement import Statement
from ocp.problem._terms import ChanceTerm, SpreadTerm
from ocp.propagation._scales import Scales
from ocp.solvers._backends import NLP_SOLVERS, require
from ocp.solvers._nlp import NonlinearProgram
from ocp.transcriptions.belief._solve import program_about, solve_in_belief_space
from ocp.transcriptions.belief._verify import predict
from ocp.transcriptions.shooting._method import MultipleShooting


@dataclass(frozen=True, kw_only=True)
class BeliefSpace(Method):
    """Optimises the nominal and the gains through the filter, so the path seeks good observations.

    After Fujiwara and Ozaki. The defaults keep every promise of the problem; the paper's own forms are
    `delta_v="nominal"`, `priced_epochs="manoeuvre"`, `conservative=False` and `correction_noise=False`.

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

    _honours = frozenset(
        {
            *("continuous control", "discrete dynamics", "impulsive burns", "process noise", "execution error"),
            *("a target state", "a held control", "a spread of the initial estimate"),
            *("perfect state knowledge", "filtered observations"),
            *("a delta-v cost", "a quadratic cost", "a final cost"),
            *("a nominal constraint", "a chance constraint", "a control limit"),
            *("a covariance bound", "a dispersion bound"),
        }
    )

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

    def _objections(self, statement: Statement) -> list[str]:
        objections = super()._objections(statement)
        if statement.model.uses_magnitude:
            objections.append("dynamics that depend on |u|, such as a mass flow")
        likely = [term.name for term in statement.terms(ChanceTerm) if term.row_risk > 0.5]
        return objections + [f"a risk above one half ({name!r})" for name in likely]

    def _allowance(self, term: SpreadTerm) -> float:
        """The multiple of its bound that a covariance may reach."""
        return 1.0 if self.conservative or term.total else term.size ** (1 / self.bound_order)

    def _solve(self, statement: Statement, guess: Guess | Design | None, report: Report) -> Outcome:
        if self.solver != "ddp":
            require(self.solver)
        return solve_in_belief_space(statement, self, guess, report)

    def _nonlinear_program(self, statement: Statement, design: Design) -> NonlinearProgram:
        return program_about(statement, self, design)

    def _predict(self, statement: Statement, outcome: Outcome, scales: Scales) -> Prediction:
        if outcome.gains is None:
            return super()._predict(statement, outcome, scales)
        return predict(statement, self, outcome.trajectory, outcome.gains, scales)
