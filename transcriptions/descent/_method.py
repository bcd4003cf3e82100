"""The public face of powered descent."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ocp._method import Method, Outcome, Report, check_solver_settings
from ocp.analysis._checks import NOMINAL_TOLERANCE, worst
from ocp.analysis._prediction import Prediction
from ocp.design import Design
from ocp.problem._arrays import assign, choice, finite_array, positive, semidefinite
from ocp.problem._guess import Guess
from ocp.problem._statement import Statement
from ocp.propagation._scales import Scales
from ocp.solvers._backends import CONIC_SOLVERS, require
from ocp.solvers._interrupt import deferred_interrupt
from ocp.transcriptions.descent._landing import recognise_landing
from ocp.transcriptions.descent._vehicle import Misfit

_HOLD_TOLERANCES = 10 / 3  # dividing the steps costs more than a trial of the search, so it is asked for less


@dataclass(frozen=True, eq=False, kw_only=True)
class PoweredDescent(Method):
    """A minimum-fuel landing whose throttle leaves room for feedback (Ridderhof and Tsiotras).

    It takes any dynamics with the equations of `ocp.models.lander`. It needs no guess, and of one that is
    given it uses the duration only.

    Args:
        state_weight: Of the deviations of (position, velocity) in the design of the feedback: a 6 x 6 matrix,
            or a number that multiplies the identity.
        control_weight: Of the thrust's deviation, likewise; one number for all three axes.
        margin: "varying" sizes each step's throttle margin for that step's feedback, "peak" for the largest.
        solver: The conic solver's name.
        tolerance: The search for the flight time stops within this fraction of the fuel, or of the time.
            Steps are divided until holding the commands adds less than 10/3 of this fraction to the fuel.
        max_iterations: Of flight times tried.
        options: The conic solver's own, by its own names.
    """

    state_weight: Any = 0.0
    control_weight: float = 1.0
    margin: str = "varying"
    solver: str = "clarabel"
    tolerance: float = 3e-4
    max_iterations: int = 100
    options: Mapping[str, Any] = field(default_factory=dict)

    _honours = frozenset(
        {
            *("continuous control", "process noise", "a target state", "a free final time"),
            *("a spread of the initial estimate", "perfect state knowledge", "a delta-v cost", "a final cost"),
            *("a nominal constraint", "a control limit", "a least control magnitude", "a covariance bound"),
        }
    )

    def __post_init__(self) -> None:
        check_solver_settings(self, CONIC_SOLVERS)
        choice(self.margin, "PoweredDescent margin", ("varying", "peak"))
        weight = finite_array(self.state_weight, "PoweredDescent state_weight")
        weight = weight.item() * np.eye(6) if weight.size == 1 else weight
        assign(self, state_weight=semidefinite(weight, "PoweredDescent state_weight", 6))
        assign(self, control_weight=positive(self.control_weight, "PoweredDescent control_weight"))

    def _objections(self, statement: Statement) -> list[str]:
        objections = super()._objections(statement)
        if not objections:
            try:
                recognise_landing(statement)
            except Misfit as misfit:
                return [str(misfit)]
        return objections

    def _solve(self, statement: Statement, guess: Guess | Design | None, report: Report) -> Outcome:
        require(self.solver)
        # Pyomo and SciPy are slow to import, so only those who land pay for them.
        with deferred_interrupt():  # Pyomo never recovers from half an import
            from ocp.solvers._conic import ConicSettings
            from ocp.transcriptions.descent._feedback import Weights
            from ocp.transcriptions.descent._solve import descend
            from ocp.transcriptions.descent._trial import Planner

        times = statement.times if guess is None or guess.times is None else guess.times
        weights, settings = Weights(self.state_weight, self.control_weight), ConicSettings(1e-9, self.options)
        landing, hold_cost = recognise_landing(statement), _HOLD_TOLERANCES * self.tolerance
        planner = Planner(landing, weights, self.margin == "peak", self.solver, settings, hold_cost)
        return descend(planner, float(times[-1] - times[0]), self.tolerance, self.max_iterations, report)

    def _predict(self, statement: Statement, outcome: Outcome, scales: Scales) -> Prediction:
        from ocp.transcriptions.descent._verify import predict_descent

        prediction = predict_descent(recognise_landing(statement), outcome.trajectory, outcome.gains, scales)
        gaps = outcome.details["relaxation_gap"]
        tight = worst("lossless relaxation", gaps, np.arange(len(gaps)), NOMINAL_TOLERANCE)
        return replace(prediction, checks=(*prediction.checks, tight))
