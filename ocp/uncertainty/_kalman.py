"""The Kalman filter's two steps, written once in CasADi for design, the Monte Carlo and export."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca

from ocp.problem._navigation import Sensor
from ocp.uncertainty._matrices import cholesky, solve_semidefinite, symmetric

# Unlike noise, an error of linearisation repeats from one reading to the next, so its variance counts this many times.
_PERSISTENCE = 20.0


def predict(error: ca.SX, A: ca.SX, B: ca.SX, Q: ca.SX, execution: ca.SX) -> ca.SX:
    """The prior error covariance A P A' + B E B' + Q, E (nu, nu) being that of the execution error."""
    return symmetric(A @ error @ A.T + B @ execution @ B.T + Q)


def update(prior: ca.SX, C: ca.SX, D: ca.SX, learned: Any = 1.0) -> tuple[ca.SX, ca.SX]:
    """The gain L = P C' (C P C' + D D')^-1 and the posterior (I - L C) P (I - L C)' + L D D' L'.

    Shapes: prior P (nx, nx), C (ny, nx), D (ny, nv). A singular innovation covariance is allowed.
    A zero in `learned` (nx,) clears that row of L, which makes the entry a consider parameter (Schmidt).
    """
    gain = solve_semidefinite(C @ prior @ C.T + D @ D.T, C @ prior).T
    gain = ca.diag(ca.SX.ones(prior.shape[0]) * learned) @ gain
    remainder = ca.SX.eye(prior.shape[0]) - gain @ C
    leak = gain @ D
    return gain, symmetric(remainder @ prior @ remainder.T + leak @ leak.T)


def observe(
    sensor: Sensor,
    estimate: ca.SX,
    prior: ca.SX,
    t: ca.SX,
    reading: ca.SX,
    learned: Sequence[bool],
    kind: str,
    nominal: ca.SX,
) -> tuple[ca.SX, ca.SX]:
    """The estimate and its error covariance after one reading, by a filter of this `kind`."""
    expected, C, D = sensor.function(estimate, t)
    if kind != "extended":
        shift, scatter = _second_order(sensor, estimate, prior, t)
        expected += shift
        if kind == "linearised":
            # What the nominal's slope gets wrong counts as noise. Otherwise its gain could drive the estimate away.
            nominal_slope = sensor.function(nominal, t)[1]
            scatter += (C - nominal_slope) @ prior @ (C - nominal_slope).T
            C = nominal_slope
        D = ca.horzcat(D, cholesky(_PERSISTENCE * scatter)[0])
    gain, posterior = update(prior, C, D, ca.DM(list(map(float, learned))))
    return estimate + gain @ _wrapped(reading - expected, sensor.periods), posterior


def _second_order(sensor: Sensor, estimate: ca.SX, prior: ca.SX, t: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The mean trace(H_i P) / 2 and the covariance trace(H_i P H_j P) / 2 of the readings' quadratic terms.

    H_i is the Hessian of reading i. This is the Gaussian second-order update (Jazwinski).
    """
    z, time = sensor.function.sx_in()
    hessians = [ca.hessian(row, z)[0] for row in sensor.function(z, time)[0].elements()]
    products = [hessian @ prior for hessian in ca.Function("hessians", [z, time], hessians).call([estimate, t])]
    shift = ca.vertcat(*(ca.trace(product) / 2 for product in products))
    return shift, ca.blockcat([[ca.dot(first.T, second) / 2 for second in products] for first in products])


def _wrapped(residual: ca.SX, periods: Sequence[float]) -> ca.SX:
    """Each angle within half its period of zero."""
    rows = zip(ca.densify(residual).elements(), periods, strict=True)
    return ca.vertcat(*(row - period * ca.floor(row / period + 0.5) if period else row for row, period in rows))
