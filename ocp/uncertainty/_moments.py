"""Propagate a Gaussian through any dynamics, and describe the result by its moments to fourth order."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError, PropagationError
from ocp._support.arguments import Array, choice, count, finite_array, instance, number, positive, vector
from ocp.kernels import Batch
from ocp.problem import Dynamics, Expression, Gates, Gaussian
from ocp.propagation import flow_about
from ocp.uncertainty._contour import Contour, banana_coefficients
from ocp.uncertainty._matrices import sandwich, standard_deviations
from ocp.uncertainty._open_loop import OpenLoop
from ocp.uncertainty._rules import RULES, standard_rule, stated_mean

_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False, kw_only=True)
class Moments:
    """The distribution of n outputs.

    Attributes:
        mean, covariance: Shapes (n,) and (n, n).
        third, fourth: The central moments, shapes (n, n, n) and (n, n, n, n).
        nominal, linear_covariance: The outputs with no error, and their covariance by linearisation there.
    """

    mean: Array
    covariance: Array
    third: Array
    fourth: Array
    nominal: Array
    linear_covariance: Array

    def banana(self, outputs: Sequence[int] = (0, 1), *, sigmas: float = 3.0, rho: float = 0.0) -> Contour:
        """The contour of two `outputs` that share a unit, about their mean, bent by the higher moments.

        Args:
            sigmas: Its level. For a half-plane with risk p, that is the one-sided normal quantile of p.
            rho: The contour's covariance is (1 - rho) `linear_covariance` + rho `covariance`.
        """
        pair, rho = self._pair(outputs), blend(rho, "banana rho")
        covariance = ((1 - rho) * self.linear_covariance + rho * self.covariance)[np.ix_(pair, pair)]
        third, fourth = (
            [moment[(pair[0],) * (moment.ndim - j) + (pair[1],) * j] for j in range(moment.ndim + 1)]
            for moment in (self.third, self.fourth)
        )
        level = positive(sigmas, "banana sigmas")
        return Contour(banana_coefficients()(self.mean[pair], covariance, third, fourth, level))

    def ellipse(self, outputs: Sequence[int] = (0, 1), *, sigmas: float = 3.0) -> Contour:
        """The contour that a normal distribution with this mean and covariance would have."""
        pair, level = self._pair(outputs), positive(sigmas, "ellipse sigmas")
        return Contour(banana_coefficients()(self.mean[pair], self.covariance[np.ix_(pair, pair)], 0, 0, level))

    def _pair(self, outputs: Sequence[int]) -> list[int]:
        if np.shape(outputs) != (2,):
            raise InputError(f"outputs: expected two indices, got {outputs!r}")
        return [count(index, "outputs", 0, len(self.mean) - 1) for index in outputs]


def blend(value: Any, what: str) -> float:
    rho = number(value, what)
    if not 0 <= rho <= 1:
        raise InputError(f"{what}: expected a number from 0 to 1, got {rho:g}")
    return rho


def propagate(
    dynamics: Dynamics,
    initial: Gaussian,
    times: Any,
    control: Any = None,
    *,
    method: str = "cut4",
    execution: Gates | None = None,
    of: Expression = None,
) -> Moments:
    """The moments at the last of `times`, from `initial` at the first, with no feedback.

    Args:
        times: A discrete model takes one step between each pair.
        control: Shape (nu,), or one row for each interval; zero by default.
        method: "lincov", "unscented" or "cut4". Process noise is linearised about each point's own path.
        execution: The error of each interval's control.
        of: Functions of the final state and time to describe; the state itself by default.
    """
    instance(dynamics, "propagate dynamics", Dynamics)
    instance(execution, "propagate execution", Gates, type(None))
    choice(method, "propagate method", ("lincov", *RULES))
    model, mean, grid = dynamics._model, stated_mean(initial, "propagate initial"), vector(times, "propagate times")
    if len(mean) != model.nx:
        raise InputError(f"propagate initial: expected {model.nx} components like the state, got {len(mean)}")
    if len(grid) < 2 or (model.noisy and (np.diff(grid) < 0).any()):
        raise InputError(f"propagate times: expected two or more, increasing if there is process noise, got {grid}")
    given = np.zeros(model.nu) if control is None else finite_array(control, "propagate control")
    if given.size not in (model.nu, model.nu * (len(grid) - 1)):
        raise InputError(f"propagate control: expected one or {len(grid) - 1} rows of {model.nu}, got {given.shape}")
    controls = np.broadcast_to(given.reshape(-1, model.nu), (len(grid) - 1, model.nu))
    function = dynamics._symbols.function(dynamics.state if of is None else of, "propagate of")

    plan = OpenLoop(model, mean, initial.covariance, execution or Gates(), grid)
    z, weights = standard_rule(method, plan.dimension)
    extent = np.array([mean, standard_deviations(initial.covariance)])
    cloud = plan.fly(controls, z, flow_about(model, extent, grid, controls, _TOLERANCE).scales, _TOLERANCE)
    x, u, t = model.symbols()
    outputs = Batch([x, u, t], [function(x, u, t)], [ca.jacobian(function(x, u, t), x)])
    values, slopes = outputs(np.vstack([cloud.nominal[-1], cloud.points[-1]]), controls[-1], grid[-1])
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        raise PropagationError(
            f"the distribution cannot be carried from t = {grid[0]:.6g} to {grid[-1]:.6g}: "
            "a point meets a singularity, or leaves the domain of the equations or of the outputs"
        )
    linear = sandwich(slopes[0], cloud.linear_covariances()[-1])
    spreads = linear[None] if method == "lincov" else sandwich(slopes[1:], cloud.noise[-1, 1:])
    if not (np.isfinite(linear).all() and np.isfinite(spreads).all()):
        raise PropagationError(
            f"the covariance cannot be carried from t = {grid[0]:.6g} to {grid[-1]:.6g}: "
            "the noise or a derivative of the equations is not finite on the path"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        moments = _mixture(values[0], linear, values[1:], spreads, weights)
    if not np.isfinite(moments.fourth).all():
        raise PropagationError(f"the moments overflow at t = {grid[-1]:.6g}; rescale the state")
    return moments


def _mixture(nominal: Array, linear: Array, centres: Array, spreads: Array, weights: Array) -> Moments:
    """The moments of a weighted sum of normal distributions, with means (m, n) and covariances (m, n, n)."""
    shift = weights @ (centres - nominal)
    d = centres - nominal - shift
    squares = d[:, :, None] * d[:, None, :]

    def expected(first: Array, second: Array) -> Array:
        """The weighted sum of outer products, averaged over the orders of its indices."""
        tensor = np.tensordot(np.moveaxis(first, 0, -1) * weights, second, 1)
        orders = list(itertools.permutations(range(tensor.ndim)))
        return sum((tensor.transpose(order) for order in orders[1:]), tensor) / len(orders)

    return Moments(
        mean=nominal + shift,
        covariance=np.tensordot(weights, squares + spreads, 1),
        third=expected(d, squares + 3 * spreads),
        fourth=expected(squares, squares + 6 * spreads) + 3 * expected(spreads, spreads),
        nominal=nominal,
        linear_covariance=linear,
    )
