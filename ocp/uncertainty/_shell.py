"""The probability that a Gaussian thrust leaves the shell minimum <= |thrust| <= maximum.

It is eq. 27 of Ridderhof and Tsiotras, rederived.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ocp._support.arguments import Array


def shell_risk(size: Any, sigma: Any, minimum: float, maximum: float, *, any_shape: bool = False) -> Array:
    """Exact for a thrust in three dimensions whose mean has length `size` and whose covariance is sigma^2 I.

    With a = (r - size) / sigma and b = (r + size) / sigma,

        P(|thrust| <= r) = Phi(a) - Phi(-b) - sigma / size (phi(a) - phi(b)).

    Sideways scatter lengthens the thrust, which helps at the minimum. `any_shape` takes no credit for that,
    and so covers a covariance that is only bounded by sigma^2 I.
    """
    from scipy.special import ndtr  # slow to import

    sigma = np.maximum(sigma, 1e-12 * maximum)
    size = np.maximum(size, 1e-9 * sigma)

    def curvature(radius: float) -> Array:
        density = np.exp(-0.5 * ((radius - size) / sigma) ** 2) / np.sqrt(2 * np.pi)
        return ndtr(-(radius + size) / sigma) - sigma / size * density * np.expm1(-2 * radius * size / sigma**2)

    above = ndtr((size - maximum) / sigma) + curvature(maximum)
    if not minimum:
        return above
    return above + ndtr((minimum - size) / sigma) - (0.0 if any_shape else curvature(minimum))


def admissible_sizes(sigma: Array, minimum: float, maximum: float, risk: float, *, any_shape: bool = False) -> Array:
    """The least and the greatest mean thrust whose `shell_risk` is at most `risk`, (n, 2); NaN if there is none."""
    sigma = np.reshape(sigma, (-1, 1))
    candidates = np.linspace(minimum, maximum, 65)
    risks = shell_risk(candidates, sigma, minimum, maximum, any_shape=any_shape)
    # The risk has one minimum, so each limit lies between the safest size and an edge of the shell.
    inside, outside = candidates[risks.argmin(axis=1), None], np.array([minimum, maximum])
    inside = np.where(risks[:, [0, -1]] <= risk, outside, inside)
    for _ in range(40):
        middle = (inside + outside) / 2
        safe = shell_risk(middle, sigma, minimum, maximum, any_shape=any_shape) <= risk
        inside, outside = np.where(safe, middle, inside), np.where(safe, outside, middle)
    return np.where(risks.min(axis=1, keepdims=True) <= risk, inside, np.nan)
