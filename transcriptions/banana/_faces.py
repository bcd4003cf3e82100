"""One row g <= 0 of a chance constraint, seen on the contour: g(t) = A + B cos t + C sin t + D cos^2 t.

The coefficients are eq. 43 of Burnett, Boone and Michelotti.
"""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import cached_with
from ocp.problem import ChanceTerm
from ocp.uncertainty import banana_coefficients, normal_margin, safe_root, solve_semidefinite, standard_rule

_SQUARINGS = 4  # so that directions are weighted by the 32nd power of their curvature
_FLAT = 1e-3  # a curvature below this share of the standard deviation has no direction
_LEAST_SHARE = 1e-8  # of the variance, across the bend; it rounds the corner where that vanishes


def linearised(term: ChanceTerm, nominal: Any, slopes: Any, u: Any, t: float) -> tuple[Any, Any]:
    """The rows on the nominal (size,), and their variances by LinCov. `slopes` (nx, n) is dx/dz."""
    values, jacobian, _ = _tangents(term)(nominal, u, t)
    return values, ca.sum2((jacobian[: term.size, :] @ slopes) ** 2)


def coefficients(term: ChanceTerm, nominal: Any, slopes: Any, points: Any, u: Any, t: float, rho: float) -> Any:
    """(A, B, C, D) of each row, shape (4, size), from the CUT4 `points` (nx, m). For MX or DM arguments."""
    size = term.size
    n = slopes.shape[1]
    k = normal_margin(term.row_risk)
    _, jacobian, normals = _tangents(term)(nominal, u, t)
    linear = jacobian @ slopes
    outputs = _outputs(term).map(points.shape[1])(points, u, t, nominal)
    if not term.has_plane:
        return ca.horzcat(*(_along_curvature(n)(outputs[i, :], linear[i, :], k, rho) for i in range(size)))
    faces = []
    for i in range(size):
        # The row and the coordinate along its boundary: the plane itself, turned, if the row is affine in it.
        along = ca.horzcat(-normals[1, i], normals[0, i])
        pair = (ca.vertcat(part[i, :], along @ part[size:, :]) for part in (outputs, linear))
        faces.append(_in_plane(n)(*pair, k, rho))
    return ca.horzcat(*faces)


@cached_with
def _outputs(term: ChanceTerm) -> ca.Function:
    """(x, u, t, nominal) -> the rows, and below them the plane if there is one."""
    arguments = term.in_flight.sx_in()
    return ca.Function("outputs", arguments, [ca.vertcat(*term.in_flight(*arguments))])


@cached_with
def _tangents(term: ChanceTerm) -> ca.Function:
    """(nominal, u, t) -> the rows, the Jacobian of `_outputs` in x, and each row's normal in the plane."""
    x, u, t, nominal = _outputs(term).sx_in()
    outputs = _outputs(term)(x, u, t, nominal)
    jacobian = ca.jacobian(outputs, x)
    normals = ca.SX(2, term.size)
    if term.has_plane:
        rows = jacobian[: term.size, :]
        plane = jacobian[term.size :, :]
        normals = solve_semidefinite(plane @ plane.T, plane @ rows.T)
    return ca.Function(
        "tangents", [nominal, u, t], ca.substitute([outputs[: term.size], jacobian, normals], [x], [nominal])
    )


def _centred(values: ca.MX, weights: ca.DM) -> tuple[ca.MX, ca.MX]:
    """Measured from one of the points, so that points that coincide have no deviation at all."""
    offsets = values - ca.repmat(values[:, 0], 1, values.shape[1])
    shift = offsets @ weights
    return values[:, 0] + shift, offsets - ca.repmat(shift, 1, values.shape[1])


@functools.lru_cache(maxsize=16)
def _in_plane(n: int) -> ca.Function:
    """The first output's coefficients on the banana of two, given at the points (2, m) and as slopes (2, n)."""
    weights = ca.DM(standard_rule("cut4", n).weights)
    values = ca.MX.sym("values", 2, weights.numel())
    slopes = ca.MX.sym("slopes", 2, n)
    k = ca.MX.sym("k")
    rho = ca.MX.sym("rho")
    mean, deviations = _centred(values, weights)
    a, b = ca.vertsplit(deviations)
    powers = deviations
    moments = []
    for order in (2, 3, 4):
        powers = ca.vertcat(powers[0, :] * a, powers * ca.repmat(b, order, 1))
        moments.append(powers @ weights)
    covariance = (1 - rho) * slopes @ slopes.T + rho * ca.reshape(moments[0][[0, 1, 1, 2]], 2, 2)
    contour = banana_coefficients()(mean, covariance, *moments[1:], k)
    return ca.Function("in_plane", [values, slopes, k, rho], [contour[0, :].T])


@functools.lru_cache(maxsize=16)
def _along_curvature(n: int) -> ca.Function:
    """The same for one output, whose banana bends along the direction e of z in which it curves most.

    With H = E[(g - mean) z z'], which is the Hessian of a quadratic g, the bend is e' H e / 2. e comes from a
    fixed power of H, not an eigensolver, so that it stays smooth where two directions curve alike.
    """
    z, weights = (ca.DM(part) for part in standard_rule("cut4", n))
    values = ca.MX.sym("values", 1, weights.numel())
    slopes = ca.MX.sym("slopes", 1, n)
    k = ca.MX.sym("k")
    rho = ca.MX.sym("rho")
    mean, deviations = _centred(values, weights)
    curvature = z.T @ (ca.repmat(deviations.T * weights, 1, n) * z)
    linear = ca.sumsqr(slopes)
    full = deviations**2 @ weights
    projector = curvature @ curvature + (_FLAT**2 * full + (full <= 0)) * np.eye(n)
    projector /= ca.trace(projector)
    for _ in range(_SQUARINGS):
        projector = projector @ projector / ca.sumsqr(projector)
    direction = projector @ np.log(np.arange(n) + np.pi)  # any vector that no symmetry makes orthogonal to e
    direction /= ca.norm_2(direction)
    bend = ca.bilin(curvature, direction, direction) / 2
    cosine = slopes @ direction / ca.sqrt(linear + (linear <= 0))
    sine = ca.sqrt(1 - cosine**2 + _LEAST_SHARE)
    axes = k * safe_root((1 - rho) * linear + rho * full) * ca.vertcat(cosine, sine)
    return ca.Function("along_curvature", [values, slopes, k, rho], [ca.vertcat(mean - bend, axes, k**2 * bend)])
