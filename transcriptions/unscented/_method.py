"""The public face of the unscented method."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp._errors import InputError, UnsupportedError
from ocp._method import Method, Outcome, Report, check_solver_settings
from ocp._start import starting_trajectory
from ocp.analysis._checks import nominal_checks
from ocp.analysis._prediction import Prediction
from ocp.design import Design, trajectory_of
from ocp.driver import _refuse_unsupported, _verified
from ocp.problem._arrays import Array, assign, choice, finite_array, instance, positive, vector
from ocp.problem._guess import Guess
from ocp.problem._horizon import Horizon, stretched
from ocp.problem._problem import Problem
from ocp.problem._statement import Statement
from ocp.problem._terms import NormTerm
from ocp.propagation._scales import Scales, typical_scales
from ocp.solvers._backends import NLP_SOLVERS, require
from ocp.solvers._nlp import NlpSettings, NonlinearProgram
from ocp.transcriptions.shooting._method import MultipleShooting
from ocp.transcriptions.unscented._plan import Plan, plan_for
from ocp.transcriptions.unscented._predict import predict
from ocp.transcriptions.unscented._round import Round
from ocp.transcriptions.unscented._solve import Guidance, Search, legs_of
from ocp.transcriptions.unscented._standalone import standalone_program

_NEAR = 1e-2  # of the states' sizes: defects that this method closes itself


@dataclass(frozen=True, eq=False, kw_only=True)
class UnscentedGuidance(Method):
    """Optimises burns, node times and corrections on sigma points that are never resampled (Martinelli et al.).

    Args:
        guidance: "differential" takes each gain from the nominal; "optimal" optimises the gains too.
        navigation_error: "independent" gives each correction its own error; "shared", one to all, as the paper does.
        cost: Of the points' summed corrections: "rms" is z times their root mean square, and "paper" their mean plus
            z standard deviations. z is the two-sided normal quantile of the `DeltaV` cost.
        miss_weights: Shape (nx,). Differential guidance minimises sum(miss_weights * miss^2) at the next node. By
            default each component counts relative to its typical size.
        gain_bound: How far an optimal gain's dimensionless entries may be from differential guidance's. None is no
            bound, and lets the gains exploit the points.
        solver, tolerance, max_iterations, options: As for `MultipleShooting`, for each round's program.
        reference: Solves the nominal problem, at fixed times, if the guess is far from any trajectory.
    """

    guidance: str = "optimal"
    navigation_error: str = "independent"
    cost: str = "rms"
    miss_weights: Any = None
    gain_bound: float | None = 1.0
    solver: str = "ipopt"
    tolerance: float = 1e-4
    max_iterations: int = 150
    options: Mapping[str, Any] = field(default_factory=dict)
    reference: MultipleShooting = field(default_factory=MultipleShooting)

    _honours = frozenset(
        {
            *("impulsive burns", "a free initial state", "a target state", "a free final time", "free node times"),
            *("a spread of the initial estimate", "execution error on the nominal control alone"),
            *("perfect state knowledge", "a navigation error with no filter", "a delta-v cost", "a final cost"),
            *("a nominal constraint", "a control limit", "a covariance bound", "a dispersion bound"),
        }
    )

    def __post_init__(self) -> None:
        check_solver_settings(self, NLP_SOLVERS)
        choice(self.guidance, "UnscentedGuidance guidance", ("differential", "optimal"))
        choice(self.navigation_error, "UnscentedGuidance navigation_error", ("independent", "shared"))
        choice(self.cost, "UnscentedGuidance cost", ("rms", "paper"))
        instance(self.reference, "UnscentedGuidance reference", MultipleShooting)
        if self.gain_bound is not None:
            assign(self, gain_bound=positive(self.gain_bound, "UnscentedGuidance gain_bound"))
        if self.miss_weights is not None:
            weights = vector(self.miss_weights, "UnscentedGuidance miss_weights")
            if (weights < 0).any() or not weights.any():
                raise InputError(
                    f"UnscentedGuidance miss_weights: expected none negative and one positive, got {weights}"
                )
            assign(self, miss_weights=weights)

    def evaluate(self, problem: Problem, nominal: Guess | Design, gains: Any = None) -> Design:
        """Predict the corrections and the dispersion of a given trajectory, and change nothing.

        The design is `converged` only if it passes every check; one that does not is returned all the same.

        Args:
            nominal: States and controls at the problem's nodes, and their times if those are free.
            gains: Shape (N, nu, nx). By default the design's own, or else those of differential guidance.
        """
        instance(problem, "evaluate problem", Problem)
        instance(nominal, "evaluate nominal", Guess, Design)
        statement = problem._statement
        _refuse_unsupported(statement, self)
        trajectory = starting_trajectory(_at_times_of(nominal, statement), nominal)
        plan, shape = self._plan(statement), (statement.segments, statement.model.nu, statement.model.nx)
        gains = getattr(nominal, "gains", None) if gains is None else gains
        if gains is None:
            gains = legs_of(plan, trajectory, typical_scales(statement, trajectory), self._guidance(statement)).G
        gains = finite_array(gains, "evaluate gains")
        if gains.shape != shape:
            raise InputError(f"evaluate gains: expected shape {shape}, got {gains.shape}")
        _refuse_stray_gains(gains, plan, "evaluate gains")
        return _verified(statement, self, Outcome(trajectory, gains))

    def _objections(self, statement: Statement) -> list[str]:
        objections = [
            "execution error on corrections (OpenLoopGates has none)" if text == "execution error" else text
            for text in super()._objections(statement)
        ]
        x, u, t = statement.model.symbols()
        if statement.model.impulsive and ca.depends_on(statement.model.equations(x, u, t).motion, u):
            objections.append("a control that also acts between burns")
        if statement.quantile is None:
            objections.append("a cost with no DeltaV term")
        limits = [term for term in statement.terms(NormTerm) if term.risk is not None or term.saturate]
        return objections + [f"a control limit with a risk or saturation ({term.name!r})" for term in limits]

    def _solve(self, statement: Statement, guess: Guess | Design | None, report: Report) -> Outcome:
        require(self.solver)
        guidance, fixed = self._guidance(statement), _at_times_of(guess, statement)
        start = starting_trajectory(fixed, guess)
        plan = self._plan(statement)
        start = start._replace(controls=start.controls * plan.burns[:, None])
        checks = list(nominal_checks(fixed, start, typical_scales(statement, start)))
        if checks[0].violation > _NEAR or (not start.controls.any() and not all(check.passed for check in checks)):
            nominal = self.reference._solve(fixed, guess, report)
            if nominal.failure:
                return replace(nominal, failure=f"no deterministic reference was found: {nominal.failure}")
            start, checks = nominal.trajectory._replace(controls=nominal.trajectory.controls * plan.burns[:, None]), []
        settings = NlpSettings(self.tolerance, self.max_iterations, options=self.options)
        return Search(plan, start, guidance, self.solver, settings, report).run(all(check.passed for check in checks))

    def _nonlinear_program(self, statement: Statement, design: Design) -> NonlinearProgram:
        return standalone_program(self._round_about(statement, design))

    def _round_about(self, statement: Statement, design: Design) -> Round:
        plan = self._plan(statement)
        if design.gains is not None:
            _refuse_stray_gains(design.gains, plan, "export_c design gains")
        search = Search(
            plan, trajectory_of(design), self._guidance(statement), self.solver, NlpSettings(), lambda _: None
        )
        round = search.whole_problem(design.gains)
        if not round.variables.count:
            raise UnsupportedError(
                "export_c nlp: expected a problem with something to choose, got one with no variable"
            )
        return round

    def _predict(self, statement: Statement, outcome: Outcome, scales: Scales) -> Prediction:
        if outcome.gains is None:
            return super()._predict(statement, outcome, scales)
        return predict(self._plan(statement), outcome.trajectory, outcome.gains, scales)

    def _plan(self, statement: Statement) -> Plan:
        return plan_for(statement, shared_navigation=self.navigation_error == "shared", cost=self.cost)

    def _guidance(self, statement: Statement) -> Guidance:
        if self.miss_weights is not None:
            vector(self.miss_weights, "UnscentedGuidance miss_weights", statement.model.nx)
        bound = np.inf if self.gain_bound is None else self.gain_bound
        return Guidance(self.miss_weights, bound if self.guidance == "optimal" else 0.0)


def _refuse_stray_gains(gains: Array, plan: Plan, what: str) -> None:
    if (stray := np.flatnonzero(gains.any(axis=(1, 2)) & ~plan.corrections)).size:
        raise InputError(f"{what}: expected zeros at node {stray[0]}, which has no correction, got others")


def _at_times_of(guess: Guess | Design | None, statement: Statement) -> Statement:
    """The statement with fixed times: the guess's own, as far as the horizon leaves them free."""
    horizon, grid = statement.horizon, statement.times
    given = None if guess is None else guess.times
    if given is not None:
        fits = len(given) == len(grid) and np.array_equal(np.diff(given) > 0, np.diff(grid) > 0)
        shape = given if fits and horizon.min_spacing is not None else grid
        duration = np.ptp(grid) if horizon.duration_bounds is None else np.clip(np.ptp(given), *horizon.duration_bounds)
        grid = stretched(shape, float(duration)) - shape[0] + grid[0]
    return replace(statement, horizon=Horizon(times=grid))
