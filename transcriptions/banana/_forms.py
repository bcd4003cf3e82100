"""Three smooth ways to ask that A + B cos t + C sin t + D cos^2 t <= 0 for all t. Each errs on the safe side.

The residual is eq. 42 of Burnett, Boone and Michelotti, and the requirement their eq. 35.
"""

from __future__ import annotations

import functools
import math

import casadi as ca
import numpy as np

from ocp.uncertainty import harmonics, safe_root

FORMS = ("active", "sampled", "integral")
_BISECTIONS = 30
_ANGLES_PER_PEAK = 10  # over the root of tau, which is the width of the narrowest peak


@functools.lru_cache(maxsize=16)
def support_rows(form: str, smoothing: float, angles: int) -> ca.Function:
    """(A, B, C, D) -> a column that must be at most zero. `smoothing` is relative to |(B, C, D)|."""
    coefficients = ca.MX.sym("coefficients", 4)
    size = safe_root(ca.sumsqr(coefficients[1:]))
    unit = coefficients[1:] / (size + (size <= 0))
    if form == "sampled":
        reach = _sampled(unit, angles)
    else:
        reach = ca.vertcat((_active if form == "active" else _integral)(unit, smoothing), _tips(unit, smoothing))
    return ca.Function("support", [coefficients], [coefficients[0] + size * reach])


def _on_grid(unit: ca.MX, angles: int) -> ca.MX:
    return ca.DM(harmonics(np.linspace(0, 2 * np.pi, angles, endpoint=False))[:, 1:]) @ unit


def _sampled(unit: ca.MX, angles: int) -> ca.MX:
    """Between points h apart the curve rises at most h^2 / 8 times its second derivative, here sqrt(5)."""
    return _on_grid(unit, angles) + math.sqrt(5) * (2 * math.pi / angles) ** 2 / 8


def _integral(unit: ca.MX, tau: float) -> ca.MX:
    """Log-integral-exp (eq. 68) plus its offset (eq. 71) for a slope of at most L = sqrt(2)."""
    angles = math.ceil(_ANGLES_PER_PEAK / math.sqrt(tau))
    span = 2 * math.pi * math.sqrt(2) / tau
    exponents = _on_grid(unit, angles) / tau
    largest = ca.mmax(exponents)
    mean = ca.sum1(ca.exp(exponents - largest)) / angles
    return tau * (largest + ca.log(mean) - math.log(-math.expm1(-span) / span))


def _active(unit: ca.MX, tau: float) -> ca.MX:
    """The value at the worst angle (eq. 48), with log-sum-exp between the two tips (eq. 64), and the two sides.

    The maximum depends on |B| and |C| alone and grows with both, so rounding them up keeps it a bound.
    """
    B, C = (_rounded_size(unit[i], tau) for i in (0, 1))
    return _tip()(B, C, unit[2])


def _tips(unit: ca.MX, tau: float) -> ca.MX:
    """A row for each tip, just below the support.

    They exclude nothing. But a design often ends where the tips tie, on a ridge of the smoothed row that is
    only tau wide, and they show the solver that ridge from afar.
    """
    C = _rounded_size(unit[1], tau)
    return ca.vertcat(*(_tip()(sign * unit[0], C, unit[2]) for sign in (1, -1))) - tau


def _rounded_size(value: ca.MX, tau: float) -> ca.MX:
    """tau log(2 cosh(value / tau)), which exceeds |value| by at most 0.7 tau."""
    size = value * (2 * (value >= 0) - 1)  # a sign that is never zero keeps the second derivative right at a tie
    return size + tau * ca.log1p(ca.exp(-2 * size / tau))


@functools.cache
def _tip() -> ca.Function:
    """(B, C, D) -> the maximum of B cos t + C sin t + D cos^2 t for B >= 0 and C > 0, and its tangent for B < 0.

    That maximum lies in the first quadrant, where the curve is concave in cos^2 t, so bisection finds it.
    """
    B, C, D = (ca.SX.sym(name) for name in "BCD")
    pull = ca.fmax(B, 0)
    angle = ca.SX(math.pi / 4)

    def slope(t: ca.SX) -> ca.SX:
        return C * ca.cos(t) - pull * ca.sin(t) - D * ca.sin(2 * t)

    for halving in range(_BISECTIONS):
        angle += ca.sign(slope(angle)) * math.pi / 2 ** (halving + 3)
    # Bisection has no derivative. Each Newton step makes one more of the angle's exact.
    for _ in range(2):
        angle += slope(angle) / (pull * ca.cos(angle) + C * ca.sin(angle) + 2 * D * ca.cos(2 * angle))
    return ca.Function("tip", [B, C, D], [B * ca.cos(angle) + C * ca.sin(angle) + D * ca.cos(angle) ** 2])
