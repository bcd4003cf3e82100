"""How fast neighbouring trajectories part from a nominal."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, finite_array, instance, vector
from ocp.formulation import Trajectory
from ocp.problem import Dynamics
from ocp.propagation import flow_about


def lyapunov_exponents(dynamics: Dynamics, design: Any, *, scales: Any = None) -> Array:
    """The local Lyapunov exponent of each segment, ln |A| / h, per unit of time; shape (N,).

    A is the state transition matrix across the segment under its nominal control, without feedback, |A| its
    largest singular value, and h the segment's length.
    A segment of no length has none: it gives NaN, with a warning.

    Args:
        design: A `Design`, or any object with `times`, `states` and `controls` shaped like one's.
        scales: The deviation of each state component that counts as one, shape (nx,). The norm adds up all
            components, so give these unless the state is nondimensional.
    """
    instance(dynamics, "lyapunov_exponents dynamics", Dynamics)
    model = dynamics._model
    path = _trajectory(design, model.nx, model.nu)
    sizes = np.ones(model.nx) if scales is None else vector(scales, "lyapunov_exponents scales", model.nx)
    if (sizes <= 0).any():
        raise InputError(f"lyapunov_exponents scales: expected positive numbers, got {sizes}")
    A = flow_about(model, path.states, path.times, path.controls, 1e-12).along(path, noise=False).A
    growth = np.linalg.matrix_norm(A * sizes / sizes[:, None], ord=2)
    lengths = np.diff(path.times)
    if not lengths.all():
        warnings.warn(f"lyapunov_exponents: segment {lengths.argmin()} has no length, and so gives NaN", stacklevel=2)
    with np.errstate(divide="ignore"):
        return np.log(growth) / np.where(lengths > 0, lengths, np.nan)


def _trajectory(design: Any, nx: int, nu: int) -> Trajectory:
    what = "lyapunov_exponents design"
    if not all(hasattr(design, name) for name in Trajectory._fields):
        raise InputError(f"{what}: expected an object with times, states and controls, got {type(design).__name__}")
    times = vector(design.times, f"{what} times")
    if len(times) < 2 or (np.diff(times) < 0).any():
        raise InputError(f"{what} times: expected two or more increasing times, got {times}")
    states, controls = finite_array(design.states, f"{what} states"), finite_array(design.controls, f"{what} controls")
    expected = (len(times), nx), (len(times) - 1, nu)
    if (states.shape, controls.shape) != expected:
        raise InputError(
            f"{what}: expected states and controls of shapes {expected[0]} and {expected[1]}, "
            f"got {states.shape} and {controls.shape}"
        )
    return Trajectory(times, states, controls)
