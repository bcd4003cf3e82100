"""The paper's two measures of a path: how unstable it is, and how well it is observed."""

from __future__ import annotations

import numpy as np

from ocp._support import PropagationError
from ocp._support.arguments import Array
from ocp.analysis import INTEGRATION_TOLERANCE, Plant
from ocp.formulation import Statement, Trajectory
from ocp.propagation import typical_scales

_INDEPENDENT = 1e-13  # of a column's length: a smaller pivot is rounding error


def path_indices(statement: Statement, trajectory: Trajectory) -> dict[str, Array]:
    """For `Design.details`; empty if the path cannot be integrated."""
    plant = Plant(statement, trajectory, typical_scales(statement, trajectory), INTEGRATION_TOLERANCE)
    try:
        exponents = lyapunov_exponents(trajectory.times, plant.transition.A, statement.horizon.hold)
    except PropagationError:
        return {}
    return {"ftle": exponents, "information": information_indices(plant)}


def lyapunov_exponents(times: Array, A: Array, hold: int) -> Array:
    """ln(largest singular value of the open-loop transition matrix) / duration, for each held control."""
    stage = A[::hold]
    for j in range(1, hold):
        stage = A[j::hold] @ stage
    growth = np.linalg.norm(stage, 2, axis=(1, 2))
    durations = np.diff(times[::hold])
    with np.errstate(divide="ignore"):
        return np.log(growth) / np.where(durations > 0, durations, np.nan)


def information_indices(plant: Plant) -> Array:
    """ln det sum_j (C_j Phi_j0)' R_j^-1 (C_j Phi_j0) over the observations up to each node.

    It is -inf until they determine the initial state. A triangular root of the sum is carried in place of the
    sum, whose condition number is the square of the root's.
    """
    nx = plant.statement.model.nx
    A = plant.transition.A
    root: Array = np.zeros((nx, nx))
    transition = np.eye(nx)
    indices = np.full(len(A) + 1, -np.inf)
    is_determined = False
    at_nodes: list[list[Array]] = [[] for _ in indices]
    for sensor, epochs in zip(plant.sensors, plant.timeline.tracking, strict=True):
        for node, C, D in zip(epochs.nodes, sensor.C, sensor.D, strict=True):
            at_nodes[node].append(np.linalg.pinv(D) @ C[:, :nx])
    for k, slopes in enumerate(at_nodes):
        transition = A[k - 1] @ transition if k else transition
        whitened = [slope @ transition for slope in slopes]
        root = np.linalg.qr(np.vstack([root, *whitened])).R
        pivots = np.abs(np.diag(root))
        is_determined = is_determined or bool((pivots > _INDEPENDENT * np.linalg.norm(root, axis=0)).all())
        if is_determined:
            indices[k] = 2 * np.log(pivots).sum()
    return indices
