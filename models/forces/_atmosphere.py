"""The density of NRLMSISE-00 (Picone and others, 2002) as an expression, fitted to the values of `pymsis`.

Its logarithm is a cubic spline in the altitude, linear between dates, and a polynomial in the direction on axes that
follow the mean Sun. So it has the day's bulge and the seasons, and averages out the small terms in longitude.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.files import DAY, J2000, extra
from ocp.kernels import table_rows
from ocp.models.forces._bodies import EARTH
from ocp.models.forces._rotation import turn

if TYPE_CHECKING:
    from ocp.models.forces._ephemeris import Ephemeris

_EQUATOR_KM, _FLATTENING = 6378.137, 1 / 298.257223563  # WGS 84
_DATE_STEP = 15 * DAY
# The altitudes are closest about 110 km, where the scale height changes fastest. They reach 2,500 km.
_KNEE_KM, _WIDTH_KM, _LEVEL_STEP, _LEVELS = 110.0, 30.0, 0.25, 29
_LOWEST_LEVEL = math.asinh(-_KNEE_KM / _WIDTH_KM)
_OUTER_SCALE_KM = 1000.0  # of the hydrogen above those
_DIRECTIONS = 300
_DEGREE = 4
_NRLMSISE_00 = 0  # its version in pymsis


@functools.lru_cache(maxsize=8)
def density_of(ephemeris: Ephemeris, f107: float, ap: float) -> ca.Function:
    """(position in km, t) -> kg/m^3."""
    epoch = ephemeris._seconds_past_j2000
    first, last = math.floor(ephemeris.span[0] / _DATE_STEP), math.ceil(ephemeris.span[1] / _DATE_STEP)
    splines = np.array([_spline(epoch + date * _DATE_STEP, f107, ap) for date in range(first, last + 1)])
    rows = np.stack([splines[:-1], np.diff(splines, axis=0)], axis=2).reshape((last - first) * (_LEVELS - 1), -1)

    r, t = ca.SX.sym("r", 3), ca.SX.sym("t")
    rotation = ephemeris._rotation_of(EARTH)
    # The mean Sun is over the prime meridian at noon, and J2000 is a noon. TDB's lead of a minute is nothing here.
    to_solar = turn(rotation.spin * t - 2 * np.pi * (epoch % DAY + t) / DAY) @ rotation.equator(t)
    x, y, z = (to_solar @ r / ca.norm_2(r)).elements()
    altitude = ca.norm_2(r) - _EQUATOR_KM * (1 - _FLATTENING * z**2)

    level = ca.fmin(
        ca.fmax((ca.asinh((altitude - _KNEE_KM) / _WIDTH_KM) - _LOWEST_LEVEL) / _LEVEL_STEP, 0), _LEVELS - 1
    )
    date = t / _DATE_STEP - first
    lower = ca.fmin(ca.floor(level), _LEVELS - 2)
    earlier = ca.fmin(ca.fmax(ca.floor(date), 0), last - first - 1)
    at_date, change = ca.vertsplit(table_rows(rows, earlier * (_LEVELS - 1) + lower), rows.shape[1] // 2)
    shapes = ca.vertcat(*_shapes(x, y, z))
    cubic = ca.reshape(at_date + (date - earlier) * change, shapes.numel(), 4).T @ shapes

    beyond = ca.fmax(altitude - _altitudes()[-1], 0) / _OUTER_SCALE_KM
    return ca.Function("density", [r, t], [ca.exp(ca.polyval(cubic, level - lower) - beyond)])


def _altitudes() -> Array:
    return _KNEE_KM + _WIDTH_KM * np.sinh(_LOWEST_LEVEL + _LEVEL_STEP * np.arange(_LEVELS))


def _shapes(x: Any, y: Any, z: Any) -> list[Any]:
    """A basis for polynomials on the unit sphere, where x^2 is 1 - y^2 - z^2."""
    powers = range(_DEGREE + 1)
    return [x**i * y**j * z**k for i in (0, 1) for j in powers for k in powers if i + j + k <= _DEGREE]


def _spline(seconds: float, f107: float, ap: float) -> Array:
    """For the day of that date: by piece of altitude, by power of the place in it from the third down, and by shape."""
    from scipy.interpolate import CubicSpline  # slow to import

    # Steps of irrational size spread the points evenly over the sphere, and over the times of the day.
    index = np.arange(_DIRECTIONS) + 0.5
    latitude = np.arcsin(2 * index / _DIRECTIONS - 1)
    from_noon = 2 * np.pi * index * (5**0.5 - 1) / 2
    of_day = index * 2**0.5 % 1
    longitude = (np.degrees(from_noon) - 360 * (of_day - 0.5)) % 360
    day = (np.datetime64(J2000) + np.timedelta64(round(seconds), "s")).astype("datetime64[D]")
    dates = day + (of_day * DAY).astype("timedelta64[s]")

    places = (np.tile(each, _LEVELS) for each in (dates, longitude, np.degrees(latitude)))
    altitudes = _altitudes().clip(min=0.0).repeat(_DIRECTIONS)
    flux = np.full(len(altitudes), f107)
    air = extra("pymsis").calculate(*places, altitudes, flux, flux, np.full((len(flux), 7), ap), version=_NRLMSISE_00)
    logarithms = np.log(air[:, 0].astype(float)).reshape(_LEVELS, _DIRECTIONS)

    directions = np.cos(latitude) * np.cos(from_noon), np.cos(latitude) * np.sin(from_noon), np.sin(latitude)
    weights = np.linalg.lstsq(np.column_stack(_shapes(*directions)), logarithms.T)[0].T
    return CubicSpline(np.arange(_LEVELS), weights).c.transpose(1, 0, 2)
