"""The pieces of a leg, each with its exact derivative along a given direction."""

from __future__ import annotations

import functools
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.kernels import Batch, InitialValueProblem, Integrator, flatten, split_rows
from ocp.problem import Gates, Model
from ocp.propagation import Scales, sensitivity_rate

# Arrays here are pairs: index 0 holds the values, one row for each case, and index 1 their derivatives.

_UNCONTROLLED = 1e30
_SLOPE_SLACK = 100.0  # the transition matrix needs less accuracy than the state


def coast(model: Model, scales: Scales, tolerance: float, x: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """The final state (2, rows, nx) and the state transition matrix (2, rows, nx, nx).

    The steps do not depend on the direction, so rows that share their values agree on them exactly.
    """
    nx = model.nx
    floors = np.tile(np.append(scales.state, np.outer(scales.state, 1 / scales.state)), 2)
    tolerances = np.repeat([tolerance, _SLOPE_SLACK * tolerance, _UNCONTROLLED], [nx, nx * nx, nx + nx * nx])
    arguments = x[0], x[1], start.T, (end - start).T, model.parameter_values
    y, _ = _second_variations(model)(*arguments, floors=floors, tolerances=tolerances)
    state, transition, state_slope, transition_slope = split_rows(y, [(nx,), (nx, nx)] * 2)
    return np.stack([state, state_slope]), np.stack([transition, transition_slope])


def burn(model: Model, gates: Gates, rounding: float, x: Array, u: Array, t: Array) -> list[Array]:
    """The state after the burn, its Jacobians in x and in u, and the root of the execution error's covariance."""
    parts = _burn(model, gates)(x[0], u[0], t[0], x[1], u[1], t[1], rounding)
    after, *matrices = (np.stack(pair) for pair in zip(parts[::2], parts[1::2], strict=True))
    return [after[..., 0], *matrices]


def product(left: Array, right: Array) -> Array:
    return np.stack([left[0] @ right[0], left[1] @ right[0] + left[0] @ right[1]])


def differential_gain(A: Array, B: Array, weights: Array) -> Array:
    """G = -(B' W B)^-1 B' W A, whose correction G d leaves the least weighted miss |A d + B G d|_W."""
    weighted = B.mT @ weights
    normal = product(weighted, B)
    right = product(weighted, A)
    # The pseudo-inverse serves a burn that has a direction of no effect.
    inverse = np.linalg.pinv(np.nan_to_num(normal[0]), hermitian=True)
    gain = -inverse @ right[0]
    return np.stack([gain, -inverse @ (right[1] + normal[1] @ gain)])


@functools.lru_cache(maxsize=16)
def _second_variations(model: Model) -> Integrator:
    """In the time s = (t - start) / length, so that a change of either end is a change of the constants."""
    x, u, _ = model.symbols()
    s = ca.SX.sym("s")
    start = ca.SX.sym("start", 2)
    length = ca.SX.sym("length", 2)
    p = ca.SX.sym("p", len(model.parameter_values))
    transition = ca.SX.sym("transition", model.nx, model.nx)
    motion = length[0] * model.equations(x, ca.SX.zeros(u.shape), start[0] + s * length[0], parameters=p).motion
    y = flatten([x, transition])
    rate = flatten([motion, sensitivity_rate(motion, x, transition)])
    direction = ca.SX.sym("direction", y.numel())
    slope = ca.jtimes(rate, ca.vertcat(y, start[0], length[0]), ca.vertcat(direction, start[1], length[1]))

    first, first_slope = ca.SX.sym("first", model.nx), ca.SX.sym("first_slope", model.nx)
    initial = flatten([first, ca.SX.eye(model.nx), first_slope, ca.SX(model.nx, model.nx)])
    both = ca.vertcat(y, direction)
    problem = InitialValueProblem(s, both, ca.vertcat(rate, slope), initial, 0.0, 1.0)
    return Integrator(problem, [first, first_slope, start, length, p], [both])


@functools.lru_cache(maxsize=16)
def _burn(model: Model, gates: Gates) -> Batch:
    x, u, t = model.symbols()
    direction = model.symbols()
    rounding = ca.SX.sym("rounding")
    after = model.equations(x, u, t).jump
    outputs = []
    for value in (after, ca.jacobian(after, x), ca.jacobian(after, u), _execution_root(gates, u, rounding)):
        slope = ca.jtimes(ca.vec(value), ca.vertcat(x, u, t), ca.vertcat(*direction))
        outputs += [value, ca.reshape(slope, value.shape)]
    return Batch([x, u, t, *direction, rounding], matrices=outputs)


def _execution_root(gates: Gates, u: ca.SX, rounding: ca.SX) -> ca.SX:
    """The symmetric root, with |u| rounded off so that a burn may vanish."""
    nu = u.numel()
    square = ca.sumsqr(u) + rounding**2
    if gates.on_corrections and nu > 1:
        # A correction may point anywhere, so every axis gets the larger fixed error.
        larger = max(gates.fixed_magnitude, gates.fixed_pointing)
        gates = replace(gates, fixed_magnitude=larger, fixed_pointing=larger)
    variances = ca.diag(gates._covariance(ca.vertcat(ca.sqrt(square), ca.SX.zeros(nu - 1))))
    along, across = (ca.sqrt(variances[i] + np.finfo(float).tiny) for i in (0, nu - 1))
    return across * ca.SX.eye(nu) + (along - across) * (u @ u.T) / square
