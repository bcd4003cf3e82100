"""From a method's outcome to a design that has been checked from the problem alone."""

from __future__ import annotations

import numpy as np

from ocp._errors import InputError
from ocp._method import Method, Outcome
from ocp.analysis._base import Analysis, Nominal, Policy, Prediction
from ocp.analysis._checks import held_gain_checks, nominal_checks
from ocp.design import Design
from ocp.problem._arrays import instance
from ocp.problem._regridding import on_grid_of
from ocp.problem._statement import Statement
from ocp.propagation._nominal import delta_v
from ocp.propagation._scales import Scales, typical_scales


def verified(statement: Statement, method: Method, outcome: Outcome) -> Design:
    """The design is `converged` only if the method finished and every check passed."""
    name = type(method).__name__
    instance(outcome, f"{name}.optimise result", Outcome)
    instance(method.analysis, f"{name} analysis", Analysis)
    statement = on_grid_of(statement, outcome.trajectory.times, outcome.details)
    _check_shapes(statement, outcome, name)
    trajectory = outcome.trajectory
    scales = typical_scales(statement, trajectory)
    prediction = prediction_for(statement, method, outcome, scales)
    checks = (
        *nominal_checks(statement, trajectory, scales),
        *held_gain_checks(statement, trajectory.times, outcome.gains),
        *prediction.all_checks(statement, trajectory),
    )
    return Design(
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
        unchecked=tuple(term.name for term in statement.promises) if prediction.covariances is None else (),
        added_states=statement.model.state_names[statement.layout.own :],
        details={**outcome.details, **prediction.details},
    )


def prediction_for(statement: Statement, method: Method, outcome: Outcome, scales: Scales) -> Prediction:
    # A method that gave up before it came to the gains has promised nothing.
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
