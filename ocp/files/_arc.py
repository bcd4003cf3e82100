"""A run of states from a trajectory file, on one set of axes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp._errors import InputError
from ocp.problem._arrays import Array

_OBLIQUITY = np.radians(84381.448 / 3600)  # IAU 1976, which defines the ecliptic axes of Horizons and SPICE

# EME2000 and the ICRF differ by 0.02 arcseconds. As in SPICE, they are taken for the same axes.
_EQUATORIAL = ("EME2000", "ICRF", "GCRF", "J2000")
_ECLIPTIC = ("ECLIPTIC", "ECLIPJ2000")
AXES = (*_EQUATORIAL, *_ECLIPTIC)

ECLIPTIC_POLE = np.array([0.0, -np.sin(_OBLIQUITY), np.cos(_OBLIQUITY)])


class Arc(NamedTuple):
    """States may be interpolated within an arc, and not from one to the next."""

    centre: str | int  # a name as CCSDS has it, or a NAIF code
    seconds: Array  # (m,), of TDB past J2000
    states: Array  # (m, 6), in km and km/s on ICRF axes
    usable: tuple[float, float]  # the first and last of those seconds at which it may be read


def on_icrf_axes(states: Array, axes: str, what: str) -> Array:
    """Rows of position and velocity, from the named axes."""
    if axes.strip().upper() in _EQUATORIAL:
        return states
    if axes.strip().upper() not in _ECLIPTIC:
        raise InputError(f"{what}: expected one of {', '.join(AXES)}, got {axes!r}")
    equinox = np.array([1.0, 0.0, 0.0])
    rotation = np.array([equinox, np.cross(ECLIPTIC_POLE, equinox), ECLIPTIC_POLE])
    return (states.reshape(-1, 3) @ rotation).reshape(states.shape)


def check_rows(seconds: Array, states: Array, dates: list[str]) -> None:
    """`dates` are the rows' own words for their times."""
    broken = np.flatnonzero(~np.isfinite(states).all(axis=1))
    if len(broken):
        raise InputError(f"expected finite numbers in the state at {dates[broken[0]]}")
    backward = np.flatnonzero(np.diff(seconds) < 0)
    if len(backward):
        raise InputError(f"expected states in order of time, got {dates[backward[0] + 1]} after {dates[backward[0]]}")
