"""The square-root Kalman filter's two steps, written once in CasADi for design, the Monte Carlo and export.

The filter holds a lower-triangular factor S of its error covariance, P = S S', and never P itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from ocp.problem import Sensor
from ocp.uncertainty._factors import ROUNDING, rotate, solve_triangular, triangular, variances
from ocp.uncertainty._matrices import cholesky

# Unlike noise, an error of linearisation repeats from one measurement to the next, so its variance counts this often.
_PERSISTENCE = 20.0


class Update(NamedTuple):
    """What one measurement does to the filter."""

    posterior: ca.SX  # (nz, nz), the factor afterwards
    innovation: ca.SX  # (ny, ny), the lower-triangular factor of the residual's covariance
    shift: ca.SX  # (nz, ny), a factor of the covariance of the estimate's change

    @property
    def gain(self) -> ca.SX:
        """L, (nz, ny), which takes a residual to the estimate's change."""
        return self.shift @ solve_triangular(self.innovation, ca.SX.eye(self.innovation.shape[0]))


def predict(factor: ca.SX, A: ca.SX, B: ca.SX, Q: ca.SX, execution: ca.SX) -> ca.SX:
    """The factor of the prior A P A' + B E B' + Q, E (nu, nu) being the covariance of the execution error."""
    return triangular(ca.horzcat(A @ factor, B @ cholesky(execution)), cholesky(Q))


def update(prior: ca.SX, C: ca.SX, D: ca.SX, solved_for: Sequence[bool] | None = None) -> Update:
    """Take in the measurement y = C z + D v, with v standard normal, by rotating the columns of

        [ D   C S ]        [ innovation      0     ]
        [ 0    S  ]   to   [   shift     posterior ]

    (Carlson's update, in the array form of Morf and Kailath). Shapes: the prior's factor S (nz, nz), C (ny, nz) and
    D (ny, nv). A measurement may have no noise, and may repeat what is known.
    An entry that is not `solved_for` is a consider parameter (Schmidt): its estimate stays, and so does its variance.
    """
    ny, nz = C.shape
    noise = triangular(D)
    array = ca.blockcat([[noise, C @ prior], [ca.SX(nz, ny), prior]])
    rounding = ROUNDING**2 * variances(prior)
    for row in range(ny):
        # Of a quantity that is known exactly, only rounding error is left, which must not pass for information.
        array[row, ny:] *= ca.sumsqr(array[row, ny:]) > C[row, :] ** 2 @ rounding
        for column in reversed(range(ny, ny + nz)):  # this order keeps the factor triangular
            rotate(array, row, column)
    posterior = array[ny:, ny:]
    has_exact_row = ca.mmin(ca.densify(ca.diag(noise))) == 0
    posterior = ca.diag(ca.logic_or(1 - has_exact_row, variances(posterior) > rounding)) @ posterior
    shift = array[ny:, :ny]
    if solved_for is not None and not all(solved_for):
        taken = ca.sparsify(ca.diag(ca.DM(list(map(float, solved_for))))) @ shift
        posterior = _with_consider_parameters(posterior, shift - taken)
        shift = taken
    return Update(posterior, array[:ny, :ny], shift)


def _with_consider_parameters(posterior: ca.SX, declined: ca.SX) -> ca.SX:
    """The factor of S S' + W W', W being the part of the shift that the consider parameters do not take."""
    nz = posterior.shape[0]
    array = ca.horzcat(posterior, declined)
    for column in range(nz, array.shape[1]):
        for row in range(nz):
            rotate(array, row, column)
    return array[:, :nz]


class Observed(NamedTuple):
    """Attributes:
    estimate, factor: After the measurement, or as they were if it `is_rejected`.
    residual: (ny,), the measurement less its prediction.
    sigmas: The largest of its rows, each in standard deviations given the rows before it.
    """

    estimate: ca.SX
    factor: ca.SX
    residual: ca.SX
    sigmas: ca.SX
    is_rejected: ca.SX


def observe(
    sensor: Sensor,
    estimate: ca.SX,
    prior: ca.SX,
    t: ca.SX,
    measured: ca.SX,
    solved_for: Sequence[bool],
    kind: str,
    nominal: ca.SX,
) -> Observed:
    """Take in one measurement, by a filter of this `kind` whose error covariance has the factor `prior`."""
    expected, C, D = sensor.function(estimate, t)
    if kind != "extended":
        bias, scatter = _second_order(sensor, estimate, prior @ prior.T, t)
        expected += bias
        if kind == "linearised":
            # What the nominal's slope gets wrong counts as noise. Otherwise its gain could drive the estimate away.
            nominal_slope = sensor.function(nominal, t)[1]
            slope_error = (C - nominal_slope) @ prior
            scatter += slope_error @ slope_error.T
            C = nominal_slope
        D = ca.horzcat(D, cholesky(_PERSISTENCE * scatter))
    posterior, innovation, shift = update(prior, C, D, solved_for)
    residual = _wrapped(measured - expected, sensor.periods)
    whitened = solve_triangular(innovation, residual)
    updated, sigmas = estimate + shift @ whitened, ca.mmax(ca.fabs(ca.densify(whitened)))
    if sensor.gate is None:
        return Observed(updated, posterior, residual, sigmas, ca.SX(0))
    is_rejected = sigmas > sensor.gate
    kept = ca.if_else(is_rejected, estimate, updated), ca.if_else(is_rejected, prior, posterior)
    return Observed(*kept, residual, sigmas, is_rejected)


def _second_order(sensor: Sensor, estimate: ca.SX, covariance: ca.SX, t: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The mean trace(H_i P) / 2 and the covariance trace(H_i P H_j P) / 2 of the measurements' quadratic terms.

    H_i is the Hessian of row i. This is the Gaussian second-order update (Jazwinski).
    """
    z, time = sensor.function.sx_in()
    hessians = [ca.hessian(row, z)[0] for row in sensor.function(z, time)[0].elements()]
    at_estimate = ca.Function("hessians", [z, time], hessians).call([estimate, t])
    products = [hessian @ covariance for hessian in at_estimate]
    mean = ca.vertcat(*(ca.trace(product) / 2 for product in products))
    return mean, ca.blockcat([[ca.dot(first.T, second) / 2 for second in products] for first in products])


def _wrapped(residual: ca.SX, periods: Sequence[float]) -> ca.SX:
    """Each angle within half its period of zero."""
    rows = zip(ca.densify(residual).elements(), periods, strict=True)
    return ca.vertcat(*(row - period * ca.floor(row / period + 0.5) if period else row for row, period in rows))
