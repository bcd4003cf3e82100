"""The axes that trajectory files name, and their rotations to the ICRF."""

from __future__ import annotations

import warnings

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.files._earth_orientation import celestial_to_intermediate, earth_orientation
from ocp.files._extra import extra
from ocp.files._time import DAY, J2000_JULIAN_DATE

_EARTH_SPIN = 7.292115146706979e-5  # rad/s
_ARCSECOND = 1 / 3600  # in degrees
_OBLIQUITY = 84381.448 * _ARCSECOND  # IAU 1976, which defines the ecliptic axes of Horizons and SPICE
_PRECESSION_SINCE_1950 = [angle * _ARCSECOND for angle in (1153.04066200330, -1002.26108439117, 1152.84248596724)]


# EME2000 and the ICRF differ by 0.02 arcseconds. As in SPICE, they are taken for the same axes.
EQUATORIAL = (
    *("EME2000", "ICRF", "GCRF", "J2000", "MJ2000EQ", "FK5"),
    *("ICRF1", "ICRF2", "ICRF3", "ICRS", "GCRS", "BCRF", "BCRS", "LCRF"),
)
_ECLIPTIC = ("ECLIPTIC", "ECLIPJ2000", "EMO2000", "MJ2000EC", "J2000_ECLIPTIC")

# Each set of axes is its parent's, turned about the named axes in turn by these degrees. The angles are SPICE's.
_TURNED: dict[str, tuple[str, str, list[float]]] = {
    **dict.fromkeys(_ECLIPTIC, ("ICRF", "X", [_OBLIQUITY])),
    "B1950": ("ICRF", "ZYZ", _PRECESSION_SINCE_1950),
    "ECLIPB1950": ("B1950", "X", [84404.836 * _ARCSECOND]),
    **dict.fromkeys(("FK4", "EME1950", "M50"), ("B1950", "Z", [0.525 * _ARCSECOND])),
    "GALACTIC": ("FK4", "ZXZ", [282.25, 62.6, 327.0]),
    **dict.fromkeys(("MARSIAU", "MME2000"), ("ICRF", "ZX", [90 + 317.681, 90 - 52.886])),
}

# The Earth's equator and equinox at each row's date, or at one epoch.
_OF_DATE = {"MOD": "MOD", "MOD_EARTH": "MOD", "TOD": "TOD", "TOD_EARTH": "TOD"}
_OF_DATE |= {"TEME": "TEME", "TEMEOFDATE": "TEME", "CIRS": "CIRS"}
OF_EPOCH = {"MOE": "MOD", "TOE": "TOD", "TEMEOFEPOCH": "TEME"}

_USUALLY = {"ECI": "EME2000", "MCI": "MARSIAU"}  # tools differ on what these mean

# Axes that follow the orbit, for covariances.
_RADIAL_FIRST = ("RTN", "RSW", "RIC", "QSW", "UVW", "RSW_INERTIAL")
_TANGENT_FIRST = ("TNW", "TNW_INERTIAL")
ORBITAL = (*_RADIAL_FIRST, *_TANGENT_FIRST)


def to_icrf_rotation(axes: str, what: str, dates: Array | None = None, epoch: float | None = None) -> Array:
    """The matrix R in r_icrf = R r: (3, 3), or (m, 3, 3) for axes that move with the date.

    Args:
        what: The key that names the axes, for messages.
        dates: Those of the vectors, (m,), in seconds of TDB past J2000.
        epoch: Likewise the date at which such axes are held still, if the file gives one.
    """
    name = axes.strip().upper()
    if name in _USUALLY:
        warnings.warn(f"{what}: {name} has no single definition, and is taken for {_USUALLY[name]}", stacklevel=2)
        name = _USUALLY[name]
    if name in EQUATORIAL:
        return np.eye(3)
    if name in _TURNED:
        from scipy.spatial.transform import Rotation  # slow to import

        parent, order, degrees = _TURNED[name]
        turn = Rotation.from_euler(order, degrees, degrees=True).as_matrix()
        return to_icrf_rotation(parent, what) @ turn.reshape(3, 3)  # an older SciPy stacks a single turn
    if dates is None or name not in _OF_DATE | OF_EPOCH:
        known = [*EQUATORIAL, *_TURNED, *(() if dates is None else _OF_DATE | OF_EPOCH)]
        raise InputError(f"{what}: expected inertial axes of known orientation, {', '.join(known)}, got {axes!r}")
    if name in OF_EPOCH and epoch is None:
        raise InputError(f"{what}: expected a REF_FRAME_EPOCH beside {name}, got none")
    return _earth_equator((_OF_DATE | OF_EPOCH)[name], dates if epoch is None else epoch)


def orbital_rotation(axes: str, state: Array) -> Array:
    """The same matrix for one of the `ORBITAL` axes, at a state (6,) about the body that is orbited."""
    position, velocity = state[:3], state[3:]
    first = position if axes in _RADIAL_FIRST else velocity
    normal = np.cross(position, velocity)
    if not normal.any():
        raise InputError(f"COV_REF_FRAME: expected an orbit with a plane, which {axes} needs, got a radial one")
    columns = np.column_stack([first, np.cross(normal, first), normal])
    return columns / np.linalg.norm(columns, axis=0)


def rotated(rotation: Array, states: Array) -> Array:
    """Position and velocity, (..., 6). Axes of date turn by 1e-11 rad/s, which is left out of the velocity."""
    vectors = states.reshape(*states.shape[:-1], 2, 3)
    return (vectors @ np.swapaxes(rotation, -1, -2)).reshape(states.shape)


def earth_fixed_to_icrf(state: Array, seconds: float) -> Array:
    """A state (6,) on the axes of the ITRF, at seconds of TDB past J2000."""
    erfa = extra("erfa")
    angle, pole = earth_orientation(np.array(seconds))
    rotation = erfa.c2tcio(celestial_to_intermediate(np.array(seconds)), angle, erfa.pom00(*pole, 0.0)).T
    return rotated(rotation, state + np.append(np.zeros(3), np.cross([0.0, 0.0, _EARTH_SPIN], state[:3])))


def _earth_equator(name: str, seconds: Array | float) -> Array:
    """By the IAU 1976 precession and 1980 nutation, which define all but CIRS (IAU 2006/2000A)."""
    erfa = extra("erfa")
    date = J2000_JULIAN_DATE, seconds / DAY
    from_icrf = {"MOD": erfa.pmat76, "TOD": erfa.pnm80, "TEME": erfa.pnm80, "CIRS": erfa.c2i06a}[name](*date)
    if name == "TEME":  # the true equator, with the mean equinox
        from_icrf = erfa.rz(erfa.eqeq94(*date), from_icrf)
    return np.swapaxes(from_icrf, -1, -2)
