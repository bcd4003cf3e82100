"""The sizes, flattening and poles of the Sun, the planets and the Moon.

Poles and mean radii are those of the IAU working group's report for 2009 (Archinal and others, 2011), without their
small periodic terms. Each J2 is unnormalised, and goes with the reference radius of its gravity field.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array
from ocp.files import DAY, J2000_JULIAN_DATE, extra

EARTH, MOON, SUN = 399, 301, 10

_CENTURY = 36525 * DAY


class Figure(NamedTuple):
    radius_km: float
    j2: float
    j2_radius_km: float
    pole_deg: tuple[float, float]  # right ascension and declination at J2000
    pole_drift_deg: tuple[float, float] = (0.0, 0.0)  # in a century


FIGURES = {
    SUN: Figure(696000.0, 2.2e-7, 696000.0, (286.13, 63.87)),
    1: Figure(2439.7, 5.03e-5, 2440.0, (281.0097, 61.4143), (-0.0328, -0.0049)),
    2: Figure(6051.8, 4.404e-6, 6051.0, (272.76, 67.16)),
    EARTH: Figure(6371.0084, 1.08262668e-3, 6378.1363, (0.0, 90.0)),
    MOON: Figure(1737.4, 2.0322e-4, 1738.0, (269.9949, 66.5392), (0.0031, 0.0130)),
    4: Figure(3389.5, 1.9566e-3, 3396.0, (317.68143, 52.8865), (-0.1061, -0.0609)),
    5: Figure(69911.0, 1.46965e-2, 71492.0, (268.056595, 64.495303), (-0.006499, 0.002413)),
    6: Figure(58232.0, 1.62906e-2, 60330.0, (40.589, 83.537), (-0.036, -0.004)),
    7: Figure(25362.0, 3.5107e-3, 25559.0, (257.311, -15.175)),
    8: Figure(24622.0, 3.4084e-3, 25225.0, (299.33, 42.95)),
}
# Above, a planet has the code of its system's barycentre. It has one of its own too, such as 599 for Jupiter.
FIGURES |= {100 * system + 99: figure for system, figure in FIGURES.items() if system < SUN}

# The Moon's pole circles that of the ecliptic with its orbit's node: by degrees, so that term is kept.
_LUNAR_NODE_DEG, _LUNAR_NODE_DRIFT_DEG = 125.045, -0.0529921  # at J2000, and in a day
_LUNAR_CIRCLE_DEG = -3.8787, 1.5419


def pole(body: int, seconds: float) -> Array:
    """The unit vector of the north pole on ICRF axes, at seconds of TDB past J2000."""
    if body == EARTH:
        return celestial_to_intermediate(np.array([seconds]))[0, 2]
    figure = FIGURES[body]
    angles = np.array(figure.pole_deg) + np.array(figure.pole_drift_deg) * seconds / _CENTURY
    if body == MOON:
        node = np.radians(_LUNAR_NODE_DEG + _LUNAR_NODE_DRIFT_DEG * seconds / DAY)
        angles += np.array(_LUNAR_CIRCLE_DEG) * [np.sin(node), np.cos(node)]
    ascension, declination = np.radians(angles)
    return np.array([np.cos(ascension), np.sin(ascension), np.tan(declination)]) * np.cos(declination)


def celestial_to_intermediate(seconds: Array) -> Array:
    """The Earth's precession and nutation (IAU 2006/2000A) as matrices, (m, 3, 3). The last row is its pole."""
    return extra("erfa").c2i06a(J2000_JULIAN_DATE, seconds / DAY)
