"""The public face of the unscented method."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ocp._support import InputError, UnsupportedError
from ocp._support.arguments import Array, assign, choice, finite_array, instance, positive, vector
from ocp.analysis import Analysis, Outcome, SigmaPoints, beyond_sigma_points, nominal_checks, verified
from ocp.design import Design, trajectory_of
from ocp.formulation import Problem, Statement, Trajectory
from ocp.problem import ChanceTerm, Feature, Guess, Horizon, NormTerm, stretched
from ocp.propagation import starting_trajectory, typical_scales
from ocp.solvers import NLP_SOLVERS, NlpSettings, NonlinearProgram, require
from ocp.transcriptions import BuiltInMethod, Report, check_solver_settings
from ocp.transcriptions.shooting import MultipleShooting
from ocp.transcriptions.unscented._aim import Aim, at_next_node, at_requirements
from ocp.transcriptions.unscented._round import RoundProgram
from ocp.transcriptions.unscented._setup import Setup
from ocp.transcriptions.unscented._solve import Search, legs_of
from ocp.transcriptions.unscented._standalone import standalone_program

_NEAR = 1e-2  # of the states' sizes: defects that this method closes itself


@dataclass(frozen=True, eq=False, kw_only=True)
class UnscentedGuidance(BuiltInMethod):
    """Optimises burns, node times and corrections on sigma points that are never resampled (Martinelli et al.).

    Without a `NavigationError`, every node that a coast follows corrects from the true state.

    `Design.details` has the corrections' part of the cost, `stochastic_delta_v`, and the same for each node,
    `correction_delta_v`; the `sigma_points` (N + 1, 2n, nx) before each burn, and their `corrections` (N, 2n, nu);
    and the sequential design's `sequential_cost`, `sequential_times`, `sequential_controls` and
    `sequential_covariances`.

    Args:
        guidance: "differential" takes each gain from the nominal; "optimal" optimises the gains too.
        navigation_error: "independent" gives each correction its own error; "shared", one to all, as the paper does.
        cost: Of the points' summed corrections: "rms" is z times their root mean square, and "paper" their mean plus
            z standard deviations. z is the two-sided normal quantile of the `DeltaV` cost.
        miss_weights: Shape (nx,). Differential guidance minimises sum(miss_weights * miss^2) at the next node. By
            default each component counts relative to its typical size; if no design comes of that, only those that
            the bounds read count, at the nodes where they do.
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

    features = frozenset(
        {
            Feature.IMPULSIVE_BURNS,
            Feature.MASS_FLOW,
            Feature.FREE_INITIAL_STATE,
            Feature.TARGET,
            Feature.FREE_FINAL_TIME,
            Feature.FREE_NODE_TIMES,
            Feature.SCHEDULED_BURNS,
            Feature.NO_CORRECTIONS,
            Feature.SCHEDULED_CORRECTIONS,
            Feature.SCHEDULED_CUTOFF,
            Feature.INITIAL_SPREAD,
            Feature.EXECUTION_ERROR,
            Feature.NOMINAL_EXECUTION_ERROR,
            Feature.PERFECT_KNOWLEDGE,
            Feature.NAVIGATION_ERROR,
            Feature.DELTA_V_COST,
            Feature.FINAL_COST,
            Feature.NOMINAL_CONSTRAINT,
            Feature.CONTROL_LIMIT,
            Feature.CHANCE_CONSTRAINT,
            Feature.COVARIANCE_BOUND,
            Feature.DISPERSION_BOUND,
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
        if objections := self.objections(problem):
            raise UnsupportedError(f"UnscentedGuidance cannot honour {'; '.join(objections)}.")
        statement = problem._statement
        trajectory = starting_trajectory(_at_times_of(nominal, statement), nominal)
        setup = self._setup(statement)
        gains = getattr(nominal, "gains", None) if gains is None else gains
        if gains is None:
            scales = typical_scales(statement, trajectory)
            gains = legs_of(setup, trajectory, scales, self._aim(setup, trajectory), scales.control.max()).G
        gains = finite_array(gains, "evaluate gains")
        shape = (statement.segments, statement.model.nu, statement.model.nx)
        if gains.shape != shape:
            raise InputError(f"evaluate gains: expected shape {shape}, got {gains.shape}")
        _refuse_stray_gains(gains, setup, "evaluate gains")
        return verified(statement, self, Outcome(trajectory, gains))

    @property
    def analysis(self) -> Analysis:
        return SigmaPoints(shared_navigation=self.navigation_error == "shared", cost=self.cost)

    def objections(self, problem: Problem) -> list[str]:
        statement = problem._statement
        limits = [term for term in statement.terms(NormTerm) if term.risk is not None or term.saturate]
        on_control = [term for term in statement.terms(ChanceTerm) if term.on_control]
        return [
            *super().objections(problem),
            *beyond_sigma_points(statement),
            *["a cost with no DeltaV term"] * (statement.quantile is None),
            *(f"a control limit with a risk or saturation ({term.name!r})" for term in limits),
            *(f"a chance constraint on the control ({term.name!r})" for term in on_control),
        ]

    def _solve(self, statement: Statement, guess: Guess | Design | None, report: Report) -> Outcome:
        require(self.solver)
        setup = self._setup(statement)
        fixed = _at_times_of(guess, statement)
        start = starting_trajectory(fixed, guess)
        start = start._replace(controls=start.controls * setup.burns[:, None])
        dynamics, *others = nominal_checks(fixed, start, typical_scales(statement, start))
        is_flown = all(check.passed for check in (dynamics, *others))
        if dynamics.violation > _NEAR or not (start.controls.any() or is_flown):
            nominal = self.reference._solve(fixed, guess, report)
            if nominal.failure:
                return replace(nominal, failure=f"no deterministic reference was found: {nominal.failure}")
            start = nominal.trajectory._replace(controls=nominal.trajectory.controls * setup.burns[:, None])
            is_flown = True

        first = self._search(setup, start, self._aim(setup, start), report).run(is_flown)
        if not first.failure or self.miss_weights is not None:
            return first
        aim = at_requirements(setup, start, typical_scales(statement, start))
        second = first if aim is None else self._search(setup, start, aim, report).run(is_flown)
        return first if second.failure else second

    def _nonlinear_program(self, statement: Statement, design: Design) -> NonlinearProgram:
        return standalone_program(self._round_about(statement, design))

    def _round_about(self, statement: Statement, design: Design) -> RoundProgram:
        setup = self._setup(statement)
        if design.gains is not None:
            _refuse_stray_gains(design.gains, setup, "export_c design gains")
        trajectory = trajectory_of(design)
        search = self._search(setup, trajectory, self._aim(setup, trajectory), lambda step: None)
        round = search.whole_problem(design.gains)
        if not round.variables.count:
            raise UnsupportedError(
                "export_c nlp: expected a problem with something to choose, got one with no variable"
            )
        return round

    def _setup(self, statement: Statement) -> Setup:
        if self.miss_weights is not None:
            vector(self.miss_weights, "UnscentedGuidance miss_weights", statement.model.nx)
        return Setup.of(statement, shared_navigation=self.navigation_error == "shared", cost=self.cost)

    def _aim(self, setup: Setup, reference: Trajectory) -> Aim:
        return at_next_node(setup, reference, typical_scales(setup.statement, reference), self.miss_weights)

    def _search(self, setup: Setup, start: Trajectory, aim: Aim, report: Report) -> Search:
        bound = np.inf if self.gain_bound is None else self.gain_bound
        settings = NlpSettings(self.tolerance, self.max_iterations, options=self.options)
        return Search(setup, start, aim, bound if self.guidance == "optimal" else 0.0, self.solver, settings, report)


def _refuse_stray_gains(gains: Array, setup: Setup, what: str) -> None:
    if (stray := np.flatnonzero(gains.any(axis=(1, 2)) & ~setup.corrections)).size:
        raise InputError(f"{what}: expected zeros at node {stray[0]}, which has no correction, got others")


def _at_times_of(guess: Guess | Design | None, statement: Statement) -> Statement:
    """The statement with fixed times: the guess's own, as far as the horizon leaves them free."""
    horizon = statement.horizon
    grid = statement.times
    given = None if guess is None else guess.times
    if given is not None:
        fits = len(given) == len(grid) and np.array_equal(np.diff(given) > 0, np.diff(grid) > 0)
        shape = given if fits and horizon.min_spacing is not None else grid
        duration = np.ptp(grid) if horizon.duration_bounds is None else np.clip(np.ptp(given), *horizon.duration_bounds)
        grid = stretched(shape, float(duration)) - shape[0] + grid[0]
    return replace(statement, horizon=Horizon(times=grid))
