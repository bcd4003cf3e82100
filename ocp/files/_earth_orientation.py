"""The Earth's measured rotation and polar motion, from the IERS table that `astropy-iers-data` installs."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

from ocp._support.arguments import Array
from ocp.files._extra import extra
from ocp.files._time import DAY, J2000_JULIAN_DATE, tdb_less_tt, tt_less_utc

_J2000_MJD = 51544.5
_FIRST_UTC_MJD = 36934  # 1960
_YEAR = 365
_ARCSECOND = np.pi / 648000
# Of finals2000A.all: the date, the pole's x and y, and UT1 - UTC.
_COLUMNS = slice(7, 15), slice(18, 27), slice(37, 46), slice(58, 68)


def earth_orientation(seconds: Array) -> tuple[Array, Array]:
    """The Earth rotation angle (m,) and the pole's x and y (m, 2), in radians, at seconds of TDB past J2000.

    The table runs from 1973 to a year after the package's date. A year beyond either end, UT1 is UTC and the pole is at
    its origin.
    """
    dates, *columns = _table()
    terrestrial = seconds - tdb_less_tt(seconds)
    x, y, ut1_less_tt = (np.interp(terrestrial, dates, column) for column in columns)
    angle = extra("erfa").era00(J2000_JULIAN_DATE, (terrestrial + ut1_less_tt) / DAY)
    return angle, np.stack([x, y], axis=-1)


def celestial_to_intermediate(seconds: Array) -> Array:
    """The Earth's precession and nutation (IAU 2006/2000A) as matrices, (m, 3, 3). The last row is its pole."""
    return extra("erfa").c2i06a(J2000_JULIAN_DATE, seconds / DAY)


@functools.cache
def _table() -> tuple[Array, Array, Array, Array]:
    """Seconds of TT past J2000, x, y and UT1 - TT, which has no leap seconds to interpolate across."""
    lines = Path(extra("astropy_iers_data").IERS_A_FILE).read_bytes().splitlines()
    lines = [line for line in lines if line[_COLUMNS[-1]].strip()]
    rows = np.array([[float(line[column]) for line in lines] for column in _COLUMNS]).T

    def unmeasured(days: Array) -> Array:
        return np.pad(np.reshape(days, (-1, 1)), [(0, 0), (0, 3)])

    earlier = np.arange(rows[0, 0] - _YEAR, _FIRST_UTC_MJD, -_YEAR)[::-1]
    days, x, y, ut1_less_utc = np.vstack([unmeasured(earlier), rows, unmeasured(rows[-1, 0] + _YEAR)]).T
    offsets = tt_less_utc(days - _J2000_MJD)
    return (days - _J2000_MJD) * DAY + offsets, x * _ARCSECOND, y * _ARCSECOND, ut1_less_utc - offsets
