"""Linear motion relative to a spacecraft in orbit, on its radial, along-track and normal axes."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import positive, vector
from ocp.models.forces import point_mass
from ocp.problem import Body, Dynamics, Units

_MOST_ECCENTRIC = 0.99
_KEPLER_RESIDUAL = 1e-13


def clohessy_wiltshire(
    mean_motion: float, *, noise: float = 0.0, impulsive: bool = False, units: Units | None = None
) -> Dynamics:
    """Linear motion near a circular orbit: x is radial and outward, y along the track, z along the normal.

    x'' = 3 n^2 x + 2 n y',  y'' = -2 n x',  z'' = -n^2 z, with n the mean motion in radians per unit time.
    The other arguments are those of `two_body`.
    """
    return point_mass(
        lambda r, v, t, n: ca.vertcat(3 * n**2 * r[0] + 2 * n * v[1], -2 * n * v[0], -(n**2) * r[2]),
        {"mean_motion": positive(mean_motion, "clohessy_wiltshire mean_motion")},
        noise=noise,
        impulsive=impulsive,
        units=units,
        bodies=[Body("chief", [0, 0, 0])],
    )


def tschauner_hempel(
    gm: float,
    semi_major_axis: float,
    eccentricity: float,
    true_anomaly: float = 0.0,
    *,
    noise: float = 0.0,
    impulsive: bool = False,
    units: Units | None = None,
) -> Dynamics:
    """Linear motion near an elliptic orbit, in time and on the axes of `clohessy_wiltshire`.

    With r the chief's radius, k = gm / r^3, and w its angular rate,

        x'' = (w^2 + 2 k) x + w' y + 2 w y',   y'' = (w^2 - k) y - w' x - 2 w x',   z'' = -k z.

    Args:
        gm, semi_major_axis: In one unit of length, which need not be that of the state.
        true_anomaly: The chief's at t = 0, in radians.
    """
    mean_motion = (
        positive(gm, "tschauner_hempel gm") / positive(semi_major_axis, "tschauner_hempel semi_major_axis") ** 3
    ) ** 0.5
    e = positive(eccentricity, "tschauner_hempel eccentricity", or_zero=True)
    if e > _MOST_ECCENTRIC:
        raise InputError(f"tschauner_hempel eccentricity: expected at most {_MOST_ECCENTRIC}, got {e:g}")
    (half_angle,) = vector([true_anomaly], "tschauner_hempel true_anomaly") / 2
    first = 2 * np.arctan2((1 - e) ** 0.5 * np.sin(half_angle), (1 + e) ** 0.5 * np.cos(half_angle))

    def acceleration(r: ca.SX, v: ca.SX, t: ca.SX, n: ca.SX) -> ca.SX:
        anomaly = _eccentric_anomaly(first - e * np.sin(first) + n * t, e)
        radius = 1 - e * ca.cos(anomaly)  # over the semi-major axis
        tide = n**2 / radius**3
        rate = n * (1 - e**2) ** 0.5 / radius**2
        spin_up = -2 * rate * n * e * ca.sin(anomaly) / radius**2
        radial = (rate**2 + 2 * tide) * r[0] + spin_up * r[1] + 2 * rate * v[1]
        along = (rate**2 - tide) * r[1] - spin_up * r[0] - 2 * rate * v[0]
        return ca.vertcat(radial, along, -tide * r[2])

    chief = Body("chief", [0, 0, 0])
    return point_mass(
        acceleration, {"mean_motion": mean_motion}, noise=noise, impulsive=impulsive, units=units, bodies=[chief]
    )


def _eccentric_anomaly(mean_anomaly: ca.SX, e: float) -> ca.SX:
    """Newton's method on Kepler's equation from Danby's start, with as many steps as a whole orbit needs."""
    trials = ca.DM(np.linspace(-np.pi, np.pi, 1000))

    def start(mean: Any) -> Any:
        return mean + 0.85 * e * ca.sign(ca.sin(mean))

    def step(anomaly: Any, mean: Any) -> Any:
        return anomaly - (anomaly - e * ca.sin(anomaly) - mean) / (1 - e * ca.cos(anomaly))

    anomaly, tried = start(mean_anomaly), start(trials)
    while ca.norm_inf(tried - e * ca.sin(tried) - trials) > _KEPLER_RESIDUAL:
        anomaly, tried = step(anomaly, mean_anomaly), step(tried, trials)
    return anomaly
