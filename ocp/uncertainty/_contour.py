"""The banana confidence contour of two outputs (Burnett, Boone and Michelotti, eqs. 25, 29 and 31)."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, assign, count, finite_array, vector

_AXIS_BIAS = 1e-7  # of the total variance; it picks the first output as the long axis of a circle
LEAST_EXCESS = 0.1  # floor of E[u^4] - 1, which is 2 for a normal distribution


@dataclass(frozen=True, eq=False)
class Contour:
    """The closed curve r(t) = coefficients @ (1, cos t, sin t, cos^2 t), with `coefficients` of shape (2, 4)."""

    coefficients: Array

    def __post_init__(self) -> None:
        assign(self, coefficients=finite_array(self.coefficients, "Contour coefficients"))
        if self.coefficients.shape != (2, 4):
            raise InputError(f"Contour coefficients: expected shape (2, 4), got {self.coefficients.shape}")

    def points(self, number: int = 200) -> Array:
        """Shape (number, 2), once around; the last point repeats the first."""
        return harmonics(np.linspace(0, 2 * np.pi, count(number, "Contour points number", 2))) @ self.coefficients.T

    def support(self, direction: Any) -> float:
        """The largest value of direction . r on the whole curve, so at most b if it lies in direction . r <= b."""
        return global_maximum(vector(direction, "Contour support direction", 2) @ self.coefficients)


def harmonics(angles: Array) -> Array:
    """(1, cos t, sin t, cos^2 t), shape (len(angles), 4)."""
    return np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles), np.cos(angles) ** 2])


def global_maximum(coefficients: Array) -> float:
    """Of A + B cos t + C sin t + D cos^2 t, whose stationary points are the roots of a quartic in exp(i t)."""
    if not np.isfinite(coefficients).all():
        return np.nan
    _, B, C, D = coefficients
    angles = [np.arctan2(C, B)]
    if abs(D) > 1e-9 * np.hypot(B, C):
        angles += list(np.angle(np.roots([D, B - 1j * C, 0, -B - 1j * C, -D])))
    return float((harmonics(np.array(angles)) @ coefficients).max())


def safe_root(square: Any) -> Any:
    """The square root of a CasADi expression; it and its derivatives are zero where that is not positive."""
    return (square > 0) * ca.sqrt((square > 0) * square + (square <= 0))


@functools.cache
def banana_coefficients() -> ca.Function:
    """(mean, covariance, third, fourth, k) -> the coefficients of the k-sigma `Contour`.

    `third` and `fourth` hold the central moments E[a^(m - j) b^j] of the outputs (a, b), for j = 0 to m.
    With d the deviation and u its whitened component along the covariance's long axis,

        r(t) = mean + long (k cos t + c cos^2 t) + short k sin t + bend (k^2 cos^2 t - 1),
        c = (k^2 - 1) E[u^3] / 6,   bend = E[(d - long u) u^2] / (E[u^4] - 1),

    where long long' + short short' is the covariance. Nothing is divided by the short axis, which may vanish.
    """
    mean, covariance, k = ca.SX.sym("mean", 2), ca.SX.sym("covariance", 2, 2), ca.SX.sym("k")
    third, fourth = ca.SX.sym("third", 4), ca.SX.sym("fourth", 5)
    spread = ca.trace(covariance) > 0
    total = ca.trace(covariance) + (1 - spread)
    shape = covariance / total + (1 - spread) * ca.SX.eye(2)
    angle = ca.atan2(2 * shape[0, 1], shape[0, 0] - shape[1, 1] + _AXIS_BIAS) / 2
    axis, size = ca.vertcat(ca.cos(angle), ca.sin(angle)), ca.sqrt(total)
    # The axis must reverse at some angle, which swaps the tips. Designs tend to end at right angles, so not there.
    axis *= 2 * (axis[0] + 0.7 * axis[1] >= 0) - 1
    length = ca.sqrt(ca.bilin(shape, axis, axis))
    long = size * shape @ axis / length
    short = size * ca.vertcat(-axis[1], axis[0]) * safe_root(ca.det(shape)) / length
    whitening = axis / (size * length)

    def times_u(moments: ca.SX) -> ca.SX:
        return whitening[0] * moments[:-1] + whitening[1] * moments[1:]

    weighted = times_u(times_u(third))  # E[d u^2]
    skewness, kurtosis = times_u(weighted), times_u(times_u(times_u(times_u(fourth))))
    bend = (weighted - long * skewness) / ca.fmax(kurtosis - 1, LEAST_EXCESS)
    outline = ca.horzcat(-bend, k * long, k * short, (k**2 - 1) * skewness / 6 * long + k**2 * bend)
    coefficients = ca.horzcat(mean, ca.SX(2, 3)) + spread * outline
    return ca.Function("banana", [mean, covariance, third, fourth, k], [coefficients])
