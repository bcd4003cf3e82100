"""What a nominal and its gains achieve, by linear covariance analysis."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp._support import PropagationError
from ocp._support.arguments import Array, assign, count, instance
from ocp.analysis._base import Analysis, Policy, Prediction
from ocp.analysis._budget import Total, total_of
from ocp.analysis._checks import INTEGRATION_TOLERANCE, SPREAD_TOLERANCE, spread_checks, superseded
from ocp.analysis._curvature import Spread
from ocp.analysis._limits import shell_checks
from ocp.analysis._loop import Dispersion
from ocp.analysis._plant import Plant
from ocp.analysis._policy import augmented_gains
from ocp.design import Aspect, Check, Subject
from ocp.formulation import Statement, Trajectory
from ocp.problem import NormTerm, SpreadTerm
from ocp.propagation import Scales, delta_v, nominal_cost

DIVERGED = Check("covariance propagation", np.inf, 0.0, 0)
_SHELL_DIMENSIONS = 3


@dataclass(frozen=True, kw_only=True)
class LinearCovariance(Analysis):
    """The closed loop linearised about the nominal, as `assess` has it. A design with no gains flies open loop.

    Args:
        correction_noise: Count the execution error of the corrections, as well as that of the nominal.
        throttle: Judge a control limit by the probability of its shell, at both ends of each step, as for a lander.
        relaxed_order: Let an n by n covariance reach n^(1 / relaxed_order) times its bound, as a Schatten norm of that
            order does. The check's name then says so.
    """

    correction_noise: bool = True
    throttle: bool = False
    relaxed_order: int | None = None

    def __post_init__(self) -> None:
        instance(self.correction_noise, "LinearCovariance correction_noise", bool)
        instance(self.throttle, "LinearCovariance throttle", bool)
        if self.relaxed_order is not None:
            assign(self, relaxed_order=count(self.relaxed_order, "LinearCovariance relaxed_order"))

    def _predict(self, statement: Statement, trajectory: Trajectory, policy: Policy, scales: Scales) -> Prediction:
        if policy.gains is None and not statement.has_errors:
            return self._with_shells(
                statement, trajectory, None, Prediction(nominal_cost(statement, trajectory, scales))
            )
        return self._dispersed(statement, trajectory, policy, scales)

    def _dispersed(self, statement: Statement, trajectory: Trajectory, policy: Policy, scales: Scales) -> Prediction:
        plant = Plant(statement, trajectory, scales, INTEGRATION_TOLERANCE)
        flown = augmented_gains(statement, plant.timeline, *policy)
        try:
            total = total_of(plant, flown, correction_noise=self.correction_noise)
        except PropagationError:
            return Prediction(nominal_cost(statement, trajectory, scales), (DIVERGED,))
        prediction = prediction_from(total)
        if prediction.covariances is None:
            return prediction
        allowances: dict[Subject | None, float] = {
            Subject(term.index, Aspect.DISPERSION): self._allowance(term) for term in statement.terms(SpreadTerm)
        }
        checks = tuple(_relaxed(check, allowances.get(check._subject, 1.0)) for check in prediction.checks)
        return self._with_shells(statement, trajectory, total.dispersion, replace(prediction, checks=checks))

    def _allowance(self, term: SpreadTerm) -> float:
        """The multiple of its bound that a covariance may reach."""
        return 1.0 if self.relaxed_order is None or term.total else term.size ** (1 / self.relaxed_order)

    def _with_shells(
        self, statement: Statement, trajectory: Trajectory, dispersion: Dispersion | None, prediction: Prediction
    ) -> Prediction:
        checks = prediction.checks
        details = dict(prediction.details)
        for term in statement.terms(NormTerm) if self.throttle else ():
            if term.size <= _SHELL_DIMENSIONS:
                found, arrays = shell_checks(term, trajectory, dispersion)
                checks = superseded(checks, found)
                details |= arrays
        return replace(prediction, checks=checks, details=details)


def _relaxed(check: Check, allowance: float) -> Check:
    """The violation stays that of the stated bound, and the name says that an excess was allowed."""
    if allowance == 1:
        return check
    name = f"{check.name} (relaxed to {allowance:.3f} times the bound)"
    return replace(check, name=name, tolerance=allowance * (1 + SPREAD_TOLERANCE) - 1)


def prediction_from(total: Total) -> Prediction:
    plant = total.plant
    dispersion = total.dispersion
    statement = plant.statement
    trajectory = plant.trajectory
    cost = nominal_cost(statement, trajectory, plant.scales)
    if not np.isfinite(dispersion.joint).all():
        return Prediction(cost, (DIVERGED,))
    margin = total.allowance()
    return Prediction(
        cost=cost + margin + quadratic_spread_cost(statement, trajectory, dispersion.state, dispersion.control),
        checks=tuple(spread_checks(plant, dispersion)),
        covariances=dispersion.state,
        control_covariances=dispersion.control,
        delta_v_bound=None if statement.quantile is None else delta_v(statement.model, trajectory) + margin,
        details={"error_covariances": dispersion.error},
        spread=Spread(dispersion.joint),
    )


def quadratic_spread_cost(statement: Statement, trajectory: Trajectory, state: Array, control: Array) -> float:
    """What the covariances of the state and the control add to the expected quadratic cost."""
    Q, R, F = statement.quadratic_weights()
    effort = np.sum(statement.model.effort_weights(trajectory.times) * R * control)
    running = np.diff(trajectory.times) @ np.sum(Q * state[:-1], axis=(1, 2))
    return float(running + effort + np.sum(F * state[-1]))
