"""The public face of powered descent."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp._support import deferred_interrupt
from ocp._support.arguments import assign, choice, finite_array, positive, semidefinite
from ocp.analysis import Analysis, LinearCovariance, Outcome
from ocp.design import Design
from ocp.formulation import Problem, Statement
from ocp.problem import Feature, Guess
from ocp.solvers import CONIC_SOLVERS, PyomoSolver, require
from ocp.transcriptions import BuiltInMethod, Report, check_solver_settings
from ocp.transcriptions.descent._landing import recognise_landing
from ocp.transcriptions.descent._vehicle import Misfit

_CONIC_ACCURACY = 1e-9
_HOLD_TOLERANCES = 10 / 3  # dividing the steps costs more than an attempt of the search, so it is asked for less


@dataclass(frozen=True, eq=False, kw_only=True)
class PoweredDescent(BuiltInMethod):
    """A minimum-fuel landing whose throttle leaves room for feedback (Ridderhof and Tsiotras).

    It takes any dynamics with the equations of `ocp.models.lander`. It needs no guess, and of one that is
    given it uses the duration only.

    `Design.details` has the tightened `thrust_bounds` (N, 2); the `relaxation_gap` (N,), over the largest initial
    acceleration; and the `search` (trials, 2), of flight times and their fuel with continuous feedback. With feedback
    it also has the thrust's largest deviation `thrust_sigma` and a bound on its risk `thrust_risk`, each (N,); the
    `mass_bounds` (N + 1, 2); the `lightest_covariances` (N + 1, 6, 6); and the continuous law on the undivided grid,
    as `closed_form_times`, `closed_form_gains` and `closed_form_covariances`.

    Args:
        state_weight: Of the deviations of (position, velocity) in the design of the feedback: a 6 x 6 matrix,
            or a number that multiplies the identity.
        control_weight: Of the thrust's deviation, likewise; one number for all three axes.
        margin: "varying" sizes each step's throttle margin for that step's feedback, "peak" for the largest.
        solver: A conic solver's name, or a Pyomo solver object.
        tolerance: The search for the flight time stops within this fraction of the fuel, or of the time.
            Steps are divided until holding the commands adds less than 10/3 of this fraction to the fuel.
        max_iterations: Of flight times tried.
        options: The conic solver's own, by its own names.
    """

    state_weight: Any = 0.0
    control_weight: float = 1.0
    margin: str = "varying"
    solver: str | PyomoSolver = "clarabel"
    tolerance: float = 3e-4
    max_iterations: int = 100
    options: Mapping[str, Any] = field(default_factory=dict)

    features = frozenset(
        {
            Feature.CONTINUOUS_CONTROL,
            Feature.MASS_FLOW,
            Feature.TARGET,
            Feature.FREE_FINAL_TIME,
            Feature.INITIAL_SPREAD,
            Feature.PROCESS_NOISE,
            Feature.PERFECT_KNOWLEDGE,
            Feature.DELTA_V_COST,
            Feature.FINAL_COST,
            Feature.NOMINAL_CONSTRAINT,
            Feature.CONTROL_LIMIT,
            Feature.LEAST_CONTROL,
            Feature.COVARIANCE_BOUND,
        }
    )

    def __post_init__(self) -> None:
        check_solver_settings(self, CONIC_SOLVERS)
        choice(self.margin, "PoweredDescent margin", ("varying", "peak"))
        weight = finite_array(self.state_weight, "PoweredDescent state_weight")
        weight = weight.item() * np.eye(6) if weight.size == 1 else weight
        assign(self, state_weight=semidefinite(weight, "PoweredDescent state_weight", 6))
        assign(self, control_weight=positive(self.control_weight, "PoweredDescent control_weight"))

    @property
    def analysis(self) -> Analysis:
        return LinearCovariance(throttle=True)

    def objections(self, problem: Problem) -> list[str]:
        objections = super().objections(problem)
        if not objections:
            try:
                recognise_landing(problem._statement)
            except Misfit as misfit:
                return [str(misfit)]
        return objections

    def _solve(self, statement: Statement, guess: Guess | Design | None, report: Report) -> Outcome:
        require(self.solver)
        # Pyomo and SciPy are slow to import, so only those who land pay for them.
        with deferred_interrupt():  # an import cut short cannot be repeated
            from ocp.solvers.conic import ConicSettings
            from ocp.transcriptions.descent._attempt import Planner
            from ocp.transcriptions.descent._feedback import Weights
            from ocp.transcriptions.descent._solve import descend

        times = statement.times if guess is None or guess.times is None else guess.times
        weights = Weights(self.state_weight, self.control_weight)
        settings = ConicSettings(_CONIC_ACCURACY, self.options)
        hold_cost = _HOLD_TOLERANCES * self.tolerance
        planner = Planner(
            recognise_landing(statement), weights, self.margin == "peak", self.solver, settings, hold_cost
        )
        return descend(planner, float(times[-1] - times[0]), self.tolerance, self.max_iterations, report)
