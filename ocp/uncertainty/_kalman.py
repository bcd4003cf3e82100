"""The Kalman filter's two steps, written once in CasADi for design, the Monte Carlo and export."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca

from ocp.problem._navigation import Sensor
from ocp.uncertainty._matrices import solve_semidefinite, symmetric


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
    sensor: Sensor, estimate: ca.SX, prior: ca.SX, t: ca.SX, reading: ca.SX, learned: Sequence[bool]
) -> tuple[ca.SX, ca.SX]:
    """The extended filter's estimate and error covariance after one reading."""
    expected, C, D = sensor.function(estimate, t)
    gain, posterior = update(prior, C, D, ca.DM(list(map(float, learned))))
    return estimate + gain @ (reading - expected), posterior
