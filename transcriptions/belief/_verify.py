"""What a belief-space design promises, worked out afresh from its trajectory and gains."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ocp.analysis._checks import INTEGRATION_TOLERANCE, SPREAD_TOLERANCE
from ocp.analysis._loop import Dispersion, close_loop
from ocp.analysis._plant import Plant
from ocp.analysis._prediction import (
    Prediction,
    linear_prediction,
    prediction_from,
)
from ocp.design import Check
from ocp.problem._arrays import Array
from ocp.problem._guess import Trajectory
from ocp.problem._navigation import Sensor
from ocp.problem._statement import Statement
from ocp.problem._terms import SpreadTerm
from ocp.propagation._batch import Batch
from ocp.propagation._scales import Scales
from ocp.transcriptions.belief._transition import BeliefTransition

if TYPE_CHECKING:
    from ocp.transcriptions.belief._method import BeliefSpace


def predict(
    statement: Statement, method: BeliefSpace, trajectory: Trajectory, gains: Array, scales: Scales
) -> Prediction:
    prediction = linear_prediction(statement, trajectory, gains, scales, correction_noise=False)
    if prediction.covariances is None:
        return prediction
    plant = Plant(statement, trajectory, scales, INTEGRATION_TOLERANCE)
    transition = plant.transition
    if method.correction_noise:
        with np.errstate(all="ignore"):
            prediction = prediction_from(plant, _with_correction_noise(plant, gains))
        if prediction.covariances is None:
            return prediction
    allowances = {term.name: method._allowance(term) for term in statement.terms(SpreadTerm)}
    return replace(
        prediction,
        checks=tuple(_relaxed(check, allowances.get(check.name, 1.0)) for check in prediction.checks),
        details={
            **prediction.details,
            "ftle": lyapunov_exponents(trajectory.times, transition.A, statement.horizon.hold),
            "information": information_indices(statement, trajectory, transition.A),
        },
    )


def _relaxed(check: Check, allowance: float) -> Check:
    """The violation stays that of the stated bound, and the name says that an excess was allowed."""
    if allowance == 1:
        return check
    name = f"{check.name} (relaxed to {allowance:.3f} times the bound)"
    return replace(check, name=name, tolerance=allowance * (1 + SPREAD_TOLERANCE) - 1)


def _with_correction_noise(plant: Plant, gains: Array) -> Dispersion:
    """Corrections add noise only to later nodes, so repeated substitution ends within N rounds."""
    trajectory, transition = plant.trajectory, plant.transition
    belief = BeliefTransition(plant.statement, plant.scales, correction_noise=True)
    added = np.zeros_like(transition.Q)
    for _ in trajectory.times:
        dispersion = close_loop(plant, gains, correction_noise=False, added_noise=added)
        before, added = added, belief.correction_noise(trajectory, transition.B, dispersion.control)
        change = np.diagonal(added - before, axis1=1, axis2=2)
        variances = np.diagonal(transition.Q + before, axis1=1, axis2=2)
        if not (np.abs(change) > 1e-7 * variances).any():
            break
    return dispersion


def lyapunov_exponents(times: Array, A: Array, hold: int) -> Array:
    """ln(largest singular value of the open-loop transition matrix) / duration, for each held control."""
    stage = A[::hold]
    for j in range(1, hold):
        stage = A[j::hold] @ stage
    growth, durations = np.linalg.norm(stage, 2, axis=(1, 2)), np.diff(times[::hold])
    with np.errstate(divide="ignore"):
        return np.log(growth) / np.where(durations > 0, durations, np.nan)


def information_indices(statement: Statement, trajectory: Trajectory, A: Array) -> Array:
    """ln det sum_j (C_j Phi_j0)' R_j^-1 (C_j Phi_j0) over the observations up to each node.

    It is -inf until they determine the initial state. A triangular root of the sum is carried in place of the
    sum, whose condition number is the square of the root's.
    """
    times, states, _ = trajectory
    nx = statement.model.nx
    whitened: list[list[Array]] = [[] for _ in times]
    for sensor in statement.terms(Sensor):
        x, t = sensor.function.sx_in()
        nodes = sensor.nodes(statement.segments)
        C, D = Batch([x, t], matrices=sensor.function(x, t)[1:])(states[nodes], times[nodes])
        for node, rows in zip(nodes, np.linalg.pinv(D) @ C, strict=True):
            whitened[node].append(rows)
    root: Array = np.zeros((nx, nx))
    indices, transition, determined = np.full(len(times), -np.inf), np.eye(nx), False
    for k, readings in enumerate(whitened):
        transition = A[k - 1] @ transition if k else transition
        root = np.linalg.qr(np.vstack([root, *(rows @ transition for rows in readings)])).R
        pivots = np.abs(np.diag(root))
        determined = determined or bool((pivots > 1e-13 * np.linalg.norm(root, axis=0)).all())
        if determined:
            indices[k] = 2 * np.log(pivots).sum()
    return indices
