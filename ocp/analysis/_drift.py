"""Where a dispersion goes with no further correction, and how far nonlinearity moves its mean."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.analysis._execution import averaged_covariance
from ocp.analysis._loop import Dispersion
from ocp.analysis._plant import Plant
from ocp.kernels import Batch
from ocp.uncertainty import factor_of, lower_factor

_STEP = 0.01  # standard deviations. Terms of second order can cancel, and then higher ones would swamp what is left.


def uncorrected(plant: Plant, dispersion: Dispersion, last_correction: int, node: int) -> Array:
    """A factor of Cov[(z, u)] at a later node, if no correction follows the last. Planned burns keep their errors."""
    nz, nu = plant.whole.transition.B.shape[1:]
    first = max(last_correction, 0)
    factor = dispersion.factor[first].copy()
    factor[nz:] *= last_correction >= 0
    for k in range(first, node):
        A, B = plant.whole.transition.A[k], plant.whole.transition.B[k]
        planned = plant.trajectory.controls[k]
        parts = [A @ factor[:nz] + B @ factor[nz:], plant.whole.noise[k]]
        if k == last_correction or planned.any():
            gates = plant.timeline.gates[k]
            spread = factor[nz:] @ factor[nz:].T * gates.on_corrections
            parts.append(B @ factor_of(averaged_covariance(gates, planned, spread)))
        factor = np.pad(lower_factor(*parts), [(0, nu), (0, 0)])
    return factor


def second_order_bias(plant: Plant, dispersion: Dispersion, function: ca.Function, node: int) -> Array:
    """The mean of `function`(z, u, t) at the node, less its nominal value.

    For a map f and the columns s of a factor of the covariance, E[f] - f is the sum of (f(+s) + f(-s)) / 2 - f to
    second order. Each segment adds that to the mean state, which the gains then act on: m+ = (A + B K) m + that sum.
    """
    times, states, controls = plant.trajectory
    nz = plant.statement.augmented.size
    centres = np.hstack([plant.statement.augmented.states(states), plant.trajectory.controls_at_nodes()])
    columns = _STEP * dispersion.factor.mT
    points = centres[:, None] + np.concatenate([0 * columns[:, :1], columns, -columns], axis=1)
    count = points.shape[1]

    def curvature(values: Array) -> Array:
        by_point = values.reshape(-1, count, values.shape[1])
        return (by_point[:, 1:] - by_point[:, :1]).sum(axis=1) / (2 * _STEP**2)

    starts = points[:node].reshape(-1, points.shape[2])
    spans = times[:node].repeat(count), times[1 : node + 1].repeat(count)
    added = curvature(plant.whole.flow.advance(starts[:, :nz], starts[:, nz:], *spans)) if node else np.zeros(0)
    transition = plant.whole.transition
    mean = np.zeros(nz)
    for k, bias in enumerate(added):
        mean = (transition.A[k] + transition.B[k] @ dispersion.gains[k]) @ mean + bias

    command = dispersion.gains[node] @ mean if node < len(controls) else np.zeros(controls.shape[1])
    points = np.vstack([points[node], centres[node] + _STEP**2 * np.append(mean, command)])
    (values,) = Batch.of(function)(points[:, :nz], points[:, nz:], times[node])
    return curvature(values[:-1])[0] + (values[-1] - values[0]) / _STEP**2
