"""Integrate dynamics without stating a problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from ocp._support import InputError, PropagationError
from ocp._support.arguments import Array, finite_array, instance, positive, vector
from ocp.formulation import Trajectory
from ocp.problem import Dynamics, Model
from ocp.propagation._flow import Flow
from ocp.propagation._scales import completed_scales


def propagate(dynamics: Dynamics, state: Any, times: Any, control: Any = None, *, tolerance: float = 1e-12) -> Array:
    """The noiseless states at `times`, from `state` at the first of them.

    Args:
        state: Shape (nx,), or (m, nx) for m trajectories at once.
        times: In any direction. A discrete model takes one step between each pair.
        control: Shape (nu,), or one row for each interval; zero by default.
        tolerance: Of each step, relative to the states' sizes.

    Returns:
        Shape (len(times), nx), or (len(times), m, nx).
    """
    instance(dynamics, "propagate dynamics", Dynamics)
    model, grid = dynamics._model, vector(times, "propagate times")
    start = finite_array(state, "propagate state")
    if start.shape == (model.nx, 1) or start.ndim == 0:
        start = start.ravel()
    if start.ndim > 2 or start.shape[-1] != model.nx or not start.size:
        raise InputError(f"propagate state: expected shape ({model.nx},) or (m, {model.nx}), got {start.shape}")
    if len(grid) < 2:
        raise InputError(f"propagate times: expected the start and at least one more time, got {grid}")
    given = np.zeros(model.nu) if control is None else finite_array(control, "propagate control")
    if given.size not in (model.nu, model.nu * (len(grid) - 1)):
        raise InputError(
            f"propagate control: expected ({model.nu},) or ({len(grid) - 1}, {model.nu}), got {given.shape}"
        )
    controls = np.broadcast_to(given.reshape(-1, model.nu), (len(grid) - 1, model.nu))
    states = [start.reshape(-1, model.nx)]
    flow = flow_about(model, states[0], grid, controls, positive(tolerance, "propagate tolerance"))
    for k, held in enumerate(controls):
        states.append(flow.advance(states[-1], held, grid[k], grid[k + 1]))
        if not np.isfinite(states[-1]).all():
            raise PropagationError(
                f"the dynamics cannot be integrated from t = {grid[k]:.6g} to {grid[k + 1]:.6g}: "
                "the path meets a singularity, leaves the equations' domain, or is too stiff"
            )
    return np.reshape(states, (len(grid), *start.shape))


def flow_about(model: Model, states: Array, times: Array, controls: Array, tolerance: float) -> Flow:
    """A flow whose scales come from starting `states` (m, nx) alone, for use before any path is known."""
    resting = Trajectory(times, np.broadcast_to(states[0], (len(times), model.nx)), controls)
    scales = completed_scales(model, resting, np.abs(states).max(axis=0), np.abs(controls).max(axis=0))
    return Flow(model, scales, tolerance)
