"""What an arrival is judged by: functions of the osculating conic about the target body."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import positive, vector
from ocp.problem import Expression, as_expression, is_symbolic


def entry_angle(state: Expression, *, gm: Expression, radius: float) -> Any:
    """The flight-path angle at which the conic comes down through `radius`, in radians; cos(angle) = h / (r v).

    It is negative. A conic that stays above that radius gets a positive value, which grows with the miss. So a sample
    that skips the atmosphere counts as a large error.

    Args:
        state: Position and velocity relative to the body, 6 entries: an expression, or numbers.
        gm: A number, or a parameter of the dynamics.
    """
    r, v = _position_and_velocity(state, "entry_angle")
    gm, radius = _gm(gm, "entry_angle"), positive(radius, "entry_angle radius")
    speed = ca.sqrt(ca.sumsqr(v) + 2 * gm * (1 / radius - 1 / ca.norm_2(r)))
    cosine = ca.norm_2(ca.cross(r, v)) / (radius * speed)
    angle = ca.if_else(cosine <= 1, -ca.acos(cosine), ca.acosh(cosine))
    if is_symbolic(angle):
        return angle
    if not np.isfinite(float(angle)):
        raise InputError("entry_angle state: expected one with the energy to reach that radius")
    return float(angle)


def b_plane(state: Expression, *, gm: Expression, pole: Any = (0.0, 0.0, 1.0)) -> Any:
    """(B . T, B . R) of a hyperbolic approach.

    S is the direction of the incoming asymptote, T = S x pole normalised, R = S x T, and B = S x h / v_infinity
    points to where the asymptote meets the plane of T and R (Kizner, 1961).

    Args:
        state: Position and velocity relative to the body, 6 entries: an expression, or numbers.
        pole: Normal to the plane in which T lies.
    """
    r, v = _position_and_velocity(state, "b_plane")
    gm = _gm(gm, "b_plane")
    momentum = ca.cross(r, v)
    eccentricity = ca.cross(v, momentum) / gm - r / ca.norm_2(r)
    excess_speed = ca.sqrt(ca.sumsqr(v) - 2 * gm / ca.norm_2(r))
    S = (eccentricity + excess_speed / gm * ca.cross(momentum, eccentricity)) / ca.sumsqr(eccentricity)
    across = ca.cross(S, ca.DM(vector(pole, "b_plane pole", 3)))
    T = across / ca.norm_2(across)
    B = ca.cross(S, momentum) / excess_speed
    coordinates = ca.vertcat(ca.dot(B, T), ca.dot(B, ca.cross(S, T)))
    if is_symbolic(coordinates):
        return coordinates
    if not coordinates.is_regular():
        raise InputError("b_plane state: expected a hyperbolic approach whose asymptote is not along the pole")
    return coordinates.full().ravel()


def periapsis_radius(state: Expression, *, gm: Expression) -> Any:
    """h^2 / (gm (1 + e)), for any conic. The arguments are as for `entry_angle`."""
    r, v = _position_and_velocity(state, "periapsis_radius")
    gm = _gm(gm, "periapsis_radius")
    momentum = ca.cross(r, v)
    eccentricity = ca.norm_2(ca.cross(v, momentum) / gm - r / ca.norm_2(r))
    radius = ca.sumsqr(momentum) / (gm * (1 + eccentricity))
    return radius if is_symbolic(radius) else float(radius)


def time_to_periapsis(state: Expression, *, gm: Expression) -> Any:
    """Negative once the periapsis is past; on an ellipse, that of the nearer one. The arguments are as above.

    With a the semi-major axis, e cos E = 1 - r / a and e sin E = r . v / sqrt(gm a), and the time is
    -(E - e sin E) sqrt(a^3 / gm). A hyperbola has the same with hyperbolic functions, |a| and the other sign.
    """
    r, v = _position_and_velocity(state, "time_to_periapsis")
    gm = _gm(gm, "time_to_periapsis")
    reciprocal = 2 / ca.norm_2(r) - ca.sumsqr(v) / gm  # 1 / a
    cosine = 1 - ca.norm_2(r) * reciprocal
    sine = ca.dot(r, v) * ca.sqrt(ca.fabs(reciprocal) / gm)
    mean_anomaly = ca.if_else(reciprocal > 0, ca.atan2(sine, cosine) - sine, sine - ca.atanh(sine / cosine))
    time = -mean_anomaly / ca.sqrt(gm * ca.fabs(reciprocal) ** 3)
    return time if is_symbolic(time) else float(time)


def _gm(gm: Expression, what: str) -> Expression:
    return gm if is_symbolic(gm) else positive(gm, f"{what} gm")


def _position_and_velocity(state: Expression, what: str) -> tuple[Any, Any]:
    column = ca.densify(ca.vec(as_expression(state, f"{what} state")))
    if column.numel() != 6:
        raise InputError(f"{what} state: expected a position and a velocity, 6 entries, got {column.numel()}")
    return column[:3], column[3:]
