"""From a method's outcome to a design that has been checked from the problem alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, assign, finite_array, instance
from ocp.analysis._base import Analysis, Nominal, Policy, Prediction
from ocp.analysis._between import Between, judged_between
from ocp.analysis._checks import INTEGRATION_TOLERANCE, held_gain_checks, nominal_checks
from ocp.analysis._plant import Plant
from ocp.design import Design
from ocp.formulation import Statement, Trajectory, on_grid_of
from ocp.propagation import Scales, delta_v, typical_scales


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a method ends with. The driver analyses it, and makes a `Design` of it.

    Args:
        trajectory: The nominal: a `Design`, or anything else with `times`, `states` and `controls`.
        gains, parameter_gains: As for `Design`. With no gains the design is analysed open loop.
        failure: Why this last iterate is no solution, or None if it is one.
        infeasible: The method has shown that there is none.
        details: Arrays for `Design.details`.
    """

    trajectory: Any
    gains: Array | None = None
    failure: str | None = None
    infeasible: bool = False
    details: Mapping[str, Any] = field(default_factory=dict)
    parameter_gains: Array | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.trajectory, Trajectory):
            parts = (
                finite_array(getattr(self.trajectory, name, None), f"Outcome {name}") for name in Trajectory._fields
            )
            assign(self, trajectory=Trajectory(*parts))


class Analysed(Protocol):
    """A method, as far as verification knows it."""

    @property
    def analysis(self) -> Analysis: ...


def verified(statement: Statement, method: Analysed, outcome: Outcome) -> Design:
    """The design is `converged` only if the method finished and every check passed."""
    name = type(method).__name__
    instance(outcome, f"{name}.optimise result", Outcome)
    instance(method.analysis, f"{name} analysis", Analysis)
    statement = on_grid_of(statement, outcome.trajectory, outcome.details)
    _check_shapes(statement, outcome, name)
    trajectory = outcome.trajectory
    scales = typical_scales(statement, trajectory)
    prediction = prediction_for(statement, method, outcome, scales)
    checks = (
        *nominal_checks(statement, trajectory, scales),
        *held_gain_checks(statement, trajectory.times, outcome.gains),
        *prediction.all_checks(statement, trajectory),
    )
    between = Between((), ())
    if outcome.failure is None and checks[0].passed:  # a path with defects says nothing of what lies between its nodes
        between = judged_between(
            prediction.interior(Plant(statement, trajectory, scales, INTEGRATION_TOLERANCE)), checks
        )
    checks += between.checks
    slopes: dict[str, Any] = {"control_slopes": statement.model.ramps.slopes} if statement.model.ramps else {}
    return Design(
        breaches=between.breaches,
        method=name,
        converged=outcome.failure is None and all(check.passed for check in checks),
        times=trajectory.times,
        states=trajectory.states,
        controls=trajectory.controls,
        gains=outcome.gains,
        parameter_gains=outcome.parameter_gains,
        covariances=prediction.covariances,
        control_covariances=prediction.control_covariances,
        cost=prediction.cost,
        delta_v=delta_v(statement.model, trajectory),
        delta_v_bound=prediction.delta_v_bound,
        checks=checks,
        unchecked=tuple(term.name for term in statement.requirements) if prediction.covariances is None else (),
        added_states=statement.model.state_names[statement.layout.own :],
        _legend=statement.legend,
        details={**outcome.details, **prediction.details, **slopes},
    )


def prediction_for(statement: Statement, method: Analysed, outcome: Outcome, scales: Scales) -> Prediction:
    # A method that gave up before it came to the gains has predicted nothing.
    gave_up = outcome.failure and outcome.gains is None and method.analysis._expects_gains
    analysis = Nominal() if gave_up else method.analysis
    policy = Policy(outcome.gains, outcome.parameter_gains)
    return analysis._predict(statement, outcome.trajectory, policy, scales)


def _check_shapes(statement: Statement, outcome: Outcome, name: str) -> None:
    times, states, controls = outcome.trajectory
    nx, nu = statement.model.nx, statement.model.nu
    # Where the final time is free, a method may choose its own grid.
    segments = statement.segments if statement.horizon.duration_bounds is None else len(controls)
    expected = {
        "times": (times, (segments + 1,)),
        "states": (states, (segments + 1, nx)),
        "controls": (controls, (segments, nu)),
        "gains": (outcome.gains, (segments, nu, nx)),
    }
    for part, (array, shape) in expected.items():
        if array is not None and np.shape(array) != shape:
            raise InputError(f"{name} {part}: expected shape {shape}, got {np.shape(array)}")
