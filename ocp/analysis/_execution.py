"""The covariance of the execution error, at a given command and averaged over a normal one."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.kernels import Batch
from ocp.problem import Gates
from ocp.uncertainty import cholesky

# The trapezoidal rule in log(s) for `_directional_means`. Its error falls as exp(-pi^2 / step).
_LOG_STEP = 0.5
_LOG_MARGIN = 20.0  # below the integrand's peak
_LOG_END = 3.5  # where exp(-s) has died


def execution_covariances(gates: Gates, controls: Array) -> Array:
    """At each row of `controls`; shape (rows, nu, nu)."""
    return _covariance(gates, controls.shape[1])(controls)[0]


@functools.lru_cache(maxsize=32)
def _covariance(gates: Gates, nu: int) -> Batch:
    u = ca.SX.sym("u", nu)
    return Batch([u], matrices=[gates._covariance(u)])


def execution_errors(gates: Gates, controls: Array, draws: Array) -> Array:
    """One for each row of standard normal `draws`."""
    return _error(gates, draws.shape[1])(controls, draws)[0]


@functools.lru_cache(maxsize=32)
def _error(gates: Gates, nu: int) -> Batch:
    u, draws = ca.SX.sym("u", nu), ca.SX.sym("draws", nu)
    return Batch([u, draws], [cholesky(gates._covariance(u)) @ draws])


def proportional_covariance(gates: Gates, moment: Array) -> Array:
    """m^2 S + p^2 (trace(S) I - S), which is linear in the command's second moment S = E[u u'], (..., nu, nu)."""
    covariance = np.zeros(moment.shape)
    for entries, own in gates._parts(moment.shape[-1]):
        rows, columns = np.ix_(entries, entries)
        covariance[..., rows, columns] = _proportional(own, moment[..., rows, columns])
    return covariance


def _proportional(gates: Gates, moment: Array) -> Array:
    total = np.trace(moment, axis1=-2, axis2=-1)[..., None, None] * np.eye(moment.shape[-1])
    return gates.proportional_magnitude**2 * moment + gates.proportional_pointing**2 * (total - moment)


def averaged_covariance(gates: Gates, mean: Array, covariance: Array) -> Array:
    """The error's covariance (nu, nu) when the command is normal with this `mean` (nu,) and `covariance`."""
    averaged = np.zeros(covariance.shape)
    for entries, own in gates._parts(len(mean)):
        block = np.ix_(entries, entries)
        averaged[block] = _averaged(own, mean[list(entries)], covariance[block])
    return averaged


def _averaged(gates: Gates, mean: Array, covariance: Array) -> Array:
    """With fixed variances a along the command and b across it, and c the larger, the fixed part of `Gates` is

    b I + ((a - b) u u' + c (c - b) I) / (|u|^2 + c).
    """
    identity = np.eye(len(mean))
    proportional = _proportional(gates, np.outer(mean, mean) + covariance)
    along = gates.fixed_magnitude**2
    across = gates.fixed_pointing**2 if len(mean) > 1 else along
    if along == across:
        return proportional + along * identity
    if not np.isfinite(covariance).all():
        return np.full_like(identity, np.nan)
    larger = max(along, across)
    reciprocal, direction = _directional_means(mean / larger**0.5, covariance / larger)
    return proportional + (across + (larger - across) * reciprocal) * identity + (along - across) * direction


def _directional_means(mean: Array, covariance: Array) -> tuple[float, Array]:
    """E[1 / (1 + |u|^2)] and E[u u' / (1 + |u|^2)] for a normal u.

    1 / (1 + |u|^2) is the integral of exp(-s (1 + |u|^2)) over s > 0. That factor turns the normal density into
    another normal one, whose moments are known, so one integral in s is left.
    """
    variances, axes = np.linalg.eigh(covariance)
    variances = np.maximum(variances, 0.0)
    centre = axes.T @ mean
    first = -np.log(1 + centre @ centre + variances.sum()) - _LOG_MARGIN
    s = np.exp(np.arange(first, _LOG_END, _LOG_STEP))[:, None]
    shrink = 1 / (1 + 2 * s * variances)
    mass = np.prod(np.sqrt(shrink) * np.exp(-s * centre**2 * shrink), axis=1)
    weights = _LOG_STEP * s[:, 0] * np.exp(-s[:, 0]) * mass
    shifted = centre * shrink
    moment = (weights * shifted.T) @ shifted + np.diag(weights @ (variances * shrink))
    return float(weights.sum()), axes @ moment @ axes.T
