"""The codes, masses, sizes and rotation of the Sun, the planets and the Moon.

Poles, prime meridians and mean radii are those of the IAU working group's report for 2009 (Archinal and others, 2011).
Only the Moon has its periodic terms. Each J2 is unnormalised, and goes with the reference radius of its gravity field.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

from ocp._support import InputError
from ocp.files import centre_code

Body: TypeAlias = str | int  # a name, or a NAIF code

EARTH, MOON, SUN, MARS = 399, 301, 10, 4

# NAIF code and DE440's GM in km^3/s^2. A planet with moons, Earth apart, stands for its system's barycentre.
BODIES = {
    "sun": (10, 132712440041.279419),
    "mercury": (1, 22031.868551),
    "venus": (2, 324858.592),
    "earth": (399, 398600.435507),
    "moon": (301, 4902.800118),
    "mars": (4, 42828.375816),
    "jupiter": (5, 126712764.1),
    "saturn": (6, 37940584.8418),
    "uranus": (7, 5794556.4),
    "neptune": (8, 6836527.10058),
    "pluto": (9, 975.5),
}
# Planets without their moons, and the largest of those, from JPL's satellite ephemerides.
GM = dict(BODIES.values()) | {
    199: 22031.868551,
    299: 324858.592,
    499: 42828.3736,
    599: 126686531.9,
    501: 5959.9155,
    502: 3202.7121,
    503: 9887.8328,
    504: 7179.2834,
    699: 37931206.23,
    606: 8978.1371,
}


class Figure(NamedTuple):
    radius_km: float
    j2: float
    j2_radius_km: float
    meridian_deg: float  # at J2000
    spin_deg: float  # in a day
    pole_deg: tuple[float, float]  # right ascension and declination at J2000
    pole_drift_deg: tuple[float, float] = (0.0, 0.0)  # in a century


FIGURES = {
    SUN: Figure(696000.0, 2.2e-7, 696000.0, 84.176, 14.1844, (286.13, 63.87)),
    1: Figure(2439.7, 5.03e-5, 2440.0, 329.5469, 6.1385025, (281.0097, 61.4143), (-0.0328, -0.0049)),
    2: Figure(6051.8, 4.404e-6, 6051.0, 160.20, -1.4813688, (272.76, 67.16)),
    EARTH: Figure(6371.0084, 1.08262668e-3, 6378.1363, 190.147, 360.9856122881, (0.0, 90.0)),
    MOON: Figure(1737.4, 2.0322e-4, 1738.0, 38.3213, 13.17635815, (269.9949, 66.5392), (0.0031, 0.0130)),
    MARS: Figure(3389.5, 1.9566e-3, 3396.0, 176.630, 350.89198226, (317.68143, 52.8865), (-0.1061, -0.0609)),
    5: Figure(69911.0, 1.46965e-2, 71492.0, 284.95, 870.536, (268.056595, 64.495303), (-0.006499, 0.002413)),
    6: Figure(58232.0, 1.62906e-2, 60330.0, 38.90, 810.7939024, (40.589, 83.537), (-0.036, -0.004)),
    7: Figure(25362.0, 3.5107e-3, 25559.0, 203.81, -501.1600928, (257.311, -15.175)),
    8: Figure(24622.0, 3.4084e-3, 25225.0, 253.18, 536.3128492, (299.33, 42.95)),
}
# Above, a planet has the code of its system's barycentre. It has one of its own too, such as 599 for Jupiter.
FIGURES |= {100 * system + 99: figure for system, figure in FIGURES.items() if system < SUN}

# In degrees: an argument at J2000 and its change in a day; and the amplitudes of its sine in the pole's right
# ascension, of its cosine in the declination, and of its sine in the prime meridian.
LUNAR_TERMS = (
    (125.045, -0.0529921, -3.8787, 1.5419, 3.5610),
    (250.089, -0.1059842, -0.1204, 0.0239, 0.1208),
    (260.008, 13.0120009, 0.0700, -0.0278, -0.0642),
    (176.625, 13.3407154, -0.0172, 0.0068, 0.0158),
    (357.529, 0.9856003, 0.0, 0.0, 0.0252),
    (311.589, 26.4057084, 0.0072, -0.0029, -0.0066),
    (134.963, 13.0649930, 0.0, 0.0009, -0.0047),
    (276.617, 0.3287146, 0.0, 0.0, -0.0046),
    (34.226, 1.7484877, 0.0, 0.0, 0.0028),
    (15.134, -0.1589763, -0.0052, 0.0008, 0.0052),
    (119.743, 0.0036096, 0.0, 0.0, 0.0040),
    (239.961, 0.1643573, 0.0, 0.0, 0.0019),
    (25.053, 12.9590088, 0.0043, -0.0009, -0.0044),
)


def body_code(body: Body, what: str) -> int:
    if isinstance(body, int) and not isinstance(body, bool):
        return body
    try:
        name = body.lower() if isinstance(body, str) else ""
        return BODIES[name][0] if name in BODIES else centre_code(name)
    except InputError:
        raise InputError(
            f"{what}: expected a NAIF code or one of {', '.join(BODIES)}, or a large moon, got {body!r}"
        ) from None
